"""Joint tests against their textbook formulas."""

import numpy as np
import pytest
from scipy import stats


def quadratic_form(res, names):
    estimates = res.params[names].to_numpy()
    return estimates @ np.linalg.solve(res.cov_params(column=names), estimates)


def null_terms(sim, count):
    return list(sim.params.index[sim.params == 0][:count])


@pytest.mark.parametrize("count", [1, 2, 5])
def test_f_is_chi_squared_over_the_number_of_constraints(sim, model, count):
    res, names = model.fit_inference("decorrelate", nodewise_constant=1), null_terms(sim, count)
    chi2, test = quadratic_form(res, names), res.f_test(names)
    assert res.wald_test(names, use_f=False).statistic == pytest.approx(chi2)
    assert test.fvalue == pytest.approx(chi2 / count)
    assert (test.df_num, test.df_denom) == (count, res.df_resid)
    assert test.pvalue == pytest.approx(stats.f.sf(chi2 / count, count, res.df_resid))


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize(
    "options",
    [{"cov_type": "HC1"}, {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(150) // 3}}],
    ids=["HC1", "cluster"],
)
def test_the_robust_f_is_hotellings(sim, model, options, count):
    res, names = model.fit_inference(**options), null_terms(sim, count)
    test = res.f_test(names)
    wishart_df = test.df_denom + count - 1
    expected = quadratic_form(res, names) / count * test.df_denom / wishart_df
    assert test.fvalue == pytest.approx(expected)
    assert test.pvalue == pytest.approx(stats.f.sf(expected, count, test.df_denom))
