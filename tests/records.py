"""Kinds of record: one sample of a known law, written down in each way that the package reads."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, stats

import bayes_orthant as bo

N = 600
RNG = np.random.default_rng(0)
# Even quantiles in a random order: the sampling error is small, and tolerances can be too.
X = RNG.permutation(stats.weibull_min(2.2, scale=4).ppf((np.arange(N) + 0.5) / N))
K = RNG.permutation(stats.poisson(3).ppf((np.arange(N) + 0.5) / N))
U = RNG.random(N)


@dataclass(frozen=True, eq=False)
class Record:
    """What the user has, and what it means: each value is in (lower, upper], given its window.

    `values` is None where the user has the limits themselves.
    """

    values: np.ndarray | None
    lower: np.ndarray
    upper: np.ndarray
    entry: np.ndarray | None = None
    weights: np.ndarray | None = None
    family: str = "weibull"
    cap: float | None = None
    cutoff: np.ndarray | None = None
    survey: bool = False

    @property
    def data(self):
        limits = self.lower, self.upper, self.entry, self.cutoff
        return bo.Censored(*limits) if self.censored else self.values

    @property
    def given_weights(self):
        return bo.SurveyWeights(self.weights) if self.survey else self.weights

    @property
    def censored(self):
        return self.values is None

    @property
    def counts(self):
        return self.family == "poisson"

    @property
    def probes(self):
        return np.array([1.0, 2, 3, 4] if self.counts else [2.0, 2.75, 3.5, 4.75])

    def changed(self, change, rows=slice(None)):
        """The record with each of its numbers changed, and its rows in a new order."""
        numbers = {
            name: getattr(self, name) for name in ("values", "lower", "upper", "entry", "cutoff")
        }
        numbers = {name: change(x)[rows] for name, x in numbers.items() if x is not None}
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, **numbers, weights=weights)

    @cached_property
    def oracle(self):
        """The family's maximum-likelihood fit to the true limits, by SciPy alone."""

        def law(logs):
            if self.counts:
                return stats.poisson(np.exp(logs[0]))
            return stats.weibull_min(np.exp(logs[0]), scale=np.exp(logs[1]))

        def loss(logs):
            own, exact = law(logs), self.lower == self.upper
            point = own.pmf(self.lower) if self.counts else own.pdf(self.lower)
            chances = np.where(exact, point, own.sf(self.lower) - own.sf(self.upper))
            chances = chances / (1 if self.entry is None else own.sf(self.entry))
            chances = chances / (1 if self.cutoff is None else own.cdf(self.cutoff))
            return -np.average(np.log(chances), weights=self.weights)

        return law(optimize.minimize(loss, [1, 1], method="Nelder-Mead", tol=1e-7).x)


def _records():
    ends, entry, limit, visit = 2 + 8 * U, 2 * U, np.where(U < 0.5, 1.5, 2.0), 1.5 * U
    before, seen, counts = visit + 1.5 * np.floor((X - visit) / 1.5), entry < X, K[K > 0]
    capped, middles = np.minimum(X, 5), 0.75 * (np.floor(X / 0.75) + 0.5)
    ended = 2 * ends - 2 >= X
    steps = np.where((U < 0.5) & (X > 0.5), 1, 0.1)
    heaped = np.round(X / steps) * steps
    return {
        "exact": Record(X, X, X),
        "rounded": Record(middles, middles - 0.375, middles + 0.375),
        "heaped": Record(heaped, heaped - steps / 2, heaped + steps / 2),
        "capped": Record(capped, capped, np.where(X < 5, X, np.inf), cap=5),
        "counts": Record(K, K, K, family="poisson"),
        "weighted": Record(X, X, X, weights=np.where(U < 0.2, 2, 1)),
        "right-censored": Record(None, np.minimum(X, ends), np.where(ends > X, X, np.inf)),
        "left-censored": Record(None, np.where(limit < X, X, 0), np.maximum(X, limit)),
        "in intervals": Record(None, before.clip(0), before + 1.5),
        "truncated": Record(None, X[seen], X[seen], entry[seen]),
        "cut off": Record(None, X[ended], X[ended], cutoff=2 * ends[ended] - 2),
        "surveyed": Record(X, X, X, weights=np.where(U < 0.2, 2, 1), survey=True),
        "censored counts": Record(
            None, np.minimum(K, 5), np.where(K > 5, np.inf, K), family="poisson"
        ),
        "truncated counts": Record(None, counts, counts, 0 * counts, family="poisson"),
    }


RECORDS = _records()
