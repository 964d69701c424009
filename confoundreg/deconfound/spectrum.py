"""The singular values of the design, and the transforms that shrink the largest."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from confoundreg._util.memory import require_memory
from confoundreg._util.typing import Floats
from confoundreg.deconfound.predictors import Predictors
from confoundreg.deconfound.shrinkage import Shrinkage
from confoundreg.exceptions import OptionError

TRUSTED = 1e-8  # an eigenvalue below this share of the largest has lost half its digits
NUMBERS_PER_ENTRY = 5  # of the Gram matrix: itself, its eigenvectors, and the room LAPACK needs


class Spectrum:
    """A singular value decomposition by way of the smaller Gram matrix.

    Attributes
    ----------
    values : ndarray
        The singular values, largest first.
    rest : float
        The sum of the squares of those that are not among `values`.
    rank : int
    gram : ndarray or None
        X'X, where that was the smaller side.
    """

    def __init__(self, x: Predictors, needed: int) -> None:
        """Decompose `x`, with the first `needed` values accurate."""
        n, p = x.shape
        require_memory(
            NUMBERS_PER_ENTRY * min(n, p) ** 2,
            f"Decomposing {n:,} rows and {p:,} predictors",
            "Use fewer rows or predictors, or a larger machine.",
        )
        self.x = x
        self.rest = 0.0
        self._coordinates: dict[int, Floats] = {}
        smaller = x.smaller_gram()
        self.gram = smaller if p <= n else None
        squares, vectors = np.linalg.eigh(smaller)
        squares = squares[::-1]
        self._vectors = vectors[:, ::-1]
        self._left = self.gram is None
        self.values = np.sqrt(np.maximum(squares, 0))
        floor = 1e-7
        if squares[min(needed, len(squares)) - 1] < TRUSTED * squares[0]:
            self._vectors, self.values, _ = np.linalg.svd(x.condensed(), full_matrices=False)
            self._left = True
            floor = 1e-14
        self.rank = int(np.sum(self.values > floor * self.values[0]))

    @property
    def is_whole(self) -> bool:
        """Whether it has all the singular values."""
        return len(self.values) >= min(self.shape)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.x.shape

    def left(self, count: int) -> Floats:
        """Return the first left singular vectors."""
        vectors = np.array(self._vectors[:, :count], order="C")
        if not self._left:
            vectors = self.x.combine((vectors / self.values[:count]).T).T
        # LAPACK's signs are arbitrary, and would differ between machines.
        return vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(count)])

    def coordinates(self, count: int) -> Floats:
        """Return X' times the first left singular vectors."""
        if count not in self._coordinates:
            self._coordinates[count] = self.x.products(self.left(count).T).T
        return self._coordinates[count]

    def correlate(self, vectors: Floats) -> Floats:
        """Return ``X'X / n`` times some columns."""
        if self.gram is not None:
            return self.gram @ vectors / self.shape[0]
        return self.x.products(self.x.combine(vectors.T)).T / self.shape[0]

    def projection(self, count: int) -> Shrinkage:
        """Return the map that removes the first directions."""
        return Shrinkage(self.left(count), np.zeros(count))

    def trim(self, rho: float) -> Shrinkage:
        """Return the Trim transform of Cevid, Buhlmann and Meinshausen (2020)."""
        count = trim_count(rho, *self.x.shape)
        if not 1 <= count < self.rank:
            raise OptionError(
                f"rho={rho} trims {count} singular values, but this design allows from 1 to "
                f"{self.rank - 1}. Change rho, or use method='adjusted'."
            )
        return Shrinkage(self.left(count), self.values[count - 1] / self.values[:count])


def trim_count(rho: float, n: int, p: int) -> int:
    """Return how many singular values Trim caps."""
    return int(rho * min(n, p) + 1e-9)


