"""A law of one column times a step function: many of them about one base, each quick to ask."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from bayes_orthant.laws.base import Columns, Law, Moments, Outline, Points
from bayes_orthant.laws.univariate import Discretised, Univariate
from bayes_orthant.numerics.arrays import Arr, quiet
from bayes_orthant.numerics.axis import ORDER, Axis, Vector

Spans = Float[np.ndarray, "2 m"]
"""Where the probability of each of m values begins and ends, in strata."""


class _Nodes(NamedTuple):
    x: Vector
    masses: Vector
    spans: Spans


@dataclass(frozen=True, eq=False)
class Strata:
    """A law cut at some normal scores, the first of which is -inf and the last inf."""

    base: Univariate
    scores: Float[np.ndarray, " k+1"]

    @cached_property
    def below(self) -> Float[np.ndarray, " k+1"]:
        return ndtr(self.scores)

    @cached_property
    def above(self) -> Float[np.ndarray, " k+1"]:
        return ndtr(-self.scores)

    @cached_property
    def masses(self) -> Float[np.ndarray, " k"]:
        return np.where(self.scores[1:] < 0, np.diff(self.below), -np.diff(self.above))

    @cached_property
    def cuts(self) -> Float[np.ndarray, " k-1"]:
        """The values between the strata."""
        return np.maximum.accumulate(self.base.quantile(self.below[1:-1]))

    @cached_property
    def axis(self) -> Axis:
        return self.base.rule.axis.cut_at(self.cuts)

    @cached_property
    def log_densities(self) -> Vector:
        return self.base.log_density(self.axis.nodes)

    @cached_property
    def at_nodes(self) -> _Nodes:
        masses = np.exp(self.axis.log_masses(self.log_densities))
        return _Nodes(self.axis.nodes, masses, self.spans(self.axis.nodes))

    @cached_property
    def at_points(self) -> _Nodes:
        rule = self.base.rule
        return _Nodes(rule.points, np.exp(rule.log_point_masses), self.spans(rule.points))

    def on(self, axis: Axis) -> _Nodes:
        masses = np.exp(self.base.log_density(axis.nodes)) * axis.weights
        return _Nodes(axis.nodes, masses, self.spans(axis.nodes))

    def spans(self, x: Vector) -> Spans:
        spans = np.tile(np.searchsorted(self.cuts, x) + 0.5, (2, 1))
        held = np.isin(x, self.base.outline.points) | (self.base.kind == "count")
        if held.any():
            through = self.base.probability(x[held, None], above=False)
            ends = through - np.exp(self.base.log_density(x[held])), through
            spans[:, held] = np.interp(ends, self.below, np.arange(len(self.below)))
        return spans


@dataclass(frozen=True, eq=False)
class Tilted(Law):
    """The law that gives each of the strata a mass of its own, and within it follows their base."""

    strata: Strata
    masses: Float[np.ndarray, " k"]

    @property
    def dimension(self) -> int:
        return 1

    @cached_property
    def below(self) -> Float[np.ndarray, " k+1"]:
        return _running(self.masses)

    @cached_property
    def above(self) -> Float[np.ndarray, " k+1"]:
        return _running(self.masses[::-1])[::-1]

    @cached_property
    def column(self) -> Univariate:
        return _TiltedColumn(self, self.strata.base.kind, self.strata.base.bounds)

    def ratios(self, spans: Spans) -> Vector:
        """Its density over the base's."""
        first = np.minimum(spans[0].astype(int), len(self.masses) - 1)
        ratios = (self.masses / self.strata.masses)[first]
        if (wide := spans[1] > first + 1 + 1e-6).any():
            places = np.arange(len(self.below))
            own, base = (
                np.interp(spans[:, wide], places, b) for b in (self.below, self.strata.below)
            )
            ratios[wide] = (own[1] - own[0]) / (base[1] - base[0])
        return ratios

    def log_density(self, x: Float[Arr, "m 1"]) -> Float[Arr, " m"]:
        values = np.asarray(x[:, 0])
        return self.strata.base.log_density(values) + np.log(self.ratios(self.strata.spans(values)))

    def probability(self, x: Points, above: bool) -> Float[np.ndarray, " m"]:
        shares = self.strata.base.probability(x, above)
        if above:
            return np.interp(shares, self.strata.above[::-1], self.above[::-1])
        return np.interp(shares, self.strata.below, self.below)

    def moments(self) -> Moments:
        mean, deviation = self.column.rule.mean_and_deviation()
        return np.array([mean]), np.square([[deviation]])

    def sample(self, rng: np.random.Generator, size: int) -> Points:
        return self.column.quantile(rng.random(size) + 1e-17)[:, None]

    def outline(self, column: int) -> Outline:
        inner = self.strata.base.outline
        return inner._replace(kinks=np.union1d(inner.kinks, self.strata.cuts))

    def marginal(self, keep: Columns) -> Law:
        return self

    def conditional(self, fixed: Columns, values: np.ndarray) -> Law:
        return self


def _running(masses: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k+1"]:
    through = np.append(0, np.cumsum(masses))
    return through / through[-1]


@dataclass(frozen=True, eq=False)
class _TiltedColumn(Univariate):
    """It borrows the base's table and rule, since one of its own would cost as much as a fit."""

    law: Tilted

    @cached_property
    def table(self) -> None:
        return None

    def quantile(self, levels: Vector, above: bool = False) -> Vector:
        law, strata = self.law, self.law.strata
        if above:
            shares = np.interp(levels, law.above[::-1], strata.above[::-1])
        else:
            shares = np.interp(levels, law.below, strata.below)
        return strata.base.quantile(np.where(levels == 1, 1, shares), above)

    @cached_property
    @quiet
    def rule(self) -> Discretised:
        strata = self.law.strata
        nodes, points = strata.at_nodes, strata.at_points
        logs = strata.log_densities + np.log(self.law.ratios(nodes.spans))
        at_points = np.log(points.masses * self.law.ratios(points.spans))
        return Discretised(strata.axis, logs, points.x, at_points)

    @quiet
    def expect(self, function: Callable[[Vector], Vector], low: float, high: float) -> float:
        """By the strata's rule, unrefined but for the panels that the limits cut."""
        strata, edges = self.law.strata, self.law.strata.axis.edges
        ends = (low, high) if self.kind == "continuous" else (np.ceil(low), np.floor(high) + 1)
        whole, parts = np.ones(len(edges) - 1, bool), [strata.at_points]
        for panel in {int(np.searchsorted(edges, end)) - 1 for end in ends}:
            if 0 <= panel < len(whole):
                whole[panel] = False
                parts.append(strata.on(Axis(self.kind, edges[panel : panel + 2]).cut_at(ends)))
        parts.append(_Nodes(*(part[..., whole.repeat(ORDER)] for part in strata.at_nodes)))
        x, masses, spans = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        used = (x >= low) & (x <= high) & (masses > 1e-260)
        if not used.any():
            return 0.0
        terms = function(x[used]) * masses[used] * self.law.ratios(spans[:, used])
        # Where the rule's far end still counts, the integral has no end.
        diverges = used[-1] and whole[-1] and abs(terms[-1]) > 1e-3 * abs(terms).sum()
        return float(terms[-1] * np.inf if diverges else terms.sum())
