"""A life table's rate under one kernel, and the average of such rates that the data support."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from bayes_orthant.analyses.survival.life_table import LifeTable
from bayes_orthant.kernels import Kernel
from bayes_orthant.numerics.masses import blocks
from bayes_orthant.numerics.search import scan
from bayes_orthant.sums.dense import log_kernel_matrix
from bayes_orthant.sums.host import scaled_weights

# In log likelihood, for the first kernel: a few late events should not win for a narrow tail.
_HEAD_START = 1.5
_RUNGS = 24
_LEAST_SHARE = 0.005

Times = Float[np.ndarray, " m"]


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
