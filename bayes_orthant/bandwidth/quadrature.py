"""M_e(x, u) = ∫ h^e K_{x,h}(u) π(h) dh for any kernel and prior.

The integrand of a distant pair peaks far out in the prior's tail, so each target first finds the
window of the prior's free coordinate that holds its pairs' mass. The trapezoid rule, which
converges geometrically on such a window, is then halved until every pair has settled.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from bayes_orthant import kernels
from bayes_orthant.bandwidth import tails
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.numerics.arrays import AnyArray, Arr
from bayes_orthant.numerics.control import fixed, log_or_nothing, repeat_while, with_partials
from bayes_orthant.sums.blocks import compiled, pad
from bayes_orthant.sums.terms import product

_TILES = (16, 64), (64, 256)  # targets and data in a tile on the host
_DEPTH = 19.0  # a window ends where the integrand has fallen by this many factors of e
_SCANS, _SCAN_NODES, _REACH, _KNEE = 3, 24, 8.5, 8.0
_BATCH, _MOST_NODES = 16, 4096

# The h at which a kernel is not smooth in h. Others with such a point just take more nodes.
_BREAKS: dict[type, Callable[[Array, Array], Array]] = {
    kernels.ModifiedGamma: lambda x, u: x / 2,
    kernels.ReciprocalInverseGaussian: lambda x, u: x,
    kernels.InverseGamma: lambda x, u: 1 / x,
    kernels.Epanechnikov: lambda x, u: jnp.abs(x - u),
}


def integrated_moments(
    kernel: Kernel, prior: Prior, x: Float[Arr, "a 1"], u: Float[Arr, "1 b"]
) -> tuple[Float[Arr, "a b"], Float[Arr, "a b"]]:
    """log M_0 and M_1/M_0, which is inf where it diverges; in NumPy or JAX.

    They are good to about 1e-7, at 64 or 128 evaluations of the kernel for most pairs.
    """
    shared = kernel, prior, tails.may_be_heavy(prior, x.dtype)
    if isinstance(x, Array):
        return tuple(with_partials(_integrate)(shared, x, u))  # type: ignore[return-value]
    rows, width = _TILES[u.size > 64]
    tables = np.empty((2, x.size, u.size))
    for i in range(0, x.size, rows):
        for j in range(0, u.size, width):
            part = tables[:, i : i + rows, j : j + width]
            tile = pad(x[i : i + rows], rows), pad(u[0, j : j + width], width)[None]
            part[:] = np.asarray(_on_host(shared, *tile))[:, : part.shape[1], : part.shape[2]]
    return tables[0], tables[1]  # type: ignore[return-value]


def _log_integrand(kernel: Kernel, prior: Prior, x: Array, u: Array, t: Array) -> Array:
    log = kernel.logpdf(u, x, prior.from_free(t)) + prior.free_log_prob(t)
    return jnp.where(log < jnp.inf, log, -jnp.inf)


def _at_nodes(
    kernel: Kernel, prior: Prior, x: Array, u: Array, far: Array | None, s: AnyArray
) -> tuple[Array, Array, Array]:
    """The log integrand at the stretched coordinate s; and h, as a factor and a further log."""
    offset, log_slope = tails.stretch(s, _KNEE)
    t, reach = fixed(prior.free_centre) + offset, tails.reach(s.dtype)
    near = jnp.clip(t, -reach, reach)
    log = _log_integrand(kernel, prior, x, u, near) + log_slope
    h = jnp.asarray(prior.from_free(near))
    if far is None:
        return jnp.where(t == near, log, -jnp.inf), h, jnp.zeros_like(t)
    excess = jnp.maximum(t - reach, 0) * (prior.bounds[1] == np.inf)
    return log + tails.beyond(far, t), h, excess


def _window(kernel: Kernel, prior: Prior, x: Array, u: Array, far: Array | None) -> Array:
    """Each target's least and greatest s, shape (2, a, 1, 1), for x (a, 1, 1) and u (1, 1, b)."""
    # The data whose integrands lie furthest to either side: the nearest and the outermost.
    gap, last = u - x, jnp.inf
    keys = [jnp.where(gap < 0, -gap, last), jnp.where(gap > 0, gap, last), abs(gap)]
    keys += [gap, -gap, jnp.where(u > 0, u, last) + 0 * x]
    probes = jnp.stack([key.argmin(axis=-1) for key in keys], axis=-1)
    u = u.ravel()[probes]
    far = None if far is None else jnp.take_along_axis(far, probes[None, None], axis=-1)
    steps = jnp.linspace(0, 1, _SCAN_NODES, dtype=x.dtype)[None, :, None]

    def zoom(state: tuple[Array, Array]) -> tuple[Array, Array]:
        ends, count = state
        v = ends[0] + (ends[1] - ends[0]) * steps
        log, h, excess = _at_nodes(kernel, prior, x, u, far, 0.1 * jnp.sinh(v))
        logs = jnp.stack([log, log + jnp.log(h) + excess])
        matters = (logs >= logs.max(axis=2, keepdims=True) - _DEPTH) & (logs > -jnp.inf)
        matters = matters.any(axis=(0, 3))[..., None]
        margin = (ends[1] - ends[0]) / (_SCAN_NODES - 1)
        low = jnp.where(matters, v, jnp.inf).min(axis=1, keepdims=True) - margin
        high = jnp.where(matters, v, -jnp.inf).max(axis=1, keepdims=True) + margin
        narrower = jnp.clip(jnp.stack([low, high]), ends[:1], ends[1:])
        return jnp.where((low < high)[None], narrower, ends), count + 1

    whole = jnp.stack([jnp.full_like(x, -_REACH), jnp.full_like(x, _REACH)])
    return 0.1 * jnp.sinh(repeat_while(lambda s: s[1] < _SCANS, zoom, (whole, jnp.int32(0)))[0])


