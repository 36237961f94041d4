"""Large gamma sums with a bandwidth for each datum, at nearly the cost of one bandwidth.

With a = x/h, log K = (x log u − u + x − x log x)/h − log h + g(a), where g(a) is
a log a − a − log Γ(1 + a). Only g does not separate into a target's and a datum's parts. It is
smooth in log h, so within a narrow band of h a short Chebyshev series separates it too.
"""

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import chebyshev
from scipy.special import gammaln, xlogy

from bayes_orthant.kernels.gamma import Gamma
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.kernels.separated import Separated
from bayes_orthant.sums.separated import separate

_WIDTH, _TERMS = 0.6, 7  # of a band in log h, and of a series that is good to 1e-10 on it
_NODES = chebyshev.chebpts1(_TERMS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
_LEAST_PAIRS, _LEAST_DATA, _MOST_BANDS = 2**24, 4096, 24


def bands(
    kernel: ProductKernel, targets: int, h: Float[np.ndarray, "n d"]
) -> list[Int[np.ndarray, " _"]]:
    """The rows in each band of h; none if the sum is not of this kind, or too small to gain."""
    gamma = [type(factor) for factor in kernel.factors] == [Gamma]
    if not gamma or len(h) < _LEAST_DATA or targets * len(h) < _LEAST_PAIRS:
        return []
    band = np.log(h[:, 0] / h.min()) // _WIDTH
    numbers = np.unique(band)
    return [np.flatnonzero(band == k) for k in numbers] if len(numbers) <= _MOST_BANDS else []


def separate_band(
    kernel: ProductKernel,
    x: Float[np.ndarray, "m 1"],
    data: Float[np.ndarray, "n 1"],
    h: Float[np.ndarray, "n 1"],
) -> list[Separated] | None:
    """Terms that add up to log K in one band; None where they would cancel, as for one h."""
    if (narrowest := separate(kernel, x, data, h.min(axis=0))) is None:
        return None
    outside, u, h = narrowest[0].at_x == -np.inf, data[:, 0], h[:, 0]
    unit = h.min() * np.exp(_WIDTH / 2)
    a, z, ratio = np.where(outside, 0, x[:, 0] / unit), u / unit, unit / h
    at_nodes = a * np.exp(-_WIDTH / 2 * _NODES)[:, None]
    series = _TO_SERIES @ (xlogy(at_nodes, at_nodes) - at_nodes - gammaln(1 + at_nodes))
    basis = chebyshev.chebvander(-2 / _WIDTH * np.log(ratio), _TERMS - 1).T.copy()
    at_x, at_u = np.where(outside, -np.inf, series[0]), -z * ratio - np.log(h)
    products = [(a - xlogy(a, a), ratio), *zip(series[1:], basis[1:], strict=True)]
    first = Separated(at_x, a, np.log(z) * ratio, at_u)
    return [first, *(Separated(0 * a, left, right, 0 * z) for left, right in products)]
