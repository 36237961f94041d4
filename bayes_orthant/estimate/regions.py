"""Highest-density regions."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from bayes_orthant.data.table import TableLike
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.arguments import query_points
from bayes_orthant.laws.univariate import Univariate
from bayes_orthant.numerics.axis import Vector

if TYPE_CHECKING:
    from bayes_orthant.estimate.expectations import Expectations

Spans = Float[np.ndarray, "k 2"]

# Densities that differ by less than this share are tied, whatever the rounding of their sums.
_TIE = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class HighestDensityRegion:
    """The set {x : f(x) ≥ threshold} with the greatest threshold that holds at least `level`.

    In one continuous column a point mass is denser than any density, so the point masses come
    first, the heaviest before the others. In several columns f is `pdf` as it stands, and the
    threshold is a quantile of f over 65,536 fixed draws, which gives the level to about 0.002.

    Attributes:
        level: the probability that was asked for.
        threshold: the least normalised density in the region; inf if point masses fill it.
    """

    level: float
    threshold: float
    _estimate: "Expectations" = field(repr=False)
    _spans: Spans | None = None

    @property
    def intervals(self) -> Spans:
        """The region of one numeric column, as rising rows (low, high) that include both ends."""
        if self._spans is None:
            raise OptionError(
                "Only the region of one numeric column is made of intervals. Use contains(x), "
                "or take a marginal first."
            )
        return self._spans.copy()

    def contains(self, x: TableLike) -> Bool[np.ndarray, "*points"]:
        """Which points lie in the region; x and the result are shaped as for `pdf`."""
        points, shape = query_points(self._estimate.schema, x)
        if self._spans is None:
            logs = self._estimate._coded_logpdf(points, of_law=True)
            inside = logs >= np.log(self.threshold) - _TIE
        else:
            last = np.searchsorted(self._spans[:, 0], points[:, 0], side="right") - 1
            inside = (last >= 0) & (points[:, 0] <= self._spans[last, 1])
            inside &= self._estimate._in_support(points)
        return inside.reshape(shape or (1,))

    def __repr__(self) -> str:
        title = f"{100 * self.level:g}% highest-density region"
        if self._spans is None:
            return f"{title}: density at least {self.threshold:.4g}"
        # Far from the origin it takes more digits to tell the ends apart.
        reach = np.ptp(self._spans)
        style = f".{5 + int(np.log10(self._spans.max() / reach)) if reach else 12}g"
        spans = (
            f"{a:{style}}" if a == b else f"[{a:{style}}, {b:{style}}]" for a, b in self._spans
        )
        return f"{title}: {' ∪ '.join(spans)}"


def highest_density_region(estimate: "Expectations", level: float) -> HighestDensityRegion:
    """The region of an estimate."""
    if not 0 < level < 1:
        raise OptionError(f"level must lie between 0 and 1, such as 0.95; not {level:g}.")
    if estimate._is_one_number:
        log_threshold, spans = _region_of(estimate._columns[0], level)
    else:
        weights, logs, spans = estimate._cloud[1], estimate._cloud_logs, None
        log_threshold = -np.quantile(-logs, level, weights=weights, method="inverted_cdf")
    return HighestDensityRegion(level, float(np.exp(log_threshold)), estimate, spans)


def _region_of(column: Univariate, level: float) -> tuple[float, Spans]:
    """The log threshold and the intervals."""
    heaviest = np.argsort(-column.rule.log_point_masses, kind="stable")
    points, masses = column.rule.points[heaviest], np.exp(column.rule.log_point_masses[heaviest])
    if masses.sum() >= level - 1e-12:
        points = np.sort(points[: 1 + np.searchsorted(np.cumsum(masses), level - 1e-12)])
        return np.inf, np.column_stack([points, points])
    x, logs = _profile(column)

    def region(log_threshold: float) -> tuple[Spans, float]:
        spans = _level_set(column, x, logs, log_threshold)
        # A span includes its lower end, and with it any mass that sits there.
        before = np.nextafter(spans[:, :1], -1)
        mass = np.sum(column.probability(before, True) - column.probability(spans[:, 1:], True))
        apart = ~((spans[:, 0] <= points[:, None]) & (points[:, None] <= spans[:, 1])).any(axis=1)
        spans = np.vstack([spans, np.column_stack([points, points])[apart]])
        return spans[np.argsort(spans[:, 0])], mass + masses[apart].sum()

    # Halving is slow but sure: for counts, and on a plateau, the mass moves in steps.
    finite = logs[np.isfinite(logs)]
    low, high = max(finite.min() - 1, finite.max() - 2000), finite.max() + _TIE
    for _ in range(int(np.log2(4 * (high - low) / _TIE))):
        middle = (low + high) / 2
        low, high = (middle, high) if region(middle)[1] >= level - 1e-12 else (low, middle)
    return low - _TIE, region(low - _TIE)[0]


def _profile(column: Univariate) -> tuple[Vector, Vector]:
    """Rising points, among them each peak and trough, and the smooth part's log density there."""
    x = np.union1d(column.rule.axis.nodes, [0.0] if column.kind == "count" else [])
    x = x[(x >= column.bounds[0]) & (x <= column.bounds[1])]
    logs = column.log_density(x)
    for _ in range(5):
        with np.errstate(invalid="ignore"):
            turns = np.flatnonzero(
                (np.diff(logs[1:]) * np.diff(logs[:-1]) < -1e-22) & (logs[1:-1] > -700)
            )
        x = np.union1d(x, _on_support(column, np.linspace(x[turns], x[turns + 2], 17)))
        x = np.setdiff1d(x, column.outline.points)
        logs = column.log_density(x)
    return x, logs


def _level_set(column: Univariate, x: Vector, logs: Vector, log_threshold: float) -> Spans:
    """The intervals on which the log density is at least the threshold."""
    inside = np.pad(logs >= log_threshold, 1)
    low, high = column.bounds
    x, change = np.concatenate([[low], x, [min(high, 1e300)]]), np.flatnonzero(np.diff(inside))
    leaving = inside[change]
    inner = np.where(leaving, x[change], x[change + 1])
    outer = np.where(leaving, x[change + 1], x[change])
    rows = np.arange(len(change))
    # A region that takes in the first or the last point runs on to the bound.
    inner = np.where((change == 0) | (change == len(logs)), outer, inner)
    for _ in range(8 if len(change) else 0):
        steps = _on_support(column, np.linspace(inner, outer, 65))
        held = column.log_density(steps[1:-1].ravel()).reshape(63, -1) >= log_threshold
        last = np.cumprod(held, axis=0).sum(axis=0)
        inner, outer = steps[last, rows], steps[last + 1, rows]
    # A density that stops at a point mass or a corner stops exactly there.
    for mark in np.union1d(column.outline.points, column.bounds):
        inner[np.isclose(inner, mark, rtol=1e-13, atol=0)] = mark
    return inner.reshape(-1, 2)


def _on_support(column: Univariate, x: np.ndarray) -> np.ndarray:
    return np.round(x) if column.kind == "count" else x
