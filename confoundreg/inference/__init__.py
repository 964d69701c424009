"""From a statistic z'r to a p-value and a decision: covariance types, tails and thresholds."""
