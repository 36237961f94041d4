"""One bandwidth matrix for all the data: the peak of its likelihood, and its posterior mean."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy.special import stdtrit

from bayes_orthant.bandwidth.likelihood import LogLikelihood
from bayes_orthant.bandwidth.sources import Sources, Targets
from bayes_orthant.bandwidth.wishart import InverseWishartPrior, matrix_at
from bayes_orthant.errors import FitError
from bayes_orthant.numerics.arrays import AnyArray, namespace, quiet
from bayes_orthant.numerics.control import fixed, in_jax, log_sum_exp, mapped
from bayes_orthant.numerics.matrices import cholesky, identities
from bayes_orthant.numerics.peak import find_peak
from bayes_orthant.numerics.quadrature import sobol
from bayes_orthant.sums.blocks import compiled, for_each

_RANGE = -9.0, 6.0  # of the search, in log widths about the root
_FREEDOM = 8  # of the Student law from which each free coordinate is drawn
_PAIRS = 2e9  # that the importance sample of a posterior mean may sum


class MatrixPosterior(NamedTuple):
    """π(H) Π_i f_{-i,H}(X_i) in the free coordinates t of H = floor + matrix_at(root, t).

    Without a prior it is the likelihood. Each evaluation is a pass over the pairs.
    """

    sources: Sources
    targets: Targets
    root: Float[AnyArray, "d d"]
    prior: InverseWishartPrior | None = None
    floor: Float[AnyArray, "d d"] | float = 0.0

    @staticmethod
    def of(
        likelihood: LogLikelihood,
        guess: Float[np.ndarray, "d d"],
        prior: InverseWishartPrior | None = None,
        floor: Float[np.ndarray, "d d"] | float = 0.0,
    ) -> "MatrixPosterior":
        root = cholesky(guess)
        sources, targets = Sources.of(likelihood.problem), Targets.of(likelihood)
        return MatrixPosterior(sources, targets, root, prior, floor)

    def matrix(self, t: Float[AnyArray, "*k p"]) -> Float[np.ndarray, "*k d d"]:
        root = self.root.reshape((1,) * (t.ndim - 1) + self.root.shape)
        return namespace(t)[0].add(self.floor, matrix_at(root, t))

    def log_density(self, t: Float[Array, " p"]) -> Float[Array, ""]:
        """Up to a constant; -inf where there is no mass. It needs JAX."""
        x, rows, counts = self.targets
        logs = self.sources.log_estimates(x, rows, self.matrix(t))
        value = (counts * jnp.where(counts > 0, logs, 0)).sum()
        value += 0 if self.prior is None else self.prior.free_log_prob(self.root, t)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def value(self, g: np.ndarray) -> float:
        """The log density as the criterion of a search, in which scaling all of g scales H."""
        return cast(
            float, _on_search_scale(self, g) if in_jax(g) else self.value_and_gradient(g)[0]
        )

    def value_and_gradient(self, g: np.ndarray) -> tuple[float, np.ndarray]:
        return jax.device_get(compiled(_with_gradient, self, g))

    def peak(self) -> tuple[Float[np.ndarray, " p"], Bool[np.ndarray, ""]]:
        """The t of the widest local maximum, and whether the search converged."""
        (xp, _), d = namespace(self.root), len(self.root)
        ones = xp.ones(d * (d + 1) // 2, self.root.dtype)
        low, high, first = (xp.exp(end * ones) for end in (*_RANGE, 0.9))
        g, converged = find_peak(self, low, high, first, tolerance=1e-4)
        if xp is np and np.isnan(g).any():
            raise FitError(
                "No bandwidth matrix was found under which every observation has a positive "
                "estimate: use another kernel, or 'adaptive'."
            )
        return _from_search_scale(g, d), converged

    @quiet
    def sample(self, most: int = 1024) -> tuple[Float[np.ndarray, "k p"], np.ndarray]:
        """Points t about the Laplace fit, and their shares of the mass."""
        (xp, _), (mode, _) = namespace(self.root), self.peak()
        pairs = len(self.targets.rows) * len(self.sources.data)
        size = min(1 << int(max(np.log2(_PAIRS / pairs), 6)), most if xp is np else 256)
        z = xp.asarray(stdtrit(_FREEDOM, sobol(size, len(mode)).clip(1e-5, 1 - 1e-5)), mode.dtype)
        t = mode[None] + z @ fixed(self)._laplace_root(fixed(mode)).T
        logs = for_each(MatrixPosterior.log_density, (self,), (t,), numbers=pairs)
        logs = logs + (_FREEDOM + 1) / 2 * xp.log1p(z**2 / _FREEDOM).sum(axis=1)
        return t, xp.exp(logs - log_sum_exp(logs))

    def _laplace_root(self, mode: Float[np.ndarray, " p"]) -> Float[np.ndarray, "p p"]:
        """From differences of the gradient over about one deviation."""
        xp, _ = namespace(mode)
        step = 1 / xp.sqrt(self.targets.counts.sum() / 4 + 4)
        moves = step * identities(mode[:, None] * mode[None])

        def slope(t: AnyArray) -> AnyArray:
            return np.asarray(compiled(_slope, self, t)) if xp is np else _slope(self, t)

        behind, ahead = xp.split(mapped(slope, mode[None] + xp.vstack([-moves, moves])), 2)
        bends = xp.nan_to_num(behind - ahead, posinf=0, neginf=0) / (2 * step)
        values, vectors = xp.linalg.eigh((bends + bends.T) / 2)
        # A root by Cholesky moves continuously with the data, which eigenvectors do not.
        return cholesky(vectors / xp.maximum(values, 1)[None] @ vectors.T)


def _from_search_scale(g: Float[AnyArray, " p"], d: int) -> Float[np.ndarray, " p"]:
    xp, _ = namespace(g)
    logs = xp.log(g)
    size = logs[:d].mean()
    return xp.append(logs[:d], (logs[d:] - size) * xp.exp(-size))


def _on_search_scale(posterior: MatrixPosterior, g: AnyArray) -> Array:
    return posterior.log_density(jnp.asarray(_from_search_scale(g, len(posterior.root))))


def _with_gradient(posterior: MatrixPosterior, g: AnyArray) -> tuple[Array, Array]:
    return jax.value_and_grad(_on_search_scale, argnums=1)(posterior, g)


def _slope(posterior: MatrixPosterior, t: AnyArray) -> Array:
    return jax.grad(posterior.log_density)(jnp.asarray(t))
