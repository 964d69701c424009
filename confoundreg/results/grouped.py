"""Discovery sets, with the names of their members."""

import pandas as pd

from confoundreg._util.validation import check_fraction
from confoundreg.estimation.methods import METHODS
from confoundreg.estimation.sets import Candidates, find_candidates, select
from confoundreg.exceptions import DataError, OptionError
from confoundreg.reporting.sets import AddedSets, sets_frame
from confoundreg.results.checkable import CheckableResults


class GroupedResults(CheckableResults):
    """The discovery sets of `ConfoundedOLSResults`."""

    _late_candidates: Candidates | None = None

    def _candidates(self) -> Candidates | None:
        """Return the candidate sets, or None if these results cannot have any."""
        if self._record.candidates is not None:
            return self._record.candidates
        # Results from an earlier release hold none, but their data are enough.
        if (
            self._late_candidates is None
            and self._fit is not None
            and self._fit.prepared.method.has_sets
        ):
            self._late_candidates = find_candidates(self._fit)
        return self._late_candidates

    def _sets_if_any(self, alpha: float) -> pd.DataFrame | None:
        candidates = self._candidates()
        if candidates is None:
            return None
        return sets_frame(select(candidates, alpha), self.model.exog_names)

    def _added_sets(self, fdr: float) -> AddedSets | None:
        """Return the sets that a summary should show."""
        sets = self._sets_if_any(fdr)
        if sets is None:
            return None
        return AddedSets.among(sets, self.multipletests(fdr).discoveries, fdr)

    def discovery_sets(self, alpha: float = 0.1) -> pd.DataFrame:
        """Find disjoint sets of columns, in each of which at least one column has an effect.

        Strongly correlated columns cannot be told apart, so none may be a discovery by itself
        though their joint effect is beyond doubt. Each set is as small as the data allow. Every
        discovery of ``multipletests(alpha)`` leads a set, and with uncorrelated columns there
        are no others. It needs ``method="adjusted"``.

        Parameters
        ----------
        alpha : float
            The false discovery rate: the expected share of the sets that hold no effect.

        Returns
        -------
        DataFrame
            A row for each set, strongest first.

            - ``lead``: the member that most likely has the effect.
            - ``members``: a tuple of names, the likeliest first, with their exact copies.
            - ``size``: their number.
            - ``min_correlation``: the least absolute correlation between two members, once the
              controls and the factors are removed.
            - ``sign``: 1 or -1, the direction of the lead's effect.
            - ``pvalue``: for no effect in the group of correlated columns that the set was
              narrowed from.
            - ``pvalue_adjusted``: that, adjusted for multiplicity. It is at most `alpha`.

        Notes
        -----
        With ``terms=``, the other columns are adjusted for and join no set, unless they are
        exact copies of a member.
        """
        sets = self._sets_if_any(check_fraction("alpha", alpha))
        if sets is not None:
            return sets
        if not METHODS[self.method].has_sets:
            raise OptionError(
                f"discovery_sets needs method='adjusted', and this fit used {self.method!r}."
            )
        raise DataError(
            "These results were saved without their data, by a release that had no discovery "
            "sets. Fit the model again."
        )
