"""Bias, variance and integrated squared error of the estimators, for a known true density."""

from bayes_orthant.theory.bias_variance import Accuracy, asymptotic, exact, squared_norm
from bayes_orthant.theory.squared_error import ise

__all__ = ["Accuracy", "asymptotic", "exact", "ise", "squared_norm"]
