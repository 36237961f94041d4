"""The largest bandwidths at which a criterion has a local maximum, in NumPy or in a trace."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_orthant.numerics.arrays import namespace, quiet
from bayes_orthant.numerics.control import assign, fixed, repeat_while, select
from bayes_orthant.numerics.newton import Ascent, Expansion, Limits, ascend, with_implicit_gradient

_RUNG = math.log(1.5)  # the coarse search's step in log h, for one column; twice this for several
_MOST_RUNGS, _MOST_STEPS = 256, 200
_GOLDEN = (3 - math.sqrt(5)) / 2
_WIDEST_PROBE, _FINEST_PROBE = 0.2, 1e-3  # in log h, where gradients lead nowhere

Number = Float[np.ndarray, ""]
Flag = Bool[np.ndarray, ""]
Point = Float[np.ndarray, " d"]
Loss = Callable[[Point], Number]


class Criterion(Protocol):
    """A function of the bandwidths h, shape (d,), that is -inf where h will not do."""

    def value(self, h: np.ndarray) -> float: ...

    def value_and_gradient(self, h: np.ndarray) -> tuple[float, np.ndarray]:
        """For the host; a trace differentiates `value`."""


@quiet
def find_peak(
    criterion: Criterion,
    low: Point,
    high: Point,
    first: Point | None = None,
    tolerance: float = 1e-5,
) -> tuple[Point, Flag]:
    """The largest local maximiser between `low` and `high`, and whether the search converged.

    A coarse search steps all of log h down from `first` (by default `high`) until it has passed a
    peak. That is refined by Brent's method in one column, and by BFGS, to about `tolerance` in
    log h, in several. The result is NaN if no h tried will do. In JAX its gradient is implicit.
    """
    xp, _ = namespace(low, high)
    bottom, top = xp.log(low), xp.log(high)
    tolerance = max(tolerance, 1e3 * float(xp.finfo(top.dtype).eps))
    limits = Limits(bottom, top, tolerance, tolerance**2 / 2)
    begin = top if first is None else limits.clip(xp.log(first))

    def loss(t: Point) -> Number:
        h = xp.exp(t)
        value = xp.asarray(criterion.value(h + fixed(xp.clip(h, low, high) - h)), t.dtype)[()]
        return select(xp.isfinite(value), -value, xp.inf + 0 * t[0])

    def with_slopes(t: Point) -> tuple[Number, Point]:
        value, gradient = criterion.value_and_gradient(np.clip(np.exp(t), low, high))
        return -np.array(value, float), -gradient * np.exp(t)

    if xp is np:
        t, status = _search(loss, with_slopes, limits, begin)
    else:
        compiled = jax.jit(loss)  # traced once for all its uses
        search = partial(_search, compiled, jax.value_and_grad(compiled), limits)
        near = limits._replace(tolerance=1e-4 + 3 * tolerance)
        t, status = with_implicit_gradient(search, begin, jax.grad(lambda t: -compiled(t)), near)
    return xp.where(status < 0, np.nan, xp.exp(t)), status > 0


def _search(
    loss: Loss, with_slopes: Callable[[Point], tuple[Number, Point]], limits: Limits, begin: Point
) -> tuple[Point, Number]:
    """The best log h, and a status: 1 if converged, 0 if not, and −1 if no h will do."""
    xp, d = namespace(begin)[0], len(begin)
    step = _RUNG * min(d, 2)
    walk = _first_dip(loss, begin, limits, step)
    losses, found = walk.losses, walk.losses.min() < np.inf
    # Without a dip, a fall towards the lower limit that follows a rise is the pull of ties.
    pulled = ~walk.has_dipped & (walk.rung > 1) & (losses[1] > losses[0])
    peak = xp.where(pulled, 0, xp.argmin(losses))
    below, best, above = (
        limits.clip(walk.begin - step * (peak + k).astype(begin.dtype)) for k in (1, 0, -1)
    )
    if d == 1:
        ends = (below - best)[0], (xp.where(peak > 0, above, limits.high) - best)[0]
        move, converged = _brent(lambda move: loss(best + move), *ends, losses[peak], limits, found)
        best = best + move
    else:
        middle = xp.maximum(peak, 1)
        bend = losses[middle - 1] - 2 * losses[middle] + losses[middle + 1]
        # Differences only: the level of a log likelihood depends on the data's units.
        bend = select(xp.isfinite(bend) & (bend > 0), bend, 2 * abs(losses[1] - losses[0]))
        guess = select((losses[peak] != 0) & found, abs(losses[peak]) / 100, 1.0)
        curvature = xp.where(xp.isfinite(bend) & (bend > 0), bend / step**2 / d, guess)
        ascent = ascend(partial(_secant_expansion, with_slopes, curvature), best, limits)
        # Gradients give no notice of the edge of a kernel's support.
        promise = abs(limits.clip(ascent.point + ascent.here.gradient) - ascent.point).max()
        stalled = ~(ascent.accepted & ascent.converged)
        blocked = found & stalled & (promise > max(limits.tolerance, _FINEST_PROBE))
        reached = _Trial(ascent.point, -ascent.here.value * curvature)
        best, settled = _compass(loss, reached, limits, blocked)
        converged = settled & (ascent.converged | blocked)
    return best, xp.where(found, converged.astype(begin.dtype), -1)


class _Descent(NamedTuple):
    """A walk down from `begin`: the next rung, and the losses, inf where not computed."""

    begin: Point
    rung: Int[np.ndarray, ""]
    losses: Float[np.ndarray, " rungs"]
    has_fallen: Flag
    has_dipped: Flag
    ended: Flag


def _first_dip(loss: Loss, begin: Point, limits: Limits, step: float) -> _Descent:
    """Step down until the loss has fallen and risen again; from the top, if `begin` finds none."""
    xp, _ = namespace(begin)
    no, losses = xp.array(False), xp.full(_MOST_RUNGS, np.inf, begin.dtype)
    from_top = _Descent(limits.high + 0 * begin, xp.int32(0), losses, no, no, no)

    def descend(walk: _Descent) -> _Descent:
        t = limits.clip(walk.begin - step * walk.rung.astype(begin.dtype))
        latest = loss(t)
        earlier = select(walk.rung > 0, walk.losses[walk.rung - 1], latest)
        losses = assign(walk.losses, walk.rung, latest)
        dipped, fallen = walk.has_fallen & (latest > earlier), walk.has_fallen | (latest < earlier)
        ended = dipped | ~(t > limits.low).any() | (walk.rung == _MOST_RUNGS - 2)
        again = ended & (losses.min() == np.inf) & (walk.begin < limits.high).any()
        return select(
            again, from_top, _Descent(walk.begin, walk.rung + 1, losses, fallen, dipped, ended)
        )

    # A loss that rises from the upper limit may yet have a dip inside.
    walk = from_top._replace(begin=begin, has_fallen=xp.any(begin < limits.high))
    return repeat_while(lambda walk: ~walk.ended, descend, walk)


def _secant_expansion(
    with_slopes: Callable[[Point], tuple[Number, Point]], curvature: Number, ascent: Ascent
) -> Expansion:
    """Minus the loss over its curvature, so that slopes are distances; with BFGS's Hessian."""
    xp, _ = namespace(ascent.trial)
    value, gradient = (-part / curvature for part in with_slopes(ascent.trial))
    identity = xp.eye(len(gradient), dtype=gradient.dtype)
    hessian = select(ascent.trials == 0, -identity, ascent.here.hessian)
    move, change = ascent.trial - ascent.point, gradient - ascent.here.gradient
    bent = hessian @ move
    update = xp.outer(change, change) / (move @ change) - xp.outer(bent, bent) / (move @ bent)
    is_concave = (move @ change < 0) & xp.isfinite(update).all()
    value = xp.where(xp.isfinite(gradient).all(), value, -np.inf)
    return Expansion(value, gradient, select(is_concave, hessian + update, hessian))


