"""The multivariate normal law with unseen cells: its density and its fit."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from bayes_orthant.data.rows import collapse
from bayes_orthant.errors import FitError
from bayes_orthant.laws.base import Moments
from bayes_orthant.laws.families.base import Absent
from bayes_orthant.numerics.arrays import AnyArray, Arr, namespace
from bayes_orthant.numerics.matrices import correlation_of, decoupled

_COLLINEAR = 1e-10
_EM_STEPS = 1000


def whiten(z: Float[Arr, "m d"], correlation: AnyArray, absent: Absent) -> tuple[Arr, ...]:
    """For each row, over its cells that are present: zᵀR⁻¹z, log det R and the diagonal of R⁻¹.

    Absent cells of z, shape (m, d), must be 0.
    """
    xp, _ = namespace(z, correlation)
    which: slice | np.ndarray = slice(None)
    if absent is None:
        matrices = correlation[None]
    else:
        if xp is np and len(z):
            absent, which = _patterns(np.asarray(absent))
        matrices = decoupled(correlation[None], ~absent)
    inverse = xp.linalg.inv(xp.linalg.cholesky(matrices))
    white = z @ inverse[0].T if absent is None else xp.einsum("mij,mj->mi", inverse[which], z)
    log_det = -2 * xp.log(xp.diagonal(inverse, axis1=1, axis2=2)).sum(-1)
    return xp.einsum("mi,mi->m", white, white), log_det[which], (inverse**2).sum(1)[which]


def fit_normal(z: np.ndarray, cells: np.ndarray, name: str, labels: Sequence[str]) -> Moments:
    """The mean and covariance of roughly standardised rows (n, d); cells of weight 0 are unseen."""
    d, weights, present = z.shape[1], cells.max(1), cells > 0
    if len(z) <= d:
        raise FitError(
            f"The {name} start cannot be fitted: {d} columns need at least {d + 1} distinct rows, "
            f"and there are {len(z)}. Use independent margins."
        )
    if present.all():
        mean, covariance = weighted_moments(z, weights)
    else:
        mean, covariance = _expectation_maximisation(z, weights, present)
    covariance = (covariance + covariance.T) / 2
    eigenvalues, vectors = np.linalg.eigh(correlation_of(covariance))
    if eigenvalues[0] < _COLLINEAR:
        involved = " and ".join(labels[j] for j in range(d) if abs(vectors[j, 0]) > 1e-3)
        raise FitError(
            f"The {name} start cannot be fitted: {involved} are collinear. "
            "Leave one out, or use independent margins."
        )
    return mean, covariance


def weighted_moments(z: Float[np.ndarray, "n d"], weights: Float[np.ndarray, " n"]) -> Moments:
    """The normal law's fit to complete rows."""
    mean = weights @ z / weights.sum()
    centred = z - mean[None]
    return mean, (centred * weights[:, None]).T @ centred / weights.sum()


def _patterns(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of a boolean matrix, and each row's position among them."""
    rows, _, which = collapse(flags.astype(float), np.ones(len(flags)))
    return rows > 0, which


def _expectation_maximisation(z: np.ndarray, weights: np.ndarray, present: np.ndarray) -> Moments:
    """EM on each pattern's sums of squares, so that a step's cost does not grow with n.

    One extra observation of independent standard columns keeps the covariance positive definite
    where columns are seldom or never seen together.
    """
    d = z.shape[1]
    patterns, which = _patterns(present)
    rows = np.column_stack([np.ones(len(z)), np.where(present, z, 0.0)]) * np.sqrt(weights)[:, None]
    groups = np.split(rows[np.argsort(which)], np.cumsum(np.bincount(which))[:-1])
    squares = np.array([group.T @ group for group in groups])
    # With a leading 1 in each row, one matrix of raw moments holds the mean and the covariance.
    seen = np.column_stack([np.ones(len(patterns), dtype=bool), patterns])
    moments, total = np.eye(d + 1), weights.sum() + 1
    for _ in range(_EM_STEPS):
        regression = moments @ np.linalg.inv(decoupled(moments[None], seen)) * seen[:, None]
        explained = (regression @ squares @ regression.mT).sum(0)
        residual = np.tensordot(squares[:, 0, 0], moments - regression @ moments, 1)
        moments, previous = (explained + residual + np.eye(d + 1)) / total, moments
        moments = (moments + moments.T) / 2
        if np.abs(moments - previous).max() < 1e-11:
            break
    mean = moments[0, 1:]
    return mean, moments[1:, 1:] - np.outer(mean, mean)
