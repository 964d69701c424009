"""The plots of the spectrum, the estimates, the p-values and their stability."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from confoundreg._util.validation import check_count
from confoundreg.diagnostics.adjustment import Adjustment
from confoundreg.graphics.drawing import (
    EVIDENCE,
    GUIDE,
    MARKED,
    PLAIN,
    RASTERIZED,
    Results,
    checked,
    discovery_label,
    evidence,
    legend_above,
    make_axes,
    name_rows,
    scale_evidence,
)
from confoundreg.inference.multitest import THRESHOLD_RULES, normal_score, search_limits, two_sided
from confoundreg.reporting.summary import strongest
from confoundreg.results.scan import Scan, why_no_scan


def plot_scree(results: Results, ax: Axes | None = None, *, top: int | None = None) -> Figure:
    """Plot the design's largest singular values, and mark those removed as factors.

    Parameters
    ----------
    results : ConfoundedResults
    ax : Axes, optional
    top : int, optional
        How many to show. By default 30, or 10 more than the factors.

    Returns
    -------
    Figure

    Raises
    ------
    TypeError
        If `results` are not those of a fit.
    OptionError
        If `top` is not a positive whole number.

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
    >>> figure = cr.graphics.plot_scree(res)
    >>> figure.axes[0].get_ylabel()
    'Singular value'
    """
    top = None if top is None else check_count("top", top, 1)
    count = checked(results).n_factors
    figure, ax = make_axes(ax)
    values = results.singular_values[: top or max(30, count + 10)]
    ranks = np.arange(1, len(values) + 1)
    ax.plot(ranks, values, "o-", color=PLAIN, ms=3.5, lw=1)
    if count and results.factor_choice:
        verb = "Weighted down" if results.factor_choice.weights else "Removed"
        label = f"{verb}: {count} ({results.factor_choice.rule})"
        ax.plot(ranks[:count], values[:count], "o", color=MARKED, ms=5, label=label)
        ax.legend(loc="upper right", frameon=False, fontsize="small")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel="Rank", ylabel="Singular value", ylim=(0, 1.2 * values[0]))
    return figure


def plot_coefficients(
    results: Results,
    ax: Axes | None = None,
    *,
    alpha: float = 0.05,
    fdr: float = 0.1,
    top: int = 30,
    method: str = "fdr_guarded",
) -> Figure:
    """Plot the strongest estimates with their intervals, in the units of the data.

    Parameters
    ----------
    results : ConfoundedResults
    ax : Axes, optional
    alpha, fdr, top, method
        As in ``summary``. Terms with no finite standard error are left out.

    Returns
    -------
    Figure

    Raises
    ------
    TypeError
        If `results` are not those of a fit.
    OptionError
        If an option is invalid.

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
    >>> figure = cr.graphics.plot_coefficients(res, top=5)
    >>> figure.axes[0].get_xlabel()
    'Estimate and 95% interval (5 of 100 terms)'
    """
    whole = checked(results).summary_frame(alpha=alpha, fdr=fdr, method=method)
    drawn = np.isfinite(whole["std_err"]) | whole["discovery"]
    table = strongest(whole[drawn], check_count("top", top, 1))
    figure, ax = make_axes(ax, len(table))
    found = table["discovery"].to_numpy()
    for chosen, color, fill, label in (
        (found, MARKED, MARKED, discovery_label(fdr, method)),
        (~found, PLAIN, "white", "Not a discovery"),
    ):
        part, places = table[chosen], np.flatnonzero(chosen)
        ax.hlines(places, part["ci_lower"], part["ci_upper"], color=color)
        ax.plot(part["coef"], places, "o", color=color, mfc=fill, ms=5, label=label)
    for place in np.flatnonzero(table["coef"].isna()).tolist():
        across = ax.get_yaxis_transform()
        ax.text(0.5, place, "no finite estimate", color=MARKED, va="center", transform=across)
    ax.axvline(0, color=GUIDE, lw=0.8, zorder=0)
    name_rows(ax, table.index, results.model.exog_names)
    share = f" ({len(table)} of {len(whole):,} terms)" if len(table) < len(whole) else ""
    ax.set_xlabel(f"Estimate and {100 * (1 - alpha):g}% interval{share}")
    legend_above(ax)
    return figure


def plot_qq(results: Results | Scan, ax: Axes | None = None) -> Figure:
    """Plot the sorted p-values against those expected if every term were null.

    Signals lift the right end. A lift from the origin on suggests confounding that is left over.
    If the largest values would flatten the null region, the axis turns logarithmic above it.

    Parameters
    ----------
    results : ConfoundedResults or Scan
        A screened fit has tests of too few terms, so its `scan` is drawn where it can have one.
    ax : Axes, optional

    Returns
    -------
    Figure

    Raises
    ------
    TypeError
        If `results` are not those of a fit.

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
    >>> figure = cr.graphics.plot_qq(res)
    >>> len(figure.axes)
    1
    """
    if not isinstance(results, Scan):
        screened = checked(results)._record.estimates.screened_out.any()
        if screened and results._fit is not None and not why_no_scan(results._contents):
            results = results.scan()
    table = results.table if isinstance(results, Scan) else results.summary_frame()
    table = table.dropna(subset="pvalue")
    observed = evidence(np.sort(table["pvalue"][table["z"].notna()]))
    figure, ax = make_axes(ax)
    count, many = len(table), len(observed) > RASTERIZED
    ranks = np.arange(1, len(observed) + 1)
    law = stats.beta(ranks, count + 1 - ranks)
    expected, upper, lower = (evidence(law.ppf(share)) for share in (0.5, 0.025, 0.975))
    label = "95% range for independent nulls"
    ax.fill_between(expected, lower, upper, color="#DDDDDD", lw=0, label=label, rasterized=many)
    ax.plot(expected, expected, color=GUIDE, lw=0.8)
    label = (
        f"Scan, with inflation {results.inflation:.2f}" if isinstance(results, Scan) else "Observed"
    )
    ax.scatter(expected, observed, 14, PLAIN, lw=0, label=label, rasterized=many)
    null_region = float(np.ceil(max([1, *upper[:1]])))
    scale_evidence(ax, max([1, *observed[:1], *upper[:1]]), null_region)
    ax.set(xlabel=f"Expected {EVIDENCE}", xlim=(0, None))
    if len(observed) < count:
        ax.set_xlabel(f"Expected {EVIDENCE} ({count - len(observed):,} terms were screened out)")
    legend_above(ax)
    return figure


def plot_fdp(
    results: Results, ax: Axes | None = None, *, fdr: float = 0.1, method: str = "fdr_guarded"
) -> Figure:
    """Plot the estimated share of false discoveries, ``p G(t) / max(R(t), 1)``, against t.

    Parameters
    ----------
    results : ConfoundedResults
    ax : Axes, optional
    fdr, method
        As in ``summary``. A t statistic enters as the z-score with the same p-value.

    Returns
    -------
    Figure

    Raises
    ------
    TypeError
        If `results` are not those of a fit.
    OptionError
        If an option is invalid.

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
    >>> figure = cr.graphics.plot_fdp(res, fdr=0.05)
    >>> figure.axes[0].get_xlabel()
    'Threshold on |z|'
    """
    z_scores = np.sort(normal_score(checked(results).summary_frame()["pvalue"].dropna().to_numpy()))
    tests, count = results.multipletests(fdr, method), max(len(z_scores), 1)
    figure, ax = make_axes(ax)
    end = float(normal_score(fdr / count)) + 0.5
    grid = np.union1d(np.linspace(0, end, 600), z_scores[z_scores < end][-RASTERIZED:])
    rejected = len(z_scores) - np.searchsorted(z_scores, grid)
    ax.plot(grid, np.minimum(count * two_sided(grid) / np.maximum(rejected, 1), 1), color=PLAIN)
    ax.axhline(fdr, color=GUIDE, ls="--", lw=1, label=f"Target {fdr:g}")
    if np.isfinite(tests.threshold):
        label = f"Threshold {tests.threshold:.2f}: {len(tests.discoveries)} found"
        ax.axvline(tests.threshold, color=MARKED, label=label)
    if count > 2 and method in THRESHOLD_RULES:
        ax.axvspan(*search_limits(count), color="#E6E6E6", zorder=0, label="Skipped by the rule")
    ax.set(xlabel="Threshold on |z|", ylabel="Estimated false discovery proportion")
    ax.set(xlim=(0, None), ylim=(0, 1.05))
    legend_above(ax)
    return figure


def plot_sensitivity(
    results: Results,
    ax: Axes | None = None,
    *,
    n_factors: int | str | Iterable[int | str] | None = None,
    fdr: float = 0.1,
    top: int = 40,
    method: str = "fdr_guarded",
) -> Figure:
    """Plot which terms and sets are found under each factor count. This fits once for each count.

    Parameters
    ----------
    results : ConfoundedResults
    ax : Axes, optional
    n_factors, fdr, method
        As `n_factors`, `alpha` and `method` in ``factor_sensitivity``.
    top : int
        The most terms to show. Of more, the most and the least stable halves are shown.

    Returns
    -------
    Figure

    Raises
    ------
    TypeError
        If `results` are not those of a fit.
    OptionError
        If an option is invalid, or the fit's method removes no factors.
    DataError
        After ``remove_data``.

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
    >>> figure = cr.graphics.plot_sensitivity(res, n_factors=[5, 8])
    >>> figure.axes[0].get_xlabel()
    'Factors removed (discoveries)'
    """
    top = check_count("top", top, 2)
    whole = table = checked(results).factor_sensitivity(n_factors, fdr, method=method)
    if len(whole) > top:
        table = pd.concat([whole.head(top - top // 2), whole.tail(top // 2)])
    figure, ax = make_axes(ax, len(table))
    found = table.to_numpy()
    ax.plot(*np.nonzero(found)[::-1], "o", color=MARKED, ms=6, label=discovery_label(fdr, method))
    ax.plot(*np.nonzero(~found)[::-1], "o", color=PLAIN, mfc="white", ms=4, label="Not a discovery")
    if results.n_factors in table.columns:
        own = list(table.columns).index(results.n_factors)
        ax.axvspan(own - 0.3, own + 0.3, color="#E6E6E6", zorder=0, label="This fit")
    if len(whole) > top:
        label = f"{len(whole) - top} terms left out"
        ax.axhline(top - top // 2 - 0.5, color=GUIDE, ls=":", lw=1, label=label)
    if table.empty:
        ax.text(0.5, 0.5, "No discoveries at any count", ha="center", transform=ax.transAxes)
    name_rows(ax, table.index, list({*results.model.exog_names, *table.index}))
    ax.set_xticks(range(table.shape[1]), [f"{q}\n({total})" for q, total in whole.sum().items()])
    ax.set(xlabel="Factors removed (discoveries)", xlim=(-0.5, table.shape[1] - 0.5))
    legend_above(ax)
    return figure


def plot_adjustment(
    results: Results | Adjustment, ax: Axes | None = None, *, top: int = 10
) -> Figure:
    """Plot each discovery with the factors left in, and with them removed.

    Parameters
    ----------
    results : ConfoundedResults or Adjustment
        A fit, which is then fitted again, or what its ``adjustment`` returned.
    ax : Axes, optional
        It gets the estimates alone. A new figure has the adjusted p-values beside them, and the
        weights, if the response chose any.
    top : int
        The most discoveries to show of each kind: kept, lost and gained.

    Returns
    -------
    Figure

    Raises
    ------
    TypeError
        If `results` are not those of a fit.
    OptionError, DataError
        As in ``adjustment``.

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
    >>> len(cr.graphics.plot_adjustment(res).axes)
    3
    """
    found = results if isinstance(results, Adjustment) else checked(results).adjustment()
    return found.plot(ax, top=top)
