"""The far reaches of a prior's free coordinate t, where a vague prior keeps most of its mean.

Under InverseGamma(0.001, ·) the mean of h gathers out to h = e^20,000. No number holds that, but
long before it a kernel and a prior are powers of h, or of log h. So beyond |t| = T the log of an
integrand is continued as a + b |t| + c log |t| + d/|t|, through its values at four points.
"""

import numpy as np
from jaxtyping import Bool, Float

from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.numerics.arrays import AnyArray, Arr, Real, is_traced, namespace, quiet

_PLACES = np.array([1, 0.85, 0.7, 0.55])
_FIT = np.linalg.inv(np.stack([_PLACES - 1, np.log(_PLACES), 1 / _PLACES - 1], axis=1)[1:])
_LINEAR_FIT = np.diag([1 / (_PLACES[1] - 1), 0, 0])  # all that single precision can support
_STEEP = -5.0


def reach(dtype: np.dtype) -> float:
    """T: the square of e^T is still a number of this type."""
    return 330.0 if dtype == np.float64 else 40.0


def may_be_heavy(prior: Prior, dtype: np.dtype) -> bool:
    """Whether anything that matters could lie beyond T."""
    return is_traced(prior) or bool(prior.least_decay * reach(dtype) < 60)


def probes(dtype: np.dtype) -> Float[np.ndarray, " 8"]:
    """The t at which `fit_tails` needs the integrand."""
    return (reach(dtype) * np.append(-_PLACES, _PLACES)).astype(dtype)


@quiet
def fit_tails(
    logs: Float[Arr, "8 ..."], prior: Prior
) -> tuple[Float[Arr, "2 3 ..."], Bool[Arr, "..."]]:
    """Each side's coefficients, and whether the integral of h times the function diverges."""
    xp, double = namespace(logs)[0], logs.dtype == np.float64
    fit = xp.asarray(_FIT if double else _LINEAR_FIT, logs.dtype)
    sides, diverges = [], False
    for side, growth in ((logs[:4], 0), (logs[4:], prior.bounds[1] == np.inf)):
        steep = _STEEP * reach(logs.dtype)
        alive = xp.isfinite(side).all(axis=0) & (
            side[0] - side[1] > steep * (1 - _PLACES[1].item())
        )
        side = xp.where(alive[None], side, 0)
        b, c, d = (
            sum(weight * (side[1 + k] - side[0]) for k, weight in enumerate(row)) for row in fit
        )
        endless = alive & (b / reach(logs.dtype) + growth > (-1e-8 if double else -1e-5))
        ends = ~alive | endless
        sides.append([xp.where(ends, steep, b), xp.where(ends, 0, c), xp.where(ends, 0, d)])
        diverges = diverges | endless
    return xp.array(sides), xp.asarray(diverges)


def beyond(coefficients: Float[Arr, "2 3 ..."], t: Arr) -> Arr:
    """What the log integrand at t adds to that at ±T; 0 in between."""
    xp, _ = namespace(coefficients, t)
    ratio = xp.maximum(xp.abs(t) / reach(t.dtype), 1)
    b, c, d = (xp.where(t < 0, left, right) for left, right in zip(*coefficients, strict=True))
    return b * (ratio - 1) + c * xp.log(ratio) + d * (1 / ratio - 1)


def stretch(s: Arr, knee: float) -> tuple[Arr, Arr]:
    """A map that is about s up to the knee and then grows exponentially; and its log slope."""
    xp, _ = namespace(s)
    return knee * xp.sinh(s / knee), xp.log(xp.cosh(s / knee))


def crowd(s: AnyArray, point: Real, width: Real) -> tuple[AnyArray, AnyArray]:
    """A map that lingers at `point`, which hides a break there; and the log of its slope."""
    z = (s - point) / width
    # z⁷/(1 + z²)³ has six vanishing derivatives at 0, and tends to z.
    ratio = z**2 / (1 + z**2) + 1e-12
    return point + (s - point) * ratio**3, namespace(z)[0].log(ratio**3 * (7 - 6 * ratio))
