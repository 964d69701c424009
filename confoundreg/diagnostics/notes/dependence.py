"""Notes on errors that are unequal or correlated, where the covariance type takes them not to be.

Either matters only as far as the columns share the pattern. So each check estimates the ratio of
a robust variance of x'r to the plain one, for the average column and for each discovery, and
asks whether errors in a random order could have given that ratio.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from confoundreg._messages import Note, Urgency
from confoundreg._util.typing import Bools, Floats, Ints
from confoundreg.debias.glm.fit import FamilyFit
from confoundreg.deconfound.design import Design
from confoundreg.diagnostics.notes.findings import Findings, remembered, sampled_columns
from confoundreg.exceptions import ReliabilityWarning, quote_names
from confoundreg.inference.multitest import normal_score, two_sided
from confoundreg.linalg.arrays import effective_rows, indicators, inverse_root

# benchmarks/notes.py measures how often these notes are given, rightly and wrongly.
_LAGS = 10  # an AR(1) at 0.6 has under 1% of its correlation left by then
_CLEAR_EFFECT = 2.5  # standard errors, after the lasso has shrunk it
_MANY_ROWS = 20  # a variance from fewer rows is too noisy to accuse a column with
_LEVELS_WEIGHT = 1.6  # a self-normalised sum has light tails, so 3.1 is as telling as 5
_CLIP = 2.5  # standard deviations; an outlier is no evidence of a pattern


class _Bar(NamedTuple):
    """The variance ratio that matters, and the z-score that rules out chance."""

    ratio: float
    evidence: float


_AVERAGE_COLUMN = _Bar(1.25, 5.0)  # such a variance makes a test at 0.1% err three times as often
_ONE_COLUMN = _Bar(1.5, 4.5)  # one column's ratio is noisier, and up to 100 are looked at
_SIGN_OF_PATTERN = _Bar(1.05, 3.0)  # in the average column: enough to take each one's own ratio
_WARNED = _Bar(2.0, 8.0)  # such a variance makes it err twenty times as often


class _Ratios(NamedTuple):
    """Robust over plain variances, with their z-scores; the first is the average column's."""

    values: Floats
    evidence: Floats

    def reach(self, bar: _Bar) -> Bools:
        return (self.values >= bar.ratio) & (self.evidence >= bar.evidence)


def _errors(found: Findings) -> Floats:
    """Return least-squares residuals on the clear effects, at unit length.

    The lasso's own will not do: unequal or correlated errors make it select many columns, which
    absorb the very pattern that is sought.
    """
    fit = found.fit
    seen = found.design.initial
    sizes = np.abs(fit.estimates.initial_params[found.design.usable]) * seen.lengths
    clear = np.flatnonzero(sizes > _CLEAR_EFFECT * np.sqrt(fit.estimates.scale))
    kept = np.union1d(clear, found.nodes[sizes[found.nodes] > 0])
    rows = seen.columns.take(kept)
    gram = seen.columns.gram
    root = inverse_root(rows @ rows.T if gram is None else gram[np.ix_(kept, kept)])
    resid = fit.response.target - root @ (root.T @ (rows @ fit.response.target)) @ rows
    return resid / np.linalg.norm(resid)


