"""Which textbook law fits."""

from bayes_orthant.ranking.table import Families, families

__all__ = ["Families", "families"]
