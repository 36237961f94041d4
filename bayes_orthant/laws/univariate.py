"""The questions that only a law of one column answers, and its quick way to the others."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy.special import expit, log_expit

from bayes_orthant.errors import ConvergenceWarning, warn
from bayes_orthant.laws.base import Law, Outline, Points, least_where
from bayes_orthant.laws.tables import CountTable, CurveTable, log_tail
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.axis import ORDER, Axis, LogFunction, Vector
from bayes_orthant.numerics.masses import choose, flushed_exp, log_total

Table = CountTable | CurveTable

# A table whose mass is further from 1 has missed something, and is not used.
_MASS_TOLERANCE = 1e-7
# Under this the laws' own probabilities have no relative accuracy.
_FAR_TAIL = 1e-15
_EXPECTATION_TOLERANCE = 1e-4  # of E|function(X)|, over which an unfinished integral warns


@dataclass(frozen=True, eq=False)
class Discretised:
    """For each of m laws, the log density at the axis's nodes, and at the point masses."""

    axis: Axis
    logs: Float[np.ndarray, "*m nodes"]
    points: Float[np.ndarray, " points"]
    log_point_masses: Float[np.ndarray, "*m points"]

    @staticmethod
    @quiet
    def of(log_density: LogFunction, axis: Axis, points: Vector, **aims: float) -> "Discretised":
        """The axis is refined until it resolves every law; `aims` are those of `Axis.tabulate`."""
        axis, logs = axis.tabulate(log_density, False, **aims)
        at_points = log_density(points) if len(points) else logs[..., :0]
        return Discretised(axis, logs, points, at_points)

    @quiet
    def moments(self, order: float) -> Float[np.ndarray, " *m"]:
        """E X^order; inf where it diverges. Order 0 gives the mass that the rule finds."""
        smooth = np.exp(log_total(self.axis.log_masses(self.logs, order)))
        return smooth + np.exp(self.log_point_masses) @ self.points**order

    @quiet
    def mean_and_deviation(self) -> tuple[float, float]:
        """Of one law. Unlike the variance, they are doubles in any units."""
        mean = float(self.moments(1) / (mass := self.moments(0)))
        if mean == np.inf:
            return mean, mean
        smooth = self.axis.log_masses(self.logs + 2 * np.log(abs(self.axis.nodes - mean)))
        at_points = self.log_point_masses + 2 * np.log(abs(self.points - mean))
        return mean, float(np.exp(log_total(np.append(smooth, at_points)) / 2) / np.sqrt(mass))

    @quiet
    def quantiles(self, levels: Float[np.ndarray, " k"]) -> Float[np.ndarray, "m k"]:
        """The least x at which each distribution function reaches each level."""
        m, edges = len(self.logs), self.axis.edges
        masses = flushed_exp(self.axis.log_masses(self.logs)).reshape(m, -1, ORDER)
        # The point masses lie on edges, so they and the panels fall into one order.
        count, places = len(self.points), np.append(self.points, edges[:-1])
        order = np.argsort(places, kind="stable")
        cells = np.hstack([np.exp(self.log_point_masses), masses.sum(axis=2)])[:, order]
        rows = np.repeat(np.arange(m), len(levels))
        cell, within = choose(cells, rows, np.tile(levels * (1 - 1e-12), m))
        x, panel = places[order[cell]], order[cell] - count
        smooth = panel >= 0
        rows, panel = rows[smooth], panel[smooth]
        x[smooth] = self.axis.quantile_within(panel, masses[rows, panel], within[smooth])
        return x.reshape(m, len(levels))


def tabulate(
    function: LogFunction, kind: str, outline: Outline, sf: LogFunction | None = None
) -> Table | None:
    """The table of a log density, if one would pay. It is filled when it is first read."""
    if outline.costly:
        return None
    if kind == "continuous":
        return CurveTable(function, outline, sf)
    return CountTable.of(function, outline)


def completed(values: Vector, x: Vector, function: LogFunction) -> Vector:
    """A table's values at x, with the function's own where it has none."""
    if len(missing := np.flatnonzero(np.isnan(values))):
        distinct, inverse = np.unique(x[missing], return_inverse=True)
        values[missing] = function(distinct)[inverse]
    return values


