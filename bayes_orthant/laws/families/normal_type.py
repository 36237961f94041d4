"""Continuous margins akin to the normal law, and the generalised gamma around the lognormal."""

import math

import numpy as np
from scipy.special import erf, erfcx, log_ndtr, ndtri_exp, zeta

from bayes_orthant.laws.families.family import Finite, Positive
from bayes_orthant.laws.families.margin import Estimates, Margin, Pair, ScipyTerms, Shape
from bayes_orthant.laws.families.observations import Observations, Position
from bayes_orthant.numerics.arrays import Real, namespace, quiet
from bayes_orthant.numerics.quadrature import gauss
from bayes_orthant.numerics.special import LOG_ROOT_TAU, exp_remainder, stirling_remainder
from bayes_orthant.numerics.tails import Tails, from_smaller, gamma_tails, log_complement

_ROOT_TWO, _ROOT_PI = math.sqrt(2), math.sqrt(math.pi)
# (log sigma, q) at which log X has variance 1.
_SKEWS = np.array([-3, -1.6, -0.9, -0.4, 0.1, 0.5, 0.9, 1.4, 2.2, 4])
_SKEW_GUESSES = np.column_stack([np.log(_SKEWS**2 / zeta(2, _SKEWS**-2)) / 2, _SKEWS])


class HalfNormal(Margin):
    """The absolute value of a centred normal variable with standard deviation `scale`.

    >>> HalfNormal.fit([1.0, 7.0]).describe()
    'half_normal(scale=5)'
    """

    scale: Positive
    name = "half_normal"
    _tolerates = ("zeros", "constant")

    @classmethod
    def _estimate(cls, data: Observations) -> Estimates:
        return (data.mean * data.xp.sqrt(1 + data.average(data.relative**2)),)

    @classmethod
    def _placed(cls, at: Position) -> Estimates:
        return (at.centre * np.exp(at.shift),)

    def _logpdf(self, x: Real) -> Real:
        return -0.5 * (x / self.scale) ** 2 - namespace(x)[0].log(self.scale / 2) - LOG_ROOT_TAU

    def _log_tails(self, x: np.ndarray) -> Tails:
        z = x / self.scale
        return from_smaller(np.log(erf(z / _ROOT_TWO)), math.log(2) + log_ndtr(-z))

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return np.abs(rng.normal(0, self.scale, shape))

    def _scipy_terms(self) -> ScipyTerms:
        return "halfnorm", {"scale": self.scale}


class TruncatedNormal(Margin):
    """A normal law of mean `loc` and standard deviation `scale`, given that it is positive.

    Data that vary as much as exponential ones, or more, are fitted near that limit.

    >>> TruncatedNormal.fit([99.0, 101.0]).describe()
    'truncated_normal(loc=100, scale=1)'
    """

    loc: Finite
    scale: Positive
    name = "truncated_normal"
    _tolerates = ("zeros",)

    @classmethod
    def _estimate(cls, data: Observations) -> Estimates:
        def precision(ratio: np.ndarray, variance: np.ndarray) -> np.ndarray:
            """The best mean/scale at a given loc/scale."""
            return 2 / (xp.sqrt(ratio * ratio + 4 * (1 + variance)) - ratio)

        def profile(theta: np.ndarray, variance: np.ndarray) -> np.ndarray:
            ratio = xp.sinh(theta[..., 0])
            p = precision(ratio, variance)
            return xp.log(p / special.erfcx(-ratio / _ROOT_TWO)) + 0.5 * ratio * p

        xp, special = namespace(data.x)
        mean, variance = data.mean, data.average(data.relative**2)
        # Eight standard deviations above zero, the truncation is lost in rounding.
        cut = xp.maximum(variance, 1 / 64)
        # From a variance of 1 on, the likelihood rises all the way to the exponential law.
        guess = 1 / xp.sqrt(cut) - 1.3 * cut / xp.sqrt(xp.maximum(1 - cut, 1e-9))
        first = xp.arcsinh(guess)[None, :, None]
        ratio = xp.sinh(data.maximise(profile, first, [(-5, 3)], cut)[:, 0])
        scale = mean * xp.where(variance < cut, xp.sqrt(variance), 1 / precision(ratio, cut))
        return xp.where(variance < cut, mean, ratio * scale), scale

    @classmethod
    def _placed(cls, at: Position) -> Estimates:
        return at.bulk * (1 - at.spread**2), at.bulk * at.spread

    def _logpdf(self, x: Real) -> Real:
        xp, special = namespace(x)
        constant = xp.log(self.scale) + LOG_ROOT_TAU + special.log_ndtr(self.loc / self.scale)
        return -0.5 * ((x - self.loc) / self.scale) ** 2 - constant

    def _log_tails(self, x: np.ndarray) -> Tails:
        ratio, z = self.loc / self.scale, (x - self.loc) / self.scale
        kept, left = log_ndtr(ratio), log_ndtr(z)
        above = log_ndtr(-z) - kept
        between = left + log_complement(log_ndtr(-ratio) - left) - kept
        below = np.where(z < 0, between, log_complement(above))
        # Just above zero those differences cancel, and three Gauss points do better.
        if np.any(thin := x / self.scale * (1 + np.abs(ratio)) < 0.03):
            at_zero, nodes = self._logpdf(0 * x), zip(*gauss(0.0, 1.0, 3), strict=True)
            rise = sum(w * np.exp(self._logpdf(x * u) - at_zero) for u, w in nodes)
            below = np.where(thin, at_zero + np.log(x) + np.log(rise), below)
        return from_smaller(below, above)

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        z = ndtri_exp(log_ndtr(self.loc / self.scale) - rng.exponential(size=shape))
        return np.abs(self.loc - self.scale * z)

    def _scipy_terms(self) -> ScipyTerms:
        cut = -self.loc / self.scale
        return "truncnorm", {"a": cut, "b": np.inf, "loc": self.loc, "scale": self.scale}


