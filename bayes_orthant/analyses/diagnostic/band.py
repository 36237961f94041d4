"""The log weight at the observations, and a simultaneous band for it.

The weight at an observation is its own term s plus the others' sum w. If the start is right, w/s
is much like a Poisson count of neighbours with mean m/s, where m is 1 in the plainest case. So
√(w/s) − √(m/s) has about the same spread everywhere, and the bootstrap quantiles of its least and
greatest value in a sample turn into limits at each observation.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_orthant.analyses.diagnostic.column_null import LEAST_HELD, ColumnNull, Counted
from bayes_orthant.analyses.diagnostic.diagnosis import LEVEL
from bayes_orthant.analyses.diagnostic.null import Batch, TableNull
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.laws.mixture import patterns_of
from bayes_orthant.numerics.interpolation import interpolated
from bayes_orthant.numerics.masses import safe_log
from bayes_orthant.numerics.progress import progress
from bayes_orthant.sums.dense import log_kernel_matrix
from bayes_orthant.sums.eager import kernel_sum
from bayes_orthant.sums.matrices import KernelMatrix, log_own_kernel

BAND_ROWS = 1024
_REPLICATES_A_MATRIX = 20


class Spread(NamedTuple):
    """The deviates of replicates of `size` observations, and log m at the estimate's rows."""

    deviates: Float[np.ndarray, "k b"]
    log_mean: Float[np.ndarray, " n"]
    size: float