@dataclass(frozen=True, eq=False)
class Univariate:
    """A law of one column, with no mass outside `bounds`, read from its table where it can be."""

    law: Law
    kind: str
    bounds: tuple[float, float]

    @cached_property
    def outline(self) -> Outline:
        return self.law.outline(0).of_column(self.kind, self.bounds)

    @cached_property
    def table(self) -> Table | None:
        def sf(x: Vector) -> Vector:
            return self.law.probability(x[:, None], above=True)

        table = tabulate(self._exact, self.kind, self.outline, sf)
        return table if table is not None and abs(table.log_mass) < _MASS_TOLERANCE else None

    def log_density(self, x: Vector) -> Vector:
        """At points of the support."""
        if self.table is None:
            return self._exact(x)
        return completed(self.table.log_density(x), x, self._exact)

    @quiet
    def probability(self, x: Points, above: bool) -> Vector:
        """As `Law.probability`."""
        values = x[:, 0] if self.kind == "continuous" else np.floor(x[:, 0])
        odds = self._log_odds(values)
        shares = expit(-odds if above else odds)
        return completed(
            shares, values, lambda x: self.law.probability(x[:, None], above).clip(0, 1)
        )

    @quiet
    def log_probability(self, x: Vector, above: bool) -> Vector:
        """The log of `probability`, right also where that underflows."""
        odds = self._log_odds(x)
        logs = log_expit(-odds if above else odds)
        off_table = np.flatnonzero(~np.isfinite(odds))
        logs[off_table] = np.log(self.probability(x[off_table, None], above))
        low, high = self.bounds
        far = off_table[(logs[off_table] < np.log(_FAR_TAIL))]
        logs[far[(x[far] >= low) & (x[far] < high)]] = np.nan
        return completed(logs, x, lambda x: log_tail(self._exact, self.kind, x, above))

    @quiet
    def quantile(self, levels: Vector, above: bool = False) -> Vector:
        """The least x with P(X ≤ x) ≥ level, or, if `above`, with P(X > x) ≤ level."""
        if self.table is None:
            x = np.full(len(levels), np.nan)
        else:
            # The slack lets a level that is a step of the distribution function find that step.
            odds = (1 - 4e-16 - levels) / levels if above else levels / (1 + 4e-16 - levels)
            x = self.table.solve(np.log(odds, out=odds) - 1e-12)
        low, high = self.bounds
        x[levels == 0], x[levels == 1] = (high, low) if above else (low, high)
        return completed(x, levels, lambda levels: self._bisected(levels, above)).clip(low, high)

    @cached_property
    def rule(self) -> Discretised:
        """The law on a rule that resolves its density."""
        return Discretised.of(self.log_density, self.outline.axis(self.kind), self.outline.points)

    @quiet
    def expect(self, function: Callable[[Vector], Vector], low: float, high: float) -> float:
        """E[function(X); low ≤ X ≤ high], by a rule that is refined on the product."""

        def values(x: Vector, logs: Vector) -> Vector:
            # The rule reaches far beyond where a function was meant to go.
            used, found = (x >= low) & (x <= high) & (logs > -600), np.zeros(len(x))
            found[used] = function(x[used]) if used.any() else 0
            return found

        def log_part(sign: int) -> LogFunction:
            def logs_of_product(x: Vector) -> Vector:
                logs = self.log_density(x)
                return logs + np.log(np.maximum(sign * values(x, logs), 0))

            return logs_of_product

        ends = (low, high) if self.kind == "continuous" else (np.ceil(low), np.floor(high) + 1)
        axis, logs = self.rule.axis.cut_at(ends), self.rule.log_point_masses
        parts, error = [np.exp(logs) @ values(self.outline.points, logs)], 0.0
        for sign in (1, -1):
            finer, logs = axis.tabulate(log_part(sign), jumps=True)
            parts.append(sign * np.exp(log_total(finer.log_masses(logs))))
            error += abs(parts[-1]) * finer.error(logs)
        if error > _EXPECTATION_TOLERANCE * np.abs(parts).sum():
            warn(
                f"func is too rough to integrate: its expectation may be off by {error:.1g}."
                " Compare it with a mean over draws from sample().",
                ConvergenceWarning,
            )
        return float(sum(parts))

    def _bisected(self, levels: Vector, above: bool) -> Vector:
        """`quantile` where the table has no answer, at levels between 0 and 1."""
        # Each level is sought in the tail in which it is small.
        small = levels <= 0.5
        upper = small if above else ~small
        # The slack lets a level that is a step of the distribution function, rounded, find it.
        slack = np.where(upper, 1, -1)
        goal = np.where(small, levels, 1 - levels + 4e-16 * slack) * (1 + 1e-12 * slack)

        def is_reached(x: Vector) -> np.ndarray:
            reached = np.empty(len(levels), bool)
            if upper.any():
                reached[upper] = self.probability(x[upper, None], above=True) <= goal[upper]
            if not upper.all():
                reached[~upper] = self.probability(x[~upper, None], above=False) >= goal[~upper]
            return reached

        return least_where(is_reached, levels.shape, greatest=1e300)

    def _exact(self, x: Vector) -> Vector:
        return self.law.log_density(x[:, None]) if len(x) else np.empty(0)

    def _log_odds(self, x: Vector) -> Vector:
        return np.full(len(x), np.nan) if self.table is None else self.table.log_odds(x)
