"""NumPyro models of the bandwidths, to run under your own `MCMC` or to use in a larger model.

Each has a latent site `bandwidth_0`, `bandwidth_1`, ... for every column, and the deterministic
site `bandwidth` that stacks them. They follow the caller's dtype, and share these arguments:

    data: nonnegative numbers, shape (n,) or (n, d); categories as codes.
    prior: a NumPyro distribution of one bandwidth, or a list with one for each column.
    kernel: a name or a kernel, or a list of them.
    start: None, a NumPyro distribution, a list of them, or an estimate's `start`.
    weights: frequencies, shape (n,). Leaving an observation out removes one unit.
    atoms: whether exact zeros are a class of their own, for all columns or for each.
    normalize: whether each estimate in the likelihood is divided by its mass, which `az.loo` needs.
        The mass is by quadrature, so the data must not be traced, and a start's columns must be
        independent.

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
from bayes_orthant.bandwidth.masses import Masses
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.bandwidth.sources import Sources, Targets
from bayes_orthant.data.options import PerColumn, per_column
from bayes_orthant.errors import OptionError
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.arrays import full_precision
from bayes_orthant.starts import Start, known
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
    normalize: bool = False,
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
    masses = Masses.of(sources, data, start) if normalize else None
    _observe(sources, _at_rows(sources, jnp.asarray(rows)), _sample(priors, (len(rows),)), masses)


def local_bandwidths(
    x: ArrayLike,
    data: ArrayLike,
    prior: Priors,
    *,
    kernel: KernelSpec = "gamma",
    start: GivenStart = None,
    weights: ArrayLike | None = None,
    atoms: PerColumn[bool] = False,
    normalize: bool = False,
) -> None:
    """Π_k π(h_k) f_{h_k}(x_k) over m targets x. `bandwidth` has shape (m, d); O(mnd) a gradient."""
    sources, priors = _prepare(data, prior, kernel, start, weights, atoms)
    values = checked_data(as_targets(x, len(priors)), "x")
    check_whole(sources.kernel, values, "x")
    points = jnp.asarray(values, sources.data.dtype)
    targets = Targets(points, jnp.full(len(points), -1), jnp.ones_like(points[:, 0]))
    masses = Masses.of(sources, data, start) if normalize else None
    _observe(sources, targets, _sample(priors, (len(points),)), masses)


def global_bandwidth(
    data: ArrayLike,
    prior: Priors,
    *,
    kernel: KernelSpec = "gamma",
    start: GivenStart = None,
    weights: ArrayLike | None = None,
    atoms: PerColumn[bool] = False,
    normalize: bool = False,
) -> None:
    """π(h) Π_i f_{-i,h}(X_i), over the rows that some other can reach.

    `bandwidth` has shape (d,), and a gradient costs O(n²d).
    """
    sources, priors = _prepare(data, prior, kernel, start, weights, atoms)
    masses = Masses.of(sources, data, start) if normalize else None
    _observe(sources, _at_rows(sources), _sample(priors), masses)


def start_and_bandwidth(
    data: ArrayLike,
    prior: Priors,
    start: Callable[[], GivenStart],
    *,
    kernel: KernelSpec = "gamma",
    weights: ArrayLike | None = None,
    normalize: bool = True,
) -> None:
    """π(θ) π(h) Π_i f_{-i,θ,h}(X_i)/C_{-i}(θ, h): a start's parameters with a global bandwidth.

    `start()` samples θ with `numpyro.sample`, and returns a distribution of one column, a batch
    of d, or a list. Here `normalize` is the default, because the raw estimate grows without bound
    as the start gets steeper. A gradient costs O(n²d).
    """
    if isinstance(start, Distribution) or not callable(start):
        raise OptionError(
            "start must be a function that samples parameters and returns a distribution, such "
            "as lambda: Exponential(numpyro.sample('rate', LogNormal(0, 1)))."
        )
    global_bandwidth(
        data, prior, kernel=kernel, start=start(), weights=weights, normalize=normalize
    )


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


@full_precision
def _observe(
    sources: Sources, targets: Targets, h: Float[Array, "*m d"], masses: Masses | None
) -> None:
    """Add the likelihood of the targets that can be reached."""
    logs = sources.log_estimates(targets.x, targets.rows, h)
    if masses is not None:
        logs -= masses.log_constants(targets, h)
    scored = _reachable(sources, targets) & (targets.counts > 0)
    numpyro.factor("likelihood", targets.counts * jnp.where(scored, logs, 0))


@full_precision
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
