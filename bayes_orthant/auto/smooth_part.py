"""One column's smooth part: cut loose from its point masses and moved to 0, and put back."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float

from bayes_orthant.auto.average import Altered, Average
from bayes_orthant.data.cells import Cells
from bayes_orthant.data.censored import from_cells
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.support import Support
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import atoms_of, product_kernel
from bayes_orthant.laws.base import Law
from bayes_orthant.laws.families.interval import BoundedMargin
from bayes_orthant.laws.mixture import over_patterns
from bayes_orthant.laws.transformed import transformed
from bayes_orthant.starts import Independent, Start


def in_window(sample: Sample, cells: Cells, j: int = 0) -> Cells:
    """Those of a column's cells that are on no point mass, measured from the window's lower end."""
    cells, (low, high) = sample.recording[j].off_points(cells), sample.schema.supports[j].window
    if (low, high) == (0, np.inf):
        return cells
    lower, upper, entry = (x.clip(low, high) - low for x in (cells.lower, cells.upper, cells.entry))
    upper[cells.upper == np.inf] = np.inf
    if sample.schema.kinds[j] == "continuous":  # An edge may lie within the last digit of a value.
        upper = upper.clip(np.spacing(low) / 2)
        lower = np.where(cells.exact, upper, lower)
    cutoff = cells.cutoffs_under(lambda cutoff: np.maximum(cutoff - low, upper))
    return Cells(lower, upper, cells.weights, entry, high - low, cutoff)


def smooth_sample(sample: Sample) -> Sample:
    """One column's rows `in_window`; the sample itself if there is nothing to set apart."""
    schema, recording = sample.schema, sample.recording[0]
    if len(schema.kinds) > 1 or schema.kinds[0] == "categorical":
        return sample
    held = recording.on_points(recording.stated)
    if held.all() or (schema.plain and not held.any()):
        return sample
    cells, support = in_window(sample, sample.cells()), Support()
    if schema.kinds[0] == "count" and cells.high < np.inf:
        # Only a table's candidates can be cut off between two counts, and they need to be told.
        support = Support((0.0, cells.high), (), (0.0, cells.high))
    values, limits = cells.lower, {}
    if sample.limits:
        limits = {0: from_cells(cells)}
        values = limits[0].column().values
    inner = replace(schema, supports=(support,))
    return Sample(inner, values[:, None], cells.weights, limits=limits, survey=sample.survey)


@dataclass(frozen=True, eq=False, repr=False)
class OnSupport(Altered):
    """An estimate of the `smooth_sample`, moved back and joined by the point masses."""

    @cached_property
    def law(self) -> Law:
        (support,) = self.schema.supports
        law = transformed(self.member.law, [support], [support.window[0]])
        if self.member.atoms[0]:  # The smooth part of a saved fit may have kept its zeros.
            return law
        rows, shares = with_points(self.data, np.array([[-1.0]]), np.ones(1))
        return over_patterns(rows, shares, self.points, lambda *_: law)

    @property
    def atoms(self) -> tuple[bool, ...]:
        return atoms_of(self.data)

    @property
    def start(self) -> Start | None:
        return _start_on(self.schema.supports[0], self.member.start)

    @property
    def label(self) -> str:
        low = self.schema.supports[0].window[0]
        return self.member.label + (f", of the excess over {low:g}" if low else "")


def on_support(sample: Sample, smooth: Average) -> Average:
    """The average for a column, from that of its smooth part."""
    return replace(
        smooth,
        data=sample,
        members=tuple(OnSupport(sample, member) for member in smooth.members),  # type: ignore[misc]
        kernel=partial(_kernel_on, sample, smooth),
        best_start=partial(lambda: _start_on(sample.schema.supports[0], smooth.start)),
    )


def with_points(
    sample: Sample, rows: Float[np.ndarray, "n 1"], weights: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "m 1"], Float[np.ndarray, " m"]]:
    """The point masses as further rows, with weights in proportion to those of the smooth part."""
    points, shares = np.array([*sample.recording[0].point_shares.items()]).reshape(-1, 2).T
    extra = shares * weights.sum() / (1 - shares.sum())
    return np.vstack([points[:, None], rows]), np.append(extra, weights)


def _kernel_on(sample: Sample, smooth: Average) -> KernelEstimate:
    (support,), leading = sample.schema.supports, smooth.kernel_component
    inner = leading.problem
    weights = inner.weights * smooth.data.size / inner.weights.sum()
    rows, weights = with_points(sample, inner.data + support.window[0], weights)
    kernel = product_kernel(sample, leading.problem.kernel.factors, atoms_of(sample))
    problem = replace(inner, kernel=kernel, start=inner.start if support.plain else None)
    damping = leading.log_damping if support.plain else None
    if damping is not None:
        damping = np.pad(damping, (len(rows) - len(damping), 0))
    return KernelEstimate(
        sample, problem.with_rows(rows, weights), leading.selection, log_damping=damping
    )


def _start_on(support: Support, start: Start | None) -> Start | None:
    if support.plain:
        return start
    if not isinstance(start, Independent) or start.margins[0] is None:
        return None
    return Independent((BoundedMargin.on(support, start.margins[0]),), start.fitted)
