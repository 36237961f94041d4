"""Hazard and survival of censored times."""

from bayes_orthant.survival.rate import Hazard, hazard

__all__ = ["Hazard", "hazard"]
