"""Regression on nonnegative covariates."""

from bayes_orthant.analysis.regression.regress import Regression, regress

__all__ = ["Regression", "regress"]
