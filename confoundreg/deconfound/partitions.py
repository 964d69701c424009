"""Partitions of unity: columns that share out each row, such as the dummies of a categorical.

They are told by their values alone, so that a user's own dummies count as a formula's do, wherever
they stand. The parts of one fit together better than chance would have them.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.linalg.arrays import CHUNK, chunks, fixed_direction, spaced
from confoundreg.linalg.compact import CompactMatrix, Exog

_FULL = 255  # a whole row, so that a share takes a byte and sums are exact
_ONE = 1 + 1e-6  # with room for single precision
_GLANCE = 128  # rows, which rule out nearly all other columns
_POOL = 2000  # the largest candidates; every pair is compared, as in the widest X'X that is held
_CHANCE = 0.01  # for each part, that any of the candidates would fit in its place by luck
# The same for one rare level, once the partition is certain; a stray costs little.
_LATE_CHANCE = 0.05
_CERTAIN = 40  # minus the log of a chance that is as good as 0; smaller ones are slow to compute
# Failed seeds in a row; among unrelated rare columns, each costs a millisecond or two.
_PATIENCE = 12


class Partition(NamedTuple):
    """Some parts.

    Attributes
    ----------
    columns : ndarray
        The parts, the largest first.
    unsteadiness : float
        The variance of their sum over the sum of their variances.
    mains : ndarray
        The parts of other partitions that these subdivide, as interactions do their main effects.
    """

    columns: Ints
    unsteadiness: float
    mains: Ints


def _may_be_parts(x: Floats) -> Bools:
    """Mark the columns that have two values, or zeros, or fractions, in some or all of the rows."""
    least, most = x.min(axis=0), x.max(axis=0)
    alleles = (least >= 0) & (most > _ONE) & (most <= 2)  # so that a genome is not searched
    two_valued = np.all((x == least) | (x == most), axis=0)
    return two_valued | (~alleles & ((x == 0).any(axis=0) | ((least >= 0) & (most <= _ONE))))


def _shares(x: Floats) -> NDArray[np.uint8]:
    """Give the share of each row that each column takes, with the columns as rows.

    That is its value for a dummy or a B-spline, and otherwise all wherever it is not 0, as for a
    level's interaction with a number. A dummy may have been centred or scaled.
    """
    least, most = x.min(axis=0), x.max(axis=0)
    two_valued = np.all((x == least) | (x == most), axis=0)
    shares = (x != np.where(two_valued & (most != 0), least, 0)) * np.uint8(_FULL)
    # Without a 0, small values may be only a matter of units.
    fractions = ~two_valued & (least == 0) & (most <= _ONE)
    shares[:, fractions] = x[:, fractions] * _FULL
    return shares.T


class _Packing:
    """The search among distinct rows of `shares`. Ties go to the earlier one."""

    def __init__(self, shares: NDArray[np.uint8]) -> None:
        self.shares = shares
        count, self.n = shares.shape
        self.sizes = shares.sum(axis=1) / _FULL
        self.free = np.ones(count, bool)
        # Two columns that each take over half of a row cannot be parts of one partition.
        self.overlaps = np.zeros((count, count), np.float32)
        for rows in chunks(self.n, count, 8 * CHUNK):
            claims = (shares[:, rows] > _FULL // 2).astype(np.float32)
            self.overlaps += claims @ claims.T

    def _evidence(self, parts: Ints, taken: Floats) -> Floats:
        """Return minus the log of the chance that each part misses so many `taken` rows."""
        sizes = self.sizes[parts]
        return -sizes * np.log(np.maximum(self.n - taken, sizes) / self.n)

    def _needed(self, count: int) -> float:
        """Return the evidence that each of `count` parts needs, as a pick from all the columns."""
        return float(np.log(len(self.sizes) / count / _CHANCE))

    def _certain(self, parts: Ints, taken: float) -> Ints:
        """Drop the parts that could fit beside the rest by chance, until none could."""
        while len(parts):
            sizes = self.sizes[parts]
            needed = self._needed(len(parts))
            certain = self._evidence(parts, taken + sizes.sum() - sizes) >= needed
            if certain.all():
                break
            parts = parts[certain]
        return parts

    def _fill(self, room: NDArray[np.uint8], candidates: Ints) -> Ints:
        """Fill some `room`, each time with the part whose rows have the fewest rivals.

        The levels of one categorical never shut each other out, and strangers do.
        """
        overlaps = self.overlaps[candidates][:, candidates]
        rivals = overlaps.sum(axis=0, dtype=float)
        claimed = np.maximum(overlaps.diagonal(), 1)
        left = np.ones(len(candidates), bool)
        parts = []
        while left.any():
            best = np.where(left, rivals / claimed, np.inf).argmin()
            left[best] = False
            if (self.shares[candidates[best]] <= room).all():
                room = room - self.shares[candidates[best]]
                parts.append(candidates[best])
                shut_out = left & (overlaps[best] > 0)
                rivals -= overlaps[shut_out].sum(axis=0)
                left ^= shut_out
        return np.array(parts, np.intp)

    def _complete(self, room: NDArray[np.uint8], candidates: Ints) -> Ints:
        """Return the parts that fill some `room` beyond chance, and the rare ones beside them."""
        taken = self.n - room.sum() / _FULL
        parts = self._certain(self._fill(room, self._certain(candidates, taken)), taken)
        if not len(parts):
            return parts
        rest = np.setdiff1d(candidates[~self.overlaps[parts][:, candidates].any(axis=0)], parts)
        rest = rest[self._evidence(rest, taken + self.sizes[parts].sum()) > -np.log(_LATE_CHANCE)]
        room = room - self.shares[parts].sum(axis=0, dtype=np.uint8)
        return np.append(parts, self._fill(room, rest))

    def _promising(self, fits: Bools, taken: Floats) -> Ints:
        """Order the seeds by how much more `fits` with each than chance would, as a z-score."""
        z_scores = np.zeros(len(taken))
        for block in chunks(len(taken), len(taken)):
            evidence = np.outer(-np.log1p(-taken[block] / self.n), self.sizes).astype(np.float32)
            chance = np.exp(-np.minimum(evidence, _CERTAIN))
            variance = np.sum(evidence**2 * chance * (1 - chance), axis=1)
            z_scores[block] = np.sum(evidence * (fits[block] - chance), axis=1) / np.sqrt(
                1 + variance
            )
        seeds = np.flatnonzero(fits.any(axis=1))
        return seeds[np.argsort(-z_scores[seeds], kind="stable")]

    def partitions(self, inside: bool) -> Iterator[Ints]:
        """Yield the parts that share out all the rows, or those `inside` one column's rows."""
        fits = (self.overlaps == inside * self.overlaps.diagonal()) & self.free
        np.fill_diagonal(fits, False)
        failures = 0
        for seed in self._promising(fits, self.n - self.sizes if inside else self.sizes):
            candidates = np.flatnonzero(fits[seed] & self.free)
            if inside:
                parts = self._complete(self.shares[seed], candidates)
            elif self.free[seed]:
                parts = np.append(seed, self._complete(_FULL - self.shares[seed], candidates))
            else:
                continue
            failures = 0 if len(parts) > 1 else failures + 1
            if failures == _PATIENCE:
                return
            if not failures:
                self.free[parts] = False
                yield parts

    def mains(self, parts: Ints) -> Ints:
        """Return the parts of other partitions that hold some of these, if most are so held."""
        claimed = np.maximum(self.overlaps.diagonal()[parts, None], 1)
        holds = (self.overlaps[parts] == claimed) & ~self.free
        holds[:, parts] = False
        holds &= self._evidence(parts[:, None], self.n - self.sizes) >= self._needed(1)
        # One column around them all says nothing of the rest of its own partition.
        holds &= ~holds.all(axis=0)
        return np.flatnonzero(holds.any(axis=0) & (holds.any(axis=1).mean() > 0.5))


