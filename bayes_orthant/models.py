"""NumPyro models of the bandwidths, to run under your own `MCMC` or to use in a larger model.

Each has a latent site `bandwidth_0`, `bandwidth_1`, ... for every column, and the deterministic
site `bandwidth` that stacks them. They follow the caller's dtype, and share these arguments:

    data: nonnegative numbers, shape (n,) or (n, d); categories as codes.
    prior: a NumPyro distribution of one bandwidth, or a list with one for each column.
    kernel: a name or a kernel, or a list of them.
    start: None, a NumPyro distribution, a list of them, or an estimate's `start`.
    weights: frequencies, shape (n,). Leaving an observation out removes one unit.
    atoms: whether exact zeros are a class of their own, for all columns or for each.

>>> from numpyro import distributions, handlers
>>> model = handlers.seed(adaptive_bandwidths, 0)
>>> sites = handlers.trace(model).get_trace([0.4, 0.9, 2.5], distributions.InverseGamma(3, 1))
>>> list(sites), sites["bandwidth"]["value"].shape
(['bandwidth_0', 'bandwidth', 'likelihood'], (3, 1))
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

from bayes_orthant.bandwidth.joint_models import (
    Sources,
    draw_bandwidths,
    global_model,
    pointwise_model,
)
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.data.options import PerColumn, per_column
from bayes_orthant.errors import DataError, OptionError
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.kernels.registry import resolve
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.starts import Start, known
from bayes_orthant.sums.leave_one_out import leave_one_out
from bayes_orthant.sums.tiles import log_sum

__all__ = ["adaptive_bandwidths", "global_bandwidth", "local_bandwidths", "start_and_bandwidth"]

Priors: TypeAlias = PerColumn[Distribution | Prior]
Kernels: TypeAlias = PerColumn[str | Kernel]
GivenStart: TypeAlias = Distribution | Start | Sequence[Distribution | None] | None


def adaptive_bandwidths(
    data: ArrayLike,
    prior: Priors,
    *,
    kernel: Kernels = "gamma",
    start: GivenStart = None,
    weights: ArrayLike | None = None,
    atoms: PerColumn[bool] = False,
    observations: ArrayLike | None = None,
) -> None:
    """Π_i π(h_i) f_{-i,h_i}(X_i), over all rows or those at the positions `observations`.

    `bandwidth` has shape (m, d), and a gradient costs O(mnd). A row that no other can reach keeps
    its prior. An isolated row's posterior may have several modes, between which plain NUTS moves
    slowly; `sample_bandwidths` adds jumps between them.
    """
    sources, priors = _prepare(data, prior, kernel, start, weights, atoms)
    n = len(sources.data)
    rows = np.arange(n) if observations is None else np.atleast_1d(observations)
    if rows.dtype.kind not in "iu" or rows.ndim > 1 or not np.all((rows >= 0) & (rows < n)):
        raise OptionError(f"observations must be row positions from 0 to {n - 1}.")
    x, skip = sources.data[rows], jnp.asarray(rows)
    pointwise_model(sources, priors, x, skip, _reachable(sources, x, skip))


def local_bandwidths(
    x: ArrayLike,
    data: ArrayLike,
    prior: Priors,
    *,
    kernel: Kernels = "gamma",
    start: GivenStart = None,
    weights: ArrayLike | None = None,
    atoms: PerColumn[bool] = False,
) -> None:
    """Π_k π(h_k) f_{h_k}(x_k) over m targets x. `bandwidth` has shape (m, d); O(mnd) a gradient."""
    sources, priors = _prepare(data, prior, kernel, start, weights, atoms)
    x = _matrix(x, "x", len(priors))
    skip = jnp.full(len(x), -1)
    pointwise_model(sources, priors, x, skip, _reachable(sources, x, skip))


def global_bandwidth(
    data: ArrayLike,
    prior: Priors,
    *,
    kernel: Kernels = "gamma",
    start: GivenStart = None,
    weights: ArrayLike | None = None,
    atoms: PerColumn[bool] = False,
) -> None:
    """π(h) Π_i f_{-i,h}(X_i), over the rows that some other can reach.

    `bandwidth` has shape (d,), and a gradient costs O(n²d).
    """
    sources, priors = _prepare(data, prior, kernel, start, weights, atoms)
    rows = jnp.arange(len(sources.data))
    global_model(sources, priors, rows, sources.weights * _reachable(sources, sources.data, rows))


def start_and_bandwidth(
    data: ArrayLike,
    prior: Priors,
    start: Callable[[], GivenStart],
    *,
    kernel: Kernels = "gamma",
    weights: ArrayLike | None = None,
) -> None:
    """π(θ) π(h) Π_i f_{-i,θ,h}(X_i)/C_{-i}(θ, h): a start's parameters with a global bandwidth.

    `start()` samples θ with `numpyro.sample`, and returns a distribution of one column, a batch
    of d, or a list. Each leave-one-out estimate is divided by its mass C, by quadrature, because
    the raw one grows without bound as the start gets steeper. That needs independent columns,
    and data that are not traced. A gradient costs O(n²d).
    """
    if isinstance(start, Distribution) or not callable(start):
        raise OptionError(
            "start must be a function that samples parameters and returns a distribution, such "
            "as lambda: Exponential(numpyro.sample('rate', LogNormal(0, 1)))."
        )
    if isinstance(data, jax.core.Tracer):
        raise OptionError("start_and_bandwidth needs concrete data: leave jit_model_args off.")
    law, values = start(), np.asarray(data, float)
    sources, priors = _prepare(values, prior, kernel, law, weights, False)
    product, points, counts, log_start = sources
    margins = known(law, len(priors)).margins
    if margins is None:
        raise OptionError("start must return independent columns: a distribution for each.")
    h, log_masses = draw_bandwidths(priors), -log_start
    for c, (factor, margin) in enumerate(zip(product.factors, margins, strict=True)):
        rule = _rule(factor, values.reshape(len(values), -1)[:, c])
        nodes, log_weights = jnp.asarray(rule, points.dtype)
        log_weights += 0 if margin is None else margin.logpdf(nodes)
        log_masses += log_sum(_log_bump, (factor, h[c]), points[:, c], nodes, log_weights)
    rows, taken = jnp.arange(len(points)), jnp.minimum(counts, 1)
    top = jax.lax.stop_gradient(jnp.where(counts > 0, log_masses, -jnp.inf).max())
    masses = jnp.exp(jnp.where(counts > 0, log_masses - top, 0))
    # Sums from either end, because subtracting a row's own mass from the total would cancel.
    before, after = (jnp.cumsum(jnp.pad((counts * masses)[::s], (1, 0)))[:-1][::s] for s in (1, -1))
    constants = (before + after + (counts - taken) * masses) / (counts.sum() - taken)
    logs = leave_one_out(product, points, h, counts, log_start) - top - jnp.log(constants)
    scored = counts * _reachable(sources, points, rows)
    numpyro.factor("likelihood", scored * jnp.where(scored > 0, logs, 0))


def _rule(kernel: Kernel, column: np.ndarray) -> np.ndarray:
    """Nodes and log weights that resolve bumps a quarter as wide as the rule of thumb's."""
    spread = np.subtract(*np.percentile(column, [75, 25])) / 1.349 or column.std() or 1.0
    width = spread * len(column) ** -0.2 / 4
    widths = np.minimum(width, np.where(column > 0, column, width))
    axis = Axis.covering(kernel.kind, column, widths, (), getattr(kernel, "classes", None))
    # The farthest nodes hold no mass, and lie beyond single precision.
    sizes = axis.nodes / (column.max() + width)
    near = (sizes < 1e6) & ((sizes > 1e-15) | (sizes == 0))
    return np.array([axis.nodes[near], axis.log_weights[near]])


