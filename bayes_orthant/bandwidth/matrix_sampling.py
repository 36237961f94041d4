"""The posterior of a bandwidth matrix at a target under any kernel, by importance sampling.

Each datum's part is first taken to be inverse-Wishart(ν + 1, Ψ + H + 2 H ∇log K H). That is exact
for a normal kernel, where the last two terms are δδᵀ; sampling corrects it for any other.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc, gammaln
from jaxtyping import Bool, Float, PyTree
from scipy.special import ndtri

from bayes_orthant.bandwidth.sources import Sources
from bayes_orthant.bandwidth.wishart import InverseWishartPrior, matrix_at
from bayes_orthant.kernels.joint import Matrix, Point
from bayes_orthant.numerics.arrays import AnyArray
from bayes_orthant.numerics.control import fixed, in_jax, iterated, log_or_nothing, log_sum_exp
from bayes_orthant.numerics.matrices import (
    cholesky,
    diagonal,
    identities,
    inverse,
    log_determinant,
    outer,
)
from bayes_orthant.numerics.quadrature import sobol
from bayes_orthant.sums.blocks import compiled
from bayes_orthant.sums.leave_one_out import leave_out

_AIMING_STEPS = 3
_WIDENINGS = 1, 4, 16, 256  # of the first guess, so that a bounded kernel reaches far data too


def bartlett(prior: InverseWishartPrior, size: int) -> Float[AnyArray, "size d d"]:
    """Fixed draws of inverse-Wishart(ν + 1, I), which move smoothly with ν."""
    return _bartlett(prior, size) if in_jax(prior) else np.asarray(compiled(_bartlett, prior, size))


def _bartlett(prior: InverseWishartPrior, size: int) -> Array:
    d, scale = len(prior.scale), jnp.asarray(prior.scale)
    levels = sobol(size, d * (d + 1) // 2).clip(1e-6, 1 - 1e-6)
    z = jnp.asarray(ndtri(levels), scale.dtype)
    shapes = ((prior.freedom + 1 - jnp.arange(d, dtype=scale.dtype)) / 2)[None]
    # Gamma quantiles: Wilson and Hilferty's, then Newton's steps in their logs.
    cubed = 1 - 1 / (9 * shapes) + z[:, :d] / jnp.sqrt(9 * shapes)
    logs = jnp.log(shapes) + 3 * jnp.log(jnp.maximum(cubed, 0.05))

    def newton(logs: Array) -> Array:
        below = gammainc(shapes, jnp.exp(logs))
        slopes = jnp.exp(shapes * logs - jnp.exp(logs) - gammaln(shapes)) / below
        return logs - jnp.clip(jnp.log(below / levels[:, :d].astype(z.dtype)) / slopes, -2, 2)

    logs = iterated(newton, 4, logs)
    return matrix_at(identities(scale)[None], jnp.hstack([-(logs + math.log(2)) / 2, z[:, d:]]))


class Sampled(NamedTuple):
    """A sample of one posterior.

    Attributes:
        shares: all 0 if it has no mass.
        error: the mean's standard error, relative to the diagonal.
    """

    matrices: Float[Array, "k d d"]
    shares: Float[Array, " k"]
    mean: Matrix
    error: Float[Array, ""]


def sampled_posterior(
    sources: Sources, prior: InverseWishartPrior, standard: Array, x: Point, row: Array
) -> Sampled:
    """An importance sample at one target, from the draws (k, d, d) of `bartlett`."""
    kernel, k = sources.kernel, len(standard)
    data, weights, log_start, freedom, scale = map(jnp.asarray, (*sources[1:], *prior))

    def log_kernel(u: Array, matrices: Array) -> Array:
        return kernel.logpdf(u, x[None], matrices)

    def log_ratios(u: Array, scales: Array, matrices: Array) -> Array:
        """log π(H) K_{x,H}(u), over the density of inverse-Wishart(ν + 1, scales)."""
        traces = (inverse(matrices) * (scales - scale[None])).sum(axis=(1, 2))
        sizes = log_determinant(matrices) - (freedom + 1) * (
            log_determinant(scales) - log_determinant(scale[None])
        )
        return log_kernel(u, matrices) + (traces + sizes) / 2

    precision = inverse(scale)[None]

    def pull(matrices: Array) -> Array:
        logs, back = jax.vjp(partial(log_kernel, data), matrices)
        (slopes,) = back(jnp.ones_like(logs))
        pulls = matrices + matrices @ (slopes + slopes.mT) @ matrices
        return jnp.where(_is_definite(scale[None] + pulls), pulls, matrices)

    def aim(pulls: Array, _: None) -> tuple[Array, None]:
        # Under light tails the plain step would overshoot, so its size is met half way.
        new = pull((scale[None] + pulls) / freedom)
        sizes = [1e-6 + abs((precision * each).sum(axis=(1, 2))) for each in (pulls, new)]
        damped = new * jnp.sqrt(sizes[0] / sizes[1])[:, None, None]
        return jnp.where(_is_definite(scale[None] + damped), damped, new), None

    trials = jnp.array(_WIDENINGS, x.dtype)[:, None, None] * scale[None] / freedom
    reaches = jax.vmap(lambda H: log_kernel(data, H[None]))(fixed(trials)) > -jnp.inf
    first = trials[jnp.argmax(reaches, axis=0)]
    aimed = (scale[None] + jax.lax.scan(aim, pull(first), length=_AIMING_STEPS)[0]) / freedom
    aimed = jnp.where(log_kernel(data, fixed(aimed))[:, None, None] > -jnp.inf, aimed, first)
    (logs, _, own), _ = leave_out(weights, log_start, jnp.asarray(row)[None])
    log_guesses = log_ratios(data, freedom * aimed, aimed)
    guesses = _shares(log_guesses + jnp.where(jnp.arange(len(data)) == row, own, logs))

    # Far data are rare but bring wide matrices, so they are drawn more often than their share.
    chances = fixed(guesses * (precision * aimed).sum(axis=(1, 2)))
    chances /= jnp.maximum(chances.sum(), 1e-30)
    levels = (jnp.arange(k, dtype=x.dtype) + 0.5) / k
    j = jnp.minimum(jnp.searchsorted(jnp.cumsum(chances), levels), jnp.argmax(jnp.cumsum(chances)))
    roots = cholesky(freedom * aimed)[j]
    matrices = roots @ standard @ roots.mT
    log_offered = log_or_nothing(guesses[j] / jnp.where(chances[j] > 0, chances[j], 1))
    gains = log_ratios(data[j], freedom * aimed[j], matrices) - jnp.nan_to_num(log_guesses[j])
    offered, shares = _shares(log_offered), _shares(log_offered + gains)

    # The guess has a known mean, so only the correction is sampled.
    guess = jnp.tensordot(guesses, aimed, 1) * freedom / (freedom - len(x))
    terms = (shares - offered)[:, None, None] * (matrices - guess[None])
    mean = guess + terms.sum(axis=0)
    mean = jnp.where(_is_definite(mean), mean, jnp.tensordot(shares, matrices, 1))
    variances = fixed((terms**2).sum(axis=0) / outer(diagonal(mean)))
    return Sampled(matrices, shares, (mean + mean.T) / 2, jnp.sqrt(variances.max()))


def sampled_mean(*arguments: PyTree) -> tuple[Matrix, Array, Array]:
    """Of `sampled_posterior`: the mean, its error, and whether there is any mass."""
    sampled = sampled_posterior(*arguments)
    return sampled.mean, sampled.error, sampled.shares.sum() > 0.5


def _shares(logs: Float[Array, " k"]) -> Float[Array, " k"]:
    """They sum to 1, or are all 0."""
    logs = jnp.where(logs < jnp.inf, logs, -jnp.inf)
    total = log_sum_exp(logs)
    return jnp.exp(logs - jnp.where(total > -jnp.inf, total, 0))


def _is_definite(matrices: Float[Array, "*k d d"]) -> Bool[Array, "*k 1 1"]:
    return jnp.isfinite(cholesky(fixed(matrices))).all(axis=(-2, -1), keepdims=True)
