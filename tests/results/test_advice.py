"""An error's advice works when it is followed."""

import numpy as np
import pytest

import confoundreg as cr
from confoundreg.exceptions import DataError, OptionError, ReliabilityWarning

F = cr.ConfoundedOLS.from_formula


@pytest.fixture(scope="module")
def data():
    data = cr.datasets.make_confounded(n=200, p=30, n_signals=2, n_factors=1, rng=0).data
    return data.assign(firm=np.resize(list("abcde"), 200))


@pytest.mark.parametrize("controls", ["C(firm)", None], ids=["fixed effect", "predictor"])
def test_an_unseen_level_can_give_nan_for_its_row_alone(data, controls):
    res = F("y ~ .", data, controls=controls).fit()
    new = data.head(4).assign(firm=["a", "new", "c", "d"])
    with pytest.raises(DataError, match=r"'new'.*unseen='nan'"):
        res.predict(new)
    expected = res.fittedvalues.head(4).mask(new["firm"] == "new")
    np.testing.assert_allclose(res.predict(new, unseen="nan"), expected)


def test_the_advice_on_family(data):
    counts = data.assign(y=np.random.default_rng(0).poisson(np.exp(2 + data["x1"] / 4)))
    with pytest.raises(OptionError, match=r"no family=.*ConfoundedPoisson"):
        F("y ~ .", counts, family="poisson")
    res = F("np.log1p(y) ~ .", counts).fit()
    assert "y" not in res.params
    assert "x1" in res.multipletests().discoveries


def test_the_advice_on_frequency_weights(data):
    counts = np.resize([1, 2], 200)
    with pytest.raises(OptionError, match="no freq_weights=") as refusal:
        F("y ~ .", data, freq_weights=counts)
    advice = "data.loc[data.index.repeat(counts)].reset_index(drop=True)"
    assert advice in str(refusal.value)
    with pytest.warns(ReliabilityWarning, match="repeat another row"):
        assert F("y ~ .", eval(advice)).fit().nobs == 300
    assert F("y ~ .", data, weights=counts).fit(cov_type="HC1").nobs == 200


def test_the_constructor_gives_the_same_advice(data):
    with pytest.raises(OptionError, match="called weights="):
        cr.ConfoundedOLS(data["y"], data[["x1", "x2"]], var_weights=np.ones(200))
