"""The hazard rate and survival function of right-censored times."""

from dataclasses import dataclass
from functools import cached_property, partial
from html import escape

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant import kernels
from bayes_orthant.data.outcomes import outcome_cells, read_with_outcome
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.table import TableLike, as_table
from bayes_orthant.errors import DataError, DataWarning, OptionError, warn
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.numerics.masses import blocks
from bayes_orthant.numerics.search import scan
from bayes_orthant.sums.dense import log_kernel_matrix
from bayes_orthant.sums.matrices import scaled_weights
from bayes_orthant.survival.life_table import LifeTable

__all__ = ["Hazard", "hazard"]

# Their widths grow as √t, are constant, and grow as t.
_CANDIDATES = ("gamma", "gaussian", "lognormal2")
# In log likelihood, for the first: a few late events should not win the contest for a narrow tail.
_HEAD_START = 1.5
_RUNGS = 24


@dataclass(frozen=True, eq=False, repr=False)
class Hazard:
    """A smooth hazard rate, made by `hazard`. Methods take m times and return shape (m,).

    They warn of times beyond the last event. After the end of follow-up the rate stays constant.

    Attributes:
        data, event: the times, and whether each ended in an event.
        kernel: the kernel.
        bandwidths: shape (1,).
    """

    data: Sample
    event: np.ndarray
    kernel: kernels.Kernel
    bandwidths: np.ndarray
    _table: LifeTable

    @property
    def last_event(self) -> float:
        """The time of the last event."""
        return float(self.data.values[self.event & (self.data.weights > 0)].max())

    def hazard(self, t: ArrayLike) -> Float[np.ndarray, " m"]:
        """The rate of events per unit of time, among those still at risk."""
        t = self._times(t)
        return np.where(t < 0, 0, self._rate(t))

    def cumulative_hazard(self, t: ArrayLike) -> Float[np.ndarray, " m"]:
        """The integral of the hazard from 0 to t."""
        t, (axis, masses) = self._times(t), self._integral
        ends = axis.edges[[0, -1]]
        first, last = self._rate(ends)
        total = first * t.clip(0, ends[0])
        for part in blocks(len(t), 16):
            total[part] += axis.cumulative(masses, t[part], above=False)
        with np.errstate(over="ignore"):
            return total + last * (t - ends[1]).clip(0) if last > 0 else total

    def survival(self, t: ArrayLike) -> Float[np.ndarray, " m"]:
        """The chance of no event up to t: exp(−cumulative hazard)."""
        return np.exp(-self.cumulative_hazard(t))

    def __repr__(self) -> str:
        events = self.data.weights @ self.event
        return "\n".join(
            [
                f"Hazard from {events:,.0f} events and {self.data.size - events:,.0f} censored "
                f"times; the last event is at {self.last_event:g}",
                f"Kernel: {self.kernel.name}, h = {self.bandwidths[0]:.3g}",
                *self.data.notes,
            ]
        )

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"

    def _times(self, t: ArrayLike) -> Float[np.ndarray, " m"]:
        t = self.data.schema.encode(t)[:, 0]
        if (t > self.last_event * (1 + 1e-12)).any():
            warn(
                f"Time {t.max():g} is beyond the last event, at {self.last_event:g}; the estimate "
                "there is an extrapolation.",
                DataWarning,
            )
        return t

    @cached_property
    def _pilot(self) -> tuple[np.ndarray, float]:
        """The pilot's expected events in each cell, and where the rate begins to vary."""
        table = self._table
        weights, first = _cell_weights(self.kernel, table, self.bandwidths[0])
        return table.exposure * _ratio(weights @ table.events, weights @ table.exposure), first

    def _rate(self, t: np.ndarray) -> np.ndarray:
        table, rates = self._table, np.empty(len(t))
        expected, first = self._pilot
        t = t.clip(first, table.edges[-1])
        for part in blocks(len(t), len(table.centres)):
            weights = _weights(self.kernel, t[part], table, self.bandwidths[0])
            events = weights @ table.events
            rates[part] = _ratio(events, weights @ table.exposure)
            rates[part] *= _ratio(events, weights @ expected)
        return rates

    @cached_property
    def _integral(self) -> tuple[Axis, np.ndarray]:
        table = self._table
        axis = Axis("continuous", np.union1d(table.edges[1:], table.centres))
        return axis, axis.weights * self._rate(axis.nodes)


