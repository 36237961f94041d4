"""Continuous margins akin to the normal law, and the generalised gamma around the lognormal."""

import math
from typing import Any, ClassVar

import numpy as np
from scipy.special import erf, erfc, erfcx, log_ndtr, ndtr, ndtri_exp

from bayes_orthant.numerics.arrays import Numbers, namespace, quiet
from bayes_orthant.numerics.gamma_function import (
    LOG_ROOT_TAU,
    exp_remainder,
    gamma_score,
    stirling_error,
)
from bayes_orthant.numerics.newton import maximise
from bayes_orthant.starts.continuous import standard_logs
from bayes_orthant.starts.margin import Arrays, Margin, Shape, stats

_ROOT_TWO = math.sqrt(2)


class HalfNormal(Margin):
    """The absolute value of a centred normal variable with standard deviation `scale`.

    >>> HalfNormal.fit([1.0, 7.0]).describe()
    'half_normal(scale=5)'
    """

    scale: Numbers
    name: ClassVar[str] = "half_normal"
    constraints: ClassVar[dict[str, str]] = {"scale": "positive"}
    _fits_zeros: ClassVar[bool] = True
    _fits_constant: ClassVar[bool] = True

    @classmethod
    def _estimate(cls, x: np.ndarray, shares: np.ndarray) -> Arrays:
        top = x.max(-1)
        return (top * np.sqrt(np.vecdot(shares, (x / top[:, None]) ** 2)),)

    def _logpdf(self, x: Numbers) -> Numbers:
        return -0.5 * (x / self.scale) ** 2 - namespace(x)[0].log(self.scale / 2) - LOG_ROOT_TAU

    def _near_zero(self) -> tuple[Numbers, Numbers]:
        return 0.0, self._logpdf(0 * self.scale)

    def _tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return erf(x / self.scale / _ROOT_TWO), erfc(x / self.scale / _ROOT_TWO)

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return np.abs(rng.normal(0, self.scale, shape))

    def frozen(self) -> Any:
        return stats().halfnorm(scale=self.scale)


class TruncatedNormal(Margin):
    """A normal law of mean `loc` and standard deviation `scale`, given that it is positive.

    Data that vary as much as exponential ones, or more, are fitted near that limit.

    >>> TruncatedNormal.fit([99.0, 101.0]).describe()
    'truncated_normal(loc=100, scale=1)'
    """

    loc: Numbers
    scale: Numbers
    name: ClassVar[str] = "truncated_normal"
    constraints: ClassVar[dict[str, str]] = {"loc": "real", "scale": "positive"}
    _fits_zeros: ClassVar[bool] = True

    @classmethod
    def _estimate(cls, x: np.ndarray, shares: np.ndarray) -> Arrays:
        def precision(ratio: np.ndarray, variance: np.ndarray) -> np.ndarray:
            """The best mean/scale at a given loc/scale."""
            return 2 / (np.sqrt(ratio * ratio + 4 * (1 + variance)) - ratio)

        def profile(theta: np.ndarray, variance: np.ndarray) -> np.ndarray:
            ratio = np.sinh(theta[..., 0])
            p = precision(ratio, variance)
            return np.log(p / erfcx(-ratio / _ROOT_TWO)) + 0.5 * ratio * p

        mean = np.vecdot(shares, x)
        variance = np.vecdot(shares, ((x - mean[:, None]) / mean[:, None]) ** 2)
        # Eight standard deviations above zero, the truncation is lost in rounding.
        cut = np.maximum(variance, 1 / 64)
        first = np.arcsinh(1 / np.sqrt(cut) - 2 * cut)[:, None]
        ratio = np.sinh(maximise(profile, first, [(-5, 3)], cut)[:, 0])
        scale = mean * np.where(variance < cut, np.sqrt(variance), 1 / precision(ratio, cut))
        return np.where(variance < cut, mean, ratio * scale), scale

    def _logpdf(self, x: Numbers) -> Numbers:
        xp, special = namespace(x)
        constant = xp.log(self.scale) + LOG_ROOT_TAU + special.log_ndtr(self.loc / self.scale)
        return -0.5 * ((x - self.loc) / self.scale) ** 2 - constant

    def _near_zero(self) -> tuple[Numbers, Numbers]:
        return 0.0, self._logpdf(0 * self.scale)

    def _tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratio = self.loc / self.scale
        log_above = log_ndtr((self.loc - x) / self.scale) - log_ndtr(ratio)
        # Just above zero that difference cancels, and three Gauss points do better.
        nodes = zip(*np.polynomial.legendre.leggauss(3), strict=True)
        sliver = sum(w * x / 2 * np.exp(self._logpdf(x * (1 + u) / 2)) for u, w in nodes)
        thin = x / self.scale * (1 + np.abs(ratio)) < 0.03
        return np.where(thin, sliver, -np.expm1(log_above)), np.exp(log_above)

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        z = ndtri_exp(log_ndtr(self.loc / self.scale) - rng.exponential(size=shape))
        return np.abs(self.loc - self.scale * z)

    def frozen(self) -> Any:
        return stats().truncnorm(-self.loc / self.scale, np.inf, self.loc, self.scale)


