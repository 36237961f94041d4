"""Log-spline densities by penalised likelihood of cells.

They follow a smooth density more closely than a kernel can, at the boundary too. The penalty is
on the third derivative, so the smoothest member is a normal law in the shifted log. Where the
data suggest a cusp, further fits have a corner there that is not penalised.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_orthant.auto.grid import Grid
from bayes_orthant.auto.imputation import Imputed
from bayes_orthant.auto.tuning import TUNING
from bayes_orthant.data.cells import Cells
from bayes_orthant.laws.log_spline import LogSpline, ShiftedLog, tail_penalty
from bayes_orthant.numerics.arrays import quiet

_END_EDGES = 2.0 ** np.arange(-12, 2.1, 1)
_NEWTON_STEPS = 30
_CLEAR_LOSS = 2.0
_CORNER_LEVELS = np.linspace(0.03, 0.97, 48)
# A corner is tried if it promises this gain in nats.
_LEAST_GAIN = 2.0
# Each penalty smooths about as a kernel of this many standard deviations would.
_WIDTHS = 0.9 * 1.6 ** -np.arange(9.0)
# A step of one Newton iteration understates the loss of a value that alone holds up its bump.
_LARGE_OPTIMISM, _BEYOND_ONE_STEP = 0.7, 20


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
    seen = (points.x >= cells.entry.min()) & (points.x <= last)
    x, shares = points.x[seen], points.weights[seen] / points.weights[seen].sum()
    if not len(x) or x[0] == x[-1]:
        return
    ceiling = cells.high + shift * (cells.high - median)
    scale = ShiftedLog(float(shift * median), float(x[0]), float(x[-1]), float(ceiling))
    t, log_slopes = scale.forward(x)
    knots = _knots(t, shares, points.widths[seen] * np.exp(log_slopes), n)
    spread = np.sqrt(shares @ (t - shares @ t) ** 2)
    model = _Model.of(cells, scale, knots)
    path = list(_path(model, spread))
    yield from (fit for fit, _, _ in path)
    if not path:
        return
    # A fit somewhat smoother than the best has not yet bent itself round a cusp.
    best = int(np.argmax([_score(fit, cells) for fit, _, _ in path]))
    places = t[np.searchsorted(np.cumsum(shares), _CORNER_LEVELS + 1e-9)]
    corner = _likeliest_corner(
        *path[max(best - 1, 0)][1:], np.unique(places[places * (1 - places) > 0])
    )
    if corner is not None:
        knots = np.union1d(knots[(abs(knots - corner) > 1e-3) | (knots % 1 == 0)], corner)
        yield from (fit for fit, _, _ in _path(_Model.of(cells, scale, knots, corner), spread))


def _score(fit: SplineFit, cells: Cells) -> float:
    return (fit.logs - fit.optimism) @ cells.weights - TUNING.spline_freedom * fit.freedom


def _path(model: "_Model", spread: float) -> Iterator[tuple[SplineFit, "_State", np.ndarray]]:
    """Each fit, its maximiser and its penalty, until the score has clearly turned down."""
    cells, size = model.grid.cells, len(model.roughness)
    state, best = model.at(np.zeros(size)), -np.inf
    for width in spread * _WIDTHS:
        penalty = cells.weights.sum() * (width**6 / spread * model.roughness + 1e-12 * np.eye(size))
        state, inverse = _maximise(model, state, penalty)
        if not np.isfinite(inverse).all():
            return
        # Leaving an observation out moves the fit by about one Newton step.
        optimism = np.vecdot(state.scores @ inverse, state.scores) * np.minimum(cells.weights, 1)
        optimism += _BEYOND_ONE_STEP * np.maximum(optimism - _LARGE_OPTIMISM, 0)
        freedom = float(np.sum(inverse * state.information))
        law = LogSpline(
            model.scale, np.append(0, model.knots), model.powers @ state.theta, cells.high
        )
        fit = SplineFit(law, state.logs, optimism, freedom, model.has_cusp)
        yield fit, state, penalty
        best = max(best, score := _score(fit, cells))
        if not score > best - _CLEAR_LOSS:
            return


@quiet
def _likeliest_corner(state: "_State", penalty: np.ndarray, places: np.ndarray) -> float | None:
    """Where a downward bend would gain most by Rao's score test, if it would gain enough."""
    model, p = state.model, len(state.theta)
    bends = np.maximum(model.t[:, None] - places, 0)
    wider = replace(state, model=replace(model, basis=np.hstack([model.basis, bends])))
    slopes, cross = model.grid.cells.weights @ wider.scores[:, p:], wider.information[:p, p:]
    explained = (cross * np.linalg.solve(wider.information[:p, :p] + penalty, cross)).sum(axis=0)
    gains = np.minimum(slopes, 0) ** 2 / (wider.information.diagonal()[p:] - explained) / 2
    return float(places[np.argmax(gains.round(6))]) if gains.max(initial=0) > _LEAST_GAIN else None


