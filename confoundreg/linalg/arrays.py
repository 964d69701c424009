"""Array operations that avoid temporary copies of the design."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.linalg import lapack

from confoundreg._util.typing import Block, Bools, Floats, Ints

CHUNK = 2**19  # numbers in a temporary block: 4 MiB, which the cache can hold
CACHE_LINE = 64  # bytes
_PANEL = 8192  # columns; see gram_matrix


def lengths(x: Floats) -> Floats:
    """Return the Euclidean length of each column."""
    return np.sqrt(np.einsum("ij,ij->j", x, x))


def gram_matrix(x: Floats) -> Floats:
    """Return X'X. A very large one is built in panels: OpenBLAS's threaded routine can crash."""
    p = x.shape[1]
    if p <= _PANEL:
        return x.T @ x
    gram = np.empty((p, p))
    for start in range(0, p, _PANEL // 4):
        panel = slice(start, start + _PANEL // 4)
        np.matmul(x[:, panel].T, x[:, start:], out=gram[panel, start:])
        gram[panel.stop :, panel] = gram[panel, panel.stop :].T
    return gram


def chunks(total: int, width: int, size: int = CHUNK) -> list[slice]:
    """Cut `total` items of `width` numbers each into blocks of about `size` numbers."""
    step = max(1, size // max(width, 1))
    return [slice(start, start + step) for start in range(0, total, step)]


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Block:
    """Return zeros that start on a cache line, so that no wide load straddles two."""
    size = math.prod(shape)
    room = np.zeros(size + CACHE_LINE, dtype)
    start = -room.ctypes.data % CACHE_LINE // room.itemsize
    return room[start : start + size].reshape(shape)


def spaced(total: int, count: int) -> Ints:
    """Return `count` evenly spaced positions among `total`, or all of them if they are fewer."""
    return np.linspace(0, total - 1, min(total, count)).astype(np.intp)


def fixed_direction(n: int) -> Floats:
    """Return an arbitrary vector. Products with it put columns in an order of their values."""
    return np.random.default_rng(0).standard_normal(n)


def subtract_product(x: Floats, left: Floats, right: Floats) -> None:
    """Do ``x -= left @ right`` in place."""
    if not len(right):
        return
    if x.flags.f_contiguous:
        for columns in chunks(x.shape[1], len(x)):
            x.T[columns] -= right.T[columns] @ left.T
    else:
        for rows in chunks(*x.shape):
            x[rows] -= left[rows] @ right


def indicators(codes: Ints) -> sparse.csr_array:
    """Return the levels x rows matrix that sums within each level."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def inverse_root(gram: Floats, tolerance: float = 1e-11) -> Floats:
    """Return R that makes ``X @ R`` orthonormal, given X'X for columns of length at most 1."""
    # Cholesky is several times faster, and serves if no eigenvalue is near the tolerance.
    with suppress(np.linalg.LinAlgError):
        upper = np.asarray(np.linalg.cholesky(gram), float).T
        root = lapack.dtrtri(upper, overwrite_c=True)[0] if len(gram) else upper
        # The squares of R sum to the reciprocals of the eigenvalues.
        if np.sum(lengths(root) ** 2) < 1e-3 / tolerance:
            return root
    values, vectors = np.linalg.eigh(gram)
    keep = values > tolerance
    return vectors[:, keep] / np.sqrt(values[keep])


def effective_rows(x: Floats) -> Floats:
    """Return over how many rows each column is spread: k for k equal values among zeros."""
    counts = np.empty(x.shape[1])
    for block in chunks(x.shape[1], len(x)):
        counts[block] = lengths((x[:, block] / lengths(x[:, block])) ** 2) ** -2.0
    return counts


_SINGULAR = 1e-13  # an eigenvalue: above rounding, and below that of a cubic in the calendar year
_TAKES_PART = 1e-5  # the share of a column's own direction that lies among the dependencies


@dataclass(frozen=True)
class InverseGram:
    """A generalised inverse, ``root @ root.T``, for which ``X @ root`` is orthonormal.

    Attributes
    ----------
    identified : ndarray of bool
        The columns that are no combination of the others.
    """

    root: Floats
    identified: Bools

    @classmethod
    def of(cls, gram: Floats) -> "InverseGram":
        """Invert X'X."""
        size = np.sqrt(np.diag(gram))
        root = inverse_root(gram / size / size[:, None], _SINGULAR)
        identified = np.ones(len(gram), bool)
        if root.shape[1] < len(gram):
            # These columns are eigenvectors, each over the root of its eigenvalue.
            identified = (root**2 / (root**2).sum(axis=0)).sum(axis=1) > 1 - _TAKES_PART
        return cls(root / size[:, None], identified)

    @property
    def rank(self) -> int:
        """The rank of X."""
        return self.root.shape[1]

    @cached_property
    def matrix(self) -> Floats:
        """The inverse itself."""
        return self.root @ self.root.T