def hazard(
    times: TableLike,
    event: ArrayLike | None = None,
    *,
    kernel: str | kernels.Kernel = "auto",
    bandwidth: str | float = "auto",
    weights: ArrayLike | None = None,
    missing: str = "raise",
) -> Hazard:
    """Estimate the hazard rate from times that may be censored on the right.

    With O_k events and E_k time at risk in each of some 250 short cells at u_k, the pilot rate is
    the ratio p(t) = Σ K_{t,h}(u_k) O_k / Σ K_{t,h}(u_k) E_k. Repeating that step against the events
    that the pilot expects removes most of its bias:

        λ(t) = p(t) · Σ K_{t,h}(u_k) O_k / Σ K_{t,h}(u_k) E_k p(u_k).

    Both sums lose the same mass at either end, so the rate does not fall off there. The cost is
    one sort of the times.

    Args:
        times: shape (n,), nonnegative.
        event: 1 or True where the time is an event's, 0 or False where it is censored. By default
            all are events.
        kernel: a continuous kernel or its name. "auto" is the gamma kernel if a bandwidth is
            given, else the best of three.
        bandwidth: a number, or "auto" for likelihood cross-validation.
        weights, missing: as for `fit`.

    >>> times = np.random.default_rng(0).exponential(2.0, 2000)
    >>> hazard(np.minimum(times, 3), event=times < 3).hazard([0, 1, 2]).round(1)
    array([0.5, 0.5, 0.5])
    """
    sample, happened = _read(times, event, weights, missing)
    table = LifeTable.of(sample.values[:, 0], happened, sample.weights)
    free = isinstance(kernel, str) and kernel == "auto"
    candidates = [kernels.resolve(spec) for spec in (_CANDIDATES if free else [kernel])]
    if candidates[0].kind != "continuous":
        raise OptionError(
            f"The {candidates[0].name} kernel is not for times. Choose from "
            f"{', '.join(kernels.names('continuous'))}."
        )
    if isinstance(bandwidth, str) and bandwidth in ("auto", "likelihood_cv"):
        scores, found = zip(*(_select(k, table) for k in candidates), strict=True)
        best = int(np.argmax(scores + _HEAD_START * (np.arange(len(scores)) == 0)))
        kernel, h = candidates[best], found[best]
    else:
        kernel, h = candidates[0], np.asarray(bandwidth)
        if h.size != 1 or h.dtype.kind not in "iuf":
            raise OptionError(f"bandwidth must be 'auto' or one number, not {bandwidth!r:.60}.")
        kernel.check_bandwidth(h, sample.schema.names[0])
    bandwidths = np.array(h, float).reshape(1)
    bandwidths.flags.writeable = happened.flags.writeable = False
    return Hazard(sample, happened, kernel, bandwidths, table)


def _read(
    times: TableLike, event: ArrayLike | None, weights: ArrayLike | None, missing: str
) -> tuple[Sample, np.ndarray]:
    table = as_table(times)
    if len(table.names) != 1:
        raise DataError(
            f"times has {len(table.names)} columns. Give one, and the indicator as event=."
        )
    cells = outcome_cells(np.ones(len(table)) if event is None else event, "event", table)
    sample, cells = read_with_outcome(cells, ["continuous"], [None], weights, missing)
    remedy = "Use 1 or True for an event, and 0 or False for a censored time."
    flags = cells.numbers(remedy)
    cells.refuse((flags != 0) & (flags != 1), "the value {}", remedy)
    if not sample.weights @ flags > 0:
        raise DataError(f"There are no events: every time is censored. {remedy}")
    if not sample.values[sample.weights > 0].any():
        raise DataError("All times are 0, so that no time was spent at risk. Use a finer unit.")
    return sample, flags == 1


def _weights(kernel: kernels.Kernel, t: np.ndarray, table: LifeTable, h: float) -> np.ndarray:
    """K_{t,h} at the cells' centres, each row scaled to a largest weight of 1."""
    logs = log_kernel_matrix(kernel, t, table.centres, h)
    # A bounded kernel that reaches no centre takes the cell that it is in.
    empty = np.flatnonzero(logs.max(axis=1) == -np.inf)
    logs[empty, np.searchsorted(table.edges[1:-1], t[empty])] = 0
    return scaled_weights(logs)[0]


def _cell_weights(kernel: kernels.Kernel, table: LifeTable, h: float) -> tuple[np.ndarray, float]:
    """`_weights` at the centres, and the time below which they are held still.

    A kernel that shrinks to a point at 0 would find no event there, and the rate would collapse.
    It stops where its window holds the square root of the number of events, or twice that if it
    may shrink faster than t. Stopping later would lose early events under a falling hazard.
    """
    weights, first = _weights(kernel, table.centres, table, h), 0
    if kernel.bandwidth_power != 1:
        held = weights @ table.events
        wanted = np.sqrt(table.events.sum()) * (1 if kernel.bandwidth_power == 0 else 2)
        first = int(np.argmax(held >= min(wanted, held.max() / 2)))
        weights[:first] = weights[first]
    return weights, table.centres[first]


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def _select(kernel: kernels.Kernel, table: LifeTable) -> tuple[float, float]:
    """The log mean leave-one-out likelihood over a ladder, and the mean of log h under it."""
    ladder = np.unique(kernel.bandwidth_for(table.typical, np.geomspace(*table.widths, _RUNGS)))
    found = scan(partial(_score, kernel, table), ladder)
    return found.log_total - np.log(len(ladder)), float(found.geometric_mean)


def _score(kernel: kernels.Kernel, table: LifeTable, h: float) -> float:
    """Σ log λ(T_i) − ∫ λ · the number at risk, each event's rate made without that event."""
    weights, _ = _cell_weights(kernel, table, h)
    events, exposure = weights @ table.events, weights @ table.exposure
    shares = weights * (table.exposure / exposure)
    expected = shares @ events
    rates = _ratio(events, expected) * events / exposure
    taken = np.minimum(table.events, 1)
    others = np.maximum(events - taken * weights.diagonal(), 0)
    left_out = (
        _ratio(others, expected - taken * (shares * weights.T).sum(axis=1)) * others / exposure
    )
    # A small floor keeps one lone event from deciding h.
    floor = 0.01 / table.exposure.sum()
    return float(table.events @ np.log(left_out + floor) - table.exposure @ rates)
