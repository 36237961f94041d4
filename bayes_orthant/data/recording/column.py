"""From a column as it was recorded to the cells in which its values lie.

A tie is never evidence for a spike. A rounded value stands for the cell that rounds to it, a heap
for the wider cell between it and the next heaps, and copied rows for fewer observations.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from bayes_orthant.data.cells import Cells
from bayes_orthant.data.kinds import Kind, infer_kind
from bayes_orthant.data.recording.heaps import Heaps, heaps, interquartile_range
from bayes_orthant.data.recording.steps import (
    WHOLE_NUMBERS,
    Lattice,
    Levels,
    Rounding,
    copies,
    lattice,
    step_of,
)
from bayes_orthant.data.recording.supports import continuous_support
from bayes_orthant.data.rows import tally
from bayes_orthant.data.support import Support

# Rounding to this share of the interquartile range is too fine to matter.
_FINE_STEP = 0.02
# Two values that are each this common have no unused value between them.
_COMMON = 5
# Fewer ties than this widen the cells only in part, so that one tie changes little.
_CONVINCING_TIES = 8
# A family is fitted to the values themselves if rounding biases it by under this many errors.
_NEGLIGIBLE_BIAS = 0.25


class _Regular(NamedTuple):
    """The values that rounding explains, their rows without the heaps' excess, and the heaps."""

    levels: Levels
    counts: Levels
    heaps: Heaps


