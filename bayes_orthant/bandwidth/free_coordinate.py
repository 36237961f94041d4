"""The priors of all columns in their free coordinates t, for the sampler and its draws."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.sums.blocks import pad

# The t beyond which h² overflows, and that beyond which h starts to round to a bound.
_OVERFLOW, _ROUNDING = 340.0, 25.0


def representable(priors: Sequence[Prior]) -> Float[np.ndarray, "2 d"]:
    """The least and the greatest t whose h can be computed with."""
    ends = []
    for low, high in (prior.bounds for prior in priors):
        span, most = (high - low, _ROUNDING) if high < math.inf else (1.0, _OVERFLOW)
        ends.append([math.log(low / span) - _ROUNDING if low > 0 else -_OVERFLOW, most])
    return np.transpose(ends)


def bandwidths_at(priors: Sequence[Prior], t: Float[np.ndarray, "*k d"]) -> np.ndarray:
    """h at t, held just inside its range where a vague prior reaches beyond double precision."""
    t = t.clip(*representable(priors))
    return np.stack([prior.from_free(t[..., c]) for c, prior in enumerate(priors)], axis=-1)


def log_priors_at(priors: Sequence[Prior], t: Float[np.ndarray, "*k d"]) -> np.ndarray:
    """Each column's log prior density of t; padded, since a NumPyro prior compiles each shape."""
    flat = t.reshape(-1, len(priors))
    logs = [prior.free_log_prob(pad(column)) for prior, column in zip(priors, flat.T, strict=True)]
    return np.stack(logs, axis=-1)[: len(flat)].reshape(t.shape)


def free_quantiles(priors: Sequence[Prior], levels: Float[np.ndarray, "*k d"]) -> np.ndarray:
    """The priors' quantiles of t, from a table that is finest at their centres."""
    offsets = 0.02 * np.sinh(np.linspace(-10, 10, 8192))
    t = np.array([prior.free_centre for prior in priors]) + offsets[:, None]
    logs = log_priors_at(priors, t)
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    masses = np.exp(logs - logs.max(axis=0)) * np.gradient(offsets)[:, None]
    below = (np.cumsum(masses, axis=0) - masses / 2) / masses.sum(axis=0)
    columns = [np.interp(levels[..., c], below[:, c], t[:, c]) for c in range(len(priors))]
    return np.stack(columns, axis=-1)
