"""Simulation studies of estimators."""

from bayes_orthant.analysis.study.run import Study, study

__all__ = ["Study", "study"]
