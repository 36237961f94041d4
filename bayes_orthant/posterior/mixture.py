"""The posterior of the bandwidths at a target, tabulated: a mixture with a term for each datum.

A term is a product over the columns of π(t) K_{x,h(t)}(u), so one table for each column holds the
whole posterior. It shares no rule with the quadrature that it is set against.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special
from scipy.special import softmax

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.global_posterior import Weighted
from bayes_orthant.bandwidth.priors import Prior, log_priors_at, representable
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.masses import blocks, log_total
from bayes_orthant.sums.dense import log_kernel_matrix
from bayes_orthant.sums.leave_one_out import leave_out

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
"""Where the distribution of the ranks is compared with the uniform one."""

_MOST_MASS, _MOST_ERROR = 0.04, 5e-4  # of one interval of a table
_TABLE_SIZE, _TABLE_ERROR = 2e5, 2e-3  # the independent draws that a table is worth; of its mean
_FIRST_NODES = 0.5 * np.sinh(np.linspace(-17.5, 17.5, 51))  # the vaguest priors reach this far
_MOST_NODES, _LEAST_STEP = 1500, 1e-4
_SHARP, _NEGLIGIBLE = 2.0, -12.0  # in logs: a fall from a peak to the next node, and a weight
_COMPONENTS = 48


class Marginal(NamedTuple):
    """A distribution function at rising values of the free coordinate t, and the moments of h.

    Attributes:
        mean, deviation: inf where they diverge.
        error: the relative standard error of `mean`.
        size: how many independent draws would give the distribution function as accurately.
    """

    t: Float[np.ndarray, " g"]
    cdf: Float[np.ndarray, " g"]
    mean: float
    deviation: float
    error: float = _TABLE_ERROR
    size: float = _TABLE_SIZE

    @staticmethod
    @quiet
    def tabulated(prior: Prior, t: np.ndarray, logs: Float[np.ndarray, " g"]) -> "Marginal":
        """From the log density at nodes that reach so far that only what diverges is left."""
        density = np.exp(logs - logs.max())
        below = np.append(0, np.cumsum(np.diff(t) * (density[:-1] + density[1:])))
        terms = logs + log_steps(t) + np.arange(3)[:, None] * _log_bandwidths(prior, t)
        totals = np.where(terms.argmax(axis=1) >= len(t) - 2, np.inf, log_total(terms))
        mean, square = np.exp(totals[1:] - totals[0])
        deviation = np.sqrt(max(square - mean**2, 0)) if square < np.inf else np.inf
        return Marginal(t, below / below[-1], mean, deviation)

    @staticmethod
    @quiet
    def sampled(prior: Prior, points: Weighted, column: int) -> "Marginal":
        """From one coordinate of an importance sample."""
        t, shares = points.t[:, column], points.shares
        order, h = np.argsort(t), np.exp(np.where(shares > 0, _log_bandwidths(prior, t), 0))
        cdf, mean = np.cumsum(shares[order]) - shares[order] / 2, shares @ h
        below = t[:, None] < np.interp(LEVELS, cdf, t[order])
        # Halved, because it is itself estimated.
        worth = 0.5 / np.mean(points.variances(below * 1.0) / (LEVELS * (1 - LEVELS)))
        deviation = mean * np.sqrt(shares @ (h / mean - 1) ** 2)
        error = np.sqrt(points.variances(h[:, None] / mean)[0]) + _TABLE_ERROR
        return Marginal(t[order], cdf, mean, deviation, error, min(worth, _TABLE_SIZE))

    def ranks(self, t: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """The distribution function at draws, which is uniform if they come from it."""
        return np.interp(t, self.t, self.cdf)


def log_steps(t: Float[np.ndarray, " g"]) -> Float[np.ndarray, " g"]:
    """The log weights of the trapezoid rule, for a function that is nothing at both ends."""
    return np.log(np.gradient(t))


@quiet
def rough_intervals(
    prior: Prior, t: Float[np.ndarray, " g"], logs: Float[np.ndarray, "m g"]
) -> Bool[np.ndarray, " g-1"]:
    """Where the trapezoid rule is too coarse for some of these densities, or for h times them."""
    logs = np.vstack([logs, logs + _log_bandwidths(prior, t)])
    logs = logs[logs.argmax(axis=1) < len(t) - 2]
    density = np.exp(logs - log_total(logs + log_steps(t))[:, None])
    masses = np.diff(t) * np.maximum(density[:, :-1], density[:, 1:])
    errors = masses * np.fmin(np.diff(logs) ** 2, 1)
    return ((masses > _MOST_MASS) | (errors > _MOST_ERROR)).any(axis=0)


def rank_scores(
    ranks: Float[np.ndarray, "draws k"], sizes: Float[np.ndarray, " k"]
) -> Float[np.ndarray, "k levels"]:
    """How far the share of ranks under each level is from that level, in standard errors.

    This is the signed root of the binomial likelihood ratio for so many independent draws, which
    stays close to normal at the extreme levels.
    """
    shares = np.array([np.mean(ranks < level, axis=0) for level in LEVELS]).T
    divergence = special.rel_entr(shares, LEVELS) + special.rel_entr(1 - shares, 1 - LEVELS)
    return np.sign(shares - LEVELS) * np.sqrt(2 * sizes[:, None] * divergence.clip(0))


@quiet
def _log_bandwidths(prior: Prior, t: np.ndarray) -> np.ndarray:
    """log h, also where h itself is no double."""
    low, high = prior.bounds
    excess = t if math.isinf(high) else math.log(high - low) + special.log_expit(t)
    return np.logaddexp(np.log(low), excess)


@dataclass(frozen=True, eq=False)
class _Column:
    """log π(t) K_{x,h(t)}(u) at rising nodes t, for targets x and a column's distinct values u."""

    kernel: Kernel
    atom: bool
    prior: Prior
    x: Float[np.ndarray, " m"]
    values: Float[np.ndarray, " u"]
    codes: Int[np.ndarray, " n"]
    flat: Bool[np.ndarray, " m"]  # targets that no datum reaches, which keep the prior
    t: Float[np.ndarray, " g"]
    logs: Float[np.ndarray, "g m u"]

    @staticmethod
    def of(problem: Problem, c: int, prior: Prior, x: np.ndarray, flat: np.ndarray) -> "_Column":
        values, codes = np.unique(problem.data[:, c], return_inverse=True)
        kernel, atom = problem.kernel.factors[c], problem.kernel.atoms[c]
        no_nodes = np.empty(0), np.empty((0, len(x), len(values)))
        column = _Column(kernel, atom, prior, x[:, c], values, codes, flat, *no_nodes)
        return column.adding(np.asarray(prior.free_centre) + _FIRST_NODES)

    @quiet
    def adding(self, t: Float[np.ndarray, " k"]) -> "_Column":
        """With more nodes. Where h is no longer a double, each log carries on as a line."""
        inside = t.clip(*representable([self.prior]))
        nodes, places = np.unique([inside, inside - np.sign(t - inside)], return_inverse=True)
        h = np.asarray(self.prior.from_free(nodes))
        log_prior = log_priors_at([self.prior], nodes[:, None, None])
        each = [log_kernel_matrix(self.kernel, self.x, self.values, v, atom=self.atom) for v in h]
        table = np.where(self.flat[:, None], 0, each) + log_prior
        last, before = table[places.reshape(2, -1)]
        last += np.fmin(last - before, 0) * abs(t - inside)[:, None, None]
        logs = np.concatenate([self.logs, np.where(last < np.inf, last, -np.inf)])
        order = np.argsort(np.append(self.t, t))
        return replace(self, t=np.append(self.t, t)[order], logs=logs[order])

    @cached_property
    def log_masses(self) -> Float[np.ndarray, "m u"]:
        return log_total(self.logs + log_steps(self.t)[:, None, None], axis=0)

    @cached_property
    @quiet
    def peaks(self) -> tuple[Int[np.ndarray, "m u"], Float[np.ndarray, "m u"]]:
        """Each term's highest node, and the fall to a neighbour: about what it may gain between."""
        nodes = self.logs.argmax(axis=0).clip(1, len(self.t) - 2)
        left, top, right = np.take_along_axis(self.logs, np.add.outer([-1, 0, 1], nodes), axis=0)
        return nodes, np.nan_to_num(top - np.minimum(left, right), nan=0, posinf=30).clip(0)

    @quiet
    def log_marginals(self, weights: Float[np.ndarray, "m n"]) -> Float[np.ndarray, "m g"]:
        """Each target's log density of t, given the weights of its terms."""
        shares = np.array([np.bincount(self.codes, row, len(self.values)) for row in weights])
        factors = np.where(shares > 0, np.log(shares) - self.log_masses, -np.inf)
        return log_total(self.logs + factors).T

    def moments(self, terms: Int[np.ndarray, "m k"]) -> Float[np.ndarray, "2 m k"]:
        """The mean and the standard deviation of t under some terms of each target."""
        logs = np.take_along_axis(self.logs, self.codes[terms][None], axis=2).transpose(1, 2, 0)
        shares = softmax(logs + log_steps(self.t), axis=2)
        mean = shares @ self.t
        squares = (self.t - mean[..., None]) ** 2 + np.gradient(self.t) ** 2 / 24
        return np.array([mean, np.sqrt((shares * squares).sum(axis=2))])