_SPARE = 11  # vectors beyond those needed, which speed the last of them; 42 in all by default
# XX' costs as much as the passes do at about this many rows for each vector.
_ROWS_PER_VECTOR = 32
MOST_ROUNDS = 16  # a value just clear of the noise has converged by then
_LEAST_ROUNDS = 4  # so that the rank is known to be at least four times the number of vectors
_RESIDUAL = 1e-3  # of a squared value; the value's own error is about the square of this
# Squared values within this ratio of the last vector's are noise, where no direction is a better
# one to remove than the next. A factor that is clear of them shows within so many rounds.
_FLAT = 1.15
_ROUNDS_IN_NOISE = 6
_FASTEST = 1000  # radians for a standard deviation, so that the first vectors are as good as random
_TRUSTED_SINGLE = 1e-4  # as `TRUSTED`, for products in single precision
_ROUNDING = {True: 1e-5, False: 1e-13}  # share of the largest, in single and in double precision


class Eigenpairs(NamedTuple):
    """Eigenvalues from the largest down, each a lower bound, and the first vectors as rows."""

    values: Floats
    vectors: Floats


def block_width(needed: int) -> int:
    """Return how many vectors each pass multiplies."""
    return needed + _SPARE


def is_faster(rows: int, columns: int, needed: int) -> bool:
    """Say whether passes find the leading values sooner than a whole decomposition does."""
    return min(rows, columns) >= _ROWS_PER_VECTOR * block_width(needed)


def _orthonormal(rows: Floats, basis: Floats) -> Floats:
    """Return orthonormal rows that span what `basis` leaves of `rows`."""
    # Once is not enough where little is left.
    for _ in range(2):
        rows = np.linalg.qr((rows - (rows @ basis.T) @ basis).T)[0].T
    return rows


def lanczos(multiply: Callable[[Floats], Floats], start: Floats, needed: int) -> Eigenpairs:
    """Find the first `needed` eigenpairs of the symmetric matrix by which rows are multiplied.

    This is the block Lanczos method (Golub and Underwood, 1977). The solvers in scipy multiply one
    vector at a time or restart, which takes several times the passes, and they cannot be told that
    components within the noise need not converge.
    """
    width, n = start.shape
    basis = np.empty((MOST_ROUNDS * width, n))
    projected = np.zeros((len(basis), len(basis)))
    left_over = start
    for rounds in range(1, MOST_ROUNDS + 1):
        size = rounds * width
        new = slice(size - width, size)
        basis[new] = _orthonormal(left_over, basis[: new.start])
        products = multiply(basis[new])
        projected[new, :size] = products @ basis[:size].T
        left_over = products - projected[new, :size] @ basis[:size]
        values, rotation = np.linalg.eigh(projected[:size, :size])
        values = values[::-1]
        rotation = rotation[:, ::-1]
        residuals = np.linalg.norm(rotation[new, :needed].T @ left_over, axis=1)
        settled = residuals <= _RESIDUAL * values[:needed]
        if rounds >= _ROUNDS_IN_NOISE:
            settled |= values[:needed] <= _FLAT * values[width - 1]
        if rounds >= _LEAST_ROUNDS and settled.all():
            break
    return Eigenpairs(values, rotation[:, :width].T @ basis[:size])


class LeadingSpectrum(Spectrum):
    """A `Spectrum` with only the first values. Its `rank` is a lower bound."""

    def __init__(self, x: Predictors, found: Eigenpairs, rank: int) -> None:
        self.x = x
        self.gram = None
        self.rank = rank
        self.values = np.sqrt(np.maximum(found.values[: len(found.vectors)], 0))
        self.rest = max(float(x.lengths @ x.lengths - self.values @ self.values), 0)
        self._vectors = found.vectors.T
        self._left = True
        self._coordinates = {}


def leading_spectrum(x: Predictors, needed: int) -> Spectrum:
    """Find the first `needed` singular values of `x`, and a few more that are less accurate.

    It uses the least precision that resolves them, or else the whole decomposition.
    """
    # Functions of the rows' sums, unlike random numbers, depend on no order of rows or columns.
    sums = x.combine(np.ones(x.shape[1]))
    frequencies, phases = np.random.default_rng(0).uniform(0, _FASTEST, (2, block_width(needed), 1))
    start = np.cos(frequencies * sums / (sums.std() or 1) + phases)
    for single, trusted in ((True, _TRUSTED_SINGLE), (False, TRUSTED)):
        found = lanczos(partial(x.row_products, single=single), start, needed)
        shares = found.values / found.values[0]
        if shares[needed - 1] >= trusted:
            return LeadingSpectrum(x, found, int(np.count_nonzero(shares > _ROUNDING[single])))
    return Spectrum(x, needed)
