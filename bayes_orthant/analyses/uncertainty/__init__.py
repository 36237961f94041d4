"""Confidence intervals."""

from bayes_orthant.analyses.uncertainty.density import Intervals, intervals

__all__ = ["Intervals", "intervals"]
