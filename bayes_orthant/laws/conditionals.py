"""One column's conditional laws at many rows of the others, on one rule."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from bayes_orthant.laws.base import Along
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.axis import ORDER, Axis, Vector
from bayes_orthant.numerics.masses import choose, flushed_exp, log_total

# Of the bound on a panel's error; the probabilities themselves are good to about 1e-8.
_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Conditionals:
    """For each row, the log density at the axis's nodes, and the point masses' probabilities."""

    axis: Axis
    logs: Float[np.ndarray, "m nodes"]
    points: Float[np.ndarray, " points"]
    point_masses: Float[np.ndarray, "m points"]

    @staticmethod
    @quiet
    def of(along: Along, axis: Axis, points: Vector, least_mass: float) -> "Conditionals":
        """The axis is refined until it resolves every row, out to tails of `least_mass`."""
        axis, logs = axis.tabulate(
            lambda x: np.log(along.densities(x)), tolerance=_TOLERANCE, least_mass=least_mass
        )
        return Conditionals(
            axis, logs, points, along.densities(points) if len(points) else logs[:, :0]
        )

    @cached_property
    def _masses(self) -> Float[np.ndarray, "m nodes"]:
        return flushed_exp(self.axis.log_masses(self.logs))

    @property
    def totals(self) -> Vector:
        """The mass that the rule finds in each row, which should be 1."""
        return self._masses.sum(axis=1) + self.point_masses.sum(axis=1)

    @quiet
    def means(self) -> Vector:
        """The conditional means; inf where they diverge."""
        smooth = np.exp(log_total(self.axis.log_masses(self.logs, power=1)))
        return (smooth + self.point_masses @ self.points) / self.totals

    @quiet
    def quantiles(self, levels: Float[np.ndarray, " k"]) -> Float[np.ndarray, "m k"]:
        """The least x at which each row's distribution function reaches each level."""
        m, edges = len(self.logs), self.axis.edges
        masses = self._masses.reshape(m, -1, ORDER)
        # The point masses lie on edges, so they and the panels fall into one order.
        count, places = len(self.points), np.append(self.points, edges[:-1])
        order = np.argsort(places, kind="stable")
        cells = np.hstack([self.point_masses, masses.sum(axis=2)])[:, order]
        rows = np.repeat(np.arange(m), len(levels))
        cell, within = choose(cells, rows, np.tile(levels * (1 - 1e-12), m))
        x, panel = places[order[cell]], order[cell] - count
        smooth = panel >= 0
        rows, panel = rows[smooth], panel[smooth]
        x[smooth] = self.axis.quantile_within(panel, masses[rows, panel], within[smooth])
        return x.reshape(m, len(levels))
