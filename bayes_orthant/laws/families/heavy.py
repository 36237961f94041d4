"""Continuous margins with power-law tails."""

from dataclasses import replace

import numpy as np
import scipy.special

from bayes_orthant.laws.families.continuous import Gamma
from bayes_orthant.laws.families.family import Positive
from bayes_orthant.laws.families.margin import Estimates, Margin, Pair, ScipyTerms, Shape
from bayes_orthant.laws.families.observations import Observations, Position
from bayes_orthant.numerics.arrays import Real, namespace, quiet
from bayes_orthant.numerics.special import log_gamma_density, log_ratio, softplus
from bayes_orthant.numerics.tails import Tails, beta_tails, gamma_tails, hazard_tails


def _standard_burr(tail: np.ndarray) -> Pair:
    """The shape and the log scale at which log X has mean 0 and variance 1."""
    power = np.sqrt(np.pi**2 / 6 + scipy.special.zeta(2, tail))
    return power, (scipy.special.digamma(tail) + np.euler_gamma) / power


_BURR_POWERS, _BURR_OFFSETS = _standard_burr(np.array([0.1, 0.25, 0.5, 1, 2, 4, 12, 1e5]))
_LOMAX_GUESSES = np.array([-2, -1, 0, 0.7, 1.4, 2.1, 3, 4, 14])[:, None]
_STUDENT_GUESSES = [(-1, -1.5), (0, 0), (0.7, 0.3), (1.4, 0.5), (2.3, 0.5), (5, 0.2), (5, 0.55)]


class _BurrType(Margin):
    """P(X > x) = (1 + (x/scale)^c)^−k, of which the subclasses free c, k or both."""

    def _exponents(self) -> tuple[Real, Real, Real]:
        """(c, k, scale)."""
        given = self.parameters
        return given.get("shape", 1.0), given.get("tail", 1.0), given["scale"]

    def _logpdf(self, x: Real) -> Real:
        xp, _ = namespace(x)
        c, k, scale = self._exponents()
        t = c * log_ratio(x, scale)
        return xp.log(c * k) - xp.log(x) - softplus(-t) - k * softplus(t)

    def _near_zero(self) -> tuple[Real, Real]:
        c, k, scale = self._exponents()
        return c - 1, log_ratio(k, scale)

    def _log_tails(self, x: np.ndarray) -> Tails:
        c, k, scale = self._exponents()
        t = c * log_ratio(x, scale)
        return hazard_tails(np.log(k) + np.where(t < -40, t, np.log(softplus(t))))

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        c, k, scale = self._exponents()
        t = rng.exponential(1 / k, shape)
        return np.exp(np.minimum(np.log(scale) + (t + np.log(-np.expm1(-t))) / c, 700))

    def _scipy_terms(self) -> ScipyTerms:
        c, k, scale = self._exponents()
        return "burr12", {"c": c, "d": k, "scale": scale}


