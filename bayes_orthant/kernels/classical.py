"""Symmetric kernels. They are densities on the whole line; an estimate cuts them off at zero."""

import math

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.typing import ArrayLike

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.separated import Separated, separated_normal
from bayes_orthant.numerics.logs import floats, positive


class Gaussian(Kernel):
    """`norm(x, h)`: h is the standard deviation.

    >>> round(float(Gaussian().logpdf(-1.0, 0.0, 1.0)), 4)
    -1.4189
    """

    name = "gaussian"
    bandwidth_power = 1

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        u, x, h = floats(u, x, h)
        h_valid, h = positive(h)
        finite = jnp.isfinite(u) & jnp.isfinite(x)
        z = jnp.where(finite, u - x, 0) / h
        log = -(z**2) / 2 - jnp.log(math.sqrt(2 * math.pi) * h)
        return jnp.where(finite & h_valid, log, -jnp.inf)

    def support(self, x: ArrayLike, h: ArrayLike) -> tuple[Array, Array]:
        _, high = super().support(x, h)
        return -high, high

    def mean_shift(self, x: ArrayLike, h: ArrayLike) -> Array:
        return jnp.zeros_like(jnp.add(*floats(x, h)))

    def variance(self, x: ArrayLike, h: ArrayLike) -> Array:
        x, h = floats(x, h)
        return h**2 + jnp.zeros_like(x)

    @np.errstate(all="ignore")
    def separated(self, x: np.ndarray, u: np.ndarray, h: float) -> Separated | None:
        return separated_normal(x, u, h)

    def _width(self, x: np.ndarray, h: np.ndarray) -> np.ndarray:
        return h

    def _bandwidth_for(self, x: np.ndarray, width: np.ndarray) -> np.ndarray:
        return width


class Epanechnikov(Kernel):
    """3(1 − z²)/(4h) for z = (u − x)/h between −1 and 1: h is the half-width.

    >>> float(jnp.exp(Epanechnikov().logpdf(2.0, 2.0, 0.75)).round(4))
    1.0
    """

    name = "epanechnikov"
    bandwidth_power = 1

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        u, x, h = floats(u, x, h)
        h_valid, h = positive(h)
        inside = jnp.abs(u - x) < h
        gap = jnp.where(inside, u - x, 0)
        log = jnp.log((h - gap) / h * ((h + gap) / h)) + jnp.log(0.75 / h)
        return jnp.where(inside & h_valid, log, -jnp.inf)

    def support(self, x: ArrayLike, h: ArrayLike) -> tuple[Array, Array]:
        x, h = floats(x, h)
        return x - h, x + h

    def mean_shift(self, x: ArrayLike, h: ArrayLike) -> Array:
        return jnp.zeros_like(jnp.add(*floats(x, h)))

    def variance(self, x: ArrayLike, h: ArrayLike) -> Array:
        x, h = floats(x, h)
        return h**2 / 5 + jnp.zeros_like(x)

    def kinks(self, u: npt.ArrayLike, h: npt.ArrayLike) -> np.ndarray:
        u, h = np.asarray(u, float), np.asarray(h, float)
        return np.unique([u - h, u + h])

    def _width(self, x: np.ndarray, h: np.ndarray) -> np.ndarray:
        return h / math.sqrt(5)

    def _bandwidth_for(self, x: np.ndarray, width: np.ndarray) -> np.ndarray:
        return width * math.sqrt(5)
