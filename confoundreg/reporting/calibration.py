"""The outcome of `calibrate`, and its summary."""

import math
from dataclasses import dataclass

from confoundreg.reporting.rates import rates_table
from confoundreg.reporting.report import Report


@dataclass(frozen=True, repr=False)
class Calibration:
    """How a fit's settings perform on responses simulated from its design.

    Attributes
    ----------
    fdr, fdr_se : float
        The false discovery rate, and its Monte Carlo error.
    power, power_se : float
        The share of signals discovered; NaN if no tested term is a signal.
    coverage, coverage_se : float
        Of the 95% intervals of the signals, or of all tested terms if none is a signal.
    size, size_se : float
        The share of nulls with a p-value below 0.05.
    sets_fdr, sets_fdr_se : float
        The share of the discovery sets that hold no signal. NaN for a method without sets.
    sets_power, sets_power_se : float
        The share of signals that lie in a discovery set.
    n_signals : int
        The number of tested terms that are signals in the simulation.
    n_factors : int
        The number of factors that confound the simulated responses.
    shuffled : Calibration or None
        After `trouble` with plain errors: the same study with the residuals shuffled among the
        rows. If that has none, the cause is that the rows' variances differ.
    alpha : float
    method : str
    reps : int
    """

    alpha: float
    method: str
    reps: int
    n_signals: int
    n_factors: int
    fdr: float
    fdr_se: float
    power: float
    power_se: float
    coverage: float
    coverage_se: float
    size: float
    size_se: float
    shuffled: "Calibration | None" = None
    sets_fdr: float = math.nan
    sets_fdr_se: float = math.nan
    sets_power: float = math.nan
    sets_power_se: float = math.nan

    @property
    def fdr_is_high(self) -> bool:
        """Whether the FDR of terms or of sets is over 1.2 `alpha`, by two standard errors."""
        rates = (self.fdr, self.fdr_se), (self.sets_fdr, self.sets_fdr_se)
        return any(rate - 2 * error > 1.2 * self.alpha for rate, error in rates)

    @property
    def coverage_is_low(self) -> bool:
        """Whether the coverage is under 0.92, by two standard errors."""
        return self.coverage + 2 * self.coverage_se < 0.92

    @property
    def trouble(self) -> bool:
        """Whether an FDR is over 1.2 `alpha`, or coverage under 0.92, by two standard errors."""
        return self.fdr_is_high or self.coverage_is_low

    def summary(self) -> Report:
        """Describe the rates in a table, and in plain words."""
        return _describe(self)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _verdict(found: Calibration) -> str:
    if not found.trouble:
        return "No sign of trouble: neither the FDR nor the coverage is clearly off its target."
    faults = []
    if found.fdr_is_high:
        faults.append("give too many false discoveries")
    if found.coverage_is_low:
        faults.append("give intervals that cover too seldom")
    trouble = f"Trouble: on this design, these settings {' and '.join(faults)}."
    if found.shuffled is None:
        return f"{trouble} Try more factors."
    if found.shuffled.trouble:
        return f"{trouble} That holds with equal variances too. Try more factors."
    return (
        f"{trouble} The cause is that the errors' variance differs between rows: with the "
        f"residuals shuffled among the rows, the FDR is {found.shuffled.fdr:.3f} and the coverage "
        f"{found.shuffled.coverage:.3f}. cov_type='HC3' allows for that."
    )


def _describe(found: Calibration) -> Report:
    rows: list[tuple[str, float, float | None]] = [
        ("FDR", found.fdr, found.fdr_se),
        ("Power", found.power, found.power_se),
        ("95% interval coverage", found.coverage, found.coverage_se),
        ("Size of 5% tests", found.size, found.size_se),
        ("FDR of discovery sets", found.sets_fdr, found.sets_fdr_se),
        ("Power of discovery sets", found.sets_power, found.sets_power_se),
    ]
    basis = (
        f"From {found.reps:,} responses simulated on this design with {found.n_signals} signals "
        f"and {found.n_factors} factors, tested by {found.method}. Confounders that those factors "
        "miss cannot show here."
    )
    return Report(
        [rates_table(f"Calibration at alpha = {found.alpha:g}", rows)], [_verdict(found), basis]
    )
