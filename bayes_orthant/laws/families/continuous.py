"""The classical continuous margins: exponential, gamma, lognormal and Weibull.

They have their own moments, so that a table's mean need not wait for scipy.stats to load.
"""

from abc import abstractmethod

import numpy as np
import scipy.special

from bayes_orthant.laws.base import least_where
from bayes_orthant.laws.families.family import Finite, Positive
from bayes_orthant.laws.families.margin import Estimates, Margin, Pair, ScipyTerms, Shape
from bayes_orthant.laws.families.observations import Observations, Position
from bayes_orthant.numerics.arrays import Real, namespace, quiet
from bayes_orthant.numerics.special import (
    LOG_ROOT_TAU,
    exp_excess,
    gamma_score,
    gamma_shape,
    log_gamma_density,
    log_ratio,
)
from bayes_orthant.numerics.tails import Tails, gamma_tails, hazard_tails, normal_tails


class ScoredMargin(Margin):
    """A margin with normal scores z = Φ⁻¹(F(x)) that stay finite far out, as a copula needs."""

    @abstractmethod
    def score(self, x: Real) -> Real:
        """The normal score of a positive x."""

    @abstractmethod
    def from_score(self, z: np.ndarray) -> np.ndarray:
        """The x whose normal score is z."""

    def _log_tails(self, x: np.ndarray) -> Tails:
        return normal_tails(self.score(x))


class Exponential(ScoredMargin):
    """f(x) = rate·exp(−rate·x).

    >>> float(Exponential(rate=1.0).logpdf(2.0))
    -2.0
    """

    rate: Positive
    name = "exponential"
    _tolerates = ("zeros", "constant")

    @classmethod
    def _estimate(cls, data: Observations) -> Estimates:
        return (1 / data.mean,)

    @classmethod
    def _placed(cls, at: Position) -> Estimates:
        return (np.exp(-at.shift) / at.centre,)

    def _logpdf(self, x: Real) -> Real:
        return namespace(x)[0].log(self.rate) - self.rate * x

    def _log_tails(self, x: np.ndarray) -> Tails:
        return hazard_tails(np.log(x) + np.log(self.rate))

    def score(self, x: Real) -> Real:
        return gamma_score(1.0, log_ratio(x, 1 / self.rate))

    def from_score(self, z: np.ndarray) -> np.ndarray:
        return -scipy.special.log_ndtr(-z) / self.rate

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.exponential(1 / self.rate, shape)

    @quiet
    def moments(self) -> Pair:
        mean = 1 / np.asarray(self.rate, float)
        return mean, mean**2

    def _scipy_terms(self) -> ScipyTerms:
        return "expon", {"scale": 1 / self.rate}


class Gamma(ScoredMargin):
    """f(x) ∝ x^(shape − 1) exp(−x/scale).

    >>> Gamma.fit([0.2, 0.5, 0.9, 1.4, 2.2, 3.1]).describe()
    'gamma(shape=1.576, scale=0.878)'
    """

    shape: Positive
    scale: Positive
    name = "gamma"

    @classmethod
    def _estimate(cls, data: Observations) -> Estimates:
        t = log_ratio(data.x, data.mean[:, None])
        # log(mean) − mean(log), as a sum of positive terms.
        shape = gamma_shape(data.average(exp_excess(t)))
        return shape, data.mean / shape

    @classmethod
    def _placed(cls, at: Position) -> Estimates:
        shape = np.hypot(1, at.spread) / at.spread**2
        return shape, at.bulk / np.hypot(shape, 0.3)

    def _logpdf(self, x: Real) -> Real:
        t = log_ratio(x, self.shape * self.scale)
        return log_gamma_density(self.shape, t) - namespace(x)[0].log(x)

    def _near_zero(self) -> tuple[Real, Real]:
        return self.shape - 1, -namespace(self.scale)[0].log(self.scale)

    def _log_tails(self, x: np.ndarray) -> Tails:
        return gamma_tails(self.shape, log_ratio(x, self.shape * self.scale))

    def score(self, x: Real) -> Real:
        return gamma_score(self.shape, log_ratio(x, self.shape * self.scale))

    def from_score(self, z: np.ndarray) -> np.ndarray:
        shapes, z = np.broadcast_arrays(self.shape, np.asarray(z, float))
        x, lower = np.asarray(scipy.special.ndtr(-np.abs(z))), z < 0
        x[lower] = scipy.special.gammaincinv(shapes[lower], x[lower])
        x[~lower] = scipy.special.gammainccinv(shapes[~lower], x[~lower])
        # Where the upper tail underflows the score is still finite, and is searched instead.
        if (far := np.isinf(x) & (z < np.inf)).any():
            law, scores = Gamma(shapes[far], 1.0), z[far]
            x[far] = least_where(quiet(lambda y: law.score(y) >= scores), scores.shape, 1e300)
        return np.multiply(self.scale, x)

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        # At small shapes a draw can round to 0, which the law never gives.
        return np.maximum(rng.gamma(self.shape, self.scale, shape), np.finfo(float).tiny)

    @quiet
    def moments(self) -> Pair:
        mean = np.asarray(self.shape, float) * np.asarray(self.scale)
        return mean, mean * np.asarray(self.scale)

    def _scipy_terms(self) -> ScipyTerms:
        return "gamma", {"a": self.shape, "scale": self.scale}


