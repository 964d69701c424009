"""The debiased lasso: the initial fit, the node-wise residuals, and the correction."""
