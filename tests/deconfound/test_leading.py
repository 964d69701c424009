"""The leading factors from a few passes, against LAPACK and against the whole decomposition."""

import io
import tracemalloc

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import confoundreg as cr
from confoundreg._util import memory
from confoundreg._util.parallel import Workers
from confoundreg.analysis.options import make_settings
from confoundreg.debias import methods
from confoundreg.deconfound import blockwise, spectrum
from confoundreg.deconfound import design as transformed
from confoundreg.deconfound.count import choose_factors
from confoundreg.deconfound.predictors import HeldPredictors
from confoundreg.exceptions import SlowFitWarning, TooLargeError
from confoundreg.fitting.linear import fit_linear
from confoundreg.fitting.preparation import prepare_data
from confoundreg.linalg import compact, standardized

pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ConfoundregWarning")


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(compact, "DENSE_CELLS", 0)
    monkeypatch.setattr(compact, "_VIEWED_COLUMNS", 128)
    monkeypatch.setattr(standardized, "BLOCK_CELLS", 2**15)
    monkeypatch.setattr(methods, "MAX_GRAM", 100)
    monkeypatch.setattr(spectrum, "_ROWS_PER_VECTOR", 12)


def with_values(values, n=550, p=600):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((size, len(values))))[0] for size in (n, p))
    return (left * values) @ right.T, left


def cohort(n=550, p=700, seed=0):
    rng = np.random.default_rng(seed)
    population = np.arange(n) % 4
    x = rng.binomial(2, rng.uniform(0.2, 0.8, (4, p))[population]).astype(np.int8)
    return x[:, :3] @ [0.6, -0.6, 0.6] + population + rng.standard_normal(n), x


def test_a_decaying_spectrum_is_found_with_its_vectors():
    values = np.arange(1, 501) ** -0.5
    x, left = with_values(values)
    found = spectrum.leading_spectrum(HeldPredictors(x), 21)
    assert not found.is_whole
    np.testing.assert_allclose(found.values[:21], values[:21], rtol=1e-5)
    np.testing.assert_allclose(np.abs(np.diag(found.left(21).T @ left)), 1, atol=1e-4)
    assert found.rest == pytest.approx(np.sum(values[32:] ** 2), rel=1e-3)
    partial = choose_factors("auto", found.values, found.rank, 549, 550, 600, found.rest)
    whole = choose_factors("auto", values, 500, 549, 550, 600)
    assert (partial.count, partial.bai_ng) == (whole.count, whole.bai_ng)


def test_a_weak_factor_converges_and_the_noise_need_not(monkeypatch):
    noise = np.linspace(1, 0.3, 498)
    x, left = with_values(np.r_[30, 1.1, noise])
    calls = []
    multiply = HeldPredictors.row_products
    monkeypatch.setattr(
        HeldPredictors, "row_products", lambda *a, **k: calls.append(1) or multiply(*a, **k)
    )
    found = spectrum.leading_spectrum(HeldPredictors(x), 21)
    np.testing.assert_allclose(np.abs(np.diag(found.left(2).T @ left)), 1, atol=1e-4)
    np.testing.assert_allclose(found.values[2:21], noise[:19], rtol=0.02)
    assert len(calls) < spectrum.MOST_ROUNDS


@pytest.mark.parametrize(
    ("values", "whole", "rank"),
    [(np.linspace(2, 1, 10), True, 10), (np.linspace(2, 1, 40), False, 40)],
)
def test_a_low_rank_is_known(values, whole, rank):
    found = spectrum.leading_spectrum(HeldPredictors(with_values(values)[0]), 21)
    assert (found.is_whole, found.rank) == (whole, rank)
    np.testing.assert_allclose(found.values[:10], values[:10], rtol=1e-6)


@pytest.mark.parametrize("scale", [1e1, 1e4, 1e7])
def test_a_huge_column_costs_the_others_no_digits(scale):
    x = with_values(np.arange(1, 501) ** -0.5)[0].astype(np.float32)
    x[:, 0] *= scale
    model = cr.ConfoundedOLS(np.arange(550.0) % 7, x)
    data = model.model_data
    settings = make_settings(data, screen=True, standardize=False, n_factors=0)
    predictors = blockwise.partial_out_blockwise(
        data.regressors.exog, prepare_data(data, settings, Workers(1)).design.controls
    ).predictors
    expected = np.linalg.svd(x - x.mean(axis=0, dtype=float), compute_uv=False)
    found = spectrum.leading_spectrum(predictors, 21)
    np.testing.assert_allclose(found.values[:21], expected[:21], rtol=1e-4)


