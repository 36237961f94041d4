"""The joint densities of bandwidths and data, as NumPyro models of prepared arrays."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jaxtyping import Float, PyTree
from numpyro.distributions import Distribution
from numpyro.infer.util import log_density

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.arrays import AnyArray
from bayes_orthant.numerics.progress import progress
from bayes_orthant.sums.blocks import compiled, pad
from bayes_orthant.sums.leave_one_out import leave_out
from bayes_orthant.sums.tiles import log_sum

_DRAWS = 50  # evaluated by one compiled call


class Sources(NamedTuple):
    """An estimator but for its bandwidths: data (n, d), frequencies (n,) and log p (n,)."""

    kernel: ProductKernel
    data: Float[AnyArray, "n d"]
    weights: Float[AnyArray, " n"]
    log_start: Float[AnyArray, " n"]

    @staticmethod
    def of(problem: Problem) -> "Sources":
        """A selector's problem, with rows of weight 0 added up to one of a few sizes."""
        size = snug_size(len(problem.data))
        data, log_start = pad(problem.data, size), pad(problem.log_start, size)
        return Sources(problem.kernel, data, pad(problem.weights * 1.0, size, fill=0), log_start)


def snug_size(n: int) -> int:
    """The least of 48, 64, 96, 128, 192, ... that holds n: a chain pays for padding every step."""
    power = 1 << (max(n, 48) - 1).bit_length()
    return 3 * power // 4 if n <= 3 * power // 4 else power


def draw_bandwidths(priors: Sequence[Prior | Distribution], shape: tuple[int, ...] = ()) -> Array:
    """A site for each column's bandwidths, and the site "bandwidth" that stacks them."""
    laws = [prior.distribution() if isinstance(prior, Prior) else prior for prior in priors]
    columns = [
        numpyro.sample(f"bandwidth_{column}", law.expand(shape).to_event(len(shape)))
        for column, law in enumerate(laws)
    ]
    return jnp.asarray(numpyro.deterministic("bandwidth", jnp.stack(columns, axis=-1)))


def pointwise_model(
    sources: Sources, priors: Sequence[Prior | Distribution], x: Array, rows: Array, informed: Array
) -> None:
    """π(h_i) Σ_j w_j K_{x_i,h_i}(X_j)/p(X_j) for each target x_i, without a unit of rows[i].

    A row of −1 leaves nothing out. A target that is not `informed` keeps its prior.
    """
    h = draw_bandwidths(priors, (len(x),))
    numpyro.factor("likelihood", jnp.where(informed, log_estimates(sources, x, rows, h), 0))


def global_model(
    sources: Sources, priors: Sequence[Prior | Distribution], rows: Array, counts: Array
) -> None:
    """π(h) Π_i f_{-i,h}(X_i)^counts[i] over the given rows."""
    logs = log_estimates(sources, sources.data[rows], rows, draw_bandwidths(priors))
    numpyro.factor("likelihood", counts * jnp.where(counts > 0, logs, 0))


def log_estimates(sources: Sources, x: Array, rows: Array, h: Array) -> Array:
    """log f_h(x_i) without a unit of rows[i], for h (d,) or (m, d); less log p(x_i) at −1."""
    kernel, data, weights, log_start = sources
    (log_weights, _, own), log_factors = leave_out(weights, log_start, rows)
    targets = x, h if h.ndim > 1 else None
    shared = kernel, None if h.ndim > 1 else h[None, None]
    logs = log_sum(_log_kernel, shared, targets, data, log_weights, rows, own_log_weights=own)
    return logs + log_factors


def log_estimates_for_draws(sources: Sources, rows: np.ndarray, h: np.ndarray) -> np.ndarray:
    """log f_{-i}(X_i) at the rows for k global bandwidths, shape (k, rows), in NumPy."""
    padded, firsts = pad(rows, snug_size(len(rows))), range(0, len(h), _DRAWS)
    logs = [
        np.asarray(_for_draws(sources, padded, pad(h[first : first + _DRAWS], _DRAWS)))
        for first in progress(firsts, "log likelihood")
    ]
    return np.concatenate(logs)[: len(h), : len(rows)]


@compiled
def _for_draws(sources: Sources, rows: Array, h: Array) -> Array:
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


def _log_kernel(shared: PyTree, target: PyTree, u: Array) -> Array:
    """`kernel.logpdf`, with like columns together to compile once; h is shared or the target's."""
    kernel, x, h = shared[0], target[0], shared[1] if target[1] is None else target[1]
    groups: dict[object, list[int]] = {}
    for column, factor in enumerate(kernel.factors):
        leaves, structure = jax.tree.flatten(factor)
        key = column if leaves else (structure, kernel.atoms[column])
        groups.setdefault(key, []).append(column)
    logs: list[Array] = []
    for columns in groups.values():
        stacked = (jnp.stack([array[..., c] for c in columns]) for array in (u, x, h))
        logs += list(kernel.column_logpdf(columns[0], *stacked))
    return sum(logs[1:], logs[0])
