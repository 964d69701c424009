"""Checks on how far a fit can be trusted."""
