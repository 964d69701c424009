"""Finding columns that are copies of others, up to sign and scale."""

import numpy as np

from confoundreg._typing import Floats, Ints
from confoundreg.lasso.columns import Matrix

_ANGLE = 1e-6  # above the rounding of single precision


def find_copies(x: Matrix, lengths: Floats, candidates: Ints) -> tuple[Ints, Floats]:
    """Return each column's first copy (itself if it has none), and its multiple of that column.

    Copies have the same projection on any direction, so sorting a few projections leaves only
    tiny groups to compare. The directions affect the speed alone.
    """
    first, multiple = np.arange(x.shape[1]), np.ones(x.shape[1])
    directions = np.random.default_rng(0).standard_normal((3, x.shape[0]))
    groups = np.zeros(len(candidates), np.intp)
    for projection in np.abs(x.products(directions))[:, candidates] / lengths[candidates]:
        order = np.lexsort((projection, groups))
        breaks = (np.diff(groups[order]) != 0) | (np.diff(projection[order]) > 10 * _ANGLE)
        groups[order] = np.concatenate([[0], np.cumsum(breaks)])[: len(order)]
    for group in np.flatnonzero(np.bincount(groups) > 1):
        members = candidates[groups == group]
        while len(members) > 1:
            unit = x.take(members).T / lengths[members]
            signs = np.sign(unit[:, 0] @ unit)
            same = np.linalg.norm(unit * signs - unit[:, :1], axis=0) <= _ANGLE
            first[members[same]] = members[0]
            multiple[members[same]] = (signs * lengths[members])[same] / lengths[members[0]]
            members = members[~same]
    return first, multiple