class InverseGaussian(Margin):
    """f(x) = √(shape/2πx³) exp(−shape (x − mean)²/(2 mean² x)); its variance is mean³/shape.

    >>> InverseGaussian.fit([1.0, 3.0]).describe()
    'inverse_gaussian(mean=2, shape=6)'
    """

    mean: Numbers
    shape: Numbers
    name: ClassVar[str] = "inverse_gaussian"
    constraints: ClassVar[dict[str, str]] = {"mean": "positive", "shape": "positive"}

    @classmethod
    def _estimate(cls, x: np.ndarray, shares: np.ndarray) -> Arrays:
        mean = np.vecdot(shares, x)
        return mean, 1 / np.vecdot(shares, ((x - mean[:, None]) / mean[:, None]) ** 2 / x)

    def _deviate(self, x: Numbers, sign: float) -> Numbers:
        xp, _ = namespace(x)
        return xp.sqrt(self.shape) / xp.sqrt(x) * ((x + sign * self.mean) / self.mean)

    def _logpdf(self, x: Numbers) -> Numbers:
        xp, _ = namespace(x)
        constant = 0.5 * xp.log(self.shape) - LOG_ROOT_TAU
        return constant - 1.5 * xp.log(x) - 0.5 * self._deviate(x, -1) ** 2

    def _tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        a, b = self._deviate(x, -1), self._deviate(x, 1)
        mirrored = 0.5 * np.exp(-0.5 * a * a) * erfcx(b / _ROOT_TWO)
        return ndtr(a) + mirrored, ndtr(-a) - mirrored

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        # Michael, Schucany and Haas's two roots; the small one as the reciprocal of the large.
        y = rng.chisquare(1, shape) * (self.mean / self.shape) / 2
        root = 1 + y + np.sqrt(y) * np.sqrt(y + 2)
        return self.mean * np.where(rng.random(shape) * (1 + root) < 1, root, 1 / root)

    def frozen(self) -> Any:
        return stats().invgauss(self.mean / self.shape, scale=self.shape)


class GeneralizedGamma(Margin):
    """Prentice's form: log X = mu + sigma·log(q²G)/q, for G gamma of shape 1/q².

    It is lognormal at q = 0, Weibull at q = 1, gamma at q = sigma and inverse gamma at
    q = −sigma. A fit keeps |q| ≤ 5.

    >>> round(float(GeneralizedGamma(mu=0.0, sigma=1.0, q=1.0).sf(1.0)), 4)
    0.3679
    """

    mu: Numbers
    sigma: Numbers
    q: Numbers
    name: ClassVar[str] = "generalized_gamma"
    constraints: ClassVar[dict[str, str]] = {"mu": "real", "sigma": "positive", "q": "real"}

    @classmethod
    def _estimate(cls, x: np.ndarray, shares: np.ndarray) -> Arrays:
        def cumulant(b: np.ndarray, t: np.ndarray, shares: np.ndarray) -> np.ndarray:
            """log E exp(bt) / b², which is smooth through b = 0."""
            excess = np.vecdot(shares * t * t, exp_remainder(b[..., None] * t))
            square = np.maximum(b * b, 1e-100)
            return np.log1p(square * excess) / square

        def profile(theta: np.ndarray, t: np.ndarray, shares: np.ndarray) -> np.ndarray:
            sigma, q = np.exp(theta[..., 0]), theta[..., 1]
            deviance = cumulant(q / sigma, t, shares) / sigma**2
            return -theta[..., 0] - stirling_error(1 / np.maximum(q * q, 1e-100)) - deviance

        t, centre, spread = standard_logs(x, shares)
        log_sigma, q = maximise(profile, np.zeros((len(x), 2)), [(-8, 3), (-5, 5)], t, shares).T
        b = q / np.exp(log_sigma)
        return np.log(centre) + spread * b * cumulant(b, t, shares), spread * np.exp(log_sigma), q

    def _nonzero_q(self, least: float) -> Numbers:
        xp, _ = namespace(self.q)
        return xp.where(xp.abs(self.q) < least, least, self.q)

    def _log_constant(self) -> Numbers:
        xp, _ = namespace(self.sigma)
        return -xp.log(self.sigma) - LOG_ROOT_TAU - stirling_error(self._nonzero_q(1e-8) ** -2.0)

    def _logpdf(self, x: Numbers) -> Numbers:
        log_x = namespace(x)[0].log(x)
        w = (log_x - self.mu) / self.sigma
        return self._log_constant() - log_x - w * w * exp_remainder(self.q * w)

    def stand_in(self) -> Numbers:
        return namespace(self.mu)[0].exp(self.mu)

    def _near_zero(self) -> tuple[Numbers, Numbers]:
        q = self._nonzero_q(1e-8)
        power = namespace(q)[0].where(q > 0, 1 / (q * self.sigma) - 1, np.inf)
        return power, self._log_constant() + 1 / (q * q) - self.mu

    def _tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        q = self._nonzero_q(1e-20)
        z = np.sign(q) * gamma_score(1 / (q * q), q * (np.log(x) - self.mu) / self.sigma)
        return ndtr(z), ndtr(-z)

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        q = self._nonzero_q(1e-7)
        # G(a) = G(a + 1)·U^(1/a) in law, whose log does not underflow at small a.
        t = np.log(q * q * rng.gamma(1 + 1 / (q * q), size=shape)) - rng.exponential(q * q, shape)
        return np.exp(np.clip(self.mu + self.sigma * t / q, -700, 700))

    @quiet
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        q = self._nonzero_q(1e-20)

        def log_moment(order: int) -> np.ndarray:
            a, u = 1 / (q * q), order * self.sigma * q
            t = np.log1p(u)
            value = a * (1 + u) * t * t * exp_remainder(-t) - t / 2
            return np.where(u > -1, value + stirling_error(a * (1 + u)) - stirling_error(a), np.inf)

        mean = np.exp(self.mu + log_moment(1))
        variance = mean * mean * np.expm1(log_moment(2) - 2 * log_moment(1))
        return mean, np.where(np.isinf(mean), np.inf, variance)