def _autocorrelations(vectors: Floats) -> Floats:
    """Return the first autocorrelations of each row, which has unit length."""
    lags = min(_LAGS, vectors.shape[1] // 10)
    padded = np.hstack([vectors, np.zeros((len(vectors), lags))])
    later = sliding_window_view(padded, vectors.shape[1], axis=1)[:, 1:]
    return np.einsum("ikj,ij->ik", later, vectors)


@remembered
def _average_column(design: Design) -> tuple[Floats, Floats]:
    """Return each row's share of the average column, and that column's autocorrelations."""
    sample = sampled_columns(design)
    return np.mean(sample**2, axis=0), _autocorrelations(sample).mean(axis=0)


def _clipped(resid: Floats) -> Floats:
    """Pull in the outliers, centre, and scale to unit length."""
    limit = _CLIP * resid.std()
    clipped = np.clip(resid, -limit, limit)
    clipped -= clipped.mean()
    return clipped / np.linalg.norm(clipped)


def _divide(numerator: Floats, denominator: Floats) -> Floats:
    return np.divide(numerator, denominator, out=np.zeros(len(numerator)), where=denominator > 0)


def _unequal(found: Findings, resid: Floats) -> _Ratios:
    shares = np.vstack([_average_column(found.design)[0], found.vectors**2])
    # Without a small-sample factor, leverage alone cannot raise the ratio above 1.
    ratios = found.design.df_null * (shares @ resid**2)
    # The evidence is the correlation of the rows' shares with the squared errors, both capped so
    # that it takes many rows, and not a few outliers.
    np.minimum(shares, _CLIP**2 / len(resid), out=shares)
    shares -= shares.mean(axis=1, keepdims=True)
    sizes = np.minimum(np.abs(resid), _CLIP * resid.std())
    sizes -= sizes.mean()
    spread = np.sqrt(np.einsum("ij,ij->i", shares, shares) * (sizes @ sizes) / len(resid))
    return _Ratios(ratios, _divide(shares @ sizes, spread))


def _serial(found: Findings, resid: Floats) -> _Ratios:
    design = found.design
    n = len(resid)
    of_columns = np.vstack([_average_column(design)[1], _autocorrelations(found.vectors)])
    of_errors, of_clipped = _autocorrelations(np.array([resid, _clipped(resid)]))
    # Fixed effects leave both negatively correlated, which the plain errors allow for already.
    ratios = (1 + 2 * of_columns @ of_errors) * design.df_null / n
    spread = np.linalg.norm(of_columns, axis=1) / np.sqrt(n)
    return _Ratios(ratios, _divide(of_columns @ of_clipped, spread))


def _for_average_column(found: Findings, ratio: float, evidence: float) -> _Ratios:
    nothing = np.zeros(len(found.vectors))
    return _Ratios(np.append(ratio, nothing), np.append(evidence, nothing))


def _within_levels(found: Findings, resid: Floats, levels: Ints) -> _Ratios:
    """Compare errors clustered by a fixed effect with those for independent rows."""
    design = found.design
    sums = indicators(levels)
    terms = sampled_columns(design) * resid
    # The effects took their share out of each squared residual, but not out of a level's sum.
    clustered = np.mean((sums @ terms.T) ** 2, axis=1) * design.df_null / len(resid)
    separate = sums @ np.mean(terms**2, axis=0)
    excess = clustered - separate
    evidence = excess.sum() / max(np.linalg.norm(excess), np.finfo(float).tiny)
    return _for_average_column(found, clustered.sum() / separate.sum(), evidence * _LEVELS_WEIGHT)


def _all_autocorrelations(vectors: Floats) -> Floats:
    """Return the mean autocorrelations of some unit rows, at lags from 1 to n / 2."""
    n = vectors.shape[1]
    size = fft.next_fast_len(2 * n, real=True)
    power = np.mean(np.abs(fft.rfft(vectors, size)) ** 2, axis=0)
    return fft.irfft(power, size)[1 : n // 2 + 1]


@remembered
def _average_autocorrelations(design: Design) -> Floats:
    return _all_autocorrelations(sampled_columns(design))


def _distant(found: Findings, resid: Floats, lags: int) -> _Ratios:
    """Weigh the dependence beyond some lags, as between a panel's rows when sorted by time."""
    of_columns = _average_autocorrelations(found.design)
    n = len(resid)
    # Under weights the errors need not average 0, and their mean would pass for dependence.
    products = of_columns * _all_autocorrelations((resid - resid.mean())[None])
    near = max(1.0, 1 + 2 * products[:lags].sum())
    ratio = (near + 2 * products[lags:].sum()) / near * found.design.df_null / n
    spread = max(np.linalg.norm(of_columns[lags:]) / np.sqrt(n), np.finfo(float).tiny)
    return _for_average_column(found, ratio, products[lags:].sum() / spread / np.sqrt(near))


def _at_risk(found: Findings, ratios: Floats) -> Ints:
    """Return the discoveries that would miss the threshold with variances larger by `ratios`."""
    examined = slice(len(found.terms) - len(ratios), None)
    corrected = two_sided(normal_score(found.pvalues[examined]) / np.sqrt(ratios))
    return found.columns[examined][(ratios > 1) & (corrected > found.thresholds[examined])]


def _note(found: Findings, ratios: _Ratios, pattern: str, remedy: str) -> Iterator[Note]:
    general = ratios.reach(_AVERAGE_COLUMN)[0]
    single = ratios.reach(_ONE_COLUMN)[1:]
    if ratios.reach(_SIGN_OF_PATTERN)[0] and not general:
        single = ratios.values[1:] > 1
    # A column that marks a few rows is a discovery because of their large errors.
    single[single] = effective_rows(found.vectors[single].T) >= _MANY_ROWS
    each = np.where(single, ratios.values[1:], ratios.values[0] if general else 1)
    at_risk = _at_risk(found, each)
    if general:
        size = f"Standard errors should be about {np.sqrt(ratios.values[0]):.1f} times as large"
        risk = f", which puts {found.mention(at_risk)} in doubt" if len(at_risk) else ""
        text = f"{pattern} {size}{risk}. {remedy}"
    elif len(at_risk):
        text = f"{pattern} The standard error is too small for {found.mention(at_risk)}. {remedy}"
    else:
        return
    if len(at_risk):
        yield Note(text, ReliabilityWarning if ratios.reach(_WARNED)[0] else None, Urgency.THREAT)
    else:
        yield Note(text)


def _checks(found: Findings, effect_names: list[str]) -> Iterator[tuple[_Ratios, str, str]]:
    """Yield each pattern that the covariance type ignores, with its remedy; the widest first."""
    settings = found.fit.settings
    independent = settings.covariance.independent_rows
    lags = settings.covariance.row_lags
    if found.noiseless or not (independent or lags):
        return
    fit = found.fit
    # Cases that are listed before their controls look like one long run of like errors.
    if isinstance(fit, FamilyFit) and np.count_nonzero(np.diff(fit.sample.y > 0)) == 1:
        return
    resid = _errors(found)
    use = "Use " if found.fit.prepared.method.has_robust_errors else "Use method='adjusted' with "
    if independent:
        for name, levels in zip(effect_names, found.design.controls.effects, strict=True):
            yield (
                _within_levels(found, resid, levels),
                f"The errors are correlated within the levels of {quote_names([name])}.",
                f"{use}cov_type='cluster', with those levels as groups.",
            )
        yield (
            _serial(found, resid),
            "The errors of neighbouring rows are correlated.",
            f"{use}cov_type='HAC' for a time series, or 'cluster' for groups of rows.",
        )
    yield (
        _distant(found, resid, lags or _LAGS),
        "The errors of distant rows are correlated, as in a panel that is sorted by time.",
        f"{use}cov_type='cluster', with the units as groups; for one series, more maxlags.",
    )
    # The variance of a 0/1 response follows from its mean.
    binary = isinstance(found.fit, FamilyFit) and found.fit.sample.family.binary
    if not (settings.covariance.robust or binary):
        yield (
            _unequal(found, resid),
            "The errors are heteroskedastic: larger in the rows that weigh most.",
            f"{use}cov_type='HC3'{', or in a panel, clusters' if effect_names else ''}.",
        )


def error_notes(found: Findings, effect_names: list[str]) -> list[Note]:
    """Suggest the covariance type that the residuals call for. One remedy is enough."""
    for ratios, pattern, remedy in _checks(found, effect_names):
        said = list(_note(found, ratios, pattern, remedy))
        if said:
            return said
    return []


_SAME = 1e-11  # share of a fingerprint's spread: a little above rounding
# The factor by which variances are understated: errors 5% too small, and 18%.
_REPEATS_NOTED = 1.1
_REPEATS_WARNED = 1.5


@remembered
def _profiles(design: Design) -> Ints:
    """Give the same code to rows with the same predictors.

    Every column has a part in the factors, so a sample of the columns tells rows apart.
    """
    sample = sampled_columns(design)
    fingerprints = np.random.default_rng(0).standard_normal(len(sample)) @ sample
    order = np.argsort(fingerprints)
    codes = np.zeros(len(order), np.intp)
    codes[order[1:]] = np.cumsum(np.diff(fingerprints[order]) > _SAME * fingerprints.std())
    return codes


def _pairs(codes: Ints) -> float:
    counts = np.unique(codes, return_counts=True)[1]
    return float(counts @ (counts - 1) / 2)


def repeat_notes(found: Findings, endog: Floats) -> Iterator[Note]:
    """Suggest clusters if rows agree in the predictors and the response beyond chance."""
    if not found.fit.settings.covariance.independent_rows or found.noiseless:
        return
    profiles = _profiles(found.design)
    n = found.design.nobs
    if profiles.max() == n - 1:
        return
    outcomes = np.unique(endog[found.design.controls.rows], return_inverse=True)[1]
    whole_rows = profiles * n + outcomes
    alike = _pairs(profiles)
    repeated = _pairs(whole_rows)
    # Discrete data repeat by chance, and somewhat more often where the predictors have effects.
    by_chance = alike * _pairs(outcomes) / (n * (n - 1) / 2)
    beyond_chance = repeated > 10 * by_chance or repeated - by_chance > 0.9 * (alike - by_chance)
    inflation = 1 + 2 * (repeated - by_chance) / n
    if not beyond_chance or inflation < _REPEATS_NOTED:
        return
    yield Note(
        f"{n - len(np.unique(whole_rows)):,} of the {n:,} rows repeat another row, in the response "
        "and the predictors. If they are not separate observations, the standard errors are too "
        "small and any discovery may be false. Drop the repeats, or use cov_type='cluster' with "
        "the repeats of a row in one group.",
        ReliabilityWarning if inflation >= _REPEATS_WARNED else None,
        Urgency.THREAT,
    )