class _Trial(NamedTuple):
    at: np.ndarray
    loss: Number


class _Bracket(NamedTuple):
    """Brent's interval, its three best trials, and its last two moves."""

    low: Number
    high: Number
    ranked: tuple[_Trial, _Trial, _Trial]
    last_move: Number
    move_before: Number
    steps: Int[np.ndarray, ""]


def _brent(
    loss: Loss, low: Number, high: Number, at_zero: Number, limits: Limits, wanted: Flag
) -> tuple[Number, Flag]:
    """Brent's minimiser between low ≤ 0 ≤ high, and whether it converged. It needs no slopes."""
    xp, _ = namespace(low)
    # Values alone place a minimum no closer than the root of their precision.
    close = max(limits.tolerance / 100, 8 * float(xp.finfo(low.dtype).eps) ** 0.5)

    def is_wide(bracket: _Bracket) -> Flag:
        best = bracket.ranked[0].at
        room = xp.maximum(best - bracket.low, bracket.high - best)
        return wanted & (room > 2.01 * close) & (bracket.steps < _MOST_STEPS)

    def narrow(bracket: _Bracket) -> _Bracket:
        low, high, (x, w, v) = bracket.low, bracket.high, bracket.ranked
        r, q = (x.at - w.at) * (x.loss - v.loss), (x.at - v.at) * (x.loss - w.loss)
        vertex = ((x.at - w.at) * r - (x.at - v.at) * q) / (2 * (q - r))
        wider = select(x.at - low > high - x.at, low, high) - x.at
        # A parabola is trusted while it stays inside and its steps halve every other time.
        inside = (low < x.at + vertex) & (x.at + vertex < high)
        trusted = inside & (abs(vertex) < abs(bracket.move_before) / 2)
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
        before = select(trusted, bracket.last_move, wider)
        return _Bracket(low, high, ranked, move, before, bracket.steps + 1)

    x = _Trial(0 * low, at_zero)
    bracket = repeat_while(is_wide, narrow, _Bracket(low, high, (x, x, x), x.at, x.at, xp.int32(0)))
    return bracket.ranked[0].at, bracket.steps < _MOST_STEPS


