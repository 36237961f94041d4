"""The joint densities of bandwidths and data, as NumPyro models of prepared arrays."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.infer.util import log_density

from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.progress import progress
from bayes_orthant.sums.blocks import pad
from bayes_orthant.sums.density import log_kernel_sum

_ONE_TILE = 2**16  # pairs
_DRAWS = 50  # evaluated by one compiled call


class Sources(NamedTuple):
    """An estimator but for its bandwidths: data (n, d), frequencies (n,) and log p (n,)."""

    kernel: ProductKernel
    data: Any
    weights: Any
    log_start: Any

    @staticmethod
    def of(problem: Any) -> "Sources":
        """A selector's problem, with rows of weight 0 added up to one of a few sizes."""
        size = snug_size(len(problem.data))
        data, log_start = pad(problem.data, size), pad(problem.log_start, size)
        return Sources(problem.kernel, data, pad(problem.weights * 1.0, size, fill=0), log_start)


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
    numpyro.factor("likelihood", jnp.where(informed, log_estimates(sources, x, rows, h), 0))


def global_model(sources: Sources, priors: Sequence[Any], rows: Array, counts: Array) -> None:
    """π(h) Π_i f_{-i,h}(X_i)^counts[i] over the given rows."""
    logs = log_estimates(sources, sources.data[rows], rows, draw_bandwidths(priors))
    numpyro.factor("likelihood", counts * jnp.where(counts > 0, logs, 0))


def log_estimates(sources: Sources, x: Array, rows: Array, h: Array) -> Array:
    """log f_h(x_i) without a unit of rows[i], for h (d,) or (m, d); less log p(x_i) at −1."""
    kernel, data, weights, log_start = sources
    taken = jnp.where(rows >= 0, jnp.minimum(weights[rows], 1), 0)
    log_weights = jnp.log(weights) - log_start
    own = jnp.where(rows >= 0, jnp.log(weights[rows] - taken) - log_start[rows], -jnp.inf)
    if len(x) == 1 or len(x) * len(data) <= _ONE_TILE:  # which compiles far sooner without loops
        shares = jnp.where(jnp.arange(len(data)) == rows[:, None], own[:, None], log_weights)
        terms = _log_kernels(kernel, data, x, jnp.atleast_2d(h)) + shares
        logs = _log_total(jnp.where(shares > -jnp.inf, terms, -jnp.inf))
    else:
        logs = log_kernel_sum(
            kernel, x, data, h, log_weights, owner="target", skip=rows, own_log_weights=own
        )
    return logs + jnp.where(rows >= 0, log_start[rows], 0) - jnp.log(weights.sum() - taken)


def log_estimates_for_draws(sources: Sources, rows: np.ndarray, h: np.ndarray) -> np.ndarray:
    """log f_{-i}(X_i) at the rows for k global bandwidths, shape (k, rows), in NumPy."""
    padded, firsts = pad(rows, snug_size(len(rows))), range(0, len(h), _DRAWS)
    with jax.enable_x64(True):
        logs = [
            np.asarray(_for_draws(sources, padded, pad(h[first : first + _DRAWS], _DRAWS)))
            for first in progress(firsts, "log likelihood")
        ]
    return np.concatenate(logs)[: len(h), : len(rows)]


@eqx.filter_jit
def _for_draws(sources: Sources, rows: Any, h: Any) -> Array:
    return jax.lax.map(lambda one: log_estimates(sources, sources.data[rows], rows, one), h)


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
    """`kernel.logpdf`, shape (m, n), with like columns together to compile once."""
    groups: dict[Any, list[int]] = {}
    for column, factor in enumerate(kernel.factors):
        leaves, structure = jax.tree.flatten(factor)
        groups.setdefault(column if leaves else (structure, kernel.atoms[column]), []).append(
            column
        )
    logs = []
    for columns in groups.values():
        u, target, width = (jnp.stack([a[..., c] for c in columns]) for a in (data, x, h))
        logs += list(
            kernel.column_logpdf(columns[0], u[:, None], target[..., None], width[..., None])
        )
    return sum(logs[1:], logs[0])


def _log_total(terms: Array) -> Array:
    """log Σ exp over the last axis, with a zero gradient where the sum is empty."""
    top = jax.lax.stop_gradient(terms.max(axis=-1))
    empty = top == -jnp.inf
    shares = jnp.exp(terms - jnp.where(empty, 0, top)[..., None])
    return top + jnp.log(jnp.where(empty, 1, shares @ jnp.ones(terms.shape[-1], terms.dtype)))
