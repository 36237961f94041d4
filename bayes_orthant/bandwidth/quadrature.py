"""M_e(x, u) = ∫ h^e K_{x,h}(u) π(h) dh for any kernel and prior.

The integrand of a distant pair peaks far out in the prior's tail, so each target first finds the
window of the prior's free coordinate that holds its pairs' mass. The trapezoid rule, which
converges geometrically on such a window, is then halved until every pair has settled.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_orthant import kernels
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.sums.blocks import compiled, pad

_TARGETS, _SOURCES = 64, (64, 256)  # the shapes of a tile
_DEPTH = 19.0  # a window ends where the integrand has fallen by this many factors of e
_SCANS, _SCAN_NODES, _REACH = 3, 24, 8.5
_BATCH, _MOST_NODES, _TOLERANCE = 16, 4096, 2e-7

# The h at which a kernel is not smooth in h. Others with such a point just take more nodes.
_BREAKS: dict[type, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    kernels.ModifiedGamma: lambda x, u: x / 2,
    kernels.ReciprocalInverseGaussian: lambda x, u: x,
    kernels.InverseGamma: lambda x, u: 1 / x,
    kernels.Epanechnikov: lambda x, u: np.abs(x - u),
}


def integrated_moments(
    kernel: Kernel, prior: Prior, x: np.ndarray, u: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """log M_0 and M_1/M_0, each of shape (a, b), for targets x (a,) and sorted data u (b,).

    They are good to about 1e-7, at 64 or 128 evaluations of the kernel for most pairs. The ratio
    is NaN where M_0 is 0.
    """
    width = _SOURCES[len(u) > _SOURCES[0]]
    tables = np.empty((2, len(x), len(u)))
    centre = prior.to_free(prior.mean)
    for i in range(0, len(x), _TARGETS):
        for j in range(0, len(u), width):
            part = tables[:, i : i + _TARGETS, j : j + width]
            xs, us = pad(x[i : i + _TARGETS], _TARGETS)[:, None], pad(u[j : j + width], width)
            probes, breaks = _probes(xs, u[j : j + width]), _breaks(kernel, prior, xs, us)
            tile = np.asarray(_integrate(kernel, prior, centre, xs, us, probes, breaks))
            part[:] = tile[:, : part.shape[1], : part.shape[2]]
    return tables[0], tables[1]


def _probes(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The data whose integrands lie furthest to either side: the nearest and the outermost."""
    nearest = np.searchsorted(u, x) + np.array([-1, 0, 1])
    outermost = np.broadcast_to([0, 1, len(u) - 1], nearest.shape)
    return u[np.clip(np.hstack([nearest, outermost]), 0, len(u) - 1)]


def _breaks(kernel: Kernel, prior: Prior, x: np.ndarray, u: np.ndarray) -> np.ndarray | None:
    if type(kernel) not in _BREAKS:
        return None
    with np.errstate(all="ignore"):
        return np.nan_to_num(prior.to_free(_BREAKS[type(kernel)](x, u)), nan=-np.inf).clip(
            -1e3, 1e3
        )


def _integrand(
    kernel: Kernel, prior: Prior, x: Array, u: Array, t: Array, log_slope: Array | float = 0.0
) -> tuple[Array, Array]:
    h = prior.from_free(t)
    log = kernel.logpdf(u, x, h) + (prior.free_log_prob(t) + log_slope)
    return jnp.where(log < jnp.inf, log, -jnp.inf), h


