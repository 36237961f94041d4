"""Holding the tail of each component of the average to the largest values.

A likelihood is decided by the many small rows, and hardly sees the tail that sets the mean. So
each component's mean excess over the top tenth's threshold is set beside the data's, and one that
is far off is bent until the two agree. Before that, a second moment far above the data's is cut
back by a bend that begins at the largest value.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from bayes_orthant.auto.average import Altered, Member
from bayes_orthant.auto.tuning import TUNING
from bayes_orthant.data.cells import Cells, turnbull
from bayes_orthant.data.rows import quantiles
from bayes_orthant.data.sample import Sample
from bayes_orthant.laws.base import Law
from bayes_orthant.laws.bent import Bend, Bends, bent
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.axis import Vector

_TOP_SHARE, _FEWEST_ROWS = 0.1, 3
_STEP = 0.3  # of the nodes, in log excess
_PRECISION = 0.03  # of the mean excess; the nodes can tell no less
_MOST_STARTS = 5
_HARSH = 0.1  # A power under this is all but a log, and must set in sooner to shorten a tail more.
_POWERS = np.exp(np.sinh(np.linspace(-2.2, 2.2, 29)))  # from 1/86 to 86, closest about 1


@dataclass(frozen=True, eq=False, repr=False)
class WithTails(Altered):
    """A component of an automatic fit, with its tails bent."""

    bends: Bends

    @cached_property
    def law(self) -> Law:
        return bent(self.member.law, self.bends)

    @property
    def label(self) -> str:
        if len(self.bends) > 1:
            return f"{self.member.label}, with {sum(map(bool, self.bends))} tail(s) adjusted"
        change = "shortened" if self.bends[0][-1].power < 1 else "lengthened"
        return f"{self.member.label}, with its tail {change}"


def with_tails_held(
    members: Sequence[Member], weights: Vector, tails: Sequence["Tail | None"]
) -> tuple[Member, ...]:
    """The members, of which those that stray from some column's largest values are bent."""
    columns = []
    for j, tail in enumerate(tails):
        laws = (m.law if len(tails) == 1 else m.law.marginal((j,)) for m in members)
        columns.append([()] * len(members) if tail is None else tail.bends(list(laws), weights))
    pairs = zip(members, zip(*columns, strict=True), strict=True)
    return tuple(WithTails(m.data, m, bends) if any(bends) else m for m, bends in pairs)  # type: ignore[misc]


def tails_of(table: Sample, columns: Sequence[int]) -> list["Tail | None"]:
    """The tail of each of a table's columns that is among these."""
    found: list[Tail | None] = [None] * len(table.recording)
    for j in columns:
        own, high = table.recording[j], table.schema.supports[j].window[1]
        found[j] = Tail.of(replace(own.off_points(own.stated), high=high), own.point_shares)
    return found


