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
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

from bayes_orthant.bandwidth.arguments import (
    KernelSpec,
    as_targets,
    check_whole,
    checked_data,
    checked_weights,
    kernels_for,
    numbered,
)
from bayes_orthant.bandwidth.joint_models import Sources, Targets
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.data.options import PerColumn, per_column
from bayes_orthant.errors import OptionError
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.arrays import is_traced
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.starts import Start, known
from bayes_orthant.sums.eager import kernel_sum
from bayes_orthant.sums.leave_one_out import leave_out
from bayes_orthant.sums.tiles import log_sum

__all__ = ["adaptive_bandwidths", "global_bandwidth", "local_bandwidths", "start_and_bandwidth"]

Priors: TypeAlias = PerColumn[Distribution | Prior]
GivenStart: TypeAlias = Distribution | Start | Sequence[Distribution | None] | None


def adaptive_bandwidths(
    data: ArrayLike,
    prior: Priors,
    *,
    kernel: KernelSpec = "gamma",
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
    _observe(sources, _at_rows(sources, jnp.asarray(rows)), _sample(priors, (len(rows),)))


def local_bandwidths(
    x: ArrayLike,
    data: ArrayLike,
    prior: Priors,
    *,
    kernel: KernelSpec = "gamma",
    start: GivenStart = None,
    weights: ArrayLike | None = None,
    atoms: PerColumn[bool] = False,
) -> None:
    """Π_k π(h_k) f_{h_k}(x_k) over m targets x. `bandwidth` has shape (m, d); O(mnd) a gradient."""
    sources, priors = _prepare(data, prior, kernel, start, weights, atoms)
    values = checked_data(as_targets(x, len(priors)), "x")
    check_whole(sources.kernel, values, "x")
    points = jnp.asarray(values, sources.data.dtype)
    targets = Targets(points, jnp.full(len(points), -1), jnp.ones_like(points[:, 0]))
    _observe(sources, targets, _sample(priors, (len(points),)))


def global_bandwidth(
    data: ArrayLike,
    prior: Priors,
    *,
    kernel: KernelSpec = "gamma",
    start: GivenStart = None,
    weights: ArrayLike | None = None,
    atoms: PerColumn[bool] = False,
) -> None:
    """π(h) Π_i f_{-i,h}(X_i), over the rows that some other can reach.

    `bandwidth` has shape (d,), and a gradient costs O(n²d).
    """
    sources, priors = _prepare(data, prior, kernel, start, weights, atoms)
    _observe(sources, _at_rows(sources), _sample(priors))


def start_and_bandwidth(
    data: ArrayLike,
    prior: Priors,
    start: Callable[[], GivenStart],
    *,
    kernel: KernelSpec = "gamma",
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
    if is_traced(data):
        raise OptionError("start_and_bandwidth needs concrete data: leave jit_model_args off.")
    law, values = start(), checked_data(data)
    sources, priors = _prepare(values, prior, kernel, law, weights, False)
    product, points, counts, log_start = sources
    margins = known(law, len(priors)).margins
    if margins is None:
        raise OptionError("start must return independent columns: a distribution for each.")
    h, log_masses = _sample(priors), -log_start
    for c, (factor, margin) in enumerate(zip(product.factors, margins, strict=True)):
        nodes, log_weights = jnp.asarray(_rule(factor, values[:, c]), points.dtype)
        log_weights += 0 if margin is None else margin.logpdf(nodes)
        log_masses += log_sum(_log_bump, (factor, h[c]), points[:, c], nodes, log_weights)
    taken = jnp.minimum(counts, 1)
    top = jax.lax.stop_gradient(jnp.where(counts > 0, log_masses, -jnp.inf).max())
    masses = jnp.exp(jnp.where(counts > 0, log_masses - top, 0))
    # Sums from either end, because subtracting a row's own mass from the total would cancel.
    before, after = (jnp.cumsum(jnp.pad((counts * masses)[::s], (1, 0)))[:-1][::s] for s in (1, -1))
    constants = (before + after + (counts - taken) * masses) / (counts.sum() - taken)
    _observe(sources, _at_rows(sources), h, top + jnp.log(constants))


def _sample(priors: Sequence[Distribution], shape: tuple[int, ...] = ()) -> Float[Array, "*m d"]:
    """A site for each column's bandwidths, and the site "bandwidth" that stacks them."""
    columns = [
        numpyro.sample(f"bandwidth_{column}", law.expand(shape).to_event(len(shape)))
        for column, law in enumerate(priors)
    ]
    return jnp.asarray(numpyro.deterministic("bandwidth", jnp.stack(columns, axis=-1)))


def _at_rows(sources: Sources, rows: Int[Array, " m"] | None = None) -> Targets:
    """One unit of each of these rows; by default every unit of all of them."""
    if rows is None:
        return Targets(sources.data, jnp.arange(len(sources.data)), sources.weights)
    return Targets(sources.data[rows], rows, jnp.ones_like(sources.weights[rows]))


def _observe(
    sources: Sources, targets: Targets, h: Float[Array, "*m d"], log_masses: Array | float = 0.0
) -> None:
    """Add the likelihood of the targets that can be reached, each estimate over its mass."""
    (kernel, data, weights, log_start), (x, rows, counts) = sources, targets
    (log_weights, skip, own), log_factors = leave_out(weights, log_start, rows)
    logs = kernel_sum(
        kernel, x, data, h, log_weights, owner="target", skip=skip, own_log_weights=own
    )
    scored = _reachable(sources, targets) & (counts > 0)
    numpyro.factor("likelihood", counts * jnp.where(scored, logs + log_factors - log_masses, 0))


def _rule(kernel: Kernel, column: Float[np.ndarray, " n"]) -> Float[np.ndarray, "2 nodes"]:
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
    kernel: KernelSpec,
    start: GivenStart,
    weights: ArrayLike | None,
    atoms: PerColumn[bool],
) -> tuple[Sources, list[Distribution]]:
    values = checked_data(data)
    (n, d), names = values.shape, numbered(values.shape[1])
    given = per_column(prior, names, "prior")
    priors = [law.distribution() if isinstance(law, Prior) else law for law in given]
    if not all(isinstance(law, Distribution) and not law.shape() for law in priors):
        raise OptionError(
            "prior must be a NumPyro distribution of one number, such as InverseGamma(3, 1), or "
            "a list with one for each column."
        )
    factors = kernels_for(kernel, d).factors
    product = ProductKernel(factors, tuple(per_column(atoms, names, "atoms", False)))
    check_whole(product, values)
    points = jnp.asarray(values, jnp.result_type(values, float))
    counts = jnp.asarray(checked_weights(weights, n), points.dtype)
    log_start = jnp.zeros_like(counts)
    if start is not None:
        log_start = known(start, d).logpdf(points, product.atoms)
    return Sources(product, points, counts, log_start), priors


def _reachable(sources: Sources, targets: Targets) -> Bool[Array, " m"]:
    """Whether any bandwidths give each target some weight, once a unit of its row has gone."""
    (kernel, data, weights, _), (x, rows, _) = jax.lax.stop_gradient((sources, targets))
    log_weights, skip, own = map(jnp.asarray, leave_out(weights, 0 * weights, rows)[0])
    return log_sum(_log_reach, kernel, x, data, log_weights, skip, own_log_weights=own) > -jnp.inf


def _log_reach(kernel: ProductKernel, x: Array, u: Array) -> Array:
    reached = jnp.array(True)
    for c, factor in enumerate(kernel.factors):
        low, high = factor.useful_bandwidths
        trials = [(low + high) / 2] if high < math.inf else [low + 1e-9, low + 1, low + 1e9]
        logs = [kernel.column_logpdf(c, u[..., c], x[..., c], jnp.asarray(h)) for h in trials]
        reached &= sum(log > -jnp.inf for log in logs) > 0
    return jnp.where(reached, 0, -jnp.inf).astype(x.dtype)
