"""One column of a finite mixture: a parametric law for each term."""

import math
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float

from bayes_orthant.laws.base import Moments, Points
from bayes_orthant.laws.families.margin import Margin
from bayes_orthant.laws.outline import Outline
from bayes_orthant.laws.product_mixture import Block
from bayes_orthant.numerics.arrays import Arr, namespace, quiet
from bayes_orthant.numerics.axis import Axis


@dataclass(frozen=True, eq=False)
class MarginBlock(Block):
    """The margin's parameters have a leading axis over terms; `points` split a share of each."""

    margin: Margin
    zero_share: float = 0.0
    points: tuple[float, ...] = (0.0,)

    @staticmethod
    def single(margin: Margin, zero_share: float = 0.0) -> "MarginBlock":
        """The block of one term."""
        return MarginBlock(jax.tree.map(lambda leaf: np.asarray(leaf)[None], margin), zero_share)

    def log_terms(self, x: Float[Arr, "m k"]) -> Float[Arr, "m n"]:
        logs = self.margin.logpdf(x)
        if not self.zero_share:
            return logs
        xp, share = namespace(x)[0], self.zero_share
        on_point = xp.isin(x, xp.asarray(self.points, x.dtype))
        return xp.where(on_point, math.log(share / len(self.points)), logs + math.log1p(-share))

    def probability(self, x: Points, above: bool, terms: slice) -> Float[np.ndarray, "m terms"]:
        margin = self._of(terms)
        positive = margin.sf(x) if above else margin.cdf(x)
        reached = np.mean((x < self.points) == above, axis=1, keepdims=True)
        return (1 - self.zero_share) * positive + self.zero_share * reached

    @quiet
    def moments(self) -> Moments:
        mean, variance = (np.array(moment, ndmin=1) for moment in self.margin.moments())
        if self.margin.kind == "continuous":
            for term in range(len(mean)):
                draws = self._of(term).sample(np.random.default_rng(0), 64)
                # Far from the origin the closed forms subtract two nearly equal numbers.
                if 0 < draws.std() < 1e-4 * draws.mean():
                    axis = Axis.covering("continuous", [draws.mean()], [draws.std()])
                    mean[term], variance[term] = Axis.moments(*axis.tabulate(self._of(term).logpdf))
        if share := self.zero_share:
            gap = np.mean(self.points) - mean
            mean = mean + share * gap
            variance = (1 - share) * (variance + share * gap**2) + share * np.var(self.points)
        return mean.reshape(-1, 1), variance.reshape(-1, 1, 1)

    def sample(self, rng: np.random.Generator, terms: np.ndarray) -> Points:
        draws = self._of(terms).sample(rng, len(terms))
        levels = rng.random(len(terms))
        for k, point in enumerate(self.points):
            draws = np.where(levels < self.zero_share * (1 - k / len(self.points)), point, draws)
        return draws[:, None]

    def outline(self, column: int) -> Outline:
        terms = len(jax.tree.leaves(self.margin)[0])
        draws = self.margin.sample(np.random.default_rng(0), (32, terms))
        return Outline.of_draws(draws)._replace(
            points=np.array(self.points if self.zero_share else ())
        )

    def _of(self, terms: np.ndarray | slice | int) -> Margin:
        return jax.tree.map(lambda leaf: leaf[terms], self.margin)
