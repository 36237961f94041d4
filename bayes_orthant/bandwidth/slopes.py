"""Sums over the data with one unit of a row left out, and their derivatives in log h."""

from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import digamma, gammaln

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.kernels.gamma import Gamma
from bayes_orthant.numerics.masses import safe_log
from bayes_orthant.sums.blocks import in_blocks
from bayes_orthant.sums.separated import separate, separated_means
from bayes_orthant.sums.tiles import weighted_means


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
    gamma = all(type(kernel) is Gamma for kernel in problem.kernel.factors)
    columns = separate(problem.kernel, x, problem.data, h) if gamma else None
    if columns is None:
        return mixture_means(_log_kernel, (problem.kernel, h), x, problem.data, problem, rows)
    log_weights, own = source_weights(problem, rows)
    log_sums, mean_logs = separated_means(columns, log_weights, rows, own)
    # Apart from its constant −log Γ(1 + a) − log h, the gamma kernel's log is a log z − z, with
    # a = x/h and z = u/h. Its slope in log h is that negated, less a.
    a = x / h
    return log_sums, a * (digamma(1 + a) - 1) - gammaln(1 + a) - np.log(h) - 1 - mean_logs


def _log_kernel(shared: Any, x: Array, u: Array) -> tuple[Array, tuple[Array, ...]]:
    kernel, h = shared

    def column(c: int) -> tuple[Array, Array]:
        return jax.jvp(lambda h: kernel.column_logpdf(c, u[..., c], x[..., c], h), [h[c]], [h[c]])

    logs, slopes = zip(*map(column, range(len(h))), strict=True)
    return sum(logs[1:], logs[0]), slopes