class Lognormal(ScoredMargin):
    """log X is normal with mean `mu` and standard deviation `sigma`.

    >>> float(Lognormal(mu=0.0, sigma=2.0).cdf(1.0))
    0.5
    """

    mu: Finite
    sigma: Positive
    name = "lognormal"

    @classmethod
    def _estimate(cls, data: Observations) -> Estimates:
        _, centre, spread = data.standard_logs
        return data.xp.log(centre), spread

    @classmethod
    def _placed(cls, at: Position) -> Estimates:
        return np.log(at.centre) + at.shift * at.spread, at.spread

    def _logpdf(self, x: Real) -> Real:
        xp, _ = namespace(x)
        return -0.5 * self.score(x) ** 2 - xp.log(x) - xp.log(self.sigma) - LOG_ROOT_TAU

    def score(self, x: Real) -> Real:
        return (namespace(x)[0].log(x) - self.mu) / self.sigma

    def from_score(self, z: np.ndarray) -> np.ndarray:
        return np.exp(self.mu + self.sigma * z)

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.lognormal(self.mu, self.sigma, shape)

    @quiet
    def moments(self) -> Pair:
        square = np.asarray(self.sigma, float) ** 2
        mean = np.exp(np.asarray(self.mu) + square / 2)
        return mean, mean**2 * np.expm1(square)

    def _scipy_terms(self) -> ScipyTerms:
        return "lognorm", {"s": self.sigma, "scale": np.exp(self.mu)}


class Weibull(ScoredMargin):
    """P(X > x) = exp(−(x/scale)^shape).

    >>> round(float(Weibull(shape=2.0, scale=1.0).sf(1.0)), 4)
    0.3679
    """

    shape: Positive
    scale: Positive
    name = "weibull"

    @classmethod
    def _estimate(cls, data: Observations) -> Estimates:
        def log_moment(theta: np.ndarray, t: np.ndarray, shares: np.ndarray) -> np.ndarray:
            """log E exp(ct) for c = exp(θ), without overflow."""
            power, top = xp.exp(theta), t.max(-1, keepdims=True)
            return (power * top)[..., 0] + xp.log(xp.vecdot(shares, xp.exp(power * (t - top))))

        def profile(theta: np.ndarray, t: np.ndarray, shares: np.ndarray) -> np.ndarray:
            return theta[..., 0] - log_moment(theta, t, shares)

        xp, (t, centre, spread) = data.xp, data.standard_logs
        theta = data.maximise(
            profile, np.arange(-0.6, 1, 0.2)[:, None], [(-20, 20)], t, data.shares
        )
        shape = xp.exp(theta[:, 0]) / spread
        return shape, centre * xp.exp(log_moment(theta, t, data.shares) / shape)

    @classmethod
    def _placed(cls, at: Position) -> Estimates:
        return 1.28 / at.spread, at.location(0.45)

    def _log_hazard(self, x: Real) -> Real:
        """The log of the cumulative hazard."""
        return self.shape * log_ratio(x, self.scale)

    def _logpdf(self, x: Real) -> Real:
        xp, _ = namespace(x)
        t = self._log_hazard(x)
        return xp.log(self.shape) - xp.log(x) + t - xp.exp(t)

    def _near_zero(self) -> tuple[Real, Real]:
        return self.shape - 1, -namespace(self.scale)[0].log(self.scale)

    def _log_tails(self, x: np.ndarray) -> Tails:
        return hazard_tails(self._log_hazard(x))

    def score(self, x: Real) -> Real:
        return gamma_score(1.0, self._log_hazard(x))

    def from_score(self, z: np.ndarray) -> np.ndarray:
        return self.scale * (-scipy.special.log_ndtr(-z)) ** (1 / self.shape)

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return np.multiply(self.scale, rng.weibull(self.shape, shape))

    @quiet
    def moments(self) -> Pair:
        first, second = (
            scipy.special.gammaln(1 + k / np.asarray(self.shape, float)) for k in (1, 2)
        )
        mean = np.asarray(self.scale) * np.exp(first)
        return mean, mean**2 * np.expm1(second - 2 * first)

    def _scipy_terms(self) -> ScipyTerms:
        return "weibull_min", {"c": self.shape, "scale": self.scale}
