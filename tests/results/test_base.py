"""Another model gets the shared results from a model class and a results class."""

import pickle

import pytest

import confoundreg as cr
from confoundreg.exceptions import OptionError


class OtherResults(cr.ConfoundedResults):
    pass


class OtherModel(cr.ConfoundedOLS):
    _results_class = OtherResults


@pytest.fixture(scope="module")
def other(sim):
    return OtherModel.from_formula("y ~ .", sim.data).fit()


def test_results_keep_their_class(other, sim):
    assert type(other) is OtherResults
    assert type(other.refit(2 * sim.data["y"])) is OtherResults
    assert type(other.get_robustcov_results("HC1")) is OtherResults
    rebuild, arguments = other.__reduce__()
    assert type(rebuild(*arguments)) is OtherResults


def test_the_base_has_nothing_that_is_linear_only(other, res):
    assert other.summary_frame().equals(res.summary_frame())
    for name in ("fdr_bound", "scale", "resid"):
        assert hasattr(res, name)
        assert not hasattr(other, name)
    with pytest.raises(OptionError, match="linear model alone"):
        other.summary(bound=True)


def test_results_are_of_both_released_classes(res):
    for results in (res, pickle.loads(pickle.dumps(res))):
        assert isinstance(results, cr.ConfoundedOLSResults)
        assert isinstance(results, cr.results.ConfoundedOLSResultsWrapper)
