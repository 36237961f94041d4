"""Censored times as events and time at risk in short cells, and their smoothed rate."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from bayes_orthant.data.cells import Cells
from bayes_orthant.data.recording.steps import LEAST_WIDTH_IN_STEPS, Lattice
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.kernels import Kernel
from bayes_orthant.numerics.masses import blocks
from bayes_orthant.numerics.search import scan
from bayes_orthant.sums.dense import log_kernel_matrix
from bayes_orthant.sums.host import scaled_weights

_MOST_POINTS = 50_000  # for all the intervals together, if they are few
# In log likelihood, for the first kernel: a few late events should not win for a narrow tail.
_HEAD_START = 1.5
_RUNGS = 24
_LEAST_SHARE = 0.005

Times = Float[np.ndarray, " m"]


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


@dataclass(frozen=True, eq=False)
class KernelRate:
    """Smoothed events over smoothed time at risk, with one multiplicative correction."""

    table: LifeTable
    kernel: Kernel
    h: float

    def __call__(self, t: Times) -> Times:
        table, rates = self.table, np.empty(len(t))
        t = t.clip(self._at_centres[1], table.edges[-1])
        for part in blocks(len(t), len(table.events)):
            weights = self._weights(t[part])
            events = weights @ table.events
            pilot = _ratio(events, weights @ table.exposure)
            rates[part] = pilot * _ratio(events, weights @ self._expected)
        return rates

    def score(self) -> float:
        """Σ log λ(T_i) − ∫ λ · the number at risk, each event's rate made without that event."""
        table, (weights, _) = self.table, self._at_centres
        events, exposure = weights @ table.events, weights @ table.exposure
        expected = weights @ self._expected
        rates = _ratio(events, expected) * _ratio(events, exposure)
        taken = np.minimum(table.events, 1)
        others = np.maximum(events - taken * weights.diagonal(), 0)
        own_part = (weights * weights.T) @ _ratio(table.exposure, exposure)
        left_out = _ratio(others, expected - taken * own_part) * _ratio(others, exposure)
        # A small floor keeps one lone event from deciding h.
        floor = 0.01 / table.exposure.sum()
        return float(table.events @ np.log(left_out + floor) - table.exposure @ rates)

    def _weights(self, t: Times) -> Float[np.ndarray, "m k"]:
        """K_{t,h} at the cells' centres, each row scaled to a largest weight of 1."""
        logs = log_kernel_matrix(self.kernel, t, self.table.centres, self.h)
        # A bounded kernel that reaches no centre takes the cell that it is in.
        empty = np.flatnonzero(logs.max(axis=1) == -np.inf)
        logs[empty, np.searchsorted(self.table.edges[1:-1], t[empty])] = 0
        return scaled_weights(logs)[0]

    @cached_property
    def _at_centres(self) -> tuple[Float[np.ndarray, "k k"], float]:
        """The weights at the centres, and the time below which they are held still.

        A kernel that shrinks to a point at 0 would find no event there, and the rate would
        collapse. It stops where its window holds the square root of the number of events, or twice
        that if it may shrink faster than t. Stopping later would lose early events under a falling
        hazard.
        """
        table, power = self.table, self.kernel.bandwidth_power
        weights, first = self._weights(table.centres), 0
        if power != 1:
            held = weights @ table.events
            wanted = np.sqrt(table.events.sum()) * (1 if power == 0 else 2)
            first = int(np.argmax(held >= min(wanted, held.max() / 2)))
            weights[:first] = weights[first]
        return weights, table.centres[first]

    @cached_property
    def _expected(self) -> Float[np.ndarray, " k"]:
        """The events that the uncorrected rate expects in each cell."""
        table, (weights, _) = self.table, self._at_centres
        return table.exposure * _ratio(weights @ table.events, weights @ table.exposure)


def cross_validated(table: LifeTable, kernels: list[Kernel]) -> list[tuple[float, KernelRate]]:
    """Shares and rates, heaviest first.

    Both log h and the kernels are averaged under the leave-one-out likelihood. The best of either
    would jump when a row is added.
    """
    widths, rates, scores = np.geomspace(*table.widths, _RUNGS), [], []
    for kernel in kernels:
        ladder = np.unique(kernel.bandwidth_for(table.typical, widths))
        found = scan(partial(_score, table, kernel), ladder)
        rates.append(KernelRate(table, kernel, float(found.geometric_mean)))
        scores.append(found.log_total - np.log(len(ladder)))
    scores[0] += _HEAD_START
    shares = np.maximum(softmax(scores) - _LEAST_SHARE, 0)
    return [(shares[i] / shares.sum(), rates[i]) for i in np.argsort(-shares) if shares[i]]


def _score(table: LifeTable, kernel: Kernel, h: float) -> float:
    return KernelRate(table, kernel, h).score()


def _ratio(top: Times, bottom: Times) -> Times:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 1e-200)
