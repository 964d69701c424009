import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col


@pytest.fixture(scope="module")
def fits(sim, model):
    return [smf.ols("y ~ x1 + x2", sim.data).fit(), model.fit(terms=["x2", "x3"], cov_type="HC1")]


def test_summary_col(fits, res):
    table = summary_col(
        [*fits, res], model_names=["a", "b", "c"], info_dict={"N": lambda r: r.nobs}
    )
    table = table.tables[0]
    row = list(table.index).index("x2")
    for column, fit in zip("abc", [*fits, res], strict=True):
        assert table[column].iloc[row] == f"{fit.params['x2']:.4f}"
        assert table[column].iloc[row + 1] == f"({fit.bse['x2']:.4f})"
    assert table.loc["x1", "b"] == ""
    assert float(table.loc["N", "b"]) == 150


def test_maketables(fits):
    table = pytest.importorskip("maketables").ETable(fits)
    for text in (table.make(type="tex"), table.make(type="gt").as_raw_html()):
        for fit in fits:
            assert str(round(fit.params["x2"], 3)) in text
            assert f"({fit.bse['x2']:.3f}".rstrip("0") in text
        assert "x3" in text
