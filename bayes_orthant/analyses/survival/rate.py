"""The hazard rate and survival function of censored times."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bayes_orthant import kernels
from bayes_orthant.analyses.survival.life_table import KernelRate, LifeTable, Times, cross_validated
from bayes_orthant.auto.fit import fit_automatic
from bayes_orthant.data.cells import Cells
from bayes_orthant.data.censored import Censored
from bayes_orthant.data.checks import outcome_cells
from bayes_orthant.data.display import ShownAsText
from bayes_orthant.data.outcomes import read_with_outcome
from bayes_orthant.data.recording.column import Recording
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.table import TableLike, as_table
from bayes_orthant.data.validation import read_sample
from bayes_orthant.data.weights import Weights
from bayes_orthant.errors import DataError, DataWarning, OptionError, warn
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.numerics.answers import answer
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.numerics.masses import blocks, safe_log

# Their widths grow as √t, are constant, and grow as t.
_CANDIDATES = ("gamma", "gaussian", "lognormal2")


@dataclass(frozen=True, eq=False, repr=False)
class Hazard(ShownAsText):
    """A smooth hazard rate, made by `hazard`. Methods take m times and return shape (m,).

    They warn of times beyond the last event, or before the first entry. After the end of follow-up
    the rate stays constant, and before the first entry it is that of `fit`.

    Attributes:
        data: the times.
        cells: what each row says of its event's time. Internal.
    """

    data: Sample
    cells: Cells
    _rates: tuple[tuple[float, KernelRate], ...]
    _law: Estimate | None

    @property
    def event(self) -> Bool[np.ndarray, " n"]:
        """Whether each row ended in an event, at a known time or within an interval."""
        return self.cells.upper < np.inf

    @property
    def kernel(self) -> kernels.Kernel:
        """The kernel; the heaviest, if several are averaged."""
        return self._rates[0][1].kernel

    @property
    def bandwidths(self) -> Float[np.ndarray, " 1"]:
        """That kernel's bandwidth."""
        return np.array([self._rates[0][1].h])

    @cached_property
    def last_event(self) -> float:
        """The time of the last event, or the end of its interval."""
        return float(self.cells.upper[self.event & (self.data.weights > 0)].max())

    @answer
    def hazard(self, t: ArrayLike) -> Times:
        """The rate of events per unit of time, among those still at risk."""
        times = self._times(t)
        rates = self._rate(times)
        if self._head is not None and (early := times < self._table.edges[0]).any():
            rates[early] = self._head.pdf(times[early]) / self._head.sf(times[early]).clip(1e-300)
        return np.where(times < 0, 0, rates)

    @answer
    def cumulative_hazard(self, t: ArrayLike) -> Times:
        """The integral of the hazard from 0 to t."""
        times, (axis, masses), begin = self._times(t), self._integral, self._table.edges[0]
        ends = axis.edges[[0, -1]]
        first, last = self._rate(ends)
        total = first * (times.clip(begin, ends[0]) - begin)
        if self._head is not None:
            total -= safe_log(self._head.sf(times.clip(0, begin)))
        for part in blocks(len(times), 16):
            total[part] += axis.cumulative(masses, times[part], above=False)
        with np.errstate(over="ignore"):
            total = total + last * (times - ends[1]).clip(0) if last > 0 else total
        return np.where(times >= self._cap, np.inf, total) if self._cap < np.inf else total

    @answer
    def survival(self, t: ArrayLike) -> Times:
        """The chance of no event up to t: exp(−cumulative hazard)."""
        return np.exp(-self.cumulative_hazard(t))

    def default_fit(self) -> Estimate:
        """What `fit` makes of the same times, on a continuous clock. Internal."""
        return self._law or _default_fit(self.data.recording[0].as_times)

    def __repr__(self) -> str:
        events, cells = self.data.weights @ self.event, self.cells
        lines = [
            f"Hazard from {events:,.0f} events and {self.data.size - events:,.0f} censored times; "
            f"the last event is at {self.last_event:g}"
        ]
        if not cells.is_plain:
            lines.append(f"Rows: {cells.describe()}")
        if self._cap < np.inf:
            lines.append(f"Capped at {self._cap:g}, where survival ends")
        rates = [f"{rate.kernel.name}, h = {rate.h:.3g}" for _, rate in self._rates]
        if len(rates) > 1:
            rates = [f"{rates[i]} ({share:.0%})" for i, (share, _) in enumerate(self._rates)]
        return "\n".join([*lines, f"Kernel: {'; '.join(rates)}", *self.data.notes])

    @property
    def _cap(self) -> float:
        return self.data.recording[0].cap

    @property
    def _table(self) -> LifeTable:
        return self._rates[0][1].table

    @cached_property
    def _head(self) -> Estimate | None:
        """The law before the first entry, if that is after 0."""
        return unwarned(self._law) if self._law and self._table.edges[0] > 0 else None

    def _times(self, t: ArrayLike) -> Times:
        times, begin = self.data.schema.encode(t)[:, 0], self._table.edges[0]
        places = {
            f"beyond the last event, at {self.last_event:g}": times > self.last_event * (1 + 1e-12),
            f"before the first entry, at {begin:g}": (times > 0) & (times < begin),
        }
        for place, found in places.items():
            if found.any():
                time = times[found].max()
                warn(
                    f"Time {time:g} is {place}; the estimate there is an extrapolation.",
                    DataWarning,
                )
        return times

    def _rate(self, t: Times) -> Times:
        return np.sum([share * rate(t) for share, rate in self._rates], axis=0)

    @cached_property
    def _integral(self) -> tuple[Axis, Float[np.ndarray, " nodes"]]:
        axis = Axis("continuous", np.union1d(self._table.edges[1:], self._table.centres))
        return axis, axis.weights * self._rate(axis.nodes)


