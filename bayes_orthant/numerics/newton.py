"""Damped Newton ascent in a box, for a batch of small problems at once.

One iteration serves both libraries. On the host its derivatives are differences, taken in a single
call of the objective; under JAX they are automatic, and the maximum has an implicit gradient.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bayes_orthant.numerics.arrays import AnyArray, namespace, quiet
from bayes_orthant.numerics.control import repeat_while

_SPACING = 1e-3
_LONGEST_STEP = 2.0
_LEAST_CURVATURE = 1e-9
_ITERATIONS = 100

Objective = Callable[..., Float[np.ndarray, "..."]]


class _Search(NamedTuple):
    """The best point so far and its value, Newton's step there, and the step to try."""

    point: Float[np.ndarray, "*b p"]
    best: Float[np.ndarray, "*b"]
    step: Float[np.ndarray, "*b p"]
    newton: Float[np.ndarray, "*b p"]
    trial: Float[np.ndarray, "*b p"]  # where that step ends, inside the box
    going: Bool[np.ndarray, "*b"]


@quiet
def maximise(
    objective: Objective,
    guesses: ArrayLike,
    bounds: Sequence[tuple[float, float]],
    *data: Float[np.ndarray, "b ..."],
    least_gain: float = 0.0,
) -> Float[np.ndarray, "b p"]:
    """A local maximum of each of b problems in p parameters.

    Args:
        objective: takes parameters (..., p) and the matching rows of `data`, and returns (...). It
            must be smooth on a scale of 1, slightly beyond the bounds too.
        guesses: shape (c, p) or (c, b, p). Each problem starts from the best of its c.
        bounds: (low, high) for each parameter. A problem whose supremum lies at the edge of its
            family stops there.
        data: arrays with one row per problem. If one is JAX's, so is the whole search.
        least_gain: on the host, stop at a step that would raise the objective by less. With 0
            the parameters are good to about 1e-10.
    """
    xp, _ = namespace(*data)
    dtype, b = (data[0].dtype, len(data[0])) if data else (float, 1)
    box = xp.asarray(bounds, dtype).T
    firsts = xp.asarray(guesses, dtype)
    firsts = xp.broadcast_to(
        firsts[:, None] if firsts.ndim == 2 else firsts, (len(firsts), b, len(bounds))
    )
    if xp is np:
        return _on_host(objective, box, least_gain, _clip(firsts, box), *data)
    return jax.vmap(partial(_traced, jax.jit(objective), box))(firsts.swapaxes(0, 1), *data)  # type: ignore[return-value]


def _on_host(
    objective: Objective, box: np.ndarray, least_gain: float, guesses: np.ndarray, *data: np.ndarray
) -> Float[np.ndarray, "b p"]:
    p, rows = guesses.shape[-1], np.arange(guesses.shape[1])
    offsets, to_gradient, to_hessian = _stencil(p, rough=least_gain > 0)
    best = np.fmax(objective(guesses, *data), -np.inf).argmax(0) if len(guesses) > 1 else 0
    result = guesses[best, rows]
    search = _begin(result.copy())
    for _ in range(_ITERATIONS):
        values = objective(search.trial + offsets, *data).T
        changes = values - values[:, :1]
        slopes = changes @ to_gradient, (changes @ to_hessian).reshape(-1, p, p)
        search = _advance(search, values[:, 0], *slopes, box, 1e-5, max(least_gain, 1e-17))
        if (left := np.count_nonzero(search.going)) < len(rows):
            result[rows] = search.trial
            if not left:
                return result
            rows, data = rows[search.going], tuple(array[search.going] for array in data)
            search = _Search(*(part[search.going] for part in search))
    result[rows] = search.point
    return result


def _traced(objective: Objective, box: np.ndarray, guesses: AnyArray, *data: AnyArray) -> jax.Array:
    """One problem. Its maximum is differentiated as a root of the gradient."""
    fixed = jax.lax.stop_gradient(data)
    guesses = jax.vmap(_clip, (0, None))(jax.lax.stop_gradient(jnp.asarray(guesses)), box)  # type: ignore[arg-type]
    levels = jax.vmap(lambda theta: objective(theta, *fixed))(guesses)
    tolerance = max(1e-6, float(jnp.finfo(guesses.dtype).eps) ** 0.5)

    def expansion(theta: AnyArray, data: Sequence[AnyArray]) -> tuple[np.ndarray, ...]:
        def gradient(theta: AnyArray) -> tuple[AnyArray, tuple[AnyArray, AnyArray]]:
            slope, level = jax.jacfwd(lambda t: (objective(t, *data),) * 2, has_aux=True)(theta)
            return slope, (level, slope)

        hessian, (level, slope) = jax.jacfwd(gradient, has_aux=True)(theta)
        return level, slope, hessian

    def iterate(state: tuple[_Search, jax.Array]) -> tuple[_Search, jax.Array]:
        search, count = state
        level, slope, hessian = expansion(search.trial, fixed)
        return _advance(search, level, slope, hessian, box, tolerance, tolerance**3), count + 1

    first = _begin(guesses[jnp.fmax(levels, -jnp.inf).argmax()])
    search, _ = repeat_while(
        lambda state: state[0].going & (state[1] < _ITERATIONS),
        iterate,
        (first, jnp.zeros_like(first.best)),
    )
    found = jnp.where(search.going, search.point, search.trial)
    # At a bound the maximum stays there, whatever the gradient.
    free = (found > box[0] + tolerance) & (found < box[1] - tolerance)

    def equations(theta: AnyArray) -> AnyArray:
        slope = jax.jacfwd(objective)(theta, *data)
        return jnp.where(free, slope - 1e-12 * (theta - found), theta - found)

    def solve(linear: Callable[[AnyArray], AnyArray], y: AnyArray) -> AnyArray:
        hessian = jax.jacfwd(linear)(jnp.zeros_like(found))
        return y / hessian[0] if len(y) == 1 else jnp.linalg.inv(hessian) @ y

    return jax.lax.custom_root(equations, found, lambda _, root: root, solve)