class Lomax(_BurrType):
    """P(X > x) = (1 + x/scale)^−tail. Light-tailed data are fitted near its exponential limit.

    >>> round(float(Lomax(tail=3.0, scale=1.0).sf(1.0)), 6)
    0.125
    """

    tail: Positive
    scale: Positive
    name = "lomax"
    _forms = (-5, 0, 1.5, 4, 12)
    _tolerates = ("zeros",)

    @classmethod
    def _estimate(cls, data: Observations) -> Estimates:
        def mean_log(theta: np.ndarray, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
            return xp.vecdot(shares, xp.log1p(y * xp.exp(-theta)))

        def profile(theta: np.ndarray, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
            mean = mean_log(theta, y, shares)
            return -xp.log(mean * xp.exp(theta[..., 0])) - mean

        xp, positive = data.xp, data.x > 0
        logs = xp.log(xp.where(positive, data.x, 1))
        centre = xp.exp(data.average(logs) / data.average(positive))
        y = data.x / centre[:, None]
        theta = data.maximise(profile, _LOMAX_GUESSES, [(-30, 14)], y, data.shares)
        return 1 / mean_log(theta, y, data.shares), centre * xp.exp(theta[:, 0])

    @classmethod
    def _placed(cls, at: Position) -> Estimates:
        return np.exp(at.form), at.centre * np.exp(at.shift + at.form)


class LogLogistic(_BurrType):
    """P(X > x) = 1/(1 + (x/scale)^shape).

    >>> round(float(LogLogistic(shape=2.0, scale=1.0).sf(3.0)), 6)
    0.1
    """

    shape: Positive
    scale: Positive
    name = "log_logistic"

    @classmethod
    def _estimate(cls, data: Observations) -> Estimates:
        def likelihood(theta: np.ndarray, t: np.ndarray, shares: np.ndarray) -> np.ndarray:
            z = xp.exp(theta[..., :1]) * t - theta[..., 1:]
            return theta[..., 0] - theta[..., 1] - 2 * xp.vecdot(shares, softplus(z))

        xp, (t, centre, spread) = data.xp, data.standard_logs
        log_power, offset = data.maximise(
            likelihood, [[0.6, 0.0]], [(-10, 15), (-50, 50)], t, data.shares
        ).T
        shape = xp.exp(log_power) / spread
        return shape, centre * xp.exp(offset / shape)

    @classmethod
    def _placed(cls, at: Position) -> Estimates:
        return 1.81 / at.spread, at.location()


class Burr(_BurrType):
    """Burr's type XII: P(X > x) = (1 + (x/scale)^shape)^−tail.

    A fit stops short of the family's Weibull and Pareto limits.

    >>> round(float(Burr(shape=2.0, tail=2.0, scale=1.0).sf(3.0)), 6)
    0.01
    """

    shape: Positive
    tail: Positive
    scale: Positive
    name = "burr"
    _forms = (-4, -1, 0, 1, 2, 5, 10)

    @classmethod
    def _estimate(cls, data: Observations) -> Estimates:
        def mean_log(theta: np.ndarray, t: np.ndarray, shares: np.ndarray) -> np.ndarray:
            return xp.vecdot(shares, softplus(xp.exp(theta[..., :1]) * (t - theta[..., 1:])))

        def profile(theta: np.ndarray, t: np.ndarray, shares: np.ndarray) -> np.ndarray:
            mean = mean_log(theta, t, shares)
            return theta[..., 0] - xp.exp(theta[..., 0]) * theta[..., 1] - xp.log(mean) - mean

        xp, (t, centre, spread) = data.xp, data.standard_logs
        guesses = np.column_stack([np.log(_BURR_POWERS), _BURR_OFFSETS])
        theta = data.maximise(profile, guesses, [(-3, 3), (-10, 8)], t, data.shares)
        scale = centre * xp.exp(spread * theta[:, 1])
        return xp.exp(theta[:, 0]) / spread, 1 / mean_log(theta, t, data.shares), scale

    @classmethod
    def _placed(cls, at: Position) -> Estimates:
        power, offset = _standard_burr(np.exp(at.form))
        return power / at.spread, np.exp(at.form), at.location(offset)


class HalfStudent(Margin):
    """The absolute value of `scale` times Student's t with `tail` degrees of freedom.

    It is the half-Cauchy law at tail = 1. Light-tailed data are fitted near its half-normal limit.

    >>> round(float(HalfStudent(tail=1.0, scale=2.0).cdf(2.0)), 6)
    0.5
    """

    tail: Positive
    scale: Positive
    name = "half_student"
    _forms = (-4, 0, 1.5, 5, 5)

    @classmethod
    def _estimate(cls, data: Observations) -> Estimates:
        def likelihood(theta: np.ndarray, squares: np.ndarray, shares: np.ndarray) -> np.ndarray:
            tail, log_spread = xp.exp(theta[..., 0]), theta[..., 0] + 2 * theta[..., 1]
            mean = xp.vecdot(shares, xp.log1p(squares * xp.exp(-log_spread)[..., None]))
            return -log_spread / 2 - special.betaln(tail / 2, 0.5) - (tail + 1) / 2 * mean

        (xp, special), centre = namespace(data.x), data.standard_logs[1]
        squares = xp.minimum(data.x / centre[:, None], xp.finfo(centre.dtype).max ** 0.45) ** 2
        theta = data.maximise(
            likelihood, _STUDENT_GUESSES, [(-4, 5), (-30, 10)], squares, data.shares
        )
        return xp.exp(theta[:, 0]), centre * xp.exp(theta[:, 1])

    @classmethod
    def _placed(cls, at: Position) -> Estimates:
        return np.exp(at.form), at.centre * np.exp(at.shift)

    def _logpdf(self, x: Real) -> Real:
        t = 2 * log_ratio(x, self.scale) - namespace(x)[0].log(self.tail)
        return self._near_zero()[1] - (self.tail + 1) / 2 * softplus(t)

    def _near_zero(self) -> tuple[Real, Real]:
        xp, special = namespace(self.tail, self.scale)
        ratio = special.gammaln((self.tail + 1) / 2) - special.gammaln(self.tail / 2)
        return 0.0, ratio - xp.log(self.scale) - xp.log(np.pi / 4 * self.tail) / 2

    def _log_tails(self, x: np.ndarray) -> Tails:
        return beta_tails(0.5, self.tail / 2, 2 * log_ratio(x, self.scale) - np.log(self.tail))

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return np.minimum(self.scale * np.abs(rng.standard_t(self.tail, shape)), 1e300)

    @quiet
    def moments(self) -> Pair:
        tail, square = np.asarray(self.tail), np.square(self.scale)
        mean = square * np.exp(self._near_zero()[1]) * tail / (tail - 1)
        variance = square * tail / (tail - 2) - mean**2
        return np.where(tail > 1, mean, np.inf), np.where(tail > 2, variance, np.inf)


class InverseGamma(Margin):
    """f(x) ∝ x^(−shape − 1) exp(−scale/x).

    >>> round(float(InverseGamma(shape=1.0, scale=1.0).cdf(1.0)), 4)
    0.3679
    """

    shape: Positive
    scale: Positive
    name = "inverse_gamma"

    @classmethod
    def _estimate(cls, data: Observations) -> Estimates:
        shape, scale = Gamma._estimate(replace(data, x=1 / data.x))
        return shape, 1 / scale

    @classmethod
    def _placed(cls, at: Position) -> Estimates:
        shape, scale = Gamma._placed(at._replace(centre=1 / at.centre, shift=-at.shift))
        return shape, 1 / scale

    def _logpdf(self, x: Real) -> Real:
        t = log_ratio(self.scale / self.shape, x)
        return log_gamma_density(self.shape, t) - namespace(x)[0].log(x)

    def _log_tails(self, x: np.ndarray) -> Tails:
        return gamma_tails(self.shape, log_ratio(self.scale / self.shape, x))[::-1]

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return 1 / Gamma(self.shape, 1 / self.scale).sample(rng, shape)

    def _scipy_terms(self) -> ScipyTerms:
        return "invgamma", {"a": self.shape, "scale": self.scale}
