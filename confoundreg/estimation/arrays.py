"""Array operations that avoid temporary copies of the design."""

import numpy as np
from scipy import sparse

from confoundreg._typing import Floats, Ints

CHUNK = 2**19  # numbers in a temporary block


def lengths(x: Floats) -> Floats:
    """Return the Euclidean length of each column."""
    return np.sqrt(np.einsum("ij,ij->j", x, x))


def chunks(total: int, width: int, size: int = CHUNK) -> list[slice]:
    """Cut `total` items of `width` numbers each into blocks of about `size` numbers."""
    step = max(1, size // max(width, 1))
    return [slice(start, start + step) for start in range(0, total, step)]


def subtract_product(x: Floats, left: Floats, right: Floats) -> None:
    """Do ``x -= left @ right`` in place."""
    if not len(right):
        return
    if x.flags.f_contiguous:
        x, left, right = x.T, right.T, left.T
    for rows in chunks(*x.shape):
        x[rows] -= left[rows] @ right


def indicators(codes: Ints) -> sparse.csr_array:
    """Return the levels x rows matrix that sums within each level."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def inverse_root(gram: Floats, tolerance: float = 1e-11) -> Floats:
    """Return R such that ``X @ R`` is an orthonormal basis, given X'X for columns of length <= 1."""
    values, vectors = np.linalg.eigh(gram)
    keep = values > tolerance
    return vectors[:, keep] / np.sqrt(values[keep])
