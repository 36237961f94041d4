"""Damped Newton ascent in a box, for a batch of small problems at once."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from bayes_orthant.numerics.arrays import quiet

_SPACING = 1e-3
_LONGEST_STEP = 2.0
_ITERATIONS = 100


@quiet
def maximise(
    objective: Callable[..., np.ndarray],
    first: ArrayLike,
    bounds: Sequence[tuple[float, float]],
    *data: np.ndarray,
) -> np.ndarray:
    """A local maximum of each of B problems in p parameters, shape (B, p).

    Args:
        objective: takes parameters (k, b, p) and b rows of each of `data`; returns (k, b). It
            must be smooth on a scale of 1, slightly beyond the bounds too: derivatives come from
            fourth-order differences, good to about 1e-12.
        first: starting points, shape (B, p) or (p,).
        bounds: (low, high) for each parameter. A problem whose supremum lies at the edge of its
            family stops there.
        data: arrays with one row per problem.
    """
    low, high = np.array(bounds).T
    offsets, to_gradient, to_hessian = _stencil(len(low))
    identity = np.eye(len(low))
    result = np.clip(first, low, high) + np.zeros((len(data[0]) if data else 1, 1))
    rows = np.arange(len(result))
    point, step, best = result.copy(), np.zeros_like(result), np.full(len(result), -np.inf)
    for _ in range(_ITERATIONS):
        trial = np.clip(point + step, low, high)
        values = objective(trial + offsets, *data).T
        level = values[:, 0]
        better = np.isfinite(values).all(1) & (level >= best - 1e-14 * (1 + np.abs(level)))
        changes = np.where(better[:, None], values - level[:, None], 0.0)
        gradient = changes @ to_gradient
        free = ~np.where(gradient < 0, trial <= low, trial >= high)
        gradient = gradient * free
        hessian = (changes @ to_hessian).reshape(-1, *identity.shape)
        curvatures, axes = np.linalg.eigh(np.where(free[:, None] & free[..., None], hessian, 0.0))
        # Absolute curvatures turn the step uphill wherever the objective is not concave.
        along = np.vecdot(axes.mT, gradient[:, None]) / np.maximum(np.abs(curvatures), 1e-9)
        newton = np.vecdot(axes, np.clip(along, -_LONGEST_STEP, _LONGEST_STEP)[:, None]) * free

        point, best = np.where(better[:, None], trial, point), np.where(better, level, best)
        step = np.where(better[:, None], newton, step / 4)
        size = np.abs(step).max(1)
        converged = better & (size < 1e-6)
        flat = better & (np.vecdot(gradient, newton) < 1e-17)
        result[rows] = np.clip(point + step * converged[:, None], low, high)
        going = ~(converged | flat | (size < 1e-9))
        if not going.any():
            break
        if not going.all():
            rows, point, step, best = rows[going], point[going], step[going], best[going]
            data = tuple(array[going] for array in data)
    return result


@cache
def _stencil(p: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Offsets (k, 1, p), and the maps from changes of value there to gradient and Hessian."""
    unit = np.eye(p)
    points = [(np.zeros(p), np.zeros(p), np.zeros((p, p)))]
    for i in range(p):
        own = np.outer(unit[i], unit[i])
        cross = np.outer(unit[i], 1 - unit[i])
        for sign in (1, -1):
            points.append((sign * unit[i], sign * unit[i] * 2 / 3, own - (cross + cross.T) / 2))
            points.append((2 * sign * unit[i], -sign * unit[i] / 12, 0 * own))
            for j in range(i):
                pair = np.outer(unit[i], unit[j])
                points.append((sign * (unit[i] + unit[j]), np.zeros(p), (pair + pair.T) / 2))
    offsets, slopes, curvatures = (np.array(part) for part in zip(*points, strict=True))
    return (
        offsets[:, None] * _SPACING,
        slopes / _SPACING,
        curvatures.reshape(-1, p * p) / _SPACING**2,
    )
