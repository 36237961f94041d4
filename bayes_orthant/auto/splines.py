"""Log-spline densities by penalised likelihood of cells.

They follow a smooth density more closely than a kernel can, at the boundary too. The penalty is
on the third derivative, so the smoothest member is a normal law in the shifted log. Where the
data suggest a cusp, further fits have a corner there that is not penalised.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_orthant.auto.grid import Grid, Imputed
from bayes_orthant.auto.tuning import TUNING
from bayes_orthant.data.cells import Cells
from bayes_orthant.data.rows import quantiles
from bayes_orthant.laws.log_spline import LogSpline, ShiftedLog, tail_penalty
from bayes_orthant.numerics.arrays import quiet

# Edges of panels beside the ends of the data, in t.
_END_EDGES = 2.0 ** np.arange(-12, 2.1, 1)
_NEWTON_STEPS, _SHORTENINGS = 30, 20
# In nats: twice the gain at which Newton's method stops, and the loss at which the path does.
_CONVERGED, _CLEAR_LOSS = 1e-2, 2.0
_NARROWEST_GUESS = 0.2  # in t: no observation may lie where the first guess has next to no mass
_CORNER_LEVELS = np.linspace(0.03, 0.97, 48)  # the quantiles at which one is sought
# A corner is tried if it promises this gain in nats.
_LEAST_GAIN = 2.0
# Each penalty smooths about as a kernel of this many standard deviations would.
_WIDTHS = 0.9 * 1.6 ** -np.arange(9.0)
# A step of one Newton iteration understates the loss of a value that alone holds up its bump.
_LARGE_OPTIMISM, _BEYOND_ONE_STEP = 0.7, 20


Penalty = Float[np.ndarray, "k p"]
"""D, for a penalty |D theta|²/2. Multiplied out, that of short pieces would lose all its digits."""


class SplineFit(NamedTuple):
    """A law, its rows' log likelihoods, their loss if left out, and its effective parameters."""

    law: LogSpline
    logs: Float[np.ndarray, " rows"]
    optimism: Float[np.ndarray, " rows"]
    freedom: float
    has_cusp: bool


def log_splines(cells: Cells, points: Imputed, shift: float) -> Iterator[SplineFit]:
    """Fits in log(x + shift · median), from smooth to rough, until the score has turned down."""
    n, median = cells.weights.sum(), points.quantile([0.5])[0]
    # Knots are no use where nothing was seen: under the lowest entry, or far past the last limit.
    last = np.where(cells.upper < np.inf, cells.upper, 2 * cells.lower).max()
    seen = (points.x >= cells.entry.min()) & (points.x <= min(last, cells.top.max()))
    x, shares = points.x[seen], points.weights[seen] / points.weights[seen].sum()
    if not len(x) or x[0] == x[-1]:
        return
    ceiling = cells.high + shift * (cells.high - median)
    scale = ShiftedLog(float(shift * median), float(x[0]), float(x[-1]), float(ceiling))
    t, log_slopes = scale.forward(x)
    knots = _knots(t, shares, points.widths[seen] * np.exp(log_slopes), n)
    mean = shares @ t
    spread = np.sqrt(shares @ (t - mean) ** 2)
    path = list(_path(_Model.of(cells, scale, knots), mean, spread))
    yield from (step.fit for step in path)
    if not path:
        return
    # A fit somewhat smoother than the best has not yet bent itself round a cusp.
    smoother = path[max(int(np.argmax([step.score for step in path])) - 1, 0)]
    places = quantiles(t, shares, _CORNER_LEVELS)
    corner = _likeliest_corner(smoother, np.unique(places[(places > 0) & (places < 1)]))
    if corner is not None:
        # The corner takes the place of a knot that is nearly there, unless that is an end.
        knots = np.union1d(knots[(abs(knots - corner) > 1e-3) | (knots % 1 == 0)], corner)
        bent = _Model.of(cells, scale, knots, corner)
        yield from (step.fit for step in _path(bent, mean, spread))


class _Step(NamedTuple):
    """One penalty's fit, with its score and its maximiser."""

    fit: SplineFit
    score: float
    state: "_State"
    penalty: Penalty


def _path(model: "_Model", mean: float, spread: float) -> Iterator["_Step"]:
    """From a normal law to ever rougher fits, until the score has clearly turned down."""
    cells, n = model.grid.cells, model.grid.cells.weights.sum()
    ridge = 1e-6 * np.eye(model.basis.shape[1])  # for pieces that hold no mass
    state, best = model.at(model.normal(mean, spread)), -np.inf
    for width in spread * _WIDTHS:
        penalty = np.sqrt(n) * np.vstack([width**3 / np.sqrt(spread) * model.roughness, ridge])
        state, inverse = _maximise(model, state, penalty)
        scores, information = state.derivatives
        if not 0 < (freedom := float(np.sum(inverse * information))) < np.inf:  # No peak was found.
            return
        # Leaving an observation out moves the fit by about one Newton step.
        optimism = np.vecdot(scores @ inverse, scores) * np.minimum(cells.weights, 1)
        optimism += _BEYOND_ONE_STEP * np.maximum(optimism - _LARGE_OPTIMISM, 0)
        law = LogSpline(
            model.scale, np.append(0, model.knots), model.powers @ state.theta, cells.high
        )
        fit = SplineFit(law, state.logs, optimism, freedom, model.has_cusp)
        score = (fit.logs - optimism) @ cells.weights - TUNING.spline_freedom * freedom
        yield _Step(fit, score, state, penalty)
        best = max(best, score)
        if not score > best - _CLEAR_LOSS:
            return


