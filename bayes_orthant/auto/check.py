"""How far an average is from its data: Kolmogorov's distance in each numeric column."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from bayes_orthant.auto.average import Average
from bayes_orthant.data.cells import Cells
from bayes_orthant.data.recording.column import Recording
from bayes_orthant.data.rows import tally
from bayes_orthant.data.sample import Sample
from bayes_orthant.laws.base import Law

Vector = Float[np.ndarray, " probes"]

KOLMOGOROV = 1.63
"""The 1% point of √n times Kolmogorov's distance."""

_SLACK = 0.02  # for what smoothing rightly moves
# A column has about 2√n probes; the fewest if censored or in a table, where each is dear.
_FEWEST_PROBES, _MOST_PROBES = 40, 256
_LEAST_HEAVY = 10  # rows
# Past this many rows, draws from a table's estimate are quicker than its distribution functions.
_DRAWS = 4_000


@dataclass(frozen=True, eq=False)
class Check:
    """An average beside its own data, or where those have holes, beside a `completed` table."""

    average: Average
    completed: Sample | None = None

    @cached_property
    def tests(self) -> dict[int, "MarginTest"]:
        """By the position of each numeric column."""
        recordings = enumerate((self.completed or self.average.data).recording)
        alone = len(self.average.columns) == 1 and not self.average.data.limits
        probes = int(
            np.clip(2 * np.sqrt(self.average.data.size) * alone, _FEWEST_PROBES, _MOST_PROBES)
        )
        return {j: MarginTest(own, probes) for j, own in recordings if own.kind != "categorical"}

    @cached_property
    def survivals(self) -> dict[int, Vector]:
        return self._survivals(self.average.law)

    @cached_property
    def distance(self) -> float:
        """The greatest among the columns, with heaps spread over their cells."""
        return max(self._distances(self.survivals).values(), default=0)

    @property
    def limit(self) -> float:
        """The distance past which the average is plainly wrong."""
        return _SLACK + KOLMOGOROV * np.sqrt(1 / self.average.data.size + self._by_draws / _DRAWS)

    def at_fault(self, aim: float) -> list[bool]:
        """Which members are further than `aim` by themselves; all, if none is."""
        each = (self._distances(self._survivals(member.law)) for member in self.average.members)
        faults = [max(distances.values()) > aim for distances in each]
        return faults if any(faults) else [True] * len(faults)

    @property
    def complaint(self) -> str:
        distances = self._distances(self.survivals)
        name = self.average.columns[max(distances, key=distances.__getitem__)]
        return (
            f"No candidate fits column {name!r}: the best cdf is {self.distance:.2f} from the "
            f"data's, where chance explains {self.limit:.2f}. Look at bo.plot(est) for codes, "
            "piles or mixed units."
        )

    @property
    def _by_draws(self) -> bool:
        rows, columns = self.average.data.values.shape
        return columns > 1 and rows > _DRAWS

    def _survivals(self, law: Law) -> dict[int, Vector]:
        if self._by_draws:
            draws = law.sample(np.random.default_rng(0), _DRAWS)
            return {j: np.mean(draws[:, [j]] > test.x, axis=0) for j, test in self.tests.items()}
        margins = {j: law if law.dimension == 1 else law.marginal((j,)) for j in self.tests}
        return {j: margins[j].probability(t.x[:, None], above=True) for j, t in self.tests.items()}

    def _distances(self, survivals: dict[int, Vector]) -> dict[int, float]:
        return {
            j: test.distance(survivals[j], test.recording.with_heaps_spread)
            for j, test in self.tests.items()
        }


@dataclass(frozen=True, eq=False)
class MarginTest:
    """Kolmogorov's distance for one column's cells, at some values x.

    It compares the share of rows above x, with a cell that straddles x shared out by the law, to
    the share that the law expects given the rows' windows. For exact values that is the distance
    of the cdf from [F_n(x−), F_n(x)].
    """

    recording: Recording
    probes: int

    @cached_property
    def limits(self) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
        """The distinct values and finite limits, and their frequencies."""
        cells = self.recording.stated
        if cells.is_plain:
            return self.recording.tally
        limits = np.append(cells.lower, cells.upper)
        return tally(limits, np.tile(cells.weights / 2, 2) * (limits < np.inf))

    @cached_property
    def heavy(self) -> Bool[np.ndarray, " k"]:
        """The values that hold so many rows that they could fail the test by themselves."""
        levels, counts = self.limits
        return (counts >= max(np.sqrt(counts.sum()), _LEAST_HEAVY)) & (levels > 0)

    @property
    def ends(self) -> Float[np.ndarray, " 2"]:
        """Half a gap before the first value, and after the last."""
        levels = self.limits[0]
        inner = levels[[1, -2]] if len(levels) > 1 else levels
        return np.maximum(1.5 * levels[[0, -1]] - inner / 2, 0)

    @cached_property
    def x(self) -> Vector:
        """Values of evenly spread rank, the heaviest ones with their neighbours, and the ends."""
        levels, counts = self.limits
        through = np.cumsum(counts)
        # The nudge settles a rank that falls on a step the same way in any units.
        even = np.searchsorted(through, np.linspace(0, through[-1] * (1 - 1e-9), self.probes))
        heavy = np.flatnonzero(self.heavy & self.recording.stated.is_plain)
        heavy = heavy[np.argsort(-counts[heavy], kind="stable")[: self.probes]]
        probed = np.concatenate([even, heavy - 1, heavy, heavy + 1]).clip(0, len(levels) - 1)
        cells = self.recording.stated
        cutoffs = np.sort(np.empty(0) if cells.cutoff is None else cells.cutoff)
        cutoffs = cutoffs[:: -(len(cells) // _FEWEST_PROBES + 1)]
        return np.union1d(
            levels[probed], [cells.entry.min(), *self.ends, *cutoffs[cutoffs < np.inf]]
        )

    def distance(self, survival: Vector, cells: Cells, evenly: bool = False) -> float:
        """The distance of a law with this survival function at x from the column's cells.

        With `evenly` the rows of a cell are spread evenly over it, whatever the law says.
        """
        x, total = self.x, cells.weights.sum()

        def at(limits: np.ndarray) -> np.ndarray:
            known = np.where(limits > 0, np.interp(limits, x, survival), 1)
            return np.where(limits < np.inf, known, 0)

        # The exact rows are in order.
        exact = cells if cells.is_plain else cells.take(cells.exact)
        through = np.append(0, np.cumsum(exact.weights))
        least, most = (
            through[-1] - through[np.searchsorted(exact.lower, x, side)]
            for side in ("right", "left")
        )
        expected = survival * total
        if not cells.is_plain:
            windows, group = cells.windows
            entering, leaving = at(windows.T)
            seen = (survival[:, None] - leaving) / np.maximum(entering - leaving, 1e-300)
            cut = cells.take(~cells.exact)
            lower, here, upper = (-y if evenly else at(y) for y in (cut.lower, x, cut.upper))
            above = ((here[:, None] - upper) / np.maximum(lower - upper, 1e-300)).clip(0, 1)
            above = np.where(x[:, None] <= cut.lower, 1, above * (x[:, None] < cut.upper))
            expected = seen.clip(0, 1) @ np.bincount(group, cells.weights) - above @ cut.weights
        outside = np.maximum(least - expected, expected - most) / total
        # Beyond the outer values the law may hold what was rounded to them.
        within = (self.limits[0][0] <= x) & (x <= self.limits[0][-1])
        return float(np.nan_to_num(outside[within], nan=1.0).max(initial=0))
