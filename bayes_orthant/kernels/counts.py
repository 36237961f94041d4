"""Kernels for counts that have a closed form. Targets and data are whole numbers."""

import math
from numbers import Integral

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from bayes_orthant.errors import OptionError
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.numerics.arrays import Arr, Real, floats, namespace, positive, whole
from bayes_orthant.numerics.special import gamma_logpdf

_LONGEST_ARM = 1000


class Binomial(Kernel):
    """`binom(x + 1, (x + h)/(x + 1))`, for h in (0, 1]. It does not shrink to x as h falls.

    >>> round(float(Binomial().logpdf(4, 5, 0.3)), 4)
    -2.085
    """

    name = "binomial"
    kind = "count"
    bandwidth_range = (0.0, 1.0)
    bandwidth_power = 0
    _includes_largest_bandwidth = True

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        u, x, h = floats(u, x, h)
        (u_valid, u), (x_valid, x), (h_valid, h) = whole(u), whole(x), positive(h)
        possible, failures = whole(x - u + 1)
        # Two Poisson counts given their total; unlike factorials, the three terms do not cancel.
        log = _log_poisson(u, x + h) + _log_poisson(failures, 1 - h) - _log_poisson(x + 1, x + 1)
        return jnp.where(u_valid & x_valid & h_valid & possible & (h <= 1), log, -jnp.inf)

    def _support(self, x: Array, h: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(x), x + 1

    def _mean_shift(self, x: Array, h: Array) -> Array:
        return h

    def _variance(self, x: Array, h: Array) -> Array:
        return (x + h) * (1 - h) / (x + 1)

    def _width(self, x: Arr, h: Arr) -> Real:
        return ((x + h) * (1 - h) / (x + 1) + h**2) ** 0.5

    def _bandwidth_for(self, x: Arr, width: Arr) -> Real:
        # The inverse at x = 0. Elsewhere h hardly changes the width, and a large one only shifts.
        return namespace(x)[0].minimum(width**2, 0.5)


class Poisson(Kernel):
    """`poisson(x + h)`. It does not shrink to x as h falls.

    >>> round(float(Poisson().logpdf(4, 5, 0.3)), 4)
    -1.8072
    """

    name = "poisson"
    kind = "count"
    bandwidth_power = 0

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        u, x, h = floats(u, x, h)
        (u_valid, u), (x_valid, x), (h_valid, h) = whole(u), whole(x), positive(h)
        return jnp.where(u_valid & x_valid & h_valid, _log_poisson(u, x + h), -jnp.inf)

    def _mean_shift(self, x: Array, h: Array) -> Array:
        return h

    def _variance(self, x: Array, h: Array) -> Array:
        return x + h

    def _width(self, x: Arr, h: Arr) -> Real:
        return (x + h + h**2) ** 0.5

    def _bandwidth_for(self, x: Arr, width: Arr) -> Real:
        xp, _ = namespace(x)
        # No h gives a width under √x; a small one comes nearest.
        excess = xp.maximum(width**2 - x, xp.minimum(width**2 / (x + 1), 0.1))
        return excess / (0.5 + xp.sqrt(0.25 + excess))


class Triangular(Kernel):
    """Mass in proportion to 1 − (|u − x|/(m + 1))^h, within the arm m on each side of x.

    When x is less than the left arm, some of the mass is on negative u.

    Attributes:
        arm: a whole number from 0 to 1,000, or a pair (left, right) of them.

    >>> round(float(Triangular(arm=3).logpdf(7, 5, 0.5)), 4)
    -2.2766
    """

    name = "triangular"
    kind = "count"
    bandwidth_power = 0

    arm: int | tuple[int, int] = eqx.field(static=True)

    def __init__(self, arm: int | tuple[int, int] = 1):
        arms = tuple(arm) if isinstance(arm, tuple | list) else (arm, arm)
        if len(arms) != 2 or not all(
            isinstance(m, Integral) and not isinstance(m, bool) and 0 <= int(m) <= _LONGEST_ARM
            for m in arms
        ):
            raise OptionError(
                f"arm must be a whole number from 0 to {_LONGEST_ARM}, "
                f"or a (left, right) pair of them, not {arm!r}"
            )
        left, right = map(int, arms)
        self.arm = left if left == right else (left, right)

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        u, x, h = floats(u, x, h)
        (x_valid, x), (h_valid, h) = whole(x), positive(h)
        left, right = self._arms
        inside, place = whole(u - x + left)
        inside &= place <= left + right
        # The few masses depend on h alone, so a pair costs one look-up.
        table = jnp.log(self._masses(h))
        rank = max(place.ndim, h.ndim) + 1
        index = jnp.where(inside, place, 0).astype(jnp.int32)[..., None]
        table, index = (jnp.array(a, ndmin=rank) for a in (table, index))
        log = jnp.take_along_axis(table, index, axis=-1, mode="clip")[..., 0]
        return jnp.where(inside & x_valid & h_valid, log, -jnp.inf)

    def _support(self, x: Array, h: Array) -> tuple[Array, Array]:
        return x - self._arms[0], x + self._arms[1]

    def _mean_shift(self, x: Array, h: Array) -> Array:
        if isinstance(self.arm, int):
            return jnp.zeros_like(x)
        return self._masses(h) @ self._offsets.astype(h.dtype)

    def _variance(self, x: Array, h: Array) -> Array:
        return self._masses(h) @ self._offsets.astype(h.dtype) ** 2 - self._mean_shift(x, h) ** 2

    @property
    def _arms(self) -> tuple[int, int]:
        return (self.arm, self.arm) if isinstance(self.arm, int) else self.arm

    @property
    def _offsets(self) -> np.ndarray:
        return np.arange(-self._arms[0], self._arms[1] + 1)

    @property
    def _log_fractions(self) -> np.ndarray:
        """log(|k|/(m + 1)) at each offset k; a stand-in at k = 0, whose weight is always 1."""
        arms = np.where(self._offsets < 0, *self._arms)
        return np.log(np.maximum(np.abs(self._offsets), 0.5) / (arms + 1))

    def _masses(self, h: Float[Arr, "*shape"]) -> Float[Arr, "*shape offsets"]:
        xp, _ = namespace(h)
        slopes = -xp.expm1(xp.tensordot(h, self._log_fractions.astype(h.dtype), 0))
        weights = xp.where(self._offsets == 0, 1, slopes)
        return weights / weights.sum(axis=-1, keepdims=True)

    def _width(self, x: Arr, h: Arr) -> Real:
        return (self._masses(h) @ self._offsets.astype(h.dtype) ** 2) ** 0.5

    def _bandwidth_for(self, x: Arr, width: Arr) -> Real:
        # The width levels off as h grows; a wider request gets a kernel that is nearly flat.
        return namespace(x)[0].minimum(super()._bandwidth_for(x, width), 5.0)


class Geometric(Kernel):
    """Mass in proportion to exp(−|u − x|/s) on u = 0, 1, 2, ..., with s = h√(x + 1).

    It shrinks to x as h falls, so its estimator is consistent, and it widens with x as the
    spread of counts usually does.

    >>> round(float(jnp.exp(Geometric().logpdf(0, 0, 1.0))), 4)  # 1 − 1/e
    0.6321
    """

    name = "geometric"
    kind = "count"
    bandwidth_power = 0

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        u, x, h = floats(u, x, h)
        (u_valid, u), (x_valid, x), (h_valid, h) = whole(u), whole(x), positive(h)
        rate = 1 / (h * jnp.sqrt(x + 1))
        log = -rate * jnp.abs(u - x) - jnp.log1p(_geometric_wings(x, rate))
        return jnp.where(u_valid & x_valid & h_valid, log, -jnp.inf)

    def _mean_shift(self, x: Array, h: Array) -> Array:
        return _geometric_moments(x, h)[0]

    def _variance(self, x: Array, h: Array) -> Array:
        first, second = _geometric_moments(x, h)
        return second - first**2

    def _width(self, x: Arr, h: Arr) -> Real:
        xp, _ = namespace(x)
        return math.sqrt(0.5) / xp.sinh(0.5 / (h * xp.sqrt(x + 1)))

    def _bandwidth_for(self, x: Arr, width: Arr) -> Real:
        xp, _ = namespace(x)
        return 0.5 / (xp.arcsinh(math.sqrt(0.5) / width) * xp.sqrt(x + 1))


def _log_poisson(count: Array, mean: Array) -> Array:
    """The Poisson log mass, which is the unit gamma kernel with the two roles exchanged."""
    return gamma_logpdf(mean, count, jnp.ones((), mean.dtype))


def _geometric_wings(x: Array, rate: Array) -> Array:
    """Σ exp(−rate |u − x|) over the counts u other than x."""
    return jnp.exp(-rate) * (1 - jnp.expm1(-rate * x)) / -jnp.expm1(-rate)


def _geometric_moments(x: Array, h: Array) -> tuple[Array, Array]:
    """The means of u − x and its square: those over all integers, less the part below zero."""
    rate = 1 / (h * jnp.sqrt(x + 1))
    fall = -jnp.expm1(-rate)
    odds = jnp.exp(-rate) / fall
    square = odds * (1 + 2 * odds)
    cut = jnp.exp(-rate * (x + 1))
    total = fall * (1 + _geometric_wings(x, rate))
    cut_square = (x + 1) * (x + 1 + 2 * odds) + square
    return cut * (x + 1 + odds) / total, (2 * square - cut * cut_square) / total
