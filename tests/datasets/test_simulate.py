import numpy as np
import pandas as pd
import pytest

from confoundreg.datasets import make_confounded
from confoundreg.datasets.simulate import make_precision
from confoundreg.exceptions import OptionError, TooLargeError


def test_the_signals_and_the_model():
    sim = make_confounded(4000, 30, 7, 2, rng=0)
    sizes = sim.params[sim.params != 0].abs()
    np.testing.assert_allclose(sizes, np.full(7, 1.2**-3 * np.sqrt(8 * np.log(30) / 4000)))
    x = sim.data.drop(columns="y")
    for y, params in ((sim.data.y, sim.params), sim.new_response(3, rng=1)):
        effects, squares, *_ = np.linalg.lstsq(sim.confounders, y - x @ params, rcond=None)
        assert squares[0] / 4000 == pytest.approx(1, abs=0.08)
        assert abs(effects - 3).max() < 4
    pd.testing.assert_frame_equal(sim.data, make_confounded(4000, 30, 7, 2, rng=0).data)


@pytest.mark.parametrize(("graph", "edges"), [("banded", 2 * 200 - 3), ("erdos_renyi", 995)])
def test_the_graphs(graph, edges):
    precision = make_precision(200, graph, np.random.default_rng(0))
    assert np.linalg.cond(precision) == pytest.approx(50)
    assert np.count_nonzero(np.triu(precision, 1)) == pytest.approx(edges, rel=0.1)
    np.testing.assert_array_equal(precision, precision.T)


def test_the_graph_is_of_the_precision_not_the_covariance():
    x = make_confounded(40_000, 12, 0, 0, "banded", rng=0).data.drop(columns="y")
    precision = np.linalg.inv(x.cov())
    assert abs(np.triu(precision, 3)).max() < 0.03 < abs(np.diag(precision, 2)).min()


def test_bad_arguments():
    with pytest.raises(OptionError, match="banded"):
        make_confounded(graph="band")
    with pytest.raises(OptionError, match="n_signals"):
        make_confounded(p=10)
    with pytest.raises(TooLargeError, match="identity"):
        make_confounded(p=50_000, graph="banded")
