"""Finite mixtures for one column's cells, all fitted in one run of EM."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import betaln, digamma, gammaln

from bayes_orthant import starts
from bayes_orthant.auto.grid import Grid, Imputed
from bayes_orthant.auto.mixtures import CountPart, Parameters, Part, fit_mixtures
from bayes_orthant.auto.tuning import TUNING
from bayes_orthant.data.recording.steps import LEAST_WIDTH_IN_STEPS
from bayes_orthant.laws.product_mixture import Block, ProductMixture
from bayes_orthant.numerics.special import log_ratio

_LEAST_CLASS = 3  # observations
_MOST_SHAPE = 1e10
# Each sort of mixture, and how many of its parameters are held fixed.
_SORTS = {
    "continuous": {"lognormal": 0, "gamma": 0, "exponential and gamma": 1},
    "bounded": {"beta": 0, "bounded beta": 1},
    "count": {"negative binomial": 0},
}


class MixtureFit(NamedTuple):
    """A mixture's rows' log likelihoods, the observations in each class, and a way to its law."""

    sort: str
    logs: Float[np.ndarray, " rows"]
    sizes: Float[np.ndarray, " classes"]
    n_parameters: int
    has_pole: bool
    law: Callable[[], ProductMixture]


@dataclass(frozen=True, eq=False)
class PositivePart(Part):
    """Lognormal and gamma classes side by side; both are linear in a few functions of x.

    Attributes:
        t: log(x/unit) at the nodes.
        floors: at each node, the least variance of t that the record's resolution allows.
        prior: is added to each class's sum of squares of t.
        shapes: the least and the greatest shape of each gamma class.
    """

    t: Float[np.ndarray, " n"]
    unit: float
    floors: Float[np.ndarray, " n"]
    prior: float
    lognormal: Bool[np.ndarray, " c"]
    shapes: Float[np.ndarray, "2 c"]

    @cached_property
    def _features(self) -> Float[np.ndarray, "5 n"]:
        t = self.t
        return np.array([t, t * t, np.exp(np.minimum(t, 650)), np.ones(len(t)), self.floors])

    def update(self, shares: np.ndarray, sizes: np.ndarray) -> Parameters:
        mu, square, mean, _, floor = self._features @ shares.T / sizes
        prior, mean = self.prior / sizes, np.maximum(mean, 1e-300)
        variance = np.maximum(square - mu * mu + prior, floor)
        # Minka's guess at a gamma shape, then one step. The prior widens no class by over 14%.
        gap = np.maximum(np.log(mean) - mu + np.minimum(prior, 0.02) / 2, 1e-10)
        shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
        shape *= (np.log(shape) - digamma(shape)) / gap
        shape = np.maximum(np.minimum(shape, np.minimum(1 / floor, self.shapes[1])), self.shapes[0])
        return self.lognormal, mu, variance, shape, mean

    def log_terms(self, parameters: Parameters) -> np.ndarray:
        lognormal, mu, variance, shape, mean = parameters
        slope, rate, none = mu / variance, shape / mean, np.zeros(len(mu))
        normal = [slope, -0.5 / variance, none, -(mu * slope + np.log(2 * np.pi * variance)) / 2]
        gamma = [shape, none, -rate, shape * np.log(rate) - gammaln(shape)]
        factors = np.where(lognormal, normal, gamma)
        factors[0] -= 1
        factors[3] -= np.log(self.unit)
        return factors.T @ self._features[:4]

    def block(self, parameters: Parameters) -> Block:
        lognormal, mu, variance, shape, mean = parameters
        if lognormal[0]:
            return starts.Lognormal(mu + np.log(self.unit), np.sqrt(variance))
        return starts.Gamma(shape, mean * self.unit / shape)

    def poles(self, parameters: Parameters) -> Bool[np.ndarray, " c"]:
        return ~self.lognormal & (parameters[3] < 1)


@dataclass(frozen=True, eq=False)
class BetaPart(Part):
    """Beta classes on [0, high], with `floors` and `prior` as variances of x/high."""

    x: Float[np.ndarray, " n"]
    high: float
    floors: Float[np.ndarray, " n"]
    prior: float
    least_shapes: Float[np.ndarray, " c"]

    @cached_property
    def _features(self) -> Float[np.ndarray, "4 n"]:
        both = np.array([self.x, self.high - self.x]) / self.high
        return np.array([*np.log(both.clip(1e-300)), np.ones(len(self.x)), self.floors])

    def update(self, shares: np.ndarray, sizes: np.ndarray) -> Parameters:
        means = self._features @ shares.T / sizes
        geometric = np.exp(means[:2]).clip(1e-150)
        # Twice this gap is about the variance over p(1 − p), and gives the shapes' sum.
        gap, spread = 1 - geometric.sum(axis=0), 2 * geometric.prod(axis=0)
        gap = np.maximum(gap + self.prior / sizes / spread, means[3] / spread).clip(1 / _MOST_SHAPE)
        a, b = np.maximum(0.5 + geometric / (2 * gap), self.least_shapes)
        return a, b

    def log_terms(self, parameters: Parameters) -> np.ndarray:
        a, b = parameters
        return np.array([a - 1, b - 1, -betaln(a, b) - np.log(self.high)]).T @ self._features[:3]

    def block(self, parameters: Parameters) -> Block:
        a, b = parameters
        return starts.Beta(a, b, 0.0, self.high)

    def poles(self, parameters: Parameters) -> Bool[np.ndarray, " c"]:
        return np.minimum(*parameters) < 1


def mixtures(
    grid: Grid, points: Imputed, kind: str, classes: Sequence[int], weights: np.ndarray
) -> Iterator[MixtureFit]:
    """Each sort of mixture with each number of classes, from `weights` at the grid's nodes."""
    sorts = _SORTS["bounded" if grid.cells.high < np.inf else kind]
    guesses = [guess for k in classes for guess in _first_guesses(grid.nodes, points, k)]
    models = [(sort, guess) for sort in sorts for guess in guesses]
    if not models:
        return
    n = grid.cells.weights.sum()
    part = _part(grid, points, kind, models)
    # Few steps are all that a small sample can use.
    steps = int(np.clip(TUNING.em_steps * np.sqrt(n), 20, 60))
    e_step = (
        None if grid.n_exact == len(grid.nodes) else lambda logs: grid.expected_counts(logs.T).T
    )
    fitted = fit_mixtures([part], [guess for _, guess in models], weights, steps, e_step)
    logs = grid.log_likelihoods(fitted.posterior()[1].T).T
    poles = part.poles(fitted.parameters[0])
    for model, (sort, _) in enumerate(models):
        own = fitted.classes(model)
        sizes = fitted.sizes[own] * n / fitted.sizes[own].sum()
        if len(sizes) > 1 and sizes.min() >= _LEAST_CLASS and not np.isnan(logs[model]).any():
            # A class has a weight and two parameters.
            free, law = 3 * len(sizes) - 1 - sorts[sort], partial(fitted.terms, own)
            yield MixtureFit(sort, logs[model], sizes, free, bool(poles[own].any()), law)


