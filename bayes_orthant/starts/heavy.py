"""Continuous margins with power-law tails."""

from typing import Any, ClassVar

import numpy as np
import scipy.special

from bayes_orthant.numerics.arrays import Numbers, namespace, quiet
from bayes_orthant.numerics.gamma_function import gamma_score, log_gamma_density, log_ratio
from bayes_orthant.numerics.newton import maximise
from bayes_orthant.starts.continuous import Gamma, standard_logs
from bayes_orthant.starts.margin import Arrays, Margin, Shape, stats


def _softplus(t: Numbers) -> Numbers:
    """log(1 + eᵗ). NumPy's own `logaddexp` is several times slower."""
    xp, _ = namespace(t)
    if xp is np:
        return np.maximum(t, 0) + np.log1p(np.exp(-np.abs(t)))
    return xp.logaddexp(0.0, t)


class _BurrType(Margin):
    """P(X > x) = (1 + (x/scale)^c)^−k, of which the subclasses free c, k or both."""

    def _exponents(self) -> tuple[Numbers, Numbers, Numbers]:
        """(c, k, scale)."""
        given = self.parameters
        return given.get("shape", 1.0), given.get("tail", 1.0), given["scale"]

    def _logpdf(self, x: Numbers) -> Numbers:
        xp, _ = namespace(x)
        c, k, scale = self._exponents()
        t = c * log_ratio(x, scale)
        return xp.log(c * k) - xp.log(x) - _softplus(-t) - k * _softplus(t)

    def _near_zero(self) -> tuple[Numbers, Numbers]:
        c, k, scale = self._exponents()
        return c - 1, log_ratio(k, scale)

    def _tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        c, k, scale = self._exponents()
        hazard = k * _softplus(c * log_ratio(x, scale))
        return -np.expm1(-hazard), np.exp(-hazard)

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        c, k, scale = self._exponents()
        t = rng.exponential(1 / k, shape)
        return np.exp(np.minimum(np.log(scale) + (t + np.log(-np.expm1(-t))) / c, 700))

    def frozen(self) -> Any:
        c, k, scale = self._exponents()
        return stats().burr12(c, k, scale=scale)