@quiet
def _likeliest_corner(step: _Step, places: np.ndarray) -> float | None:
    """Where a downward bend would gain most by Rao's score test, if it would gain enough."""
    state, model = step.state, step.state.model
    scores, bends, factors = state.moments(np.maximum(model.t[:, None] - places, 0))
    cross = state.moments(model.basis)[1].T * factors @ bends
    inverse = _inverse(state.derivatives[1], step.penalty.T @ step.penalty)
    unexplained = factors @ bends**2 - (cross * (inverse @ cross)).sum(axis=0)
    gains = np.minimum(model.grid.cells.weights @ scores, 0) ** 2 / unexplained / 2
    return float(places[np.argmax(gains.round(6))]) if gains.max(initial=0) > _LEAST_GAIN else None


def _knots(t: np.ndarray, shares: np.ndarray, steps: np.ndarray, n: float) -> np.ndarray:
    """From 0 to 1, spaced half evenly and half by rank, and no closer than the record's steps."""
    ranks = np.cumsum(shares) - shares / 2
    position = (t + (ranks - ranks[0]) / (ranks[-1] - ranks[0])) / 2
    pieces = int(np.clip(8 * n**0.2, 8, 48))  # More than any penalty leaves free.
    in_steps = np.diff(t) / ((steps[1:] + steps[:-1]) / 2 + 1e-300)
    position = np.append(0, np.cumsum(np.minimum(np.diff(position) * pieces, in_steps)))
    inner = np.linspace(0, position[-1], max(round(position[-1]), 1) + 1)[1:-1]
    return np.unique(np.concatenate([[0], np.interp(inner, position, t), [1]]))


def _mesh(knots: np.ndarray) -> np.ndarray:
    """Panels of half a piece, graded towards both ends of the data and on into the tails."""
    near = _END_EDGES[_END_EDGES < 1 / 32][::2]
    middles = (knots[1:] + knots[:-1]) / 2
    return np.concatenate([-_END_EDGES, near, knots, middles, 1 - near, 1 + _END_EDGES])


def _basis(knots: np.ndarray) -> tuple[Float[np.ndarray, "4 pieces p"], Penalty]:
    """The cubic B-splines but the first, as powers on each piece, and their penalty.

    This is Cox and de Boor's recursion on polynomials. SciPy's take ten fits' time to import.
    """
    padded, starts = np.concatenate([[0] * 3, knots, [1] * 3]), np.append(0, knots)[:, None]
    # The straight pieces at the ends carry on from their neighbours.
    own = np.arange(-1, len(knots)).clip(0, len(knots) - 2)
    powers = np.zeros((4, len(starts), len(padded) - 1))
    powers[0, np.arange(len(starts)), own + 3] = 1
    for degree in (1, 2, 3):
        first, spans = padded[:-degree], padded[degree:] - padded[:-degree]
        rising = (starts - first) * powers + np.roll(powers, 1, axis=0)
        rising /= np.where(spans > 0, spans, 1)
        powers = rising[..., :-1] + (powers - rising)[..., 1:]
    powers[2:, [0, -1]] = 0
    return powers[..., 1:], 6 * powers[3, 1:-1, 1:] * np.sqrt(np.diff(knots))[:, None]


def _evaluate(powers: np.ndarray, knots: np.ndarray, t: np.ndarray) -> Float[np.ndarray, "m p"]:
    piece = np.searchsorted(knots, t, side="right")
    a, b, c, d = powers[:, piece]
    s = (t - np.append(0, knots)[piece])[:, None]
    return a + s * (b + s * (c + s * d))


