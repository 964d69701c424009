"""The summaries of the bound and of a calibration."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from confoundreg.exceptions import quote_names
from confoundreg.reporting.escaping import visible
from confoundreg.reporting.numbers import number
from confoundreg.reporting.tables import Report, Table


def _rates(title: str, rows: list[tuple[str, float, float | None]]) -> Table:
    cells = [
        [label, number(value, "#.3g" if value > 1e4 else ".3f"), "" if se is None else number(se)]
        for label, value, se in rows
        if not np.isnan(value)
    ]
    return Table(cells, "lrr", ["", "value", "Monte Carlo error"], title)


def _bound_notes(bound: Any) -> Iterator[str]:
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


def describe_bound(bound: Any) -> Report:
    """Lay out an `FDRBound`."""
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
    return Report([_rates(title, rows)], [visible(note) for note in _bound_notes(bound)])


def describe_calibration(found: Any) -> Report:
    """Lay out a `Calibration`."""
    rows = [
        ("FDR", found.fdr, found.fdr_se),
        ("Power", found.power, found.power_se),
        ("95% interval coverage", found.coverage, found.coverage_se),
        ("Size of 5% tests", found.size, found.size_se),
    ]
    verdict = (
        "Trouble: on this design, these settings give too many false discoveries or intervals "
        "that cover too seldom. Try more factors or a robust cov_type, or merge near-duplicate "
        "columns."
        if found.trouble
        else "No sign of trouble: neither the FDR nor the coverage is clearly off its target."
    )
    basis = (
        f"From {found.reps:,} responses simulated on this design with {found.n_signals} signals "
        f"and {found.n_factors} factors, tested by {found.method}. Confounders that those factors "
        "miss cannot show here."
    )
    return Report([_rates(f"Calibration at alpha = {found.alpha:g}", rows)], [verdict, basis])