def _part(grid: Grid, points: Imputed, kind: str, models: list[tuple[str, np.ndarray]]) -> Part:
    x, high = grid.nodes, grid.cells.high
    if kind == "count":
        return CountPart((0,), x)
    sorts = np.array([sort for sort, guess in models for _ in range(guess.max() + 1)])
    least_spreads = LEAST_WIDTH_IN_STEPS * points.widths
    if high < np.inf:
        floors = np.interp(x, points.x, least_spreads / high) ** 2
        prior = TUNING.mixture_prior * _variance(points.x / high, points.weights)
        return BetaPart((0,), x, high, floors, prior, np.where(sorts == "beta", 0.0, 1.0))
    unit = float(np.exp(np.average(np.log(points.x), weights=points.weights)))
    variance = _variance(np.asarray(log_ratio(points.x, unit)), points.weights)
    floors = np.interp(x, points.x, least_spreads / points.x) ** 2 + 1e-10 * variance + 1e-30
    # Only the first class may have a pole at 0, or be held exponential.
    first = np.concatenate([np.arange(guess.max() + 1) == 0 for _, guess in models])
    least = np.where(first & (sorts == "gamma"), 0.05, 1.0)  # x^-0.95 is the steepest pole.
    most = np.where(first & (sorts == "exponential and gamma"), 1.0, _MOST_SHAPE)
    prior, shapes = TUNING.mixture_prior * variance, np.array([least, most])
    logs = np.asarray(log_ratio(x, unit))
    return PositivePart((0,), logs, unit, floors, prior, sorts == "lognormal", shapes)


def _variance(x: np.ndarray, weights: np.ndarray) -> float:
    return float(weights @ (x - weights @ x / weights.sum()) ** 2 / weights.sum())


def _first_guesses(
    nodes: np.ndarray, points: Imputed, classes: int
) -> list[Int[np.ndarray, " nodes"]]:
    """Two ways to cut the line into classes: by rank, and mostly by value."""
    ranks = (np.cumsum(points.weights) - points.weights / 2) / points.weights.sum()
    roots = np.sqrt(points.x)
    spaced = (roots - roots[0]) / max(roots[-1] - roots[0], 1e-300)
    guesses = []
    # A quarter of rank keeps a class from being empty.
    for position in (ranks, 0.25 * ranks + 0.75 * spaced):
        labels = np.floor(np.interp(nodes, points.x, position) * classes - 1e-7).clip(0)
        guesses.append(np.unique(labels, return_inverse=True)[1])
    return guesses


def blocks_of_ranks(points: Imputed, fineness: float) -> ProductMixture:
    """A gamma law on each of some blocks of equal rank: rough, but never far from the data."""
    x, weights, n = points.x, points.weights, points.weights.sum()
    ranks = (np.cumsum(weights) - weights / 2) / n
    # 8 blocks at the least, and 128 at most
    labels = np.floor(ranks * np.clip(fineness * np.sqrt(n), 8, 128) + 1e-7)
    _, firsts, labels = np.unique(labels, return_index=True, return_inverse=True)
    sizes, least = np.add.reduceat(weights, firsts), x[firsts]
    means = least + np.add.reduceat(weights * (x - least[labels]), firsts) / sizes
    squares = ((x - means[labels]) / means[labels]) ** 2 + (points.spacings / x) ** 2 / 12
    shapes = 1 / np.clip(np.add.reduceat(weights * squares, firsts) / sizes, 1e-30, 1)
    block = starts.Gamma(shapes, means / shapes)
    return ProductMixture(np.log(sizes / n), ((0,),), (block,))
