"""Plots of a fit. They need matplotlib, which the ``plot`` extra installs.

Each draws on `ax` if one is given, or else on a new pyplot figure, and returns the figure.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "confoundreg.graphics needs matplotlib. Install it with: pip install matplotlib"
    ) from error

from confoundreg.graphics.manhattan import plot_manhattan
from confoundreg.graphics.plots import (
    plot_adjustment,
    plot_coefficients,
    plot_fdp,
    plot_qq,
    plot_scree,
    plot_sensitivity,
)

__all__ = [
    "plot_adjustment",
    "plot_coefficients",
    "plot_fdp",
    "plot_manhattan",
    "plot_qq",
    "plot_scree",
    "plot_sensitivity",
]
