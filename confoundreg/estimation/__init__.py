"""The estimators, on plain arrays."""
