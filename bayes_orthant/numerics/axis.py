"""A composite Gauss rule over the whole support of one column.

Functions are held as *node masses*, weight times value. The polynomial through a panel's nodes
then gives partial integrals and their inverses without evaluating the function again.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.masses import choose, log_total, safe_log, scaled_rows, unit_masses
from bayes_orthant.numerics.quadrature import gauss, gauss_in_log

ORDER = 12
_GAUSS_NODES, _GAUSS_WEIGHTS = gauss(-1.0, 1.0, ORDER)
_TO_COEFFICIENTS = np.linalg.inv(legendre.legvander(_GAUSS_NODES, ORDER - 1))
_TO_ENDS = legendre.legvander([-1, 1], ORDER - 1) @ _TO_COEFFICIENTS / _GAUSS_WEIGHTS
_CONTINUOUS_SHARES = legendre.legint(_TO_COEFFICIENTS, lbnd=-1) / _GAUSS_WEIGHTS
_INTEGRAL = legendre.legint(np.eye(ORDER))
_DERIVATIVE = np.pad(legendre.legder(np.eye(ORDER)), ((0, 2), (0, 0)))

# Continuous panels reach this factor beyond the bumps; a power law carries on from there.
_REACH = 1e60
# A panel of counts is summed term by term, or is long enough for rounded nodes to be distinct.
_SMOOTH_COUNTS = 8 * ORDER
_MOST_VALUES = 200_000 * ORDER
_MOST_GRADINGS = 700  # each triples a length, and so many span the range of doubles

LogFunction = Callable[[np.ndarray], np.ndarray]
AtNodes = Float[np.ndarray, "*batch nodes"]
Vector = Float[np.ndarray, " m"]


@dataclass(frozen=True, eq=False)
class Axis:
    """Panels between `edges`, each with ORDER nodes; discrete panels exclude their upper edge."""

    kind: str
    edges: Float[np.ndarray, " edges"]
    kinks: Float[np.ndarray, " kinks"] = field(default_factory=lambda: np.empty(0))

    @staticmethod
    def covering(
        kind: str,
        centres: ArrayLike,
        widths: ArrayLike,
        kinks: ArrayLike = (),
        classes: int | None = None,
    ) -> "Axis":
        """A rule that resolves bumps of the given widths, and reaches far into both tails."""
        if kind == "categorical":
            assert classes is not None
            return Axis(kind, np.append(np.arange(0.0, classes, ORDER), classes))
        centres, widths = np.broadcast_arrays(np.asarray(centres, float), np.asarray(widths, float))
        if kind == "count":
            edges = _dyadic_edges(centres, np.maximum(widths, 2.0), unit=1.0)
            edges = _graded(np.concatenate([[0.0], edges, [1000 * edges[-1]]]), logarithmic=False)
            return Axis(kind, _whole_panels(np.round(edges)))
        widths = np.maximum(widths, 1e-13 * centres)
        edges = _dyadic_edges(centres, widths, unit=float(np.median(centres + widths)))
        ends = [max(edges[0] / _REACH, 1e-300)], [min(edges[-1] * _REACH, 1e300)]
        edges = _graded(np.concatenate([ends[0], edges, ends[1]]), logarithmic=True)
        return Axis(kind, edges).cut_at(kinks)

    def cut_at(self, places: ArrayLike) -> "Axis":
        """The same span, with an edge at each of the places in it, which become its `kinks`."""
        places = np.asarray(places, float).ravel()
        places = places[(places > self.edges[0]) & (places < self.edges[-1])]
        edges = np.union1d(self.edges, places)
        return Axis(self.kind, edges if self.kind == "continuous" else _whole_panels(edges), places)

    @property
    def nodes(self) -> AtNodes:
        """All nodes, in rising order."""
        return self._rule[0].ravel()

    @property
    def weights(self) -> AtNodes:
        """The nodes' weights; those that only fill a short discrete panel have 0."""
        return self._rule[1].ravel()

    @cached_property
    def log_weights(self) -> AtNodes:
        return safe_log(self.weights)

    @quiet
    def log_masses(self, log_values: AtNodes, power: float = 0) -> AtNodes:
        """Log node masses of x^power f(x), from log f at the nodes.

        The end nodes also carry the tails beyond them, which are +inf where they diverge.
        """
        if power:
            log_values = log_values + power * np.log(self.nodes)
        masses = log_values + self.log_weights
        if self.kind != "continuous":
            return masses
        # A log this low is nothing, and its slope only rounding. Near 0, a jump between two nodes
        # that hold nothing is no pole.
        near_zero = np.maximum(masses.max(axis=-1) - 60, -1e11)
        for end, inner, nothing in ((0, 1, near_zero), (-1, -2, -1e11)):
            at_inner, at_end, at_edge = np.log([*self.nodes[[inner, end]], self.edges[end]])
            last = log_values[..., end] + at_end
            decay = (log_values[..., inner] + at_inner - last) / abs(at_end - at_inner)
            tail = last - decay * abs(at_edge - at_end) - np.log(decay)
            tail = np.where(last < nothing, -np.inf, np.where(decay > 1e-6, tail, np.inf))
            masses[..., end] = np.logaddexp(masses[..., end], tail)
        return masses

    @quiet
    def moments(self, logs: AtNodes) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances of the laws in proportion to functions, from their logs."""
        mass, first, second = (log_total(self.log_masses(logs, power)) for power in range(3))
        mean, square = np.exp(first - mass), np.exp(second - mass)
        # Far from the origin only the central form is accurate; only the other has the tail.
        spread = 2 * np.log(np.maximum(abs(self.nodes - mean[..., None]), 1e-300))
        central = np.exp(log_total(logs + self.log_weights + spread) - mass)
        variance = np.where(square > 1.001 * mean**2, square - mean**2, central)
        return mean, np.where(np.isfinite(square), variance, np.inf)

    def refined(self, log_function: LogFunction) -> "Axis":
        """Split panels until the function is integrated to about 1e-9."""
        return self.tabulate(log_function)[0]

    @quiet
    def tabulate(
        self,
        log_function: LogFunction,
        jumps: bool = False,
        tolerance: float = 1e-8,
        least_mass: float = 1e-18,
    ) -> tuple["Axis", AtNodes]:
        """The refined axis, and the function's logs at its nodes; it may give a batch of rows.

        No panel misplaces more than `tolerance` of the mass, or 1e-3 of its own if it has
        `least_mass`. With `jumps`, it also finds those between a last node and its edge.
        The rounds and the values are limited: `error` tells whether that left anything undone.
        """
        axis, logs = self, log_function(self.nodes)
        batch = logs.shape[:-1]
        for _ in range(60 if jumps else 40):
            log_masses = (logs + axis.log_weights).reshape(-1, len(axis.nodes))
            masses, peaks = scaled_rows(log_masses)
            if not np.isfinite(peaks).any() or logs.size > _MOST_VALUES:
                break
            masses = masses[np.isfinite(peaks)]
            masses /= masses.sum(axis=1, keepdims=True)
            error = axis.panel_errors(masses)
            mass = masses.reshape(len(masses), -1, ORDER) @ np.ones(ORDER)
            # The relative test keeps small tail probabilities and heavy moments right.
            rough = ((error > tolerance) | ((error > 1e-3 * mass) & (mass > least_mass))).any(0)
            if jumps and axis.kind == "continuous":
                rough |= axis._edge_errors(masses) > tolerance
            finer = axis.split(rough)
            if len(finer.edges) == len(axis.edges):
                break
            parent = np.searchsorted(axis.edges, finer.edges[:-1], side="right") - 1
            logs, fresh = logs.reshape(*batch, -1, ORDER)[..., parent, :], rough[parent]
            found = log_function(finer._rule[0][fresh].ravel())
            logs[..., fresh, :] = found.reshape(*batch, -1, ORDER)
            axis, logs = finer, logs.reshape(*batch, -1)
        return axis, logs

    @quiet
    def error(self, logs: AtNodes) -> Float[np.ndarray, " *batch"]:
        """The share of a function's mass that the rule may misplace, from its logs at the nodes."""
        return self.panel_errors(unit_masses(logs + self.log_weights)).sum(axis=-1)

    def panel_errors(self, masses: AtNodes) -> Float[np.ndarray, "*batch panels"]:
        """How much mass each panel's polynomial may misplace: its last two coefficients."""
        masses = masses.reshape(*masses.shape[:-1], -1, ORDER)
        if self.kind == "continuous":
            return np.abs((masses / _GAUSS_WEIGHTS) @ _TO_COEFFICIENTS[-2:].T).sum(axis=-1)
        errors, smooth = np.zeros(masses.shape[:-1]), self._smooth
        values = masses[..., smooth, :] / self._rule[1][smooth]
        last = np.einsum("pkq,...pq->...pk", self._count_coefficients[:, -2:], values)
        errors[..., smooth] = np.abs(last).sum(axis=-1) * np.diff(self.edges)[smooth]
        return errors

    def _edge_errors(self, masses: AtNodes) -> Float[np.ndarray, " panels"]:
        """The mass that may hide beside edges at which neighbouring polynomials disagree."""
        lengths = np.log1p(np.diff(self.edges) / self.edges[:-1])
        low, high = _TO_ENDS @ masses.reshape(-1, ORDER).T / lengths
        gaps = np.pad(np.abs(high[:-1] - low[1:]), 1)
        return np.maximum(gaps[:-1], gaps[1:]) * lengths * (1 - _GAUSS_NODES[-1])

    def split(self, panels: np.ndarray) -> "Axis":
        """Halve the marked panels."""
        low, high = self.edges[:-1][panels], self.edges[1:][panels]
        if self.kind == "continuous":
            wide = high - low > 1e-13 * high
            return Axis(self.kind, np.union1d(self.edges, (np.sqrt(low) * np.sqrt(high))[wide]))
        return Axis(self.kind, _whole_panels(np.union1d(self.edges, (low + high) // 2)))

    def shares(self, x: Vector, above: bool) -> Float[np.ndarray, "m nodes"]:
        """The share of each node's mass at or below x, or above it."""
        panel, partial = self._shares_below(x)
        whole = np.arange(len(self.edges) - 1) < panel[:, None]
        shares = np.repeat(whole[:, :, None], ORDER, axis=2).astype(float)
        shares[np.arange(len(x)), panel] = partial
        return (1 - shares if above else shares).reshape(len(x), len(self.nodes))

    def cumulative(self, masses: AtNodes, x: Vector, above: bool) -> Vector:
        """`shares(x, above) @ masses`, at a cost that does not grow with the nodes."""
        panel, partial = self._shares_below(x)
        masses = masses.reshape(-1, ORDER)
        totals = masses.sum(axis=1)
        inside = np.einsum("mq,mq->m", 1 - partial if above else partial, masses[panel])
        if above:
            outside = np.append(np.cumsum(totals[::-1])[-2::-1], 0)
        else:
            outside = np.append(0, np.cumsum(totals)[:-1])
        return outside[panel] + np.clip(inside, 0, totals[panel])

    def quantile(self, masses: AtNodes, rows: np.ndarray, levels: Vector) -> Vector:
        """For each i, the quantile at `levels[i]` of the node masses `masses[rows[i]]`."""
        masses = masses.reshape(len(masses), -1, ORDER)
        panel, levels = choose(masses.sum(axis=2), rows, levels)
        return self.quantile_within(panel, masses[rows, panel], levels)

    def quantile_within(self, panel: np.ndarray, masses: np.ndarray, levels: Vector) -> Vector:
        """Quantiles inside single panels, each given by its ORDER node masses."""
        low, high = self.edges[panel], self.edges[panel + 1]
        if self.kind == "continuous":
            position = _solve_rising(_CONTINUOUS_SHARES @ masses.T, levels)
            return low + low * np.expm1(np.log1p((high - low) / low) * (position + 1) / 2)
        values = low + choose(masses, np.arange(len(panel)), levels)[0]
        smooth = self._smooth[panel]
        series = np.einsum("mkq,mq->km", self._shares_of(panel[smooth]), masses[smooth])
        offset = (high - low)[smooth] * (_solve_rising(series, levels[smooth]) + 1) / 2
        values[smooth] = np.minimum(low[smooth] + np.floor(offset), high[smooth] - 1)
        return values

    def locate(self, x: Vector) -> tuple[np.ndarray, np.ndarray]:
        """The panel of each x, and its position there from -1 to 1."""
        if self.kind != "continuous":
            x = np.floor(x) + 1
        x = np.clip(x, self.edges[0], self.edges[-1])
        panel = np.minimum(np.searchsorted(self.edges, x, side="right"), len(self.edges) - 1) - 1
        low, high = self.edges[panel], self.edges[panel + 1]
        if self.kind == "continuous":
            return panel, 2 * np.log1p((x - low) / low) / np.log1p((high - low) / low) - 1
        return panel, 2 * (x - low) / (high - low) - 1

    def interpolation(self, x: Vector) -> tuple[np.ndarray, np.ndarray]:
        """The panel of each x, and factors on its node masses that sum to a multiple of f(x)."""
        if self.kind == "continuous":
            panel, position = self.locate(x)
            lagrange = legendre.legvander(position, ORDER - 1) @ _TO_COEFFICIENTS
            return panel, lagrange / _GAUSS_WEIGHTS
        panel, below = self._shares_below(x - 1)
        next_panel, through = self._shares_below(x)
        return panel, np.where((next_panel > panel)[:, None], 1, through) - below

    def _shares_below(self, x: Vector) -> tuple[np.ndarray, np.ndarray]:
        panel, position = self.locate(x)
        if self.kind == "continuous":
            shares = legendre.legvander(position, ORDER) @ _CONTINUOUS_SHARES
            return panel, np.where(abs(position[:, None]) < 1, shares, position[:, None] > 0)
        shares, smooth = (self._rule[0][panel] <= x[:, None]).astype(float), self._smooth[panel]
        smooth &= abs(position) < 1
        basis = legendre.legvander(position[smooth], ORDER)
        shares[smooth] = np.einsum("mk,mkq->mq", basis, self._shares_of(panel[smooth]))
        return panel, shares

    @cached_property
    def _smooth(self) -> np.ndarray:
        return np.diff(self.edges) > ORDER

    @cached_property
    def _count_offsets(self) -> np.ndarray:
        return np.floor(np.diff(self.edges)[self._smooth, None] * (_GAUSS_NODES + 1) / 2)

    @cached_property
    def _count_coefficients(self) -> np.ndarray:
        position = (2 * self._count_offsets + 1) / np.diff(self.edges)[self._smooth, None] - 1
        return np.linalg.inv(legendre.legvander(position, ORDER - 1))

    @cached_property
    def _count_series(self) -> np.ndarray:
        """Partial sums of each Lagrange polynomial, by Euler–Maclaurin, as Legendre series."""
        length = np.diff(self.edges)[self._smooth, None, None]
        series = (length / 2 * _INTEGRAL - _DERIVATIVE / (12 * length)) @ self._count_coefficients
        series[:, 0] -= (-1.0) ** np.arange(ORDER + 1) @ series
        return series

    def _shares_of(self, panel: np.ndarray) -> np.ndarray:
        series = self._count_series[np.cumsum(self._smooth)[panel] - 1]
        return series / series.sum(axis=1, keepdims=True)

    @cached_property
    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.edges[:-1], self.edges[1:]
        if self.kind == "continuous":
            return gauss_in_log(low, high, ORDER)
        nodes = low[:, None] + np.arange(ORDER)
        weights = (nodes < high[:, None]).astype(float)
        nodes[self._smooth] = low[self._smooth, None] + self._count_offsets
        weights[self._smooth] = self._count_series.sum(axis=1)
        return np.minimum(nodes, high[:, None] - 1), weights


def _solve_rising(series: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Where each Legendre series, rising from 0 at -1, reaches a share of its value at 1."""
    low, at_low, at_high = np.full(len(levels), -1.0), np.zeros(len(levels)), series.sum(axis=0)
    goal, step = levels * at_high, 2.0
    for _ in range(12):
        step /= 2
        value = legendre.legval(low + step, series, tensor=False)
        short = value < goal
        low = np.where(short, low + step, low)
        at_low, at_high = np.where(short, value, at_low), np.where(short, at_high, value)
    return low + step * np.clip((goal - at_low) / np.maximum(at_high - at_low, 1e-300), 0, 1)


def _dyadic_edges(centres: np.ndarray, widths: np.ndarray, unit: float) -> np.ndarray:
    """Edges two to four widths apart about each bump. Steps are dyadic, so neighbours share."""
    steps = 2.0 ** np.floor(np.log2(4 * widths.ravel() / unit))
    anchors = np.unique(np.floor(centres.ravel() / unit / steps) + 1j * steps)
    edges = np.unique((anchors.real[:, None] + np.arange(-2, 4)) * anchors.imag[:, None])
    return unit * edges[edges > 0]


def _graded(edges: np.ndarray, logarithmic: bool) -> np.ndarray:
    """Split panels much longer than a neighbour, whose nodes would step over a bump's tail."""
    for _ in range(_MOST_GRADINGS):
        length = np.log1p(np.diff(edges) / edges[:-1]) if logarithmic else np.diff(edges)
        after, before = length[1:] > 8 * length[:-1], length[:-1] > 8 * length[1:]
        if not (after.any() or before.any()):
            break
        starts = np.concatenate([edges[1:-1][after], edges[1:-1][before]])
        steps = 3 * np.concatenate([length[:-1][after], -length[1:][before]])
        edges = np.union1d(edges, starts * np.exp(steps) if logarithmic else starts + steps)
    return edges


def _whole_panels(edges: np.ndarray) -> np.ndarray:
    """Cut panels of counts that are too short for rounded nodes into ones summed term by term."""
    edges = np.unique(edges)
    short = np.diff(edges) < _SMOOTH_COUNTS
    cuts = edges[:-1][short, None] + np.arange(ORDER, _SMOOTH_COUNTS, ORDER)
    return np.union1d(edges, cuts[cuts < edges[1:][short, None]])
