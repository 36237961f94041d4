"""The classical continuous margins: exponential, gamma, lognormal and Weibull."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import scipy.special

from bayes_orthant.numerics.arrays import Numbers, namespace
from bayes_orthant.numerics.gamma_function import (
    LOG_ROOT_TAU,
    exp_remainder,
    gamma_score,
    gamma_shape,
    log_gamma_density,
    log_ratio,
)
from bayes_orthant.numerics.newton import maximise
from bayes_orthant.starts.margin import Arrays, Margin, Shape, stats


def standard_logs(x: np.ndarray, shares: np.ndarray) -> Arrays:
    """(t, centre, spread) with x = centre·exp(spread·t), and t of mean 0 and variance 1."""
    rough = np.exp(np.vecdot(shares, np.log(x)))
    logs = log_ratio(x, rough[:, None])
    mean = np.vecdot(shares, logs)
    logs = logs - mean[:, None]
    spread = np.sqrt(np.vecdot(shares, logs * logs))
    return logs / spread[:, None], rough * np.exp(mean), spread


def log_mean_exp(power: np.ndarray, t: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """log Σ shares·exp(power·t) for positive powers (..., B), without overflow."""
    top = t.max(-1)
    return power * top + np.log(np.vecdot(shares, np.exp(power[..., None] * (t - top[:, None]))))


class ScoredMargin(Margin):
    """A margin with normal scores z = Φ⁻¹(F(x)) that stay finite far out, as a copula needs."""

    @abstractmethod
    def score(self, x: Numbers) -> Numbers:
        """The normal score of a positive x."""

    @abstractmethod
    def from_score(self, z: np.ndarray) -> np.ndarray:
        """The x whose normal score is z."""

    def _tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = self.score(x)
        return scipy.special.ndtr(z), scipy.special.ndtr(-z)


class Exponential(ScoredMargin):
    """f(x) = rate·exp(−rate·x).

    >>> float(Exponential(rate=1.0).logpdf(2.0))
    -2.0
    """

    rate: Numbers
    name: ClassVar[str] = "exponential"
    constraints: ClassVar[dict[str, str]] = {"rate": "positive"}
    _fits_zeros: ClassVar[bool] = True
    _fits_constant: ClassVar[bool] = True

    @classmethod
    def _estimate(cls, x: np.ndarray, shares: np.ndarray) -> Arrays:
        return (1 / np.vecdot(shares, x),)

    def _logpdf(self, x: Numbers) -> Numbers:
        return namespace(x)[0].log(self.rate) - self.rate * x

    def _near_zero(self) -> tuple[Numbers, Numbers]:
        return 0.0, self._logpdf(0 * self.rate)

    def _tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return -np.expm1(-self.rate * x), np.exp(-self.rate * x)

    def score(self, x: Numbers) -> Numbers:
        return gamma_score(1.0, log_ratio(x, 1 / self.rate))

    def from_score(self, z: np.ndarray) -> np.ndarray:
        return -scipy.special.log_ndtr(-z) / self.rate

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.exponential(1 / self.rate, shape)

    def frozen(self) -> Any:
        return stats().expon(scale=1 / self.rate)


class Gamma(ScoredMargin):
    """f(x) ∝ x^(shape − 1) exp(−x/scale).

    >>> Gamma.fit([0.2, 0.5, 0.9, 1.4, 2.2, 3.1]).describe()
    'gamma(shape=1.576, scale=0.878)'
    """

    shape: Numbers
    scale: Numbers
    name: ClassVar[str] = "gamma"
    constraints: ClassVar[dict[str, str]] = {"shape": "positive", "scale": "positive"}

    @classmethod
    def _estimate(cls, x: np.ndarray, shares: np.ndarray) -> Arrays:
        mean = np.vecdot(shares, x)
        t = log_ratio(x, mean[:, None])
        # log(mean) − mean(log), as a sum of positive terms.
        shape = gamma_shape(np.vecdot(shares, t * t * exp_remainder(t)))
        return shape, mean / shape

    def _logpdf(self, x: Numbers) -> Numbers:
        t = log_ratio(x, self.shape * self.scale)
        return log_gamma_density(self.shape, t) - namespace(x)[0].log(x)

    def _near_zero(self) -> tuple[Numbers, Numbers]:
        return self.shape - 1, -namespace(self.scale)[0].log(self.scale)

    def score(self, x: Numbers) -> Numbers:
        return gamma_score(self.shape, log_ratio(x, self.shape * self.scale))

    def from_score(self, z: np.ndarray) -> np.ndarray:
        tail = scipy.special.ndtr(-np.abs(z))
        lower = scipy.special.gammaincinv(self.shape, tail)
        return self.scale * np.where(z < 0, lower, scipy.special.gammainccinv(self.shape, tail))

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        # At small shapes a draw can round to 0, which the law never gives.
        return np.maximum(rng.gamma(self.shape, self.scale, shape), np.finfo(float).tiny)

    def frozen(self) -> Any:
        return stats().gamma(self.shape, scale=self.scale)


class Lognormal(ScoredMargin):
    """log X is normal with mean `mu` and standard deviation `sigma`.

    >>> float(Lognormal(mu=0.0, sigma=2.0).cdf(1.0))
    0.5
    """

    mu: Numbers
    sigma: Numbers
    name: ClassVar[str] = "lognormal"
    constraints: ClassVar[dict[str, str]] = {"mu": "real", "sigma": "positive"}

    @classmethod
    def _estimate(cls, x: np.ndarray, shares: np.ndarray) -> Arrays:
        _, centre, spread = standard_logs(x, shares)
        return np.log(centre), spread

    def _logpdf(self, x: Numbers) -> Numbers:
        xp, _ = namespace(x)
        return -0.5 * self.score(x) ** 2 - xp.log(x) - xp.log(self.sigma) - LOG_ROOT_TAU

    def score(self, x: Numbers) -> Numbers:
        return (namespace(x)[0].log(x) - self.mu) / self.sigma

    def from_score(self, z: np.ndarray) -> np.ndarray:
        return np.exp(self.mu + self.sigma * z)

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.lognormal(self.mu, self.sigma, shape)

    def frozen(self) -> Any:
        return stats().lognorm(self.sigma, scale=np.exp(self.mu))


class Weibull(ScoredMargin):
    """P(X > x) = exp(−(x/scale)^shape).

    >>> round(float(Weibull(shape=2.0, scale=1.0).sf(1.0)), 4)
    0.3679
    """

    shape: Numbers
    scale: Numbers
    name: ClassVar[str] = "weibull"
    constraints: ClassVar[dict[str, str]] = {"shape": "positive", "scale": "positive"}

    @classmethod
    def _estimate(cls, x: np.ndarray, shares: np.ndarray) -> Arrays:
        def profile(theta: np.ndarray, t: np.ndarray, shares: np.ndarray) -> np.ndarray:
            return theta[..., 0] - log_mean_exp(np.exp(theta[..., 0]), t, shares)

        t, centre, spread = standard_logs(x, shares)
        first = np.full((len(x), 1), 0.2)
        power = np.exp(maximise(profile, first, [(-20, 20)], t, shares)[:, 0])
        return power / spread, centre * np.exp(spread * log_mean_exp(power, t, shares) / power)

    def _log_hazard(self, x: Numbers) -> Numbers:
        """The log of the cumulative hazard."""
        return self.shape * log_ratio(x, self.scale)

    def _logpdf(self, x: Numbers) -> Numbers:
        xp, _ = namespace(x)
        t = self._log_hazard(x)
        return xp.log(self.shape) - xp.log(x) + t - xp.exp(t)

    def _near_zero(self) -> tuple[Numbers, Numbers]:
        return self.shape - 1, -namespace(self.scale)[0].log(self.scale)

    def _tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hazard = np.exp(self._log_hazard(x))
        return -np.expm1(-hazard), np.exp(-hazard)

    def score(self, x: Numbers) -> Numbers:
        return gamma_score(1.0, self._log_hazard(x))

    def from_score(self, z: np.ndarray) -> np.ndarray:
        return self.scale * (-scipy.special.log_ndtr(-z)) ** (1 / self.shape)

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return self.scale * rng.weibull(self.shape, shape)

    def frozen(self) -> Any:
        return stats().weibull_min(self.shape, scale=self.scale)
