"""Reports as DataFrames: the table of terms, and statsmodels' ``summary2``."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from confoundreg._util.typing import Bools, Floats
from confoundreg.inference.estimates import Estimates, term_robustness
from confoundreg.inference.multitest import detectable_multiple
from confoundreg.reporting.report import Report


def term_table(
    estimates: Estimates, alpha: float, adjusted: Floats, reject: Bools, level: float
) -> pd.DataFrame:
    """Tabulate one response's terms. P-values up to `level` are discoveries."""
    n_tests = int(np.sum(~np.isnan(estimates.pvalues)))
    half = estimates.half_widths(alpha)
    columns = {
        "coef": estimates.params,
        "std_err": estimates.bse,
        "z": estimates.tvalues,
        "pvalue": estimates.pvalues,
        "ci_lower": estimates.params - half,
        "ci_upper": estimates.params + half,
        "pvalue_adjusted": adjusted,
        "discovery": reject,
        "min_detectable_effect": detectable_multiple(n_tests) * estimates.bse,
        "robustness_value": term_robustness(estimates, level),
    }
    return pd.DataFrame(columns)


def locate(names: Sequence[Hashable], markers: pd.DataFrame) -> pd.DataFrame:
    """Give the place and the counted allele of some terms; NaN for any that is no marker."""
    return markers.reindex(list(names)).drop(columns="missing_rate")


class FrameReport(summary2.Summary):
    """The tables of a report as DataFrames. It prints and exports as the report does."""

    def __init__(self, report: Report, frames: list[pd.DataFrame]) -> None:
        super().__init__()
        self._report = report
        self.add_df(pd.DataFrame(report.tables[0].data), index=False, header=False)
        for frame in frames:
            self.add_df(frame)
        self.extra_txt = report.extra_txt.split("\n")

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the report as plain text."""
        return self._report.as_text()

    def as_html(self) -> str:
        """Return the report as HTML."""
        return self._report.as_html()

    def as_latex(self, label: str = "") -> str:
        """Return the report as LaTeX. It is no float, so it takes no `label`."""
        return self._report.as_latex()


def as_in_statsmodels(table: pd.DataFrame, alpha: float, use_t: bool) -> pd.DataFrame:
    """Give a `summary_frame` the columns of statsmodels' ``summary2``."""
    letter = "t" if use_t else "z"
    headers = {
        "coef": "Coef.",
        "std_err": "Std.Err.",
        "z": letter,
        "pvalue": f"P>|{letter}|",
        "ci_lower": f"[{alpha / 2:.10g}",
        "ci_upper": f"{1 - alpha / 2:.10g}]",
    }
    return table[list(headers)].rename(columns=headers)
