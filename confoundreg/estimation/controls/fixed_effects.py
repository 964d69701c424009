"""Projection off several categorical variables, without dense dummies.

Everything here works on rows that have been multiplied by `root`, the square roots of their
weights. The variable with most levels is removed by group means, and the others are solved from
their normal equations after that.
"""

import numpy as np
from scipy import sparse

from confoundreg._util.arrays import chunks, indicators, inverse_root, lengths
from confoundreg._util.memory import require_memory
from confoundreg._util.typing import Floats, Ints
from confoundreg.estimation.controls.laplacian import Laplacian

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
