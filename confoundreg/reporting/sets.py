"""Discovery sets as a data frame, and as a part of the summary."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from confoundreg._messages import counted
from confoundreg._util.typing import Floats, Ints
from confoundreg.inference.estimates import Estimates, robustness_values
from confoundreg.inference.multitest import (
    DEFAULT_RULE,
    MultipleTests,
    error_rate_name,
    normal_score,
)
from confoundreg.inference.sets import DiscoverySet
from confoundreg.reporting.frames import locate
from confoundreg.reporting.report import Cells, Table, text_width
from confoundreg.reporting.text import estimate, number, probability, visible

_ALPHA = 0.05  # of the intervals
_MEMBERS_WIDTH = 22  # characters, which keeps the table about as wide as the summary


def _robustness(one: DiscoverySet, estimates: Estimates, terms: Ints) -> float:
    """Return the index variable's value: in its own test, or else in its group's."""
    if one.single:
        term = np.searchsorted(terms, [one.index_variable])
        statistic = estimates.tvalues[term]
        critical = estimates.reference(term).critical_values(one.threshold)
    else:
        statistic, critical = normal_score(np.clip([[one.pvalue], [one.threshold]], 1e-300, 1))
    return float(robustness_values(statistic, critical, estimates.df_resid)[0])


def _effects(sets: list[DiscoverySet], estimates: Estimates, terms: Ints) -> Floats:
    """Return the estimates, their errors and their intervals' half widths, as rows."""
    effects = np.array([[one.estimate, one.error, one.error] for one in sets]).reshape(-1, 3).T
    df = np.nanmedian(estimates.df) if estimates.use_t and sets else np.inf
    effects[2] *= stats.t.isf(_ALPHA / 2, df)
    single = np.flatnonzero([one.single for one in sets])
    if len(single):
        of_terms = np.array([estimates.params, estimates.bse, estimates.half_widths(_ALPHA)])
        effects[:, single] = of_terms[
            :, np.searchsorted(terms, [sets[k].index_variable for k in single])
        ]
    return effects


def _places(members: list[tuple[Hashable, ...]], markers: pd.DataFrame) -> pd.DataFrame:
    """Describe each set's index variable, and the span of its members on that chromosome."""
    index_variables = locate([group[0] for group in members], markers).reset_index(drop=True)
    spans = []
    for group, chromosome in zip(members, index_variables["chromosome"], strict=True):
        own = locate(group, markers)
        positions = own["position"][own["chromosome"] == chromosome]
        spans.append((positions.min(), positions.max()))
    return index_variables.join(pd.DataFrame(spans, columns=["start", "end"]))


def sets_frame(
    sets: list[DiscoverySet],
    names: Sequence[Hashable],
    estimates: Estimates,
    terms: Ints,
    ratio: str | None,
    markers: pd.DataFrame | None,
) -> pd.DataFrame:
    """Name the sets. See `ConfoundedResults.discovery_sets`. `ratio` names a family's exp(coef)."""
    coef, errors, half = _effects(sets, estimates, terms)
    members = [tuple(names[j] for j in one.members) for one in sets]
    columns = {
        "lead": pd.Series([group[0] for group in members], dtype=object),
        "members": pd.Series(members, dtype=object),
        "size": np.array([len(group) for group in members], np.int64),
        "min_correlation": np.array([one.min_correlation for one in sets], float),
        "sign": np.array([one.sign for one in sets], np.int64),
        "pvalue": np.array([one.pvalue for one in sets], float),
        "pvalue_adjusted": np.array([one.pvalue_adjusted for one in sets], float),
        "robustness_value": np.array([_robustness(one, estimates, terms) for one in sets], float),
        "coef": coef,
        "std_err": errors,
        "ci_lower": coef - half,
        "ci_upper": coef + half,
    }
    if ratio is not None:
        labels = ratio.replace(" ", "_"), "ratio_lower", "ratio_upper"
        with np.errstate(over="ignore"):
            columns |= dict(zip(labels, np.exp([coef, coef - half, coef + half]), strict=True))
    table = pd.DataFrame(columns)
    return table if markers is None else table.join(_places(members, markers))


def _others(members: tuple[Hashable, ...]) -> str:
    """List the members after the index variable, as far as they fit. The first is always named."""
    others = [visible(name) for name in members[1:]]
    shown = len(others[:1])
    while shown < len(others) and len(", ".join(others[: shown + 1])) <= _MEMBERS_WIDTH:
        shown += 1
    return ", ".join(others[:shown] if shown == len(others) else [*others[:shown], "..."])


def _columns(sets: pd.DataFrame, robustness: bool) -> dict[str, Cells]:
    columns: dict[str, Cells] = {"lead": list(map(visible, sets["lead"]))}
    if "allele" in sets:
        columns["allele"] = list(map(visible, sets["allele"]))
        columns["span"] = [visible(f"{s.chromosome}:{s.start}-{s.end}") for s in sets.itertuples()]
    else:
        columns["other members"] = list(map(_others, sets["members"]))
    columns["size"] = [number(size, "d") for size in sets["size"]]
    columns["partial |r|"] = [number(value, ".2f") for value in sets["min_correlation"]]
    if sets["coef"].isna().any():  # as in results that were saved before sets had estimates
        columns["sign"] = [number(sign, "+d") for sign in sets["sign"]]
    else:
        headers = ["coef", f"[{_ALPHA / 2}", f"{1 - _ALPHA / 2}]"]
        for header, name in zip(headers, ["coef", "ci_lower", "ci_upper"], strict=True):
            columns[header] = list(map(estimate, sets[name], sets["std_err"]))
    columns["p"] = list(map(probability, sets["pvalue"]))
    columns["adj. p"] = list(map(probability, sets["pvalue_adjusted"]))
    if robustness:
        columns["RV"] = [number(value, ".1%") for value in sets["robustness_value"]]
    return columns


@dataclass(frozen=True)
class AddedSets:
    """The sets that say more than the single discoveries do, out of `total` sets in all."""

    rows: pd.DataFrame
    total: int

    def headline(self, n_discoveries: int) -> str:
        """Count the findings, for the header of a summary."""
        sets = counted(self.total, "set")
        return f"{sets} ({n_discoveries:,} single)" if n_discoveries else sets

    def table(self, top: int | None, width: int, robustness: bool) -> Table:
        """Lay out the strongest."""
        columns = _columns(self.rows.iloc[:top], robustness)
        headers = list(columns)
        rows = list(map(list, zip(*columns.values(), strict=True)))
        title = "Discovery sets: at least one member of each has an effect"
        width = max(width, text_width([headers, *rows]))
        return Table(rows, "ll".ljust(len(headers), "r"), headers, title, width)

    def note(self, top: int | None, tests: MultipleTests) -> str:
        """Explain that table."""
        count = len(self.rows)
        sentences = [
            "A discovery set holds correlated columns that the data cannot tell apart. Its index "
            "variable, under lead, is only the likeliest of them. Its coef is that variable's, "
            "with the others free to move along. "
            f"The target {error_rate_name(tests.method)} over sets is {tests.alpha:g}."
        ]
        if self.total > count:
            sentences.append("A single term that is a discovery counts as a set too.")
        if top is not None and count > top:
            sentences.append(f"The strongest {top} of {count:,} are shown.")
        if tests.method == DEFAULT_RULE:
            sentences.append("discovery_sets() lists them all, with every member.")
        else:
            sentences.append(f"discovery_sets() gives every member, but uses {DEFAULT_RULE}.")
        return " ".join(sentences)
