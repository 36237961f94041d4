"""Preparing a sample within fixed shapes, for a trace: rows of weight 0 are padding."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from bayes_orthant.numerics.control import fixed


def collapse(
    values: Float[Array, "n d"], weights: Float[Array, " n"], noise: float = 0.0
) -> tuple[Float[Array, "n d"], Float[Array, " n"], Int[Array, " n"]]:
    """The distinct rows in order and then padding, their weights, and each row's place among them.

    Equal rows share their gradient. Values within a relative `noise` count as equal.
    """
    n, live = len(values), weights > 0
    values = jnp.where(live[:, None], values, fixed(values[jnp.argmax(live)])[None])
    keys = fixed(jnp.where(live[:, None], values, jnp.inf))
    order = jnp.lexsort(tuple(keys.T[::-1]))
    keys = keys[order]
    first = jnp.append(True, (keys[1:] * (1 - noise) > keys[:-1]).any(axis=1))
    places = jnp.cumsum(first) - 1
    index = jnp.zeros(n, places.dtype).at[order].set(places)
    totals = jnp.zeros_like(weights).at[index].add(weights)
    shares = fixed(weights / jnp.where(live, totals[index], 1))
    moves = jnp.zeros_like(values).at[index].add(shares[:, None] * (values - fixed(values)))
    rows = jnp.zeros_like(values).at[index].max(fixed(values)) + moves
    return jnp.where(totals[:, None] > 0, rows, rows[:1]), totals, index


def resolution(column: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, ""]:
    """The step to which a column is rounded, 0 if it has no ties, as `rows.resolution` has it."""
    levels, counts, _ = collapse(column[:, None], weights * (column > 0), noise=1e-12)
    levels, distinct = levels[:, 0], jnp.count_nonzero(counts)
    support = jnp.append(jnp.minimum(counts[1:], counts[:-1]), jnp.zeros(2, counts.dtype))
    gaps = jnp.where(support > 0, jnp.pad(jnp.diff(levels), (0, 2)), jnp.inf)
    order = jnp.argsort(gaps)
    gaps, support = gaps[order], support[order]
    stray = (distinct > 2) & (support[0] <= 1) & (gaps[0] < 0.22 * gaps[1])
    running = jnp.cumsum(support) - stray * support[0]
    step = gaps[jnp.argmax(running > running[-1] / 4)]
    tied = jnp.maximum(counts - 1, 0).sum() > 1e-4 * distinct
    return jnp.where(distinct > 1, jnp.where(tied, step, 0), levels[0] / 10 * distinct)


def frequencies(weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """Whole weights as they are, and others over the largest, as `weights.frequencies` has it."""
    whole = (abs(weights - jnp.round(weights)) <= 1e-12 * weights).all()
    return weights / jnp.where(whole, 1, abs(weights).max())
