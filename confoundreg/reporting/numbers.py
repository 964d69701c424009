"""Numbers, rounded for a table."""

import math

from confoundreg.reporting.escaping import Number

_SMALLEST_P = 1e-300


def number(value: float, spec: str = ".3f") -> Number:
    """Format a number."""
    return Number(format(value, spec))


def probability(value: float) -> Number:
    """Format a p-value, never as zero."""
    if value < _SMALLEST_P:
        return Number(f"<{_SMALLEST_P:g}")
    return number(value, ".1e" if value < 0.001 else ".3f")


def estimate(value: float, error: float) -> Number:
    """Format a value to the place that shows three digits or more of its standard error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return number(value, ".4g")
    place = math.floor(math.log10(error))
    if -4 <= place < 6:
        return number(value, f".{max(4, 2 - place) if place < 2 else 0}f")
    extra = math.floor(math.log10(max(abs(value), error))) - place
    return number(value, f".{2 + min(extra, 12)}e")