@dataclass(frozen=True, eq=False)
class Mixtures:
    """The posteriors at m targets: each column's table, and the log weights of the terms."""

    columns: list[_Column]
    log_weights: Float[np.ndarray, "m n"]

    @property
    def informed(self) -> Bool[np.ndarray, " m"]:
        """Whether any datum reaches each target."""
        return ~self.columns[0].flat

    def marginals(self) -> list[Marginal]:
        """The posterior of each target's bandwidth in each column, row by row."""
        tables = [(c, c.log_marginals(np.exp(self.log_weights))) for c in self.columns]
        targets = range(len(self.log_weights))
        return [Marginal.tabulated(c.prior, c.t, logs[i]) for i in targets for c, logs in tables]

    def components(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The means (m, k, d) of t, its deviations and the shares (m, k) of some terms.

        Light terms are overrepresented, so that chains are offered the minor modes too.
        """
        weights = np.exp(self.log_weights)
        chances = (weights + softmax(self.log_weights / 3, axis=1)) / 2
        levels = (np.arange(_COMPONENTS) + 0.5) / _COMPONENTS
        terms = np.array([np.searchsorted(np.cumsum(row), levels) for row in chances])
        shares = np.take_along_axis(weights / chances.clip(1e-300), terms, axis=1)
        shares = 0.9 * shares / shares.sum(axis=1, keepdims=True) + 0.1 / _COMPONENTS
        means, deviations = np.stack([column.moments(terms) for column in self.columns], axis=-1)
        return means, deviations, shares


def tabulate(
    problem: Problem,
    priors: Sequence[Prior],
    x: Float[np.ndarray, "m d"],
    rows: Int[np.ndarray, " m"],
    fine: bool,
) -> Iterator[Mixtures]:
    """Block by block, the posteriors at targets x, which leave a unit out of `rows` (−1 for none).

    Intervals are halved until every term that could matter has its peak resolved and, if `fine`,
    until each marginal distribution function is good to about 1e-3.
    """
    for some in blocks(len(x), 64 * problem.data.size):
        (shared, skip, own), _ = leave_out(problem.weights, problem.log_start, rows[some])
        log_weights = np.where(np.arange(len(shared)) == skip[:, None], own[:, None], shared)
        flat = np.zeros(len(skip), bool)
        columns = [_Column.of(problem, c, prior, x[some], flat) for c, prior in enumerate(priors)]
        if (flat := log_total(_term_logs(columns, log_weights)) == -np.inf).any():
            log_weights[flat] = 0
            columns = [_Column.of(problem, c, p, x[some], flat) for c, p in enumerate(priors)]
        while True:
            logs = _term_logs(columns, log_weights)
            mixtures = Mixtures(columns, logs - log_total(logs)[:, None])
            middles = _middles(mixtures, fine)
            if not any(map(len, middles)):
                break
            columns = [c.adding(t) if len(t) else c for c, t in zip(columns, middles, strict=True)]
        yield mixtures


def _term_logs(columns: list[_Column], log_weights: np.ndarray) -> Float[np.ndarray, "m n"]:
    return log_weights + sum(column.log_masses[:, column.codes] for column in columns)


def _middles(mixtures: Mixtures, fine: bool) -> list[np.ndarray]:
    """For each column, the middles of the intervals that must be halved."""
    peaks = [[part[:, c.codes] for part in c.peaks] for c in mixtures.columns]
    hopeful = mixtures.log_weights + sum(falls for _, falls in peaks) > _NEGLIGIBLE
    middles = []
    for column, (nodes, falls) in zip(mixtures.columns, peaks, strict=True):
        t, sharp = column.t, nodes[hopeful & (falls > _SHARP)]
        rough = np.isin(np.arange(len(t) - 1), [sharp - 1, sharp])
        if fine:
            logs = column.log_marginals(np.exp(mixtures.log_weights))
            rough |= rough_intervals(column.prior, t, logs)
        rough &= (np.diff(t) > _LEAST_STEP) & (len(t) < _MOST_NODES)
        middles.append((t[:-1] + t[1:])[rough] / 2)
    return middles
