"""Rules of integration of fixed shape, which can be traced. `Axis` builds adaptive ones."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.polynomial import hermite_e, legendre
from scipy.special import factorial

from bayes_orthant.numerics.arrays import AnyArray, namespace
from bayes_orthant.numerics.control import fixed, log_or_nothing, repeat, repeat_while

Ends = Float[AnyArray, "*batch"] | float
Rule = tuple[Float[np.ndarray, "*batch order"], Float[np.ndarray, "*batch order"]]
"""Nodes and weights. They are JAX arrays if an interval's end is one."""

_legendre = cache(legendre.leggauss)
_hermite = cache(hermite_e.hermegauss)


def gauss(low: Ends, high: Ends, order: int) -> Rule:
    """Gauss–Legendre on each interval, exact for polynomials of degree below 2 · order."""
    xp, (nodes, weights) = namespace(low, high)[0], _legendre(order)
    half = xp.asarray(high - low)[..., None] / 2
    nodes, weights = (xp.array(part, half.dtype, ndmin=half.ndim) for part in (nodes, weights))
    return xp.asarray(low)[..., None] + half * (nodes + 1), half * weights


def gauss_in_log(low: Ends, high: Ends, order: int) -> Rule:
    """Gauss's rule in log x, in which power laws are smooth; `low` is positive."""
    xp = namespace(low, high)[0]
    logs, weights = gauss(0.0, xp.log1p((high - low) / low), order)
    origin = xp.asarray(low)[..., None]
    nodes = origin + origin * xp.expm1(logs)
    return nodes, nodes * weights


def gauss_in_root(low: Ends, high: Ends, order: int) -> Rule:
    """Gauss's rule in √x, in which a gamma kernel's bumps are nearly symmetric."""
    roots, weights = gauss(low**0.5, high**0.5, order)
    return roots**2, 2 * roots * weights


def log_trapezoid(first: float, last: float, step: float) -> Rule:
    """The trapezoid rule in log x from `first` to `last`, for what dies away at both ends."""
    nodes = np.exp(np.arange(first, last, step))
    return nodes, step * nodes


def sobol(
    size: int, columns: int, seed: int | np.random.Generator = 0
) -> Float[np.ndarray, "size columns"]:
    """Scrambled Sobol points strictly inside the unit cube; `size` is a power of 2."""
    from scipy.stats import qmc

    return qmc.Sobol(columns, rng=seed).random(size).clip(1e-12, 1 - 1e-12)


def student_quantiles(levels: Array) -> tuple[Array, Array]:
    """The quantiles of Student's law with 4 degrees of freedom, and its log density there."""
    levels = jnp.clip(levels, 1e-6, 1 - 1e-6)  # so that their exponentials are still float32
    root = 2 * jnp.sqrt(levels * (1 - levels))
    square = jnp.cos(jnp.arccos(jnp.minimum(root, 1)) / 3) / root
    z = 2 * jnp.sign(levels - 0.5) * jnp.sqrt(jnp.maximum(square - 1, 0))
    return z, math.log(3 / 8) - 2.5 * jnp.log(square)


def hermite_series(
    function: Callable[[np.ndarray], np.ndarray],
    means: Float[np.ndarray, "*batch"] | float = 0.0,
    deviations: Float[np.ndarray, "*batch"] | float = 1.0,
    order: int = 48,
) -> Float[np.ndarray, "*batch order"]:
    """The coefficients of function(mean + deviation · Z) on orthonormal Hermite polynomials."""
    nodes, weights = _hermite(order)
    basis = hermite_e.hermevander(nodes, order - 1) / np.sqrt(factorial(np.arange(order)))
    basis *= weights[:, None] / weights.sum()
    values = function(np.asarray(means)[..., None] + np.multiply.outer(deviations, nodes))
    # Centring keeps the digits of values far from the origin.
    centres = values @ basis[:, :1]
    return np.concatenate([centres, (values - centres) @ basis[:, 1:]], axis=-1)


def normal_moments(
    series: Float[np.ndarray, "*batch d order"], correlations: Float[np.ndarray, "*batch d d"]
) -> tuple[Float[np.ndarray, "*batch d"], Float[np.ndarray, "*batch d d"]]:
    """The means and covariances of functions of normal scores, by Mehler: Σ_r a_r b_r ρ^r."""
    terms = (
        series[..., :, None, r] * series[..., None, :, r] * correlations**r
        for r in range(1, series.shape[-1])
    )
    return series[..., 0], np.asarray(sum(terms))


ORDER = 12
_MOST_SPLITS = 40
_NODES, _WEIGHTS = gauss(-1.0, 1.0, ORDER)
# From a panel's node masses to the Legendre series of the function, and of its integral.
_SERIES = np.linalg.inv(legendre.legvander(_NODES, ORDER - 1)) / _WEIGHTS
_INTEGRAL = legendre.legint(_SERIES, lbnd=-1)


class _Filling(NamedTuple):
    """An array of fixed size, and the first of its slots that the loop has yet to finish."""

    values: Array
    slot: Int[Array, ""]


