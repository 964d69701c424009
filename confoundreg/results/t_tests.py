"""statsmodels' result of a t test, with the fit's own tails."""

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from confoundreg._util.typing import Floats
from confoundreg._util.validation import check_fraction
from confoundreg.estimation.inference.reference import Reference


class Contrasts(ContrastResults):
    """Tests of single contrasts, whose p-values and intervals come from a `Reference`."""

    def __init__(self, effect: Floats, values: Floats, sd: Floats, reference: Reference) -> None:
        statistic, df = (effect - values) / sd, reference.df
        if df is None:
            super().__init__(effect=effect, statistic=statistic, sd=sd, distribution="norm")
        else:
            shared = float(df[0]) if np.all(df == df[0]) else df
            super().__init__(effect=effect, t=statistic, sd=sd, df_denom=shared)
        self._reference = reference
        self.pvalue = np.squeeze(reference.pvalues(statistic))

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return the lower and the upper limit of each contrast."""
        half = self._reference.critical_values(check_fraction("alpha", alpha)) * self.sd
        return np.column_stack([self.effect - half, self.effect + half])
