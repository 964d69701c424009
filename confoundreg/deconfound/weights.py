"""Letting a response choose how far to weight each direction down.

The confounding is a random effect along some candidate directions U (equation 6):

    y = X beta + e,    Var(e) = sigma^2 (I + U diag(v - 1) U'),    v_1 >= v_2 >= ... >= 1.

Columns and directions compete for the response's variance. Each explanation of it has the cost
``m log RSS + price |S| + sum(log v) + parameters``, which is -2 times a log posterior, and the
evidence of confounding is by how much the best one with directions beats the best one without.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from confoundreg._util.typing import Floats, Ints
from confoundreg.deconfound.design import Design

# Kass and Raftery (1995) call 6 to 10 strong. Few real regressions reach 8, and those of
# benchmarks/correlated.py move by several standard errors if they are weighted on less.
LEAST_EVIDENCE = 8.0
_UNCLEAR = 2  # within this factor of the least evidence, a reader could decide either way
# Times log p, for a column. Picking it costs 2, and its size about 1 more. At 2, the columns of
# benchmarks/fair_beds.py stand in for the confounders that they measure.
_PRICE = 3
# Coarse steps of v - 1, so that responses come to share their node-wise lassos. The last is where
# rounding takes over. Steps of 2 give the same error rates.
_LEVELS = 4.0 ** np.arange(15)
# v - 1 goes as one of these powers of the eigenvalue. With 1 alone, the sets lose a tenth of their
# power on the wheat of benchmarks/fair_beds.py.
_SHAPES = (0, 1, 2, 4)
_SMALL_EFFECTS = _LEVELS[:9]  # their variance over that of their estimates: up to 256 errors
# Without the small effects, 6 of the 24 regressions of benchmarks/correlated.py move by over a
# standard error. A few columns were each chosen because they might matter, and the more there are,
# the less it is likely that all do. FRED-MD's 80 then show their confounders, and fixed effects'
# dummies do not.
_CHOSEN_COLUMNS = 30
_SPREAD_COLUMNS = 50
# A variance at which a direction is as good as removed. Without a search from there, the tall beds
# of benchmarks/confounders.py have an FDR of up to 0.7.
_FULL_START = 1e4
_MOST_ROUNDS = 12  # only a backstop: the variances settle within about four
_SAME_COST = 1e-6  # the same columns in another order differ by rounding
_EXACT = 1e-20  # an RSS that is rounding error
_MOST_SELECTED = 300  # bounds the search, whose time goes as the square of this
_POOLED = 150  # columns for each ranking, where X'X is not held
_POOLED_CELLS = 2**23  # and the most numbers in them


class Weighing(NamedTuple):
    """What a response says of confounding.

    Attributes
    ----------
    evidence : float
        The fall in the cost when directions are allowed; 0 if there is none.
    verdict : {"strong", "unclear", "none", "unseen"}
        ``"unseen"`` where the columns have no common factor to weigh.
    candidate : int
        The set of directions in the best explanation that has any.
    variances : tuple of float
        Its v above 1.
    selected : ndarray
        Its columns, among the usable ones.
    """

    evidence: float
    verdict: str
    candidate: int
    variances: tuple[float, ...]
    selected: Ints


class _Variances:
    """The vectors v that may be chosen, as rows, and the number of parameters in each."""

    def __init__(self, rows: Floats, parameters: Floats) -> None:
        self.rows = rows
        self.parameters = parameters
        self.log_det = np.log(rows).sum(axis=1)
        self._precisions = 1 / rows

    @classmethod
    def of_confounders(cls, eigenvalues: Floats) -> "_Variances":
        """Return ``v_k = 1 + level * (d_k / d_1)^shape`` for the d_k above a cut, and 1 below it.

        This is equation 7. Directions with like eigenvalues come out mixed, so the cuts are far
        apart: at each halving.
        """
        relative = eigenvalues / eigenvalues[0]
        halvings = np.floor(-np.log2(relative))
        above = halvings <= np.unique(halvings)[:, None]
        shapes = relative ** np.array(_SHAPES)[:, None]
        profiles = np.unique(np.vstack(shapes[:, None] * above), axis=0)
        several = np.count_nonzero(profiles, axis=1) > 1
        rows = 1 + np.vstack(profiles[:, None] * _LEVELS[:, None])
        return cls(rows, np.repeat(1.0 + several, len(_LEVELS)))

    def deviances(self, seen: Floats) -> Floats:
        """Return -2 times each row's log-likelihood, given the errors' squared coordinates."""
        return self.log_det + self._precisions @ seen

    def within_one_error(self, seen: Floats) -> Floats:
        """Allow for v being an estimate: return the largest within one standard error.

        With the best v instead, the logit of tests/debias/glm/test_results.py has a false set.
        """
        deviances = self.deviances(seen)
        near = np.flatnonzero(deviances <= deviances.min() + 1)
        return self.rows[near[self.log_det[near].argmax()]]


@dataclass(frozen=True)
class _Explanation:
    """Some columns S, and their cost (equation 8). `seen` is as in `_Regression.explain`."""

    selected: Ints
    cost: float
    seen: Floats


@dataclass(frozen=True)
class _Regression:
    """A response of unit length and some unit columns, as X'X, X'y, and U'X and U'y."""

    gram: Floats
    products: Floats
    df_null: int
    price: float
    coordinates: Floats
    along: Floats

    def explain(self, v: Floats, start: Ints, parameters: float = 0) -> _Explanation:
        """Select columns by generalised least squares, and see what they leave along U."""
        # This loads numba, which is slow.
        from confoundreg.linalg.lasso.stepwise import search

        m = self.df_null
        removed = 1 - 1 / v
        found = search(
            self.products - (removed * self.along) @ self.coordinates,
            start,
            self.price,
            min(m // 3, _MOST_SELECTED),
            gram=self.gram,
            taken=self.coordinates[v > 1] * np.sqrt(removed[v > 1])[:, None],
            total=float(1 - removed @ self.along**2),
            df=m,
        )
        # The expected squares of U'e / sigma. The second part is what REML gives back for S.
        selected = self.coordinates[:, found.chosen]
        seen = (self.along - selected @ found.coef) ** 2 * (m - len(found.chosen)) / found.rss
        seen += np.einsum("ij,ij->i", selected @ found.inverse, selected)
        cost = m * np.log(found.rss) + self.price * len(found.chosen)
        return _Explanation(found.chosen, cost + np.log(v).sum() + 2 * parameters, seen)

    def best(self, variances: _Variances, sparse: Ints) -> _Explanation:
        """Alternate between S and v: from no weights and the `sparse` fit, and from full ones."""
        tried: dict[int, _Explanation] = {}
        for level, start in ((1.0, sparse), (_FULL_START, sparse[:0])):
            last = self.explain(np.full(len(self.along), level), start)
            for _ in range(_MOST_ROUNDS):
                row = int(np.argmin(variances.deviances(last.seen) + 2 * variances.parameters))
                before = tried.get(row)
                if before is last:
                    break
                last = self.explain(variances.rows[row], last.selected, variances.parameters[row])
                if before is not None and before.cost <= last.cost + _SAME_COST:
                    break
                tried[row] = last
        return min(tried.values(), key=lambda one: one.cost)


class Weigher:
    """Weighs responses on a design from which nothing is removed, and keeps what they share.

    `weighted` says whether the user's weights are unequal.
    """

    def __init__(self, design: Design, weighted: bool = False) -> None:
        self._weighted = weighted
        self._design = design
        self._columns = design.debiasing.columns
        self._price = _PRICE * np.log(self._columns.shape[1])

    @cached_property
    def _variances(self) -> list[_Variances]:
        return [_Variances.of_confounders(one.eigenvalues) for one in self._design.candidates]

    @cached_property
    def _coordinates(self) -> list[Floats]:
        return [self._columns.products(one.basis.T) for one in self._design.candidates]

    @cached_property
    def _components(self) -> tuple[Floats, Floats]:
        """The nonzero eigenvalues of X'X, and their vectors as rows."""
        assert self._columns.gram is not None
        values, vectors = np.linalg.eigh(self._columns.gram)
        rank = self._design.inverse_gram.rank
        return values[-rank:], vectors.T[-rank:]

    def _small_effects(self, plain: _Regression, sparse: _Explanation) -> float:
        """Return the cost of having no confounder, but a random effect of every column.

        That adds tau^2 XX' to the covariance, which is a variance along every principal component.
        Only tall data can tell it from confounding, or estimate so many effects.
        """
        design = self._design
        if not design.is_tall:
            return np.inf
        prior = max(len(plain.products) - _CHOSEN_COLUMNS, 0) ** 2 / _SPREAD_COLUMNS
        least_rss = 1 - np.sum((plain.products @ design.inverse_gram.root) ** 2)
        if least_rss > 0 and plain.df_null * np.log(least_rss) + prior > sparse.cost:
            return np.inf
        values, vectors = self._components
        root = np.sqrt(values)
        on_components = _Regression(
            plain.gram,
            plain.products,
            plain.df_null,
            plain.price,
            vectors * root[:, None],
            vectors @ plain.products / root,
        )
        variances = _Variances(1 + np.outer(_SMALL_EFFECTS, values), np.zeros(len(_SMALL_EFFECTS)))
        return on_components.best(variances, sparse.selected).cost + prior

    def _compare(
        self, y: Floats, m: int, gram: Floats, products: Floats, coordinates: list[Floats]
    ) -> Weighing:
        """Set the explanations with directions against those without, on some of the columns."""
        design = self._design
        shared = gram, products, m, self._price
        none = np.empty(0)
        plain = _Regression(*shared, np.empty((0, len(gram))), none)
        sparse = plain.explain(none, np.empty(0, np.intp))
        explanations = [
            _Regression(*shared, own, y @ directions.basis).best(variances, sparse.selected)
            for directions, own, variances in zip(
                design.candidates, coordinates, self._variances, strict=True
            )
        ]
        candidate = int(np.argmin([one.cost for one in explanations]))
        best = explanations[candidate]
        # A forward search can stall where the directions' own did not. Without this second one,
        # unconfounded wheat is adjusted twice as often: see benchmarks/confounders.py.
        sparse = min(sparse, plain.explain(none, best.selected), key=lambda one: one.cost)
        beyond_sparse = evidence = sparse.cost - best.cost
        if evidence > 0:
            evidence = min(evidence, self._small_effects(plain, sparse) - best.cost)
        verdict = "none" if beyond_sparse < LEAST_EVIDENCE / _UNCLEAR else "unclear"
        if evidence >= LEAST_EVIDENCE * _UNCLEAR:
            verdict = "strong"
        v = self._variances[candidate].within_one_error(best.seen)
        return Weighing(max(float(evidence), 0), verdict, candidate, tuple(v[v > 1]), best.selected)

    def _most_correlated(self, vectors: Floats) -> Ints:
        n, p = self._columns.shape
        count = min(_POOLED, max(_POOLED_CELLS // n, 1), p)
        sizes = np.abs(self._columns.products(vectors))
        return np.unique(np.argpartition(-sizes, count - 1, axis=1)[:, :count])

    def _compare_pool(self, y: Floats, m: int, pool: Ints) -> tuple[Weighing, Floats]:
        """Return the weighing on a pool of columns, and what its columns leave of the response."""
        rows = self._columns.take(pool)
        coordinates = [one.basis.T @ rows.T for one in self._design.candidates]
        found = self._compare(y, m, rows @ rows.T, rows @ y, coordinates)
        selected = rows[found.selected].T
        resid = y - selected @ np.linalg.lstsq(selected, y, rcond=None)[0]
        return found._replace(selected=pool[found.selected]), resid

    def weigh(self, y: Floats) -> Weighing:
        """Weigh what the controls leave of a response, at unit length."""
        design = self._design
        if not design.candidates:
            return Weighing(0.0, "unseen", 0, (), np.empty(0, np.intp))
        m = design.df_distinct
        found = self._weigh(y, m)
        if not self._weighted:
            return found
        # Sampling weights change what a fall in the RSS is worth, as more or fewer rows would.
        fitted = np.hstack([self._columns.take(found.selected).T, design.candidates[-1].basis])
        resid = y - fitted @ np.linalg.lstsq(fitted, y, rcond=None)[0]
        if resid @ resid < _EXACT:
            return found
        return self._weigh(y, max(round(m / design.controls.noise_ratio(resid)), 1))

    def _weigh(self, y: Floats, m: int) -> Weighing:
        columns = self._columns
        candidates = self._design.candidates
        if columns.gram is not None:
            return self._compare(y, m, columns.gram, columns.products(y), self._coordinates)
        # The search is among the columns that go most with the response, with the directions and
        # without. A second round adds those that the strongest effects had crowded out. Without
        # it, a third of the mice's traits with one huge effect and no confounder are adjusted.
        basis = candidates[-1].basis
        pool = np.empty(0, np.intp)
        resid = y
        for _ in range(2):
            rankings = np.array([resid, resid - basis @ (resid @ basis)])
            pool = np.union1d(pool, self._most_correlated(rankings))
            found, resid = self._compare_pool(y, m, pool)
        return found
