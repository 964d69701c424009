"""The groups worth testing: the correlated neighbours of the columns that stand out."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from confoundreg._typing import Floats, Ints
from confoundreg.lasso.columns import Columns
from confoundreg.multitest import search_limits, two_sided

LEVELS = np.array([0.9, 0.7, 0.5, 0.3])  # a group is the columns this correlated with its centre
MAX_SIZE = 300
_CHANCE = 0.001  # that any two of a design's independent columns count as neighbours
_PROMISING = 2.8  # noise standard deviations


@dataclass(frozen=True)
class Neighbourhood:
    """A column, and the tested columns that are correlated with it.

    Attributes
    ----------
    nodes, correlations : ndarray
        Positions among the usable columns, and absolute correlations: the centre first, and then
        the nearest.
    """

    nodes: Ints
    correlations: Floats

    @property
    def centre(self) -> int:
        """The column whose neighbours these are."""
        return int(self.nodes[0])

    @property
    def sizes(self) -> Ints:
        """The sizes of its distinct groups of two or more. Each is a leading stretch of `nodes`."""
        sizes = np.unique(np.sum(self.correlations >= LEVELS[:, None], axis=1))
        return sizes[sizes > 1]

    def clump_size(self, n_tests: int) -> float:
        """Return how many columns pass a high threshold together when noise lifts the centre."""
        angles = np.sqrt((1 - self.correlations) / (1 + self.correlations))
        return float(two_sided(search_limits(n_tests)[1] * angles).sum())


def least_correlation(free_rows: int, width: int) -> float:
    """Return the correlation from which columns are neighbours: more than chance would give."""
    pairs = max(width * (width - 1) / 2, 1)
    t = special.stdtrit(free_rows - 1, _CHANCE / pairs / 2)
    return max(float(LEVELS[-1]), float(np.sqrt(t**2 / (t**2 + free_rows - 1))))


def promising(rows: Floats, coef: Floats, resid: Floats, sigma: float, n_tests: int) -> Floats:
    """Score the selected columns, given as `rows`, with 0 for those that could not be found.

    The score is a column's largest product with the residual, once one of its groups' fitted
    parts is put back.
    """
    gram, own = rows @ rows.T, rows @ resid
    restored = [own + np.where(np.abs(gram) >= level, gram, 0) @ coef for level in LEVELS]
    scores = np.abs(restored).max(axis=0) / sigma
    return np.where(scores >= min(_PROMISING, search_limits(n_tests)[0]), scores, 0)


def find_neighbourhoods(
    columns: Columns, centres: Ints, tested: Ints, floor: float
) -> list[Neighbourhood]:
    """Find the neighbours among `tested` in one pass, and leave out the centres with none."""
    own, found = columns.take(centres), []
    if columns.gram is None:
        near = columns.exceeding(own, np.full(len(centres), floor))
        nearby = np.split(near.indices.astype(np.intp), near.indptr[1:-1])
    else:
        nearby = [np.flatnonzero(row >= floor) for row in np.abs(columns.gram[centres])]
    for centre, vector, others in zip(centres, own, nearby, strict=True):
        if len(others) < 2:
            continue
        others = others[(others != centre) & np.isin(others, tested)]
        correlations = np.minimum(np.abs(columns.take(others) @ vector), 1)
        order = np.argsort(-correlations, kind="stable")[: MAX_SIZE - 1]
        order = order[correlations[order] >= floor]
        if len(order):
            nodes = np.append(centre, others[order])
            found.append(Neighbourhood(nodes, np.append(1.0, correlations[order])))
    return found
