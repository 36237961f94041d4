"""The gamma log density, accurate at any x/h and arranged for sums over many pairs.

Arguments arrive as a column of targets and a row of data. Logarithms and reciprocals are taken of
each argument alone, so that a pair costs only arithmetic, which vectorises: in double precision
`log` and `gammaln` would each cost more than all the rest.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from bayes_orthant.numerics.logs import floats

# From this x/h on, Stirling's series is good to 1e-14.
_LARGE = 8.0
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)

# Below it, log Γ(1 + a) = a (a − 1) P(a) / Q(a) to 3e-13. The ratio interpolates at the sixteen
# Chebyshev nodes in log(1 + a); its coefficients are positive, so nothing cancels.
_P = (
    0.5772156649015164,
    1.4334002056901898,
    1.3199343751672974,
    0.5622190525081293,
    0.11352021211481665,
    0.010092404164390962,
    0.0003263129432292165,
    2.3624652827893507e-06,
)
_Q = (
    1.0,
    2.9081878339101683,
    3.2530945880484508,
    1.7725774160976562,
    0.49415439972016706,
    0.0682890519775685,
    0.004216729043920621,
    9.313127231706355e-05,
    4.169378795030614e-07,
)

# 2 (atanh v − v) / v³ in powers of v².
_ATANH = tuple(2 / k for k in range(3, 15, 2))


def polynomial(coefficients: Sequence[float], z: Array) -> Array:
    """Σ coefficients[k] zᵏ, of degree one or more, unrolled so that it fuses with its caller."""
    total = coefficients[-1] * z
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * z
    return total + coefficients[0]


def deviance(x: ArrayLike, u: ArrayLike) -> Array:
    """x log(x/u) + u − x for positive x and u, without cancellation where they are close."""
    x, u = floats(x, u)
    gap = u - x
    # XLA writes a quotient to memory if it is used twice; a product it keeps in registers.
    v = gap * (1 / (u + x))
    near = v * (gap - x * (v * v) * polynomial(_ATANH, v * v))
    far = x * (jnp.log(x) - jnp.log(u)) + gap
    series_reach = 0.1 if x.dtype == jnp.float64 else 1 / 3
    return lax.select(v * v < series_reach**2, near, far)


@jax.jit
def gamma_logpdf(u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
    """The log density at u of the gamma law with shape 1 + x/h and scale h.

    It is −inf where u or x is negative or infinite. Derivatives are finite at zeros.
    """
    return _with_partials(*floats(u, x, h))


def _gamma_logpdf(u: Array, x: Array, h: Array) -> Array:
    bad_u, bad_x = (u < 0) | (u == jnp.inf), (x < 0) | (x == jnp.inf)
    outside = bad_u | bad_x | ((u == 0) & (x > 0))
    # Each branch gets harmless arguments where it is not taken, or its derivatives would be NaN.
    u, x = jnp.where(bad_u, 1, u), jnp.where(bad_x, 1, x)
    positive_u, positive_x = jnp.where(u == 0, 1, u), jnp.where(x == 0, 1, x)
    rate, log_h = 1 / h, jnp.log(h)
    small = x * rate < _LARGE

    a = jnp.where(small, x * rate, 0)
    log_gamma_over_a = (a - 1) * polynomial(_P, a) / polynomial(_Q, a)
    plain = a * (jnp.log(positive_u) - log_h - log_gamma_over_a) - (u * rate + log_h)

    r = jnp.where(small, 0, h * (1 / positive_x))
    log_peak = -0.5 * (math.log(2 * math.pi) + jnp.log(positive_x) + log_h)
    saddle = log_peak - r * polynomial(_STIRLING, r * r) - deviance(positive_x, positive_u) * rate
    return jnp.where(outside, -jnp.inf, jnp.where(small, plain, saddle))


def _partials(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Take each partial derivative forwards, so that reverse mode stores no intermediate."""
    value = _with_partials(*primals)
    change = jnp.zeros_like(value)
    for k, (primal, tangent) in enumerate(zip(primals, tangents, strict=True)):
        if not isinstance(tangent, SymbolicZero):

            def along(moved: Array, k: int = k) -> Array:
                return _gamma_logpdf(*(moved if i == k else p for i, p in enumerate(primals)))

            change += jax.jvp(along, (primal,), (jnp.ones_like(primal),))[1] * tangent
    return value, change


_with_partials = jax.custom_jvp(_gamma_logpdf)
_with_partials.defjvp(_partials, symbolic_zeros=True)
