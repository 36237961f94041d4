"""Regression on nonnegative covariates."""

from bayes_orthant.analysis.regression.fit import Regression, regress

__all__ = ["Regression", "regress"]
