"""The scan, against literal generalised least squares and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import confoundreg as cr
from confoundreg.debias import methods
from confoundreg.discovery.scan import make_folds
from confoundreg.exceptions import DataError, OptionError
from confoundreg.linalg import compact

pytestmark = pytest.mark.filterwarnings("ignore::confoundreg.exceptions.ConfoundregWarning")
N, P = 400, 600
CHROMOSOMES = np.repeat(np.arange(1, 7), P // 6)


@pytest.fixture(scope="module")
def families():
    """Sibships of four in two populations, with a polygenic trait."""
    rng = np.random.default_rng(0)
    population = np.arange(N) // 4 % 2
    frequencies = rng.uniform(0.25, 0.75, (2, P))[population[::4]]
    parents = rng.binomial(2, frequencies, (2, N // 4, P)).repeat(4, axis=1)
    x = rng.binomial(1, parents / 2).sum(axis=0).astype(np.int8)
    age = rng.normal(size=N)
    y = x @ rng.normal(0, 0.06, P) + x[:, 0] + 3 * population + age + rng.normal(size=N)
    return x, y, age


@pytest.mark.parametrize("n_factors", ["auto", 2])
def test_the_scan_is_generalised_least_squares(families, n_factors):
    x, y, age = families
    res = cr.ConfoundedOLS(y, x, controls=age).fit(screen=True, n_factors=n_factors, tails="normal")
    scan = res.scan(chromosomes=CHROMOSOMES)
    assert res.n_factors

    weights = np.array(res.factor_choice.weights or [0.0, 0.0])
    u = res.factors / np.sqrt(N)
    free = linalg.null_space(np.column_stack([np.ones(N), age, u[:, weights == 0]]).T)
    whiten = free.T @ (np.eye(N) - u * (1 - weights) @ u.T)
    y, x, m = whiten @ y, whiten @ x, len(whiten)
    unit = x / np.linalg.norm(x, axis=0)

    def covariance(share, used):
        return np.eye(m) + share / (1 - share) * m / P * unit[:, used] @ unit[:, used].T

    def deviance(share):
        v = covariance(share, CHROMOSOMES > 0)
        return m * np.log(y @ np.linalg.solve(v, y)) + np.linalg.slogdet(v)[1]

    # The probes' error costs less than one standard error of the share.
    assert scan.polygenic_share > 0.2
    assert deviance(scan.polygenic_share) < min(map(deviance, np.arange(0, 0.95, 0.05))) + 1
    scores, information, noise = np.empty((3, P))
    for chromosome in range(1, 7):
        own = chromosome == CHROMOSOMES
        precision = np.linalg.inv(covariance(scan.polygenic_share, ~own))
        scores[own] = y @ precision @ unit[:, own]
        information[own] = np.einsum("ij,ij->j", unit[:, own], precision @ unit[:, own])
        noise[own] = y @ precision @ y / m
    coef, errors = scan.table[["coef", "std_err"]].to_numpy().T * np.linalg.norm(x, axis=0)
    # Every marker has the mean of x'V^-1 x, which random sums estimate.
    divisor = noise / errors**2
    assert_allclose(divisor, divisor.mean(), rtol=1e-3)
    assert divisor.mean() == pytest.approx(information.mean(), rel=0.03)
    assert_allclose(coef / errors, scores / divisor / errors, atol=0.04)
    chi2 = stats.chi2.isf(scan.table["pvalue"], 1)
    assert scan.inflation == pytest.approx(np.median(chi2) / 0.45494, rel=1e-3)


def test_a_logit_is_close_to_one_fit_for_each_marker():
    rng = np.random.default_rng(1)
    x, age = rng.binomial(2, 0.3, (3000, 200)), rng.normal(size=3000)
    y = rng.random(3000) < special.expit(-2 + 0.45 * x[:, 0] + age)
    table = cr.ConfoundedLogit(y, x, controls=age).fit(screen=True).scan().table
    for j in range(5):
        fit = sm.Logit(y, np.column_stack([x[:, j], np.ones(3000), age])).fit(disp=0)
        assert table["coef"].iloc[j] == pytest.approx(fit.params[0], abs=0.2 * fit.bse[0])
        assert table["std_err"].iloc[j] == pytest.approx(fit.bse[0], rel=0.06)


def test_rare_markers_among_few_cases_get_exact_tails():
    rng = np.random.default_rng(2)
    x = rng.binomial(2, 0.3, (3000, 50))
    y = np.arange(3000) < 60
    x[:, 0] = np.isin(np.arange(3000), [0, 1, 2, 3, *range(100, 116)])
    found = cr.ConfoundedLogit(y, x).fit(screen=True).scan().table.iloc[0]
    mid = stats.binom.sf(4, 20, 0.02) + stats.binom.pmf(4, 20, 0.02) / 2
    assert 0.5 < found["pvalue"] / (2 * mid) < 2  # the normal tail is 1e-8
    assert found["pvalue"] == pytest.approx(2 * stats.norm.sf(found["z"]))


def test_an_outlier_in_a_rare_marker_is_no_finding():
    rng = np.random.default_rng(3)
    x, y = rng.binomial(2, 0.3, (800, 300)), np.exp(1.2 * rng.normal(size=800))
    x[:, 0], y[0] = np.arange(800) < 3, 60
    model = cr.ConfoundedOLS(y, x)
    assert model.fit(screen=True, tails="normal").scan().table["pvalue"].iloc[0] < 1e-8
    assert model.fit(screen=True).scan().table["pvalue"].iloc[0] > 1e-3


def test_order_copies_and_constants(families):
    x, y, _ = families
    x = x.copy()
    x[:, 1], x[:, 2] = 2 - x[:, 0], 1
    table = cr.ConfoundedOLS(y, x).fit(screen=True).scan(chromosomes=CHROMOSOMES).table
    assert_allclose(table.loc["x2", "coef":], table.loc["x1", "coef":] * [-1, 1, -1, 1])
    assert table.loc["x3", "coef":].isna().all()
    order = np.r_[np.random.default_rng(0).permutation(100), 100:P]
    other = cr.ConfoundedOLS(y, x[:, order]).fit(screen=True).scan(chromosomes=CHROMOSOMES)
    assert_allclose(other.table["z"], table["z"].iloc[order], atol=1e-4)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=90))
def test_folds_are_few_and_keep_usual_chromosomes_whole(sizes):
    chromosomes = np.repeat(np.arange(len(sizes)), sizes)
    folds = make_folds(chromosomes)
    assert np.bincount(folds).all()
    assert folds.max() < 32
    assert np.bincount(folds).max() <= max(0.35 * len(folds), 1) + 1
    for code in np.flatnonzero(np.array(sizes) < 0.29 * len(folds)):
        assert np.ptp(folds[chromosomes == code]) == 0


@pytest.fixture
def from_file(families, tmp_path, monkeypatch):
    monkeypatch.setattr(compact, "DENSE_CELLS", 0)
    monkeypatch.setattr(methods, "MAX_GRAM", 0)
    x, y, _ = families
    x = x.copy()
    x[:7, 0], x[:, 2] = -127, 0
    markers = {
        "sid": ["rs1", *(f"m{j}" for j in range(1, P))],
        "chromosome": np.where(CHROMOSOMES == 6, "chrX", CHROMOSOMES.astype(str)),
        "bp_position": np.arange(1, P + 1),
        "allele_1": ["a"] * P,
        "allele_2": ["G"] * P,
    }
    pytest.importorskip("bed_reader").to_bed(tmp_path / "g.bed", x, markers)
    plain = cr.ConfoundedOLS(y, np.where(x < 0, np.nan, x), missing="mean").fit(screen=True)
    return cr.ConfoundedOLS(y, tmp_path / "g.bed", missing="mean").fit(screen=True), plain


@pytest.mark.parametrize("name", ["a.tsv", "a.tsv.gz"])
def test_summary_statistics(from_file, families, tmp_path, name):
    res, plain = from_file
    scan = res.scan()
    assert_allclose(scan.table["z"], plain.scan(chromosomes=CHROMOSOMES).table["z"], atol=1e-3)
    scan.table.loc["m1", ["z", "pvalue"]] = 40, 0
    scan.to_gwas_ssf(tmp_path / name)
    text = pd.read_csv(tmp_path / name, sep="\t", dtype=str, na_filter=False)
    assert " ".join(text.columns[:8]) == (
        "chromosome base_pair_location effect_allele other_allele beta standard_error "
        "effect_allele_frequency p_value"
    )
    assert len(text) == P - 1
    assert text.iloc[0].tolist()[:4] + text.iloc[0].tolist()[8:] == [*"11AG", "rs1", "393", "rs1"]
    expected = scan.table.iloc[0][["coef", "std_err", "frequency", "pvalue"]]
    assert_allclose(text.iloc[0, 4:8].astype(float), expected.astype(float), rtol=1e-5)
    assert expected["frequency"] == pytest.approx(families[0][7:, 0].mean() / 2)
    assert text.iloc[1][["p_value", "rsid"]].tolist() == ["7.312e-350", "#NA"]
    assert text["chromosome"].iloc[-1] == "23"
    with pytest.raises(DataError, match="genotype files"):
        plain.scan().to_gwas_ssf(tmp_path / name)


def test_plots_of_a_scan_and_of_a_screened_fit(from_file):
    figure = pytest.importorskip("matplotlib.figure")
    res = from_file[0]
    scan = res.scan()
    for shown in (res, scan):
        ax = figure.Figure().subplots()
        cr.graphics.plot_manhattan(shown, ax)
        assert [text.get_text() for text in ax.get_xticklabels()] == [*"12345", "chrX"]
        ax = figure.Figure().subplots()
        cr.graphics.plot_qq(shown, ax)
        heights = ax.collections[-1].get_offsets()[:, 1]
        assert_allclose(heights, -np.log10(np.sort(scan.table["pvalue"].dropna())))


def test_fits_that_cannot_be_scanned(families):
    x, y, _ = families
    x = x[:, :30]
    for res, message in [
        (cr.ConfoundedOLS(y, x).fit(cov_type="HC1"), "nonrobust"),
        (cr.ConfoundedOLS(y, x).fit("standard"), "adjusted"),
        (cr.ConfoundedPoisson(np.abs(y).round(), x).fit(), "counts"),
    ]:
        with pytest.raises(OptionError, match=message):
            res.scan()


def test_a_logits_variance_is_known_though_few_cases_understate_it():
    rng = np.random.default_rng(4)
    x, age = rng.binomial(2, 0.3, (2000, 12)), 3 * rng.normal(size=2000)
    # No case is a surprise, so Pearson's statistic is far below the number of rows.
    y = age + rng.uniform(-2, 2, 2000) > 6
    scan = cr.ConfoundedLogit(y, x, controls=age).fit(tails="normal").scan()
    null = sm.GLM(y, sm.add_constant(age), sm.families.Binomial()).fit()
    assert null.pearson_chi2 < 0.3 * 2000
    chi2 = [null.score_test(exog_extra=column[:, None].astype(float))[0] for column in x.T]
    assert_allclose(np.abs(scan.table["z"]), np.sqrt(np.ravel(chi2)), atol=0.15)


def test_the_saddlepoint_is_that_of_the_mixed_models_score(families):
    x, y, age = families
    y = y - age - 3 * (np.arange(N) // 4 % 2)
    model = cr.ConfoundedLogit(y > np.median(y), x)
    scans = [model.fit(screen=True, tails=tails).scan() for tails in ("saddlepoint", "normal")]
    assert scans[0].polygenic_share > 0.1
    # With as many cases as controls, the tails are all but normal.
    assert_allclose(scans[0].table["z"], scans[1].table["z"], rtol=0.05)


@pytest.mark.parametrize("p", [1, 3, 12])
@pytest.mark.parametrize("model", [cr.ConfoundedOLS, cr.ConfoundedLogit])
def test_a_few_independent_columns_beside_fixed_effects(model, p):
    rng = np.random.default_rng(5)
    x = rng.normal(size=(2000, p))
    site = pd.Categorical(np.r_[9, np.arange(1999) % 4])  # the first row is alone in its level
    y = rng.random(2000) < special.expit(0.2 * x[:, 0] + site.codes / 3)
    res = model(y, x, controls=pd.Series(site)).fit()
    assert_allclose(res.scan().table["z"], res.tvalues, atol=0.25)
