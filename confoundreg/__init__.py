"""Inference for regression with many predictors and hidden confounders."""
