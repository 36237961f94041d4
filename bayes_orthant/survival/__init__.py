"""Hazard and survival of right-censored times."""

from bayes_orthant.survival.rate import Hazard, hazard

__all__ = ["Hazard", "hazard"]
