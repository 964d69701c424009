"""Projection off several categorical variables, without dense dummies.

Everything here works on rows that have been multiplied by `root`, the square roots of their
weights. The variable with most levels is removed by group means, and the others are solved from
their normal equations after that.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from confoundreg._util.memory import require_memory
from confoundreg._util.typing import Floats, Ints
from confoundreg.exceptions import DataError
from confoundreg.linalg.arrays import chunks, indicators, inverse_root, lengths


def renumber(codes: Ints) -> Ints:
    """Give the levels that occur the codes 0, 1, ..., in the same order."""
    return np.unique(codes, return_inverse=True)[1]


def cross(first: Ints, second: Ints) -> Ints:
    """Give a code to each pair of levels that occurs."""
    return renumber(first.astype(np.int64) * (int(second.max()) + 1) + second)


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Tell whether each level of `inner` lies within one level of `outer`."""
    home = np.zeros(int(inner.max()) + 1, outer.dtype)
    home[inner] = outer
    return bool(np.array_equal(home[inner], outer))


def finest(effects: tuple[Ints, ...]) -> list[Ints]:
    """Leave out each variable that only merges the levels of another, as industry does firms'."""
    kept: list[Ints] = []
    for codes in sorted(effects, key=lambda codes: -int(codes.max())):
        if not any(is_nested(finer, codes) for finer in kept):
            kept.append(codes)
    return kept


class KeptRows:
    """The rows left when those alone in a level have been removed, again and again.

    Attributes
    ----------
    rows : ndarray
        Their positions.
    effects : tuple of ndarray
        The fixed effects on them, numbered afresh.
    nobs, n_singletons : int
        The numbers of rows kept and removed.
    """

    def __init__(self, effects: tuple[Ints, ...], total: int, drop_singletons: bool = True) -> None:
        self._all_effects = effects
        self._removals: list[tuple[int, Ints]] = []
        self.rows = np.arange(total)
        before = total + 1
        while drop_singletons and len(self.rows) < before:
            before = len(self.rows)
            for which in range(len(effects)):
                self._remove_singletons(which)
        self.nobs = len(self.rows)
        self.n_singletons = total - len(self.rows)
        if not self.nobs:
            raise DataError(
                f"Too few rows: the fixed effects fit all {total} of them exactly. Leave out the "
                "categorical control that has about as many levels as there are rows."
            )
        self.effects = tuple(renumber(codes[self.rows]) for codes in effects)

    def _remove_singletons(self, which: int) -> None:
        codes = self._all_effects[which][self.rows]
        alone = np.bincount(codes)[codes] == 1
        if alone.any():
            self._removals.append((which, self.rows[alone]))
            self.rows = self.rows[~alone]

    def all_levels(self, kept_levels: list[Floats], y: Floats) -> tuple[Floats, ...]:
        """Extend coefficients for `effects` to every level, so that singletons fit `y` exactly."""
        effects = self._all_effects
        levels = [np.zeros((int(codes.max()) + 1, *y.shape[1:])) for codes in effects]
        for values, codes, kept in zip(levels, effects, kept_levels, strict=True):
            values[np.unique(codes[self.rows])] = kept
        for which, rows in reversed(self._removals):
            fitted = sum(values[codes[rows]] for values, codes in zip(levels, effects, strict=True))
            levels[which][effects[which][rows]] += y[rows] - fitted
        return tuple(levels)


_FEW_LEVELS = 400  # up to here a dense matrix is the quicker way


def _dummies(effects: list[Ints], root: Floats) -> sparse.csr_array:
    """Return the weighted rows x levels matrix of some variables, side by side."""
    stacked = sparse.vstack([indicators(codes) for codes in effects])
    return sparse.csr_array(stacked.T.multiply(root[:, None]))


