"""Weighted sums over all pairs of targets and sources, a tile at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Pair = Callable[[Any, Any, Any], Any]


def _rows(pair: Pair, shared: Any, targets: Any, sources: Any, skip: Any, reduce: Any) -> Any:
    m, n = (len(jax.tree.leaves(tree)[0]) for tree in (targets, sources))
    skip = jnp.full(m, -1) if skip is None else skip
    sources = jax.tree.map(lambda a: a[None], sources)

    @jax.checkpoint
    def row(item: Any) -> Any:
        out = pair(shared, jax.tree.map(lambda a: a[None, None], item[0]), sources)
        return reduce(
            jax.tree.map(lambda a: jnp.broadcast_to(a, (1, n))[0], out), jnp.arange(n) != item[1]
        )

    return jax.lax.map(row, (targets, skip), batch_size=min(m, max(1, 2**18 // n)))


def _total(terms: Array, log_weights: Array, keep: Array) -> tuple[Array, Array]:
    terms = jnp.where(keep & (log_weights > -jnp.inf), terms + log_weights, -jnp.inf)
    top = jax.lax.stop_gradient(terms.max())
    shift = jnp.where(jnp.isfinite(top), top, 0)
    scaled = jnp.exp(terms - shift)
    total = jnp.where(top == -jnp.inf, 1, scaled.sum())
    return jnp.where(top == -jnp.inf, top, shift + jnp.log(total)), scaled / total


def log_sum(
    pair: Pair,
    shared: Any,
    targets: Any,
    sources: Any,
    log_weights: Array,
    skip: Array | None = None,
) -> Array:
    """log Σ_j exp(log_weights[j] + pair(shared, target_i, source_j))."""

    def reduce(terms: Array, keep: Array) -> Array:
        if log_weights.ndim == 1:
            return _total(terms, log_weights, keep)[0]
        return jax.vmap(lambda column: _total(terms, column, keep)[0], 1)(log_weights)

    return _rows(pair, shared, targets, sources, skip, reduce)


def weighted_means(
    pair: Pair,
    shared: Any,
    targets: Any,
    sources: Any,
    log_weights: Array,
    skip: Array | None = None,
) -> tuple[Array, Array]:
    """The log sum, and the means of the pair's values under its terms."""

    def reduce(out: Any, keep: Array) -> tuple[Array, Array]:
        total, shares = _total(out[0], log_weights, keep)
        return total, jnp.where(shares > 0, jnp.stack(out[1]), 0) @ shares

    return _rows(pair, shared, targets, sources, skip, reduce)
