"""A law with its columns in another order."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_orthant.distributions.base import Columns, Law, Moments


def marginal_in_order(law: Law, columns: Columns) -> Law:
    """The law of some columns, in any order."""
    keep = tuple(sorted(columns))
    return _permuted(law.marginal(keep), columns)


def _permuted(law: Law, labels: Columns) -> Law:
    ranks = tuple(sorted(labels).index(label) for label in labels)
    return law if ranks == tuple(sorted(ranks)) else Permuted(law, ranks)


@dataclass(frozen=True, eq=False)
class Permuted(Law):
    """Column k is column `order[k]` of `law`."""

    law: Law
    order: Columns

    @property
    def dimension(self) -> int:
        return len(self.order)

    def log_density(self, x: Any) -> Any:
        return self.law.log_density(x[:, np.argsort(self.order)])

    def probability(self, x: np.ndarray, above: bool) -> np.ndarray:
        return self.law.probability(x[:, np.argsort(self.order)], above)

    def moments(self) -> Moments:
        mean, covariance = self.law.moments()
        return mean[list(self.order)], covariance[np.ix_(self.order, self.order)]

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self.law.sample(rng, size)[:, self.order]

    def marginal(self, keep: Columns) -> Law:
        return marginal_in_order(self.law, tuple(self.order[k] for k in keep))

    def conditional(self, fixed: Columns, values: np.ndarray) -> Law:
        held = [self.order[k] for k in fixed]
        law = self.law.conditional(tuple(sorted(held)), values[np.argsort(held)])
        return _permuted(law, tuple(self.order[k] for k in self.others(fixed)))
