"""Locating the effects, and testing the group of correlated columns around each."""

from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from confoundreg._util.parallel import Workers
from confoundreg._util.typing import Floats, Ints
from confoundreg.debias.fit import Fit
from confoundreg.debias.initial import InitialFit
from confoundreg.debias.neighbours import (
    CLOSE,
    Neighbourhood,
    find_neighbourhoods,
    least_correlation,
    surely_isolated,
)
from confoundreg.deconfound.design import COPY
from confoundreg.discovery.fine_mapping import (
    Effects,
    background_inflation,
    model_probabilities,
    prune,
    uncovered_probabilities,
)
from confoundreg.discovery.group_tests import estimate_effect, weigh_groups
from confoundreg.inference.multitest import (
    DEFAULT_FDR,
    DEFAULT_RULE,
    discover,
    search_limits,
    two_sided,
)
from confoundreg.inference.sets import Candidates, Group
from confoundreg.linalg.columns import Columns, gram_among

AnyFit = TypeVar("AnyFit", bound=Fit)

# The first three were chosen in benchmarks/sets.py.
# Two effects whose index variables are this correlated can hide each other. At 0.5, the four index
# variables at the mice's HDL locus do, and it is not found.
PARTNER = CLOSE
STAND_IN = CLOSE  # the least correlation between two members of a set
# A share of the price, since the lasso's own columns may be poor stand-ins. At 1, that locus is
# lost too.
_FIRST_PRICE = 0.7
_LEAST_NOISE = 1e-3  # of the response's length; below it, rounding would pass for effects
MAX_SIZE = 500  # every pair of a group's columns is weighed, so this bounds time and memory
_SPARE = 10  # the nearest columns, among which a set of one is given a second member
_MOST_FDR = 0.5  # groups that only a higher rate could admit are not tested


@dataclass(frozen=True)
class _Located:
    """The sparse model on a `pool` of usable columns, and the neighbours of each index variable."""

    effects: Effects
    pool: Ints
    around: list[Neighbourhood]
    columns: Columns
    _uncovered: dict[tuple[int, float], Floats] = field(default_factory=dict)

    @property
    def index_variables(self) -> Ints:
        return self.pool[self.effects.index_variables]

    def without(self, slots: Ints, nodes: Ints) -> tuple[Floats, Floats]:
        which = np.searchsorted(self.pool, nodes)
        if self.columns.gram is not None:
            return self.effects.without(slots, which, gram_among(self.columns, nodes))
        rows = self.effects.rows[which]
        return self.effects.without(slots, which, rows @ rows.T)

    def uncovered(self, slot: int, variance: float) -> Floats:
        """Return how much an effect needs each of its `rivals`. Many groups can ask for one's."""
        rivals = self.rivals(slot)
        if len(rivals) == 1:
            return np.ones(1)
        if (slot, variance) not in self._uncovered:
            gram, scores = self.without(np.array([slot]), rivals)
            spread = np.sqrt(variance)
            found = model_probabilities(gram, scores / spread, self.effects.coef[slot] / spread)
            self._uncovered[slot, variance] = uncovered_probabilities(found)
        return self._uncovered[slot, variance]

    def rivals(self, slot: int) -> Ints:
        """Return an index variable, and its neighbours that stand for no other effect."""
        nodes = self.around[slot].nodes
        return np.append(nodes[0], nodes[~np.isin(nodes, self.index_variables)])


def _lasso(fit: Fit) -> InitialFit:
    """Return the initial lasso. The user's own fit cannot be repeated with a group excluded."""
    prepared = fit.prepared
    if fit.settings.initial_params is None:
        return fit.initial
    target = fit.response.target
    workers = Workers(1, False)
    return prepared.method.tune_initial(prepared.design, target, prepared.settings, workers)


