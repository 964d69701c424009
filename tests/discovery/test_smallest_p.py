import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import confoundreg as cr
from confoundreg.discovery.joint import SmallestP


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    count=st.integers(1, 1000),
    reps=st.sampled_from([0, 9, 999]),
    excess=st.floats(1, 3),
    alpha=st.floats(0.001, 0.5),
)
def test_adjusted_pvalues_cross_alpha_at_the_level(count, reps, excess, alpha):
    draws = np.sort(np.random.default_rng(0).beta(1, (count + 1) / 2, reps))
    smallest = SmallestP(draws, count, excess)
    others = np.ones(count - 1)
    below, above = (
        smallest.adjust(np.append(smallest.level(alpha) * nudge, others))[0]
        for nudge in (1 - 1e-6, 1 + 1e-6)
    )
    assert below - 1e-12 <= alpha < above


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
def test_a_robust_family_counts_as_a_larger_one(sim, cov_type):
    model = cr.ConfoundedOLS.from_formula("y ~ .", sim.data)
    res = model.fit(cov_type=cov_type)
    power = 1 + min(7 / res.df_resid_inference.median(), 0.08) if cov_type == "HC1" else 1
    # So few draws resolve nothing here, which leaves Sidak's bound, or else Holm's rule.
    sidak = 1 - (1 - res.pvalues) ** len(res.params) ** power
    holm = res.multipletests(0.1, "holm").pvals_corrected
    found = res.multipletests(0.1, "maxT", reps=1).pvals_corrected
    small = res.pvalues < 0.005
    assert small.any()
    np.testing.assert_allclose(found[small], np.minimum(sidak, holm)[small])
    alone = model.fit(cov_type=cov_type, terms="x1")
    np.testing.assert_allclose(alone.conf_int(simultaneous=True), alone.conf_int())


def test_max_t_is_never_stricter_than_holm_with_forty_clusters():
    data = cr.datasets.make_confounded(400, 60, 10, 2, rng=0).data
    model = cr.ConfoundedOLS.from_formula("y ~ .", data)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(400) // 10})
    found, holm = (res.multipletests(0.1, rule) for rule in ("maxT", "holm"))
    assert holm.reject.any()
    assert (found.pvals_corrected <= holm.pvals_corrected).all()
    joint = res.conf_int(0.1, simultaneous=True)
    assert (joint[1] <= res.conf_int(0.1 / 60)[1] + 1e-12).all()