@pytest.mark.parametrize("shape", [(550, 700), (800, 530)])
@pytest.mark.parametrize("options", [{}, {"standardize": False, "cov_type": "HC3"}])
def test_a_fit_equals_that_of_the_whole_decomposition(shape, options, monkeypatch):
    y, x = cohort(*shape)
    res = cr.ConfoundedOLS(y, x).fit(screen=True, **options)
    monkeypatch.setattr(methods, "is_faster", lambda *_: False)
    expected = cr.ConfoundedOLS(y, x).fit(screen=True, **options)
    assert (len(res.singular_values), len(expected.singular_values)) == (42, min(shape))
    assert res.n_factors == expected.n_factors == 3
    np.testing.assert_allclose(res.tvalues, expected.tvalues, atol=1e-4)
    np.testing.assert_allclose(res.fittedvalues, expected.fittedvalues, atol=1e-4)


@pytest.mark.parametrize("standardize", [True, False])
def test_components_in_the_noise_are_exact_combinations_of_the_columns(standardize):
    y, x = cohort()
    data = cr.ConfoundedOLS(y, x).model_data
    settings = make_settings(data, screen=True, n_factors=9, standardize=standardize)
    design = prepare_data(data, settings, Workers(1)).design
    combined = (x - x.mean(axis=0)) @ design.score_coef
    np.testing.assert_allclose(combined, design.confounding.basis, atol=1e-10)


def test_the_answer_depends_on_neither_the_threads_nor_the_order_of_the_rows():
    y, x = cohort()
    order = np.random.default_rng(1).permutation(len(y))
    fits = []
    for threads, rows in ((1, slice(None)), (2, slice(None)), (1, order)):
        with threadpool_limits(threads, "blas"):
            model = cr.ConfoundedOLS(y[rows], x[rows])
            fits.append(model.fit(screen=True, n_factors=9, n_jobs=threads).tvalues)
    np.testing.assert_allclose(fits[1], fits[0], atol=1e-9)
    np.testing.assert_allclose(fits[2], fits[0], atol=1e-3)


def test_what_reads_the_singular_values():
    y, x = cohort()
    res = cr.ConfoundedOLS(y, x).fit(screen=True, n_factors=18)
    assert {17, 23} <= set(res.factor_sensitivity().columns)
    file = io.BytesIO()
    res.save(file)
    file.seek(0)
    loaded = cr.ConfoundedOLSResults.load(file)
    np.testing.assert_array_equal(loaded.singular_values, res.singular_values)
    np.testing.assert_allclose(loaded.refit(y).tvalues, res.tvalues, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.int8, float])
def test_the_fit_without_factors_needs_no_decomposition(dtype, monkeypatch):
    y, x = cohort(120, 200)
    x[:, 9] = x[:, 0]
    data = cr.ConfoundedOLS(y, x.astype(dtype)).model_data
    workers = Workers(1)
    expected = prepare_data(data, make_settings(data, n_factors=0), workers)
    adjusted = prepare_data(data, make_settings(data), workers)
    monkeypatch.delattr(methods, "Spectrum")
    monkeypatch.delattr(transformed, "find_copies")
    monkeypatch.delattr(blockwise, "partial_out_blockwise")
    found = adjusted.without_factors(workers)
    assert found.design.choice == expected.design.choice
    fits = [fit_linear(data, one.settings, workers, one) for one in (found, expected)]
    np.testing.assert_allclose(*(one.estimates.pvalues for one in fits), rtol=1e-7)


def test_nothing_holds_a_square_of_the_rows_or_the_columns(monkeypatch):
    monkeypatch.setattr(blockwise, "_CACHED_CELLS", 2**15)
    y, x = cohort(4000, 3500)
    cr.ConfoundedOLS(y[:550], x[:550, :600]).fit(screen=True)  # compiles
    model = cr.ConfoundedOLS(y, x)
    tracemalloc.start()
    res = model.fit(screen=True, cov_type="HC3")
    assert len(res.discovery_sets()) >= 3
    res.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3500**2


def test_the_guard_and_the_advice_point_to_screening(monkeypatch):
    y, x = cohort(1500, 1400)
    monkeypatch.setattr(methods, "PANEL_CELLS", 2**13)
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**25)
    assert cr.ConfoundedOLS(y, x).fit(screen=True).n_factors == 3
    with pytest.raises(TooLargeError, match="screen=True"):
        cr.ConfoundedOLS(y, x).fit()
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**23)
    with pytest.raises(TooLargeError, match="1,500 rows"):
        cr.ConfoundedOLS(y, x).fit(screen=True)


def test_a_long_fit_with_more_rows_than_columns_points_to_screening(monkeypatch):
    y, x = cohort(200, 150)
    monkeypatch.setattr(methods, "_SECONDS_PER_CUBE", 1e-4)
    with pytest.warns(SlowFitWarning, match="screen=True"):
        cr.ConfoundedOLS(y, x).fit(n_jobs=1)


def test_the_bar_counts_passes(capsys):
    y, x = cohort()
    cr.ConfoundedOLS(y, x).fit(screen=True, progress=True)
    assert "Passes over the data" in capsys.readouterr().err
    cr.ConfoundedOLS(y, x.astype(float)).fit(screen=True, progress=True)
    assert "Passes" not in capsys.readouterr().err
