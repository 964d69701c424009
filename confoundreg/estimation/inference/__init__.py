"""From estimates to p-values: covariance types, tails and joint tests."""
