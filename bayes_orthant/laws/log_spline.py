"""A density of one column whose log is a cubic spline."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from bayes_orthant.laws.grids import Line
from bayes_orthant.laws.numeric import Integrand
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.numerics.arrays import Arr, namespace, quiet
from bayes_orthant.numerics.axis import Axis

_PAST_THE_DATA = 2.0 ** np.append(np.arange(-7, -3), np.arange(-3, 3.1, 0.5))
_TOWARDS_ZERO = np.exp(-np.array([0.7, 1.5, 3, 5, 8, 12, 17, 23, 30, 38, 47, 60, 90, 140]))


@dataclass(frozen=True)
class ShiftedLog:
    """The coordinate t, 0 at `low` and 1 at `high`, linear in log(x + shift) − log(ceiling − x)."""

    shift: float
    low: float
    high: float
    ceiling: float = np.inf

    def _logs(self, x: Float[Arr, " m"]) -> tuple[Float[Arr, " m"], Float[Arr, " m"]]:
        log1p, offset = namespace(x)[0].log1p, x - self.low
        return log1p(offset / (self.low + self.shift)), log1p(offset / (self.low - self.ceiling))

    @cached_property
    def _span(self) -> float:
        rising, falling = self._logs(np.array(self.high))
        return float(rising - falling)

    @quiet
    def forward(self, x: Float[Arr, " m"]) -> tuple[Float[Arr, " m"], Float[Arr, " m"]]:
        """t, and log dt/dx."""
        rising, falling = self._logs(x)
        at_low = (1 / (self.low + self.shift) + 1 / (self.ceiling - self.low)) / self._span
        xp = namespace(x)[0]
        return xp.divide(rising - falling, self._span), xp.subtract(
            np.log(at_low) - rising, falling
        )

    @quiet
    def inverse(self, t: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        growth, below = np.expm1(np.minimum(t * self._span, 700)), self.low + self.shift
        return self.low + below * growth / (1 + below / (self.ceiling - self.low) * (1 + growth))


def tail_penalty(t: Float[Arr, " m"]) -> Float[Arr, " m"]:
    """Beyond the data the log density carries on straight, less this, so that moments exist."""
    return 2 * namespace(t)[0].square(t - t.clip(0, 1))


class LogSpline(Line):
    """The log density of t is Σ_r powers[r, k] (t − knots[k])^r from knot k on, up to a constant.

    The first and the last piece are straight; the first holds to the left of its knot. There is
    no mass above `bound`.
    """

    scale: ShiftedLog
    knots: Float[np.ndarray, " pieces"]
    powers: Float[np.ndarray, "4 pieces"]
    bound: float

    def __init__(
        self, scale: ShiftedLog, knots: np.ndarray, powers: np.ndarray, bound: float = np.inf
    ) -> None:
        vars(self).update(scale=scale, knots=knots, powers=powers, bound=bound)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return LogSpline, (self.scale, self.knots, self.powers, self.bound)

    @cached_property
    def integrand(self) -> Integrand:
        """Made when first asked for, since most splines are only scored."""
        return Integrand(self._log_function, (self._axis(),), ProductMixture.of)

    @quiet
    def _log_function(self, x: Float[Arr, "m 1"]) -> Float[Arr, " m"]:
        xp = namespace(x)[0]
        t, log_slope = self.scale.forward(xp.minimum(x[:, 0], self.bound))
        piece = xp.searchsorted(xp.asarray(self.knots[1:]), t, side="right")
        a, b, c, d = xp.asarray(self.powers)[:, piece]
        s = t - xp.asarray(self.knots)[piece]
        logs = a + s * (b + s * (c + s * d)) - tail_penalty(t) + log_slope
        return xp.where((x[:, 0] <= self.bound) & (t < np.inf), logs, -np.inf)

    def _axis(self) -> Axis:
        ends = self.scale.inverse(np.concatenate([-_PAST_THE_DATA, 1 + _PAST_THE_DATA]))
        knots = self.scale.inverse(self.knots[1:]).clip(self.scale.low, self.scale.high)
        edges = np.append(knots, ends[(ends > 0) & (ends < self.bound)])
        # Panels are in log x, where even a flat density near 0 takes many.
        shift = min(self.scale.shift, self.scale.high)
        near_zero = np.append(edges.min() * _TOWARDS_ZERO, shift * _TOWARDS_ZERO[:4])
        beyond = min(edges.max(), 1e290) * np.array([2, 1e3])
        edges = np.concatenate([edges, near_zero, beyond, [min(self.bound, beyond[1])]])
        kinks = knots if self.bound == np.inf else np.append(knots, self.bound)
        return Axis("continuous", np.unique(np.append(edges, kinks).clip(1e-300, 1e300)), kinks)
