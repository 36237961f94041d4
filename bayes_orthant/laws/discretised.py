"""Laws of one column, held at the nodes of one rule and at their point masses."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.axis import ORDER, Axis, LogFunction, Vector
from bayes_orthant.numerics.masses import choose, flushed_exp, log_total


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
