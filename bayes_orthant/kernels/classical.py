"""Symmetric kernels. They are densities on the whole line; an estimate cuts them off at zero."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.separated import Separated, separated_normal
from bayes_orthant.numerics.arrays import Arr, Real, floats, positive


class Gaussian(Kernel):
    """`norm(x, h)`: h is the standard deviation.

    >>> round(float(Gaussian().logpdf(-1.0, 0.0, 1.0)), 4)
    -1.4189
    """

    name = "gaussian"
    bandwidth_power = 1
    _mean_is_target = True
    _power_law = (1, 0, 1)

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        u, x, h = floats(u, x, h)
        h_valid, h = positive(h)
        finite = jnp.isfinite(u) & jnp.isfinite(x)
        z = jnp.where(finite, u - x, 0) / h
        log = -(z**2) / 2 - jnp.log(math.sqrt(2 * math.pi) * h)
        return jnp.where(finite & h_valid, log, -jnp.inf)

    def _support(self, x: Array, h: Array) -> tuple[Array, Array]:
        return jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf)

    def _variance(self, x: Array, h: Array) -> Array:
        return h**2

    @np.errstate(all="ignore")
    def separated(self, x: np.ndarray, u: np.ndarray, h: float) -> Separated | None:
        return separated_normal(x, u, h)


class Epanechnikov(Kernel):
    """3(1 − z²)/(4h) for z = (u − x)/h between −1 and 1: h is the half-width.

    >>> float(jnp.exp(Epanechnikov().logpdf(2.0, 2.0, 0.75)).round(4))
    1.0
    """

    name = "epanechnikov"
    bandwidth_power = 1
    _mean_is_target = True
    _power_law = (1 / math.sqrt(5), 0, 1)

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        u, x, h = floats(u, x, h)
        h_valid, h = positive(h)
        inside = jnp.abs(u - x) < h
        gap = jnp.where(inside, u - x, 0)
        log = jnp.log((h - gap) / h * ((h + gap) / h)) + jnp.log(0.75 / h)
        return jnp.where(inside & h_valid, log, -jnp.inf)

    def _support(self, x: Array, h: Array) -> tuple[Array, Array]:
        return x - h, x + h

    def _variance(self, x: Array, h: Array) -> Array:
        return h**2 / 5

    def _kinks(self, u: Arr, h: Arr) -> list[Real]:
        return [u - h, u + h]
