"""The inverse gamma kernel, and the inverse Gaussian kernel with its reciprocals."""

import math

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.typing import ArrayLike

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.numerics.logs import floats, positive
from bayes_orthant.numerics.special import deviance, gamma_logpdf


class InverseGamma(Kernel):
    """`invgamma(1/(xh) − 1, scale=1/h)`, whose mode is x. It exists for 0 < x < 1/h.

    >>> round(float(InverseGamma().logpdf(2.0, 2.3, 0.1)), 4)
    -1.342
    """

    name = "inverse_gamma"
    bandwidth_power = -1

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        (u_valid, u), (x_valid, x), (h_valid, h) = map(positive, floats(u, x, h))
        exists, room = positive(1 - x * h)
        # A multiple of the gamma kernel of 1/u about 1/x, written so as not to round 1/u.
        peak = gamma_logpdf(1 / x, 1 / x, h) + jnp.log(room) - 2 * jnp.log(x)
        log = peak - deviance(u, x) / u / (x * h)
        return jnp.where(u_valid & x_valid & h_valid & exists, log, -jnp.inf)

    def mean_shift(self, x: ArrayLike, h: ArrayLike) -> Array:
        x, h = floats(x, h)
        finite, room = positive(1 - 2 * x * h)
        return jnp.where(finite, 2 * x**2 * h / room, jnp.inf)

    def variance(self, x: ArrayLike, h: ArrayLike) -> Array:
        x, h = floats(x, h)
        finite, room = positive(1 - 3 * x * h)
        return jnp.where(finite, x**3 * h / (room * (room + x * h) ** 2), jnp.inf)

    def kinks(self, u: npt.ArrayLike, h: npt.ArrayLike) -> np.ndarray:
        return np.unique(1 / np.asarray(h, float))

    def _width(self, x: np.ndarray, h: np.ndarray) -> np.ndarray:
        return x * np.sqrt(np.minimum(x * h, 1))

    def _bandwidth_for(self, x: np.ndarray, width: np.ndarray) -> np.ndarray:
        return np.minimum((width / x) ** 2, 0.9) / x


class InverseGaussian(Kernel):
    """`invgauss(xh, scale=1/h)`, whose mean is x. Its integral over the target is infinite.

    >>> round(float(InverseGaussian().logpdf(2.0, 2.3, 0.1)), 4)
    -0.8499
    """

    name = "inverse_gaussian"
    bandwidth_power = -1

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        (u_valid, u), (x_valid, x), (h_valid, h) = map(positive, floats(u, x, h))
        gap = (u - x) / x
        log = -gap * (gap / (2 * h * u)) - 1.5 * jnp.log(u) - jnp.log(2 * math.pi * h) / 2
        return jnp.where(u_valid & x_valid & h_valid, log, -jnp.inf)

    def mean_shift(self, x: ArrayLike, h: ArrayLike) -> Array:
        return jnp.zeros_like(jnp.add(*floats(x, h)))

    def variance(self, x: ArrayLike, h: ArrayLike) -> Array:
        x, h = floats(x, h)
        return x**3 * h

    def _width(self, x: np.ndarray, h: np.ndarray) -> np.ndarray:
        return x * np.sqrt(x * h)

    def _bandwidth_for(self, x: np.ndarray, width: np.ndarray) -> np.ndarray:
        return (width / x) ** 2 / x


class ReciprocalInverseGaussian(Kernel):
    """`recipinvgauss(h/ξ, scale=h)` with ξ = x − h, whose mean is x. It exists for x ≥ h.

    >>> round(float(ReciprocalInverseGaussian().logpdf(2.0, 2.3, 0.1)), 4)
    -0.2142
    """

    name = "reciprocal_inverse_gaussian"
    bandwidth_power = 1

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        u, x, h = floats(u, x, h)
        h_valid, h = positive(h)
        return jnp.where(h_valid, _log_reciprocal(u, x, h, -h), -jnp.inf)

    def mean_shift(self, x: ArrayLike, h: ArrayLike) -> Array:
        return jnp.zeros_like(jnp.add(*floats(x, h)))

    def variance(self, x: ArrayLike, h: ArrayLike) -> Array:
        x, h = floats(x, h)
        return h * (x + h)

    def kinks(self, u: npt.ArrayLike, h: npt.ArrayLike) -> np.ndarray:
        return np.unique(np.asarray(h, float))

    def _width(self, x: np.ndarray, h: np.ndarray) -> np.ndarray:
        return np.sqrt(h * (x + h))

    def _bandwidth_for(self, x: np.ndarray, width: np.ndarray) -> np.ndarray:
        return 2 * width**2 / (x + np.hypot(x, 2 * width))


class ReciprocalInverseGaussianMode(Kernel):
    """`recipinvgauss(h/ξ, scale=h)` with ξ = √(x² + xh), whose mode is x. It exists for x ≥ 0.

    >>> round(float(ReciprocalInverseGaussianMode().logpdf(2.0, 2.3, 0.1)), 4)
    -0.4195
    """

    name = "reciprocal_inverse_gaussian_mode"
    bandwidth_power = 1

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        u, x, h = floats(u, x, h)
        h_valid, h = positive(h)
        return jnp.where(h_valid, _log_reciprocal(u, x, h, _mode_offset(x, h)), -jnp.inf)

    def mean_shift(self, x: ArrayLike, h: ArrayLike) -> Array:
        x, h = floats(x, h)
        return _mode_offset(x, h) + h

    def variance(self, x: ArrayLike, h: ArrayLike) -> Array:
        x, h = floats(x, h)
        return h * (x + _mode_offset(x, h) + 2 * h)

    def _width(self, x: np.ndarray, h: np.ndarray) -> np.ndarray:
        return np.sqrt(h * (x + 2 * h))

    def _bandwidth_for(self, x: np.ndarray, width: np.ndarray) -> np.ndarray:
        return 2 * width**2 / (x + np.hypot(x, math.sqrt(8) * width))


def _mode_offset(x: Array, h: Array) -> Array:
    """√(x² + xh) − x."""
    inside, x = positive(x)
    return jnp.where(inside, h * jnp.sqrt(x) / (jnp.sqrt(x + h) + jnp.sqrt(x)), 0)


def _log_reciprocal(u: Array, x: Array, h: Array, offset: Array) -> Array:
    """The log of (2πhu)^(−1/2) exp(−(u − ξ)²/(2hu)), with ξ = x + offset, which must be ≥ 0."""
    exists = (x + offset >= 0) & (x < jnp.inf)
    spike = (u == 0) & (x + offset == 0)
    u_valid, u = positive(u)
    gap = jnp.where(exists, u - x - offset, 0)
    log = -(gap / u) * (gap / (2 * h)) - (jnp.log(u) + jnp.log(2 * math.pi * h)) / 2
    return jnp.where(u_valid & exists, log, jnp.where(spike, jnp.inf, -jnp.inf))