def _window(kernel: Kernel, prior: Prior, centre: Array, x: Array, u: Array) -> Array:
    """Each target's least and greatest t, shape (2, a, 1), from its probes u, shape (a, p)."""
    steps = jnp.linspace(0, 1, _SCAN_NODES)[:, None, None]

    def free(v: Array) -> Array:  # fine near the prior's mean, yet reaching e^±240 times it
        return centre + 0.1 * jnp.sinh(v)

    def zoom(_: int, ends: Array) -> Array:
        v = ends[0] + (ends[1] - ends[0]) * steps
        log, h = _integrand(kernel, prior, x, u, free(v))
        logs = jnp.stack([log, log + jnp.log(h)])
        matters = (logs >= logs.max(axis=1, keepdims=True) - _DEPTH) & (logs > -jnp.inf)
        matters = matters.any(axis=(0, 3))[..., None]
        margin = (ends[1] - ends[0]) / (_SCAN_NODES - 1)
        low = jnp.where(matters, v, jnp.inf).min(axis=0) - margin
        high = jnp.where(matters, v, -jnp.inf).max(axis=0) + margin
        return jnp.where(low < high, jnp.clip(jnp.stack([low, high]), *ends), ends)

    whole = jnp.array([-_REACH, _REACH])[:, None, None] * jnp.ones_like(x)
    return free(jax.lax.fori_loop(0, _SCANS, zoom, whole))


def _crowd(s: Array, point: Array, reach: Array) -> tuple[Array, Array]:
    """A map s → t that lingers at `point`, which hides a break there; and the log of its slope."""
    z = (s - point) / reach
    # z⁷/(1 + z²)³ has six vanishing derivatives at 0, and tends to z.
    ratio = z**2 / (1 + z**2)
    return point + (s - point) * ratio**3, jnp.log(ratio**3 * (7 - 6 * ratio))


@compiled
def _integrate(
    kernel: Kernel,
    prior: Prior,
    centre: Array,
    x: Array,
    u: Array,
    probes: Array,
    breaks: Array | None,
) -> Array:
    low, high = _window(kernel, prior, centre, x, probes)[..., None]
    if breaks is not None:
        reach = (high - low) / 8
        breaks = jnp.clip(breaks[:, None], low - 1e3 * reach, high + 1e3 * reach)
        low, high = low - 1.3 * reach, high + 1.3 * reach  # the map moves no point further

    def add_nodes(places: Array, peak: Array, sums: Array) -> tuple[Array, Array]:
        """Add to the sums of the integrand and h times it, (a, 2, b), kept over exp(peak)."""
        s = low + (high - low) * places[:, None]
        t, log_slope = (s, 0.0) if breaks is None else _crowd(s, breaks, reach)
        log, h = _integrand(kernel, prior, x[:, None], u, t, log_slope)
        top = jnp.maximum(peak, log.max(axis=1, keepdims=True))
        terms, powers = jnp.exp(log - top), jnp.stack([jnp.ones_like(h), h], axis=1)
        # Where all of a target's pairs share their nodes, the sum is a matrix product.
        new = powers[..., 0] @ terms if h.shape[-1] == 1 else (powers * terms[:, None]).sum(axis=2)
        return top, sums * jnp.exp(peak - top) + new

    def halve(state: tuple) -> tuple:
        nodes, before, last_change, _ = state
        first, count = nodes == 0, jnp.maximum(nodes, _BATCH)
        batch = jnp.arange(_BATCH) + jnp.where(first, 0, 0.5)
        peak, sums = jax.lax.fori_loop(
            0, count // _BATCH, lambda k, s: add_nodes((k * _BATCH + batch) / count, *s), before
        )
        change = jnp.abs(1 - 2 * jnp.exp(before[0] - peak) * before[1] / sums)
        # Rounding in a huge logarithm is no reason to go on; nor is a pair without mass.
        change = jnp.where((jnp.abs(peak) < 1e7) & ~first, change, 0).max(axis=(1, 2))
        # The error falls at least as fast as it last did.
        error = change * jnp.minimum(change / jnp.maximum(last_change, 1e-300), 1)
        return nodes + count, (peak, sums), change, first | (error.max() > _TOLERANCE)

    nothing = jnp.full((len(x), 1, len(u)), jnp.finfo(x.dtype).min), jnp.zeros((len(x), 2, len(u)))
    nodes, (peak, sums), *_ = jax.lax.while_loop(
        lambda state: state[3] & (state[0] < _MOST_NODES),
        halve,
        (0, nothing, jnp.zeros(len(x)), True),
    )
    log_mass = peak[:, 0] + jnp.log(sums[:, 0] * (high - low)[:, 0] / nodes)
    return jnp.stack([log_mass, sums[:, 1] / sums[:, 0]])