class _OneSet:
    """One variable. `basis` is its dummies at unit length."""

    def __init__(self, codes: Ints, root: Floats) -> None:
        self._lengths = np.sqrt(np.bincount(codes, root**2))
        self.basis = _dummies([codes], root / self._lengths[codes])
        self.rank = len(self._lengths)

    def remove(self, x: Floats) -> Floats:
        coordinates = self.basis.T @ x
        x -= self.basis @ coordinates
        return coordinates / self._lengths[:, None]

    def gram(self, dummies: sparse.csr_array) -> Floats:
        links = self.basis.T @ dummies
        return (dummies.T @ dummies - links.T @ links).toarray()


class _TwoLargeSets:
    """Two variables, with no levels x levels array."""

    def __init__(self, first: _OneSet, codes: Ints, root: Floats) -> None:
        self._first = first
        self._dummies = _dummies([codes], root)
        links = sparse.csr_array(first.basis.T @ self._dummies)
        self._equations = Laplacian(self._dummies.T @ root, links)
        self.rank = first.rank + self._equations.rank

    def remove(self, x: Floats) -> Floats:
        sizes = lengths(x)
        means = self._first.remove(x)
        second = self._equations.solve(self._dummies.T @ x, sizes)
        x -= self._dummies @ second
        return np.vstack([means + self._first.remove(x), second])

    def gram(self, dummies: sparse.csr_array) -> Floats:
        n, width = dummies.shape
        gram = np.empty((width, width))
        for block in chunks(width, n):
            columns = dummies[:, block].toarray()
            self.remove(columns)
            gram[:, block] = dummies.T @ columns
        return gram


class _FurtherSets:
    """More variables after one or two, by a dense decomposition that also gives their rank."""

    def __init__(
        self, earlier: _OneSet | _TwoLargeSets, effects: list[Ints], root: Floats, remedy: str
    ) -> None:
        self._earlier = earlier
        self.dummies = _dummies(effects, root)
        width = self.dummies.shape[1]
        require_memory(5 * width**2, f"Solving for {width:,} fixed-effect levels at once", remedy)
        scale = np.sqrt(self.dummies.T @ root)[:, None]
        self.whitener = inverse_root(earlier.gram(self.dummies) / scale / scale.T) / scale
        self.rank = earlier.rank + self.whitener.shape[1]

    def remove(self, x: Floats) -> Floats:
        earlier = self._earlier.remove(x)
        further = self.whitener @ (self.whitener.T @ (self.dummies.T @ x))
        x -= self.dummies @ further
        return np.vstack([earlier + self._earlier.remove(x), further])


class FixedEffects:
    """The projection off some categorical variables, in which every level occurs.

    Attributes
    ----------
    rank : int
        The dimension removed.
    """

    def __init__(self, effects: tuple[Ints, ...], root: Floats) -> None:
        sizes = np.array([int(codes.max()) + 1 for codes in effects])
        self._order = np.argsort(-sizes, kind="stable")
        self._sizes = sizes[self._order]
        self._root = root
        largest, *self._others = (effects[which] for which in self._order)
        self._largest = _OneSet(largest, root)

        earlier: _OneSet | _TwoLargeSets = self._largest
        further = self._others
        if further and self._sizes[1] > _FEW_LEVELS:
            earlier = _TwoLargeSets(self._largest, further[0], root)
            further = further[1:]
        remedy = "Use fewer or coarser categorical controls."
        self._all = _FurtherSets(earlier, further, root, remedy) if further else earlier
        self.rank = self._all.rank

    def remove(self, x: Floats) -> None:
        """Residualise some columns in place."""
        for block in chunks(x.shape[1], len(x)):
            columns = np.ascontiguousarray(x[:, block])
            self._all.remove(columns)
            x[:, block] = columns

    def levels(self, y: Floats) -> list[Floats]:
        """Return one set of least-squares coefficients for each variable."""
        stacked = self._all.remove(y.reshape(len(y), -1).copy())
        stacked = stacked.reshape(len(stacked), *y.shape[1:])
        levels = np.split(stacked, np.cumsum(self._sizes)[:-1])
        return [levels[place] for place in np.argsort(self._order)]

    def leverage(self) -> Floats:
        """Return the diagonal of the hat matrix. This alone needs a levels x levels array."""
        basis = self._largest.basis
        leverage = basis.sum(axis=1) ** 2
        if not self._others:
            return leverage
        remedy = "HC2 and HC3 need that for the leverages. Use 'HC1' or 'cluster'."
        further = _FurtherSets(self._largest, self._others, self._root, remedy)
        links = sparse.csr_array(basis.T @ further.dummies)
        whitener = np.ascontiguousarray(further.whitener)
        for rows in chunks(len(leverage), whitener.shape[1]):
            orthonormal = (further.dummies[rows] - basis[rows] @ links) @ whitener
            leverage[rows] += lengths(orthonormal.T) ** 2
        return leverage


