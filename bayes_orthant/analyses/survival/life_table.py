"""Censored times as events and time at risk in short cells."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bayes_orthant.data.cells import Cells
from bayes_orthant.data.recording.steps import LEAST_WIDTH_IN_STEPS, Lattice
from bayes_orthant.estimate.base import Estimate

_MOST_POINTS = 50_000  # for all the intervals together, if they are few


@dataclass(frozen=True, eq=False)
class LifeTable:
    """Cells from the first entry to the end of follow-up.

    Attributes:
        events, exposure: the events and the total time at risk in each cell.
        typical: about the median time of the events after 0.
        widths: the least and the greatest kernel width worth trying at that time.
    """

    edges: Float[np.ndarray, " k+1"]
    events: Float[np.ndarray, " k"]
    exposure: Float[np.ndarray, " k"]
    typical: float
    widths: tuple[float, float]

    @property
    def centres(self) -> Float[np.ndarray, " k"]:
        return self.edges[:-1] + np.diff(self.edges) / 2

    @staticmethod
    def of(cells: Cells, steps: Lattice, law: Estimate | None) -> "LifeTable":
        """An event within an interval is spread over it as the law says, or else evenly."""
        rows = _as_points(cells.distinct(), law)
        times, weights, event = rows.lower, rows.weights, rows.exact
        begin = cells.entry[cells.weights > 0].min()
        ends = np.where(cells.upper < np.inf, cells.upper, cells.lower)
        end = ends[cells.weights > 0].max()

        later = event & (times > 0)
        marks, counts = (times[later], weights[later]) if later.any() else ([end / 2], np.ones(1))
        # Means of quantiles about the quartiles: unlike those, they move little with one row.
        levels = np.linspace(0.1, 0.9, 90).reshape(3, -1) - 1e-9
        quantiles = np.quantile(marks, levels, weights=counts, method="inverted_cdf")
        lower, typical, upper = quantiles.mean(axis=1)
        # A few events that nearly coincide are no evidence of a spike.
        by_chance = typical / 2 / max(counts.sum(), 1) ** 2
        least = max((upper - lower) / 20, LEAST_WIDTH_IN_STEPS * steps.step, by_chance)

        inner = np.concatenate(
            [
                np.geomspace(max(np.min(marks) / 2, 1e-12 * typical), end, 100),
                np.linspace(max(typical - 70 * least, begin), min(typical + 70 * least, end), 90),
                np.linspace(begin, end, 60),
            ]
        )
        # The irrational factor keeps edges off the times from which they were made.
        inner *= 1 + 1e-7 * np.pi
        if steps.step:
            inner = np.round((inner - steps.offset) / steps.step) * steps.step + steps.offset
        inner = inner[(inner > begin * (1 + 1e-6) + 1e-13 * typical) & (inner < end * (1 - 1e-9))]
        edges = np.unique([begin, *inner, end])

        spent = _time_before(times, weights, edges)
        exposure = spent - _time_before(rows.entry, weights, edges)
        exposure[exposure < 1e-12 * spent] = 0
        held = np.flatnonzero(exposure)[-1] + 1
        events = np.bincount(np.searchsorted(edges[1:held], times), weights * event, held)
        widths = least, max(10 * typical, 2 * least)
        return LifeTable(edges[: held + 1], events, exposure[:held], typical, widths)


def _as_points(cells: Cells, law: Estimate | None) -> Cells:
    """Exact and right-censored rows only: an interval becomes points at even levels within it."""
    wide = ~cells.exact & (cells.upper < np.inf)
    if not wide.any():
        return cells
    count = int(np.clip(_MOST_POINTS // wide.sum(), 4, 256))
    levels = (np.arange(count) + 0.5) / count
    lower, upper = cells.lower[wide, None], cells.upper[wide, None]
    points = lower + levels * (upper - lower)
    if law is not None:
        first, last = law.sf(lower[:, 0])[:, None], law.sf(upper[:, 0])[:, None]
        first = np.where(lower > 0, first, 1)
        placed = law.ppf(1 - first + levels * (first - last))
        points = np.where(first - last > 1e-9, placed.clip(lower, upper), points)
    return Cells(
        np.append(cells.lower[~wide], points),
        np.append(cells.upper[~wide], points),
        np.append(cells.weights[~wide], np.repeat(cells.weights[wide] / count, count)),
        np.append(cells.entry[~wide], np.repeat(cells.entry[wide], count)),
    )


def _time_before(
    times: Float[np.ndarray, " n"],
    weights: Float[np.ndarray, " n"],
    edges: Float[np.ndarray, " k+1"],
) -> Float[np.ndarray, " k"]:
    """The total time in each cell that passes before the given times."""
    cell, size = np.searchsorted(edges[1:-1], times), len(edges) - 1
    ending = np.bincount(cell, weights, size)
    passing = np.append(np.cumsum(ending[::-1])[-2::-1], 0)
    return passing * np.diff(edges) + np.bincount(cell, weights * (times - edges[cell]), size)