class InverseGaussian(Margin):
    """f(x) = √(shape/2πx³) exp(−shape (x − mean)²/(2 mean² x)); its variance is mean³/shape.

    >>> InverseGaussian.fit([1.0, 3.0]).describe()
    'inverse_gaussian(mean=2, shape=6)'
    """

    mean: Positive
    shape: Positive
    name = "inverse_gaussian"

    @classmethod
    def _estimate(cls, data: Observations) -> Estimates:
        return data.mean, 1 / data.average(data.relative**2 / data.x)

    @classmethod
    def _placed(cls, at: Position) -> Estimates:
        return at.bulk, at.centre / at.spread**2

    def _deviate(self, x: Real, sign: float) -> Real:
        xp, _ = namespace(x)
        return xp.sqrt(self.shape) / xp.sqrt(x) * ((x + sign * self.mean) / self.mean)

    def _logpdf(self, x: Real) -> Real:
        xp, _ = namespace(x)
        constant = 0.5 * xp.log(self.shape) - LOG_ROOT_TAU
        return constant - 1.5 * xp.log(x) - 0.5 * self._deviate(x, -1) ** 2

    def _log_tails(self, x: np.ndarray) -> Tails:
        a, b = self._deviate(x, -1) / _ROOT_TWO, self._deviate(x, 1) / _ROOT_TWO
        mirrored, log_factor = erfcx(b), -a * a - math.log(2)
        below = np.logaddexp(log_ndtr(_ROOT_TWO * a), log_factor + np.log(mirrored))
        # Where a and b are close, erfcx(a) − erfcx(b) is their gap times the slope between them.
        gap, m = np.sqrt(2 * self.shape / x), (a + b) / 2
        log_slope = np.where(m > 1e3, -2 * np.log(m), np.log(2 - 2 * m * erfcx(m) * _ROOT_PI))
        close = np.log(gap / _ROOT_PI) + log_slope
        fall = np.where(gap < 1e-5 * (1 + m), close, np.log(erfcx(a) - mirrored))
        return from_smaller(below, log_factor + fall)

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        # Michael, Schucany and Haas's two roots; the small one as the reciprocal of the large.
        y = rng.chisquare(1, shape) * (self.mean / self.shape) / 2
        root = 1 + y + np.sqrt(y) * np.sqrt(y + 2)
        return self.mean * np.where(rng.random(shape) * (1 + root) < 1, root, 1 / root)

    def _scipy_terms(self) -> ScipyTerms:
        return "invgauss", {"mu": self.mean / self.shape, "scale": self.shape}


