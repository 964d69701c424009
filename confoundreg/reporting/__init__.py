"""Summary tables and their exports."""

from confoundreg.reporting.summary import FitFacts, build_summary

__all__ = ["FitFacts", "build_summary"]
