"""One column of a finite mixture: a parametric law for each term."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from bayes_orthant.estimate.laws.base import Moments
from bayes_orthant.estimate.laws.terms import Block
from bayes_orthant.starts import Categorical, Margin
from bayes_orthant.starts.arrays import namespace
from bayes_orthant.sums.masses import choose


@dataclass(frozen=True, eq=False)
class MarginBlock(Block):
    """The margin's parameters have a leading axis over terms; 0 may hold a share of each."""

    margin: Margin
    zero_share: float = 0.0

    @staticmethod
    def single(margin: Margin, zero_share: float = 0.0) -> "MarginBlock":
        """The block of one term."""
        return MarginBlock(jax.tree.map(lambda leaf: np.asarray(leaf)[None], margin), zero_share)

    def log_terms(self, x: Any) -> Any:
        logs = self.margin.logpdf(x)
        if not self.zero_share:
            return logs
        share = self.zero_share
        return namespace(x)[0].where(x == 0, np.log(share), logs + np.log1p(-share))

    def probability(self, x: np.ndarray, above: bool, terms: slice) -> np.ndarray:
        margin = self._of(terms)
        positive = margin.sf(x) if above else margin.cdf(x)
        return (1 - self.zero_share) * positive + self.zero_share * ((x < 0) == above)

    def moments(self) -> Moments:
        with np.errstate(all="ignore"):
            mean, variance = np.nan_to_num(self.margin.frozen().stats(), nan=np.inf, posinf=np.inf)
        if share := self.zero_share:
            mean, variance = (1 - share) * mean, (1 - share) * (variance + share * mean**2)
        return mean.reshape(-1, 1), variance.reshape(-1, 1, 1)

    def quantile(self, terms: np.ndarray, levels: np.ndarray) -> np.ndarray:
        if isinstance(self.margin, Categorical):
            return choose(self.margin.probabilities, terms, levels[:, 0])[0][:, None]
        within = (levels[:, 0] - self.zero_share) / (1 - self.zero_share)
        draws = self._of(terms).frozen().ppf(np.maximum(within, 1e-300))
        return np.where(within > 0, draws, 0)[:, None]

    def _of(self, terms: Any) -> Margin:
        return jax.tree.map(lambda leaf: leaf[terms], self.margin)
