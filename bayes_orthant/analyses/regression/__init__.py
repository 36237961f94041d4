"""Regression on nonnegative covariates."""

from bayes_orthant.analyses.regression.fit import Regression, regress

__all__ = ["Regression", "regress"]