@dataclass(frozen=True, eq=False)
class Recording:
    """What one column's record means.

    Attributes:
        stated: its distinct rows that say something, with the limits as they were given.
        points: the values that have a point mass. They stay exact, as the zeros of a continuous
            column do, and as counts do.
        in_steps: whether a value is known to count the steps begun, and so is rounded up.
        raised: whether values are rounded to the nearest step, but never to less than one.

    >>> from bayes_orthant.data.cells import exact_cells
    >>> recording = Recording(exact_cells(np.array([3.0, 4, 5]), np.array([9.0, 20, 7])))
    >>> recording.step, recording.cells.lower.tolist()
    (1.0, [2.5, 3.5, 4.5])
    """

    stated: Cells
    kind: Kind = "continuous"
    points: tuple[float, ...] = ()
    in_steps: bool = False
    raised: bool = False
    sampled: tuple[Levels, Levels] | None = None
    """In a survey, the exact values and how many rows have each: a heavy row is no tie."""

    @cached_property
    def tally(self) -> tuple[Levels, Levels]:
        """The distinct exact values, and their frequencies."""
        cells = self.stated
        levels, counts = cells.lower, cells.weights
        if not cells.is_plain:
            levels, counts = tally(levels[cells.exact], counts[cells.exact])
        if self.sampled is not None:
            counts = self.sampled[1][np.searchsorted(self.sampled[0], levels)]
        return levels, counts

    def on_points(self, cells: Cells) -> Bool[np.ndarray, " n"]:
        """Which of these rows lie on a point mass."""
        found = cells.upper == 0 if self.kind == "continuous" else np.zeros(len(cells), bool)
        return found | (cells.exact & np.isin(cells.lower, self.points)) if self.points else found

    def off_points(self, cells: Cells) -> Cells:
        """Those of the rows that lie on no point mass."""
        held = self.on_points(cells)
        return cells.take(~held) if held.any() else cells

    @cached_property
    def point_shares(self) -> dict[float, float]:
        """The probability of each point mass. A row that entered late could have been on none."""
        cells, held = self.stated, self.on_points(self.stated)
        others = cells.weights[~held & (cells.entry == 0)].sum() or cells.weights[~held].sum()
        shares = cells.weights[held] / (cells.weights[held].sum() + others)
        return dict(zip(cells.lower[held].tolist(), shares.tolist(), strict=True))

    @cached_property
    def _free(self) -> tuple[Levels, Levels]:
        """`tally` without the point masses."""
        levels, counts = self.tally
        positive = slice(np.searchsorted(levels, 0, "right"), None)
        free = ~np.isin(levels, self.points) & (levels > 0) if self.points else positive
        return levels[free], counts[free]

    @cached_property
    def step(self) -> float:
        """The step to which exact values are rounded, or 0. No bump should be much narrower."""
        return step_of(*self._free)

    @cached_property
    def lattice(self) -> Lattice:
        """The points on which exact values lie, however fine, and even if none are tied."""
        return lattice(*self._free)

    @cached_property
    def _is_rounded(self) -> bool:
        return self.kind == "continuous" and self.step > 0

    @cached_property
    def _regular(self) -> _Regular:
        levels, counts = self._free
        # A rare value off the lattice must not take half of a common neighbour's cell.
        near = np.diff(levels) < 0.9 * self.step
        beside = np.maximum(np.append(0, counts[:-1] * near), np.append(counts[1:] * near, 0))
        on_lattice = np.minimum(counts[1:], counts[:-1]) @ near < counts.sum() / 100
        regular = ~(on_lattice & (counts < beside / 10))
        levels, counts = levels[regular], counts[regular]
        found = heaps(levels, counts)
        return _Regular(levels, counts - np.bincount(found.at, found.excess, len(levels)), found)

    @cached_property
    def copies(self) -> float:
        """How many observations are worth one: 1 unless rows were copied."""
        return copies(*self._regular[:2], self.step) if self._is_rounded else 1.0

    @cached_property
    def upward(self) -> float:
        """1 if values were rounded up, 0 if to the nearest step, and between while in doubt.

        The nearest step is presumed. But if the first step is the most common value and there are
        no zeros, that would leave a hole under half a step, where the density is highest.
        """
        if self.raised or not self._is_rounded:
            return 0.0
        (levels, counts, _), cells = self._regular, self.stated
        first, second = (counts[abs(levels / self.step - k) < 0.01].sum() for k in (1, 2))
        # The nearest step puts about half as many rows at 0 as at one step; a third of that shows.
        hidden = (cells.lower == 0) & (cells.upper < np.inf)  # Rows under a limit may be zeros.
        zeros = cells.weights[hidden].sum() / (first / 6 + np.sqrt(self.tally[1].sum()) / 2)
        is_mode = np.interp(first / (second + 1), [0.9, 1.1], [0, 1]) * (second > 0)
        evidence = 1 if self.in_steps else is_mode * np.interp(first, [10, 20], [0, 1])
        return float(evidence * max(1 - zeros, 0))

    @cached_property
    def _conviction(self) -> float:
        ties = np.maximum(self._free[1] - 1, 0).sum()
        return float(np.clip((ties - 1) / _CONVINCING_TIES, 0, 1))

    @property
    def edges(self) -> Lattice:
        """The lattice on which the rounded values' cells end."""
        if not (self._is_rounded and (step := self.step * self._conviction)):
            return Lattice()
        levels, counts, _ = self._regular
        return Lattice(step, (levels[np.argmax(counts)] + step * (1 - self.upward) / 2) % step)

    @cached_property
    def cells(self) -> Cells:
        """The rows, with each rounded or heaped value as the interval that it stands for."""
        if not self._is_rounded:
            return self.stated
        return _widened(self.stated, self._regular, *self._rounding_cells())

    @cached_property
    def fine_cells(self) -> Cells:
        """`cells`, however narrow: a test of many rows notices what no fit does."""
        if not self._is_rounded:
            return self.stated
        return _widened(self.stated, self._regular, *self._rounding_cells(least_width=0))

    @cached_property
    def rounding(self) -> Rounding:
        """The rule by which a new value would be recorded."""
        if self.kind != "continuous":
            return WHOLE_NUMBERS
        if not self._is_rounded:
            return Rounding()
        if self.raised:
            return Rounding(self.step, 1.5 * self.step, self.step / 2, self.step)
        return Rounding.on(self.lattice, self.upward, self.off_points(self.stated).lower.min())

    @property
    def rival(self) -> "Recording | None":
        """The reading as `raised`, if the least value is one coarse step. Only a law can decide."""
        at_one_step = np.isclose(self.stated.lower[0], self.step) and self.stated.exact[0]
        rival = replace(self, raised=True)
        return rival if at_one_step and self.is_coarse and rival.is_coarse else None

    @cached_property
    def with_heaps_spread(self) -> Cells:
        """The rows as stated, but for the excess of each heap."""
        if not (self._is_rounded and len(self._regular.heaps.at)):
            return self.stated
        return _widened(self.stated, self._regular, self._regular.levels, self._regular.levels)

    def _rounding_cells(self, least_width: float = _FINE_STEP) -> tuple[Levels, Levels]:
        """Each regular value's cell, or the value itself where the cell is too narrow to matter.

        Neighbours' cells meet where steps are uneven, as with significant digits, converted units
        or the middles of brackets.
        """
        (x, counts, _), step = self._regular, self.step
        gaps = np.diff(x)
        beside = np.minimum(np.append(gaps[1:], np.inf), np.append(np.inf, gaps[:-1]))[: len(gaps)]
        common = np.minimum(counts[1:], counts[:-1]) >= _COMMON
        # Under two steps no value is skipped. Brackets may grow by a factor of 2.5, as from 2 to 5.
        meet = (gaps < 1.7 * step) | (common & (gaps < 2.6 * beside))
        reach = np.where(meet, gaps, step) / 2 * self._conviction
        first, last = reach[[0, -1]] if len(reach) else np.full(2, step / 2 * self._conviction)
        # A value at half a step is the middle of a bracket that starts at 0.
        first = x[0] if self.raised else min(first, x[0] / 2 if x[0] > 0.6 * step else x[0])
        lower = np.maximum(x - np.append(first, reach) * (1 + self.upward), 0)
        upper = x + np.append(reach, last) * (1 - self.upward)
        if self._conviction == 1:
            lower[1:][meet] = upper[:-1][meet]
        wide = upper - lower > least_width * interquartile_range(x, counts)
        return np.where(wide, lower, x), np.where(wide, upper, x)

    @cached_property
    def cap(self) -> float:
        """The greatest value if the rows pile up there, as at a policy's limit; else inf."""
        if self.kind != "continuous" or not self.stated.is_plain:
            return np.inf
        found = continuous_support(*self.tally, Support(), alone=True)
        return found.edges[1] if found.edges[1] in found.piles else np.inf

    @cached_property
    def uncapped(self) -> "Recording":
        """The column with each row at its cap read as "at least that", as a smooth law must."""
        if self.cap == np.inf:
            return self
        cells = self.stated
        upper = np.where(cells.upper >= self.cap, np.inf, cells.upper)
        lower = np.where(cells.upper >= self.cap, self._under_cap, cells.lower)
        return replace(self, stated=replace(cells, lower=lower, upper=upper))

    @property
    def _under_cap(self) -> float:
        """What rounds to the cap is among its rows, and must not leave a hole below it."""
        rest = replace(self, points=(*self.points, self.cap))
        reached = rest.cells.upper[rest.cells.lower < self.cap].max()
        return float(reached) if 0 < self.cap - reached < 0.6 * rest.step else self.cap

    @cached_property
    def is_coarse(self) -> bool:
        """Whether the rounding would bias a parametric law that was fitted to the values.

        A width w adds w²/12 to a variance (Sheppard). That is set against the variance's own
        error, for x and for log x.
        """
        if not self._is_rounded:
            return False
        (x, counts, found), ends = self._regular, np.array(self._rounding_cells())
        ends = np.hstack([ends, [x[found.at] - found.reach, x[found.at] + found.reach]])
        weights = np.append(counts, found.excess)
        # A cell that starts at 0 has no width in the log; a tenth of its end stands in.
        for lower, upper in (ends / ends.max(), np.log(np.maximum(ends, ends[1] / 10))):
            centres, shares = (lower + upper) / 2, weights / weights.sum()
            error = shares @ (centres - shares @ centres) ** 2 * np.sqrt(2 / weights.sum())
            if shares @ (upper - lower) ** 2 / 12 > _NEGLIGIBLE_BIAS * error:
                return True
        return False

    @cached_property
    def for_families(self) -> Cells:
        """The cells to which a smooth law of the whole column is fitted."""
        return self.uncapped.to_fit

    @cached_property
    def to_fit(self) -> Cells:
        """The rows on no point mass, for a parametric law.

        Unless the rounding is coarse the values stay exact, and the fit is the textbook's.
        """
        if not self.is_coarse:
            return self.off_points(self.stated)
        cells = self.off_points(self.cells)
        # What would round to 0 is not among the positive rows: they are truncated there.
        if self.rounding.cut and not cells.entry.any():
            return replace(cells, entry=np.minimum(self.rounding.cut, cells.lower))
        return cells

    @cached_property
    def as_times(self) -> "Recording":
        """The column as times on a continuous clock, on which a count of k steps ends at k."""
        levels, counts, _ = self._regular if self._is_rounded else (*self.tally, None)
        counted = len(levels) > 0 and infer_kind(levels, counts)[0] == "count"
        return replace(self, in_steps=counted).uncapped


