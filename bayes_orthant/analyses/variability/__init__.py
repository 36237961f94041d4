"""Variability indexes."""

from bayes_orthant.analyses.variability.table import Indexes, indexes, weighted_index

__all__ = ["Indexes", "indexes", "weighted_index"]
