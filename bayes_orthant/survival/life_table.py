"""Censored times as events and time at risk in short cells."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bayes_orthant.data.rows import resolution, tally


@dataclass(frozen=True, eq=False)
class LifeTable:
    """Cells from 0 to the end of follow-up.

    Attributes:
        events, exposure: the events and the total time at risk in each cell.
        typical: the median time of the events after 0.
        widths: the least and the greatest kernel width worth trying at that time.
    """

    edges: Float[np.ndarray, " k+1"]
    events: Float[np.ndarray, " k"]
    exposure: Float[np.ndarray, " k"]
    typical: float
    widths: tuple[float, float]

    @property
    def centres(self) -> np.ndarray:
        return self.edges[:-1] + np.diff(self.edges) / 2

    @staticmethod
    def of(times: np.ndarray, event: np.ndarray, weights: np.ndarray) -> "LifeTable":
        """Tied times count as rounded: up if none is 0, else to the nearest step."""
        times, event, weights = (column[weights > 0] for column in (times, event, weights))
        marks, counts = tally(times[event], weights[event])
        step = min(resolution(marks, counts)[0], marks[-1] if marks[0] == 0 else marks[0])
        # A rounded time stands for a step that ends this far above it.
        above = step / 2 if (times == 0).any() else 0.0
        end = max(times.max(), marks[-1] + above)
        moved = (np.maximum(times + above - step, 0) + times + above) / 2
        times = np.where(event, moved, times)

        marks, counts = tally(times[event & (times > 0)], weights[event & (times > 0)])
        marks, counts = (marks, counts) if len(marks) else (np.array([end / 2]), np.ones(1))
        levels = np.array([0.25, 0.5, 0.75]) - 1e-9
        lower, typical, upper = np.quantile(marks, levels, weights=counts, method="inverted_cdf")
        inner = np.concatenate(
            [
                np.geomspace(max(marks[0] / 2, 1e-12 * typical), end, 100),
                np.linspace(max(4 * lower - 3 * upper, 0), min(4 * upper - 3 * lower, end), 90),
                np.linspace(0, end, 60),
            ]
        )
        # The irrational factor keeps edges off the times from which they were made.
        inner *= 1 + 1e-7 * np.pi
        if step > 0:
            inner = np.round((inner - above) / step) * step + above
        inner = inner[(inner > 1e-13 * typical) & (inner < end * (1 - 1e-9))]
        edges = np.unique([0, *inner, end])

        cell, size = np.searchsorted(edges[1:-1], times), len(edges) - 1
        leaving = np.bincount(cell, weights, size)
        passing = np.append(np.cumsum(leaving[::-1])[-2::-1], 0)
        exposure = passing * np.diff(edges) + np.bincount(
            cell, weights * (times - edges[cell]), size
        )
        least = max((upper - lower or typical) / 20, step / 2)
        events = np.bincount(cell, weights * event, size)
        held = np.count_nonzero(exposure)
        edges, events, exposure = edges[: held + 1], events[:held], exposure[:held]
        return LifeTable(edges, events, exposure, typical, (least, max(10 * typical, 2 * least)))