def refined_panels(
    log_function: Callable[[Array], Array], edges: Float[Array, "n p"]
) -> tuple[Float[Array, "n q"], Float[Array, "n q"], Float[Array, "n q"], Bool[Array, " n"]]:
    """Gauss panels for n functions at once, each halving its worst panel until all have settled.

    Args:
        log_function: the logs of the n functions at points (n, k).
        edges: rising, and so close that a bump is seen by some panel's nodes.

    Returns:
        The panels' ends and log masses, in no order, and whether each integral has settled.
    """
    tolerance = 1e-6 if edges.dtype == jnp.float64 else 1e-4

    def measure(low: Array, high: Array) -> Array:
        """Rows of the ends, the log mass and the log of what the polynomial may misplace."""
        masses, shift = node_masses(log_function, low, high)
        error = abs(_times(fixed(masses), _SERIES[-2:])).sum(axis=-1)
        logs = (log_or_nothing(size) + shift for size in (masses.sum(axis=-1), error))
        return jnp.stack([low, high, *logs])

    def settled(panels: Array) -> Array:
        return ~(panels[3].max(axis=1) > panels[2].max(axis=1) + np.log(tolerance).item())

    def split(state: _Filling) -> _Filling:
        panels, count = state
        slots = jnp.arange(panels.shape[2])[None]
        worst = slots == jnp.argmax(panels[3], axis=1)[:, None]
        low, high = jnp.where(worst[None], panels[:2], 0).sum(axis=2, keepdims=True)
        ends = jnp.hstack([low, (low + high) / 2, high])
        halves = measure(ends[:, :2], ends[:, 1:])
        panels = jnp.where(worst[None], halves[..., :1], panels)
        return _Filling(jnp.where((slots == count)[None], halves[..., 1:], panels), count + 1)

    first = measure(edges[:, :-1], edges[:, 1:])
    spare = jnp.array([0, 0, -jnp.inf, -jnp.inf], edges.dtype)[:, None, None]
    panels = jnp.concatenate([first, jnp.broadcast_to(spare, (4, len(edges), _MOST_SPLITS))], 2)
    panels, _ = repeat_while(
        lambda state: (state.slot < state.values.shape[2]) & ~settled(state.values).all(),
        split,
        _Filling(panels, jnp.int32(first.shape[2])),
    )
    # Two jumps use up the splits, and still leave an error that no one would notice.
    return panels[0], panels[1], panels[2], settled(panels.at[3].add(-np.log(30).item()))


def node_masses(
    log_function: Callable[[Array], Array], low: Float[Array, "n p"], high: Float[Array, "n p"]
) -> tuple[Float[Array, "n p order"], Float[Array, "n p"]]:
    """Weight times value at each panel's nodes over exp(shift), and the shift."""
    nodes, weights = map(jnp.asarray, gauss(low, high, ORDER))
    logs = log_function(nodes.reshape(len(nodes), -1)).reshape(nodes.shape)
    shift = fixed(logs.max(axis=-1))
    shift = jnp.where(jnp.isfinite(shift), shift, 0)
    return weights * jnp.exp(logs - shift[..., None]), shift


def mass_below(masses: Float[Array, "m order"], place: Float[Array, " m"]) -> Float[Array, " m"]:
    """The part of each panel's mass that lies below a place in it, from 0 to 1."""
    series, z = _times(masses, _INTEGRAL), 2 * place - 1
    earlier, latest, total = jnp.ones_like(z), z, series[:, 0] + series[:, 1] * z
    for k in range(2, ORDER + 1):
        earlier, latest = latest, ((2 * k - 1) * z * latest - (k - 1) * earlier) / k
        total += series[:, k] * latest
    return jnp.clip(total, 0, masses.sum(axis=1))


def place_of(masses: Float[Array, "m order"], share: Float[Array, " m"]) -> Float[Array, " m"]:
    """The place in each panel below which lies a share of its mass. It has no gradient."""
    masses, goal = fixed((masses, share * masses.sum(axis=1)))

    def halve(k: Array, low: Array) -> Array:
        middle = low + jnp.exp2(-(k + 1).astype(low.dtype))
        return jnp.where(mass_below(masses, middle) < goal, middle, low)

    limits = jnp.finfo(goal.dtype)
    return repeat(halve, limits.nmant - 1, jnp.zeros_like(goal)) + limits.eps


def graded_points(
    centres: Float[Array, " n"], widths: Float[Array, " n"], low: Array, high: Array, count: int
) -> Float[Array, " count"]:
    """Points from low to high that are dense on the bumps, and ever sparser away from them."""
    centres, widths, low, high = fixed((centres, widths, low, high))
    # Steps must be ones that the numbers can resolve.
    widths = jnp.maximum(widths, 4 * jnp.finfo(widths.dtype).eps * abs(centres))
    room = min(24 * len(centres) + 128, 2**15)

    def advance(state: _Filling) -> _Filling:
        points, k = state
        ahead = centres - points[k]
        step = jnp.maximum(2 * widths, jnp.where(ahead > 0, 0.5 * ahead, -ahead)).min()
        return _Filling(points.at[k + 1].set(jnp.minimum(points[k] + step, high)), k + 1)

    points, last = repeat_while(
        lambda state: (state.values[state.slot] < high) & (state.slot < room - 2),
        advance,
        _Filling(jnp.full(room, high).at[0].set(low), jnp.int32(0)),
    )
    last += points[last] < high
    places = jnp.linspace(0, 1, count, dtype=points.dtype) * last
    return jnp.interp(places, jnp.arange(room, dtype=points.dtype), points)


def _times(masses: Array, matrix: np.ndarray) -> Array:
    return jnp.matmul(masses, jnp.asarray(matrix.T, masses.dtype), precision="highest")
