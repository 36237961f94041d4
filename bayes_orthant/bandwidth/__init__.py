"""Priors and selectors."""

from bayes_orthant.bandwidth.arguments import BandwidthMatrix
from bayes_orthant.bandwidth.cross_validation import LSCV, LikelihoodCV
from bayes_orthant.bandwidth.global_bayes import GlobalBayes
from bayes_orthant.bandwidth.pointwise import AdaptiveBayes, LocalBayes
from bayes_orthant.bandwidth.registry import as_selector

__all__ = [
    "LSCV",
    "AdaptiveBayes",
    "BandwidthMatrix",
    "GlobalBayes",
    "LikelihoodCV",
    "LocalBayes",
    "as_selector",
]
