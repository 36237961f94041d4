"""The posterior of a bandwidth matrix at a target, π(H) f_H(x), under an inverse-Wishart prior.

It is a mixture over the data. Under a kernel that is normal on some scale, datum j's part is
inverse-Wishart(ν + 1, Ψ + δδᵀ), with δ its distance from the target. Other kernels are sampled.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.matrix_sampling import bartlett, sampled_mean
from bayes_orthant.bandwidth.sources import Sources
from bayes_orthant.bandwidth.wishart import InverseWishartPrior
from bayes_orthant.kernels.joint import LocationScale
from bayes_orthant.numerics.arrays import AnyArray, namespace, quiet
from bayes_orthant.numerics.elementary import quick_log
from bayes_orthant.numerics.matrices import (
    decoupled,
    inverse,
    lower_entries,
    outer,
    symmetric,
)
from bayes_orthant.numerics.progress import warn_if_long
from bayes_orthant.sums.blocks import for_each, in_blocks
from bayes_orthant.sums.leave_one_out import leave_out
from bayes_orthant.sums.tiles import weighted_means

# The matrices sampled for each mean: at a datum, at any target, and when `exact` is asked for.
_DRAWS_AT_DATA, _DRAWS_AT_TARGETS, _EXACT_DRAWS = 2048, 256, 16384


def has_closed_matrices(problem: Problem) -> bool:
    """Whether the kernel is normal on some scale."""
    return isinstance(problem.kernel.joint, LocationScale) and problem.kernel.joint._is_normal


def matrix_means(
    problem: Problem,
    prior: InverseWishartPrior,
    x: Float[AnyArray, "m d"],
    *,
    rows: Int[AnyArray, " m"] | None = None,
    exact: bool = False,
) -> tuple[Float[np.ndarray, "m d d"], Float[np.ndarray, " m"]]:
    """E[H | x] at the targets, for ν > d, and its standard error relative to the diagonal.

    It is `prior.mean` where no datum has weight.

    Args:
        rows: the problem's row that each target leaves one unit out of; none by default.
        exact: whether to sample more matrices, where there is no closed form.
    """
    xp, (n, d) = namespace(problem.data, x)[0], problem.data.shape
    x = xp.asarray(x, problem.data.dtype)
    if not len(x):
        return outer(x), x[:, 0]
    left_out = xp.full(len(x), -1) if rows is None else xp.asarray(rows)
    inside = problem.kernel.in_support(x)
    x = xp.where(inside[:, None], x, problem.data[:1])
    if has_closed_matrices(problem):
        (means, informed), errors = _closed_means(problem, prior, x, left_out), 0 * x[:, 0]
    else:
        size = _EXACT_DRAWS if exact else _DRAWS_AT_TARGETS if rows is None else _DRAWS_AT_DATA
        warn_if_long(2e3 * len(x) * (n + size / 2), f"Sampling the matrices at {len(x):,} points")
        shared = Sources.of(problem), prior, bartlett(prior, size)
        numbers = 8 * (n + size) * d * d
        means, errors, informed = for_each(sampled_mean, shared, (x, left_out), numbers)
    known, otherwise = inside & informed, prior.mean[None].astype(x.dtype)
    return xp.where(known[:, None, None], means, otherwise), xp.where(known, errors, 0)


@quiet
def _closed_means(
    problem: Problem, prior: InverseWishartPrior, x: AnyArray, rows: AnyArray
) -> tuple[np.ndarray, np.ndarray]:
    """The means, and whether any datum has weight. A target meets data with its own zeros only."""
    (xp, _), d, (freedom, scale) = namespace(x), x.shape[1], prior
    joint, atoms = problem.kernel.joint, np.array(problem.kernel.atoms)
    assert isinstance(joint, LocationScale)

    def placed(points: np.ndarray) -> tuple[np.ndarray, ...]:
        """φ, with 0 on an atom; the cells that are on none; the usable rows; and Σ log φ′."""
        free = (points > 0) | ~atoms[None]
        usable = joint._reaches(points) & free
        safe, reached = xp.where(usable, points, 1), (usable | ~free).all(axis=1)
        return joint._scale(safe) * usable, free, reached, joint._log_slope(safe).sum(axis=1)

    at_targets, free, reached, _ = placed(xp.asarray(x))
    at_data, free_data, reaching, log_slopes = placed(xp.asarray(problem.data))
    weights, _ = leave_out(problem.weights * reaching, problem.log_start - log_slopes, rows)
    seen, hidden = free if atoms.any() else free[:1], (~free).sum(axis=1).astype(x.dtype)
    precisions = inverse(decoupled(scale[None], seen)) * outer(free)
    first, second = lower_entries(d)
    factors = precisions[:, first, second] * np.where(first == second, 1, 2).astype(x.dtype)[None]
    targets = [*at_targets.T], [*free.T[atoms]], [*factors.T], (freedom + 1 - hidden) / 2
    sources = [*at_data.T], [*free_data.T[atoms]]
    log_totals, entries = in_blocks(weighted_means, _pair, None, targets, sources, weights, d)
    squares = symmetric(entries)
    if atoms.any():
        # Of the cells on atoms the data say nothing, so their regression on the others stays.
        gains, distances = scale[None] @ precisions, (precisions * squares).sum(axis=(1, 2))
        shares = (1 + distances) / xp.maximum(freedom - hidden - 1, 1e-3)
        squares = gains @ squares @ gains.mT + (scale[None] - gains @ scale) * shares[:, None, None]
        squares = (squares + squares.mT) / 2
    informed = reached & xp.isfinite(log_totals) & (hidden < d)
    return (scale[None] + squares) / (freedom - d), informed


def _pair(_: None, target: PyTree, source: PyTree) -> tuple[Array, tuple[Array, ...]]:
    """A datum's log weight, −power log(1 + δᵀΨ⁻¹δ), and the entries of δδᵀ."""
    (at_x, free_x, factors, power), (at_u, free_u) = target, source
    gaps = [u - x for u, x in zip(at_u, at_x, strict=True)]
    squares = tuple(gaps[k] * gaps[c] for k, c in zip(*lower_entries(len(gaps)), strict=True))
    distance = sum(factor * square for factor, square in zip(factors, squares, strict=True))
    logs = -power * quick_log(1 + abs(distance))
    for one, other in zip(free_x, free_u, strict=True):
        logs = jnp.where(one == other, logs, -jnp.inf)
    return logs, squares
