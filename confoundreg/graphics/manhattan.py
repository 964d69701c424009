"""The Manhattan plot."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from confoundreg._util.typing import Floats, Ints, PerColumn
from confoundreg._util.validation import check_count
from confoundreg.data.inputs.alignment import per_term
from confoundreg.exceptions import OptionError
from confoundreg.graphics.drawing import (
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
    scale_evidence,
)
from confoundreg.inference.multitest import MultipleTests, error_rate_name, two_sided
from confoundreg.reporting.text import short_labels
from confoundreg.results.scan import Scan

_NAMED_TICKS = 40
_GENOME_WIDE = 5e-8  # the usual threshold of a scan
_PALE, _SET = "#A9BDCE", "#7B3294"

Peak = tuple[Hashable, float, float]  # a name, its place and its height


@dataclass(frozen=True)
class Axis:
    """Each term's place and the rank of its chromosome, and each chromosome's middle."""

    places: Floats
    ranks: Ints
    middles: dict[Hashable, float]


def _group_sets(results: Results, tests: MultipleTests) -> pd.DataFrame:
    """Return the summary's sets that are not single discoveries."""
    sets = results._added_sets(tests)
    if sets is None:
        return pd.DataFrame({"lead": [], "members": [], "pvalue": []})
    singles = set(tests.discoveries)
    return sets.rows[[lead not in singles for lead in sets.rows["lead"]]]


def _draw_sets(
    ax: Axes, sets: pd.DataFrame, terms: pd.Index, places: Floats, label: str
) -> list[Peak]:
    """Draw each set's members at the height of its p-value, with a stem under the first."""
    heights, index_variables, members = evidence(sets["pvalue"]), [], []
    for names, height in zip(sets["members"], heights, strict=True):
        # An exact copy of a term need not be a term itself.
        which = terms.get_indexer(pd.Index(names, tupleize_cols=False))
        index_variables.append(places[which[0]])
        members += [(place, height) for place in places[which[which >= 0]]]
    ax.vlines(index_variables, 0, heights, _SET, lw=0.7, alpha=0.5, zorder=0)
    across, up = np.transpose(members)
    ax.scatter(across, up, 12, _SET, lw=0, alpha=0.6)
    ax.scatter(index_variables, heights, 34, "none", marker="D", edgecolors=_SET, label=label)
    return list(zip(sets["lead"], index_variables, heights, strict=True))


def _name_peaks(ax: Axes, peaks: list[Peak], among: pd.Index, count: int) -> None:
    """Label the highest peaks, except where a label would cover an earlier one."""
    peaks = sorted(peaks, key=lambda peak: -peak[2])[:count]
    labels = short_labels([name for name, _, _ in peaks], among, 24)
    left, right = ax.get_xlim()
    taken: list[Bbox] = []
    for (_, place, height), label in zip(peaks, labels, strict=True):
        side = "right" if place > left + 0.75 * (right - left) else "left"
        style: dict[str, Any] = {"ha": side, "fontsize": "x-small", "parse_math": False}
        text = ax.annotate(label, (place, height), (0, 5), textcoords="offset points", **style)
        text.set_in_layout(False)
        box = text.get_window_extent().padded(1)
        if box.count_overlaps(taken):
            text.remove()
        else:
            taken.append(box)


def _name_chromosomes(ax: Axes, layout: Axis) -> None:
    """Label each chromosome, except where its label would run into the one before."""
    labels = short_labels(layout.middles, layout.middles, 12)
    ax.set_xticks(list(layout.middles.values()), labels, parse_math=False, fontsize="x-small")
    ax.set_xlabel("Chromosome")
    end = -np.inf
    for text in ax.get_xticklabels():
        box = text.get_window_extent()
        text.set_visible(box.x0 > end)
        end = box.x1 if box.x0 > end else end


