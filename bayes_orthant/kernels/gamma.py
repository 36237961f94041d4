"""Chen's gamma kernels."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.special import gammaln

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.separated import LARGEST_TERM, Separated
from bayes_orthant.numerics.logs import floats, positive
from bayes_orthant.numerics.special import gamma_logpdf


class Gamma(Kernel):
    """The gamma law with shape 1 + x/h and scale h: mode x, mean x + h, variance h(x + h).

    The bandwidth has the unit of the data. A datum at zero has weight only at the target zero.

    >>> round(float(Gamma().logpdf(2.0, 2.3, 0.1)), 4)
    -0.4022
    """

    name: ClassVar[str] = "gamma"
    bandwidth_power: ClassVar[int | None] = 1

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        return gamma_logpdf(u, x, h)

    def mean_shift(self, x: ArrayLike, h: ArrayLike) -> Array:
        return jnp.broadcast_arrays(*floats(x, h))[1]

    def variance(self, x: ArrayLike, h: ArrayLike) -> Array:
        x, h = floats(x, h)
        return h * (x + h)

    @np.errstate(all="ignore")
    def separated(self, x: np.ndarray, u: np.ndarray, h: float) -> Separated | None:
        a, z = x / h, u / h
        if not (z.min() > 0 and z.max() * np.log1p(z.max()) < LARGEST_TERM):
            return None
        inside = (a >= 0) & (a < 1e300)
        a = np.where(inside, a, 0)
        return Separated(np.where(inside, -gammaln(1 + a) - np.log(h), -np.inf), a, np.log(z), -z)

    def _width(self, x: np.ndarray, h: np.ndarray) -> np.ndarray:
        return np.sqrt(h) * np.sqrt(x + h)

    def _bandwidth_for(self, x: np.ndarray, width: np.ndarray) -> np.ndarray:
        # The positive root of h(x + h) = width², in a form that neither cancels nor overflows.
        half = x / 2
        return width * (width / (half + np.hypot(half, width)))


class ModifiedGamma(Kernel):
    """The gamma law with scale h and shape x/h, or 1 + (x/2h)² where x < 2h.

    Its mean is x from 2h on, which removes the slope of the density from the bias.

    >>> round(float(ModifiedGamma().logpdf(2.0, 2.3, 0.1)), 4)
    -0.2625
    """

    name: ClassVar[str] = "modified_gamma"
    bandwidth_power: ClassVar[int | None] = 1

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        u, x, h = floats(u, x, h)
        near_zero = x < 2 * h
        # Shape x/h is shape 1 + x/h times x/u, which avoids rounding x − h.
        log_ratio = jnp.log(positive(x)[1]) - jnp.log(positive(u)[1])
        mode = jnp.where(near_zero, x * (abs(x) / (4 * h)), x)
        return gamma_logpdf(u, mode, h) + jnp.where(near_zero, 0, log_ratio)

    def mean_shift(self, x: ArrayLike, h: ArrayLike) -> Array:
        x, h = floats(x, h)
        return h * jnp.maximum(1 - x / (2 * h), 0) ** 2

    def variance(self, x: ArrayLike, h: ArrayLike) -> Array:
        x, h = floats(x, h)
        return jnp.where(x < 2 * h, h**2 + x**2 / 4, x * h)

    def _width(self, x: np.ndarray, h: np.ndarray) -> np.ndarray:
        half = x / 2
        return np.where(half < h, np.hypot(half, h), np.sqrt(x) * np.sqrt(h))

    def _bandwidth_for(self, x: np.ndarray, width: np.ndarray) -> np.ndarray:
        ratio = x / width
        near = np.sqrt(1 - np.minimum(ratio, 2**0.5) ** 2 / 4)
        return width * np.where(ratio < 2**0.5, near, 1 / np.maximum(ratio, 2**0.5))

    def kinks(self, u: Any, h: Any) -> np.ndarray:
        return np.unique(np.multiply(2.0, h))
