"""The node-wise residuals along which each coefficient is corrected. No response is involved."""