def _log_bump(shared: tuple[Kernel, Array], u: Array, x: Array) -> Array:
    return shared[0].logpdf(u, x, shared[1])


def _prepare(
    data: ArrayLike,
    prior: Priors,
    kernel: Kernels,
    start: GivenStart,
    weights: ArrayLike | None,
    atoms: PerColumn[bool],
) -> tuple[Sources, list[Distribution]]:
    points = _matrix(data, "data")
    n, d = points.shape
    names = [str(column) for column in range(d)]
    priors = per_column(prior, names, "prior")
    if not all(
        isinstance(law, Prior) or (isinstance(law, Distribution) and not law.shape())
        for law in priors
    ):
        raise OptionError(
            "prior must be a NumPyro distribution of one number, such as InverseGamma(3, 1), or "
            "a list with one for each column."
        )
    factors = tuple(map(resolve, per_column(kernel, names, "kernel", "gamma")))
    product = ProductKernel(factors, tuple(per_column(atoms, names, "atoms", False)))
    counts = jnp.ones(n, points.dtype) if weights is None else _matrix(weights, "weights", 1)[:, 0]
    if len(counts) != n:
        raise DataError(f"weights has {len(counts)} values for {n} rows. Give one for each row.")
    log_start = jnp.zeros_like(counts)
    if start is not None:
        log_start = known(start, d).logpdf(points, product.atoms)
    return Sources(product, points, counts, log_start), priors


def _matrix(values: ArrayLike, name: str, width: int | None = None) -> Array:
    if not isinstance(values, jax.core.Tracer):
        try:
            values = np.asarray(values, float)
        except (TypeError, ValueError):
            raise DataError(f"{name} must be an array of numbers; code any categories.") from None
        wrong = np.argwhere(~(np.atleast_1d(values) >= 0) | np.isinf(values))
        if len(wrong):
            raise DataError(
                f"{name} has a negative, missing or infinite value in row {wrong[0, 0]}. Correct "
                "it or remove the row."
            )
    shape = values.shape
    if values.ndim < 2:
        values = values.reshape((-1, 1) if width in (None, 1) else (1, -1))
    if values.ndim > 2 or not values.size or width not in (None, values.shape[1]):
        raise DataError(f"{name} has shape {shape}, but must have shape (n, {width or 'd'}).")
    return jnp.asarray(values, jnp.result_type(values, float))


def _reachable(sources: Sources, x: Array, rows: Array) -> Array:
    """Whether any bandwidths give each target some weight, once a unit of its row has gone."""
    kernel, data, weights, _ = jax.lax.stop_gradient(sources)
    others = log_sum(_log_reach, kernel, x, data, jnp.log(weights), rows) > -jnp.inf
    return others | ((rows >= 0) & (weights[rows] > 1) & (_log_reach(kernel, x, x) == 0))


def _log_reach(kernel: ProductKernel, x: Array, u: Array) -> Array:
    reached = jnp.array(True)
    for c, factor in enumerate(kernel.factors):
        low, high = factor.useful_bandwidths
        trials = [(low + high) / 2] if high < math.inf else [low + 1e-9, low + 1, low + 1e9]
        logs = [kernel.column_logpdf(c, u[..., c], x[..., c], jnp.asarray(h)) for h in trials]
        reached &= sum(log > -jnp.inf for log in logs) > 0
    return jnp.where(reached, 0, -jnp.inf).astype(x.dtype)
