"""The non-asymptotic bound on the false discovery rate (Theorem 2 of the paper)."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, sparse, special

from confoundreg._util.typing import Bools, Floats, Ints, Seed
from confoundreg._util.validation import check_choice, check_count, check_fraction
from confoundreg.debias.nodewise.lassos import symmetrise
from confoundreg.debias.nodewise.residuals import NodewiseResiduals
from confoundreg.debias.prepared import Prepared
from confoundreg.exceptions import DataError, OptionError, TooLargeError, quote_names
from confoundreg.inference.multitest import (
    THRESHOLD_RULES,
    apply_threshold,
    search_limits,
    two_sided,
)
from confoundreg.linalg.arrays import chunks
from confoundreg.reporting.report import Report, Summarised, rates_table, standard_error
from confoundreg.reporting.text import visible

MAX_TERMS = 5000  # each p x p matrix then takes 200 MB
REPS = 2000  # a probability is then good to about 0.01
_MIN_EIGENVALUE = 0.01  # keeps the conditional variances clear of 0
_QUANTILES = (0.5, 0.9, 0.95, 0.99)


@dataclass(frozen=True, repr=False)
class FDRBound(Summarised):
    """Theorem 2's bound, ``alpha (p0/p) (1 + epsilon) + P(D1 > epsilon) + D2``.

    It describes a working model of the statistics. It is no guarantee about anyone's data.

    Attributes
    ----------
    nominal_term, dependence_term, tail_term : float
        The three terms, in that order.
    epsilon : float
        The value that makes their sum least.
    dependence_se, tail_se : float
        The Monte Carlo errors of the last two terms.
    median_d1 : float
        D1 is the largest relative change in a null's tail that the other statistics can make.
    responsible : Series
        For the columns that most often attain D1, the share of draws in which they do.
    simulated_fdr, simulated_fdr_se : float
        The rule's false discovery rate under the same model. NaN for draws of the user's own.
    fdp_quantiles : Series
        Quantiles of its false discovery proportion.
    shrinkage : float
        The share by which a fit's correlations were shrunk to make them positive definite.
    alpha : float
    method : str
    reps : int
    n_tests, n_signals : int or None

    Examples
    --------
    >>> import confoundreg as cr
    >>> found = cr.fdr_bound(d1=[0.0, 0.0], d2=0.05, alpha=0.1)
    >>> round(found.bound, 2), found.vacuous
    (0.15, False)
    """

    alpha: float
    method: str
    epsilon: float
    nominal_term: float
    dependence_term: float
    tail_term: float
    dependence_se: float
    tail_se: float
    median_d1: float
    reps: int
    n_tests: int | None = None
    n_signals: int | None = None
    simulated_fdr: float = np.nan
    simulated_fdr_se: float = np.nan
    fdp_quantiles: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    responsible: pd.Series = field(default_factory=lambda: pd.Series(dtype=float))
    shrinkage: float = 0.0

    @property
    def bound(self) -> float:
        """The sum of the three terms."""
        return self.nominal_term + self.dependence_term + self.tail_term

    @property
    def bound_se(self) -> float:
        """The bound's Monte Carlo error."""
        return float(np.hypot(self.dependence_se, self.tail_se))

    @property
    def vacuous(self) -> bool:
        """Whether the bound is 1 or more, and so says nothing."""
        return self.bound >= 1

    def summary(self) -> Report:
        """Describe the bound in a table, and in plain words.

        Examples
        --------
        >>> import confoundreg as cr
        >>> summary = cr.fdr_bound(d1=[0.0, 0.0], d2=0.05).summary()
        >>> summary.as_text().splitlines()[0].strip()
        'Non-asymptotic FDR bound at alpha = 0.1'
        """
        return _describe(self)


def _bound_notes(bound: FDRBound) -> Iterator[str]:
    excess = {
        "nominal term, through the epsilon that dependence requires": bound.nominal_term
        * (1 - 1 / (1 + bound.epsilon)),
        "dependence term": bound.dependence_term,
        "tail term": bound.tail_term,
    }
    cause = max(excess, key=excess.__getitem__)
    if bound.vacuous:
        yield (
            "The bound is 1 or more, so it says nothing here. That does not mean that the FDR is "
            f"high. The largest excess is in the {cause}."
        )
    else:
        yield (
            f"Under the working model the FDR is at most {bound.bound:.3f}, against a target of "
            f"{bound.alpha:g}. The largest excess is in the {cause}."
        )
    if len(bound.responsible) and cause != "tail term":
        yield (
            "The statistics that depend most on the others are those of "
            f"{quote_names(bound.responsible.index[:5])}."
        )
    if bound.n_tests is None:
        model = f"the one behind your {bound.reps:,} draws of D1"
    else:
        model = (
            f"{bound.n_tests:,} jointly normal statistics, {bound.n_signals:,} of them signals, "
            f"tested by {bound.method} in {bound.reps:,} draws"
        )
    yield f"The working model is {model}. The bound is no guarantee about your data."
    if bound.shrinkage >= 0.005:
        yield f"Its correlations were shrunk by {bound.shrinkage:.0%} to be positive definite."


