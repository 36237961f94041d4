"""The inverse gamma kernel, and the inverse Gaussian kernel with its reciprocals."""

import math
from abc import abstractmethod
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.gamma import RootWidth
from bayes_orthant.numerics.arrays import Arr, Real, floats, namespace, positive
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

    def _mean_shift(self, x: Array, h: Array) -> Array:
        finite, room = positive(1 - 2 * x * h)
        return jnp.where(finite, 2 * x**2 * h / room, jnp.inf)

    def _variance(self, x: Array, h: Array) -> Array:
        finite, room = positive(1 - 3 * x * h)
        return jnp.where(finite, x**3 * h / (room * (room + x * h) ** 2), jnp.inf)

    def _kinks(self, u: Arr, h: Arr) -> list[Real]:
        return [1 / h]

    def _width(self, x: Arr, h: Arr) -> Real:
        xp, _ = namespace(x)
        return x * xp.sqrt(xp.minimum(x * h, 1))

    def _bandwidth_for(self, x: Arr, width: Arr) -> Real:
        return namespace(x)[0].minimum((width / x) ** 2, 0.9) / x


class InverseGaussian(Kernel):
    """`invgauss(xh, scale=1/h)`, whose mean is x. Its integral over the target is infinite.

    >>> round(float(InverseGaussian().logpdf(2.0, 2.3, 0.1)), 4)
    -0.8499
    """

    name = "inverse_gaussian"
    bandwidth_power = -1
    _mean_is_target = True
    _power_law = (1, 1.5, 0.5)

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        (u_valid, u), (x_valid, x), (h_valid, h) = map(positive, floats(u, x, h))
        gap = (u - x) / x
        log = -gap * (gap / (2 * h * u)) - 1.5 * jnp.log(u) - jnp.log(2 * math.pi * h) / 2
        return jnp.where(u_valid & x_valid & h_valid, log, -jnp.inf)

    def _variance(self, x: Array, h: Array) -> Array:
        return x**3 * h


class _Reciprocal(RootWidth):
    """(2πhu)^(−1/2) exp(−(u − ξ)²/(2hu)), for a centre ξ ≥ 0 near x."""

    @abstractmethod
    def _offset(self, x: Array, h: Array) -> Array:
        """ξ − x."""

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        datum, x, h = floats(u, x, h)
        (u_valid, u), (h_valid, h) = positive(datum), positive(h)
        offset = self._offset(x, h)
        exists = (x + offset >= 0) & (x < jnp.inf) & h_valid
        spike = (datum == 0) & (x + offset == 0) & h_valid
        gap = jnp.where(exists, u - x - offset, 0)
        log = -(gap / u) * (gap / (2 * h)) - (jnp.log(u) + jnp.log(2 * math.pi * h)) / 2
        return jnp.where(u_valid & exists, log, jnp.where(spike, jnp.inf, -jnp.inf))

    def _mean_shift(self, x: Array, h: Array) -> Array:
        return self._offset(x, h) + h

    def _variance(self, x: Array, h: Array) -> Array:
        return h * (x + self._offset(x, h) + 2 * h)


class ReciprocalInverseGaussian(_Reciprocal):
    """`recipinvgauss(h/ξ, scale=h)` with ξ = x − h, whose mean is x. It exists for x ≥ h.

    >>> round(float(ReciprocalInverseGaussian().logpdf(2.0, 2.3, 0.1)), 4)
    -0.2142
    """

    name = "reciprocal_inverse_gaussian"

    def _offset(self, x: Array, h: Array) -> Array:
        return -h

    def _kinks(self, u: Arr, h: Arr) -> list[Real]:
        return [h]


class ReciprocalInverseGaussianMode(_Reciprocal):
    """`recipinvgauss(h/ξ, scale=h)` with ξ = √(x² + xh), whose mode is x. It exists for x ≥ 0.

    >>> round(float(ReciprocalInverseGaussianMode().logpdf(2.0, 2.3, 0.1)), 4)
    -0.4195
    """

    name = "reciprocal_inverse_gaussian_mode"
    _k: ClassVar[float] = 2.0

    def _offset(self, x: Array, h: Array) -> Array:
        inside, x = positive(x)
        return jnp.where(inside, h * jnp.sqrt(x) / (jnp.sqrt(x + h) + jnp.sqrt(x)), 0)
