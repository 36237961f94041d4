"""Laws of one or two columns, integrated on adaptive Gauss panels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from bayes_orthant.laws.base import Columns, Moments, Points, joined
from bayes_orthant.laws.numeric import Integrand, Numeric
from bayes_orthant.numerics.arrays import Arr, namespace
from bayes_orthant.numerics.axis import ORDER, Axis
from bayes_orthant.numerics.masses import blocks, choose, log_total, unit_masses
from bayes_orthant.numerics.quadrature import gauss_in_log

# A plane stops refining at this many points, or this many pairs summed.
_MAX_POINTS = 8e6
_MAX_PAIRS = 4e9


@dataclass(frozen=True, eq=False)
class Line(Numeric):
    """One column."""

    @cached_property
    def _table(self) -> tuple[Axis, np.ndarray]:
        return self.integrand.axes[0].tabulate(lambda x: self.integrand.log_function(x[:, None]))

    @cached_property
    def _masses(self) -> np.ndarray:
        return unit_masses(Axis.log_masses(*self._table))

    @cached_property
    def log_mass(self) -> float:
        return float(log_total(Axis.log_masses(*self._table)))

    @property
    def error(self) -> float:
        return float(Axis.error(*self._table))

    def of(self, integrand: Integrand) -> Numeric:
        return Line(integrand)

    def probability(self, x: Points, above: bool) -> Float[np.ndarray, " m"]:
        return self._table[0].cumulative(self._masses, x[:, 0], above)

    def moments(self) -> Moments:
        mean, variance = Axis.moments(*self._table)
        return mean.reshape(1), variance.reshape(1, 1)

    def sample(self, rng: np.random.Generator, size: int) -> Points:
        rows = np.zeros(size, int)
        return self._table[0].quantile(self._masses[None], rows, rng.random(size))[:, None]


@dataclass(frozen=True, eq=False)
class Plane(Numeric):
    """Two columns."""

    @cached_property
    def _table(self) -> tuple[list[Axis], np.ndarray, float]:
        """The refined axes, the function's logs on their grid, and the last change of its mass."""
        axes, jumps = list(self.integrand.axes), self.integrand.jumps
        previous = np.inf
        for _ in range(12):
            if jumps:
                axes = [Axis("continuous", np.union1d(axes[0].edges, axes[1].edges))] * 2
            logs = self.integrand.tabulate([axis.nodes for axis in axes])
            log_masses = logs + axes[0].log_weights[:, None] + axes[1].log_weights
            total = float(log_total(log_masses, axis=None))
            change, previous, used = abs(total - previous), total, axes
            if not np.isfinite(total):
                break
            masses = np.exp(log_masses - total)
            errors = [axes[0].panel_errors(masses.T).sum(0), axes[1].panel_errors(masses).sum(0)]
            # Gauss's rule is of twice the order of the polynomial whose error this is.
            rough = [error > 1e-6 for error in errors]
            if not (rough[0].any() or rough[1].any()):
                change = min(change, 1e-7)
                break
            axes = [axis.split(panels) for axis, panels in zip(axes, rough, strict=True)]
            points = len(axes[0].nodes) * len(axes[1].nodes)
            pairs = 0 if self.integrand.on_grid else points * self.integrand.cost
            if change < 1e-8 or points > _MAX_POINTS or pairs > _MAX_PAIRS:
                change = min(change, errors[0].sum() + errors[1].sum())
                break
        return used, logs, change

    @cached_property
    def _sections(self) -> list[np.ndarray]:
        """For each column, the function's log integral over the other, at the nodes."""
        return [log_total(self._with_tails(1)), log_total(self._with_tails(0))]

    def _with_tails(self, column: int) -> np.ndarray:
        """Log node masses along one column, for each node of the other."""
        axes, logs, _ = self._table
        logs = logs if column else logs.T
        masses, plain = axes[column].log_masses(logs), logs + axes[column].log_weights
        # Far out, a ridge may leave the grid while it still rises. That holds nothing.
        shares = log_total(plain) + axes[1 - column].log_weights
        negligible = (shares < shares.max() - 200)[:, None]
        return np.where(negligible & np.isposinf(masses), plain, masses)

    @cached_property
    def _masses(self) -> np.ndarray:
        axes, logs, _ = self._table
        log_masses = axes[0].log_masses(self._with_tails(1).T).T
        # The same holds across the ridge.
        plain = logs + axes[0].log_weights[:, None] + axes[1].log_weights
        log_masses = np.where(log_masses < np.inf, log_masses, plain)
        return unit_masses(log_masses.ravel()).reshape(logs.shape)

    @cached_property
    def log_mass(self) -> float:
        axis, section = self._table[0][0], self._sections[0]
        if self.integrand.jumps:
            section = self.log_section((0,), axis.nodes[:, None])
        return float(log_total(axis.log_masses(section)))

    @property
    def error(self) -> float:
        return self._table[2]

    def rule(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        axis = self._table[0][columns[0]]
        return axis.nodes[:, None], axis.log_weights

    def of(self, integrand: Integrand) -> Numeric:
        return Line(integrand)

    def log_section(self, keep: Columns, x: Float[Arr, "m k"]) -> Float[Arr, " m"]:
        if not isinstance(x, np.ndarray):
            return super().log_section(keep, x)
        axis = self._table[0][1 - keep[0]]
        parts = [self._section(keep, axis, x[rows, 0]) for rows in blocks(len(x), len(axis.nodes))]
        return namespace(x)[0].concatenate(parts)

    def _section(self, keep: Columns, axis: Axis, x: np.ndarray) -> np.ndarray:
        grid = [x, axis.nodes] if keep == (0,) else [axis.nodes, x]
        logs = np.moveaxis(self.integrand.tabulate(grid), keep[0], 0)
        masses = axis.log_masses(logs)
        # If the mass is finite, a tail that seems to diverge is a far ridge leaving the grid.
        if (self._sections[keep[0]] < np.inf).all():
            masses = np.where(masses < np.inf, masses, logs + axis.log_weights)
        panels = log_total(masses.reshape(len(x), -1, ORDER))
        if self.integrand.jumps:
            # The panel that the diagonal crosses is integrated on each side of it.
            panel, _ = axis.locate(x)
            low, high = axis.edges[panel], axis.edges[panel + 1]
            cut = np.flatnonzero((low < x) & (x < high))
            sides = gauss_in_log(low[cut], x[cut], ORDER), gauss_in_log(x[cut], high[cut], ORDER)
            nodes, weights = np.concatenate(sides, axis=-1)
            points = joined(keep, x[cut, None, None], nodes[..., None])
            values = self.integrand.log_function(points).reshape(nodes.shape)
            panels[cut, panel[cut]] = log_total(values + np.log(weights))
        return log_total(panels)

    def probability(self, x: Points, above: bool) -> Float[np.ndarray, " m"]:
        axes, result = self._table[0], np.empty(len(x))
        for rows in blocks(len(x), max(self._masses.shape)):
            first, second = (axis.shares(x[rows, k], above) for k, axis in enumerate(axes))
            result[rows] = np.einsum("mg,mg->m", first @ self._masses, second)
        return result

    def moments(self) -> Moments:
        axes = self._table[0]
        mean, variance = np.array(list(map(Axis.moments, axes, self._sections))).T
        cross = np.inf
        if np.isfinite(mean).all():
            cross = (axes[0].nodes - mean[0]) @ self._masses @ (axes[1].nodes - mean[1])
        return mean, np.array([[variance[0], cross], [cross, variance[1]]])

    def sample(self, rng: np.random.Generator, size: int) -> Points:
        first, second = self._table[0]
        levels, draws = rng.random((size, 2)), np.empty((size, 2))
        outer = self._masses.sum(axis=1)[None]
        draws[:, 0] = first.quantile(outer, np.zeros(size, int), levels[:, 0])
        cells = self._masses.reshape(-1, ORDER, len(second.edges) - 1, ORDER)
        strips = cells.sum(axis=3)
        for rows in blocks(size, strips[0].size):
            panel, factors = first.interpolation(draws[rows, 0])
            along = np.einsum("sq,sqp->sp", factors, strips[panel])
            other, within = choose(along, np.arange(len(panel)), levels[rows, 1])
            masses = np.einsum("sq,sqr->sr", factors, cells[panel, :, other])
            draws[rows, 1] = second.quantile_within(other, masses, within)
        return draws
