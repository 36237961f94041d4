"""One column's smooth part: cut loose from its point masses and moved to 0, and put back."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from bayes_orthant.auto.average import Average, Member
from bayes_orthant.data.censored import Censored
from bayes_orthant.data.rows import collapse_rows
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.support import Support
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import atoms_of, product_kernel
from bayes_orthant.laws.base import Law
from bayes_orthant.laws.families.interval import BoundedMargin
from bayes_orthant.laws.mixture import over_patterns
from bayes_orthant.laws.transformed import transformed
from bayes_orthant.starts import Independent, Start


def smooth_rows(sample: Sample) -> Bool[np.ndarray, " n"]:
    """The rows that are on no point mass. A censored column's zeros stay with the rest."""
    x, (support,) = sample.values[:, 0], sample.schema.supports
    may_be_zero = sample.censored is not None or sample.schema.kinds[0] == "count"
    return ((x > 0) | may_be_zero) & ~np.isin(x, support.piles)


def smooth_sample(sample: Sample) -> Sample:
    """Those rows, as distances from the lower end of the window."""
    low, high = sample.schema.supports[0].window
    rows, censored = smooth_rows(sample), sample.censored
    if censored is not None:
        lower, upper, entry = (
            np.clip(ends, low, high) - low
            for ends in (censored.lower, censored.upper, censored.entry)
        )
        censored = Censored(lower, upper, entry)
    schema = replace(sample.schema, supports=(Support(),))
    values = np.clip(sample.values[rows], low, high) - low
    if censored is not None and schema.kinds[0] == "continuous":
        values = censored.column().values[:, None]  # A limit under the window is no exact zero.
    return Sample(schema, values, sample.weights[rows], censored=censored)


@dataclass(frozen=True, eq=False, repr=False)
class OnSupport(Estimate):
    """An estimate of the `smooth_sample`, moved back and joined by the point masses."""

    smooth: Member

    @cached_property
    def law(self) -> Law:
        (support,), data = self.schema.supports, self.data
        law = transformed(self.smooth.law, [support], [support.window[0]])
        if data.censored is not None:
            return law
        seen = data.weights > 0
        return over_patterns(data.values[seen], data.weights[seen], self.points, lambda *_: law)

    @cached_property
    def atoms(self) -> tuple[bool, ...]:  # type: ignore[override]
        return self.smooth.atoms if self.data.censored else atoms_of(self.data)

    @property
    def start(self) -> Start | None:
        return _start_on(self.schema.supports[0], self.smooth.start)

    @property
    def bandwidths(self) -> Float[np.ndarray, " d"]:
        return self.smooth.bandwidths

    @property
    def normalizing_error(self) -> float:
        return self.smooth.normalizing_error

    @property
    def label(self) -> str:
        low = self.schema.supports[0].window[0]
        return self.smooth.label + (f", of the excess over {low:g}" if low else "")

    def describe(self) -> list[str]:
        return [f"{self.label}, from {self.data.size:,.0f} observations", *self._describe_data()]


def on_support(sample: Sample, smooth: Average, reserve: Law | None) -> Average:
    """The average for a column, from that of its smooth part."""
    (support,), leading = sample.schema.supports, smooth.kernel_component
    members = tuple(OnSupport(sample, member) for member in smooth.members)
    held = ~smooth_rows(sample)
    piles, counts = collapse_rows(sample.values[held], sample.weights[held])
    rows, weights = leading.problem.data + support.window[0], leading.problem.weights
    weights = np.append(weights * smooth.data.size / weights.sum(), counts)
    kernel = product_kernel(sample, leading.kernels, members[0].atoms)
    problem = replace(leading.problem, kernel=kernel, start=None)
    problem = problem.with_rows(np.vstack([rows, piles]), weights)
    return replace(
        smooth,
        data=sample,
        members=members,  # type: ignore[arg-type]
        kernel_component=KernelEstimate(sample, problem, leading.selection),
        start=_start_on(support, smooth.start),
        reserve=reserve,
    )


def _start_on(support: Support, start: Start | None) -> Start | None:
    if not isinstance(start, Independent) or start.margins[0] is None:
        return None
    return Independent((BoundedMargin.on(support, start.margins[0]),), start.fitted)
