"""Discovery sets as a data frame, and as a part of the summary."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from confoundreg._util.messages import counted
from confoundreg.estimation.sets import DiscoverySet
from confoundreg.reporting.escaping import visible
from confoundreg.reporting.numbers import number, probability
from confoundreg.reporting.report import Cells, Table, text_width

_HEADERS = ["lead", "other members", "size", "min |r|", "sign", "p", "adj. p"]
_MEMBERS_WIDTH = 22


def sets_frame(sets: list[DiscoverySet], names: Sequence[Hashable]) -> pd.DataFrame:
    """Name the sets. See `ConfoundedOLSResults.discovery_sets`."""
    members = [tuple(names[j] for j in one.members) for one in sets]
    columns = {
        "lead": pd.Series([group[0] for group in members], dtype=object),
        "members": pd.Series(members, dtype=object),
        "size": np.array([len(group) for group in members], np.int64),
        "min_correlation": np.array([one.min_correlation for one in sets], float),
        "sign": np.array([one.sign for one in sets], np.int64),
        "pvalue": np.array([one.pvalue for one in sets], float),
        "pvalue_adjusted": np.array([one.pvalue_adjusted for one in sets], float),
    }
    return pd.DataFrame(columns)


def _others(members: tuple[Hashable, ...]) -> str:
    """List the members after the lead, as far as they fit. The first is always named."""
    others = [visible(name) for name in members[1:]]
    shown = len(others[:1])
    while shown < len(others) and len(", ".join(others[: shown + 1])) <= _MEMBERS_WIDTH:
        shown += 1
    return ", ".join(others[:shown] if shown == len(others) else [*others[:shown], "..."])


def _rows(sets: pd.DataFrame) -> Iterator[Cells]:
    for row in sets.itertuples():
        yield [
            visible(row.lead),
            _others(row.members),
            number(row.size, "d"),
            number(row.min_correlation, ".2f"),
            number(row.sign, "+d"),
            probability(row.pvalue),
            probability(row.pvalue_adjusted),
        ]


@dataclass(frozen=True)
class AddedSets:
    """The sets that say more than the single discoveries do, out of `total` sets in all."""

    rows: pd.DataFrame
    total: int
    fdr: float

    @classmethod
    def among(cls, sets: pd.DataFrame, discoveries: pd.Index, fdr: float) -> "AddedSets | None":
        """Pick them out, or return None if there are none."""
        found = set(discoveries)
        known = np.array([lead in found for lead in sets["lead"]], bool)
        rows = sets[~known | (sets["size"] > 1)]
        return cls(rows, len(sets), fdr) if len(rows) else None

    def headline(self, n_discoveries: int) -> str:
        """Count the findings, for the header of a summary."""
        sets = counted(self.total, "set")
        return f"{sets} ({n_discoveries:,} single)" if n_discoveries else sets

    def table(self, top: int | None, width: int) -> Table:
        """Lay out the strongest."""
        rows = list(_rows(self.rows.iloc[:top]))
        title = "Discovery sets: at least one member of each has an effect"
        return Table(rows, "llrrrrr", _HEADERS, title, max(width, text_width([_HEADERS, *rows])))

    def note(self, top: int | None) -> str:
        """Explain that table."""
        count = len(self.rows)
        sentences = [
            "A discovery set holds correlated columns that the data cannot tell apart. Its lead is "
            f"only the likeliest of them. The target FDR over sets is {self.fdr:g}."
        ]
        if self.total > count:
            sentences.append("A single term that is a discovery counts as a set too.")
        if top is not None and count > top:
            sentences.append(f"The strongest {top} of {count:,} are shown.")
        return " ".join([*sentences, "discovery_sets() lists them all, with every member."])
