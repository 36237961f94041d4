"""Kernels that are laws of u/x, so that h has no unit and the width grows in proportion to x.

At x = 0 each collapses to a point, and its density is 0.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from scipy.special import zeta

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.separated import Separated, separated_normal
from bayes_orthant.numerics.arrays import Arr, Real, floats, namespace, positive
from bayes_orthant.numerics.special import log_odds, paired_log_ratio, polynomial

_LOG_GAMMA_SERIES = [float((-1) ** k * zeta(k) / k) for k in range(2, 26)]


class LogNormal1(Kernel):
    """`lognorm(2√log(1 + h), scale=x)`, whose median is x.

    >>> round(float(LogNormal1().logpdf(2.0, 2.3, 0.1)), 4)
    -1.1555
    """

    name = "lognormal1"
    bandwidth_power = 0

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        (u_valid, u), (x_valid, x), (h_valid, h) = map(positive, floats(u, x, h))
        log = _log_normal(u, paired_log_ratio(u, x), 2 * jnp.sqrt(jnp.log1p(h)))
        return jnp.where(u_valid & x_valid & h_valid, log, -jnp.inf)

    def _mean_shift(self, x: Array, h: Array) -> Array:
        return x * h * (h + 2)

    def _variance(self, x: Array, h: Array) -> Array:
        return x**2 * (1 + h) ** 4 * jnp.expm1(4 * jnp.log1p(h))

    def _width(self, x: Arr, h: Arr) -> Real:
        xp, _ = namespace(x)
        return 2 * x * xp.sqrt(xp.log1p(h))

    def _bandwidth_for(self, x: Arr, width: Arr) -> Real:
        return namespace(x)[0].expm1((width / x) ** 2 / 4)


class LogNormal2(Kernel):
    """`lognorm(h, scale=x exp(h²))`, whose mode is x.

    >>> round(float(LogNormal2().logpdf(2.0, 2.3, 0.1)), 4)
    -0.4309
    """

    name = "lognormal2"
    bandwidth_power = 0
    _power_law = (1, 1, 1)

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        (u_valid, u), (x_valid, x), (h_valid, h) = map(positive, floats(u, x, h))
        log = _log_normal(u, paired_log_ratio(u, x) - h**2, h)
        return jnp.where(u_valid & x_valid & h_valid, log, -jnp.inf)

    def _mean_shift(self, x: Array, h: Array) -> Array:
        return x * jnp.expm1(1.5 * h**2)

    def _variance(self, x: Array, h: Array) -> Array:
        return x**2 * jnp.exp(3 * h**2) * jnp.expm1(h**2)

    @np.errstate(all="ignore")
    def separated(self, x: np.ndarray, u: np.ndarray, h: float) -> Separated | None:
        normal = separated_normal(np.log(x / u[0]) + h**2, np.log(u / u[0]), h)
        if normal is None or not h > 1e-5:
            return None
        return normal._replace(at_u=normal.at_u - np.log(u))


class Weibull(Kernel):
    """`weibull_min(1/h, scale=x/Γ(1 + h))`, whose mean is x.

    For h ≥ 1 the kernel exists, but its integral over the target is infinite.

    >>> round(float(Weibull().logpdf(2.0, 2.3, 0.1)), 4)
    -0.437
    """

    name = "weibull"
    bandwidth_power = 0
    _mean_is_target = True
    _power_law = (math.pi / math.sqrt(6), 1, 1)

    @property
    def useful_bandwidths(self) -> tuple[float, float]:
        return 0.0, 1.0

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        datum, x, h = floats(u, x, h)
        (u_valid, u), (x_valid, x), (h_valid, h) = map(positive, (datum, x, h))
        z = (paired_log_ratio(u, x) + _log_gamma_curvature(h)) / h - np.euler_gamma
        in_range = z < math.log(jnp.finfo(z.dtype).max) - 1
        log = z - jnp.exp(jnp.where(in_range, z, 0)) - jnp.log(h) - jnp.log(u)
        at_zero = jnp.where(h == 1, -jnp.log(x), jnp.where(h > 1, jnp.inf, -jnp.inf))
        log = jnp.where(datum == 0, at_zero, jnp.where(u_valid & in_range, log, -jnp.inf))
        return jnp.where(x_valid & h_valid, log, -jnp.inf)

    def _variance(self, x: Array, h: Array) -> Array:
        return x**2 * jnp.expm1(_log_gamma_curvature(2 * h) - 2 * _log_gamma_curvature(h))


class BirnbaumSaunders(Kernel):
    """`fatiguelife(√h, scale=x)`, whose median is x.

    >>> round(float(BirnbaumSaunders().logpdf(2.0, 2.3, 0.1)), 4)
    -0.5562
    """

    name = "birnbaum_saunders"
    bandwidth_power = 0
    _power_law = (1, 1, 0.5)

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        (u_valid, u), (x_valid, x), (h_valid, h) = map(positive, floats(u, x, h))
        # log((u + x)/√(ux)), with the larger of the two taken out of the sum.
        above = u > x
        small, large = jnp.where(above, x, u), jnp.where(above, u, x)
        half_ratio = jnp.where(above, 0.5, -0.5) * (jnp.log(u) - jnp.log(x))
        log_sum = half_ratio + log_odds(small / (small + 2 * large))
        exponent = (u - x) / x * ((u - x) / u) / (2 * h)
        log = log_sum - exponent - jnp.log(u) - jnp.log(8 * math.pi * h) / 2
        return jnp.where(u_valid & x_valid & h_valid, log, -jnp.inf)

    def _mean_shift(self, x: Array, h: Array) -> Array:
        return x * h / 2

    def _variance(self, x: Array, h: Array) -> Array:
        return x**2 * h * (1 + 1.25 * h)


def _log_normal(u: Array, centred_log: Array, sigma: Array) -> Array:
    """The log-normal log density at u, given log u less its mean."""
    return -((centred_log / sigma) ** 2) / 2 - jnp.log(u) - jnp.log(math.sqrt(2 * math.pi) * sigma)


def _log_gamma_curvature(h: Array) -> Array:
    """log Γ(1 + h) + γh, to full relative accuracy as h falls to 0."""
    small = jnp.where(h < 0.25, h, 0)
    series = small**2 * polynomial(_LOG_GAMMA_SERIES, small)
    return jnp.where(h < 0.25, series, gammaln(1 + h) + np.euler_gamma * h)