def weight_and_band(
    estimate: KernelEstimate, find_spread: Callable[[KernelEstimate], Spread], relative: bool
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n 2"]]:
    """The log weight at the estimate's rows, and its limits; over the mean m if `relative`."""
    data = estimate.data
    assert estimate.start is not None
    log_start = estimate.start.logpdf(data.values, estimate.atoms)
    log_weight = plain_weight = _log_weights(estimate, log_start)
    if (plain := estimate.plain) is not estimate:
        # Replicates have one bandwidth a column. So the band is set for that estimate, and moved
        # by as much as the estimate's own bandwidths move the log weight.
        plain_weight = _log_weights(plain, log_start)
    spread = find_spread(plain)
    limits = _limits(plain, log_start, plain_weight, spread)
    both = np.isfinite(log_weight) & np.isfinite(plain_weight)
    limits[both] += (log_weight[both] - plain_weight[both])[:, None]
    limits += [-1e-9, 1e-9] * (1 + np.abs(limits.clip(-1e300, 1e300)))
    # The start is completed by the observed frequency of each pattern of point masses.
    log_share = np.zeros(len(limits))
    for _, rows in patterns_of(data.values, estimate.points):
        log_share[rows] = np.log(data.weights[rows].sum() / data.size or 1)
    log_share = spread.log_mean if relative else log_share
    return log_weight - log_share, limits - log_share[:, None]


def _log_weights(
    estimate: KernelEstimate, log_start: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """log (1/n) Σ_j K_{x,h}(X_j)/p(X_j) at each of the estimate's rows, where p is `log_start`."""
    raw, x, problem = replace(estimate, normalize=False), estimate.data.values, estimate.problem
    thinned = len(x) > 4 * len(problem.data) > 4 * BAND_ROWS
    many = set(estimate.kinds) == {"continuous"} and (raw.binned or thinned)
    with np.errstate(invalid="ignore"):
        logs = (interpolated(raw.log_density, x, x) if many else raw.log_density(x)) - log_start
    # Only a row of weight 0 can lie where the start is zero or infinite.
    if (odd := ~np.isfinite(log_start)).any():
        terms = np.log(problem.weights / problem.weights.sum()) - problem.log_start
        logs[odd] = kernel_sum(problem.kernel, x[odd], problem.data, raw.typical_bandwidths, terms)
    return logs


def _limits(
    estimate: KernelEstimate,
    log_start: Float[np.ndarray, " n"],
    log_weight: Float[np.ndarray, " n"],
    spread: Spread,
) -> Float[np.ndarray, "n 2"]:
    """Limits for `log_weight`, under one bandwidth a column."""
    data, (deviates, log_mean, size) = estimate.data, spread
    ends = np.array([np.fmin.reduce(deviates, axis=0), -np.fmax.reduce(deviates, axis=0)])
    rank = max(int(LEVEL / 2 * (ends.shape[1] + 1)), 1)
    least, greatest = np.sort(ends, axis=1)[:, rank - 1] * [1, -1]

    log_own = log_own_kernel(estimate.problem.kernel, data.values, estimate.bandwidths)
    log_own -= np.where(np.isfinite(log_start), log_start, 0)
    log_mean, log_step = log_mean[:, None] / 2, (log_own[:, None] - np.log(size)) / 2
    shift = np.maximum(np.maximum(log_mean, log_step), -1e300)
    steps = np.array([min(least, 0) - 1e-6, max(greatest, 0) + 1e-6])
    roots = np.exp(log_mean - shift) + steps * np.exp(log_step - shift)
    own = log_own + safe_log(np.minimum(data.weights, data.units) / data.size)
    limits = np.logaddexp(own[:, None], 2 * (safe_log(roots.clip(0)) + shift))
    # Where no neighbour is called for, rounding error must not put a lone point below its own term.
    limits[:, 0] = np.where(roots[:, 0] > 0, limits[:, 0], np.minimum(own, log_weight))
    return limits


def in_rows(null: TableNull, batches: list[Batch], estimate: KernelEstimate) -> Spread:
    """The spread in a table's replicates, each of which is smoothed by itself."""
    kernel, h = estimate.problem.kernel, estimate.typical_bandwidths
    values = np.concatenate([batch.values[:BAND_ROWS] for batch in batches], axis=1)
    log_p = np.hstack([b.start.logpdf(b.values[:BAND_ROWS], null.atoms) for b in batches])
    k, count = log_p.shape
    log_cap, sums = np.log(estimate.max_ratio or np.inf), []
    for first in progress(range(0, count, _REPLICATES_A_MATRIX), "Smoothing the replicates"):
        some = slice(first, first + _REPLICATES_A_MATRIX)
        rows = np.vstack(list(values[:, some].swapaxes(0, 1)))
        matrix = KernelMatrix(kernel, rows, rows, h)
        sums += [_others_and_own(matrix, b * k, p, log_cap) for b, p in enumerate(log_p.T[some])]
    others, own = np.transpose(sums, (1, 2, 0)) - np.log(k)
    mean = partial(_log_mean, kernel, h, null)
    deviates = _deviates(others, mean(null.rows[:k])[:, None], own)
    # Limits for the replicates' fewer rows hold all the more for the whole sample.
    return Spread(deviates, mean(estimate.data.values), k)


def _others_and_own(
    matrix: KernelMatrix, first: int, log_p: Float[np.ndarray, " k"], log_cap: float
) -> Float[np.ndarray, "2 k"]:
    """log kw and log ks at each row of the replicate that begins at row `first` of the matrix."""
    k, usable = len(log_p), np.isfinite(log_p)
    cap = np.where(usable, log_p, 0), np.where(usable, log_p, np.inf), log_cap
    square = slice(first, first + k)
    others, _, own = matrix.sums(np.zeros(k), np.arange(k), cap=cap, square=square)
    return np.array([others, own]) - cap[0]


def _log_mean(
    kernel: ProductKernel, h: Float[np.ndarray, " d"], null: TableNull, x: Float[np.ndarray, "m d"]
) -> Float[np.ndarray, " m"]:
    """log m: the density of what the start leaves free, its point masses and open columns."""
    rows, atoms = null.rows[:BAND_ROWS], np.array(null.atoms)
    free = [j for j, kind in enumerate(null.start.kinds) if kind is None]
    factors = ProductKernel(tuple(kernel.factors[j] for j in free), tuple(atoms[free]))
    logs = np.empty(len(x))
    for pattern, members in patterns_of(x, null.points):
        alike = rows[pattern.matches(rows)][:, free]
        if free:
            shares = np.full(len(alike), -np.log(len(rows)))
            logs[members] = kernel_sum(factors, x[members][:, free], alike, h[free], shares)
        else:
            logs[members] = safe_log(np.array(len(alike) / len(rows)))
    return logs


def in_cells(null: ColumnNull, batches: list[Counted], estimate: KernelEstimate) -> Spread:
    """The spread in a column's replicates. They share their cells, so one matrix smooths all."""
    (kernel,), (h,), (atom,) = estimate.problem.kernel.factors, estimate.bandwidths, estimate.atoms
    values, (expected,) = null.with_points(null.observed.expected)
    log_p, size = null.start.logpdf(values, estimate.atoms), expected.sum()
    used = (expected > 1e-11 * size) & np.isfinite(log_p)
    x, log_p, cells = values[used, 0], log_p[used], len(null.grid.values)
    log_kernel = log_kernel_matrix(kernel, x, x, h, atom=atom)
    log_ratio = np.minimum(log_p[:, None] - log_p, np.log(estimate.max_ratio or np.inf))
    terms = np.exp(np.minimum(log_kernel + log_ratio - log_p[:, None], 600)) / size
    own, mean = np.diag(terms)[:, None], terms @ expected[used]

    masses = np.diff(null.observed.levels)
    levels, *counts = map(np.vstack, zip(*batches, strict=True))
    held, due = (null.with_points(part)[1].T[used] for part in counts)
    # A replicate divides by its own fit, which does not change the point masses.
    refits = np.vstack([(masses / np.diff(levels)).T, np.ones((len(values) - cells, len(levels)))])
    own, refits = own * refits[used], refits[used]
    others = (terms @ (held * refits) - own * held.clip(max=1)).clip(0)
    deviates = _deviates(*map(safe_log, (others, terms @ (due * refits), own)))

    # Where a cell is wider than the kernel, its mean is not that of the rows within it.
    free, widths = np.flatnonzero(used) < cells, np.diff(null.grid.edges)[used[:cells]]
    coarse = widths > np.maximum(1.5 * null.recording.rounding.step, kernel.width(x[free], h))
    rate = (expected[:cells] / masses[0] / size)[used[:cells]]
    mean[free] = np.where(coarse & (kernel.kind == "continuous"), rate, mean[free])
    log_mean, rows = safe_log(mean).clip(-1e300), estimate.data.values[:, 0]
    at_rows = np.interp(rows, x[free], log_mean[free])
    for point, value in zip(x[~free], log_mean[~free], strict=True):
        at_rows[rows == point] = value
    return Spread(np.where(held > LEAST_HELD, deviates, np.nan), at_rows, size)


def _deviates(
    log_others: Float[np.ndarray, "k b"],
    log_mean: Float[np.ndarray, "k b"],
    log_own: Float[np.ndarray, "k b"],
) -> Float[np.ndarray, "k b"]:
    """√(w/s) − √(m/s); 0 where there is no observation or its own term vanishes."""
    with np.errstate(invalid="ignore", over="ignore"):
        deviates = np.exp((log_others - log_own) / 2) - np.exp((log_mean - log_own) / 2)
    return np.where(np.isfinite(log_own), np.nan_to_num(deviates), 0)