@dataclass(frozen=True, eq=False)
class Tail:
    """What a column says of its largest values, away from its point masses.

    Attributes:
        edges: the threshold, and then ever wider steps. Every tail is seen as masses between them.
        least, most: the share of the rows above each edge, at least and at most.
        size, error: the number of rows, and the standard error of their mean.
        entry: what every value had to exceed to be seen.
        points: the column's point masses, with their probabilities.
    """

    edges: Float[np.ndarray, " k"]
    least: Float[np.ndarray, " k"]
    most: Float[np.ndarray, " k"]
    scale: float
    size: float
    error: float
    entry: float
    points: dict[float, float]

    @staticmethod
    @quiet
    def of(cells: Cells, points: dict[float, float]) -> "Tail | None":
        """None if the values end at a bound, or are all equal."""
        if cells.high < np.inf or not len(cells):
            return None
        steps, size = turnbull(cells, tolerance=1e-4), float(cells.weights.sum())
        lower, masses = steps.lower, steps.masses
        # What outlasts the data may do so by a few times the last limit, and more if most do.
        reach = 1 + TUNING.open_reach / np.clip(-np.log(masses[-1]), 1e-6, 1)
        upper = np.where(steps.upper < np.inf, steps.upper, reach * lower)
        least_masses, end = masses, cells.top.max()
        if end < np.inf:  # Past the last cutoff may lie as much as in the half before it.
            lower, upper = np.append(lower, lower[-1]), np.append(upper, 2 * end)
            unseen = masses[steps.upper > end / 2].sum()
            least_masses, masses = np.append(masses, 0), np.append(masses, unseen) / (1 + unseen)
            lower, upper, least_masses, masses = (
                x[masses > 0] for x in (lower, upper, least_masses, masses)
            )
        share = min(max(_TOP_SHARE, _FEWEST_ROWS / size), 0.5)
        threshold = quantiles(lower, masses, [1 - share])[0]
        threshold = min(threshold, lower[lower < upper[-1]].max(initial=0))
        if not threshold > 0:
            return None
        above = upper > threshold
        scale = quantiles(upper[above] - threshold, masses[above], [0.5])[0]
        # Even steps in log excess as far as the data go, and then ever longer ones.
        last = min(np.log(upper[-1] - threshold) - np.log(scale), 100) + 1
        even = np.arange(-3.618, last + 6.5, _STEP)
        edges = np.append(threshold, threshold + scale * np.exp(even + np.exp(even - last)))
        edges = edges[edges < 1e300]
        least, most = _above(lower, least_masses, edges), _above(upper, masses, edges)
        deviation = upper[-1] * np.sqrt(np.cov(lower / upper[-1], aweights=masses, ddof=0))
        telling = (cells.upper < np.inf) & (cells.top >= min(2 * threshold, end))
        error = deviation / np.sqrt(max(cells.weights[telling].sum(), 1))
        return Tail(edges, least, most, scale, size, error, cells.entry.min(), points)

    @quiet
    def bends(self, laws: Sequence[Law], weights: Vector) -> list[tuple[Bend, ...]]:
        """For each law of the column, the bends that hold its mean and its variance."""
        survivals = np.array([self._survival(law) for law in laws])
        masses, low, high = _masses(survivals), *self._moments(_masses(self._data), self._centres)
        slack = max(TUNING.tail_errors * self.error / self.scale, _PRECISION * high)

        def strays(masses: np.ndarray, x: Vector) -> np.ndarray:
            excess = self._moments(masses, x)
            return (excess < low - slack) | (excess > high + slack)

        # A sample mostly understates a variance, so one that most of the weight vouches for stands.
        squares = self._moments(masses, self._centres, 2)
        seen = self._moments(_masses(self.most), self._centres, 2)
        vouched = np.where(strays(masses, self._centres), 0, squares)
        order = np.argsort(vouched)
        limit = TUNING.tail_squares * max(
            seen, quantiles(vouched[order], weights[order], [1 / 3])[0]
        )

        found = []
        for survival, own, square in zip(survivals, masses, squares, strict=True):
            x, bends = self._centres, []
            if square > limit:
                last = float(self._starts[-1])
                bends.append(self._bend(last, float(self._power(last, own, x, limit, order=2)[0])))
                x, survival = bends[0].forward(x), self._under(bends[0], survival)
            if strays(own, x):
                aim = np.clip(self._moments(own, x), low, high)
                bends.append(self._likeliest(survival, own, x, aim, high + slack))
            found.append(tuple(bends))
        return found

    @property
    def _data(self) -> Float[np.ndarray, "2 k"]:
        return np.array([self.least, self.most])

    @cached_property
    def _centres(self) -> Float[np.ndarray, " k"]:
        """Where each mass is taken to lie. The last is that of all beyond the last edge."""
        roots = np.sqrt(self.edges - self.edges[0])
        return np.append(self.edges[0] + roots[1:] * roots[:-1], self.edges[-1])

    @cached_property
    def _starts(self) -> Float[np.ndarray, " starts"]:
        """Where a bend may begin: from the threshold to the largest value, evenly in log rank."""
        seen = self.least[self.least > 0]
        if not len(seen):
            return self.edges[:1]
        shares = np.geomspace(seen[0], seen[-1], _MOST_STARTS) * (1 + 1e-9)
        first = np.searchsorted(-seen, -shares)
        return self.edges[np.union1d(first, len(seen) - 1)]

    def _survival(self, law: Law) -> Float[np.ndarray, " k"]:
        """The law's chance of exceeding each edge, among the values that `least` counts."""
        x = np.append(self.entry, self.edges)
        above = law.probability(x[:, None], above=True)
        for point, share in self.points.items():
            above = np.where(x < point, above - share, above)
        return np.minimum.accumulate(np.nan_to_num(above[1:] / above[0]).clip(0, 1))

    def _moments(self, masses: np.ndarray, x: np.ndarray, order: int = 1) -> np.ndarray:
        """E((X − threshold)₊ / scale)^order, for these masses at x."""
        return np.vecdot(masses, np.minimum((x - self.edges[0]) / self.scale, 1e150) ** order)

    def _bend(self, start: float | np.ndarray, power: float | np.ndarray) -> Bend:
        scale = (start - self.edges[0] + self.scale) * np.sqrt(np.minimum(power / _HARSH, 1))
        return Bend(start, scale if np.ndim(scale) else float(scale), power)

    def _power(
        self, start: float, masses: Vector, x: Vector, aim: float, order: int = 1
    ) -> tuple[float, float]:
        """The power of a bend that gives a moment its aim, and the log factor that it misses by."""
        powers = _POWERS
        for _ in range(2):
            moved = self._bend(start, powers[:, None]).forward(x)
            logs = np.log(self._moments(masses, moved, order) / aim)
            past = np.clip(np.searchsorted(logs, 0), 1, len(logs) - 1)
            found = np.interp(0, logs, powers)
            powers = np.linspace(powers[past - 1], powers[past], 9)
        return found, max(logs[0], -logs[-1], 0)

    def _under(self, bend: Bend, survival: Vector) -> Float[np.ndarray, "*bends k"]:
        """A survival function at the edges, after a bend."""
        sources, logs = bend.inverse(self.edges)[0], np.log(survival + 1e-300)
        return np.exp(np.interp(np.log(sources), np.log(self.edges), logs))

    def _likeliest(
        self, survival: Vector, masses: Vector, x: Vector, aim: float, most: float
    ) -> Bend:
        """Of the bends that give the mean excess its aim, the one that the data favour.

        A harsh one piles the tail up into a peak, so it need only bring the excess down to `most`.
        """
        starts = self._starts
        gentle = self._bend(starts[0], _HARSH).forward(x)
        aim = max(aim, min(float(self._moments(masses, gentle)), most))
        powers, misses = np.transpose([self._power(start, masses, x, aim) for start in starts])
        bent_masses = _masses(self._under(self._bend(starts[:, None], powers[:, None]), survival))
        scores = np.log(bent_masses + 1e-12 / self.size) @ _masses(self.least)
        best = np.lexsort([-scores.round(9), misses.round(6)])[0]
        return self._bend(float(starts[best]), float(powers[best]))


def _masses(survival: Float[np.ndarray, "*laws k"]) -> Float[np.ndarray, "*laws k"]:
    return np.maximum(-np.diff(survival, append=0), 0)


def _above(ends: Vector, masses: Vector, edges: Vector) -> Vector:
    return np.append(np.cumsum(masses[::-1])[::-1], 0)[np.searchsorted(ends, edges, "right")]
