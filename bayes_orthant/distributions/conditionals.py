"""One column's conditional laws at many rows of the others, on one rule."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from bayes_orthant.distributions.base import Along
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.axis import ORDER, Axis, Vector
from bayes_orthant.numerics.masses import choose, log_total


@dataclass(frozen=True, eq=False)
class Conditionals:
    """For each row, the joint log density at the axis's nodes and at the column's point masses."""

    axis: Axis
    logs: Float[np.ndarray, "m nodes"]
    points: Float[np.ndarray, " points"]
    at_points: Float[np.ndarray, "m points"]

    @staticmethod
    def of(along: Along, axis: Axis, points: Float[np.ndarray, " points"]) -> "Conditionals":
        """The axis is refined until it resolves every row."""
        axis, logs = axis.tabulate(along)
        return Conditionals(axis, logs, points, along(points) if len(points) else logs[:, :0])

    @cached_property
    def _log_masses(self) -> Float[np.ndarray, "m nodes"]:
        return self.axis.log_masses(self.logs)

    @cached_property
    @quiet
    def log_evidence(self) -> Vector:
        """The log density of each row's given values."""
        return np.logaddexp(log_total(self._log_masses), log_total(self.at_points))

    @quiet
    def means(self) -> Vector:
        """The conditional means; inf where they diverge."""
        smooth = log_total(self.axis.log_masses(self.logs, power=1))
        return np.exp(smooth - self.log_evidence) + self._point_masses @ self.points

    @quiet
    def quantiles(self, levels: Float[np.ndarray, " k"]) -> Float[np.ndarray, "m k"]:
        """The least x at which each row's distribution function reaches each level."""
        m, edges = len(self.logs), self.axis.edges
        masses = np.exp(self._log_masses - self.log_evidence[:, None]).reshape(m, -1, ORDER)
        # The point masses lie on edges, so they and the panels fall into one order.
        count, places = len(self.points), np.append(self.points, edges[:-1])
        order = np.argsort(places, kind="stable")
        cells = np.hstack([self._point_masses, masses.sum(axis=2)])[:, order]
        rows = np.repeat(np.arange(m), len(levels))
        cell, within = choose(cells, rows, np.tile(levels * (1 - 1e-12), m))
        x, panel = places[order[cell]], order[cell] - count
        smooth = panel >= 0
        rows, panel = rows[smooth], panel[smooth]
        x[smooth] = self.axis.quantile_within(panel, masses[rows, panel], within[smooth])
        return x.reshape(m, len(levels))

    @cached_property
    def _point_masses(self) -> Float[np.ndarray, "m points"]:
        return np.exp(self.at_points - self.log_evidence[:, None])
