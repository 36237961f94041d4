"""Integrals over the datum u for any kernel, from its `logpdf` and `support` alone.

`numerics.axis` cannot serve here: it lays a varying number of panels on the host, around bumps
whose widths it is told. These rules are traced, have a fixed size, and are what finds the width.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bayes_orthant.numerics.arrays import Tree

if TYPE_CHECKING:
    from bayes_orthant.kernels.base import Kernel

_SCALES = 512  # distances from x at which the bump is sought
_STEPS = 385  # nodes on each side of x, for a density
_COUNTS = 2048  # nodes on each side of x, for a mass function


class Summary(NamedTuple):
    """Integrals of one kernel over u."""

    mass: Float[Array, "*shape"]
    mean_shift: Float[Array, "*shape"]
    variance: Float[Array, "*shape"]
    squared_norm: Float[Array, "*shape"]
    entropy: Float[Array, "*shape"]


def elementwise(function: Callable[[Array, Array], Tree], x: Array, h: Array, batch: int) -> Tree:
    """Apply a function of scalars x and h in batches, which bounds memory, in gradients too."""
    shape = jnp.broadcast_shapes(x.shape, h.shape)
    size = math.prod(shape)
    batch = max(min(batch, size), 1)
    rows = -(-size // batch)
    blocks = [jnp.resize(jnp.broadcast_to(v, shape), (rows, batch)) for v in (x, h)]
    results = jax.lax.map(jax.checkpoint(lambda block: jax.vmap(function)(*block)), blocks)
    return jax.tree.map(lambda result: result.ravel()[:size].reshape(shape), results)


def _rule(kernel: "Kernel", x: Array, h: Array) -> tuple[Float[Array, " nodes"], ...]:
    """Rising nodes u, their log weights and log K there, for scalar x and h. It has no gradient.

    It is graded away from x on both sides, so it resolves a bump of any size that lies within
    some ten of its own widths from x, a corner at x, singular ends and heavy tails.
    """
    x, h = jax.lax.stop_gradient((x, h))
    low, high = (jnp.asarray(end, x.dtype) for end in kernel.support(x, h))

    def log_kernel(u: Array) -> Array:
        # A plain formula may be NaN far out, or infinite at a node rounded onto an end.
        values = kernel.logpdf(u, x, h)
        return jnp.where((u >= low) & (u <= high) & (values < jnp.inf), values, -jnp.inf)

    centre = jnp.clip(x, low, high)
    if kernel.kind == "continuous":
        nodes, log_weights = _density_nodes(log_kernel, centre, low, high)
    else:
        nodes, log_weights = _count_nodes(log_kernel, centre)
    return jax.lax.stop_gradient((nodes, log_weights, log_kernel(nodes)))


def _density_nodes(
    log_kernel: Callable[[Array], Array], x: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Double-exponential rules from x to each end, centred on the distance with the most mass."""
    log_max = math.log(jnp.finfo(x.dtype).max)
    sides = jnp.array([[-1], [1]], x.dtype)
    logs = jnp.linspace(-0.6 * log_max, 0.6 * log_max, _SCALES, dtype=x.dtype)
    log_scale = logs[jnp.argmax(logs + log_kernel(x + sides * jnp.exp(logs)).max(axis=0))]

    last = math.asinh(min(100, log_max / 3))
    t = jnp.linspace(-last, last, _STEPS, dtype=x.dtype)
    log_free = log_scale + jnp.sinh(t)
    # The distance from x is the harmonic sum of the free one and the room on that side.
    ends = jnp.stack([low, high])[:, None]
    room = jnp.abs(ends - x)
    crowding = log_free - jnp.log(room)
    log_slack = jax.nn.log_sigmoid(-crowding)
    from_x = x + sides * jnp.exp(log_free + log_slack)
    nodes = jnp.where(crowding < 0, from_x, ends - sides * room * jnp.exp(log_slack))
    log_weights = log_free + 2 * log_slack + jnp.log(jnp.cosh(t) * 2 * last / (_STEPS - 1))
    return jnp.append(nodes[0, ::-1], nodes[1]), jnp.append(log_weights[0, ::-1], log_weights[1])


def _count_nodes(log_kernel: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Every integer near x; if the kernel reaches further, ever sparser ones by trapezoids."""
    probes = jnp.round(2 ** jnp.arange(0, 50, 0.25, dtype=x.dtype))
    heights = jnp.maximum(log_kernel(x - probes), log_kernel(x + probes)) + 3 * jnp.log(probes)
    reach = 1.2 * jnp.max(jnp.where(heights > heights.max() - 40, probes, 1))
    index = jnp.arange(1, _COUNTS + 1, dtype=x.dtype)
    gaps = jnp.maximum(index, jnp.round(reach ** (index / _COUNTS)))
    offsets = jnp.concatenate([-gaps[::-1], jnp.zeros(1, x.dtype), gaps])
    return x + offsets, jnp.log(jnp.asarray(jnp.gradient(offsets)))


def _diverges(log_terms: Array) -> Array:
    """Whether the terms of a rule fail to die away at one of its ends."""
    outer, inner = log_terms[jnp.array([0, -1])], log_terms[jnp.array([1, -2])]
    return jnp.any((outer >= inner) & (outer > log_terms.max() - 10))


@eqx.filter_jit
def summarise(kernel: "Kernel", x: Array, h: Array) -> Summary:
    """The mass, A, B, ‖K‖² and entropy of K_{x,h}, elementwise."""
    return elementwise(partial(_summarise_one, kernel), x, h, batch=64)


def _summarise_one(kernel: "Kernel", x: Array, h: Array) -> Summary:
    nodes, log_weights, log_kernel = _rule(kernel, x, h)
    log_mass = log_weights + log_kernel
    log_gap = jnp.log(jnp.abs(nodes - x))
    no_mean, no_variance = _diverges(log_mass + log_gap), _diverges(log_mass + 2 * log_gap)
    no_norm = _diverges(log_mass + log_kernel)

    # Evaluate again for the gradient, leaving out the nodes at which it could be NaN.
    live = log_mass > math.log(jnp.finfo(x.dtype).tiny)
    u = jnp.where(live, nodes, nodes[jnp.argmax(log_mass)])
    log_kernel = jnp.where(live, kernel.logpdf(u, x, h), 0)
    log_mass = jnp.where(live, log_weights + log_kernel, -jnp.inf)
    mass, gap = jnp.exp(log_mass), jnp.where(live, u - x, 0)
    shift = jnp.sum(mass * gap)
    return Summary(
        mass=jnp.sum(mass),
        mean_shift=jnp.where(no_mean, jnp.inf, shift),
        variance=jnp.where(no_variance, jnp.inf, jnp.sum(mass * (gap - shift) * (gap - shift))),
        squared_norm=jnp.where(no_norm, jnp.inf, jnp.sum(jnp.exp(log_mass + log_kernel))),
        entropy=-jnp.sum(mass * log_kernel),
    )
