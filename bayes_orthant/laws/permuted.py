"""Columns of a law, picked and put in any order."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bayes_orthant.laws.base import Along, Columns, Law, Moments, Points, joined
from bayes_orthant.laws.outline import Outline
from bayes_orthant.numerics.arrays import Arr, namespace
from bayes_orthant.numerics.axis import Vector


def marginal_in_order(law: Law, columns: Columns) -> Law:
    """The law of some columns, in any order."""
    keep = tuple(sorted(columns))
    marginal = law if len(keep) == law.dimension else law.marginal(keep)
    return marginal if keep == columns else Permuted(marginal, tuple(map(keep.index, columns)))


@dataclass(frozen=True, eq=False)
class Permuted(Law):
    """Column k is column `order[k]` of `law`."""

    law: Law
    order: Columns

    @property
    def dimension(self) -> int:
        return len(self.order)

    def log_density(self, x: Float[Arr, "m d"]) -> Float[Arr, " m"]:
        return self.law.log_density(namespace(x)[0].take(x, np.argsort(self.order), axis=1))

    def probability(self, x: Points, above: bool) -> Float[np.ndarray, " m"]:
        anything = np.full(self.law.dimension - self.dimension, -1.0 if above else np.inf)
        return self.law.probability(joined(self.order, x, anything), above)

    def moments(self) -> Moments:
        mean, covariance = self.law.moments()
        return mean[list(self.order)], covariance[np.ix_(self.order, self.order)]

    def sample(self, rng: np.random.Generator, size: int) -> Points:
        return self.law.sample(rng, size)[:, self.order]

    def outline(self, column: int) -> Outline:
        return self.law.outline(self.order[column])

    def along(self, column: int, given: Points, log_factors: Vector) -> Along:
        rest = np.delete(self.order, column)
        return self.law.along(self.order[column], given[:, np.argsort(rest)], log_factors)

    def marginal(self, keep: Columns) -> Law:
        return marginal_in_order(self.law, tuple(self.order[k] for k in keep))

    def conditional(self, fixed: Columns, values: np.ndarray) -> Law:
        held = [self.order[k] for k in fixed]
        law = self.law.conditional(tuple(sorted(held)), values[np.argsort(held)])
        rest = self.law.others(tuple(held))
        return marginal_in_order(law, tuple(rest.index(c) for c in self.order if c in rest))
