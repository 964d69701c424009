"""From a fit to its candidate sets."""

import numpy as np

from confoundreg._typing import Floats
from confoundreg.estimation.design import COPY
from confoundreg.estimation.fit import Fit
from confoundreg.estimation.initial import InitialFit
from confoundreg.estimation.sets import neighbours
from confoundreg.estimation.sets.candidates import Candidates, Group
from confoundreg.estimation.sets.evidence import weigh_groups
from confoundreg.estimation.sets.sources import rank_sources
from confoundreg.parallel import Workers

_HOPELESS = 0.05


def supports_sets(method: str) -> bool:
    """Say whether a method has discovery sets. The paper's methods stay as published."""
    return method == "adjusted"


def _lasso(fit: Fit) -> InitialFit:
    """Return the initial lasso. The user's own fit cannot be repeated with a group barred."""
    prepared = fit.prepared
    if prepared.settings.initial_params is None:
        return fit.initial
    target, workers = fit.response.target, Workers(1, False)
    return prepared.method.tune_initial(prepared.design, target, prepared.settings, workers)


def _find_groups(fit: Fit, n_tests: int) -> list[Group]:
    prepared, design, initial = fit.prepared, fit.prepared.design, _lasso(fit)
    columns, support = design.debiasing.columns, np.flatnonzero(initial.coef)
    selected = columns.take(support)
    resid: Floats = fit.response.target - initial.coef[support] @ selected
    sigma = float(np.linalg.norm(resid) / np.sqrt(max(design.free_rows - len(support), 1)))

    promise = neighbours.promising(selected, initial.coef[support], resid, sigma, n_tests)
    centres = support[(promise > 0) & np.isin(support, prepared.scores.nodes)]
    if not len(centres):
        return []
    floor = neighbours.least_correlation(design.free_rows, columns.shape[1])
    around = neighbours.find_neighbourhoods(columns, centres, prepared.family_nodes, floor)
    tests = [(near, near.nodes[:size]) for near in around for size in near.sizes]
    if not tests:
        return []
    evidence = weigh_groups(fit, initial, [nodes for _, nodes in tests])

    groups, usable = [], design.usable
    for (near, nodes), pvalue, inflation in zip(
        tests, evidence.pvalues, evidence.inflation, strict=True
    ):
        pvalue *= len(near.sizes) + 1
        if pvalue > _HOPELESS:
            continue
        rows = columns.take(nodes)
        gram = rows @ rows.T
        scores = (rows @ resid + gram @ initial.coef[nodes]) / (sigma * np.sqrt(max(inflation, 1)))
        ranking = rank_sources(gram, scores)
        group = Group(
            columns=usable[nodes[ranking.order]],
            doubt=ranking.doubt,
            min_correlation=ranking.min_correlation,
            sign=ranking.sign,
            pvalue=float(pvalue),
            weight=1.0,
        )
        groups.append(group)
    return groups


def find_candidates(fit: Fit) -> Candidates:
    """Test the groups around the columns that stand out, and list them with the single terms."""
    prepared, design, estimates = fit.prepared, fit.prepared.design, fit.estimates
    n_tests, pvalues = int(prepared.family.sum()), estimates.pvalues
    groups = _find_groups(fit, n_tests)
    single = prepared.testable & (pvalues < 1)
    columns = prepared.settings.terms[single]
    copies = np.flatnonzero(design.status == COPY)
    involved = np.concatenate([columns, *(group.columns for group in groups)])
    copies = copies[np.isin(design.first[copies], involved)]
    return Candidates(
        n_tests=n_tests,
        columns=columns,
        pvalues=pvalues[single],
        signs=np.where(estimates.params[single] > 0, 1, -1),
        groups=tuple(groups),
        copies=copies,
        originals=design.first[copies],
    )