def _locate(fit: Fit, support: Ints, y: Floats, price: float) -> _Located | None:
    """Find the index variables, or None if no column that stands out has a close neighbour."""
    design = fit.design
    columns = design.debiasing.columns
    floor = least_correlation(design.df_distinct, columns.shape[1])
    if surely_isolated(columns, support, floor):
        return None
    index_variables = support[prune(columns.take(support), y, _FIRST_PRICE * price)]
    known = find_neighbourhoods(columns, index_variables, floor, MAX_SIZE)
    if not any(near.has_close for near in known.values()):
        return None
    pool = np.unique(np.concatenate([support, *(near.nodes for near in known.values())]))
    effects = Effects(columns.take(pool), y, np.searchsorted(pool, index_variables))
    effects.improve(price)
    index_variables = pool[effects.index_variables]
    if not len(index_variables):
        return None

    known |= find_neighbourhoods(
        columns, np.setdiff1d(index_variables, list(known)), floor, MAX_SIZE
    )
    around = [known[index_variable] for index_variable in index_variables]
    pool = np.unique(np.concatenate([index_variables, *(near.nodes for near in around)]))
    effects = Effects(columns.take(pool), y, np.searchsorted(pool, index_variables))
    return _Located(effects, pool, around, columns)


def _hypotheses(located: _Located, tested: Ints) -> list[Ints]:
    """List the effects to test: each alone, and each together with its weaker partners."""
    index_variables = located.index_variables
    gains = located.effects.gains
    found = []
    # The `tested` terms choose which are reported, and cut no group down.
    for slot in np.flatnonzero(np.isin(index_variables, tested)).tolist():
        near = located.around[slot]
        if near.has_close and len(located.rivals(slot)) > 1:
            found.append(np.array([slot]))
        close = np.isin(index_variables, near.nodes[1:][near.correlations[1:] >= PARTNER])
        partners = np.flatnonzero(close & (gains <= gains[slot]))
        if len(partners):
            found.append(np.append(slot, partners))
    return found


def _excluded(located: _Located, slots: Ints) -> Ints:
    """Return the group of some effects, with the first one's index variable first."""
    nodes = np.concatenate([located.rivals(slot) for slot in slots])
    return nodes[np.sort(np.unique(nodes, return_index=True)[1])]


def _uncovered(located: _Located, slots: Ints, nodes: Ints, variance: float) -> Floats:
    """Return how much a group needs each of its columns."""
    uncovered = np.zeros(len(nodes))
    sorter = np.argsort(nodes)
    for slot in slots.tolist():
        places = sorter[np.searchsorted(nodes, located.rivals(slot), sorter=sorter)]
        uncovered[places] = np.maximum(uncovered[places], located.uncovered(slot, variance))
    return uncovered


def _stand_ins(columns: Columns, nodes: Ints, uncovered: Floats) -> Ints:
    """Rank a group's columns, and pass over each that is not close to all before it.

    Such a column owes its place to some weak effect of its own, and cannot stand in for the first.
    """
    order = np.argsort(-uncovered, kind="stable")
    needed = max(2, int(np.count_nonzero(uncovered)))
    close = np.abs(gram_among(columns, nodes[order[: needed + _SPARE]])) >= STAND_IN
    kept = [0]
    allowed = close[0].copy()
    for place in range(1, len(close)):
        if allowed[place] and (place < needed or len(kept) < 2):
            kept.append(place)
            allowed &= close[place]
    return order[kept]


def _least_correlations(gram: Floats) -> Floats:
    earlier = np.where(np.tri(len(gram), k=-1, dtype=bool), np.abs(gram), 1)
    return np.minimum.accumulate(earlier.min(axis=1))


def _backgrounds(located: _Located, columns: Columns, y: Floats, bar: float) -> tuple[float, float]:
    """Return the inflation given the effects whose gains pass `bar`, and then `bar` times that.

    The second keeps the background's own highest peaks from passing for effects.
    """
    gains = located.effects.gains
    strong = located.index_variables[gains > bar]
    first = background_inflation(columns, columns.take(strong), y)
    stronger = located.index_variables[gains > bar * first]
    if len(stronger) == len(strong):
        return first, first
    return first, background_inflation(columns, columns.take(stronger), y)


def _plain_pvalue(located: _Located, slots: Ints, background: float) -> float:
    """Test by least squares whether an effect stands out from the background, given the others."""
    gram, score = located.without(slots, located.index_variables[slots[:1]])
    if gram[0, 0] <= 0:
        return 1.0
    return float(two_sided(score[0] / np.sqrt(gram[0, 0] * background)))


