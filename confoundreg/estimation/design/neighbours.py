"""The columns that are correlated with a given one. They depend on the design alone."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from confoundreg._util.typing import Floats, Ints
from confoundreg.matrix.columns import Columns
from confoundreg.multitest import two_sided

# Correlations, chosen in benchmarks/sets.py.
NEIGHBOUR = 0.2  # a column below this can pass on under 4% of an effect's chi-squared
CLOSE = 0.3  # a column with no neighbour this close is left to its own test
_SPARE = 50  # read beyond the size asked for, since single precision can misorder near ties
_CHANCE = 0.001  # that any two of a design's independent columns count as neighbours


@dataclass(frozen=True)
class Neighbourhood:
    """A column, and those correlated with it.

    Attributes
    ----------
    nodes, correlations : ndarray
        Positions among the usable columns, and absolute correlations: the column itself first,
        and then the nearest.
    """

    nodes: Ints
    correlations: Floats

    @property
    def has_close(self) -> bool:
        """Whether some neighbour is close."""
        return bool(np.any(self.correlations[1:] >= CLOSE))

    def among(self, allowed: Ints) -> "Neighbourhood":
        """Keep only some of the columns."""
        keep = np.isin(self.nodes, allowed)
        return Neighbourhood(self.nodes[keep], self.correlations[keep])

    def clump_size(self, threshold: float) -> float:
        """Return how many of the z-scores pass a threshold when noise lifts the first to it."""
        angles = np.sqrt((1 - self.correlations) / (1 + self.correlations))
        return float(two_sided(threshold * angles).sum())


def least_correlation(free_rows: int, width: int) -> float:
    """Return the correlation from which columns are neighbours: more than chance would give."""
    pairs = max(width * (width - 1) / 2, 1)
    t = special.stdtrit(free_rows - 1, _CHANCE / pairs / 2)
    return max(NEIGHBOUR, float(np.sqrt(t**2 / (t**2 + free_rows - 1))))


def surely_isolated(columns: Columns, centres: Ints, floor: float) -> bool:
    """Say whether a glance at X'X, if it is held, shows that none has a close neighbour."""
    if columns.gram is None:
        return False
    rows = columns.gram[centres]
    least = max(floor, CLOSE)
    rows[np.arange(len(centres)), centres] = 0
    return bool(rows.max(initial=0) < least and rows.min(initial=0) > -least)


def find_neighbourhoods(
    columns: Columns, centres: Ints, floor: float, size: int
) -> dict[int, Neighbourhood]:
    """Find neighbourhoods of up to `size` columns, in one pass over the design."""
    if not len(centres):
        return {}
    if columns.gram is None:
        near = columns.exceeding(columns.take(centres), np.full(len(centres), floor))
    else:
        sizes = np.abs(columns.gram[centres])
        near = sparse.csr_array(np.where(sizes >= floor, sizes, 0))
    found = {}
    for centre, start, stop in zip(centres, near.indptr[:-1], near.indptr[1:], strict=True):
        # Only the nearest are read. The bounds are close, so a few spare ones settle the order.
        nearest = np.argsort(-near.data[start:stop], kind="stable")[: size + min(size, _SPARE)]
        nodes = np.sort(near.indices[start:stop][nearest]).astype(np.intp)
        nodes = np.append(centre, nodes[nodes != centre])
        if columns.gram is None:
            rows = columns.take(nodes)
            products = rows[1:] @ rows[0]
        else:
            products = columns.gram[centre, nodes[1:]]
        correlations = np.append(1, np.minimum(np.abs(products), 1))
        # Rounding must not choose between equally near columns.
        order = np.argsort(-correlations.round(10), kind="stable")[:size]
        order = order[correlations[order] >= floor]
        found[int(centre)] = Neighbourhood(nodes[order], correlations[order])
    return found
