"""Damped Newton ascent in a box, in NumPy or in a trace.

There is one iteration, and its callers differ in where they get derivatives. `maximise` takes
differences on the host and automatic ones under JAX; `ascend` takes them from its caller.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bayes_orthant.numerics.arrays import AnyArray, full_precision, namespace, quiet
from bayes_orthant.numerics.control import repeat_while, select

_SPACING = 1e-3  # of differences, for an objective that is smooth on a scale of 1
_LONGEST_STEP = 2.0
_LEAST_CURVATURE = 1e-9
_ITERATIONS = 100

Objective = Callable[..., Float[np.ndarray, "..."]]


class Expansion(NamedTuple):
    """An objective and its first two derivatives at a point."""

    value: Float[np.ndarray, "*b"]
    gradient: Float[np.ndarray, "*b p"]
    hessian: Float[np.ndarray, "*b p p"]


class Limits(NamedTuple):
    """The box, and the length of a step and the gain from it under which an ascent stops."""

    low: Float[AnyArray, " p"] | float = -np.inf
    high: Float[AnyArray, " p"] | float = np.inf
    tolerance: float = 1e-5
    least_gain: float = 1e-17

    def clip(self, point: Float[AnyArray, "... p"]) -> Float[np.ndarray, "... p"]:
        xp, _ = namespace(point)
        return xp.minimum(xp.maximum(point, self.low), self.high)


class Ascent(NamedTuple):
    """The best point so far and the expansion there; Newton's step, and the step to try."""

    point: Float[np.ndarray, "*b p"]
    here: Expansion
    newton: Float[np.ndarray, "*b p"]
    step: Float[np.ndarray, "*b p"]
    trial: Float[np.ndarray, "*b p"]  # where that step ends, inside the box
    accepted: Bool[np.ndarray, "*b"]  # whether the last trial became the point
    going: Bool[np.ndarray, "*b"]
    trials: Float[np.ndarray, "*b"]

    @staticmethod
    def at(point: Float[np.ndarray, "*b p"]) -> "Ascent":
        xp, _ = namespace(point)
        still = xp.zeros_like(point)
        zero, flat = still[..., 0], still[..., None] * still[..., None, :]
        here = Expansion(zero - np.inf, still, flat)
        return Ascent(point, here, still, still, point, zero > 0, zero == 0, zero)

    @property
    def converged(self) -> Bool[np.ndarray, "*b"]:
        return self.trials < _ITERATIONS

    @property
    def peak(self) -> Float[np.ndarray, "*b p"]:
        """The point after the last step, which was not tried and so is taken only if short."""
        is_short = (self.step * self.step).sum(axis=-1) < 0.01
        return select(self.accepted & is_short, self.trial, self.point)


@quiet
def ascend(
    expand: Callable[[Ascent], Expansion], first: Float[np.ndarray, " p"], limits: Limits
) -> Ascent:
    """Climb from `first` to a local maximum; `expand` gives the expansion at an ascent's trial."""
    return repeat_while(
        lambda ascent: ascent.going,
        lambda ascent: _advance(ascent, expand(ascent), limits),
        Ascent.at(first),
    )


def _advance(ascent: Ascent, there: Expansion, limits: Limits) -> Ascent:
    """Take the step that was tried if it did no harm, or else shorten it."""
    xp, _ = namespace(there.value)
    rounding = 50 * xp.finfo(there.value.dtype).eps * (1 + abs(there.value))
    is_finite = xp.isfinite(there.value + there.hessian.sum(axis=(-2, -1)))
    accepted = is_finite & (there.value - ascent.here.value >= -rounding)
    point, here = select(accepted, (ascent.trial, there), (ascent.point, ascent.here))
    onward = _steps(ascent, point, here, limits)
    newton, step = select(accepted, onward, (0 * ascent.step, ascent.step / 4))

    length, gain = xp.vecdot(step, step), xp.vecdot(here.gradient, newton) / 2
    promising = (length > limits.tolerance**2) & (gain >= limits.least_gain)
    going = select(accepted, promising, length > 1e-3 * limits.least_gain)
    trial, count = limits.clip(point + step), ascent.trials + 1
    return Ascent(point, here, newton, step, trial, accepted, going & (count < _ITERATIONS), count)