def _begin(point: np.ndarray) -> _Search:
    xp, _ = namespace(point)
    still, level = xp.zeros_like(point), xp.zeros_like(point[..., 0])
    return _Search(point, level - np.inf, still, still, point, level == 0)


def _advance(
    search: _Search,
    level: Float[np.ndarray, "*b"],
    gradient: Float[np.ndarray, "*b p"],
    hessian: Float[np.ndarray, "*b p p"],
    box: Float[np.ndarray, "2 p"],
    tolerance: float,
    least_gain: float,
) -> _Search:
    """Take the step that was tried if it did no harm, or else shorten it."""
    xp, _ = namespace(level)
    rounding = 50 * xp.finfo(level.dtype).eps * (1 + abs(level))
    better = xp.isfinite(hessian.sum((-2, -1))) & (level - search.best >= -rounding)
    taken, trial = better[..., None], search.trial
    free = taken & xp.where(gradient < 0, trial > box[0], trial < box[1])
    if xp is not np or np.count_nonzero(free) < free.size:
        gradient = xp.where(free, gradient, 0)
        hessian = xp.where(free[..., None] & free[..., None, :], hessian, 0)
    curvatures, axes = _eigen(hessian)
    slopes, last_newton, last_step = (
        xp.asarray([gradient, search.newton, search.step])[..., None, :] @ axes[None]
    )
    # Absolute curvatures turn the step uphill wherever the objective is not concave.
    least = xp.maximum(abs(slopes) / _LONGEST_STEP, _LEAST_CURVATURE)
    along = slopes / xp.maximum(abs(curvatures[..., None, :]), least)
    # Steps that do not shrink are creeping towards a limit of the family, so they gather speed.
    creeping = abs(along - last_newton) < 0.25 * abs(along) - 0.04
    newton = (along @ axes.mT)[..., 0, :] * free
    step = ((along + 1.5 * creeping * last_step) @ axes.mT)[..., 0, :] * free

    step = xp.where(taken, step, search.step / 4)
    length, flat = xp.vecdot(step, step), xp.vecdot(gradient, newton) < 2 * least_gain
    going = xp.where(better, (length > tolerance**2) & ~flat, length > 1e-3 * least_gain)
    # The last step is not tried, so it is taken only if it is short.
    step = step * (going | (better & (length < 0.01)))[..., None]
    point, best = xp.where(taken, trial, search.point), xp.where(better, level, search.best)
    return _Search(point, best, step, newton, _clip(point + step, box), going)


def _eigen(hessian: Float[np.ndarray, "*b p p"]) -> tuple[np.ndarray, np.ndarray]:
    xp, _ = namespace(hessian)
    return (hessian[..., 0], hessian**0) if hessian.shape[-1] == 1 else xp.linalg.eigh(hessian)


def _clip(point: np.ndarray, box: Float[np.ndarray, "2 p"]) -> np.ndarray:
    xp, _ = namespace(point)
    return xp.minimum(xp.maximum(point, box[0]), box[1])


@cache
def _stencil(p: int, rough: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Offsets (k, 1, p), and the maps from changes of value there to gradient and Hessian.

    The gradient is of the second order if rough, else of the fourth.
    """
    unit = np.eye(p)
    points = [(np.zeros(p), np.zeros(p), np.zeros((p, p)))]
    for i in range(p):
        own = np.outer(unit[i], unit[i])
        cross = np.outer(unit[i], 1 - unit[i])
        for sign in (1, -1):
            along = sign * unit[i]
            points.append((along, along * (1 / 2 if rough else 2 / 3), own - (cross + cross.T) / 2))
            if not rough:
                points.append((2 * along, -along / 12, 0 * own))
            for j in range(i):
                pair = np.outer(unit[i], unit[j])
                points.append((sign * (unit[i] + unit[j]), np.zeros(p), (pair + pair.T) / 2))
    offsets, slopes, curvatures = (np.array(part) for part in zip(*points, strict=True))
    return (
        offsets[:, None] * _SPACING,
        slopes / _SPACING,
        curvatures.reshape(-1, p * p) / _SPACING**2,
    )
