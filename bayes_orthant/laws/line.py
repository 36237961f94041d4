"""Laws of one continuous column that answer by integrating their density."""

from abc import abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from jaxtyping import Float

from bayes_orthant.laws.base import Columns, Law, Moments, Points
from bayes_orthant.laws.grids import Line
from bayes_orthant.laws.numeric import Integrand
from bayes_orthant.laws.outline import Outline
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.numerics.arrays import Arr, namespace
from bayes_orthant.numerics.axis import Axis


@dataclass(frozen=True, eq=False)
class Integrated(Law):
    """A law that is saved as its fields, and is integrated when first asked."""

    @abstractmethod
    def _log_function(self, x: Float[Arr, "m 1"]) -> Float[Arr, " m"]:
        """The log density, up to a constant."""

    @abstractmethod
    def _axis(self) -> Axis:
        """A first rule for it."""

    @cached_property
    def _line(self) -> Line:
        return Line(
            Integrand(self._log_function, (self._axis(),), lambda: ProductMixture(np.zeros(1)))
        )

    @property
    def dimension(self) -> int:
        return 1

    def log_density(self, x: Float[Arr, "m 1"]) -> Float[Arr, " m"]:
        return self._line.log_density(x)

    def probability(self, x: Points, above: bool) -> Float[np.ndarray, " m"]:
        return self._line.probability(x, above)

    def moments(self) -> Moments:
        return self._line.moments()

    def sample(self, rng: np.random.Generator, size: int) -> Points:
        return self._line.sample(rng, size)

    def outline(self, column: int) -> Outline:
        return self._line.outline(column)

    def marginal(self, keep: Columns) -> Law:
        return self if keep else ProductMixture(np.zeros(1))

    def conditional(self, fixed: Columns, values: np.ndarray) -> Law:
        return ProductMixture(np.zeros(1)) if fixed else self

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True, eq=False)
class Truncated(Integrated):
    """A law of one column, given that its value is at most `high`."""

    law: Law
    high: float

    @cached_property
    def _mass(self) -> float:
        return float(self.law.probability(np.array([[self.high]]), above=False)[0])

    def _log_function(self, x: Float[Arr, "m 1"]) -> Float[Arr, " m"]:
        logs = self.law.log_density(x) - np.log(max(self._mass, 1e-300))
        return namespace(x)[0].where(x[:, 0] <= self.high, logs, -np.inf)

    def _axis(self) -> Axis:
        near_the_end = Outline(np.array([self.high]), np.array([self.high / 16]))
        outline = Outline.union([self.law.outline(0), near_the_end])
        return outline.cut_at((0.0, self.high)).axis("continuous")

    def log_density(self, x: Float[Arr, "m 1"]) -> Float[Arr, " m"]:
        return self._log_function(x)

    def probability(self, x: Points, above: bool) -> Float[np.ndarray, " m"]:
        x = np.append(np.minimum(x, self.high), [[self.high]], axis=0)
        # Of the law's two tails, the smaller one keeps its digits.
        upper = above and self._mass > 0.5
        tails = self.law.probability(x, above=upper)
        return (abs(tails[:-1] - tails[-1]) if above else tails[:-1]) / max(self._mass, 1e-300)
