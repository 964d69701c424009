"""A summary judges terms and sets by one rule, and puts its gravest note first."""

import re

import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

import confoundreg as cr


@pytest.fixture(scope="module")
def with_twins():
    """Many effects near the threshold, where the rules differ, and one that twins share."""
    data = cr.datasets.make_confounded(n=400, p=100, n_signals=0, rng=0).data
    data["x2"] = data["x1"] + 0.05 * np.random.default_rng(1).normal(size=400)
    data["y"] += data["x1"] + 0.17 * data.loc[:, "x11":"x35"].sum(axis=1)
    return cr.ConfoundedOLS.from_formula("y ~ .", data).fit()


@pytest.mark.parametrize("method", ["holm", "bonferroni"])
def test_the_sets_are_the_rules_own_discoveries_and_the_twins(with_twins, method):
    singles = multipletests(with_twins.pvalues, 0.1, method)[0].sum()
    assert singles + 1 < len(with_twins.discovery_sets(0.1))
    text = with_twins.summary(method=method).as_text()
    assert f"{singles + 1} sets ({singles} single)" in text


def test_a_set_that_the_stricter_rule_would_not_reject_is_left_out():
    data = cr.datasets.make_confounded(n=400, p=100, n_signals=0, rng=0).data
    data["x2"] = data["x1"] + 0.05 * np.random.default_rng(1).normal(size=400)
    data["y"] += 0.35 * data["x1"] + data.loc[:, "x11":"x20"].sum(axis=1)
    res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
    sets = res.discovery_sets(0.1)
    (pvalue,) = sets.loc[sets["size"] > 1, "pvalue"]
    # Bonferroni's rule multiplies by the 100 terms and the one set.
    assert "Discovery sets" in res.summary(fdr=102 * pvalue, method="bonferroni").as_text()
    assert "Discovery sets" not in res.summary(fdr=100 * pvalue, method="bonferroni").as_text()
    assert "Discovery sets" in res.summary(fdr=100 * pvalue).as_text()


@pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ConfoundregWarning")
def test_the_loss_of_most_rows_is_the_first_note():
    data = cr.datasets.make_confounded(n=4000, p=20, n_signals=2, n_factors=1, rng=0).data
    data.loc[40:, "x1"] = np.nan
    res = cr.ConfoundedOLS.from_formula("y ~ .", data.assign(constant=1.0)).fit()
    notes = res.summary().extra_txt
    assert res.notes
    assert re.match(r"Most rows were dropped for missing values: 3,960, which leaves 40", notes)
    assert notes.count("dropped for missing values") == 1
