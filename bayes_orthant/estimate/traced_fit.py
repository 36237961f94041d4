"""The named estimator from data to density with no step on the host, and without NumPyro."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bayes_orthant.bandwidth import BandwidthMatrix, as_selector
from bayes_orthant.bandwidth.arguments import (
    KernelSpec,
    check_whole,
    checked_bandwidths,
    checked_data,
    checked_weights,
    float_type,
    kernels_for,
    numbered,
)
from bayes_orthant.bandwidth.base import Problem, Selection, Selector
from bayes_orthant.data import padded
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.as_start import as_start
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.density import KernelDensity
from bayes_orthant.estimate.traced import log_mass
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.control import fixed
from bayes_orthant.starts import fit_start


class TracedFit(NamedTuple):
    """An estimate, and what a user reads off it.

    Attributes:
        log_divisor: what `log_prob` takes off the raw estimate; NaN if the input was unusable.
    """

    density: KernelDensity
    bandwidths: Float[Array, "*n d"]
    log_normalizer: Float[Array, ""]
    log_divisor: Float[Array, ""]
    converged: Bool[Array, ""]


def fit_traced(
    data: ArrayLike,
    kernel: KernelSpec,
    start: object,
    bandwidth: ArrayLike | str | Selector,
    weights: ArrayLike | None,
    normalize: bool,
) -> TracedFit:
    """Check what can be checked, which is shapes and any values that are not traced, and fit."""
    rows, dtype = checked_data(data), float_type(data)
    product, counts = kernels_for(kernel, rows.shape[1]), checked_weights(weights, len(rows))
    check_whole(product, rows)
    if isinstance(bandwidth, BandwidthMatrix):
        raise OptionError(
            "A full bandwidth matrix cannot be traced: give one h a column, or use bo.fit."
        )
    choice: Selector | np.ndarray
    if isinstance(bandwidth, str | Selector | type):
        choice = as_selector(bandwidth).for_jit(dtype)
    else:
        choice = checked_bandwidths(product, len(rows), bandwidth).astype(dtype)
    start = jax.tree.map(lambda one: as_start(one) if isinstance(one, Estimate) else one, start)
    return _fit(product, rows.astype(dtype), counts.astype(dtype), start, choice, normalize)


@eqx.filter_jit
def _fit(
    kernel: ProductKernel,
    values: Float[np.ndarray, "n d"],
    counts: Float[np.ndarray, " n"],
    start: object,
    bandwidth: Selector | Float[np.ndarray, "*n d"],
    normalize: bool,
) -> TracedFit:
    data, weights = jnp.asarray(values), padded.frequencies(jnp.asarray(counts))
    if isinstance(bandwidth, Selector):
        rows, totals, index = padded.collapse(data, weights)
        problem = _pose(kernel, rows, totals, start)
        selection = bandwidth.select(problem)
        bandwidths = selection.at(jnp.where(weights > 0, index, -1), problem.weights)
    else:
        rows = jnp.where(weights[:, None] > 0, data, fixed(data[jnp.argmax(weights)])[None])
        problem, bandwidths = _pose(kernel, rows, weights, start), bandwidth
        selection = Selection("global" if bandwidth.ndim == 1 else "adaptive", bandwidth)
    selection = replace(selection, converged=jnp.asarray(selection.converged))
    density = KernelDensity.of(problem, selection)
    low, high = np.transpose([factor.bandwidth_range for factor in kernel.factors])
    h = jnp.atleast_2d(selection.values)
    usable = jnp.all((kernel.in_support(data) | (weights == 0)) & (weights >= 0))
    usable &= jnp.isfinite(problem.log_start).all() & (weights.sum() > 0)
    usable &= jnp.all((h > low[None]) & (h <= high[None]) & (h < jnp.inf))
    log_normalizer = jnp.where(usable, log_mass(density), jnp.nan)
    log_divisor = log_normalizer if normalize else jnp.zeros_like(log_normalizer)
    usable &= jnp.isfinite(log_divisor)
    log_divisor, converged = jnp.where(usable, log_divisor, jnp.nan), usable & selection.converged
    return TracedFit(density, jnp.asarray(bandwidths), log_normalizer, log_divisor, converged)


def _pose(kernel: ProductKernel, rows: Array, weights: Array, start: object) -> Problem:
    steps = jnp.stack([padded.resolution(column, weights) for column in rows.T])
    problem = Problem.of(kernel, rows, weights, numbered(len(steps)), steps)
    kinds = [factor.kind for factor in kernel.factors]
    classes = [getattr(factor, "classes", None) for factor in kernel.factors]
    fitted = fit_start(
        start, problem.data, problem.weights, kinds=kinds, names=problem.names, classes=classes
    )
    return problem.with_start(fitted)
