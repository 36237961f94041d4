"""Chen's beta kernel, for a column with two bounds."""

import math
from numbers import Real as Number

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float
from scipy.special import betaln

from bayes_orthant.errors import OptionError
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.separated import LARGEST_TERM, Separated
from bayes_orthant.numerics.arrays import Arr, Real, floats, namespace, positive
from bayes_orthant.numerics.special import gamma_logpdf


def two_bounds(low: float, high: float, owner: str) -> tuple[float, float]:
    """The bounds as floats, if they are finite and in order."""
    if not (all(isinstance(end, Number) for end in (low, high)) and 0 <= low < high < math.inf):
        raise OptionError(
            f"{owner} needs two finite bounds with 0 <= low < high, such as bounds=(0, 100); "
            f"got ({low!r}, {high!r})."
        )
    return float(low), float(high)


class Beta(Kernel):
    """`beta(1 + y/h, 1 + (1 − y)/h)` stretched over the bounds, at y = (x − low)/(high − low).

    Its mode is x, and h has no unit. A datum at a bound has weight only at that bound.

    Attributes:
        low, high: the bounds. A fit with `bounds=` sets them.

    >>> round(float(Beta(0, 100).logpdf(20.0, 30.0, 0.1)), 4)
    -3.8101
    """

    name = "beta"
    bandwidth_power = 0

    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)

    def __init__(self, low: float = 0.0, high: float = 1.0):
        self.low, self.high = two_bounds(low, high, "the beta kernel")

    def with_bounds(self, low: float, high: float) -> "Beta":
        """This kernel on the given bounds."""
        return type(self)(low, high)

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        u, x, h = floats(u, x, h)
        (h_valid, h), one = positive(h), jnp.ones((), h.dtype)
        # Two gamma variables given their total; unlike log Γ's, the three terms do not cancel.
        left, right = map(gamma_logpdf, self._shares(u), self._shares(x), (h, h))
        total = gamma_logpdf(one, one, h) - jnp.log1p(h)
        return jnp.where(h_valid, left + right - total - math.log(self.high - self.low), -jnp.inf)

    def _support(self, x: Array, h: Array) -> tuple[Array, Array]:
        return jnp.full_like(x, self.low), jnp.full_like(x, self.high)

    def _mean_shift(self, x: Array, h: Array) -> Array:
        return h * (self.low + self.high - 2 * x) / (1 + 2 * h)

    def _variance(self, x: Array, h: Array) -> Array:
        left, right = self._shares(x)
        unit = (self.high - self.low) / (1 + 2 * h)
        return unit**2 * h * (left + h) * (right + h) / (1 + 3 * h)

    @np.errstate(all="ignore")
    def separated(
        self, x: Float[np.ndarray, " m"], u: Float[np.ndarray, " n"], h: float
    ) -> Separated | None:
        left, right = self._shares(x)
        log_left, log_right = np.log(self._shares(u))
        if not np.maximum(-log_left, -log_right).max() / h < LARGEST_TERM:
            return None
        inside = (left >= 0) & (right >= 0)
        a, b = np.where(inside, [left / h, right / h], 0)
        at_x = np.where(inside, -betaln(1 + a, 1 + b) - math.log(self.high - self.low), -np.inf)
        return Separated(at_x, a, log_left - log_right, log_right / h)

    def _kinks(self, u: Arr, h: Arr) -> list[Real]:
        xp, _ = namespace(u)
        return [xp.full_like(u, self.low), xp.full_like(u, self.high)]

    def _width(self, x: Arr, h: Arr) -> Real:
        # The deviation for small h. That itself levels off, and would have no inverse.
        return (self.high - self.low) * h**0.5 * (self._room(x) + h) ** 0.5

    def _bandwidth_for(self, x: Arr, width: Arr) -> Real:
        half, share = self._room(x) / 2, width / (self.high - self.low)
        return share * (share / (half + namespace(x)[0].hypot(half, share)))

    def _shares(self, x: Arr) -> tuple[Arr, Arr]:
        """The parts of the range below and above x, each with its full relative accuracy."""
        xp, span = namespace(x)[0], self.high - self.low
        return xp.divide(x - self.low, span), xp.divide(self.high - x, span)

    def _room(self, x: Arr) -> Real:
        left, right = self._shares(x)
        return namespace(x)[0].maximum(left * right, 0)
