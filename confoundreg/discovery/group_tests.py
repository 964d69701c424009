"""The test that no column of a group has an effect, and the estimate of that effect.

Both the response and the group's index variable are fitted on the columns outside the group. What
is left of the two is then unrelated, unless the group matters. This is close to the distilled
randomisation test of Liu, Katsevich, Janson and Ramdas (2022).
"""

import numpy as np
from scipy import sparse

from confoundreg._util.typing import Floats, Ints
from confoundreg.debias.fit import Fit
from confoundreg.debias.initial import InitialFit
from confoundreg.inference.covariance import Freedom, Influence
from confoundreg.inference.reference import normal_or_t_pvalues
from confoundreg.inference.tails import is_rare
from confoundreg.linalg.lasso import get_solver, penalty_rate
from confoundreg.linalg.lasso.problem import Exclusions, Solutions

# Chosen in benchmarks/sets.py: a sparser fit leaves more of the index variable.
NODEWISE_CONSTANT = 2.0


def _fit_without(
    fit: Fit, initial: InitialFit, index_variables: Floats, groups: list[Ints]
) -> Solutions:
    """Fit the response, and then each index variable, with each group excluded."""
    columns = fit.design.debiasing.columns
    count = len(groups)
    starts = sparse.csr_array(np.vstack([initial.coef, np.zeros(len(initial.coef))]))
    problems = Exclusions(
        np.vstack([np.tile(fit.response.target, (count, 1)), index_variables]),
        np.repeat([initial.penalty, NODEWISE_CONSTANT * penalty_rate(*columns.shape)], count),
        groups + groups,
        starts[np.repeat([0, 1], count)],
    )
    return get_solver(fit.settings.solver).solve_excluding(columns, problems)


def weigh_groups(fit: Fit, initial: InitialFit, groups: list[Ints]) -> tuple[Floats, Floats]:
    """Test some groups of usable columns, each with its index variable first: equation 17.

    Return the p-values, and by how much the covariance type raises the variance of each z'r.
    """
    settings = fit.settings
    design = fit.design
    estimates = fit.estimates
    x = design.debiasing.columns.take(np.array([group[0] for group in groups]))
    solutions = _fit_without(fit, initial, x, groups)
    resid, z = np.split(solutions.residuals, 2)
    zz = np.einsum("ij,ij->i", z, z)
    zx = np.einsum("ij,ij->i", z, x)

    plain = zz * np.einsum("ij,ij->i", resid, resid) / design.df_null
    variance = plain.copy()
    df = np.full(len(groups), estimates.df_resid)
    if settings.scale is not None:
        variance *= settings.scale * estimates.df_resid / (fit.resid @ fit.resid)
    if settings.covariance.robust:
        for i in range(len(groups)):
            influence = Influence.of(
                settings.covariance, Freedom(design), resid[i], estimates.df_resid, True
            )
            variance[i : i + 1], df[i : i + 1] = influence.variances(z[i : i + 1])

    testable = (variance > 0) & np.all(np.split(solutions.converged, 2), axis=0)
    statistics = np.zeros(len(groups))
    errors = np.sqrt(variance * np.sqrt(zx / zz))
    np.divide(np.einsum("ij,ij->i", z, resid), errors, out=statistics, where=testable)
    pvalues = normal_or_t_pvalues(statistics, df if estimates.use_t else None)
    if estimates.noise is not None:
        pvalues = np.maximum(pvalues, estimates.noise.pvalues(z, is_rare(x), statistics))
    own = np.flatnonzero(testable)
    pvalues[own] = np.maximum(pvalues[own], fit.tail_pvalues(z[own], resid[own], errors[own] ** 2))
    return pvalues, variance / plain


def estimate_effect(
    fit: Fit, index_variable: int, others: Ints, variance: float
) -> tuple[float, float]:
    """Return an index variable's least-squares estimate and its error, given the `others`.

    The rest of its group is left out, so this is the effect of the group as a whole. `variance` is
    that of the noise, with any background of small effects.
    """
    design = fit.design
    problem = fit.sparse_problem(np.append(index_variable, others))
    both, basis = problem[:2], np.linalg.qr(problem[2:].T)[0]
    y, z = both - both @ basis @ basis.T
    estimate = z @ y / (z @ z)
    if fit.settings.family and not fit.settings.covariance.robust:
        variance = max(variance, 1)  # the family's own
    variance *= z @ z
    if fit.settings.covariance.robust:
        df = max(design.df_null - len(others) - 1, 1)
        influence = Influence.of(
            fit.settings.covariance, Freedom(design), y - estimate * z, df, True
        )
        variance = max(variance, float(influence.variances(z[None])[0][0]))
    return float(estimate), float(np.sqrt(variance) / (z @ z))