def _integrate(shared: tuple[Kernel, Prior, bool], x: Array, u: Array) -> Float[Array, "2 a b"]:
    """Arrays run over targets, nodes and data."""
    (kernel, prior, heavy), x, u = shared, x[:, None], u[:, None]
    far: Array | None = None
    diverges, limits = jnp.array(False), jnp.finfo(x.dtype)
    if heavy:
        logs = _log_integrand(
            kernel, prior, x, u, jnp.asarray(tails.probes(x.dtype))[None, :, None]
        )
        far, diverges = tails.fit_tails(logs.transpose(1, 0, 2)[:, :, None], prior)
    low, high = _window(*fixed((kernel, prior, x, u, far)))
    breaks, width = None, (high - low) / 8
    if type(kernel) in _BREAKS:
        at_break = _BREAKS[type(kernel)](x, u)
        inside = (at_break > prior.bounds[0]) & (at_break < prior.bounds[1])
        t = prior.to_free(jnp.where(inside, at_break, prior.mean)) - fixed(prior.free_centre)
        breaks = jnp.where(inside, _KNEE * jnp.arcsinh(t / _KNEE), -jnp.inf)
        breaks = jnp.clip(breaks, low - 1e3 * width, high + 1e3 * width)
        low, high = low - 1.3 * width, high + 1.3 * width  # the map moves no point further

    def add_nodes(places: Array, peak: Array, sums: Array) -> tuple[Array, Array]:
        """Add to the sums of the integrand and h times it, (a, 2, b), kept over exp(peak)."""
        s = low + (high - low) * places[None, :, None]
        s, log_slope = (s, 0.0) if breaks is None else tails.crowd(s, breaks, width)
        log, h, excess = _at_nodes(kernel, prior, x, u, far, s)
        log += log_slope + excess
        top = jnp.maximum(peak, fixed(log).max(axis=1, keepdims=True))
        terms, powers = jnp.exp(log - top), jnp.stack([jnp.exp(-excess), h], axis=1)
        # Where all of a target's pairs share their nodes, the sum is a matrix product.
        common = h.shape[-1] == 1
        new = product(powers[..., 0], terms) if common else (powers * terms[:, None]).sum(axis=2)
        return top, sums * jnp.exp(peak - top) + new

    def halve(state: tuple) -> tuple:
        nodes, before, last_change, _ = state
        first, count = nodes == 0, jnp.maximum(nodes, _BATCH)
        batch = jnp.arange(_BATCH, dtype=x.dtype) + jnp.where(first, 0, 0.5).astype(x.dtype)
        _, peak, sums = repeat_while(
            lambda done: done[0] < count,
            lambda done: (done[0] + _BATCH, *add_nodes((done[0] + batch) / count, *done[1:])),
            (0 * count, *before),
        )
        change = fixed(jnp.abs(1 - 2 * jnp.exp(before[0] - peak) * before[1] / sums))
        # Rounding in a huge logarithm is no reason to go on; nor is a pair without mass.
        change = jnp.where((abs(peak) < 2e-9 / limits.eps + 300) & ~first, change, 0).max((1, 2))
        # The error falls at least as fast as it last did.
        error = change * jnp.minimum(change / jnp.maximum(last_change, limits.tiny), 1)
        unsettled = first | (error.max() > max(2e-7, 300 * float(limits.eps)))
        return nodes + count, (peak, sums), change, unsettled

    zeros = jnp.zeros((len(x), 2, u.size), x.dtype)
    nodes, (peak, sums), *_ = repeat_while(
        lambda state: state[3] & (state[0] < _MOST_NODES),
        halve,
        (jnp.int32(0), (zeros[:, :1] + limits.min, zeros), zeros[:, 0, 0], jnp.array(True)),
    )
    mass, moment = sums[:, :1], sums[:, 1:]
    mean = jnp.where(diverges, jnp.inf, moment / jnp.where(mass > 0, mass, 1))
    return jnp.stack([peak + log_or_nothing(mass * (high - low) / nodes), mean])[:, :, 0]


_on_host = compiled(_integrate)
