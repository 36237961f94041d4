"""Confidence intervals."""

from bayes_orthant.uncertainty.density import Intervals, intervals

__all__ = ["Intervals", "intervals"]