class Lomax(_BurrType):
    """P(X > x) = (1 + x/scale)^−tail. Light-tailed data are fitted near its exponential limit.

    >>> round(float(Lomax(tail=3.0, scale=1.0).sf(1.0)), 6)
    0.125
    """

    tail: Numbers
    scale: Numbers
    name: ClassVar[str] = "lomax"
    constraints: ClassVar[dict[str, str]] = {"tail": "positive", "scale": "positive"}
    _fits_zeros: ClassVar[bool] = True

    @classmethod
    def _estimate(cls, x: np.ndarray, shares: np.ndarray) -> Arrays:
        def mean_log(theta: np.ndarray, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
            return np.vecdot(shares, np.log1p(y * np.exp(-theta)))

        def profile(theta: np.ndarray, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
            mean = mean_log(theta, y, shares)
            return -np.log(mean * np.exp(theta[..., 0])) - mean

        positive = shares * (x > 0)
        centre = np.exp(np.vecdot(positive, np.log(np.where(x > 0, x, 1))) / positive.sum(-1))
        y = x / centre[:, None]
        theta = maximise(profile, np.ones((len(x), 1)), [(-30, 14)], y, shares)
        return 1 / mean_log(theta, y, shares), centre * np.exp(theta[:, 0])


class LogLogistic(_BurrType):
    """P(X > x) = 1/(1 + (x/scale)^shape).

    >>> round(float(LogLogistic(shape=2.0, scale=1.0).sf(3.0)), 6)
    0.1
    """

    shape: Numbers
    scale: Numbers
    name: ClassVar[str] = "log_logistic"
    constraints: ClassVar[dict[str, str]] = {"shape": "positive", "scale": "positive"}

    @classmethod
    def _estimate(cls, x: np.ndarray, shares: np.ndarray) -> Arrays:
        def likelihood(theta: np.ndarray, t: np.ndarray, shares: np.ndarray) -> np.ndarray:
            z = np.exp(theta[..., :1]) * t - theta[..., 1:]
            return theta[..., 0] - theta[..., 1] - 2 * np.vecdot(shares, _softplus(z))

        t, centre, spread = standard_logs(x, shares)
        first = np.tile([0.6, 0.0], (len(x), 1))
        log_power, offset = maximise(likelihood, first, [(-10, 15), (-50, 50)], t, shares).T
        shape = np.exp(log_power) / spread
        return shape, centre * np.exp(offset / shape)


class Burr(_BurrType):
    """Burr's type XII: P(X > x) = (1 + (x/scale)^shape)^−tail.

    A fit stops short of the family's Weibull and Pareto limits.

    >>> round(float(Burr(shape=2.0, tail=2.0, scale=1.0).sf(3.0)), 6)
    0.01
    """

    shape: Numbers
    tail: Numbers
    scale: Numbers
    name: ClassVar[str] = "burr"
    constraints: ClassVar[dict[str, str]] = dict.fromkeys(("shape", "tail", "scale"), "positive")

    @classmethod
    def _estimate(cls, x: np.ndarray, shares: np.ndarray) -> Arrays:
        def mean_log(theta: np.ndarray, t: np.ndarray, shares: np.ndarray) -> np.ndarray:
            return np.vecdot(shares, _softplus(np.exp(theta[..., :1]) * (t - theta[..., 1:])))

        def profile(theta: np.ndarray, t: np.ndarray, shares: np.ndarray) -> np.ndarray:
            mean = mean_log(theta, t, shares)
            return theta[..., 0] - np.exp(theta[..., 0]) * theta[..., 1] - np.log(mean) - mean

        t, centre, spread = standard_logs(x, shares)
        first = np.tile([0.5, 0.3], (len(x), 1))
        theta = maximise(profile, first, [(-3, 3), (-10, 8)], t, shares)
        scale = centre * np.exp(spread * theta[:, 1])
        return np.exp(theta[:, 0]) / spread, 1 / mean_log(theta, t, shares), scale


class HalfStudent(Margin):
    """The absolute value of `scale` times Student's t with `tail` degrees of freedom.

    It is the half-Cauchy law at tail = 1. Light-tailed data are fitted near its half-normal limit.

    >>> round(float(HalfStudent(tail=1.0, scale=2.0).cdf(2.0)), 6)
    0.5
    """

    tail: Numbers
    scale: Numbers
    name: ClassVar[str] = "half_student"
    constraints: ClassVar[dict[str, str]] = {"tail": "positive", "scale": "positive"}

    @classmethod
    def _estimate(cls, x: np.ndarray, shares: np.ndarray) -> Arrays:
        def likelihood(theta: np.ndarray, squares: np.ndarray, shares: np.ndarray) -> np.ndarray:
            tail, log_spread = np.exp(theta[..., 0]), theta[..., 0] + 2 * theta[..., 1]
            mean = np.vecdot(shares, np.log1p(squares * np.exp(-log_spread)[..., None]))
            return -log_spread / 2 - scipy.special.betaln(tail / 2, 0.5) - (tail + 1) / 2 * mean

        centre = np.exp(np.vecdot(shares, np.log(x)))
        squares = np.minimum(x / centre[:, None], 1e140) ** 2
        first = np.tile([1.0, 0.4], (len(x), 1))
        theta = maximise(likelihood, first, [(-4, 5), (-30, 10)], squares, shares)
        return np.exp(theta[:, 0]), centre * np.exp(theta[:, 1])

    def _logpdf(self, x: Numbers) -> Numbers:
        t = 2 * log_ratio(x, self.scale) - namespace(x)[0].log(self.tail)
        return self._near_zero()[1] - (self.tail + 1) / 2 * _softplus(t)

    def _near_zero(self) -> tuple[Numbers, Numbers]:
        xp, special = namespace(self.tail, self.scale)
        ratio = special.gammaln((self.tail + 1) / 2) - special.gammaln(self.tail / 2)
        return 0.0, ratio - xp.log(self.scale) - xp.log(np.pi / 4 * self.tail) / 2

    def _tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t = 2 * log_ratio(x, self.scale) - np.log(self.tail)
        below = scipy.special.betainc(0.5, self.tail / 2, scipy.special.expit(t))
        above = scipy.special.betainc(self.tail / 2, 0.5, scipy.special.expit(-t))
        return np.where(t < 0, below, 1 - above), np.where(
            (t < 0) & (below < 0.5), 1 - below, above
        )

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return np.minimum(self.scale * np.abs(rng.standard_t(self.tail, shape)), 1e300)

    @quiet
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        tail, square = np.asarray(self.tail), np.square(self.scale)
        mean = square * np.exp(self._near_zero()[1]) * tail / (tail - 1)
        variance = square * tail / (tail - 2) - mean**2
        return np.where(tail > 1, mean, np.inf), np.where(tail > 2, variance, np.inf)


class InverseGamma(Margin):
    """f(x) ∝ x^(−shape − 1) exp(−scale/x).

    >>> round(float(InverseGamma(shape=1.0, scale=1.0).cdf(1.0)), 4)
    0.3679
    """

    shape: Numbers
    scale: Numbers
    name: ClassVar[str] = "inverse_gamma"
    constraints: ClassVar[dict[str, str]] = {"shape": "positive", "scale": "positive"}

    @classmethod
    def _estimate(cls, x: np.ndarray, shares: np.ndarray) -> Arrays:
        shape, scale = Gamma._estimate(1 / x, shares)
        return shape, 1 / scale

    def _logpdf(self, x: Numbers) -> Numbers:
        t = log_ratio(self.scale / self.shape, x)
        return log_gamma_density(self.shape, t) - namespace(x)[0].log(x)

    def _tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = gamma_score(self.shape, log_ratio(self.scale / self.shape, x))
        return scipy.special.ndtr(-z), scipy.special.ndtr(z)

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return 1 / Gamma(self.shape, 1 / self.scale).sample(rng, shape)

    def frozen(self) -> Any:
        return stats().invgamma(self.shape, scale=self.scale)
