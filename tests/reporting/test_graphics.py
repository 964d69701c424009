import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import confoundreg as cr
from confoundreg.reporting.text import short_labels

pytestmark = pytest.mark.filterwarnings("ignore:Glyph")


@pytest.fixture
def ax():
    return Figure().subplots()


def ticks(labels):
    return [label.get_text() for label in labels]


@pytest.mark.parametrize("name", cr.graphics.__all__)
def test_every_plot_draws_every_kind_of_fit(name, awkward, names, sim, ax):
    pyplot.close("all")  # any that the docstrings' examples left open
    plot = getattr(cr.graphics, name)
    noise = np.random.default_rng(0).standard_normal(150)
    nothing = cr.ConfoundedOLS(noise, sim.data.to_numpy()).fit(terms="x2", cov_type="HC1")
    with pytest.warns(cr.exceptions.DroppedColumnsWarning):
        few = awkward.model.fit(terms=[*names, "<i>&flat_"])
    for res in (few, nothing):
        figure = plot(res)
        figure.savefig(io.BytesIO(), format="png", dpi=30)
        assert figure.axes[0].has_data()
        pyplot.close(figure)
    assert plot(awkward, ax=ax) is ax.figure
    with pytest.raises(TypeError, match="fit_inference"):
        plot(awkward.model)
    assert not pyplot.get_fignums()


def test_scree(res, ax):
    cr.graphics.plot_scree(res, ax, top=9)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), res.singular_values[:9])
    assert len(ax.lines[1].get_ydata()) == res.n_factors


def test_coefficients(res, ax):
    cr.graphics.plot_coefficients(res, ax, alpha=0.2, top=12)
    names = np.array(ticks(ax.get_yticklabels()))
    assert list(names) == list(res.pvalues.nsmallest(12).index)
    marked = names[ax.lines[0].get_ydata()]
    assert set(marked) == set(res.multipletests().discoveries)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), res.params[marked])
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(ends, res.conf_int(0.2).loc[marked])


def test_manhattan(res, ax):
    cr.graphics.plot_manhattan(res, ax)
    plain, marked = (points.get_offsets() for points in ax.collections)
    assert plain[:, 1].max() < ax.lines[0].get_ydata()[0] <= marked[:, 1].min()
    np.testing.assert_allclose(10 ** -marked[:, 1], res.pvalues.iloc[marked[:, 0].astype(int) - 1])
    assert ax.texts[0].get_text() == res.pvalues.idxmin()


def test_qq(res, ax):
    cr.graphics.plot_qq(res, ax)
    expected, observed = 10 ** -ax.collections[1].get_offsets().T
    np.testing.assert_allclose(observed, np.sort(res.pvalues))
    assert expected[0] == pytest.approx(1 - 0.5 ** (1 / 80))


def test_the_fdp_curve_meets_the_target_at_the_threshold(res, ax):
    cr.graphics.plot_fdp(res, ax, fdr=0.3)
    found = res.multipletests(0.3)
    assert not found.used_fallback
    assert np.interp(found.threshold, *ax.lines[0].get_data()) == pytest.approx(0.3, abs=0.005)


def test_sensitivity(res, ax):
    cr.graphics.plot_sensitivity(res, ax, n_factors=[0, 2, 6])
    table = res.factor_sensitivity([0, 2, 6])
    assert ticks(ax.get_yticklabels()) == list(table.index)
    np.testing.assert_array_equal(ax.lines[0].get_data()[::-1], np.nonzero(table.to_numpy()))


def test_long_names_stay_apart():
    names = [f"{'a' * 30}{i}{'b' * 30}{j}{'c' * 30}" for i, j in ["11", "21", "22"]] + ["d" * 99]
    labels = short_labels(names, names, 20)
    assert len(set(labels)) == 4
    assert max(len(labels[0]), len(labels[3])) <= 22


def test_without_matplotlib_only_the_plots_fail():
    code = "import sys; sys.modules['matplotlib'] = None; import confoundreg as cr; cr.graphics"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install matplotlib" in run.stderr.splitlines()[-1]