@quiet
def hazard(
    times: "TableLike | Censored",
    event: ArrayLike | None = None,
    *,
    kernel: str | kernels.Kernel = "auto",
    bandwidth: str | float = "auto",
    weights: Weights = None,
    missing: str = "raise",
) -> Hazard:
    """Estimate the hazard rate from times that may be censored, and may have entered late.

    With O_k events and E_k time at risk in each of some 250 short cells at u_k, the pilot rate is
    the ratio p(t) = Σ K_{t,h}(u_k) O_k / Σ K_{t,h}(u_k) E_k. Repeating that step against the events
    that the pilot expects removes most of its bias:

        λ(t) = p(t) · Σ K_{t,h}(u_k) O_k / Σ K_{t,h}(u_k) E_k p(u_k).

    Both sums lose the same mass at either end, so the rate does not fall off there. An event that
    is known only to an interval is spread over it as `fit` expects. The cost is one sort of the
    times, and with intervals or late entry that fit.

    Args:
        times: shape (n,), nonnegative; or a `Censored`.
        event: 1 or True where the time is an event's, 0 or False where it is censored. By default
            all are events.
        kernel: a continuous kernel or its name. "auto" is the gamma kernel if a bandwidth is
            given, else an average of three.
        bandwidth: a number, or "auto" for likelihood cross-validation.
        weights, missing: as for `fit`.

    >>> times = np.random.default_rng(0).exponential(2.0, 2000)
    >>> hazard(np.minimum(times, 3), event=times < 3).hazard([0, 1, 2]).round(1)
    array([0.5, 0.5, 0.5])
    """
    sample = _read(times, event, weights, missing)
    free = isinstance(kernel, str) and kernel == "auto"
    candidates = [kernels.resolve(spec) for spec in (_CANDIDATES if free else [kernel])]
    if candidates[0].kind != "continuous":
        raise OptionError(
            f"The {candidates[0].name} kernel is not for times. Choose from "
            f"{', '.join(kernels.names('continuous'))}."
        )
    recording = sample.recording[0].as_times
    stated = recording.stated
    in_intervals = (~stated.exact & (stated.upper < np.inf)).any()
    law = _default_fit(recording) if in_intervals or stated.entry.all() else None
    table = LifeTable.of(
        _spread(recording), recording.edges, unwarned(law) if law and in_intervals else None
    )
    if isinstance(bandwidth, str) and bandwidth in ("auto", "likelihood_cv"):
        return Hazard(sample, sample.cells(), tuple(cross_validated(table, candidates)), law)
    h = np.asarray(bandwidth)
    if h.size != 1 or h.dtype.kind not in "iuf":
        raise OptionError(f"bandwidth must be 'auto' or one number, not {bandwidth!r:.60}.")
    candidates[0].check_bandwidth(h, sample.schema.names[0])
    rate = KernelRate(table, candidates[0], float(h.item()))
    return Hazard(sample, sample.cells(), ((1.0, rate),), law)


def unwarned(est: Estimate) -> Estimate:
    """The same law, which does not warn of points where its censored data say nothing."""
    return replace(est, data=replace(est.data, limits={}))


def _spread(recording: Recording) -> Cells:
    """The times' cells. A rate has no point mass, so events at 0 take what rounds to 0."""
    cells = recording.cells
    return replace(cells, upper=np.where(cells.upper == 0, recording.edges.offset, cells.upper))


def _default_fit(recording: Recording) -> Estimate:
    cells = _spread(recording)
    column = Censored(cells.lower, cells.upper, cells.entry)
    sample = read_sample(column, kinds="continuous", censoring=True)
    return fit_automatic(
        replace(sample, weights=cells.weights, survey=recording.sampled is not None)
    )


def _read(
    times: "TableLike | Censored", event: ArrayLike | None, weights: Weights, missing: str
) -> Sample:
    table = as_table(times)
    if len(table.names) != 1:
        raise DataError(
            f"times has {len(table.names)} columns. Give one, and the indicator as event=."
        )
    remedy = "Use 1 or True for an event, and 0 or False for a censored time."
    if event is None:
        sample = read_sample(
            table, kinds="continuous", weights=weights, missing=missing, censoring=True
        )
    elif table.columns[0].limits is not None:
        raise OptionError("A Censored column says itself which times are events: leave event out.")
    else:
        column = outcome_cells(event, "event", table)
        sample, column = read_with_outcome(column, ["continuous"], [None], weights, missing)
        flags = column.numbers(remedy)
        column.refuse((flags != 0) & (flags != 1), "the value {}", remedy)
        sample = replace(sample, limits={0: Censored.right(sample.values[:, 0], flags)})
    cells = sample.recording[0].stated
    if cells.cutoff is not None:
        raise OptionError(
            "A hazard needs to know who was still at risk, and cutoffs hide that. Use bo.fit, and "
            "divide its pdf by its sf."
        )
    if (cells.upper == np.inf).all():
        raise DataError(f"There are no events: every time is censored. {remedy}")
    if (cells.upper == 0).all():
        raise DataError("All times are 0, so that no time was spent at risk. Use a finer unit.")
    return sample
