"""Margins for counts and categories."""

from functools import partial
from typing import Annotated, Self

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.errors import FitError, OptionError
from bayes_orthant.laws.families.family import Nonnegative, Positive
from bayes_orthant.laws.families.margin import Estimates, Margin, Pair, ScipyTerms, Shape
from bayes_orthant.laws.families.observations import Observations, Position
from bayes_orthant.numerics.arrays import Arr, Real, namespace, quiet
from bayes_orthant.numerics.special import (
    exp_excess,
    log_gamma_density,
    log_ratio,
    stirling_remainder,
)
from bayes_orthant.numerics.tails import Tails, beta_tails, from_smaller, gamma_tails


def log_poisson(k: Real, mean: Real) -> Real:
    """log P(K = k) for whole k ≥ 0 and a positive mean, without cancellation at large counts."""
    xp, _ = namespace(k, mean)
    count = xp.maximum(k, 1.0)
    return xp.where(k > 0, log_gamma_density(count, log_ratio(mean, count)) - xp.log(count), -mean)


def _log_negative_binomial(k: Real, mean: Real, dispersion: Real) -> Real:
    """Loader's saddlepoint form: a Poisson term and a correction that vanishes with dispersion."""
    xp, _ = namespace(k, mean, dispersion)
    size = 1 / dispersion
    t = xp.log1p(dispersion * k) - xp.log1p(dispersion * mean)
    stirling = (
        stirling_remainder(k + size) - stirling_remainder(size) - 0.5 * xp.log1p(dispersion * k)
    )
    return log_poisson(k, mean * xp.exp(t)) + stirling - size * exp_excess(t)


class Poisson(Margin):
    """P(X = k) = exp(−mean) mean^k / k!.

    >>> Poisson.fit([0, 1, 1, 2, 2, 2, 3, 5]).describe()
    'poisson(mean=2)'
    """

    mean: Positive
    name = "poisson"
    kind = "count"
    _tolerates = ("zeros", "constant")

    @classmethod
    def _estimate(cls, data: Observations) -> Estimates:
        return (data.mean,)

    @classmethod
    def _placed(cls, at: Position) -> Estimates:
        return (at.bulk,)

    def _logpdf(self, x: Real) -> Real:
        return log_poisson(x, self.mean)

    def _log_tails(self, x: np.ndarray) -> Tails:
        return gamma_tails(x + 1, log_ratio(self.mean, x + 1))[::-1]

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.poisson(self.mean, shape).astype(float)

    def _scipy_terms(self) -> ScipyTerms:
        return "poisson", {"mu": self.mean}


class NegativeBinomial(Margin):
    """Counts of variance mean + dispersion·mean². Dispersion 0 is the Poisson law.

    Data that are not over-dispersed are fitted by that limit:

    >>> NegativeBinomial.fit([1, 2, 2, 3]).describe()
    'negative_binomial(mean=2, dispersion=0)'
    """

    mean: Positive
    dispersion: Nonnegative
    name = "negative_binomial"
    kind = "count"
    _tolerates = ("zeros", "constant")

    @classmethod
    def _estimate(cls, data: Observations) -> Estimates:
        def profile(theta: np.ndarray, *data: np.ndarray) -> np.ndarray:
            x, shares, mean = data
            return xp.vecdot(shares, _log_negative_binomial(x, mean, xp.exp(theta)))

        xp, mean = data.xp, data.mean[:, None]
        x, shares = _tallied(data.x, data.shares) if xp is np else (data.x, data.shares)
        excess = xp.vecdot(shares, (x - mean) ** 2)[:, None] / mean - 1
        # The likelihood has a maximum inside the family only if the variance exceeds the mean.
        over = excess > 5000 * xp.finfo(x.dtype).eps
        guess = xp.log(xp.where(over, excess / mean, 1))[None]
        theta = data.maximise(profile, guess, [(-60, 30)], x, xp.where(over, shares, 0), mean)
        return data.mean, xp.where(over, xp.exp(theta), 0)[:, 0]

    @classmethod
    def _placed(cls, at: Position) -> Estimates:
        return at.bulk, at.spread**2

    def _logpdf(self, x: Real) -> Real:
        xp, _ = namespace(x)
        least = xp.finfo(xp.result_type(x)).eps ** 2
        return _log_negative_binomial(x, self.mean, xp.maximum(self.dispersion, least))

    def _log_tails(self, x: np.ndarray) -> Tails:
        dispersion = np.maximum(self.dispersion, 1e-30)
        return beta_tails(1 / dispersion, x + 1, -np.log(dispersion * self.mean))

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        dispersion = np.maximum(self.dispersion, 1e-30)
        return rng.poisson(rng.gamma(1 / dispersion, dispersion * self.mean, shape)).astype(float)

    def moments(self) -> Pair:
        return np.asarray(self.mean), np.asarray(self.mean * (1 + self.dispersion * self.mean))

    def _scipy_terms(self) -> ScipyTerms:
        if np.all(self.dispersion == 0):
            return "poisson", {"mu": self.mean}
        odds = np.maximum(self.dispersion * self.mean, 1e-8)
        return "nbinom", {"n": self.mean / odds, "p": 1 / (1 + odds)}