class _Probing(NamedTuple):
    """The best trial, the length and direction of the next probe, and the failures in a row."""

    best: _Trial
    step: Number
    turn: Int[np.ndarray, ""]
    failures: Int[np.ndarray, ""]
    probes: Int[np.ndarray, ""]


def _compass(loss: Loss, start: _Trial, limits: Limits, wanted: Flag) -> tuple[Point, Flag]:
    """Try each column up and down in turn, with a step that halves when none helps."""
    xp, d, dtype = namespace(start.at)[0], len(start.at), start.at.dtype
    moves, zero = xp.asarray(np.vstack([np.eye(d), -np.eye(d)]), dtype), xp.int32(0)

    def probe(state: _Probing) -> _Probing:
        t = limits.clip(state.best.at + state.step * moves[state.turn % (2 * d)])
        trial, failures = _Trial(t, loss(t)), (state.failures + 1) % (2 * d)
        step = select(failures == 0, state.step / 2, state.step)
        helped = _Probing(trial, state.step, state.turn, zero, state.probes + 1)
        failed = _Probing(state.best, step, state.turn + 1, failures, state.probes + 1)
        return select(trial.loss < state.best.loss, helped, failed)

    state = _Probing(start, _WIDEST_PROBE * wanted.astype(dtype), zero, zero, zero)
    state = repeat_while(
        lambda state: (state.step > _FINEST_PROBE) & (state.probes < d * _MOST_STEPS), probe, state
    )
    return state.best.at, state.step <= _FINEST_PROBE
