"""Finding columns that are copies of others, up to sign and scale."""

import numpy as np

from confoundreg._util.parallel import in_threads
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.linalg.arrays import chunks
from confoundreg.linalg.columns import Matrix

_ANGLE = 1e-6  # above the rounding of single precision


def _alike(x: Matrix, lengths: Floats, candidates: Ints) -> tuple[Ints, Ints]:
    """Return the columns that may have a copy, and a group for each that holds all its copies.

    Copies have the same projection on any direction, so sorting a few projections leaves only
    tiny groups to compare. The directions affect the speed alone.
    """
    directions = np.random.default_rng(0).standard_normal((3, x.shape[0]))
    members = candidates
    groups = np.zeros(len(candidates), np.intp)
    for products in x.products(directions):
        projection = np.abs(products[members]) / lengths[members]
        order = np.argsort(projection)
        order = order[np.argsort(groups[order], kind="stable")]
        breaks = (np.diff(groups[order]) != 0) | (np.diff(projection[order]) > 10 * _ANGLE)
        groups[order] = np.concatenate([[0], np.cumsum(breaks)])[: len(order)]
        shared = np.bincount(groups)[groups] > 1
        members = members[shared]
        groups = groups[shared]
    return members, groups


def _signs(x: Matrix, lengths: Floats, columns: Ints, leaders: Ints) -> Floats:
    """Return 1 or -1 where a column is a positive or negative multiple of its leader, or else 0."""

    def compare(block: slice) -> Floats:
        wanted, places = np.unique([columns[block], leaders[block]], return_inverse=True)
        unit = x.take(wanted)
        unit /= lengths[wanted, None]
        own, other = unit[places.reshape(2, -1)]
        signs = np.sign(np.einsum("ij,ij->i", own, other))
        own *= signs[:, None]
        own -= other
        return signs * (np.einsum("ij,ij->i", own, own) <= _ANGLE**2)

    return np.concatenate([np.empty(0), *in_threads(compare, chunks(len(columns), 4 * x.shape[0]))])


def find_copies(x: Matrix, lengths: Floats, candidates: Ints) -> tuple[Ints, Floats]:
    """Return each column's first copy (itself if it has none), and its multiple of that column."""
    first = np.arange(x.shape[1])
    multiple = np.ones(x.shape[1])
    members, groups = _alike(x, lengths, candidates)
    while len(members):
        # The first of each group is compared with the rest, and those that differ go round again.
        _, starts, places = np.unique(groups, return_index=True, return_inverse=True)
        leaders = members[starts][places]
        follows: Bools = members != leaders
        members = members[follows]
        groups = groups[follows]
        leaders = leaders[follows]
        signs = _signs(x, lengths, members, leaders)
        same = signs != 0
        first[members[same]] = leaders[same]
        multiple[members[same]] = (signs * lengths[members] / lengths[leaders])[same]
        members = members[~same]
        groups = groups[~same]
    return first, multiple