def _describe(bound: FDRBound) -> Report:
    rows = [
        ("Nominal term", bound.nominal_term, None),
        ("Dependence term", bound.dependence_term, bound.dependence_se),
        ("Tail term", bound.tail_term, bound.tail_se),
        ("Bound (vacuous)" if bound.vacuous else "Bound", bound.bound, bound.bound_se),
        ("Best epsilon", bound.epsilon, None),
        ("Median of D1", bound.median_d1, None),
        ("Simulated FDR", bound.simulated_fdr, bound.simulated_fdr_se),
        *((f"FDP, {q:.0%} quantile", value, None) for q, value in bound.fdp_quantiles.items()),
    ]
    title = f"Non-asymptotic FDR bound at alpha = {bound.alpha:g}"
    return Report([rates_table(title, rows)], [visible(note) for note in _bound_notes(bound)])


def _minimise(d1: Floats, d2: Floats, null_share: float, alpha: float, method: str) -> FDRBound:
    candidates = np.append(0.0, np.sort(d1[np.isfinite(d1)]))
    above = 1 - np.searchsorted(np.sort(d1), candidates, "right") / len(d1)
    nominal = alpha * null_share * (1 + candidates)
    best = int(np.argmin(nominal + above))
    return FDRBound(
        alpha=alpha,
        method=method,
        epsilon=float(candidates[best]),
        nominal_term=float(nominal[best]),
        dependence_term=float(above[best]),
        tail_term=float(np.clip(d2.mean(), 0, 1)),
        dependence_se=standard_error(1.0 * (d1 > candidates[best])),
        tail_se=standard_error(d2),
        median_d1=float(np.median(d1)),
        reps=len(d1),
    )


def _check_size(count: int) -> None:
    """Refuse a working model that is too large to simulate."""
    if count > MAX_TERMS:
        raise TooLargeError(
            f"fdr_bound needs p x p matrices, and allows up to {MAX_TERMS:,} tested terms, not "
            f"{count:,}. Use calibrate(), or test fewer with terms=."
        )


def working_correlation(nodewise: NodewiseResiduals) -> tuple[Floats, float]:
    """Normalise the node-wise precision estimate, and shrink it until it is positive definite."""
    fit = nodewise.lassos
    corr = symmetrise(sparse.csr_array(fit.coef[:, nodewise.nodes]), fit.zx).dense()
    lowest = linalg.eigvalsh(corr, subset_by_index=[0, 0])[0]
    kept = (1 - _MIN_EIGENVALUE) / (1 - min(lowest, _MIN_EIGENVALUE))
    corr *= kept
    np.fill_diagonal(corr, 1)
    return corr, float(1 - kept)


def _evaluate(
    corr: Floats,
    names: pd.Index,
    mean: Floats,
    null: Bools | None,
    alpha: float,
    method: str,
    reps: int,
    rng: Seed,
) -> FDRBound:
    """Draw T ~ N(mean, corr). Without `null`, the bound allows for all p being null."""
    check_choice("method", method, THRESHOLD_RULES)
    reps = check_count("reps", reps, 2)
    generator = np.random.default_rng(rng)
    p = len(corr)
    try:
        root = np.linalg.cholesky(corr)
    except np.linalg.LinAlgError:
        raise DataError(
            "corr is not positive definite, so some statistics determine others and the bound "
            "says nothing. A sample correlation from fewer rows than columns needs shrinking first."
        ) from None
    false = mean == 0 if null is None else null
    null = np.ones(p, bool) if null is None else null
    linked = np.flatnonzero(null & (np.count_nonzero(corr, axis=1) > 1))
    inverse_root = linalg.lapack.dtrtri(root, lower=1)[0][:, linked]
    variance = np.minimum(1 / (inverse_root**2).sum(axis=0), 1)
    d1, d2, fdp = np.zeros((3, reps))
    blamed = np.zeros(p)
    for block in chunks(reps, p):
        normal = generator.standard_normal((len(d1[block]), p))
        noise = normal @ root.T
        if len(linked):
            shift = noise[:, linked] - variance * (normal @ inverse_root)
            d1[block], worst = largest_deviation(shift, np.sqrt(variance), search_limits(p)[0])
            blamed += np.bincount(linked[worst], minlength=p)
        d2[block] = tail_estimates(noise, corr, null, generator)
        rejections = [apply_threshold(row, alpha, method).reject for row in two_sided(noise + mean)]
        fdp[block] = [np.sum(reject & false) / max(reject.sum(), 1) for reject in rejections]
    shares = pd.Series(blamed / reps, names)
    return replace(
        _minimise(d1, d2, float(null.mean()), alpha, method),
        n_tests=p,
        n_signals=int(p - false.sum()),
        simulated_fdr=float(fdp.mean()),
        simulated_fdr_se=standard_error(fdp),
        fdp_quantiles=pd.Series(np.quantile(fdp, _QUANTILES), _QUANTILES),
        responsible=shares[blamed > 0].nlargest(10),
    )


