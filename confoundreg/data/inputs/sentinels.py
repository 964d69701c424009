"""Numbers that look like codes for missing values, such as 9 among genotypes or -9 in a trait.

A code is a conventional value that stands apart from the rest of its column. Skewed data reach
such a value by chance, but seldom twice, and then their other columns reach its neighbours too.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.data.inputs.conversion import pieces_that_may_hold
from confoundreg.linalg.arrays import spaced
from confoundreg.linalg.compact import CompactMatrix, Exog, Piece, Stored
from confoundreg.linalg.operations import zero_gaps

_NINES = [10.0**digits - 1 for digits in range(2, 11)]
_DECIMALS = [99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99]
_HIGH = np.array([9, *_NINES, *_DECIMALS, 998, 9998, 127, 255, 32767, 65535, 2**31 - 1])
_LOW = -np.array([1, 9, *_NINES, *_DECIMALS, 9.99, 127, 128, 32767, 32768, 2**31 - 1, 2**31])
# These may also lie among the real values of a wide-ranging column.
_INNER = (-9, -99, -999)
# These thresholds are judgements. tests/data/inputs/test_codes.py holds the columns that must be
# noted, and the counts and skewed data that must pass.
_REPEATED = 3  # rows; a code in fewer needs more evidence
_ENOUGH = 50  # columns; a note names only two, so that the search may stop
# Below this share, 0 is unlikely to be the third value of a scale: two fair coins give 1/4.
_FEW_ZEROS = 0.2


class Sentinel(NamedTuple):
    """A likely code: the column, the code, its count, and the range of the other values."""

    column: int
    code: float
    n_rows: int
    low: float
    high: float


def find_sentinels(matrix: Exog) -> list[Sentinel]:
    """Find the columns that hold a likely code. The search ends once there are many."""
    found: list[Sentinel] = []
    extremes = np.full((2, matrix.shape[1]), np.nan)
    for piece in pieces_that_may_hold(CompactMatrix.of(matrix), _is_code_or_near):
        values = zero_gaps(piece)
        extremes[:, piece.columns] = values.min(axis=0), values.max(axis=0)
        for j, code in _candidates(values, *extremes[:, piece.columns]):
            sentinel = _judge(piece, j, code)
            if sentinel is None:
                continue
            found.append(sentinel)
            if len(found) > _ENOUGH and sentinel.n_rows >= _REPEATED:
                return _without_chance(found, extremes)
    return _without_chance(found, extremes)


def describe(
    sentinels: Sequence[Sentinel], names: Sequence[Hashable], *, predictors: bool
) -> list[str]:
    """Write a note for each code, which names the first column that has it."""
    notes = []
    for code in dict.fromkeys(sentinel.code for sentinel in sentinels):
        first, *others = (sentinel for sentinel in sentinels if sentinel.code == code)
        shown = f"{code:.12g}"
        note = (
            f"{names[first.column]!r} is {shown} in {first.n_rows} of the rows, and otherwise lies "
            f"between {first.low:.4g} and {first.high:.4g}."
        )
        if others:
            note += f" Other columns are like it, such as {names[others[0].column]!r}."
        remedy = f"replace it by NaN, as with .replace({shown}, np.nan)"
        if predictors:
            remedy = f"pass missing_values={shown} (for every predictor), or replace it by NaN"
        notes.append(f"{note} If {shown} is a code for a missing value, {remedy}.")
    return notes


def describe_traits(responses: Floats, names: Sequence[Hashable], predictors: Exog) -> list[str]:
    """Note responses coded as PLINK does: 1 for a control, 2 for a case, 0 or -9 for missing."""
    notes = []
    for j in np.flatnonzero(responses.max(axis=0) == 2).tolist():
        values = responses[:, j]
        if set(np.unique(values)) - {0, -9} != {1, 2}:
            continue
        zeros = np.mean(values == 0)
        has_few_zeros = zeros > 0 and (zeros < _FEW_ZEROS or _are_genotypes(predictors))
        # `find_sentinels` notes a -9 that is in no more than half of the rows.
        if has_few_zeros or np.mean(values == -9) > 0.5:
            notes.append(
                f"The response {names[j]!r} is 1 or 2, but 0 or -9 in {np.sum(values <= 0)} of the "
                "rows. If those mean missing, as in PLINK's coding of controls and cases, use "
                ".replace([0, -9], np.nan)."
            )
    return notes


def _are_genotypes(predictors: Exog) -> bool:
    """Tell whether a sample of the columns counts alleles. A trait is then unlikely to, too."""
    values = CompactMatrix.of(predictors).block(spaced(predictors.shape[1], _ENOUGH))
    is_count = np.isin(values, [0, 1, 2]) | np.isnan(values)
    return bool(values.size and is_count.all(axis=0).mean() > 0.5 and (values == 2).any())


def _is_code_or_near(values: Stored) -> Bools:
    """Mark the codes, and the whole numbers that `_without_chance` counts as their neighbours."""
    with np.errstate(over="ignore"):
        numbers = values.astype(np.float32)
    is_near = (numbers == np.round(numbers)) & (np.abs(numbers) >= 6)
    return is_near | np.isin(numbers, np.r_[_LOW, _HIGH].astype(np.float32))


def _candidates(values: Floats, lowest: Floats, highest: Floats) -> list[tuple[int, float]]:
    """List the columns that are worth a closer look, each with the value to look at."""
    candidates = []
    for extreme, codes in ((lowest, _LOW), (highest, _HIGH)):
        for code in codes[(codes >= np.floor(extreme.min())) & (codes <= np.ceil(extreme.max()))]:
            stored = np.float32(code) if values.dtype == np.float32 else code
            # -1 is an ordinary value in a column that goes no further than 1.
            matches = (extreme == stored) & ((code != -1) | (highest > 1))
            candidates += [(j, float(code)) for j in np.flatnonzero(matches).tolist()]
    for code in _INNER:
        below = np.flatnonzero(lowest < code)
        if not len(below):
            break
        matches = values == code
        if not matches.any():
            continue
        repeated = matches[:, below].sum(axis=0) > _REPEATED
        candidates += [(j, float(code)) for j in below[repeated].tolist()]
    return candidates


def _judge(piece: Piece, j: int, code: float) -> Sentinel | None:
    column = piece.values[:, j] if piece.missing is None else piece.values[~piece.missing[:, j], j]
    stored, counts = np.unique(column, return_counts=True)
    values = stored.astype(np.float64)
    is_code = np.abs(values - code) <= (1e-7 * abs(code) if stored.dtype == np.float32 else 0)
    is_rest = ~is_code & ~np.isin(values, _companions(code))
    n_rows = int(counts[is_code].sum())
    rest = values[is_rest]
    rest_counts = counts[is_rest]
    if len(rest) < 2 or n_rows > len(column) / 2:
        return None
    if n_rows < _REPEATED and (len(column) < 20 or (~is_rest).sum() > 1):
        return None
    if rest[0] < code < rest[-1]:
        # Zero is often heaped in its own right.
        likely = len(rest) > 20 and n_rows > 4 * rest_counts[rest != 0].max()
    elif code == 9:
        likely = _is_nine_a_code(n_rows, rest, rest_counts)
    elif code == -1:
        likely = _is_minus_one_a_code(n_rows, rest, len(column))
    else:
        likely = _stands_apart(code, n_rows, rest)
    if not likely:
        return None
    return Sentinel(int(piece.columns[j]), code, n_rows, float(rest[0]), float(rest[-1]))


def _companions(code: float) -> list[float]:
    """List the codes that surveys use beside this one, for "refused" or "does not know"."""
    if abs(code) == 9:
        return [8] if code > 0 else [-8, -7]
    if abs(code) not in _NINES:
        return []
    sign = np.sign(code)
    return [code - sign, code - 2 * sign, code - 3 * sign, code / 9 * 8, code / 9 * 7]


def _are_whole(values: Floats) -> bool:
    return bool((values == np.round(values)).all())


def _is_nine_a_code(n_rows: int, rest: Floats, counts: Ints) -> bool:
    if not _are_whole(rest):
        return _stands_apart(9, n_rows, rest)
    # A scale ends abruptly, where a count tails off. Doses such as 0, 1, 3, 9 are no scale.
    is_scale = rest[0] >= -1 and rest[-1] <= 5 and rest[-1] - rest[-2] == 1
    return bool(is_scale and (n_rows >= _REPEATED or counts[-1] >= 8))


def _is_minus_one_a_code(n_rows: int, rest: Floats, n_all: int) -> bool:
    if n_rows < _REPEATED or rest[0] < 0:
        return False
    if rest.tolist() == [0, 1, 2]:
        return n_rows <= n_all / 8
    return len(rest) >= (5 if rest[0] >= 2 else 15)


def _stands_apart(code: float, n_rows: int, rest: Floats) -> bool:
    spread = rest[-1] - rest[0]
    gap = rest[0] - code if code < 0 else code - rest[-1]
    if code < 0 <= rest[0]:
        return True
    if gap < code / 4:
        return False  # Years: 92, 95, 99.
    if code > 0 and (np.floor(rest[-2:]) % 10 == 9).all():
        return False  # Prices: 29, 49, 99.
    if n_rows >= _REPEATED or (code == round(code) and np.mean(rest == np.round(rest)) < 0.05):
        return bool(gap > spread / 2)
    return bool(gap > 3 * spread)


def _without_chance(found: list[Sentinel], extremes: Floats) -> list[Sentinel]:
    """Drop a rare code if other columns end at its neighbours about as often as at it."""
    by_chance = set()
    for code in {sentinel.code for sentinel in found}:
        ends = extremes[0 if code < 0 else 1]
        near = (np.abs(ends - code) <= abs(code) / 3) & (ends == np.round(ends)) & (ends != code)
        per_value = near.sum() / (2 * abs(code) / 3)
        if near.sum() >= 5 and (ends == code).sum() <= 3 * per_value + 3:
            by_chance.add(code)
    return [each for each in found if each.n_rows >= _REPEATED or each.code not in by_chance]
