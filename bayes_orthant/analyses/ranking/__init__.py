"""Which textbook law fits."""

from bayes_orthant.analyses.ranking.table import Families, families

__all__ = ["Families", "families"]
