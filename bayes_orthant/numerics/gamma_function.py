"""Pieces of the gamma function that keep their digits at huge shapes, for NumPy and JAX."""

import math

import numpy as np

from bayes_orthant.numerics.arrays import Numbers, namespace, quiet

LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)

# Above this shape the saddlepoint formula beats the libraries' incomplete gamma functions.
_LARGE_SHAPE = 1e5


def stirling_error(a: Numbers) -> Numbers:
    """log Γ(a) − (a − ½) log a + a − ½ log 2π, for a > 0."""
    xp, special = namespace(a)
    low, inverse = xp.minimum(a, 16.0), 1 / xp.maximum(a, 14.0)
    s = inverse * inverse
    series = inverse * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188))))
    if xp is np and np.all(a > 15):
        return series
    direct = special.gammaln(low) - (low - 0.5) * xp.log(low) + low - LOG_ROOT_TAU
    return xp.where(a > 15, series, direct)


def log_ratio(x: Numbers, y: Numbers) -> Numbers:
    """log(x/y), with full relative accuracy near x = y and no overflow far from it."""
    xp, _ = namespace(x, y)
    near = xp.abs(x - y) < 0.5 * y
    return xp.where(near, xp.log1p(xp.where(near, x - y, 0.0) / y), xp.log(x) - xp.log(y))


def exp_remainder(t: Numbers) -> Numbers:
    """(eᵗ − 1 − t)/t², which is ½ at 0."""
    xp, _ = namespace(t)
    small = xp.abs(t) < 0.03
    s, far = xp.where(small, t, 0.0), xp.where(small, 1.0, t)
    series = 1 / 2 + s * (1 / 6 + s * (1 / 24 + s * (1 / 120 + s * (1 / 720 + s / 5040))))
    return xp.where(small, series, (xp.expm1(far) - far) / (far * far))


def log_gamma_density(shape: Numbers, t: Numbers) -> Numbers:
    """The log density of T = log(G/shape), for G gamma with unit scale."""
    xp, _ = namespace(shape, t)
    constant = 0.5 * xp.log(shape) - LOG_ROOT_TAU - stirling_error(shape)
    return constant - shape * t * t * exp_remainder(t)


@quiet
def gamma_score(shape: Numbers, t: Numbers) -> Numbers:
    """The normal score Φ⁻¹(P(T ≤ t)) of that T, finite even where the probability underflows.

    Huge shapes and such far tails use Barndorff-Nielsen's saddlepoint formula r + log(u/r)/r.
    """
    xp, special = namespace(shape, t)
    shape, t = xp.asarray(shape, t.dtype), xp.minimum(t, 0.25 * math.log(xp.finfo(t.dtype).max))
    root = xp.sqrt(2 * shape * exp_remainder(t))
    r = t * root
    far = 0.5 * r * r > -0.85 * math.log(xp.finfo(r.dtype).tiny)
    central = xp.abs(t) < 1e-4
    outer = xp.where(central, 1.0, t)
    log_u_over_r = xp.log(xp.sqrt(shape) * xp.expm1(outer) / (outer * root))
    shift = (log_u_over_r + xp.where(far, stirling_error(shape), 0.0)) / (outer * root)
    saddlepoint = r + xp.where(central, (1 / 3 - t / 36) / xp.sqrt(shape), shift)

    replaced = far | (shape > _LARGE_SHAPE)
    a, t = xp.where(replaced, 1.0, shape), xp.where(replaced, 0.0, t)
    # At small shapes e^t underflows long before the probability, which is then (a e^t)^a / a!.
    floor = 0.5 * math.log(xp.finfo(r.dtype).tiny)
    y = a * xp.exp(xp.maximum(t, floor))
    below = special.gammainc(a, y) * xp.exp(a * xp.minimum(t - floor, 0.0))
    lower, upper = below < 0.5, (below > 0.99) & (t > floor)
    # The complement is slow to compute, and needed only where 1 − below loses digits.
    above = special.gammaincc(xp.where(upper, a, 1.0), xp.where(upper, y, 9.0))
    above = xp.where(upper, above, 1 - below)
    exact = xp.where(lower, 1.0, -1.0) * special.ndtri(xp.where(lower, below, above))
    return xp.where(replaced, saddlepoint, exact)


def gamma_shape(gap: np.ndarray) -> np.ndarray:
    """The a at which log a − ψ(a) = gap: the gamma law's maximum-likelihood shape."""
    _, special = namespace(gap)
    a = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    for _ in range(5):  # Newton's method in 1/a, in which the equation is nearly linear.
        b = 1 / a
        s = b * b
        series = b / 2 + s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s / 240)))
        value = np.where(a > 30, series, np.log(a) - special.digamma(a))
        slope = np.where(a > 30, 0.5 + b / 6 - b * s / 30, a * a * special.zeta(2, a) - a)
        a = 1 / (b - (value - gap) / slope)
    return a
