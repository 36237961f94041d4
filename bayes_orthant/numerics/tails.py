"""Logs of both tail probabilities of the standard laws, finite where the tails underflow."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.special import betainc, betaincc, betaln, expit, gammainc, gammaincc, log_ndtr

from bayes_orthant.numerics.arrays import Real
from bayes_orthant.numerics.special import LARGE_SHAPE, gamma_score, log_gamma_density, softplus

Tails: TypeAlias = tuple[Float[np.ndarray, "*shape"], Float[np.ndarray, "*shape"]]
"""log P(X ≤ x) and log P(X > x)."""

_LOG_HALF = -np.log(2)
_UNDERFLOW = -600.0
_TERMS = 8  # of a continued fraction


def log_complement(log_p: Real) -> Float[np.ndarray, "*shape"]:
    """log(1 − p) from log p."""
    return np.where(log_p > _LOG_HALF, np.log(-np.expm1(log_p)), np.log1p(-np.exp(log_p)))


def from_smaller(below: Real, above: Real) -> Tails:
    """Both tails, from values that each keep their digits only where they are the smaller."""
    lower = below < _LOG_HALF
    smaller = np.where(lower, below, above)
    larger = np.log1p(-np.exp(smaller))
    return np.where(lower, smaller, larger), np.where(lower, larger, smaller)


def normal_tails(z: Real) -> Tails:
    """Those of a standard normal variable."""
    smaller = log_ndtr(-np.abs(z))
    larger = np.log1p(-np.exp(smaller))
    return np.where(z < 0, smaller, larger), np.where(z < 0, larger, smaller)


def gamma_tails(shape: Real, t: Real) -> Tails:
    """Those of T = log(G/shape), for G gamma with unit scale."""
    shape, t = np.broadcast_arrays(shape, t)
    huge = shape > LARGE_SHAPE
    y = np.where(huge | (t < -300), 0.0, shape * np.exp(t))
    below = gammainc(shape, y)
    # The complement is slow to compute, and needed only where 1 − below loses digits.
    above, lost = np.asarray(1 - below), below > 0.99
    above[lost] = gammaincc(shape[lost], y[lost])
    lower, upper = from_smaller(np.log(below), np.log(above))
    if (far := ~huge & (np.minimum(lower, upper) < _UNDERFLOW)).any():
        lower[far], upper[far] = _far_gamma_tails(shape[far], t[far])
    if huge.any():
        lower[huge], upper[huge] = normal_tails(gamma_score(shape[huge], t[huge]))
    return lower, upper


def _far_gamma_tails(a: np.ndarray, t: np.ndarray) -> Tails:
    """The density times a continued fraction, of which a few terms are enough so far out."""
    y = np.minimum(a * np.exp(t), 1e300)
    left, right = np.ones(len(t)), y - a + 2 * _TERMS + 1
    for m in range(_TERMS - 1, -1, -1):
        even = (m + 1) * y / ((a + 2 * m + 1) * (a + 2 * m + 2))
        left = 1 - (a + m) * y / ((a + 2 * m) * (a + 2 * m + 1)) / (1 + even / left)
        right = y - a + 2 * m + 1 - (m + 1) * (m + 1 - a) / right
    near = np.fmax(log_gamma_density(a, t) - np.log(np.where(t < 0, a * left, right)), -np.inf)
    return np.where(t < 0, near, log_complement(near)), np.where(t < 0, log_complement(near), near)


def hazard_tails(log_hazard: Real) -> Tails:
    """Those of a law whose cumulative hazard has this log."""
    above = -np.exp(log_hazard)
    return np.where(log_hazard < -40, log_hazard, log_complement(above)), above


def beta_tails(a: Real, b: Real, log_odds: Real) -> Tails:
    """Those of the beta law at the x with this log(x/(1 − x))."""
    # Whichever of x and 1 − x is smaller is known to full relative accuracy.
    flip = log_odds > 0
    a, b, t = np.broadcast_arrays(np.where(flip, b, a), np.where(flip, a, b), -np.abs(log_odds))
    near = np.asarray(betainc(a, b, expit(t)))
    far, lost = np.asarray(1 - near), near > 0.99
    far[lost] = betaincc(a[lost], b[lost], expit(t[lost]))
    one, other = from_smaller(_or_far_out(near, a, b, t), _or_far_out(far, b, a, -t))
    return np.where(flip, other, one), np.where(flip, one, other)


def _or_far_out(p: np.ndarray, a: np.ndarray, b: np.ndarray, t: np.ndarray) -> np.ndarray:
    """log p; where it or x underflows, the beta law's lower tail by its continued fraction."""
    logs = np.asarray(np.log(p))
    if (far := (logs < _UNDERFLOW) | (t < _UNDERFLOW)).any():
        a, b, t = a[far], b[far], t[far]
        x, fraction = expit(t), np.ones(len(t))
        for m in range(_TERMS - 1, -1, -1):
            even = (m + 1) * (b - m - 1) / (a + 2 * m + 1) * x / (a + 2 * m + 2)
            odd = (a + m) / (a + 2 * m) * (a + b + m) / (a + 2 * m + 1) * x
            fraction = 1 - odd / (1 + even / fraction)
        power = -a * softplus(-t) - b * softplus(t) - betaln(a, b)
        logs[far] = power - np.log(a * np.fmax(fraction, expit(-t) / 1e3))
    return logs
