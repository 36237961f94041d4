"""Integrals over several bandwidths at once, by importance sampling on scrambled Sobol' points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.quadrature import sobol

_SCRAMBLES = 8


class Weighted(NamedTuple):
    """Points t, one scramble after another, and their shares of the mass; NaN if there is none."""

    t: Float[np.ndarray, "k d"]
    shares: Float[np.ndarray, " k"]

    def variances(self, values: Float[np.ndarray, "k v"]) -> Float[np.ndarray, " v"]:
        """Those of the means `shares @ values`, by a jackknife over the scrambles."""
        others = ~np.eye(_SCRAMBLES, dtype=bool).repeat(len(self.t) // _SCRAMBLES, axis=1)
        parts = self.shares * others
        means = parts @ values / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)
        return (_SCRAMBLES - 1) * np.mean((means - self.shares @ values) ** 2, axis=0)


@quiet
def importance_sample(
    log_density: Callable[[Float[np.ndarray, "k d"]], Float[np.ndarray, " k"]],
    centre: Float[np.ndarray, " d"],
    root: Float[np.ndarray, "d d"],
    freedom: int,
    size: int,
    rng: np.random.Generator,
) -> Weighted:
    """`size` points, a power of 2, from Student's law with this centre and root of its scale."""
    d = len(centre)
    u = np.vstack([sobol(size // _SCRAMBLES, d + 1, rng) for _ in range(_SCRAMBLES)])
    z = special.ndtri(u[:, 1:]) * np.sqrt(freedom / special.chdtri(freedom, u[:, :1]))
    t = centre + z @ root.T
    logs = log_density(t) + (freedom + d) / 2 * np.log1p((z**2).sum(axis=1) / freedom)
    return Weighted(t, special.softmax(np.where(logs < np.inf, logs, -np.inf)))
