"""Logarithms for a pair of points, with no transcendental call that depends on both."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def floats(*values: ArrayLike) -> list[Array]:
    """The values as arrays of their common floating dtype, each in its own shape."""
    values = tuple(jnp.asarray(v) if isinstance(v, list | tuple) else v for v in values)
    dtype = jnp.result_type(*values, float)
    return [jnp.asarray(value, dtype) for value in values]


def positive(value: Array) -> tuple[Array, Array]:
    """Where a value is positive and finite, and the value with 1 elsewhere to spare gradients."""
    valid = (value > 0) & (value < jnp.inf)
    return valid, jnp.where(valid, value, 1)


def whole(value: Array) -> tuple[Array, Array]:
    """Where a value is one of 0, 1, 2, ..., and the value with 0 elsewhere."""
    valid = (value >= 0) & (value < jnp.inf) & (value == jnp.floor(value))
    return valid, jnp.where(valid, value, 0)


def polynomial(coefficients: list[float], value: Array) -> Array:
    """Σ_k coefficients[k] value^k, unrolled so that it fuses with its neighbours."""
    total = jnp.full_like(value, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * value + coefficient
    return total


def log_odds(s: Array) -> Array:
    """log((1 + s)/(1 − s)) for |s| ≤ 1/3, by its series."""
    terms = 16 if s.dtype == jnp.float64 else 7
    return s * polynomial([2 / (2 * k + 1) for k in range(terms)], s * s)


def log_ratio(u: Array, x: Array, gap: Array | None = None) -> Array:
    """log(u/x) for positive u and x, to full relative accuracy; `gap` is u − x, if known better."""
    s = (u - x if gap is None else gap) / (u + x)
    return jnp.where(jnp.abs(s) < 1 / 3, log_odds(s), jnp.log(u) - jnp.log(x))