class Categorical(Margin):
    """The classes 0..c−1 with the given probabilities, of shape (..., c).

    >>> Categorical.fit([0, 1, 1, 1], classes=3).probabilities
    array([0.25, 0.75, 0.  ])
    """

    probabilities: Annotated[Float[np.ndarray, "*batch c"], "simplex"]
    name = "categorical"
    kind = "categorical"
    _tolerates = ("zeros", "only zeros", "constant")

    @classmethod
    @quiet
    def fit(
        cls,
        values: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        column: str = "the column",
        classes: int | None = None,
    ) -> Self:
        """The frequencies of codes along the last axis; `classes` defaults to the largest + 1."""
        data = Observations.of(values, weights)
        if data.xp is not np:
            if classes is None:
                raise OptionError("A traced categorical fit needs the number of classes.")
            shares = jax.vmap(partial(data.xp.bincount, length=classes))(
                data.x.astype(int), data.shares
            )
            return cls._unchecked(shares.reshape(*data.batch, classes))
        cls._check(data, cls.name, column)
        seen = int(data.x.max()) + 1
        if seen > (classes or 1_000_000):
            raise FitError(
                f"The categorical start cannot be fitted: {column} holds the code {seen - 1}. "
                "Number the classes from 0."
            )
        return cls(_frequencies(data.x, data.shares, classes or seen).reshape(*data.batch, -1))

    def refit(self, values: ArrayLike, weights: ArrayLike | None = None) -> Self:
        return self.fit(values, weights, classes=self.probabilities.shape[-1])

    @property
    def n_parameters(self) -> int:
        return self.probabilities.shape[-1] - 1

    def _logpdf(self, x: Real) -> Real:
        xp, _ = namespace(x)
        p = _look_up(self.probabilities, x)
        possible = (p > 0) & (x < self.probabilities.shape[-1])
        return xp.where(possible, xp.log(xp.where(possible, p, 1.0)), -np.inf)

    def _log_tails(self, x: np.ndarray) -> Tails:
        at_least = np.cumsum(self.probabilities[..., ::-1], -1)[..., ::-1]
        above = np.where(x + 1 < at_least.shape[-1], _look_up(at_least, x + 1), 0.0)
        return from_smaller(np.log(_look_up(np.cumsum(self.probabilities, -1), x)), np.log(above))

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        u, edges = rng.random(shape), np.cumsum(self.probabilities, -1)[..., :-1]
        if edges.ndim == 1:
            return np.searchsorted(edges, u, side="right").astype(float)
        return np.sum(u[..., None] >= edges, axis=-1, dtype=float)

    def moments(self) -> Pair:
        codes = np.arange(self.probabilities.shape[-1])
        mean = self.probabilities @ codes
        return mean, np.vecdot(self.probabilities, (codes - mean[..., None]) ** 2)


def _look_up(table: Float[Arr, "*batch c"], codes: Real) -> Float[Arr, "..."]:
    """table[..., code] with broadcasting; a code past the end takes the last entry."""
    xp, _ = namespace(table, codes)
    classes = table.shape[-1]
    firsts = np.arange(0, table.size, classes).reshape(table.shape[:-1])
    firsts, codes = xp.broadcast_arrays(firsts, xp.minimum(codes, classes - 1).astype(int))
    return xp.ravel(table)[firsts + codes]


def _frequencies(x: np.ndarray, shares: np.ndarray, classes: int) -> Float[np.ndarray, "b classes"]:
    """The total share of each of 0..classes−1 in each sample."""
    places = classes * np.arange(len(x))[:, None] + x.astype(int)
    return np.bincount(places.ravel(), shares.ravel(), len(x) * classes).reshape(-1, classes)


def _tallied(x: np.ndarray, shares: np.ndarray) -> Pair:
    """The same counts as a frequency table, if that is shorter."""
    classes = int(x.max()) + 1
    if classes >= x.shape[-1]:
        return x, shares
    table = _frequencies(x, shares, classes)
    return np.broadcast_to(np.arange(float(classes)), table.shape), table