def plot_manhattan(
    results: Results | Scan,
    ax: Axes | None = None,
    *,
    fdr: float = 0.1,
    method: str = "fdr_guarded",
    labels: int = 10,
    positions: PerColumn | None = None,
    chromosomes: PerColumn | None = None,
) -> Figure:
    """Plot every term's p-value, with the threshold for a discovery and the discovery sets.

    A term's p-value is for its effect beyond all the other columns, so it stays low where its
    neighbours could stand in for it. Such terms are found as a set, whose members are drawn at the
    height of the set's own p-value, with a diamond on the index variable.

    Parameters
    ----------
    results : ConfoundedResults or Scan
        A scan is drawn with the usual genome-wide threshold, 5e-8.
    ax : Axes, optional
    fdr, method
        As in ``summary``.
    labels : int
        The most discoveries and sets to name, when the terms are not named on the axis.
    positions, chromosomes : array_like, Series or dict, optional
        Where each predictor lies, in column order or by name. Genotype files have their own.
        Otherwise the terms are evenly spaced, in column order.

    Returns
    -------
    Figure

    Raises
    ------
    TypeError
        If `results` are not those of a fit.
    OptionError
        If an option is invalid, or `positions` or `chromosomes` do not match the predictors.

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> res = cr.ConfoundedOLS.from_formula("y ~ .", data).fit()
    >>> figure = cr.graphics.plot_manhattan(res, chromosomes=[1] * 50 + [2] * 50)
    >>> figure.axes[0].get_xlabel()
    'Chromosome'
    """
    is_scan = isinstance(results, Scan)
    if isinstance(results, Scan):
        table = results.table.assign(discovery=results.table["pvalue"] <= _GENOME_WIDE)
        names = list(table.index)
    else:
        table = checked(results).summary_frame(fdr=fdr, method=method)
        names = results.model.exog_names
    labels, terms = check_count("labels", labels, 0), table.index
    if chromosomes is None and "chromosome" in table and table["chromosome"].notna().all():
        chromosomes = table["chromosome"]
    # Files without a map have 0 for every position.
    if positions is None and "position" in table and table["position"].nunique() > 1:
        positions = table["position"].fillna(0)
    layout = place_on_axis(
        len(terms),
        None if positions is None else per_term("positions", positions, terms, names),
        None if chromosomes is None else per_term("chromosomes", chromosomes, terms, names),
    )
    figure, ax = make_axes(ax)
    heights, found = evidence(table["pvalue"]), table["discovery"].to_numpy()
    places, many = layout.places, len(table) > RASTERIZED
    for shade, color in enumerate((PLAIN, _PALE)[: layout.ranks.max() + 1]):
        shown = ~found & (layout.ranks % 2 == shade)
        ax.scatter(places[shown], heights[shown], 4 if many else 14, color, lw=0, rasterized=many)
    label = discovery_label(fdr, method) if found.any() and not is_scan else None
    ax.scatter(places[found], heights[found], 22, MARKED, label=label)
    peaks: list[Peak] = list(zip(terms[found], places[found], heights[found], strict=True))
    if isinstance(results, Scan):
        level, rule = _GENOME_WIDE, "Genome-wide threshold"
    else:
        tests = results.multipletests(fdr, method)
        level, rule = float(two_sided(tests.threshold)), "Single-term threshold"
        sets = _group_sets(results, tests)
        if len(sets):
            label = f"Discovery set at {error_rate_name(method)} {fdr:g}"
            peaks += _draw_sets(ax, sets, terms, places, label)
    highest = max([np.nanmax(heights, initial=1), *(height for _, _, height in peaks)])
    if level > 0:
        line = float(evidence(level))
        ax.axhline(line, color=GUIDE, ls="--", lw=1, label=rule)
        highest = max(highest, line)
    scale_evidence(ax, highest)
    if positions is None and chromosomes is None and len(table) <= _NAMED_TICKS:
        ticks = short_labels(terms, terms, 24)
        ax.set_xticks(places, ticks, rotation=90, parse_math=False, fontsize="small")
    else:
        ax.set_xlabel("Term, in column order" if positions is None else "Position")
        ax.margins(x=0.02)
        if chromosomes is not None:
            _name_chromosomes(ax, layout)
        _name_peaks(ax, peaks, terms, labels)
    if ax.get_legend_handles_labels()[0]:
        legend_above(ax)
    return figure


_GAP = 0.006  # between chromosomes, as a share of their total length


def _as_numbers(positions: pd.Series) -> Floats:
    numbers = pd.to_numeric(positions, errors="coerce").to_numpy(float, na_value=np.nan)
    if not np.isfinite(numbers).all():
        first = positions[~np.isfinite(numbers)].iloc[0]
        raise OptionError(f"positions must be finite numbers, but one is {first!r}.")
    return numbers


def _chromosome_order(label: Hashable) -> float:
    """Put 2 before 10, and both before X."""
    text = str(label).lower().removeprefix("chr").removesuffix(".0")
    return int(text) if text.isdecimal() else np.inf


def place_on_axis(count: int, positions: pd.Series | None, chromosomes: pd.Series | None) -> Axis:
    """Set the chromosomes end to end. Without `positions`, the terms are evenly spaced."""
    places = np.arange(1.0, count + 1) if positions is None else _as_numbers(positions)
    if chromosomes is None:
        return Axis(places, np.zeros(count, np.intp), {})
    labels = sorted(chromosomes.unique(), key=_chromosome_order)
    ranks = pd.Index(labels).get_indexer(chromosomes)
    if positions is None:
        places = pd.Series(ranks).groupby(ranks).cumcount().to_numpy(float)
    by_chromosome = pd.Series(places).groupby(ranks)
    lowest, highest = by_chromosome.min().to_numpy(), by_chromosome.max().to_numpy()
    spans = highest - lowest
    gap = _GAP * spans.sum() or 1.0
    starts = np.cumsum(spans + gap) - spans - gap
    middles = dict(zip(labels, starts + spans / 2, strict=True))
    return Axis(places + (starts - lowest)[ranks], ranks, middles)
