"""Regression on nonnegative covariates."""
