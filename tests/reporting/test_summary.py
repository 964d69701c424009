import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

import confoundreg as cr
from confoundreg.debias.methods import METHODS
from confoundreg.exceptions import OptionError
from confoundreg.reporting.text import estimate, probability


def header(summary):
    return {row[k]: row[k + 1] for row in summary.tables[0].data for k in (0, 2)}


def words(summary):
    return " ".join(summary.as_text().split())


def test_the_table_shows_the_frames_numbers(res):
    summary, frame = res.summary(0.01, 0.2, None), res.summary_frame(0.01, 0.2)
    assert isinstance(summary, Summary)
    assert all(isinstance(table, SimpleTable) for table in summary.tables)
    headers, *rows = summary.tables[1].data
    assert headers[1:7] == ["coef", "std err", "t", "P>|t|", "[0.005", "0.995]"]
    assert [row[0] for row in rows] == list(frame.index)
    shown = np.array([row[1:8] for row in rows], float)
    assert np.all(
        np.abs(shown - frame.iloc[:, :7]) <= 5.01 * 10.0 ** -np.array([5, 5, 3, 4, 5, 5, 4])
    )
    assert [row[8] == "yes" for row in rows] == list(frame.discovery)
    assert max(map(len, res.summary().as_text().splitlines())) <= 80


@pytest.mark.parametrize("method", METHODS)
def test_the_header(sim, method):
    data = sim.data.assign(x1=sim.data.x1.mask(sim.data.index < 3))
    res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit(method, terms=list(data.columns[1:9]))
    fields, found = header(res.summary()), res.multipletests()
    assert fields["Method:"] == method
    assert (fields["No. Observations:"], fields["Rows dropped:"]) == ("147", "3")
    assert (fields["No. Predictors:"], fields["Terms tested:"]) == ("80", "8")
    assert fields["Factors:"].split()[0] == str(res.n_factors or "none")
    assert float(fields["Sigma:"]) == pytest.approx(res.scale**0.5, rel=1e-3)
    if res.use_t:
        level = 2 * stats.norm.sf(found.threshold)
        assert float(fields["Threshold P>|t|:"]) == pytest.approx(level, abs=1e-3)
    else:
        assert float(fields["Threshold |z|:"]) == pytest.approx(found.threshold, abs=1e-3)
    assert int(fields["Discoveries:"]) == len(found.discoveries)


def test_a_wide_model_shows_its_strongest_rows(res):
    summary, count = res.summary(top=2), res.multipletests().reject.sum()
    assert [row[0] for row in summary.tables[1].data[1:]] == list(res.pvalues.nsmallest(2).index)
    assert "Terms shown: top 2 of 80" in words(summary)
    assert f"Discoveries: {count}" in words(summary)
    assert "Terms shown" not in words(res.summary(top=80))
    with pytest.raises(OptionError, match="top"):
        res.summary(top=0)


def test_robust_errors_and_other_rules_are_named(model):
    res = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(150) // 3})
    assert header(res.summary())["Covariance Type:"] == "cluster (50 groups)"
    assert "P>|t|" in res.summary().tables[1].data[0]
    fields = header(res.summary(fdr=1e-200, method="holm"))
    assert (fields["Target FWER:"], fields["Threshold P>|t|:"]) == ("1e-200", "not reached")
    assert "ignores the target" in words(res.summary(fdr=1e-6, method="fdr_threshold"))


def test_plain_arrays_and_the_bound(sim):
    res = cr.ConfoundedOLS(sim.data.y.to_numpy(), sim.data.to_numpy()[:, 1:]).fit()
    summary = res.summary(bound=True, title="Mine")
    assert summary.as_text().split()[0] == "Mine"
    assert f"{res.fdr_bound().bound:.3f}" in summary.tables[2].as_text()
    assert "no guarantee" in words(summary)


def test_a_vacuous_bound_says_so_and_names_its_cause():
    corr = np.eye(400)
    corr[:80, :80] = np.kron(np.eye(40), [[1, 0.99], [0.99, 1]])
    text = words(cr.fdr_bound(corr, reps=200).summary())
    assert "says nothing" in text
    assert 0 <= max(map(int, re.findall(r"'(\d+)'", text))) < 80
    text = words(cr.fdr_bound(np.eye(800), reps=20).summary())
    assert "at most 0.285" in text
    assert "in the tail term" in text


@given(st.integers(-12, 12), st.floats(1, 10), st.floats(-1e6, 1e6))
def test_rounding_is_small_beside_the_standard_error(power, digits, z):
    error = digits * 10.0**power
    assert abs(float(estimate(z * error, error)) - z * error) <= 0.0051 * error


def test_no_p_value_is_shown_as_zero():
    assert [probability(p) for p in (0, 4e-5, 0.25, np.nan)] == [
        "<1e-300",
        "4.0e-05",
        "0.250",
        "nan",
    ]
