"""Linear algebra that knows nothing of confounding: ways to hold a matrix, and the lasso."""