_TOLERANCE = 1e-12  # of a column's length: far below the 1e-7 at which it counts as absorbed
_MAX_STEPS = 300  # affects only the time, since the factorisation takes over


class Laplacian:
    """The matrix ``diag(totals) - links' links``, whose rows sum to 0.

    These are the normal equations of a large set of fixed effects, once another set has been
    removed. They are the Laplacian of a graph, in which two firms are joined if they share a
    worker. Conjugate gradients are quick when that graph is well connected. When it is not, a
    sparse factorisation is quick instead, because there is little to fill in.

    Attributes
    ----------
    rank : int
        The number of levels, less the number of connected components.
    """

    def __init__(self, totals: Floats, links: sparse.csr_array) -> None:
        self._scale = 1 / np.sqrt(totals)[:, None]
        self._links = sparse.csr_array(links.multiply(self._scale.T))
        self._transposed = sparse.csr_array(self._links.T)
        graph = sparse.csr_matrix(sparse.bmat([[None, self._transposed], [self._links, None]]))
        count, components = connected_components(graph, directed=False)
        self._components = components[: len(totals)]
        self.rank = len(totals) - int(count)
        self._well_connected = True

    def solve(self, right: Floats, sizes: Floats) -> Floats:
        """Return a solution for each column. `sizes` are the lengths of the data behind them."""
        right = right * self._scale
        solution = self._iterate(right, _TOLERANCE * sizes) if self._well_connected else None
        if solution is None:
            self._well_connected = False
            solution = self._factors.solve(right)
            solution += self._factors.solve(right - self._times(solution))
        return solution * self._scale

    def _times(self, x: Floats) -> Floats:
        return x - self._transposed @ (self._links @ x)

    def _iterate(self, right: Floats, tolerances: Floats) -> Floats | None:
        """Run conjugate gradients on all columns at once, or give up."""
        solution = np.zeros_like(right)
        resid = right.copy()
        direction = right.copy()
        squares = lengths(resid) ** 2
        for _ in range(_MAX_STEPS):
            # The matrix is singular, so a column pushed past convergence would drift away.
            active = squares > tolerances**2
            if not active.any():
                return solution
            image = self._times(direction)
            curvature = np.einsum("ij,ij->j", direction, image)
            step = np.divide(squares, curvature, out=np.zeros(len(active)), where=active)
            solution += step * direction
            resid -= step * image
            previous = squares
            squares = lengths(resid) ** 2
            direction *= np.divide(squares, previous, out=np.zeros(len(active)), where=active)
            direction += resid
        return None

    @cached_property
    def _factors(self) -> SuperLU:
        # Adding 1 for one level of each component picks the solution that is 0 there.
        diagonal = np.ones(len(self._scale))
        diagonal[np.unique(self._components, return_index=True)[1]] = 2
        matrix = sparse.csc_matrix(sparse.diags(diagonal) - self._transposed @ self._links)
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def __getstate__(self) -> dict[str, object]:
        """Leave out the factors, which cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_factors"}
