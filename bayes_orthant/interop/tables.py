"""Traceable forms of the host's tables of one column."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bayes_orthant.estimate.base import Estimate
from bayes_orthant.laws.tables import CurveTable
from bayes_orthant.laws.univariate import Univariate
from bayes_orthant.numerics.piecewise import Piecewise
from bayes_orthant.numerics.special import polynomial

Traceable = Callable[[Array], Float[Array, " m"]]

_KNOTS = 4096


def traceable_cdf(column: Univariate) -> Traceable:
    """The distribution function at numbers (m,)."""
    if isinstance(column.table, CurveTable):
        odds, last = column.table.odds, column.table.odds.edges[-1]
        at_zero, at_last = column.probability(np.array([[0], [last]]), above=False).tolist()

        def cdf(x: Array) -> Array:
            shares = jax.nn.sigmoid(_polynomials(odds, x))
            ends = [x < 0, (x == 0) | (x < _held(odds.edges[0], x)), x >= _held(last, x)]
            return jnp.select(ends, [0.0, at_zero, at_last], shares)

        return cdf
    # Counts are all listed unless they spread very widely; between knots the cdf is linear.
    low, high = column.quantile(np.array([1e-12, 1 - 1e-12])).clip(max=1e30)
    points = column.outline.points
    spreads = np.linspace(low, high, _KNOTS), np.geomspace(max(low, 1e-30), high + 1e-30, _KNOTS)
    knots = np.concatenate([*spreads, points, points * (1 - 1e-7), [0]])
    if column.kind == "count":
        knots = np.append(np.round(knots), low - 1 + np.arange(_KNOTS)).clip(0)
    knots = np.unique(knots)
    shares = column.probability(knots[:, None], above=False)
    step = jnp.floor if column.kind == "count" else jnp.asarray
    return lambda x: jnp.interp(step(x), _held(knots, x), shares.astype(x.dtype), left=0, right=1)


def traceable_log_density(est: Estimate) -> Traceable:
    """The log density of one continuous column at points (m, 1), at a cost that is free of n."""
    table = CurveTable(lambda x: est.law.log_density(x[:, None]), est._columns[0].outline)
    points = np.union1d(table.outline.points, 0)
    at_points = table.log_density(points).tolist()

    def log_density(x: Array) -> Array:
        on_points = [x[:, 0] == point for point in _held(points, x)]
        return jnp.select(on_points, at_points, _polynomials(table.density, x[:, 0]))

    return log_density


def _polynomials(table: Piecewise, x: Float[Array, " m"]) -> Float[Array, " m"]:
    """`Piecewise.within`, held still beyond the edges, with finite derivatives everywhere."""
    # Single precision may lack the outer edges, but not their logs.
    edges = _held(table.edges, x).clip(np.finfo(x.dtype).tiny)
    lows = np.asarray(edges[:-1], float)
    scales = 2 / np.log1p(np.diff(table.edges) / table.edges[:-1])
    offsets = np.log(lows / table.edges[:-1]) * scales - 1
    x = jnp.where(x > edges[0], jnp.where(x < edges[-1], x, edges[-1]), edges[0])
    panel = jnp.searchsorted(edges[1:-1], x, side="right")
    rows = jnp.asarray([lows, scales, offsets, *table.powers], x.dtype)
    low, scale, offset, *powers = rows[:, panel]
    near = x < 2 * low
    gap = jnp.where(near, jnp.log1p(jnp.where(near, x - low, 0) / low), jnp.log(x) - jnp.log(low))
    return polynomial(powers, (offset + scale * gap).clip(-1.01, 1.01))


def _held(values: np.ndarray, like: Array) -> np.ndarray:
    """The values as near as the array's float type holds them."""
    return np.minimum(values, np.finfo(like.dtype).max).astype(like.dtype)
