"""The Conway–Maxwell–Poisson kernel, whose rate and normaliser have no closed form."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.special import bernoulli

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.quadrature import elementwise
from bayes_orthant.numerics.arrays import Arr, Real, floats, namespace, positive, whole
from bayes_orthant.numerics.quadrature import gauss_in_root
from bayes_orthant.numerics.special import (
    deviance,
    paired_log_ratio,
    stirling_remainder,
    stirling_series,
)

_HEAD, _STENCIL, _TAIL = 32, 12, 64  # the nodes of a sum over all counts; see _wide_rule
_DEPTH = 36  # the sum stops where the mass has fallen by this many factors of e
_NEWTON_STEPS = 5
_SMALL_REMAINDERS = np.asarray(stirling_remainder(np.arange(1.0, 16)))


class ComPoisson(Kernel):
    """Mass in proportion to λ^u/(u!)^(1/h) on the counts, with λ such that the mean is x.

    It shrinks to x as h falls, is `poisson(x)` at h = 1, and is the point mass at x = 0.
    Each (x, h) costs a few microseconds, whatever their sizes.

    >>> round(float(ComPoisson().logpdf(6, 5, 0.2)), 4)
    -1.4816
    """

    name = "com_poisson"
    kind = "count"
    bandwidth_power = 0
    _mean_is_target = True

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        u, x, h = floats(u, x, h)
        (u_valid, u), (x_valid, target), (h_valid, h) = whole(u), whole(x), positive(h)
        spread, x = positive(target)
        tilt, log_total, _ = _solve(x, h)
        log = tilt * (u - x) - _bend(u, x, u - x) / h - log_total
        log = jnp.where(spread, log, jnp.where(u == 0, 0, -jnp.inf))
        return jnp.where(u_valid & x_valid & h_valid, log, -jnp.inf)

    def _variance(self, x: Array, h: Array) -> Array:
        spread, x = positive(x)
        return jnp.where(spread, _solve(x, h)[2], 0)

    def _width(self, x: Arr, h: Arr) -> Real:
        return (h * (x + 0.5)) ** 0.5

    def _bandwidth_for(self, x: Arr, width: Arr) -> Real:
        # By h = 10(x + 1) the kernel is all but geometric, and widens no more.
        return namespace(x)[0].minimum(width**2 / (x + 0.5), 10 * (x + 1))


@jax.jit
def _solve(x: Array, h: Array) -> tuple[Array, Array, Array]:
    """The tilt t, log normaliser and variance of the weights exp(t (u − x) − bend(u)/h)."""
    return elementwise(_solve_one, x, h, batch=256)


def _solve_one(x: Array, h: Array) -> tuple[Array, Array, Array]:
    gaps, weights = _rule(*jax.lax.stop_gradient((x, h)))
    untilted = -_bend(x + gaps, x, gaps) / h
    # Each side of x is scaled by its own largest term: at tiny h both are far below underflow.
    above, below = gaps > 0, gaps < 0
    peaks = [jax.lax.stop_gradient(jnp.where(s, untilted, -jnp.inf).max()) for s in (above, below)]
    scaled = jnp.where(above | below, untilted - jnp.where(above, peaks[0], peaks[1]), 0)
    ones = jnp.ones_like(gaps)  # XLA's product with a vector is far quicker than its sum

    def newton(_: int, tilt: Array) -> Array:
        # Balance the logs of the two sides' pulls on the mean, which are nearly linear in t.
        pulls = weights * gaps * jnp.exp(scaled + tilt * gaps)
        up, down = jnp.where(above, pulls, 0), jnp.where(above, 0, -pulls)
        up_total, down_total = up @ ones, down @ ones
        imbalance = jnp.log(up_total / down_total) + (peaks[0] - peaks[1])
        return tilt - imbalance / (
            (up * gaps) @ ones / up_total - (down * gaps) @ ones / down_total
        )

    tilt = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, -h / ((2 + h) * (2 * x + 1)))
    masses = weights * jnp.exp(untilted + tilt * gaps)
    total = masses @ ones
    return tilt, jnp.log(total), (masses * gaps**2) @ ones / total


def _rule(x: Array, h: Array) -> tuple[Array, Array]:
    """Offsets from x and weights, the same number for any width, that sum over all counts."""
    gaussian = 2 * _DEPTH * h * (x + 1)
    first = -jnp.minimum(jnp.ceil(jnp.sqrt(gaussian)) + 2, x)
    # Bernstein's bound on a Poisson-like tail, or the geometric tail that is the limit in h.
    skew = _DEPTH * h / 3
    span = jnp.minimum(skew + jnp.sqrt(skew**2 + gaussian), _DEPTH * (x + 1)) + 2 - first
    fixed, stretched, fixed_weights, stretched_weights = (a.astype(x.dtype) for a in _wide_rule())
    narrow, rest = span < _HEAD + _TAIL, span - fixed[-1]
    offsets = jnp.where(narrow, jnp.arange(_HEAD + _TAIL, dtype=x.dtype), fixed + rest * stretched)
    return first + offsets, jnp.where(narrow, 1, fixed_weights + rest * stretched_weights)


@cache
def _wide_rule() -> tuple[np.ndarray, ...]:
    """Nodes a + Lb and weights v + Lw, as (a, b, v, w), to sum a slowly varying function.

    The first terms are added as they are. The rest become an integral of length L, taken by
    Gauss–Legendre in the root of the distance, with Euler–Maclaurin's correction at the join.
    """
    join = _HEAD - _STENCIL / 2 - 0.5
    head, order = np.arange(_HEAD), np.arange(1, _STENCIL + 1)
    head_weights = 1.0 * (head < join)
    errors = (1 - 2.0 ** (1 - order)) * bernoulli(_STENCIL)[1:] / order  # on each power
    powers = np.vander(head[-_STENCIL:] - join, increasing=True).T
    head_weights[-_STENCIL:] += np.linalg.solve(powers, errors)
    nodes, weights = gauss_in_root(0.0, 1.0, _TAIL)
    return (
        np.pad(1.0 * head, (0, _TAIL), constant_values=join),
        np.pad(nodes, (_HEAD, 0)),
        np.pad(head_weights, (0, _TAIL)),
        np.pad(weights, (_HEAD, 0)),
    )


def _bend(u: Array, x: Array, gap: Array) -> Array:
    """log(u!/x!) − gap log √(x(x + 1)), for gap = u − x, with the large terms cancelled by hand."""
    rest = (gap * jnp.log1p(1 / x) - paired_log_ratio(u + 1, x + 1, gap)) / 2
    remainder = _remainder(u + 1) - _remainder(x + 1)
    return jnp.where(gap == 0, 0, deviance(u + 1, x + 1, -gap) + rest + remainder)


def _remainder(a: Array) -> Array:
    """Stirling's remainder. Small arguments are whole, so a table saves `gammaln`."""
    index = jnp.minimum(a, 15).astype(jnp.int32) - 1
    small = jnp.take(_SMALL_REMAINDERS.astype(a.dtype), index, mode="clip")
    return jnp.where(a < 16, small, stirling_series(1 / a))
