"""The leave-one-out likelihood of one set of bandwidths, and its gradient."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.limits import reference_bandwidths, search_range
from bayes_orthant.kernels import ReciprocalInverseGaussian
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.arrays import namespace
from bayes_orthant.numerics.control import fixed, in_jax, mapped, select
from bayes_orthant.sums.blocks import in_blocks
from bayes_orthant.sums.leave_one_out import LeftOut, leave_one_out, leave_out
from bayes_orthant.sums.matrices import KernelMatrix
from bayes_orthant.sums.tiles import weighted_means

_BINNED_ROWS = 4096


def sums_and_slopes(
    problem: Problem, x: Float[np.ndarray, "m d"], h: Float[np.ndarray, " d"], weights: LeftOut
) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, "m d"]]:
    """The log kernel sum over the problem's rows under these weights, and its slopes in log h."""
    h = np.asarray(h, float)
    pairs = _log_kernel, (problem.kernel, h), x, problem.data
    quick = KernelMatrix(problem.kernel, x, problem.data, h).slopes(weights)
    return quick or in_blocks(weighted_means, *pairs, weights, columns=len(h))


def _log_kernel(
    shared: tuple[ProductKernel, Array], x: Array, u: Array
) -> tuple[Array, tuple[Array, ...]]:
    kernel, h = shared

    def column(c: int) -> tuple[Array, Array]:
        return jax.jvp(lambda h: kernel.column_logpdf(c, u[..., c], x[..., c], h), [h[c]], [h[c]])

    logs, slopes = zip(*map(column, range(len(h))), strict=True)
    return sum(logs[1:], logs[0]), slopes


@jax.tree_util.register_dataclass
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
        return (self.weights * namespace(h)[0].where(self.weights > 0, self.terms(h), 0)).sum()

    def value_and_gradient(self, h: np.ndarray) -> tuple[float, np.ndarray]:
        """The log likelihood and its gradient in h, from one pass over the pairs on the host."""
        terms, slopes = self.terms_and_slopes(h)
        return float(self.weights @ terms), self.weights @ slopes / h

    @property
    def walls(self) -> list[float | None]:
        """For each column, any h at which the likelihood jumps to 0 and stays there."""
        xp, x = namespace(self.weights)[0], self.problem.data[self.rows]
        least = xp.where((self.weights > 0)[:, None] & (x > 0), x, np.inf).min(axis=0)
        # A search may stand on a wall, so the way to log h and back must not round past it.
        least = least * (1 - 4 * xp.finfo(x.dtype).eps * (1 + abs(xp.log(least))).clip(max=800))
        kernels = enumerate(self.problem.kernel.factors)
        return [least[c] if type(k) is ReciprocalInverseGaussian else None for c, k in kernels]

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
    xp, (rows, weights) = namespace(problem.data)[0], target_rows(problem)
    candidates, still = fixed(LogLikelihood(problem, rows, weights)), fixed(problem)
    trials = reference_bandwidths(still)[None]
    if in_jax(problem.data) or not np.isfinite(candidates.terms(trials[0])).all():
        # Some kernels reach further as h grows; others exist only for h under a limit.
        trials = xp.concatenate([trials, xp.stack(search_range(still))])
        weights = weights * xp.isfinite(mapped(candidates.terms, trials)).any(axis=0)
    return LogLikelihood(problem, *without_padding(rows, weights))


def target_rows(
    problem: Problem, most: int | None = None
) -> tuple[Int[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """The rows over which a criterion is summed, and their weights.

    Beyond `most` rows (by default 4,096 if binned, else no limit) the rows are sorted and cut into
    groups, and the middle row of each stands for its group.
    """
    xp, weights = namespace(problem.data)[0], problem.weights
    most = most or (_BINNED_ROWS if problem.binned else len(weights))
    if len(weights) <= most:
        return xp.arange(len(weights)), weights
    order = xp.lexsort(tuple(problem.data.T[::-1]))
    running = xp.append(0, xp.cumsum(weights[order]))
    # Groups shrink towards both ends, where single rows have the most to say.
    levels = xp.asarray(1 - np.cos(np.linspace(0, np.pi, most + 1)), weights.dtype) / 2
    edges = running[xp.searchsorted(running[:-1] + weights[order] / 2, running[-1] * levels)]
    middles = xp.searchsorted(running, (edges[:-1] + edges[1:]) / 2 * (1 - 1e-12)) - 1
    groups, every_row = (order[middles], xp.diff(edges)), (xp.arange(most), weights[:most])
    return without_padding(*select(weights[most] > 0, groups, every_row))


def without_padding(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have weight, and their weights; in JAX, where shapes are fixed, all of them."""
    return (rows, weights) if in_jax(weights) else (rows[weights > 0], weights[weights > 0])
