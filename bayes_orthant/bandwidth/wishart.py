"""The inverse-Wishart prior on a bandwidth matrix, and free coordinates for such matrices."""

import math
from typing import TYPE_CHECKING, NamedTuple, TypeGuard

import numpy as np
from jaxtyping import Float

from bayes_orthant.errors import OptionError
from bayes_orthant.numerics.arrays import AnyArray, Arr, is_traced, namespace
from bayes_orthant.numerics.control import select
from bayes_orthant.numerics.matrices import (
    cholesky,
    is_definite,
    lower_entries,
    symmetric,
    triangular_inverse,
)

if TYPE_CHECKING:
    from numpyro.distributions import InverseWishart


class InverseWishartPrior(NamedTuple):
    """π(H) ∝ |H|^(−(ν+d+1)/2) exp(−tr(Ψ H⁻¹)/2).

    Attributes:
        freedom, scale: ν and Ψ.

    >>> InverseWishartPrior(np.array(5.0), np.eye(2)).mean.diagonal()
    array([0.5, 0.5])
    """

    freedom: Float[np.ndarray, ""]
    scale: Float[np.ndarray, "d d"]

    @property
    def mean(self) -> Float[np.ndarray, "d d"]:
        """The prior mean, or Ψ/ν where that is infinite."""
        excess = self.freedom - len(self.scale) - 1
        return self.scale / select(excess > 0, excess, self.freedom)

    @property
    def root(self) -> Float[np.ndarray, "d d"]:
        """The root under which the prior's free coordinates are independent, and lie about 0."""
        return cholesky(self.scale / self.freedom)

    def free_log_prob(self, root: AnyArray, t: Float[Arr, "*k p"]) -> Float[Arr, "*k"]:
        """The log density of the t of `matrix_at`, up to a term that depends on the root alone."""
        xp, d = namespace(t, root)[0], len(root)
        relative = triangular_inverse(root) @ cholesky(self.scale)
        trace = ((_factor(t).mT @ relative) ** 2).sum(axis=(-2, -1))
        return -t[..., :d] @ (self.freedom - xp.arange(d, dtype=t.dtype)) - trace / 2

    def log_prob(self, matrices: Float[np.ndarray, "*k d d"]) -> Float[np.ndarray, "*k"]:
        """log π(H), on the host."""
        from scipy.special import multigammaln

        freedom, d = float(self.freedom), len(self.scale)
        constant = freedom / 2 * (np.linalg.slogdet(self.scale)[1] - d * math.log(2))
        trace = (np.linalg.inv(matrices) * self.scale).sum(axis=(-2, -1))
        logs = constant - (freedom + d + 1) / 2 * np.linalg.slogdet(matrices)[1] - trace / 2
        return logs - multigammaln(freedom / 2, d)

    def free_draws(self, rng: np.random.Generator, *shape: int) -> Float[np.ndarray, "*shape p"]:
        """Draws of t under `root`, by Bartlett's decomposition."""
        d = len(self.scale)
        t = rng.standard_normal((*shape, d * (d + 1) // 2)) / np.sqrt(self.freedom)
        squares = rng.chisquare(self.freedom - np.arange(d), (*shape, d)).clip(1e-100)
        t[..., :d] = -np.log(squares / self.freedom) / 2
        return t


def matrix_at(root: Float[AnyArray, "*#k d d"], t: Float[Arr, "*k p"]) -> Float[Arr, "*k d d"]:
    """H = root (A Aᵀ)⁻¹ rootᵀ. A has exp(−t) on its diagonal, and the rest of t under it."""
    half = namespace(t, root)[0].matmul(root, triangular_inverse(_factor(t)).mT)
    return half @ half.mT


def free_coordinates(
    root: Float[np.ndarray, "d d"], matrices: Float[np.ndarray, "*k d d"]
) -> Float[np.ndarray, "*k p"]:
    """The inverse of `matrix_at`."""
    d = len(root)
    t = np.linalg.cholesky(root.T @ np.linalg.inv(matrices) @ root)[..., *lower_entries(d)]
    t[..., :d] = -np.log(t[..., :d])
    return t


def _factor(t: Float[Arr, "*k p"]) -> Float[Arr, "*k d d"]:
    xp, d = namespace(t)[0], int((2 * t.shape[-1]) ** 0.5)
    return xp.tril(symmetric(xp.concatenate([xp.exp(-t[..., :d]), t[..., d:]], axis=-1)))


def from_numpyro(law: object, d: int) -> InverseWishartPrior:
    """From NumPyro's inverse-Wishart law or, in one column, its inverse-gamma law of a variance."""
    import numpyro.distributions as dist

    if isinstance(law, dist.InverseGamma) and d == 1:
        return InverseWishartPrior(2 * law.concentration, 2 * law.rate + np.zeros((1, 1)))
    if not is_inverse_wishart(law) or law.shape() != (d, d):
        given = (
            f"{type(law).__name__} of shape {law.shape()}" if hasattr(law, "shape") else "several"
        )
        raise OptionError(
            f"A bandwidth matrix in {d} column(s) needs one prior, InverseWishart(freedom, scale) "
            f"with a scale of shape ({d}, {d}), not {given}."
        )
    prior = InverseWishartPrior(law.concentration, law.scale_matrix)
    if not is_traced(prior) and not (prior.freedom > d - 1 and is_definite(np.array(prior.scale))):
        raise OptionError(
            f"An inverse-Wishart prior in {d} column(s) needs more than {d - 1} degrees of "
            "freedom, and a symmetric, positive definite scale."
        )
    return prior


def is_inverse_wishart(law: object) -> "TypeGuard[InverseWishart]":
    """Whether it is NumPyro's, which is not imported to find out."""
    return type(law).__name__ == "InverseWishart" and type(law).__module__.startswith("numpyro.")