class _Survey:
    """What has been read of the `usable` columns of `raw`."""

    def __init__(self, raw: Exog, usable: Ints) -> None:
        self._raw = CompactMatrix.of(raw).take_columns(usable)
        self._is_read = np.zeros(len(usable), bool)
        self._sizes = np.zeros(len(usable))  # 0 for a column that can be no part

    def _read(self, nodes: Ints) -> None:
        nodes = nodes[~self._is_read[nodes]]
        n = len(self._raw)
        for block in chunks(len(nodes), _GLANCE):
            few = self._raw.take_rows(spaced(n, _GLANCE)).block(nodes[block])
            likely = nodes[block][_may_be_parts(few)]
            for some in chunks(len(likely), n):
                x = self._raw.block(likely[some])
                sizes = _shares(x).sum(axis=1) * _may_be_parts(x)
                self._sizes[likely[some]] = sizes * (sizes < n * _FULL)
        self._is_read[nodes] = True

    @cached_property
    def _partitions(self) -> list[Partition]:
        self._read(np.arange(len(self._sizes)))
        n = len(self._raw)
        pool = np.flatnonzero(self._sizes > np.sort(np.append(self._sizes, 0))[-_POOL - 1 :][0])
        if len(pool) < 2:
            return []
        shares = np.empty((len(pool), n), np.uint8)
        keys = np.empty(len(pool))
        direction = fixed_direction(n)
        for block in chunks(len(pool), n):
            x = self._raw.block(pool[block])
            shares[block] = _shares(x)
            keys[block] = direction @ x
        # A level and its interactions with numbers take the same rows, and so count as one part.
        # Sorting them by their values is what frees the search from the order of the columns.
        _, first, part_of = np.unique(shares.view(f"V{n}")[:, 0], True, True)
        shares = shares[first]
        order = np.lexsort((keys, part_of, -self._sizes[pool]))
        packing = _Packing(shares)
        found = [*packing.partitions(inside=False), *packing.partitions(inside=True)]
        return [
            Partition(
                pool[order[np.isin(part_of[order], parts)]],
                shares[parts].sum(axis=0).var() / sum(shares[j].var() for j in parts),
                pool[np.isin(part_of, packing.mains(parts))],
            )
            for parts in found
        ]

    def partitions(self, nodes: Ints) -> list[Partition]:
        self._read(nodes)
        return self._partitions if self._sizes[nodes].any() else []


class Partitions:
    """The partitions in one raw design, which are sought once for each choice of usable columns."""

    def __init__(self) -> None:
        self._surveys: dict[bytes, _Survey] = {}

    def partitions(self, raw: Exog, usable: Ints, nodes: Ints) -> list[Partition]:
        """Return them all. If no node can be a part, return none, and read nothing else."""
        key = usable.tobytes()
        if key not in self._surveys:
            self._surveys[key] = _Survey(raw, usable)
        return self._surveys[key].partitions(nodes)
