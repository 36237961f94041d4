"""The joint density of bandwidths and data, from prepared arrays."""

import math
from collections.abc import Hashable, Iterable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpyro.distributions import biject_to, constraints

from bayes_orthant.bandwidth.priors import Prior, representable
from bayes_orthant.bandwidth.sources import Sources, Targets
from bayes_orthant.sums.devices import in_tiles
from bayes_orthant.sums.leave_one_out import leave_out
from bayes_orthant.sums.terms import add_rows

_TILE = 2**16  # kernel values


def free_log_density(
    sources: Sources, priors: Sequence[Prior], targets: Targets, t: Float[Array, " d"]
) -> tuple[Float[Array, ""], Float[Array, " d"]]:
    """The log joint density in the priors' free coordinates, and its gradient, in one pass.

    The priors and the Jacobian are NumPyro's, so that they owe nothing to the quadrature's. A vague
    prior has mass where h is no longer a double; there the log density carries on as a line.
    """
    inside = jnp.clip(t, *representable(priors))
    (h, log_priors), (stretch, prior_slopes) = jax.jvp(
        partial(_bandwidths_and_priors, priors), [inside], [jnp.ones_like(t)]
    )
    on_tile = partial(_log_likelihood, sources, h, stretch)
    m = len(targets.rows)
    size = math.gcd(m, 1 << (_TILE // sources.data.size).bit_length())
    parts = on_tile(targets) if size == m else jax.lax.map(on_tile, in_tiles(targets, size)).sum(0)
    gradient = prior_slopes + parts[1:]
    value = log_priors.sum() + parts[0] + gradient @ (t - inside)
    return jnp.where(jnp.isfinite(value), value, -jnp.inf), gradient


def _log_likelihood(
    sources: Sources, h: Float[Array, " d"], stretch: Float[Array, " d"], targets: Targets
) -> Float[Array, " d+1"]:
    """The log likelihood, then its slope in each column's t, where dh/dt is `stretch`.

    The sums of `sums.tiles` write out each column apart, which is quicker to run for many targets
    but takes several times as long to compile in a sampler.
    """
    kernel = sources.kernel
    x, rows, counts = map(jnp.asarray, targets)
    data, weights, log_start = map(jnp.asarray, sources[1:])
    (log_weights, _, own), log_factors = leave_out(weights, log_start, rows)
    terms = jnp.where(jnp.arange(len(data)) == rows[:, None], own[:, None], log_weights)
    groups = _like_columns(
        column if jax.tree.leaves(factor) else (factor, kernel.atoms[column])
        for column, factor in enumerate(kernel.factors)
    )
    slopes = []
    for columns in groups:
        pairs = partial(
            kernel.column_logpdf, columns[0], data.T[columns, None], x.T[columns, :, None]
        )
        logs, slope = jax.jvp(pairs, [h[columns, None, None]], [stretch[columns, None, None]])
        logs, slope = jax.lax.optimization_barrier((logs, jnp.where(logs > -jnp.inf, slope, 0)))
        terms = jnp.where(terms > -jnp.inf, terms + sum(logs), -jnp.inf)
        slopes.append(slope)
    top = jnp.maximum(terms.max(axis=1), jnp.finfo(terms.dtype).min)
    shares = jnp.exp(terms - top[:, None])
    totals = add_rows(shares)
    value = counts @ jnp.where(counts > 0, top + jnp.log(totals) + log_factors, 0)
    shares *= jnp.where(totals > 0, counts / totals, 0)[:, None]
    gradient = jnp.concatenate([jnp.tensordot(slope, shares) for slope in slopes])
    return jnp.append(value, gradient[np.argsort(np.concatenate(groups))])


def _like_columns(parts: Iterable[Hashable]) -> list[Int[np.ndarray, " _"]]:
    """Columns with equal keys, which are evaluated together and so compiled once."""
    groups: dict[Hashable, list[int]] = {}
    for column, key in enumerate(parts):
        groups.setdefault(key, []).append(column)
    return [np.array(columns) for columns in groups.values()]


def _bandwidths_and_priors(priors: Sequence[Prior], t: Array) -> tuple[Array, Array]:
    """Each column's h, and the log prior density of its t."""

    def one(prior: Prior, t: Array) -> Array:
        low, high = prior.bounds
        bounded = high < math.inf
        onto = biject_to(
            constraints.interval(low, high) if bounded else constraints.greater_than(low)
        )
        h = onto(t)
        return jnp.stack([h, prior.distribution().log_prob(h) + onto.log_abs_det_jacobian(t, h)])

    groups = _like_columns(map(jax.tree.structure, priors))
    parts = []
    for columns in groups:
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(priors[c] for c in columns))
        parts.append(jax.vmap(one)(stacked, t[columns]))
    both = jnp.concatenate(parts)[np.argsort(np.concatenate(groups))]
    return both[:, 0], both[:, 1]
