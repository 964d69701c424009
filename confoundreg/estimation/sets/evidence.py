"""The test that no column of a group has an effect.

Both the response and the group's centre are fitted on the columns outside the group. What is left
of the two is then unrelated, unless the group matters. This is close to the distilled
randomisation test of Liu, Katsevich, Janson and Ramdas (2022).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from confoundreg._typing import Floats, Ints
from confoundreg.estimation.covariance import Influence
from confoundreg.estimation.fit import Fit
from confoundreg.estimation.initial import InitialFit
from confoundreg.lasso import get_solver
from confoundreg.lasso.problem import Barred, Solutions
from confoundreg.multitest import two_sided


@dataclass(frozen=True)
class Evidence:
    """Each group's p-value, and how much its covariance type raises the variance of its score."""

    pvalues: Floats
    inflation: Floats


def _fit_without(fit: Fit, initial: InitialFit, groups: list[Ints]) -> Solutions:
    """Fit the response, and then each centre, with each group barred."""
    design, scores, count = fit.prepared.design, fit.prepared.scores, len(groups)
    centres = np.array([group[0] for group in groups])
    slots = np.searchsorted(scores.nodes, centres)
    nodewise = scores.penalties[slots] * np.sqrt(design.nobs) / design.debiasing.lengths[centres]
    starts = [sparse.csr_array(initial.coef[None])] * count + [scores.nodewise.coef[slots]]
    problems = Barred(
        np.vstack([np.tile(fit.response.target, (count, 1)), scores.columns.take(centres)]),
        np.append(np.full(count, initial.penalty), nodewise),
        groups + groups,
        sparse.csr_array(sparse.vstack(starts, format="csr")),
    )
    return get_solver(fit.prepared.settings.solver).solve_barred(scores.columns, problems)


def weigh_groups(fit: Fit, initial: InitialFit, groups: list[Ints]) -> Evidence:
    """Test some groups of usable columns, each with its centre first."""
    settings, design, estimates = fit.prepared.settings, fit.prepared.design, fit.estimates
    solutions = _fit_without(fit, initial, groups)
    resid, z = np.split(solutions.residuals, 2)
    x = design.debiasing.columns.take(np.array([group[0] for group in groups]))
    zz, zx = np.einsum("ij,ij->i", z, z), np.einsum("ij,ij->i", z, x)

    plain = zz * np.einsum("ij,ij->i", resid, resid) / design.free_rows
    variance, df = plain.copy(), np.full(len(groups), estimates.df_resid)
    if settings.scale is not None:
        variance *= settings.scale * estimates.df_resid / (fit.resid @ fit.resid)
    if settings.covariance.robust:
        for i in range(len(groups)):
            influence = Influence.of(settings.covariance, design, resid[i], estimates.df_resid)
            variance[i : i + 1], df[i : i + 1] = influence.variances(z[i : i + 1])

    testable = (variance > 0) & np.all(np.split(solutions.certified, 2), axis=0)
    statistics = np.zeros(len(groups))
    errors = np.sqrt(variance * np.sqrt(zx / zz))
    np.divide(np.einsum("ij,ij->i", z, resid), errors, out=statistics, where=testable)
    if estimates.use_t:
        return Evidence(2 * special.stdtr(df, -np.abs(statistics)), variance / plain)
    return Evidence(two_sided(statistics), variance / plain)
