"""Lasso solvers on plain arrays."""
