"""The joint densities of bandwidths and data, as NumPyro models of prepared arrays."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.infer.util import log_density

from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.sampling.priors import Prior
from bayes_orthant.sums.blocks import pad
from bayes_orthant.sums.density import leave_one_out, log_kernel_sum


class Sources(NamedTuple):
    """An estimator but for its bandwidths: data (n, d), frequencies (n,) and log p (n,)."""

    kernel: ProductKernel
    data: Any
    weights: Any
    log_start: Any

    def padded(self) -> "Sources":
        """The same with rows of weight 0 added, up to one of a few sizes."""
        size = snug_size(len(self.data))
        weights = pad(np.asarray(self.weights, float), size, fill=0)
        return Sources(self.kernel, pad(self.data, size), weights, pad(self.log_start, size))


def snug_size(n: int) -> int:
    """The least of 48, 64, 96, 128, 192, ... that holds n: a chain pays for padding every step."""
    power = 1 << (max(n, 48) - 1).bit_length()
    return 3 * power // 4 if n <= 3 * power // 4 else power


def draw_bandwidths(priors: Sequence[Any], shape: tuple[int, ...] = ()) -> Array:
    """A site for each column's bandwidths, and the site "bandwidth" that stacks them."""
    laws = [prior.distribution() if isinstance(prior, Prior) else prior for prior in priors]
    columns = [
        numpyro.sample(f"bandwidth_{column}", law.expand(shape).to_event(len(shape)))
        for column, law in enumerate(laws)
    ]
    return jnp.asarray(numpyro.deterministic("bandwidth", jnp.stack(columns, axis=-1)))


def pointwise_model(
    sources: Sources, priors: Sequence[Any], x: Array, rows: Array, informed: Array
) -> None:
    """π(h_i) Σ_j w_j K_{x_i,h_i}(X_j)/p(X_j) for each target x_i, without a unit of rows[i].

    A row of −1 leaves nothing out. A target that is not `informed` keeps its prior.
    """
    h = draw_bandwidths(priors, (len(x),))
    kernel, data, weights, log_start = sources
    taken = jnp.where(rows >= 0, jnp.minimum(weights[rows], 1), 0)
    if len(x) == 1:  # as in a chain of its own, which needs no tiles
        left = weights - taken * (jnp.arange(len(data)) == rows)
        terms = _log_kernels(kernel, data, x[0], h[0]) + jnp.log(left) - log_start
        logs = _log_total(jnp.where(left > 0, terms, -jnp.inf))[None]
    else:
        log_weights = jnp.log(weights) - log_start
        others = log_kernel_sum(kernel, x, data, h, log_weights, owner="target", skip=rows)
        left = jnp.where(rows >= 0, weights[rows] - taken, 0)
        own = jnp.where(
            left > 0, kernel.logpdf(x, x, h) + jnp.log(left) - log_start[rows], -jnp.inf
        )
        logs = _log_total(jnp.stack([others, own], axis=-1))
    logs += jnp.where(rows >= 0, log_start[rows], 0) - jnp.log(weights.sum() - taken)
    numpyro.factor("likelihood", jnp.where(informed, logs, 0))


def global_model(sources: Sources, priors: Sequence[Any], rows: Array, counts: Array) -> None:
    """π(h) Π_i f_{-i,h}(X_i)^counts[i] over the given rows."""
    kernel, data, weights, log_start = sources
    logs = leave_one_out(kernel, data, draw_bandwidths(priors), weights, log_start, rows=rows)
    numpyro.factor("likelihood", counts * jnp.where(counts > 0, logs, 0))


def free_log_density(
    model: Callable[..., None], sources: Sources, priors: Sequence[Prior], own: tuple, t: Array
) -> Array:
    """A model's log density at one set of bandwidths, in the priors' free coordinates t (d,)."""
    shape = () if model is global_model else (1,)
    sites = {f"bandwidth_{c}": p.from_free(t[c]).reshape(shape) for c, p in enumerate(priors)}
    total = log_density(model, (sources, priors, *own), {}, sites)[0] + t.sum()
    for column, (low, high) in enumerate(prior.bounds for prior in priors):
        if high < math.inf:
            total += math.log(high - low) - 2 * jax.nn.softplus(t[column])
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def _log_kernels(kernel: ProductKernel, data: Array, x: Array, h: Array) -> Array:
    """`kernel.logpdf` at one target, with like columns together so that they compile once."""
    groups: dict[Any, list[int]] = {}
    for column, factor in enumerate(kernel.factors):
        leaves, structure = jax.tree.flatten(factor)
        groups.setdefault(column if leaves else (structure, kernel.atoms[column]), []).append(
            column
        )
    logs = []
    for columns in groups.values():
        u, target, width = (jnp.stack([a[..., c] for c in columns]) for a in (data, x, h))
        logs += list(kernel.column_logpdf(columns[0], u, target[:, None], width[:, None]))
    return sum(logs[1:], logs[0])


def _log_total(terms: Array) -> Array:
    """log Σ exp over the last axis, with a zero gradient where the sum is empty."""
    top = jax.lax.stop_gradient(terms.max(axis=-1))
    empty = top == -jnp.inf
    shares = jnp.exp(terms - jnp.where(empty, 0, top)[..., None])
    return top + jnp.log(jnp.where(empty, 1, shares @ jnp.ones(terms.shape[-1], terms.dtype)))
