"""Large data are refused before they are converted, and sparse data are not read cell by cell."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import confoundreg as cr
from confoundreg._util import memory
from confoundreg.exceptions import DataError, SuspectColumnWarning, TooLargeError
from confoundreg.linalg import compact

Y = np.random.default_rng(0).normal(size=300)


@pytest.mark.parametrize("kind", [np.asarray, pd.DataFrame])
def test_a_conversion_that_cannot_fit_is_refused(monkeypatch, kind):
    values = kind(np.random.default_rng(0).integers(0, 3, (300, 4000)))
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**23)
    with pytest.raises(TooLargeError, match=r"exog, of 300 rows and 4,000 columns.*int8"):
        cr.ConfoundedOLS(Y, values)


@pytest.mark.parametrize("dtype", [np.float64, np.int64, np.int8, bool])
def test_a_huge_sparse_matrix_is_refused_without_being_read(monkeypatch, dtype):
    read = compact.Part.read
    cells = []

    def count_cells(part, columns):
        values, gaps = read(part, columns)
        cells.append(values.size)
        return values, gaps

    monkeypatch.setattr(compact.Part, "read", count_cells)
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**32)
    matrix = sparse.csr_array(sparse.identity(60_000, dtype=dtype))
    with pytest.raises(TooLargeError, match="60,000 rows and 60,000 predictors"):
        cr.ConfoundedOLS(np.resize(Y, 60_000), matrix).fit()
    assert sum(cells) < 60_000**2 / 1000


def test_the_faults_of_a_sparse_matrix_are_still_found(monkeypatch):
    monkeypatch.setattr(compact, "DENSE_CELLS", 0)

    def build(value, **options):
        values = np.random.default_rng(0).binomial(2, 0.2, (300, 30)).astype(float)
        values[:, 3:6] = 0
        values[[0, 7, 9, 299], 6] = value
        return cr.ConfoundedOLS(Y, sparse.csr_array(values), **options)

    assert build(np.nan).n_missing == 4
    assert build(3, missing_values=3).n_missing == 4
    with pytest.raises(DataError, match="'x7' is infinite in 4"):
        build(np.inf)
    for code in (-1, 9, 99.9):
        with pytest.warns(SuspectColumnWarning, match=f"'x7' is {code} in 4"):
            build(code)
    with pytest.raises(DataError, match="Too few rows"):
        build(1, missing_values=0)
