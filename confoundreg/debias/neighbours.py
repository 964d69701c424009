"""The columns that are correlated with a given one. They depend on the design alone."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from confoundreg._util.typing import Floats, Ints
from confoundreg.inference.multitest import two_sided
from confoundreg.linalg.arrays import chunks, fixed_direction, lengths
from confoundreg.linalg.columns import Columns

# Correlations, chosen in benchmarks/sets.py.
NEIGHBOUR = 0.2  # a column below this can pass on under 4% of an effect's chi-squared
CLOSE = 0.3  # a column with no neighbour this close is left to its own test
_SPARE = 50  # read beyond the size asked for, since single precision can misorder near ties
TIE = 10  # digits, so that rounding does not choose between equally near columns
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


def least_correlation(df_null: int, width: int) -> float:
    """Return the correlation from which columns are neighbours: more than chance would give."""
    pairs = max(width * (width - 1) / 2, 1)
    t = special.stdtrit(df_null - 1, _CHANCE / pairs / 2)
    return max(NEIGHBOUR, float(np.sqrt(t**2 / (t**2 + df_null - 1))))


def _tied(values: Floats) -> Ints:
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.flatnonzero(counts[codes] > 1)


def value_ranks(columns: Columns, nodes: Ints) -> Ints:
    """Rank some columns by their values, so that their positions need settle no tie.

    Their correlations decide where X'X is held, since the order of the rows does not change those.
    """
    keys = np.zeros((2, len(nodes)))
    if columns.gram is not None:
        for block in chunks(len(nodes), columns.shape[1]):
            keys[1, block] = lengths(columns.gram[nodes[block]].T).round(TIE)
    tied = _tied(keys[1])
    for block in chunks(len(tied), columns.shape[0]):
        rows = columns.take(nodes[tied[block]])
        keys[0, tied[block]] = np.abs(rows @ fixed_direction(columns.shape[0]))
    return np.argsort(np.lexsort(keys))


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
        nodes = near.indices[start:stop][nearest].astype(np.intp)
        nodes = np.append(centre, nodes[nodes != centre])
        if columns.gram is None:
            rows = columns.take(nodes)
            products = rows[1:] @ rows[0]
        else:
            products = columns.gram[centre, nodes[1:]]
        correlations = np.append(1, np.minimum(np.abs(products), 1))
        sizes = correlations.round(TIE)
        ranks = np.zeros(len(nodes), np.intp)
        tied = _tied(sizes)
        ranks[tied] = value_ranks(columns, nodes[tied])
        ranks[0] = -1
        order = np.lexsort((ranks, -sizes))[:size]
        order = order[correlations[order] >= floor]
        found[int(centre)] = Neighbourhood(nodes[order], correlations[order])
    return found