def evaluate_fit(
    prepared: Prepared,
    names: pd.Index,
    mean: Floats,
    null: Bools | None,
    alpha: float,
    method: str,
    reps: int,
    rng: Seed,
) -> FDRBound:
    """Evaluate the bound for a fit's testable terms, with their estimated correlations."""
    if prepared.settings.screen:
        raise OptionError(
            "fdr_bound needs the node-wise lasso of every term, and screen=True skips most. "
            "Use calibrate(), or fit without screen."
        )
    testable = prepared.testable
    _check_size(int(testable.sum()))
    corr, shrinkage = working_correlation(prepared.nodewise)
    null = None if null is None else null[testable]
    found = _evaluate(corr, names[testable], mean[testable], null, alpha, method, reps, rng)
    return replace(found, shrinkage=shrinkage)


def _numbers(name: str, values: Any) -> Floats:
    try:
        numbers = np.array(values.toarray() if sparse.issparse(values) else values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be numbers: {error}") from None
    if np.isnan(numbers).any() or not numbers.size:
        raise DataError(f"{name} is empty, or has missing values.")
    return numbers


def _read_correlation(corr: Any) -> tuple[Floats, pd.Index]:
    shape = np.shape(corr)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise DataError(f"corr must be a square matrix, not of shape {shape}.")
    _check_size(shape[0])
    matrix = _numbers("corr", corr)
    if not np.allclose(np.diag(matrix), 1, atol=1e-6) or np.abs(matrix).max() > 1 + 1e-6:
        raise DataError("corr must be a correlation matrix: 1 on the diagonal, and none larger.")
    if not np.allclose(matrix, matrix.T, atol=1e-6):
        raise DataError("corr must be symmetric.")
    np.fill_diagonal(matrix, 1)
    return matrix, corr.columns if isinstance(corr, pd.DataFrame) else pd.RangeIndex(shape[0])


def _read_truth(mean: Any, nulls: Any, names: pd.Index) -> tuple[Floats, Bools | None]:
    count = len(names)
    null = None
    if nulls is not None:
        try:
            null = np.zeros(count, bool)
            null[pd.Series(range(count), names).loc[nulls]] = True
        except (KeyError, IndexError, TypeError, pd.errors.IndexingError) as error:
            raise OptionError(f"nulls must be a mask or labels of corr: {error}") from None
    if mean is None:
        return np.zeros(count) if null is None else search_limits(count)[1] * ~null, null
    by_name = isinstance(mean, pd.Series) and not isinstance(names, pd.RangeIndex)
    centre = _numbers("mean", mean.reindex(names) if by_name else mean)
    if centre.shape != (count,) or not np.isfinite(centre).all():
        raise DataError(f"mean must have {count} finite values, one for each row of corr.")
    if null is not None and centre[null].any():
        raise OptionError("mean must be 0 for every statistic in nulls.")
    return centre, null


def fdr_bound(
    corr: ArrayLike | None = None,
    alpha: float = 0.1,
    *,
    mean: ArrayLike | None = None,
    nulls: ArrayLike | None = None,
    method: str = "fdr_guarded",
    d1: ArrayLike | None = None,
    d2: ArrayLike | None = None,
    reps: int = REPS,
    rng: Seed = 0,
) -> FDRBound:
    """Evaluate Theorem 2 of Sun, Ma and Xia (2024) for any family of z-scores.

    Give either `corr`, for statistics that are jointly normal, or draws `d1` and `d2` from a model
    of your own: the theorem assumes nothing about their law.

    Parameters
    ----------
    corr : array_like or DataFrame, optional
        The statistics' correlation matrix: positive definite, with at most 5,000 rows.
    alpha : float
        The nominal false discovery rate.
    mean : array_like, optional
        The statistics' means, for the simulated FDR. By default 0, or ``sqrt(2 log p)`` for those
        left out of `nulls`.
    nulls : array_like, optional
        A mask, or the labels or positions of the true nulls. By default the bound allows for all.
    method : {"fdr_guarded", "fdr_threshold"}
        The rule to simulate. The bound is the same for both.
    d1 : array_like, optional
        Draws of D1: the supremum, over the nulls j and ``0 <= t <= t_p``, of
        ``|P(|T_j| >= t given the others) / G(t) - 1|``.
    d2 : float or array_like, optional
        The chance that some null reaches ``sqrt(2 log p)``, or draws of that event.
    reps : int
        The number of draws from `corr`.
    rng : int, Generator or None
        Their source; by default a fixed seed.

    Returns
    -------
    FDRBound

    Raises
    ------
    DataError
        If `corr` is no positive definite correlation matrix, or `mean`, `d1` or `d2` is invalid.
    OptionError
        If both kinds of input are given, or neither, or an option is invalid.
    TooLargeError
        If `corr` has more than 5,000 rows.

    Examples
    --------
    >>> import numpy as np, confoundreg as cr
    >>> round(cr.fdr_bound(np.eye(800), reps=100).bound, 5)
    0.28507
    """
    alpha = check_fraction("alpha", alpha)
    if d1 is None and d2 is None and corr is not None:
        matrix, names = _read_correlation(corr)
        return _evaluate(matrix, names, *_read_truth(mean, nulls, names), alpha, method, reps, rng)
    if d1 is None or d2 is None or not (corr is None and mean is None and nulls is None):
        raise OptionError("Give either corr, or both d1 and d2 without corr, mean or nulls.")
    first = _numbers("d1", d1).ravel()
    second = _numbers("d2", d2).ravel()
    if first.min() < 0 or second.min() < 0 or second.max() > 1:
        raise DataError("d1 must not be negative, and d2 must lie between 0 and 1.")
    return _minimise(first, second, 1.0, alpha, check_choice("method", method, THRESHOLD_RULES))


_BISECTIONS = 24  # to seven digits


def _tail_ratio(t: Floats | float, shift: Floats, sd: Floats) -> Floats:
    """Return P(|N(shift, sd^2)| >= t) / G(t)."""
    return (special.ndtr((shift - t) / sd) + special.ndtr((-shift - t) / sd)) / two_sided(t)


def _density_ratio(t: Floats, shift: Floats, sd: Floats) -> Floats:
    halves = [np.exp((t**2 - ((t - centre) / sd) ** 2) / 2) for centre in (shift, -shift)]
    return (halves[0] + halves[1]) / (2 * sd)


def largest_deviation(shift: Floats, sd: Floats, t_p: float) -> tuple[Floats, Ints]:
    """Return D1 for each row of conditional means, and the column that attains it.

    In t, the tail ratio starts at 1 and has at most one peak. So its minimum is at an end, and
    its maximum is at t_p or where it meets the density ratio.
    """
    shift = np.abs(shift)
    deviation = np.abs(_tail_ratio(t_p, shift, sd) - 1)
    # Few peaks can beat their row's best so far, as this cheap bound on the density ratio shows.
    top = np.minimum(shift / np.maximum(1 - sd**2, 1e-300), t_p)
    ceiling = np.exp((top**2 - ((top - shift) / sd) ** 2) / 2) / sd
    rows, columns = np.nonzero(ceiling - 1 > deviation.max(axis=1, keepdims=True))
    centre, spread = shift[rows, columns], sd[columns]
    low, high = np.zeros(len(rows)), np.full(len(rows), t_p)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        rising = _tail_ratio(middle, centre, spread) >= _density_ratio(middle, centre, spread)
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    peaks = _tail_ratio(high, centre, spread) - 1
    deviation[rows, columns] = np.maximum(deviation[rows, columns], peaks)
    return deviation.max(axis=1), deviation.argmax(axis=1)


def tail_estimates(noise: Floats, corr: Floats, null: Bools, rng: np.random.Generator) -> Floats:
    """Return, for each draw, an unbiased estimate of D2: the chance that a null reaches t_max.

    Statistics that are independent of all others enter exactly. For the rest, each draw is
    conditioned on one of them crossing, which gives a far smaller error than counting does.
    """
    t_max = search_limits(len(corr))[1]
    tail = float(two_sided(t_max))
    linked = np.flatnonzero(null & (np.count_nonzero(corr, axis=1) > 1))
    among_linked = np.zeros(len(noise))
    if len(linked):
        slots = rng.integers(len(linked), size=len(noise))
        crossing = -special.ndtri(tail / 2 * (1 - rng.random(len(noise))))
        move = crossing - noise[np.arange(len(noise)), linked[slots]]
        conditioned = noise[:, linked] + move[:, None] * corr[np.ix_(linked[slots], linked)]
        among_linked = len(linked) * tail / np.maximum((np.abs(conditioned) >= t_max).sum(1), 1)
    return 1 - (1 - tail) ** (null.sum() - len(linked)) * (1 - among_linked)
