"""One bandwidth's posterior, found without the sampler, and the ranks of draws under it."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from bayes_orthant.bandwidth.importance import Weighted
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.masses import log_total

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
"""Where the distribution of the ranks is compared with the uniform one."""

_MOST_MASS, _MOST_ERROR = 0.04, 5e-4  # of one interval of a table
_TABLE_SIZE, _TABLE_ERROR = 2e5, 2e-3  # the independent draws that a table is worth; of its mean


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
