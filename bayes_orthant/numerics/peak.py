"""The largest bandwidths at which a criterion has a local maximum, in NumPy or in a trace."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from bayes_orthant.numerics.arrays import AnyArray, Arr, namespace, quiet
from bayes_orthant.numerics.control import assign, fixed, repeat_while, select

_RUNG = math.log(1.5)  # the coarse search's step in log h, for one column; twice this for several
_MOST_RUNGS, _MOST_STEPS = 256, 200
_GOLDEN = (3 - math.sqrt(5)) / 2

Loss = Callable[[AnyArray], AnyArray]


class Criterion(Protocol):
    """A function of the bandwidths h, shape (d,), that is -inf where h will not do."""

    def value(self, h: np.ndarray) -> float: ...

    def value_and_gradient(self, h: np.ndarray) -> tuple[float, np.ndarray]:
        """For the host; a trace differentiates `value`."""


@quiet
def find_peak(
    criterion: Criterion,
    low: Float[Arr, " d"],
    high: Float[Arr, " d"],
    first: Float[Arr, " d"] | None = None,
    tolerance: float = 1e-5,
) -> tuple[Float[Arr, " d"], Bool[Arr, ""]]:
    """The largest local maximiser between `low` and `high`, and whether the search converged.

    A coarse search steps all of log h down from `first` (by default `high`) until it has passed a
    peak. That is refined by Brent's method in one column, and by BFGS, to about `tolerance` in
    log h, in several. The result is NaN if no h tried will do. In JAX its gradient is implicit.
    """
    xp, _ = namespace(low, high)
    bottom, top = xp.log(low), xp.log(high)
    begin = top if first is None else xp.clip(xp.log(first), bottom, top)
    tolerance = max(tolerance, 1e3 * float(xp.finfo(top.dtype).eps))

    def loss(t: AnyArray) -> AnyArray:
        h = xp.exp(t)
        value = xp.asarray(criterion.value(h + fixed(xp.clip(h, low, high) - h)), t.dtype)[()]
        return select(xp.isfinite(value), -value, xp.inf + 0 * t[0])

    if xp is np:

        def with_slopes(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, gradient = criterion.value_and_gradient(np.clip(np.exp(t), low, high))
            return -np.array(value, float)[()], -gradient * np.exp(t)

        t, status = _search(loss, with_slopes, begin, bottom, top, tolerance)
    else:
        loss = jax.jit(loss)  # traced once for all its uses

        def condition(t: jax.Array) -> jax.Array:
            """Zero at the peak: the slope, or the distance from a limit on which it rests."""
            near = 1e-4 + 3 * tolerance
            slopes = jnp.where(t > top - near, t - top, jax.grad(loss)(t))
            return jnp.where(t < bottom + near, t - bottom, slopes)

        def solve(_: Loss, begin: jax.Array) -> tuple[jax.Array, jax.Array]:
            return _search(loss, jax.value_and_grad(loss), begin, bottom, top, tolerance)

        t, status = jax.lax.custom_root(condition, begin, solve, _solve_linear, has_aux=True)
    return xp.where(status < 0, np.nan, xp.exp(t)), status > 0


def _solve_linear(function: Loss, change: jax.Array) -> jax.Array:
    matrix = jax.jacfwd(function)(jnp.zeros_like(change))
    # Where the criterion is flat in a column, its peak has no derivative.
    return _inverse(matrix + jnp.diag(jnp.where(jnp.diag(matrix) == 0, jnp.inf, 0))) @ change


def _inverse(matrix: Arr) -> Arr:
    """Gauss–Jordan, for a few columns: unlike LAPACK's, it lowers for every device."""
    xp, d = namespace(matrix)[0], len(matrix)
    if xp is np:
        return xp.linalg.pinv(matrix)
    both = xp.hstack([matrix, xp.eye(d, dtype=matrix.dtype)])
    for k in range(d):
        row = (both[k] / both[k, k]).at[k].set(1)
        both = (both - xp.outer(both[:, k].at[k].set(0), row)).at[k].set(row)
    return both[:, d:]