def _steps(
    last: Ascent, point: Float[np.ndarray, "*b p"], here: Expansion, limits: Limits
) -> tuple[Float[np.ndarray, "*b p"], Float[np.ndarray, "*b p"]]:
    """Newton's step in the coordinates that no limit holds, and the step to try."""
    xp, _ = namespace(point)
    free = xp.where(here.gradient < 0, point > limits.low, point < limits.high)
    hessian = here.hessian * (free[..., None] & free[..., None, :])
    curvatures, axes = (
        (hessian[..., 0], hessian**0) if free.shape[-1] == 1 else xp.linalg.eigh(hessian)
    )
    vectors = xp.asarray([here.gradient * free, last.newton, last.step])
    slopes, last_newton, last_step = vectors[..., None, :] @ axes[None]
    # Absolute curvatures turn the step uphill wherever the objective is not concave.
    least = xp.maximum(abs(slopes) / _LONGEST_STEP, _LEAST_CURVATURE)
    newton = slopes / xp.maximum(abs(curvatures[..., None, :]), least)
    # Steps that do not shrink are creeping towards a limit of the family, so they gather speed.
    creeping = abs(newton - last_newton) < 0.25 * abs(newton) - 0.04
    step = newton + 1.5 * creeping * last_step
    return (newton @ axes.mT)[..., 0, :] * free, (step @ axes.mT)[..., 0, :] * free


def with_implicit_gradient(
    search: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    first: Float[np.ndarray, " p"],
    slope: Callable[[Array], Array],
    limits: Limits,
) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, ""]]:
    """`search(first)`, a maximum and a status. The maximum is differentiated as a root of `slope`.

    Within the tolerance of a limit it moves with that limit instead.
    """

    @full_precision
    def condition(t: Array) -> Array:
        slopes = jnp.where(t > limits.high - limits.tolerance, limits.high - t, slope(t))
        return jnp.where(t < limits.low + limits.tolerance, limits.low - t, slopes)

    @full_precision
    def solve(linear: Callable[[Array], Array], y: Array) -> Array:
        # The ridge leaves no derivative to a coordinate in which the objective is flat.
        hessian = jax.jacfwd(lambda t: linear(t) - 1e-12 * t)(jnp.zeros_like(y))
        return y / hessian[0] if len(y) == 1 else jnp.linalg.inv(hessian) @ y

    return jax.lax.custom_root(condition, first, lambda _, t: search(t), solve, has_aux=True)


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
    low, high = xp.asarray(bounds, dtype).T
    firsts = xp.asarray(guesses, dtype)
    firsts = firsts.reshape(len(firsts), -1, len(bounds)).repeat(b if firsts.ndim == 2 else 1, 1)
    if xp is np:
        return _on_host(objective, Limits(low, high), least_gain, firsts, data)
    tolerance = max(1e-6, float(jnp.finfo(dtype).eps) ** 0.5)
    one = partial(_traced, jax.jit(objective), Limits(low, high, tolerance, tolerance**3))
    return xp.asarray(jax.vmap(one, (1, 0))(firsts, data))


def _on_host(
    objective: Objective,
    limits: Limits,
    least_gain: float,
    guesses: Float[np.ndarray, "c b p"],
    data: tuple[np.ndarray, ...],
) -> Float[np.ndarray, "b p"]:
    """All the problems at once, with their differences taken in a single call of the objective."""
    guesses, p, rows = limits.clip(guesses), guesses.shape[-1], np.arange(guesses.shape[1])
    offsets, to_gradient, to_hessian = _stencil(p, rough=least_gain > 0)
    limits = limits._replace(least_gain=max(least_gain, limits.least_gain))
    best = np.fmax(objective(guesses, *data), -np.inf).argmax(0) if len(guesses) > 1 else 0
    ascent, result = Ascent.at(guesses[best, rows]), np.empty((len(rows), p))
    while True:
        values = objective(ascent.trial + offsets, *data).T
        changes = values - values[:, :1]
        hessian = (changes @ to_hessian).reshape(-1, p, p)
        ascent = _advance(ascent, Expansion(values[:, 0], changes @ to_gradient, hessian), limits)
        if (left := np.count_nonzero(ascent.going)) < len(rows) or not left:
            result[rows] = ascent.peak
            if not left:
                return result
            rows, ascent, data = jax.tree.map(itemgetter(ascent.going), (rows, ascent, data))


def _traced(
    objective: Objective, limits: Limits, guesses: Float[Array, "c p"], data: Sequence[AnyArray]
) -> Float[np.ndarray, " p"]:
    """One problem, by automatic derivatives. They run forwards, which allows loops."""

    def slope(theta: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(lambda t: (objective(t, *data),) * 2, has_aux=True)(theta)
        return gradient, (value, gradient)

    def expand(ascent: Ascent) -> Expansion:
        hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(ascent.trial)
        return Expansion(value, gradient, hessian)

    def search(first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ascent = ascend(expand, first, limits)
        return ascent.peak, ascent.trials

    firsts = jax.vmap(limits.clip)(jax.lax.stop_gradient(guesses))
    values = jax.vmap(lambda theta: objective(theta, *jax.lax.stop_gradient(data)))(firsts)
    first = firsts[jnp.fmax(values, -jnp.inf).argmax()]
    return with_implicit_gradient(search, first, lambda theta: slope(theta)[0], limits)[0]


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
