"""A density of one column whose log is a cubic spline."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_orthant.distributions.base import Columns, Law, Moments
from bayes_orthant.distributions.grids import Line
from bayes_orthant.distributions.numeric import Integrand
from bayes_orthant.distributions.outline import Outline
from bayes_orthant.distributions.product_mixture import ProductMixture
from bayes_orthant.numerics.arrays import namespace, quiet
from bayes_orthant.numerics.axis import Axis


@dataclass(frozen=True)
class ShiftedLog:
    """The coordinate t in which log(x + shift) is linear, `low` is 0 and `high` is 1."""

    shift: float
    low: float
    high: float

    @property
    def _span(self) -> float:
        return float(np.log1p((self.high - self.low) / (self.low + self.shift)))

    @quiet
    def forward(self, x: Any) -> tuple[Any, Any]:
        """t, and log dt/dx."""
        logs = namespace(x)[0].log1p((x - self.low) / (self.low + self.shift))
        return logs / self._span, -logs - np.log(self._span * (self.low + self.shift))

    def inverse(self, t: np.ndarray) -> np.ndarray:
        return self.low + (self.low + self.shift) * np.expm1(t * self._span)


def tail_penalty(t: Any) -> Any:
    """Beyond the data the log density carries on straight, less this, so that moments exist."""
    return 2 * (t - t.clip(0, 1)) ** 2


@dataclass(frozen=True, eq=False)
class LogSpline(Law):
    """The log density of t is Σ_r powers[r, k] (t − knots[k])^r from knot k on, up to a constant.

    The first and the last piece are straight; the first holds to the left of its knot.
    """

    scale: ShiftedLog
    knots: np.ndarray
    powers: np.ndarray

    def _log_function(self, x: Any) -> Any:
        xp = namespace(x)[0]
        t, log_slope = self.scale.forward(x[:, 0])
        piece = xp.searchsorted(xp.asarray(self.knots[1:]), t, side="right")
        a, b, c, d = xp.asarray(self.powers)[:, piece]
        s = t - xp.asarray(self.knots)[piece]
        return a + s * (b + s * (c + s * d)) - tail_penalty(t) + log_slope

    @cached_property
    def _line(self) -> Line:
        x = self.scale.inverse(self.knots[1:])
        axis = Axis.covering("continuous", x.clip(0), np.gradient(x), kinks=x)
        return Line(Integrand(self._log_function, (axis,), lambda: ProductMixture(np.zeros(1))))

    @property
    def dimension(self) -> int:
        return 1

    def log_density(self, x: Any) -> Any:
        return self._line.log_density(x)

    def probability(self, x: np.ndarray, above: bool) -> np.ndarray:
        return self._line.probability(x, above)

    def moments(self) -> Moments:
        return self._line.moments()

    def sample(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return self._line.sample(rng, size)

    def outline(self, column: int) -> Outline:
        return self._line.outline(column)

    def marginal(self, keep: Columns) -> Law:
        return self._line.marginal(keep)

    def conditional(self, fixed: Columns, values: np.ndarray) -> Law:
        return self._line.conditional(fixed, values)

    def __getstate__(self) -> dict[str, Any]:
        return {"scale": self.scale, "knots": self.knots, "powers": self.powers}