def _knots(t: np.ndarray, shares: np.ndarray, steps: np.ndarray, n: float) -> np.ndarray:
    """From 0 to 1, spaced half evenly and half by rank, and no closer than the record's steps."""
    ranks = np.cumsum(shares) - shares / 2
    position = (t + (ranks - ranks[0]) / (ranks[-1] - ranks[0])) / 2
    pieces = int(np.clip(8 * n**0.2, 8, 48))
    in_steps = np.diff(t) / ((steps[1:] + steps[:-1]) / 2 + 1e-300)
    position = np.append(0, np.cumsum(np.minimum(np.diff(position) * pieces, in_steps)))
    inner = np.linspace(0, position[-1], max(round(position[-1]), 1) + 1)[1:-1]
    return np.unique(np.concatenate([[0], np.interp(inner, position, t), [1]]))


def _mesh(knots: np.ndarray) -> np.ndarray:
    """Panels of half a piece, graded towards both ends of the data and on into the tails."""
    near = _END_EDGES[_END_EDGES < 1 / 32][::2]
    middles = (knots[1:] + knots[:-1]) / 2
    return np.concatenate([-_END_EDGES, near, knots, middles, 1 - near, 1 + _END_EDGES])


def _basis(
    knots: np.ndarray,
) -> tuple[Float[np.ndarray, "4 pieces p"], Float[np.ndarray, "p p"]]:
    """The cubic B-splines but the first, as powers on each piece, and their penalty matrix."""
    from scipy.interpolate import BSpline

    padded = np.concatenate([[0] * 3, knots, [1] * 3])
    spline = BSpline.construct_fast(padded, np.eye(len(knots) + 2)[:, 1:].copy(), 3)
    powers = np.array([spline(np.append(0, knots), nu=r) / f for r, f in enumerate((1, 1, 2, 6))])
    powers[2:, [0, -1]] = 0
    third = 6 * powers[3, 1:-1]
    return powers, third.T * np.diff(knots) @ third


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
    roughness: Float[np.ndarray, "p p"]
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
            powers, roughness = np.dstack([powers, bend]), np.pad(roughness, (0, 1))
        grid = Grid.of(cells, scale.inverse(_mesh(knots)), scale.shift, spanning=True)
        t, log_slopes = scale.forward(grid.nodes)
        basis, offset = _evaluate(powers, knots, t), log_slopes - tail_penalty(t)
        return _Model(scale, knots, powers, roughness, corner is not None, grid, t, basis, offset)

    def at(self, theta: Float[np.ndarray, " p"]) -> "_State":
        grid, exact = self.grid, self.grid.n_exact
        logs = self.basis @ theta + self.offset
        logs = (logs - (logs[exact:] + grid.log_weights[exact:]).max())[:, None]
        return _State(self, theta, logs, grid.log_likelihoods(logs)[:, 0])


@dataclass(frozen=True, eq=False)
class _State:
    """The rows' log likelihoods at one theta, with their derivatives."""

    model: _Model
    theta: Float[np.ndarray, " p"]
    log_density: Float[np.ndarray, "nodes 1"]
    logs: Float[np.ndarray, " rows"]

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        grid, exact, weights = (
            self.model.grid,
            self.model.grid.n_exact,
            self.model.grid.cells.weights,
        )
        basis, masses = self.model.basis[exact:], grid.masses(self.log_density)

        def within(sets: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The basis's mean in each set of nodes, and its covariances summed over `counts`."""
            totals = sets @ masses
            means = sets @ (masses * basis) / totals
            expected = masses * (sets.T @ (counts[:, None] / totals))
            return means, basis.T @ (expected * basis) - means.T * counts @ means

        overall, information = within(grid.windows, np.bincount(grid.window_of, weights))
        own = self.model.basis[:exact]
        if exact < len(weights):
            # What a cell hides about its value is information lost (Louis's formula). Far from the
            # maximum that can leave a negative curvature, whose size still gives a step uphill.
            means, lost = within(grid.cover, weights[exact:])
            curvatures, axes = np.linalg.eigh(np.nan_to_num(information - lost))
            own, information = np.concatenate([own, means]), axes * abs(curvatures) @ axes.T
        return own - overall[grid.window_of], information

    @property
    def scores(self) -> Float[np.ndarray, "rows p"]:
        return self._moments[0]

    @property
    def information(self) -> Float[np.ndarray, "p p"]:
        return self._moments[1]


@quiet
def _maximise(
    model: _Model, state: _State, penalty: Float[np.ndarray, "p p"]
) -> tuple[_State, Float[np.ndarray, "p p"]]:
    """Damped Newton ascent: the maximiser, and the inverse of the penalised information."""
    weights = model.grid.cells.weights

    def objective(state: _State) -> float:
        return weights @ state.logs - state.theta @ penalty @ state.theta / 2

    value = objective(state)
    for _ in range(_NEWTON_STEPS):
        inverse = np.linalg.inv(state.information + penalty)
        gradient = weights @ state.scores - penalty @ state.theta
        step = inverse @ gradient
        if not gradient @ step > 1e-2:
            break
        for _ in range(20):
            trial = model.at(state.theta + step)
            if (reached := objective(trial)) >= value:
                state, value = trial, reached
                break
            step /= 3
        else:
            break
    return state, inverse
