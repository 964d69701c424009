"""Products straight from 2-bit calls, against the decoded floats."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from confoundreg.deconfound.blockwise import partial_out_blockwise
from confoundreg.deconfound.controls import Controls
from confoundreg.linalg.calls import Calls
from confoundreg.linalg.compact import CompactMatrix
from confoundreg.linalg.operations import add_offsets, count_calls
from confoundreg.linalg.standardized import Standardized


def genotypes(rng, n, p, first=True):
    """Return calls in two files, and the counts that PLINK's description of the format gives."""
    codes = rng.choice(4, (p, n), p=[0.3, 0.1, 0.3, 0.3]).astype(np.uint8)
    padded = np.pad(codes, ((0, 0), (0, -n % 4)))
    packed = sum(padded[:, i::4] << 2 * i for i in range(4))
    counts = np.array([2, np.nan, 1, 0])[codes.T]
    calls = Calls((packed[: p // 3], packed[p // 3 :]), n, first)
    return CompactMatrix.of(calls), counts if first else 2 - counts


def filled(rng, matrix, counts):
    fill = rng.uniform(0, 2, counts.shape[1])
    offsets = np.isnan(counts) * rng.normal(size=counts.shape)
    matrix = add_offsets(matrix.filled(fill), sparse.csc_array(offsets))
    return matrix, np.where(np.isnan(counts), fill + offsets, counts)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    n=st.sampled_from([1, 2, 3, 5, 63, 64, 66, 1023, 1025, 1091]),
    p=st.integers(3, 150),
    k=st.sampled_from([1, 3, 5, 9, 17, 23, 33, 41, 50]),
    first=st.booleans(),
    cut=st.booleans(),
)
def test_products_are_those_of_the_decoded_floats(n, p, k, first, cut):
    rng = np.random.default_rng([n, p, k])
    matrix, x = filled(rng, *genotypes(rng, n, p, first))
    if cut:
        rows, columns = rng.integers(n, size=n), rng.permutation(p)[: p // 2 + 1]
        matrix, x = matrix.take_rows(rows).take_columns(columns), x[rows][:, columns]
    shift, scale = rng.uniform(0.5, 2, (2, x.shape[1]))
    own = replace(Standardized.unchanged(matrix), shift=shift, scale=scale)
    x = (x - shift) * scale
    vectors, coef = rng.normal(size=(k, n)), rng.normal(size=(k, x.shape[1]))
    used = rng.random(coef.shape) < 0.7

    assert_allclose(own.read(), x, atol=1e-13)
    assert_allclose(own.products(vectors), vectors @ x, atol=1e-10)
    assert_allclose(own.combine(coef), coef @ x.T, atol=1e-10)
    expected = (vectors @ x * used) @ x.T
    for single, error in ((False, 1e-12), (True, 2e-5)):
        found = own.row_products(vectors, single, used)
        assert_allclose(found, expected, atol=error * max(np.abs(expected).max(), 1))


def test_calls_are_counted_on_the_rows_in_use():
    matrix, counts = genotypes(np.random.default_rng(0), 131, 20, first=False)
    rows = np.arange(1, 131, 2)
    marks = [counts[rows] == 0, counts[rows] == 1, counts[rows] == 2, np.isnan(counts[rows])]
    np.testing.assert_array_equal(count_calls(matrix.take_rows(rows)), np.sum(marks, axis=1))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("levels", [0, 3, 70])
def test_the_lengths_that_the_controls_leave(weighted, levels):
    rng = np.random.default_rng(1)
    n = 203
    matrix, x = filled(rng, *genotypes(rng, n, 30))
    effects = (np.unique(rng.integers(levels, size=n), return_inverse=True)[1],) if levels else ()
    numeric = np.column_stack([rng.normal(size=n), x[:, 4]])
    controls = Controls(numeric, effects, True, rng.uniform(1, 3, n) if weighted else None)
    found = partial_out_blockwise(matrix, controls)
    assert_allclose(found.lengths, controls.residualize(x)[1], atol=1e-9)
    assert np.flatnonzero(found.absorbed).tolist() == [4]
