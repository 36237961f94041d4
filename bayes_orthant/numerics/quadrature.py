"""Fixed rules of integration. `Axis` and `cubature` build adaptive ones from them."""

from collections.abc import Callable
from functools import cache

import numpy as np
from jaxtyping import Float
from numpy.polynomial import hermite_e, legendre
from scipy.special import factorial

from bayes_orthant.numerics.arrays import AnyArray, namespace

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
