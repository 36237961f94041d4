"""One column of a mixture whose terms share point masses."""

import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from bayes_orthant.laws.base import Moments, Outline, Points
from bayes_orthant.laws.families.margin import Margin
from bayes_orthant.laws.product_mixture import Block
from bayes_orthant.numerics.arrays import Arr, namespace


@dataclass(frozen=True, eq=False)
class Inflated(Block):
    """The `points` split a positive `zero_share` of each term, and `margin` has the rest."""

    margin: Margin
    zero_share: float
    points: tuple[float, ...] = (0.0,)

    def log_terms(self, x: Float[Arr, "m k"]) -> Float[Arr, "m n"]:
        xp, share = namespace(x)[0], self.zero_share
        on_point = xp.isin(x, xp.asarray(self.points, x.dtype))
        logs = self.margin.logpdf(x) + math.log1p(-share)
        return xp.where(on_point, math.log(share / len(self.points)), logs)

    def term_probabilities(self, x: Points, above: bool, terms: slice) -> Float[np.ndarray, "m t"]:
        smooth = self.margin.term_probabilities(x, above, terms)
        reached = np.mean((x < self.points) == above, axis=1, keepdims=True)
        return (1 - self.zero_share) * smooth + self.zero_share * reached

    def term_moments(self) -> Moments:
        (mean, variance), share = self.margin.term_moments(), self.zero_share
        gap = np.mean(self.points) - mean[..., None]
        variance = (1 - share) * (variance + share * gap**2) + share * np.var(self.points)
        return (1 - share) * mean + share * np.mean(self.points), variance

    def draw(self, rng: np.random.Generator, terms: np.ndarray) -> Points:
        draws, levels = self.margin.select(terms).sample(rng, len(terms)), rng.random(len(terms))
        for k, point in enumerate(self.points):
            draws = np.where(levels < self.zero_share * (1 - k / len(self.points)), point, draws)
        return draws[:, None]

    def select(self, terms: np.ndarray) -> "Inflated":
        return replace(self, margin=self.margin.select(terms))

    def outline(self, column: int) -> Outline:
        return self.margin.outline(column)._replace(points=np.array(self.points))
