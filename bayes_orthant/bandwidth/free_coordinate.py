"""Priors in their free coordinate t, for host code."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.sums.blocks import compiled, pad

_FEW, _MANY = 8, 8192
# The t beyond which h² overflows, and that beyond which h starts to round to a bound.
_OVERFLOW, _ROUNDING = 340.0, 25.0


def representable(prior: Prior) -> tuple[float, float]:
    """The least and the greatest t whose h can be computed with."""
    low, high = prior.bounds
    span = high - low if high < math.inf else 1.0
    least = math.log(low / span) - _ROUNDING if low > 0 else -_OVERFLOW
    return least, _ROUNDING if high < math.inf else _OVERFLOW


@compiled
def _evaluate(prior: Prior, t: jax.Array) -> tuple[jax.Array, ...]:
    log, slope = jax.jvp(prior.free_log_prob, [t], [jax.numpy.ones_like(t)])
    return prior.from_free(t), log, slope


def at_free(priors: Sequence[Prior], t: np.ndarray) -> np.ndarray:
    """h, the log prior density of t, and its slope, at t (..., d); shape (3, ..., d)."""
    flat = t.reshape(-1, len(priors))
    size = _FEW if len(flat) <= _FEW else _MANY
    out = np.empty((3, *flat.shape))
    for column, prior in enumerate(priors):
        for first in range(0, len(flat), size):
            part = flat[first : first + size, column]
            values = np.array(_evaluate(prior, pad(part, size)))
            out[:, first : first + size, column] = values[:, : len(part)]
    return out.reshape(3, *t.shape)


def free_quantiles(priors: Sequence[Prior], levels: np.ndarray) -> np.ndarray:
    """The priors' quantiles of t at levels (..., d), from a table that is finest at the mean."""
    offsets = 0.02 * np.sinh(np.linspace(-10, 10, _MANY))
    quantiles = np.empty((*levels.shape[:-1], len(priors)))
    levels = np.broadcast_to(levels, quantiles.shape)
    for column, prior in enumerate(priors):
        t = np.clip(prior.to_free(prior.mean), -400, 400) + offsets
        log = at_free([prior], t[:, None])[1, :, 0]
        log = np.where(np.isfinite(log), log, -np.inf)
        mass = np.exp(log - log.max()) * np.gradient(t)
        below = (np.cumsum(mass) - mass / 2) / mass.sum()
        quantiles[..., column] = np.interp(levels[..., column], below, t)
    return quantiles
