"""Closed-form Bayesian bandwidths of the gamma kernel."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from scipy.special import xlogy

from bayes_orthant.kernels.separated import LARGEST_TERM
from bayes_orthant.numerics.elementary import quick_log
from bayes_orthant.numerics.special import deviance
from bayes_orthant.sums.blocks import in_blocks
from bayes_orthant.sums.tiles import weighted_means


def stirling_bandwidths(
    x: Float[np.ndarray, "m d"],
    data: Float[np.ndarray, "n d"],
    log_weights: Float[np.ndarray, " n"],
    alpha: Float[np.ndarray, " d"],
    beta: Float[np.ndarray, " d"],
    atoms: tuple[bool, ...],
    skip: np.ndarray | None = None,
    own_log_weights: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior mean bandwidths at each target under inverse-gamma priors, in time m n d.

    With Stirling's formula for the kernel, the posterior is a mixture over the data of
    inverse-gamma laws. In each column they have shape s = α + ½ and scale
    B = β + x log(x/u) + u − x, and weight proportional to B⁻ˢ. At x = 0, s = α + 1 and B = β + u.

    Args:
        atoms: the columns in which zeros meet only zeros.
        skip: the datum that each target leaves out, −1 for none; shape (m,).
        own_log_weights: the weight with which that datum enters after all; shape (m,).

    Returns:
        log Σ_j weight_j Π (B/β)⁻ˢ, shape (m,), and the bandwidths, shape (m, d). Where no datum
        has weight they are −inf and 0.
    """
    shape = alpha + np.where(x > 0, 0.5, 1.0)
    parts: tuple = _mixture_term, (np.asarray(atoms, bool), beta), (x, shape), data
    with np.errstate(all="ignore"):
        a, z = x / beta, data / beta
        logs = np.log(z)
        # Away from zeros and from cancellation, B/β is one multiplication and two additions.
        if np.all(np.abs(logs) * np.maximum(z, 1) < LARGEST_TERM / 10) and np.all(a < 1e300):
            sides = zip(a.T, 1 + xlogy(a, a).T - a.T, shape.T, strict=True)
            parts = _separated_term, None, tuple(sides), tuple(zip(logs.T, z.T, strict=True))
    weights = log_weights, skip, own_log_weights
    log_total, scales = in_blocks(weighted_means, *parts, *weights, columns=x.shape[1])
    return log_total, beta * scales / (shape - 1)


def _separated_term(_: None, target: PyTree, source: PyTree) -> tuple[Array, tuple[Array, ...]]:
    """`_mixture_term`, from the parts of B/β that belong to the target and to the datum."""
    scales, logs = [], []
    for (a, offset, shape), (log_z, z) in zip(target, source, strict=True):
        scales.append(offset + z - a * log_z)
        logs.append(-shape * quick_log(scales[-1]))
    return sum(logs[1:], logs[0]), tuple(scales)


def _mixture_term(
    shared: tuple[Array, Array], target: tuple[Array, Array], source: Array
) -> tuple[Array, tuple[Array, ...]]:
    """The log weight of one component and its scales, all in units of β."""
    log_weight, scales = jnp.zeros((), source.dtype), []
    for column, (atom, beta) in enumerate(zip(*shared, strict=True)):
        x, shape, u = target[0][..., column], target[1][..., column], source[..., column]
        gap = jnp.where(x > 0, deviance(jnp.where(x > 0, x, 1), jnp.where(u > 0, u, 1)), u)
        scale = (beta + gap) / beta
        apart = jnp.where(u > 0, atom & (x == 0), x > 0)
        log_weight = jnp.where(apart, -jnp.inf, log_weight - shape * quick_log(scale))
        scales.append(scale)
    return log_weight, tuple(scales)