def _search(
    loss: Loss, with_slopes: Callable, begin: Arr, bottom: Arr, top: Arr, tolerance: float
) -> tuple[Arr, Arr]:
    """The best log h, and a status: 1 if converged, 0 if not, and −1 if no h will do."""
    xp, d = namespace(top)[0], len(top)
    step = _RUNG * min(d, 2)
    begin, peak, losses = _first_dip(loss, begin, bottom, top, step)
    below, best, above = (xp.maximum(begin - step * (peak + k), bottom) for k in (1, 0, -1))
    least, found = losses[peak.astype(int)], losses.min() < np.inf
    if d == 1:
        ends = below[0] - best[0], select(peak > 0, above, top)[0] - best[0]
        move, converged = _brent(lambda move: loss(best + move), *ends, least, tolerance, found)
        best = best + move
    else:
        middle = xp.maximum(peak, 1).astype(int)
        bend = losses[middle - 1] - 2 * losses[middle] + losses[middle + 1]
        guess = select((least != 0) & found, abs(least) / 100, 1.0)
        curvature = xp.where(xp.isfinite(bend) & (bend > 0), bend / step**2 / d, guess)
        best, least, converged, blocked = _bfgs(
            with_slopes, best, bottom, top, curvature, tolerance
        )
        # Gradients give no notice of the edge of a kernel's support.
        best = _compass(loss, best, least, bottom, top, blocked & found)
        converged = converged | blocked
    return best, xp.where(found, converged.astype(top.dtype), -1)


def _first_dip(loss: Loss, begin: Arr, bottom: Arr, top: Arr, step: float) -> tuple[Arr, Arr, Arr]:
    """Step down until the loss has fallen and risen again; from the top, if `begin` finds nothing.

    Returns the first point, the number of the best rung, and the losses, inf where not computed.
    """
    xp, _ = namespace(top)

    def descend(state: tuple) -> tuple:
        begin, k, losses, fallen, _, _ = state
        t = xp.maximum(begin - step * k.astype(top.dtype), bottom)
        latest, earlier = loss(t), losses[xp.maximum(k - 1, 0)]
        losses, dipped = assign(losses, k, latest), fallen & (k > 0) & (latest > earlier)
        ended = dipped | (t == bottom).all() | (k == _MOST_RUNGS - 2) | xp.isnan(t).any()
        onward = begin, k + 1, losses, fallen | ((k > 0) & (latest < earlier)), dipped, ended
        again = top, 0 * k, losses, never, never, never
        return select(ended & (losses.min() == np.inf) & (begin < top).any(), again, onward)

    # A loss that rises from the upper limit may yet have a dip inside.
    never, losses = xp.array(False), xp.full(_MOST_RUNGS, np.inf, top.dtype)
    state = begin, xp.int32(0), losses, (begin < top).any(), never, never
    begin, count, losses, _, dipped, _ = repeat_while(lambda state: ~state[5], descend, state)
    # Without a dip, a fall towards the lower limit that follows a rise is the pull of ties.
    peak = xp.where(~dipped & (count > 1) & (losses[1] > losses[0]), 0, xp.argmin(losses))
    return begin, peak.astype(top.dtype), losses


class _Trial(NamedTuple):
    at: AnyArray
    loss: AnyArray


def _brent(
    loss: Loss, low: Arr, high: Arr, at_zero: Arr, tolerance: float, wanted: Arr
) -> tuple[Arr, Arr]:
    """Brent's minimiser between low ≤ 0 ≤ high, and whether it converged."""
    xp, _ = namespace(low)
    # Values alone place a minimum no closer than the root of their precision.
    close = max(tolerance / 100, 8 * float(xp.finfo(low.dtype).eps) ** 0.5)

    def going(state: tuple) -> Arr:
        low, high, best, *_, count = state
        return (xp.maximum(best.at - low, high - best.at) > 2.01 * close) & (count < _MOST_STEPS)

    def narrow(state: tuple) -> tuple:
        low, high, x, w, v, last, before, count = state
        r, q = (x.at - w.at) * (x.loss - v.loss), (x.at - v.at) * (x.loss - w.loss)
        vertex = ((x.at - w.at) * r - (x.at - v.at) * q) / (2 * (q - r))
        wider = select(x.at - low > high - x.at, low, high) - x.at
        # A parabola is trusted while it stays inside and its steps halve every other time.
        trusted = (abs(vertex) < abs(before) / 2) & (low < x.at + vertex) & (x.at + vertex < high)
        move = select(trusted, vertex, _GOLDEN * wider)
        cramped = xp.minimum(x.at + move - low, high - x.at - move) < close
        move = select(cramped | (abs(move) < close), close * xp.sign(wider), move)
        u = _Trial(x.at + move, loss(x.at + move))
        better = u.loss < x.loss
        worse = select(better, x.at, u.at)
        low, high = select(better == (move > 0), (worse, high), (low, worse))
        second = (u.loss <= w.loss) | (w.at == x.at)
        third = (u.loss <= v.loss) | (v.at == x.at) | (v.at == w.at)
        ranked = select(better, (u, x, w), select(second, (x, u, w), (x, w, select(third, u, v))))
        return low, high, *ranked, move, select(trusted, last, wider), count + 1

    x = _Trial(0 * low, at_zero)
    state = low, high, x, x, x, x.at, x.at, xp.int32(_MOST_STEPS) * ~wanted
    _, _, best, *_, count = repeat_while(going, narrow, state)
    return cast(Arr, best.at), count < _MOST_STEPS


