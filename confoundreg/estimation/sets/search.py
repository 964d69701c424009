"""From a fit to its candidate sets."""

import numpy as np

from confoundreg.estimation.design.transformed import COPY
from confoundreg.estimation.linear.fit import Fit
from confoundreg.estimation.sets.candidates import Candidates, Group
from confoundreg.estimation.sets.groups import find_groups


def find_candidates(fit: Fit) -> Candidates:
    """Test the groups around the columns that stand out, and list them with the single terms."""
    return list_candidates(fit, find_groups(fit))


def list_candidates(fit: Fit, groups: list[Group]) -> Candidates:
    """List some tested groups with the single terms."""
    prepared = fit.prepared
    design = fit.design
    estimates = fit.estimates
    single = estimates.pvalues < 1
    columns = prepared.settings.terms[single]
    copies = np.flatnonzero(design.status == COPY)
    involved = np.concatenate([columns, *(group.columns for group in groups)])
    copies = copies[np.isin(design.first[copies], involved)]
    return Candidates(
        n_tests=int(prepared.family.sum()),
        columns=columns,
        pvalues=estimates.pvalues[single],
        signs=np.where(estimates.tvalues[single] > 0, 1, -1),
        groups=tuple(groups),
        copies=copies,
        originals=design.first[copies],
    )
