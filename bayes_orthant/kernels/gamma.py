"""Chen's gamma kernels."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.special import gammaln

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.separated import LARGEST_TERM, Separated
from bayes_orthant.numerics.arrays import Arr, Real, floats, namespace, positive
from bayes_orthant.numerics.special import gamma_logpdf


class RootWidth(Kernel):
    """A kernel whose width is √(h(x + kh)), for a constant k."""

    bandwidth_power = 1
    _k: ClassVar[float] = 1.0

    def _width(self, x: Arr, h: Arr) -> Real:
        return h**0.5 * (x + self._k * h) ** 0.5

    def _bandwidth_for(self, x: Arr, width: Arr) -> Real:
        # The positive root, in a form that neither cancels nor overflows.
        return width * (width / (x / 2 + namespace(x)[0].hypot(x / 2, self._k**0.5 * width)))


class Gamma(RootWidth):
    """The gamma law with shape 1 + x/h and scale h: mode x, mean x + h, variance h(x + h).

    The bandwidth has the unit of the data. A datum at zero has weight only at the target zero.

    >>> round(float(Gamma().logpdf(2.0, 2.3, 0.1)), 4)
    -0.4022
    """

    name = "gamma"

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        return gamma_logpdf(u, x, h)

    def _mean_shift(self, x: Array, h: Array) -> Array:
        return h

    def _variance(self, x: Array, h: Array) -> Array:
        return h * (x + h)

    @np.errstate(all="ignore")
    def separated(self, x: np.ndarray, u: np.ndarray, h: float) -> Separated | None:
        a, z = x / h, u / h
        if not (z.min() > 0 and z.max() * np.log1p(z.max()) < LARGEST_TERM):
            return None
        inside = (a >= 0) & (a < 1e300)
        a = np.where(inside, a, 0)
        return Separated(np.where(inside, -gammaln(1 + a) - np.log(h), -np.inf), a, np.log(z), -z)


class ModifiedGamma(Kernel):
    """The gamma law with scale h and shape x/h, or 1 + (x/2h)² where x < 2h.

    Its mean is x from 2h on, which removes the slope of the density from the bias.

    >>> round(float(ModifiedGamma().logpdf(2.0, 2.3, 0.1)), 4)
    -0.2625
    """

    name = "modified_gamma"
    bandwidth_power = 1

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        u, x, h = floats(u, x, h)
        near_zero = x < 2 * h
        # Shape x/h is shape 1 + x/h times x/u, which avoids rounding x − h.
        log_ratio = jnp.log(positive(x)[1]) - jnp.log(positive(u)[1])
        mode = jnp.where(near_zero, x * (abs(x) / (4 * h)), x)
        return gamma_logpdf(u, mode, h) + jnp.where(near_zero, 0, log_ratio)

    def _mean_shift(self, x: Array, h: Array) -> Array:
        return h * jnp.maximum(1 - x / (2 * h), 0) ** 2

    def _variance(self, x: Array, h: Array) -> Array:
        return jnp.where(x < 2 * h, h**2 + x**2 / 4, x * h)

    def _width(self, x: Arr, h: Arr) -> Real:
        xp, _ = namespace(x)
        half = x / 2
        return xp.where(half < h, xp.hypot(half, h), x**0.5 * h**0.5)

    def _bandwidth_for(self, x: Arr, width: Arr) -> Real:
        xp, _ = namespace(x)
        ratio = x / width
        near = xp.sqrt(1 - xp.minimum(ratio, 2**0.5) ** 2 / 4)
        return width * xp.where(ratio < 2**0.5, near, 1 / xp.maximum(ratio, 2**0.5))

    def _kinks(self, u: Arr, h: Arr) -> list[Real]:
        return [2 * h]
