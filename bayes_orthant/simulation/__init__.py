"""Simulation studies of estimators."""

from bayes_orthant.simulation.run import Study, study

__all__ = ["Study", "study"]
