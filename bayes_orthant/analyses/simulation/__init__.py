"""Simulation studies of estimators."""

from bayes_orthant.analyses.simulation.run import Study, study

__all__ = ["Study", "study"]
