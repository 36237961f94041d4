"""Chen's gamma kernels."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.special import floats, gamma_logpdf


class Gamma(Kernel):
    """The gamma law with shape 1 + x/h and scale h: mode x, mean x + h, variance h(x + h).

    The bandwidth has the unit of the data. A datum at zero has weight only at the target zero.

    >>> round(float(Gamma().logpdf(2.0, 2.3, 0.1)), 4)
    -0.4022
    """

    name: ClassVar[str] = "gamma"
    bandwidth_power: ClassVar[int] = 1

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        return gamma_logpdf(u, x, h)

    def mean_shift(self, x: ArrayLike, h: ArrayLike) -> Array:
        return jnp.broadcast_arrays(*floats(x, h))[1]

    def variance(self, x: ArrayLike, h: ArrayLike) -> Array:
        x, h = floats(x, h)
        return h * (x + h)

    def width(self, x: np.ndarray | float, h: np.ndarray | float) -> np.ndarray:
        return np.sqrt(h) * np.sqrt(np.add(x, h))

    def bandwidth_for(self, x: np.ndarray | float, width: np.ndarray | float) -> np.ndarray:
        # The positive root of h(x + h) = width², in a form that neither cancels nor overflows.
        half = np.divide(x, 2)
        return width * (width / (half + np.hypot(half, width)))


class ModifiedGamma(Kernel):
    """The gamma law with scale h and shape x/h, or 1 + (x/2h)² where x < 2h.

    Its mean is x from 2h on, which removes the slope of the density from the bias.

    >>> round(float(ModifiedGamma().logpdf(2.0, 2.3, 0.1)), 4)
    -0.2625
    """

    name: ClassVar[str] = "modified_gamma"
    bandwidth_power: ClassVar[int] = 1

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        u, x, h = floats(u, x, h)
        return gamma_logpdf(u, _mode(x, h), h)

    def mean_shift(self, x: ArrayLike, h: ArrayLike) -> Array:
        x, h = floats(x, h)
        return h * jnp.maximum(1 - x / (2 * h), 0) ** 2

    def variance(self, x: ArrayLike, h: ArrayLike) -> Array:
        x, h = floats(x, h)
        return h * (_mode(x, h) + h)

    def width(self, x: np.ndarray | float, h: np.ndarray | float) -> np.ndarray:
        half = np.divide(x, 2)
        return np.where(half < h, np.hypot(half, h), np.sqrt(x) * np.sqrt(h))

    def bandwidth_for(self, x: np.ndarray | float, width: np.ndarray | float) -> np.ndarray:
        ratio = np.divide(x, width)
        near = np.sqrt(1 - np.minimum(ratio, 2**0.5) ** 2 / 4)
        return width * np.where(ratio < 2**0.5, near, 1 / np.maximum(ratio, 2**0.5))

    def kinks(self, u: np.ndarray | float, h: np.ndarray | float) -> np.ndarray:
        return np.unique(np.multiply(2.0, h))


def _mode(x: Array, h: Array) -> Array:
    """The target at which the gamma kernel is the modified one at x."""
    return jnp.where(x < 2 * h, x * (abs(x) / (4 * h)), x - h)
