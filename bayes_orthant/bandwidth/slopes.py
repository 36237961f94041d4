"""Sums over the data with one unit of a row left out, and their derivatives in log h."""

from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import digamma, gammaln, xlogy

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.kernels.gamma import Gamma
from bayes_orthant.sums.blocks import SMALL_BLOCK, in_blocks
from bayes_orthant.sums.masses import safe_log
from bayes_orthant.sums.tiles import weighted_means

_NEVER = -1e200  # stands in for -inf where it may be multiplied by 0


def source_weights(problem: Problem, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log(w_j/p(X_j)) of every row, and that of each of `rows` once one unit has left it.

    A row of -1 leaves nothing out.
    """
    remaining = safe_log(np.maximum(problem.weights[rows] - 1, 0) * (rows >= 0))
    return np.log(problem.weights) - problem.log_start, remaining - problem.log_start[rows]


def mixture_means(
    pair: Any, shared: Any, targets: Any, sources: Any, problem: Problem, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`weighted_means` of `pair(shared, target_i, source_j)` under `source_weights`."""
    log_weights, own = source_weights(problem, rows)
    d = problem.data.shape[1]
    return in_blocks(
        weighted_means, pair, shared, targets, sources, log_weights, rows, own, columns=d
    )


def sums_and_slopes(
    problem: Problem, x: np.ndarray, h: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """log Σ_j w_j K_{x,h}(X_j)/p(X_j) less a unit of each of `rows`, and its slopes in log h."""
    h = np.asarray(h, float)
    if is_bilinear(problem, h):
        return _gamma_sums_and_slopes(problem, x, h, rows)
    return mixture_means(_log_kernel, (problem.kernel, h), x, problem.data, problem, rows)


def is_bilinear(problem: Problem, h: np.ndarray) -> bool:
    """Whether the gamma kernels' short form is worth compiling, and rounds by under 1e-8."""
    return (
        len(problem.data) > SMALL_BLOCK
        and all(type(kernel) is Gamma for kernel in problem.kernel.factors)
        and bool(np.all(problem.data < 1e6 * h))
    )


def _log_kernel(shared: Any, x: Array, u: Array) -> tuple[Array, tuple[Array, ...]]:
    kernel, h = shared

    def column(c: int) -> tuple[Array, Array]:
        return jax.jvp(lambda h: kernel.column_logpdf(c, u[..., c], x[..., c], h), [h[c]], [h[c]])

    logs, slopes = zip(*map(column, range(len(h))), strict=True)
    return sum(logs[1:], logs[0]), slopes


def _gamma_sums_and_slopes(
    problem: Problem, x: np.ndarray, h: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With a = x/h and z = u/h, log K is its peak plus a log(z/a) − z + a, which scales as 1/h."""
    a, z = x / h, problem.data / h
    atom, offset = (x == 0) & np.array(problem.kernel.atoms), a - xlogy(a, a)
    targets = tuple(zip(a.T, np.where(atom, _NEVER, -1).T, offset.T, strict=True))
    sources = tuple(zip(np.maximum(safe_log(z), _NEVER).T, z.T, strict=True))
    log_sums, falls = mixture_means(_fall, None, targets, sources, problem, rows)
    peaks = np.where(atom, 0, -offset - gammaln(1 + a) - np.log(h))
    peak_slopes = np.where(atom, 0, a * digamma(1 + a) - xlogy(a, a) - 1)
    return np.where(log_sums > -1e100, log_sums + peaks.sum(axis=1), -np.inf), peak_slopes - falls


def _fall(_: None, targets: Any, sources: Any) -> tuple[Array, tuple[Array, ...]]:
    falls = tuple(
        a * log_z + sign * z + offset
        for (a, sign, offset), (log_z, z) in zip(targets, sources, strict=True)
    )
    return sum(falls[1:], falls[0]), falls