def _bfgs(
    with_slopes: Callable, start: Arr, bottom: Arr, top: Arr, curvature: Arr, tolerance: float
) -> tuple[Arr, Arr, Arr, Arr]:
    """The minimiser in a box, its loss, whether it converged, and whether a wall stopped it."""
    xp, identity = namespace(start)[0], namespace(start)[0].eye(len(start), dtype=start.dtype)
    noise = 8 * float(xp.finfo(start.dtype).eps)

    def advance(state: tuple) -> tuple:
        t, least, slopes, hessian, move, count, blocked, _ = state
        trial = xp.clip(t + move, bottom, top)
        value, new = with_slopes(trial)
        finite, s, y = xp.isfinite(value) & xp.isfinite(new).all(), trial - t, new - slopes
        accepted = finite & (value <= least + 1e-4 * (slopes @ s) + noise * abs(value))
        curved, bent = accepted & (s @ y > 0), hessian @ s
        update = xp.outer(y, y) / (s @ y) - xp.outer(bent, bent) / (s @ bent)
        hessian = select(curved & xp.isfinite(update).all(), hessian + update, hessian)
        t, least, slopes = select(accepted, (trial, value, new), (t, least, slopes))
        free = ~xp.where(slopes > 0, t <= bottom, t >= top)
        newton = -_inverse(xp.where(xp.outer(free, free), hessian, identity)) @ (slopes * free)
        move = select(accepted, newton / xp.maximum(abs(newton).max() / 2, 1), move / 4)
        # With unit curvature the slopes are distances in log h.
        flat = accepted & (abs(slopes * free).max() < tolerance * curvature)
        done = flat | ~(abs(move).max() > tolerance / 100)
        return t, least, slopes, hessian, move, count + 1, (blocked | ~finite) & ~flat, done

    never, zeros, worst = xp.array(False), 0 * start, np.inf + 0 * curvature
    state = start, worst, zeros, curvature * identity, zeros, xp.int32(0), never, never
    t, least, *_, blocked, done = repeat_while(
        lambda state: ~state[7] & (state[5] < _MOST_STEPS), advance, state
    )
    return t, cast(Arr, least), done, blocked


def _compass(loss: Loss, start: Arr, least: Arr, bottom: Arr, top: Arr, wanted: Arr) -> Arr:
    """Try each column up and down in turn, with a step that halves when none helps."""
    xp, d = namespace(start)[0], len(start)
    moves = xp.asarray(np.vstack([np.eye(d), -np.eye(d)]), start.dtype)

    def probe(state: tuple) -> tuple:
        t, least, step, turn, failures = state
        trial = xp.clip(t + step * moves[turn % (2 * d)], bottom, top)
        value = loss(trial)
        spent = failures + 1 == 2 * d
        failed = t, least, select(spent, step / 2, step), turn + 1, (failures + 1) * ~spent
        return select(value < least, (trial, value, step, turn, 0 * failures), failed)

    state = start, least, 0.2 * wanted.astype(start.dtype), xp.int32(0), xp.int32(0)
    return repeat_while(lambda state: state[2] > 1e-3, probe, state)[0]
