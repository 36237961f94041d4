"""M_e(x, u) = ∫ h^e K_{x,h}(u) π(h) dh for any kernel and prior.

The integrand of a distant pair peaks far out in the prior's tail, so each target first finds the
window of the prior's free coordinate that holds its pairs' mass. The trapezoid rule, which
converges geometrically on such a window, is then halved until every pair has settled.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from bayes_orthant import kernels
from bayes_orthant.bandwidth import tails
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.numerics.arrays import AnyArray
from bayes_orthant.numerics.control import (
    fixed,
    log_or_nothing,
    repeat,
    repeat_while,
    with_partials,
)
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
    kernel: Kernel, prior: Prior, x: Float[AnyArray, "a 1"], u: Float[AnyArray, "1 b"]
) -> tuple[Float[AnyArray, "a b"], Float[AnyArray, "a b"]]:
    """log M_0 and M_1/M_0, which is inf where it diverges; in NumPy or JAX.

    They are good to about 1e-7, at 64 or 128 evaluations of the kernel for most pairs.
    """
    shared = kernel, prior, tails.may_be_heavy(prior, x.dtype)
    if isinstance(x, Array):
        log_mass, mean = with_partials(_integrate)(shared, x, u)
        return log_mass, mean
    rows, width = _TILES[u.size > 64]
    tables = np.empty((2, x.size, u.size))
    for i in range(0, x.size, rows):
        for j in range(0, u.size, width):
            part = tables[:, i : i + rows, j : j + width]
            tile = pad(x[i : i + rows], rows), pad(u[0, j : j + width], width)[None]
            found = np.asarray(compiled(_integrate, shared, *tile))
            part[:] = found[:, : part.shape[1], : part.shape[2]]
    return tables[0], tables[1]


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

    def zoom(_: Array, ends: Array) -> Array:
        v = ends[0] + (ends[1] - ends[0]) * steps
        log, h, excess = _at_nodes(kernel, prior, x, u, far, 0.1 * jnp.sinh(v))
        logs = jnp.stack([log, log + jnp.log(h) + excess])
        matters = (logs >= logs.max(axis=2, keepdims=True) - _DEPTH) & (logs > -jnp.inf)
        matters = matters.any(axis=(0, 3))[..., None]
        margin = (ends[1] - ends[0]) / (_SCAN_NODES - 1)
        low = jnp.where(matters, v, jnp.inf).min(axis=1, keepdims=True) - margin
        high = jnp.where(matters, v, -jnp.inf).max(axis=1, keepdims=True) + margin
        narrower = jnp.clip(jnp.stack([low, high]), ends[:1], ends[1:])
        return jnp.where((low < high)[None], narrower, ends)

    whole = jnp.stack([jnp.full_like(x, -_REACH), jnp.full_like(x, _REACH)])
    return 0.1 * jnp.sinh(repeat(zoom, _SCANS, whole))


class _Sums(NamedTuple):
    """The sums of the integrand and of h times it, kept over exp(peak)."""

    peak: Float[Array, "a 1 b"]
    scaled: Float[Array, "a 2 b"]


class _Trapezoid(NamedTuple):
    """A rule's sums, how far its last halving changed each target's, and whether to go on."""

    nodes: Int[Array, ""]
    sums: _Sums
    change: Float[Array, " a"]
    unsettled: Bool[Array, ""]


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

    def add_nodes(places: Array, sums: _Sums) -> _Sums:
        s = low + (high - low) * places[None, :, None]
        s, log_slope = (s, 0.0) if breaks is None else tails.crowd(s, breaks, width)
        log, h, excess = _at_nodes(kernel, prior, x, u, far, s)
        log += log_slope + excess
        top = jnp.maximum(sums.peak, fixed(log).max(axis=1, keepdims=True))
        terms, powers = jnp.exp(log - top), jnp.stack([jnp.exp(-excess), h], axis=1)
        # Where all of a target's pairs share their nodes, the sum is a matrix product.
        common = h.shape[-1] == 1
        new = product(powers[..., 0], terms) if common else (powers * terms[:, None]).sum(axis=2)
        return _Sums(top, sums.scaled * jnp.exp(sums.peak - top) + new)

    def halve(rule: _Trapezoid) -> _Trapezoid:
        before, first, count = rule.sums, rule.nodes == 0, jnp.maximum(rule.nodes, _BATCH)
        batch = jnp.arange(_BATCH, dtype=x.dtype) + jnp.where(first, 0, 0.5).astype(x.dtype)
        sums = repeat(
            lambda k, sums: add_nodes((k * _BATCH + batch) / count, sums), count // _BATCH, before
        )
        kept = jnp.exp(before.peak - sums.peak) * before.scaled / sums.scaled
        # Rounding in a huge logarithm is no reason to go on; nor is a pair without mass.
        counts = (abs(sums.peak) < 2e-9 / limits.eps + 300) & ~first
        change = jnp.where(counts, fixed(abs(1 - 2 * kept)), 0).max(axis=(1, 2))
        # The error falls at least as fast as it last did.
        error = change * jnp.minimum(change / jnp.maximum(rule.change, limits.tiny), 1)
        unsettled = first | (error.max() > max(2e-7, 300 * float(limits.eps)))
        return _Trapezoid(rule.nodes + count, sums, change, unsettled)

    zeros = jnp.zeros((len(x), 2, u.size), x.dtype)
    nothing = _Sums(zeros[:, :1] + limits.min, zeros)
    rule = _Trapezoid(jnp.int32(0), nothing, zeros[:, 0, 0], jnp.array(True))
    rule = repeat_while(lambda rule: rule.unsettled & (rule.nodes < _MOST_NODES), halve, rule)
    mass, moment = rule.sums.scaled[:, :1], rule.sums.scaled[:, 1:]
    mean = jnp.where(diverges, jnp.inf, moment / jnp.where(mass > 0, mass, 1))
    log_mass = rule.sums.peak + log_or_nothing(mass * (high - low) / rule.nodes)
    return jnp.stack([log_mass, mean])[:, :, 0]
