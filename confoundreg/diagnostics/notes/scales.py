"""Hints for predictors that plainly are raw counts or proportions, whose logs usually do better.

benchmarks/advice.py measures the advice.
"""

from collections.abc import Iterator

import numpy as np

from confoundreg._messages import Note
from confoundreg._util.typing import Floats
from confoundreg.data.frames.encoder import Regressors
from confoundreg.diagnostics.notes.findings import remembered
from confoundreg.linalg.arrays import spaced
from confoundreg.linalg.compact import CompactMatrix

_FEWEST_COLUMNS = 30  # fewer were chosen one by one, by someone who knows their scales
_SAMPLED_COLUMNS = 64  # a share of them is good to about 6%
_SAMPLED_ROWS = 512  # enough to show a long tail
_SUMMED_ROWS = 16  # each is read whole; a variance is then good to a factor of 2
_FEWEST_VALUES = 8  # genotypes, dummies and rating scales have fewer
_LONG_TAIL = 1  # the skewness of a log-normal column that varies by a third
_NEARLY_ALL = 0.9  # leaves room for a few covariates among the counts, and for imputed values
# The variance of the rows' totals, over what unrelated columns would give. It leaves room for
# rounding, and for rare parts that were left out.
_FIXED_TOTAL = 0.01

_COUNTS = (
    "The predictors look like raw counts. If their fold changes are what matters, as with "
    "expression, take logs first, as in np.log1p(counts): raw counts can hide most effects."
)
_PROPORTIONS = (
    "The predictors look like proportions: every row has about the same total. If their fold "
    "changes are what matters, take logs or centred log-ratios first: raw proportions can hide "
    "most effects, and give false discoveries."
)


def _are_amounts(sample: Floats) -> bool:
    """Tell whether few values are negative, and most columns have many values and a long tail."""
    if np.mean(sample >= 0) < _NEARLY_ALL:
        return False
    n_values = 1 + np.count_nonzero(np.diff(np.sort(sample, axis=0), axis=0), axis=0)
    varied = sample[:, n_values >= _FEWEST_VALUES]
    scaled = varied / np.abs(varied).max(axis=0)  # so that no power overflows
    centred = scaled - scaled.mean(axis=0)
    skewed = np.mean(centred**3, axis=0) > _LONG_TAIL * centred.std(axis=0) ** 3
    return bool(skewed.sum() > sample.shape[1] / 2)


def _has_fixed_total(matrix: CompactMatrix) -> bool:
    rows = matrix.take_rows(spaced(len(matrix), _SUMMED_ROWS)).block(slice(None))
    rows /= np.abs(rows).max() or 1
    return bool(rows.sum(axis=1).var() < _FIXED_TOTAL * rows.var(axis=0).sum())


@remembered
def _hint(regressors: Regressors) -> str | None:
    n, p = regressors.exog.shape
    if p < _FEWEST_COLUMNS:
        return None
    matrix = CompactMatrix.of(regressors.exog)
    sample = matrix.take_rows(spaced(n, _SAMPLED_ROWS)).block(spaced(p, _SAMPLED_COLUMNS))
    if not _are_amounts(sample):
        return None
    if _has_fixed_total(matrix):
        return _PROPORTIONS
    # A zero is whole on any scale, and so says nothing.
    nonzero = sample[sample != 0]
    return _COUNTS if np.mean(nonzero == np.round(nonzero)) >= _NEARLY_ALL else None


def scale_notes(regressors: Regressors) -> Iterator[Note]:
    """Suggest logs or log-ratios, judging by a sample of the values as they were given."""
    hint = _hint(regressors)
    if hint:
        yield Note(hint)
