"""Weighted sums over all pairs of targets and sources, in logs and in linear memory.

`targets` and `sources` are pytrees of arrays with first axes m and n, and `shared` is any pytree.
`pair(shared, target, source)` sees a tile at a time, with leaves of shapes (T, 1, ...) and
(1, S, ...), and must get all its arrays through those arguments. The sums can be traced, mapped
and differentiated to any order.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from bayes_orthant.numerics.arrays import AnyArray
from bayes_orthant.sums.devices import across_devices
from bayes_orthant.sums.sweep import sweep
from bayes_orthant.sums.terms import (
    Live,
    Pair,
    Sources,
    Summand,
    Targets,
    length,
    normalise,
    row_sums,
)

# Up to this many pairs, loops would cost more to compile than they save.
_AT_ONCE = 2**18


def log_sum(
    pair: Pair,
    shared: PyTree,
    targets: PyTree,
    sources: PyTree,
    log_weights: Float[AnyArray, "n ..."],
    skip: Int[AnyArray, " m"] | None = None,
    *,
    own_log_weights: Float[AnyArray, " m"] | None = None,
    live: Live | None = None,
) -> Array:
    """log Σ_j exp(log_weights[j] + pair(shared, target_i, source_j)) for each target.

    Args:
        log_weights: shape (n,), or (n, k) for k sums that share their pairs.
        skip: the source that each target leaves out, −1 for none; shape (m,).
        own_log_weights: the weight with which that source enters after all; shape (m,). It goes
            with `log_weights` of shape (n,) only.
        live: how many targets and sources are not padding. Later sources must have weight 0,
            and the results of later targets mean nothing.

    Returns:
        Shape (m,) or (m, k). An empty sum is −inf, with a gradient of zero.
    """
    summand, log_weights = Summand(pair, shared), jnp.asarray(log_weights)
    targets = Targets(targets, skip, own_log_weights)  # type: ignore[arg-type]

    def one_sum(log_weights: Array) -> Array:
        return _reduce(summand, targets, sources, log_weights, None, live)[0]

    if log_weights.ndim == 1:
        return one_sum(log_weights)

    # Sum under the largest of each source's weights, and average the others' ratios to it.
    scale = _finite_or_zero(lax.stop_gradient(log_weights).max(axis=0, initial=-jnp.inf))
    relative = log_weights - scale[None]
    envelope = lax.stop_gradient(relative).max(axis=1)
    ratios = jnp.exp(relative - _finite_or_zero(envelope)[:, None])
    log_total, means = _reduce(summand, targets, sources, envelope, ratios, live)
    safe = means > float(jnp.finfo(means.dtype).tiny) ** 0.4
    shared_pass = log_total[:, None] + scale[None] + jnp.log(jnp.where(safe, means, 1))
    # A mean that is small enough to have lost terms to underflow sends each sum its own way.
    lost = ~safe & (log_total > -jnp.inf)[:, None] & (log_weights > -jnp.inf).any(axis=0)[None]
    return lax.cond(
        lost.any(),
        lambda: lax.map(one_sum, log_weights.T).T,
        lambda: jnp.where(safe | jnp.isnan(means), shared_pass, -jnp.inf),
    )


def weighted_means(
    pair: Pair,
    shared: PyTree,
    targets: PyTree,
    sources: PyTree,
    log_weights: Float[Array, "n ..."],
    skip: Int[Array, " m"] | None = None,
    *,
    own_log_weights: Float[Array, " m"] | None = None,
    live: Live | None = None,
) -> tuple[Array, Array]:
    """`log_sum`, and the means of k values under its terms.

    Here `pair` returns the log term and a tuple of k values, and `log_weights` has shape (n,).

    Returns:
        The log totals (m,) and the means (m, k), which are 0 where the sum is empty.
    """
    targets = Targets(targets, skip, own_log_weights)
    return _reduce(Summand(pair, shared), targets, sources, log_weights, None, live)


def _reduce(
    summand: Summand,
    targets: Targets,
    points: PyTree,
    log_weights: Array,
    columns: Array | None,
    live: Live | None,
) -> tuple[Array, Array]:
    m, n = length(targets), len(log_weights)
    sources = Sources(points, jnp.arange(n), log_weights, columns)
    targets, sources = jax.tree.map(jnp.asarray, (targets, sources))
    if m * n > _AT_ONCE or (live is not None and m * n):
        return across_devices(sweep, targets, (summand, sources), (m, n) if live is None else live)
    terms, values = summand(targets, sources)
    shift = _finite_or_zero(lax.stop_gradient(terms).max(axis=1, initial=-jnp.inf))
    return normalise(row_sums(jnp.exp(terms - shift[:, None]), values, columns), shift)


def _finite_or_zero(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
