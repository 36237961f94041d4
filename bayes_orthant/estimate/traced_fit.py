"""The named estimator from data to density with no step on the host, and without NumPyro."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bayes_orthant.bandwidth import BandwidthMatrix, as_selector
from bayes_orthant.bandwidth.base import Problem, Selection, Selector
from bayes_orthant.data import padded
from bayes_orthant.errors import DataError, OptionError
from bayes_orthant.estimate.as_start import as_start
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.functional import (
    KernelSpec,
    as_array,
    checked_bandwidths,
    checked_data,
    float_type,
)
from bayes_orthant.estimate.traced import TracedEstimate
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.control import fixed
from bayes_orthant.starts import fit_start


class TracedFit(NamedTuple):
    """An estimate, and what a user reads off it.

    Attributes:
        log_divisor: what `log_prob` takes off the raw estimate; NaN if the input was unusable.
    """

    estimate: TracedEstimate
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
    dtype = float_type(data)
    product, rows = checked_data(kernel, data)
    counts = np.ones(len(rows)) if weights is None else as_array(weights, "weights")
    if counts.shape != (len(rows),):
        raise DataError(f"weights has shape {counts.shape}; give one for each of {len(rows)} rows")
    if isinstance(counts, np.ndarray) and not (
        np.all((counts >= 0) & (counts < np.inf)) and counts.any()
    ):
        raise DataError("weights must be finite and nonnegative, and not all 0")
    for column, factor in enumerate(product.factors if isinstance(rows, np.ndarray) else ()):
        for row in np.flatnonzero((rows[:, column] % 1 > 0) & (factor.kind != "continuous"))[:1]:
            raise DataError(
                f"column {column}, row {row}: the {factor.name} kernel needs whole numbers, not "
                f"{rows[row, column]}; round the column, or use a continuous kernel"
            )
    if isinstance(bandwidth, BandwidthMatrix):
        raise OptionError(
            "A full bandwidth matrix cannot be traced: give one h a column, or use bo.fit."
        )
    choice: Selector | Array
    if isinstance(bandwidth, str | Selector | type):
        choice = as_selector(bandwidth).for_jit(dtype)
    else:
        choice = jnp.asarray(checked_bandwidths(product, len(rows), bandwidth), dtype)
    start = (
        [_as_start(one) for one in start] if isinstance(start, list | tuple) else _as_start(start)
    )
    rows, counts = jnp.asarray(rows, dtype), jnp.asarray(counts, dtype)
    return _fit(product, rows, counts, start, choice, normalize)


def _as_start(start: object) -> object:
    return as_start(start) if isinstance(start, Estimate) else start


@eqx.filter_jit
def _fit(
    kernel: ProductKernel,
    data: Float[Array, "n d"],
    weights: Float[Array, " n"],
    start: object,
    bandwidth: Selector | Float[Array, "*n d"],
    normalize: bool,
) -> TracedFit:
    weights = padded.frequencies(weights)
    if isinstance(bandwidth, Selector):
        rows, totals, index = padded.collapse(data, weights)
        problem = _pose(kernel, rows, totals, start)
        selection = bandwidth.select(problem)
        bandwidths = jnp.asarray(selection.values)
        if selection.scope != "global":
            # An observation of weight 0 is no part of the estimate; it gets the typical bandwidth.
            typical = jnp.exp(totals @ jnp.log(bandwidths) / totals.sum())
            bandwidths = jnp.where(weights[:, None] > 0, bandwidths[index], typical[None])
    else:
        rows = jnp.where(weights[:, None] > 0, data, fixed(data[jnp.argmax(weights)])[None])
        problem, bandwidths = _pose(kernel, rows, weights, start), bandwidth
        selection = Selection("global" if bandwidth.ndim == 1 else "adaptive", bandwidth)  # type: ignore[arg-type]
    estimate = TracedEstimate(
        problem, replace(selection, converged=jnp.asarray(selection.converged))
    )
    low, high = np.transpose([factor.bandwidth_range for factor in kernel.factors])
    h = jnp.atleast_2d(selection.values)
    usable = jnp.all(
        (problem.in_support(data) | (weights == 0))
        & (weights >= 0)
        & jnp.isfinite(problem.log_start)
    )
    usable &= jnp.all((h > low[None]) & (h <= high[None]) & (h < jnp.inf)) & (weights.sum() > 0)
    log_normalizer = jnp.where(usable, estimate.log_mass(), jnp.nan)
    log_divisor = log_normalizer if normalize else jnp.zeros_like(log_normalizer)
    usable &= jnp.isfinite(log_divisor)
    log_divisor = jnp.where(usable, log_divisor, jnp.nan)
    return TracedFit(
        estimate, bandwidths, log_normalizer, log_divisor, usable & selection.converged
    )


def _pose(kernel: ProductKernel, rows: Array, weights: Array, start: object) -> Problem:
    names = tuple(map(str, range(rows.shape[1])))
    kinds = [factor.kind for factor in kernel.factors]
    classes = [getattr(factor, "classes", None) for factor in kernel.factors]
    fitted = fit_start(start, rows, weights, kinds=kinds, names=names, classes=classes)  # type: ignore[arg-type]
    log_start = jnp.zeros_like(weights) if fitted is None else fitted.logpdf(rows)
    steps = jnp.stack([padded.resolution(column, weights) for column in rows.T])
    return Problem(kernel, rows, weights, fitted, log_start, names, steps)  # type: ignore[arg-type]
