"""Hazard and survival of censored times."""

from bayes_orthant.analyses.survival.rate import Hazard, hazard

__all__ = ["Hazard", "hazard"]