def _hopeful(levels: Floats, single_pvalues: Floats) -> Ints:
    """Pick the groups that could be found at a useful error rate, if all went well for them."""
    n_tests = np.count_nonzero(~np.isnan(single_pvalues))
    n_singles = discover(single_pvalues, _MOST_FDR, "fdr_guarded").sum()
    ordered = np.sort(levels)
    passing = ordered * n_tests <= _MOST_FDR * (n_singles + np.arange(1, len(levels) + 1))
    return np.flatnonzero(levels <= ordered[passing].max(initial=-1))


def _most_weight(fit: Fit, n_groups: int) -> float:
    """Share the family among the findings, so that no adjusted p-value falls below its own."""
    n_singles = discover(fit.estimates.pvalues, DEFAULT_FDR, DEFAULT_RULE).sum()
    return max(1.0, float(fit.prepared.family.sum() / (n_singles + n_groups)))


def find_groups(fit: Fit) -> list[Group]:
    """Return the groups that might be discoveries, each with its columns ranked."""
    design = fit.design
    initial = _lasso(fit)
    columns = design.debiasing.columns
    scale = fit.estimates.scale
    if fit.is_weighted and fit.settings.covariance.robust:
        # The background below allows for more noise than this, but not for less.
        scale *= min(design.controls.noise_ratio(fit.resid), 1)
    noise = max(np.sqrt(scale), _LEAST_NOISE * fit.response.size)
    y = fit.response.target * fit.response.size / noise
    tested = fit.prepared.family_nodes
    t_p, t_max = search_limits(max(columns.shape[1], 2))
    located = _locate(fit, np.flatnonzero(initial.coef), y, t_p**2)
    hypotheses = [] if located is None else _hypotheses(located, tested)
    if located is None or not hypotheses:
        return []

    # The least-squares test comes first, since it can spare a group its two lassos.
    mild, background = _backgrounds(located, columns, y, t_max**2)
    plain = np.array([_plain_pvalue(located, slots, background) for slots in hypotheses])
    clumps = [located.around[slots[0]].among(tested).clump_size(t_max) for slots in hypotheses]
    weights = np.maximum(clumps, 1)
    hopeful = _hopeful(plain / weights, fit.estimates.pvalues)
    if not len(hopeful):
        return []

    weights = np.minimum(weights, _most_weight(fit, len(hopeful)))
    excluded = [_excluded(located, hypotheses[index]) for index in hopeful]
    pvalues, inflations = weigh_groups(fit, initial, excluded)
    groups = []
    for index, nodes, pvalue, inflation in zip(hopeful, excluded, pvalues, inflations, strict=True):
        slots = hypotheses[index]
        uncovered = _uncovered(located, slots, nodes, max(mild, inflation))
        order = _stand_ins(columns, nodes, uncovered)
        if len(order) < 2:
            continue
        ranked = nodes[order]
        others = np.delete(located.index_variables, slots)
        estimate, error = estimate_effect(fit, ranked[0], others, mild * noise**2)
        group = Group(
            columns=design.usable[ranked],
            uncovered=uncovered[order],
            min_correlation=_least_correlations(gram_among(columns, ranked)),
            sign=1 if estimate > 0 else -1,
            pvalue=float(max(pvalue, plain[index])),
            weight=float(weights[index]),
            n_effects=len(slots),
            estimate=estimate,
            error=error,
        )
        groups.append(group)
    return groups


def list_candidates(fit: Fit, groups: list[Group]) -> Candidates:
    """List some tested groups with the single terms."""
    prepared = fit.prepared
    design = fit.design
    estimates = fit.estimates
    single = estimates.pvalues < 1
    columns = prepared.settings.terms[single]
    copies = np.flatnonzero(design.status == COPY)
    involved = np.concatenate([columns, *(group.columns for group in groups)])
    copies = copies[np.isin(design.first[copies], involved)]
    return Candidates(
        n_tests=int(prepared.family.sum()),
        columns=columns,
        pvalues=estimates.pvalues[single],
        signs=np.where(estimates.tvalues[single] > 0, 1, -1),
        groups=tuple(groups),
        copies=copies,
        originals=design.first[copies],
    )


def with_groups(fit: AnyFit) -> AnyFit:
    """Test the groups around the columns that stand out, if the fit's method has discovery sets."""
    if not fit.prepared.method.has_sets:
        return fit
    return replace(fit, candidates=list_candidates(fit, find_groups(fit)))
