"""The leave-one-out likelihood of one set of bandwidths, and its gradient."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.limits import reference_bandwidths, search_range
from bayes_orthant.sums.eager import loo, pad
from bayes_orthant.sums.tiles import weighted_means

_BINNED_ROWS = 4096


@dataclass(frozen=True, eq=False)
class LogLikelihood:
    """Σ_i w_i log f_{-i}(X_i) of the raw estimator, as a function of h, shape (d,).

    Attributes:
        problem: the estimator.
        rows: the rows i that are scored.
        weights: their w_i.
    """

    problem: Problem
    rows: np.ndarray
    weights: np.ndarray

    def value(self, h: np.ndarray) -> float:
        """The log likelihood; -inf if a scored row is out of every other's reach."""
        return float(self.weights @ self.terms(h))

    def value_and_gradient(self, h: np.ndarray) -> tuple[float, np.ndarray]:
        """The log likelihood and its gradient in h, from one pass over the pairs."""
        terms, slopes = self.terms_and_slopes(h)
        return float(self.weights @ terms), self.weights @ slopes / h

    def terms(self, h: np.ndarray) -> np.ndarray:
        """log f_{-i}(X_i) at each scored row."""
        problem = self.problem
        if not len(self.rows):
            return np.empty(0)
        return loo(
            problem.kernel, problem.data, h, problem.weights, problem.log_start, rows=self.rows
        )

    def terms_and_slopes(self, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`terms`, and their derivatives in log h, shape (rows, d)."""
        problem, rows = self.problem, self.rows
        if not len(rows):
            return np.empty(0), np.empty((0, len(h)))
        log_sums, slopes = sums_and_slopes(problem, problem.data[rows], h, rows)
        rest = problem.weights.sum() - np.minimum(problem.weights[rows], 1)
        return log_sums + problem.log_start[rows] - np.log(np.where(rest > 0, rest, 1)), slopes


def log_likelihood(problem: Problem) -> LogLikelihood:
    """The problem's leave-one-out likelihood, over a set of rows that does not depend on h.

    Rows whose leave-one-out estimate is 0 throughout the search range are not scored. Every other
    row always is, so that a bounded kernel gains nothing by losing sight of one.
    """
    candidates = LogLikelihood(problem, *target_rows(problem))
    seen = np.isfinite(candidates.terms(reference_bandwidths(problem)))
    if not seen.all():
        # Some kernels reach further as h grows; others exist only for h under a limit.
        for h in search_range(problem):
            seen |= np.isfinite(candidates.terms(h))
    return LogLikelihood(problem, candidates.rows[seen], candidates.weights[seen])


def target_rows(problem: Problem, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The rows over which a criterion is summed, and their weights.

    Beyond `most` rows (by default 4,096 if binned, else no limit) they are taken at even steps of
    cumulative weight, and stand for the rest.
    """
    weights = problem.weights
    most = most or (_BINNED_ROWS if problem.binned else len(weights))
    if len(weights) <= most:
        return np.arange(len(weights)), weights
    order = np.lexsort(problem.data.T[::-1])
    step = weights.sum() / most
    hits = np.searchsorted(np.cumsum(weights[order]), (np.arange(most) + 0.5) * step)
    rows, counts = np.unique(order[hits], return_counts=True)
    return rows, counts * step


def source_weights(problem: Problem, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log(w_j/p(X_j)) of every row, and that of each of `rows` once one unit has left it.

    A row of -1 leaves nothing out.
    """
    with np.errstate(divide="ignore"):
        remaining = np.log(np.maximum(problem.weights[rows] - 1, 0) * (rows >= 0))
    return np.log(problem.weights) - problem.log_start, remaining - problem.log_start[rows]


def sums_and_slopes(
    problem: Problem, x: np.ndarray, h: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """log Σ_j w_j K_{x,h}(X_j)/p(X_j) less a unit of each of `rows`, and its slopes in log h."""
    return mixture_means(
        _log_kernel_and_slopes,
        (problem.kernel, np.asarray(h, float)),
        x,
        problem.data,
        problem,
        rows,
    )


def mixture_means(
    pair: Any, shared: Any, x: np.ndarray, data: np.ndarray, problem: Problem, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`weighted_means` of `pair(shared, x_i, data_j)` under the weights of `source_weights`."""
    log_weights, own = source_weights(problem, rows)
    targets = pad(x), pad(rows), pad(own - log_weights[rows])
    sources = pad(data), pad(np.arange(len(data)))
    with jax.enable_x64(True):
        total, means = _weighted_means(
            _thinned, (pair, shared), targets, sources, pad(log_weights, fill=-np.inf)
        )
        return np.asarray(total)[: len(x)], np.asarray(means)[: len(x)]


_weighted_means = eqx.filter_jit(weighted_means)


def _thinned(shared: Any, target: Any, source: Any) -> tuple[Array, tuple[Array, ...]]:
    (pair, inner), (x, row, log_share), (u, index) = shared, target, source
    term, values = pair(inner, x, u)
    return term + jnp.where(row == index, log_share, 0), values


def _log_kernel_and_slopes(shared: Any, x: Array, u: Array) -> tuple[Array, tuple[Array, ...]]:
    kernel, h = shared

    def column(c: int) -> tuple[Array, Array]:
        return jax.jvp(lambda h: kernel.column_logpdf(c, u[..., c], x[..., c], h), [h[c]], [h[c]])

    logs, slopes = zip(*map(column, range(len(h))), strict=True)
    return sum(logs[1:], logs[0]), slopes
