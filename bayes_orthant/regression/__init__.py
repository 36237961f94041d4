"""Regression on nonnegative covariates."""

from bayes_orthant.regression.fit import Regression, regress

__all__ = ["Regression", "regress"]
