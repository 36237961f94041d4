"""Special functions of the gamma kernels, arranged for sums over many pairs."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike


def floats(*values: ArrayLike) -> list[Array]:
    """The values as arrays of their common floating type."""
    dtype = jnp.result_type(*values, float)
    return [jnp.asarray(value, dtype) for value in values]


def deviance(x: ArrayLike, u: ArrayLike) -> Array:
    """x log(x/u) + u − x, for positive x and u."""
    x, u = floats(x, u)
    v = (u - x) / (u + x)
    series = sum(v ** (2 * k + 1) / (2 * k + 1) for k in range(1, 8))
    far = x * (jnp.log(x) - jnp.log(u)) + (u - x)
    return jnp.where(abs(v) < 0.1, (u - x) * v - 2 * x * series, far)


def gamma_logpdf(u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
    """The log density at u of the gamma law with shape 1 + x/h and scale h."""
    u, x, h = floats(u, x, h)
    a, v, y = x / h, jnp.where(u > 0, u, h), jnp.where(x > 0, x, 1)
    plain = a * (jnp.log(v) - jnp.log(h)) - u / h - gammaln(1 + a) - jnp.log(h)
    r = 1 / jnp.maximum(a, 20)
    stirling = r / 12 - r**3 / 360 + r**5 / 1260 - r**7 / 1680
    large = -deviance(y, v) / h - (jnp.log(2 * jnp.pi * y) + jnp.log(h)) / 2 - stirling
    inside = (x >= 0) & ((u > 0) | ((u == 0) & (x == 0)))
    return jnp.where(inside, jnp.where(a < 20, plain, large), -jnp.inf)
