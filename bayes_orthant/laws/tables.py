"""Tables of one column's log density and of its log odds, log P(X ≤ x) − log P(X > x).

The log odds give both tails to full relative accuracy, and their inverse gives the quantiles.
A table answers NaN wherever it cannot vouch for a value.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_orthant.laws.base import Outline
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.axis import ORDER, Axis, LogFunction, Vector
from bayes_orthant.numerics.masses import blocks, log_total
from bayes_orthant.numerics.piecewise import Piecewise, finder, subdivided
from bayes_orthant.numerics.quadrature import gauss_in_log, log_trapezoid

UNDERFLOW = -746.0
_FLOOR = -800.0  # of log(x f(x)), under which a panel is not refined
_CELL_RANGE = 12.0  # of the log density over a cell, which Gauss's rule then integrates to 1e-11
_CELL_ROUNDS, _MOST_CELLS = 10, 1 << 17  # of splitting in up to 32, which reach the rounding of x
_FEWEST_COUNTS, _MOST_COUNTS = 1 << 10, 1 << 16

_OUTWARD = np.array([False, True])
_STEPS = log_trapezoid(-37, 6.6, 0.35)
_COUNT_STEPS = Axis("count", np.append(np.arange(0.0, 96, ORDER), 96 * 2.0 ** np.arange(36)))


@quiet
def log_tail(
    log_density: LogFunction, kind: str, x: Vector, above: bool | Bool[np.ndarray, " m"]
) -> Vector:
    """log P(X > x) where `above`, else log P(X ≤ x), if the density only falls away from x.

    The nodes recede from x geometrically, so one rule serves a decay at any rate.
    """
    continuous = kind == "continuous"
    steps, weights = _STEPS if continuous else (_COUNT_STEPS.nodes, _COUNT_STEPS.weights)
    tails, upward = np.empty(len(x)), np.broadcast_to(above, x.shape)[:, None]
    for some in blocks(len(x), 16 * len(steps)):
        if continuous:
            # Not even the nearest node rounds to x, where a point mass may sit.
            nodes = x[some, None] * np.exp(np.where(upward[some], 1, -1) * (steps + 3e-16))
        else:
            nodes = np.floor(x[some, None]) + np.where(upward[some], steps + 1, -steps)
        inside = (nodes > 1e-300 if continuous else nodes >= 0) & (nodes < 1e300)
        logs = np.full(nodes.shape, -np.inf)
        if inside.any():
            logs[inside] = log_density(nodes[inside]) + (np.log(nodes[inside]) if continuous else 0)
        tails[some] = log_total(logs + np.log(weights))
    return tails


@dataclass(frozen=True, eq=False)
class CountTable:
    """The probabilities of the `size` counts from `first` on, which reach well past every bump."""

    function: LogFunction
    first: int
    size: int

    @staticmethod
    def of(function: LogFunction, outline: Outline) -> "CountTable | None":
        """None if the counts spread too widely to be listed."""
        first = int(np.min(outline.centres - 10 * outline.widths).clip(0))
        size = max(int(np.max(outline.centres + 10 * outline.widths)) - first, _FEWEST_COUNTS)
        return CountTable(function, first, size) if size <= _MOST_COUNTS else None

    @property
    def log_mass(self) -> float:
        return float(np.logaddexp(*self._tails[:, -1]))

    def log_density(self, x: Vector) -> Vector:
        return np.pad(self._logs, 1, constant_values=np.nan).take(self._rows(x))

    def log_odds(self, x: Vector) -> Vector:
        under = -np.inf if self.first == 0 else np.nan
        over = np.inf if self._tails[1, -1] < UNDERFLOW else np.nan
        return np.concatenate([[under], self._odds, [over]]).take(self._rows(x))

    def solve(self, odds: Vector) -> Vector:
        rows = finder(self._odds, odds, "left")(odds)
        return np.where(
            (rows < self.size) & ((rows > 0) | (self.first == 0)), self.first + rows, np.nan
        )

    def _rows(self, x: Vector) -> Int[np.ndarray, " m"]:
        """Places in a list that has one more entry at each end, for the counts beyond it."""
        return (np.floor(x) - (self.first - 1)).clip(0, self.size + 1).astype(np.intp)

    @cached_property
    def _logs(self) -> Vector:
        return self.function(self.first + np.arange(float(self.size)))

    @cached_property
    @quiet
    def _tails(self) -> Float[np.ndarray, "2 size"]:
        ends = self.first + np.array([-1.0, self.size - 1])
        under, over = log_tail(self.function, "count", ends, _OUTWARD)
        below = np.logaddexp.accumulate(np.append(under, self._logs))[1:]
        return np.stack([below, np.logaddexp.accumulate(np.append(over, self._logs[:0:-1]))[::-1]])

    @cached_property
    def _odds(self) -> Vector:
        return self._tails[0] - self._tails[1]


@dataclass(frozen=True, eq=False)
class CurveTable:
    """Polynomials through a continuous column's log density, and through its log odds.

    `sf`, the law's own, gives the mass beside a pole that is narrower than the rounding of x.
    """

    function: LogFunction
    outline: Outline
    sf: LogFunction | None = None

    @cached_property
    def density(self) -> Piecewise:
        return Piecewise.through(self.function, self.outline.axis("continuous").edges, _FLOOR)

    @cached_property
    def odds(self) -> Piecewise:
        span = self.density.edges.clip(*self._sums.edges[[0, -1]])
        return Piecewise.through(self._sums.log_odds, np.unique(span))

    @property
    def log_mass(self) -> float:
        return self._sums.log_mass

    def log_density(self, x: Vector) -> Vector:
        logs = self.density(x)
        for point, log_value in zip(*self._at_points, strict=True):
            logs[x == point] = log_value
        return logs

    def log_odds(self, x: Vector) -> Vector:
        odds, sums = self.odds(x), self._sums
        if len(missing := np.flatnonzero(np.isnan(odds))):
            odds[missing] = sums.log_odds(x[missing])
        return odds

    def solve(self, odds: Vector) -> Vector:
        x, sums = self.odds.solve(odds), self._sums
        if len(missing := np.flatnonzero(np.isnan(x))):
            # What a point mass at either end holds lies outside the polynomials.
            first, last = sums.edges[[0, -1]]
            at_zero, at_first, before_last, at_last = self._ends
            odds = odds[missing]
            on_first = (odds <= at_first) & np.isin(first, self.outline.points)
            on_last = (odds > before_last) & (odds <= at_last)
            x[missing] = np.select([odds <= at_zero, on_first, on_last], [0, first, last], np.nan)
        return x

    @cached_property
    def _ends(self) -> Vector:
        first, last = self._sums.edges[[0, -1]]
        return self._sums.log_odds(np.array([0, first, np.nextafter(last, 0), last]))

    @cached_property
    def _at_points(self) -> tuple[Vector, Vector]:
        points = np.union1d(self.outline.points, 0)
        return points, self.function(points)

    @cached_property
    def _sums(self) -> "_RunningSums":
        points = self.outline.points
        return _RunningSums.of(self, self.function(points) if len(points) else points)


@dataclass(frozen=True, eq=False)
class _RunningSums:
    """The integrals of a tabulated density, over cells in which it changes little.

    Attributes:
        panel: the panel in which each cell between `edges` lies.
        rough: the cells that no polynomial follows, or that are too steep, which the law weighs.
        below, above: log P(X ≤ edge) and log P(X ≥ edge), at each edge.
        beyond: the smooth part's log mass under the first edge, and over the last.
        log_scale: what brings the smooth part to the mass that the point masses leave it.
    """

    density: Piecewise
    edges: Vector
    panel: Int[np.ndarray, " cells"]
    rough: Int[np.ndarray, " few"]
    below: Vector
    above: Vector
    beyond: Float[np.ndarray, " 2"]
    log_zero: float
    log_scale: float
    log_mass: float

    @staticmethod
    @quiet
    def of(table: CurveTable, log_masses: Float[np.ndarray, " points"]) -> "_RunningSums":
        density, points = table.density, table.outline.points
        edges, panel, steep = _cells(density, points)
        at_edges, log_zero = np.full(len(edges), -np.inf), float(log_total(log_masses[points == 0]))
        at_edges[np.isin(edges, points)] = log_masses[np.isin(points, edges)]

        cells = _log_integrals(density, panel, edges[:-1], edges[1:])
        rough = np.flatnonzero((steep | (density.errors[panel] > 1e-5)) & (cells > np.log(1e-9)))
        if len(rough) and table.sf is not None:
            masses = np.subtract(*np.split(table.sf(edges[np.append(rough, rough + 1)]), 2))
            cells[rough] = np.log(np.maximum(masses - np.exp(at_edges[rough + 1]), 0))
        under, over = log_tail(table.function, "continuous", edges[[0, -1]], _OUTWARD)
        smooth = np.hstack([under, cells, over])
        log_smooth, log_points = log_total(smooth), log_total(log_masses)
        log_scale = np.log(-np.expm1(log_points)) - log_smooth
        log_scale = float(log_scale) if abs(log_scale) < 1 else 0.0
        smooth += log_scale

        below = np.logaddexp(np.logaddexp.accumulate(np.logaddexp(smooth[:-1], at_edges)), log_zero)
        above = np.logaddexp.accumulate(np.logaddexp(smooth[1:], at_edges)[::-1])[::-1]
        log_mass = float(np.logaddexp(log_smooth, log_points))
        scalars = log_zero, log_scale, log_mass
        return _RunningSums(density, edges, panel, rough, below, above, smooth[[0, -1]], *scalars)

    @quiet
    def log_odds(self, x: Vector) -> Vector:
        """By integrating the density's polynomials; NaN where the mass beyond them counts."""
        at_zero = self.log_zero - np.log(-np.expm1(self.log_zero))
        nothing_under = self.beyond[0] < max(UNDERFLOW, self.log_zero - 40)
        last = self.edges[-1]
        under, at_last = at_zero if nothing_under else np.nan, self.below[-1] - self.beyond[1]
        odds = np.select(
            [x < 0, x == 0, x < self.edges[0], x == last],
            [-np.inf, at_zero, under, at_last],
            np.inf if self.beyond[1] < UNDERFLOW else np.nan,
        )
        inside = np.flatnonzero((x >= self.edges[0]) & (x < last))
        for some in blocks(len(inside), 64 * ORDER):
            odds[inside[some]] = self._inside(x[inside[some]])
        return odds

    def _inside(self, x: Vector) -> Vector:
        cell = np.searchsorted(self.edges, x, side="right") - 1
        ends = np.stack([self.edges[cell], x]), np.stack([x, self.edges[cell + 1]])
        left, right = _log_integrals(self.density, self.panel[cell], *ends) + self.log_scale
        odds = np.logaddexp(self.below[cell], left) - np.logaddexp(self.above[cell + 1], right)
        return np.where(np.isin(cell, self.rough), np.nan, odds)


