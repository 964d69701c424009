"""Other processes see a memory map as this one does, whatever the view and the mode."""

import joblib
import numpy as np
import pytest
from scipy import sparse

import confoundreg as cr
from confoundreg._util.parallel import Workers
from confoundreg.linalg.compact import CompactMatrix

pytestmark = [
    pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ReliabilityWarning"),
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
]
VIEWS = {
    "whole": lambda mapped: mapped,
    "transposed": lambda mapped: mapped.T,
    "plain transposed": lambda mapped: np.asarray(mapped).T,
    "rows": lambda mapped: mapped[5:],
    "transposed rows": lambda mapped: mapped[5:].T,
    "strided": lambda mapped: mapped[3::2, 1::3],
    "transposed and strided": lambda mapped: mapped.T[1:, ::2],
    "reversed": lambda mapped: mapped[::-1, ::-1],
}


@pytest.fixture(params=["loky", "multiprocessing", "dask"])
def backend(request):
    if request.param == "dask":
        request.getfixturevalue("client")
    return request.param


def mapped_genotypes(path, shape, mode, dtype=np.int8, order="C"):
    """Map a file. In the modes that allow it, some cells are then edited."""
    np.save(path, np.random.default_rng(0).integers(3, size=shape).astype(dtype, order))
    mapped = np.load(path, mmap_mode=mode)
    if mode != "r":
        mapped[:, :20] = 2 - mapped[:, :20]
    return mapped


def copy_views(views):
    return {name: np.array(view) for name, view in views.items()}


def test_every_view_and_mode_arrives_as_it_was_sent(backend, tmp_path):
    # joblib passes arrays of over a megabyte through files of its own.
    cases = [("r", (30, 40), "C"), ("r+", (30, 40), "F"), ("c", (30, 40), "C")]
    cases.append(("c", (1100, 1000), "F"))
    views = {}
    for number, (mode, shape, order) in enumerate(cases):
        mapped = mapped_genotypes(tmp_path / f"{number}.npy", shape, mode, order=order)
        views |= {f"{number} {name}": cut(mapped) for name, cut in VIEWS.items()}
    with joblib.parallel_config(backend=backend, n_jobs=2):
        received = Workers().map([copy_views, copy_views], views, "")
    for name, view in views.items():
        np.testing.assert_array_equal(received[1][name], view, err_msg=name)


@pytest.mark.parametrize(
    ("view", "mode", "dtype"), [("transposed", "r", np.int8), ("whole", "c", np.float64)]
)
def test_many_responses_get_the_threads_result(backend, view, mode, dtype, tmp_path, small_limits):
    x = VIEWS[view](mapped_genotypes(tmp_path / "x.npy", (90, 80), mode, dtype))
    responses = 2.0 * x[:, :4] + np.random.default_rng(1).normal(size=(len(x), 4))
    model = cr.ConfoundedOLS(responses[:, 0], x)
    expected = model.fit_many(responses, screen=True)
    with joblib.parallel_config(backend=backend, n_jobs=2):
        many = model.fit_many(responses, screen=True)
    assert (np.diag(expected.pvalues) < 1e-6).all()
    np.testing.assert_allclose(many.params, expected.params, atol=1e-8)
    np.testing.assert_allclose(many.pvalues, expected.pvalues, atol=1e-8)


@pytest.mark.parametrize("dtype", [np.int8, np.float64])
def test_a_model_that_the_user_sends_keeps_its_data(dtype, tmp_path, small_limits):
    x = mapped_genotypes(tmp_path / "x.npy", (90, 80), "c", dtype).T
    model = cr.ConfoundedOLS(np.arange(80.0), x)
    read = joblib.delayed(lambda model: np.array(model.exog))
    for received in joblib.Parallel(2)([read(model), read(model)]):
        np.testing.assert_array_equal(received, model.exog)


def test_sparse_values_and_masks_may_be_maps_too(tmp_path):
    dense = np.arange(1.0, 1201).reshape(30, 40)
    values = mapped_genotypes(tmp_path / "values.npy", (30, 40), "c", np.float64)
    indexed = sparse.csc_array(dense)
    indexed.data = values.ravel()
    mask = mapped_genotypes(tmp_path / "mask.npy", (40, 30), "r", bool).T
    matrices = [CompactMatrix.of(indexed), CompactMatrix.of(np.ma.array(dense, mask=mask))]
    received = joblib.Parallel(2)(joblib.delayed(np.array)(matrix) for matrix in matrices)
    np.testing.assert_array_equal(received[0], values.reshape(40, 30).T)
    np.testing.assert_array_equal(received[1], np.where(mask, np.nan, dense))