def _widened(cells: Cells, regular: _Regular, lower: Levels, upper: Levels) -> Cells:
    """The rows with each regular value in its cell, followed by the excess of the heaps."""
    x, found = regular.levels, regular.heaps

    def moved(limit: Levels, outlasts: Bool[np.ndarray, " n"] | bool = True) -> Levels:
        """A limit inside a value's cell goes to the edge that keeps the order of the two."""
        k = np.searchsorted(upper, limit).clip(max=len(x) - 1)
        past = (limit > x[k]) | ((limit == x[k]) & outlasts)
        inside = (lower[k] < limit) & (limit <= upper[k])
        return np.where(inside, np.where(past, upper[k], lower[k]), limit)

    own = np.searchsorted(x, cells.lower).clip(max=len(x) - 1)
    rounded = cells.exact & (x[own] == cells.lower)
    low, high = np.where(rounded, [lower[own], upper[own]], [cells.lower, cells.upper])
    entry, top = cells.entry, cells.top
    if not cells.is_plain:
        # A time censored at t outlasts the events at t, and "<0.5" lies under the values of 0.5.
        ends = moved(cells.lower), moved(cells.upper, outlasts=cells.lower > 0)
        low, high = np.where(~cells.exact & (ends[0] < ends[1]), ends, [low, high])
        entry, top = np.minimum(moved(entry), low), np.maximum(moved(top), high)

    excess, reach = (np.bincount(found.at, part, len(x)) for part in (found.excess, found.reach))
    heaped = cells.weights * rounded * (excess / (regular.counts + excess))[own]
    some, reach = heaped > 0, reach[own][heaped > 0]
    return Cells(
        np.append(low, np.maximum(cells.lower[some] - reach, entry[some])),
        np.append(high, np.minimum(cells.upper[some] + reach, top[some])),
        np.append(cells.weights - heaped, heaped[some]),
        np.append(entry, entry[some]),
        cutoff=cells.cutoffs_under(lambda _: np.append(top, top[some])),
    ).weighty()