def _cells(
    density: Piecewise, points: Vector
) -> tuple[Vector, Int[np.ndarray, " cells"], Bool[np.ndarray, " cells"]]:
    """Edges, from where the mass begins to where it ends; each cell's panel; those still steep."""
    low, high, panel = density.edges[:-1], density.edges[1:], np.arange(len(density.values))
    for rounds_left in reversed(range(_CELL_ROUNDS)):
        x = np.column_stack([low, gauss_in_log(low, high, 3)[0], high])
        logs = density.within(panel[:, None], x) + np.log(x)
        alive, ranges = logs.max(axis=1) > _FLOOR, np.ptp(logs, axis=1) / _CELL_RANGE
        steep = alive & (ranges >= 1)
        parts = np.where(steep & (high - low > 1e-13 * high), ranges + 1, 1).clip(1, 32).astype(int)
        if not rounds_left or not len(low) < parts.sum() <= _MOST_CELLS:
            break
        (low, high), panel = subdivided(low, high, parts), np.repeat(panel, parts)
    kept = np.flatnonzero(alive | np.isin(low, points) | np.isin(high, points))
    span = slice(kept[0], kept[-1] + 1) if len(kept) else slice(1)
    return np.append(low[span], high[span][-1]), panel[span], steep[span]


def _log_integrals(
    density: Piecewise, panel: Int[np.ndarray, " m"], low: np.ndarray, high: np.ndarray
) -> Float[np.ndarray, "... m"]:
    nodes, weights = gauss_in_log(low, high, ORDER)
    return log_total(density.within(panel[:, None], nodes) + np.log(weights))
