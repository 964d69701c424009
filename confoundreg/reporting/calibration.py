"""The outcome of `calibrate`, and its summary."""

from dataclasses import dataclass

from confoundreg.reporting.rates import rates_table
from confoundreg.reporting.tables import Report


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
    n_signals : int
        The number of tested terms that are signals in the simulation.
    n_factors : int
        The number of factors that confound the simulated responses.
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

    @property
    def trouble(self) -> bool:
        """Whether the FDR is over 1.2 `alpha`, or coverage under 0.92, by two standard errors."""
        inflated = self.fdr - 2 * self.fdr_se > 1.2 * self.alpha
        return inflated or self.coverage + 2 * self.coverage_se < 0.92

    def summary(self) -> Report:
        """Describe the rates in a table, and in plain words."""
        return _describe(self)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _describe(found: Calibration) -> Report:
    rows: list[tuple[str, float, float | None]] = [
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
    return Report([rates_table(f"Calibration at alpha = {found.alpha:g}", rows)], [verdict, basis])
