"""Average marginal effects, in the shape of statsmodels'."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from confoundreg._util.typing import Floats
from confoundreg._util.validation import check_count, check_fraction
from confoundreg.reporting.report import WIDTH, Report, Table, text_width
from confoundreg.reporting.text import estimate, probability, visible
from confoundreg.results.contents import Contents


class MarginalEffects:
    """The change in the mean of the response for a unit of each term, averaged over the rows.

    Examples
    --------
    >>> import confoundreg as cr
    >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
    >>> res = cr.ConfoundedLogit.from_formula("I(x1 > 0) ~ . - y", data).fit()
    >>> res.get_margeff().margeff.shape
    (99,)
    """

    _dummy = _count = False  # in what release 0.3.0 pickled

    def __init__(
        self,
        contents: Contents,
        effects: Floats,
        errors: Floats,
        dummy: bool = False,
        count: bool = False,
    ) -> None:
        self._dummy = dummy
        self._count = count
        self._contents = replace(contents, fit=None)
        self._effects = effects
        self._errors = errors

    @property
    def margeff(self) -> Any:
        """The average marginal effects."""
        return self._contents.label(self._effects)

    @property
    def margeff_se(self) -> Any:
        """The effects' standard errors, by the delta method."""
        return self._contents.label(self._errors)

    @property
    def tvalues(self) -> Any:
        """The effects over their standard errors."""
        return self._contents.label(self._effects / self._errors)

    @property
    def pvalues(self) -> Any:
        """The coefficients' p-values, since an effect is 0 exactly when its coefficient is."""
        return self._contents.label(self._contents.record.estimates.pvalues)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return confidence intervals, at one less `alpha`.

        Raises
        ------
        OptionError
            If `alpha` is not between 0 and 1.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedLogit.from_formula("I(x1 > 0) ~ . - y", data).fit()
        >>> res.get_margeff().conf_int(0.1).shape
        (99, 2)
        """
        estimates = replace(self._contents.record.estimates, bse=self._errors)
        half = estimates.half_widths(check_fraction("alpha", alpha))
        return self._contents.label(np.column_stack([self._effects - half, self._effects + half]))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return every term's effect, under statsmodels' headers.

        Raises
        ------
        OptionError
            If `alpha` is not between 0 and 1.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedLogit.from_formula("I(x1 > 0) ~ . - y", data).fit()
        >>> list(res.get_margeff().summary_frame())[:2]
        ['dy/dx', 'Std. Err.']
        """
        headers = ["dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        columns = self._effects, self._errors, self.tvalues, self.pvalues, self.conf_int(alpha)
        return pd.DataFrame(np.column_stack(columns), self._contents.terms.copy(), headers)

    def _meaning(self) -> str:
        sentences = ["Each is a slope, with every other column held fixed."]
        if self._dummy:
            sentences.append("For a 0/1 column it is the change from 0 to 1.")
        if self._count:
            sentences.append("For a count it is half the change from one fewer to one more.")
        data = self._contents.data
        offset = data.encoder.offsets_recipe or (data.outcome and data.outcome.sources)
        if offset and data.outcome and not data.outcome.classes:
            sentences.append(
                "It is of the expected count at each row's own exposure, not of the rate per unit."
            )
        return " ".join([*sentences, "The p-values are the coefficients', and are not adjusted."])

    def summary(self, alpha: float = 0.05, top: int | None = 30) -> Report:
        """Describe the effects in a table: the `top` strongest, or with None all.

        Raises
        ------
        OptionError
            If `alpha` or `top` is out of range.

        Examples
        --------
        >>> import confoundreg as cr
        >>> data = cr.datasets.make_confounded(n=300, p=100, n_signals=3, rng=0).data
        >>> res = cr.ConfoundedLogit.from_formula("I(x1 > 0) ~ . - y", data).fit()
        >>> res.get_margeff().summary(top=3).as_text().splitlines()[0].strip()
        'Average Marginal Effects'
        """
        table = self.summary_frame(alpha)
        notes = [self._meaning()]
        if top is not None and check_count("top", top, 1) < len(table):
            notes.append(f"The strongest {top} of {len(table):,} terms are shown.")
            table = table.sort_values("Pr(>|z|)", kind="stable").head(top)
        headers = ["", "dy/dx", "std err", "p", f"[{alpha / 2:.10g}", f"{1 - alpha / 2:.10g}]"]
        rows = []
        for name, effect, error, _, pvalue, *limits in table.itertuples():
            cells = [estimate(value, error) for value in (effect, error, *limits)]
            rows.append([visible(name), *cells[:2], probability(pvalue), *cells[2:]])
        width = max(WIDTH, text_width([headers, *rows]))
        return Report([Table(rows, "lrrrrr", headers, "Average Marginal Effects", width)], notes)

    def __repr__(self) -> str:
        return self.summary().as_text()