@dataclass(frozen=True, eq=False)
class _Model:
    """The log density `basis @ theta + offset` at the grid's nodes, up to a constant."""

    scale: ShiftedLog
    knots: Float[np.ndarray, " knots"]
    powers: Float[np.ndarray, "4 pieces p"]
    roughness: Penalty
    has_cusp: bool
    grid: Grid
    t: Float[np.ndarray, " nodes"]
    basis: Float[np.ndarray, "nodes p"]
    offset: Float[np.ndarray, " nodes"]

    @staticmethod
    def of(
        cells: Cells, scale: ShiftedLog, knots: np.ndarray, corner: float | None = None
    ) -> "_Model":
        """Cubic splines on the knots, with a bend at one of them if it is a `corner`."""
        powers, roughness = _basis(knots)
        if corner is not None:
            past = np.append(0, knots) - corner
            bend = np.array([np.maximum(past, 0), past >= 0, 0 * past, 0 * past])
            powers, roughness = np.dstack([powers, bend]), np.pad(roughness, ((0, 0), (0, 1)))
        grid = Grid.of(cells, scale.inverse(_mesh(knots)), scale.shift, spanning=True)
        t, log_slopes = scale.forward(grid.nodes)
        basis, offset = _evaluate(powers, knots, t), log_slopes - tail_penalty(t)
        return _Model(scale, knots, powers, roughness, corner is not None, grid, t, basis, offset)

    def normal(self, mean: float, spread: float) -> Float[np.ndarray, " p"]:
        """The theta of a normal law in t, on which there is no penalty (Marsden's identity)."""
        knots = (np.concatenate([[0, 0], self.knots, [1, 1]]) - mean) / max(
            spread, _NARROWEST_GUESS
        )
        a, b, c = knots[:-2], knots[1:-1], knots[2:]
        logs = -(a * b + b * c + c * a) / 6
        return np.append(logs[1:] - logs[0], [0] * self.has_cusp)

    def at(self, theta: Float[np.ndarray, " p"]) -> "_State":
        grid, exact = self.grid, self.grid.n_exact
        logs = self.basis @ theta + self.offset
        logs -= (logs[exact:] + grid.log_weights[exact:]).max()
        return _State(self, theta, logs[:, None], grid.log_likelihoods(logs[:, None])[:, 0])


@dataclass(frozen=True, eq=False)
class _State:
    """The rows' log likelihoods at one theta, with their derivatives."""

    model: _Model
    theta: Float[np.ndarray, " p"]
    log_density: Float[np.ndarray, "nodes 1"]
    logs: Float[np.ndarray, " rows"]

    @cached_property
    def derivatives(self) -> tuple[Float[np.ndarray, "rows p"], Float[np.ndarray, "p p"]]:
        """Each row's score, and the information of them all."""
        scores, terms, factors = self.moments(self.model.basis)
        return scores, terms.T * factors @ terms

    def moments(self, basis: Float[np.ndarray, "nodes q"]) -> tuple[np.ndarray, ...]:
        """The scores (rows, q) of any basis, and terms (k, q) whose squares add to its information.

        Both are moments: in a row's cell, less those in the window where it was seen. What a cell
        hides about its value is information lost (Louis's formula).
        """
        grid, masses = self.model.grid, self.model.grid.masses(self.log_density)[:, 0]
        own, basis = basis[: grid.n_exact], basis[grid.n_exact :]
        weighted, counts = masses[:, None] * basis, grid.cells.weights[grid.n_exact :]
        seen, held = grid.windows @ masses, grid.cover @ masses
        overall = grid.windows @ weighted / seen[:, None]
        means = grid.cover @ weighted / held[:, None]
        rates = (grid.entering / seen) @ grid.windows - grid.covering @ (counts / held)
        return (
            np.concatenate([own, means]) - overall[grid.window_of],
            np.concatenate([basis, overall, means]),
            np.concatenate([masses * rates, -grid.entering, counts]),
        )


@quiet
def _maximise(
    model: _Model, state: _State, penalty: Penalty
) -> tuple[_State, Float[np.ndarray, "p p"]]:
    """Damped Newton ascent: the maximiser, and the inverse of the penalised information.

    `numerics.newton` is for a few parameters in a box. Here are dozens, and no time for its `eigh`.
    """
    weights, curvature = model.grid.cells.weights, penalty.T @ penalty

    def objective(state: _State) -> float:
        return weights @ state.logs - (bends := penalty @ state.theta) @ bends / 2

    value = objective(state)
    for _ in range(_NEWTON_STEPS):
        scores, information = state.derivatives
        inverse = _inverse(information, curvature)
        gradient = weights @ scores - (penalty @ state.theta) @ penalty
        step = inverse @ gradient
        if not gradient @ step > _CONVERGED:
            break
        for _ in range(_SHORTENINGS):
            trial = model.at(state.theta + step)
            if (reached := objective(trial)) >= value:
                state, value = trial, reached
                break
            step /= 3
        else:
            break
    return state, inverse


def _inverse(information: np.ndarray, penalty: np.ndarray) -> Float[np.ndarray, "p p"]:
    """Far from the maximum, cells can leave a negative curvature, whose size still leads uphill."""
    from scipy.linalg import lapack

    root, failed = lapack.dpotrf(information + penalty, lower=True)
    if not failed:
        half = lapack.dtrtri(root, lower=True)[0]
        return half.T @ half
    curvatures, axes = np.linalg.eigh(np.nan_to_num(information))
    return np.linalg.inv(axes * abs(curvatures) @ axes.T + penalty)
