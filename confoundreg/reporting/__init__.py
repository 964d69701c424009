"""Summary tables and their exports."""

from confoundreg.reporting.checks import describe_bound, describe_calibration
from confoundreg.reporting.fits import build_summary

__all__ = ["build_summary", "describe_bound", "describe_calibration"]