class GeneralizedGamma(Margin):
    """Prentice's form: log X = mu + sigma·log(q²G)/q, for G gamma of shape 1/q².

    It is lognormal at q = 0, Weibull at q = 1, gamma at q = sigma and inverse gamma at
    q = −sigma. A fit keeps |q| ≤ 5.

    >>> round(float(GeneralizedGamma(mu=0.0, sigma=1.0, q=1.0).sf(1.0)), 4)
    0.3679
    """

    mu: Finite
    sigma: Positive
    q: Finite
    name = "generalized_gamma"
    _forms = (-5, -0.8, 0.1, 0.8, 1.8, 5)

    @classmethod
    def _estimate(cls, data: Observations) -> Estimates:
        def cumulant(b: np.ndarray, t: np.ndarray, shares: np.ndarray) -> np.ndarray:
            """log E exp(bt) / b², which is smooth through b = 0."""
            excess = xp.vecdot(shares * t * t, exp_remainder(b[..., None] * t))
            square = xp.maximum(b * b, tiny)
            return xp.log1p(square * excess) / square

        def profile(theta: np.ndarray, t: np.ndarray, shares: np.ndarray) -> np.ndarray:
            sigma, q = xp.exp(theta[..., 0]), theta[..., 1]
            deviance = cumulant(q / sigma, t, shares) / sigma**2
            return -theta[..., 0] - stirling_remainder(1 / xp.maximum(q * q, tiny)) - deviance

        xp, shares, (t, centre, spread) = data.xp, data.shares, data.standard_logs
        tiny = xp.finfo(t.dtype).eps ** 2
        log_sigma, q = data.maximise(profile, _SKEW_GUESSES, [(-8, 3), (-5, 5)], t, shares).T
        b = q / xp.exp(log_sigma)
        return xp.log(centre) + spread * b * cumulant(b, t, shares), spread * xp.exp(log_sigma), q

    @classmethod
    def _placed(cls, at: Position) -> Estimates:
        q = at.form
        mu = np.log(at.centre) + (at.shift + q / np.hypot(2, q)) * at.spread
        return mu, at.spread / np.hypot(1, 0.85 * q), q

    def _nonzero_q(self, least: float) -> Real:
        xp, _ = namespace(self.q)
        return xp.where(xp.abs(self.q) < least, least, self.q)

    def _log_constant(self) -> Real:
        xp, _ = namespace(self.sigma)
        return (
            -xp.log(self.sigma) - LOG_ROOT_TAU - stirling_remainder(self._nonzero_q(1e-8) ** -2.0)
        )

    def _logpdf(self, x: Real) -> Real:
        log_x = namespace(x)[0].log(x)
        w = (log_x - self.mu) / self.sigma
        return self._log_constant() - log_x - w * w * exp_remainder(self.q * w)

    def stand_in(self) -> Real:
        return namespace(self.mu)[0].exp(self.mu)

    def _near_zero(self) -> tuple[Real, Real]:
        q = self._nonzero_q(1e-8)
        power = namespace(q)[0].where(q > 0, 1 / (q * self.sigma) - 1, np.inf)
        return power, self._log_constant() + 1 / (q * q) - self.mu

    def _log_tails(self, x: np.ndarray) -> Tails:
        q = self._nonzero_q(1e-20)
        t = q * (np.log(x) - self.mu) / self.sigma
        one, other = gamma_tails(1 / (q * q), t)
        return np.where(q > 0, one, other), np.where(q > 0, other, one)

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        q = self._nonzero_q(1e-7)
        # G(a) = G(a + 1)·U^(1/a) in law, whose log does not underflow at small a.
        t = np.log(q * q * rng.gamma(1 + 1 / (q * q), size=shape)) - rng.exponential(q * q, shape)
        return np.exp(np.clip(self.mu + self.sigma * t / q, -700, 700))

    @quiet
    def moments(self) -> Pair:
        q = self._nonzero_q(1e-20)

        def log_moment(order: int) -> np.ndarray:
            a, u = 1 / (q * q), order * self.sigma * q
            t = np.log1p(u)
            value = a * (1 + u) * t * t * exp_remainder(-t) - t / 2
            return np.where(
                u > -1, value + stirling_remainder(a * (1 + u)) - stirling_remainder(a), np.inf
            )

        mean = np.exp(self.mu + log_moment(1))
        variance = mean * mean * np.expm1(log_moment(2) - 2 * log_moment(1))
        return mean, np.where(np.isinf(mean), np.inf, variance)
