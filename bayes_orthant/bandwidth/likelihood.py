"""The leave-one-out likelihood of one set of bandwidths, and its gradient."""

from dataclasses import dataclass

import numpy as np

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.limits import reference_bandwidths, search_range
from bayes_orthant.bandwidth.slopes import sums_and_slopes
from bayes_orthant.sums.leave_one_out import leave_one_out, leave_out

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
        return leave_one_out(
            problem.kernel, problem.data, h, problem.weights, problem.log_start, rows=self.rows
        )

    def terms_and_slopes(self, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`terms`, and their derivatives in log h, shape (rows, d)."""
        problem, rows = self.problem, self.rows
        if not len(rows):
            return np.empty(0), np.empty((0, len(h)))
        weights, log_factors = leave_out(problem.weights, problem.log_start, rows)
        log_sums, slopes = sums_and_slopes(problem, problem.data[rows], h, weights)
        return log_sums + log_factors, slopes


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

    Beyond `most` rows (by default 4,096 if binned, else no limit) the rows are sorted and cut into
    groups, and the middle row of each stands for its group.
    """
    weights = problem.weights
    most = most or (_BINNED_ROWS if problem.binned else len(weights))
    if len(weights) <= most:
        return np.arange(len(weights)), weights
    order = np.lexsort(problem.data.T[::-1])
    running = np.append(0, np.cumsum(weights[order]))
    # Groups shrink towards both ends, where single rows have the most to say.
    levels = running[-1] * (1 - np.cos(np.linspace(0, np.pi, most + 1))) / 2
    edges = running[np.unique(np.searchsorted(running[:-1] + weights[order] / 2, levels))]
    middles = np.searchsorted(running, (edges[:-1] + edges[1:]) / 2 * (1 - 1e-12)) - 1
    return order[middles], np.diff(edges)
