"""The automatic fit: gather candidates, weigh them, and build those that matter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from jaxtyping import Float

from bayes_orthant import kernels
from bayes_orthant.auto.average import Average
from bayes_orthant.auto.candidates import Candidate, scores, stacking_weights, tempered_weights
from bayes_orthant.auto.check import checked_average
from bayes_orthant.auto.features import with_features
from bayes_orthant.auto.joint_kernels import JointKernels
from bayes_orthant.auto.joint_mixtures import mixture_candidates
from bayes_orthant.auto.joint_starts import JointStarts
from bayes_orthant.auto.one_column import OneColumn
from bayes_orthant.auto.rows import Rows, product_mixture
from bayes_orthant.auto.second_look import revised_support
from bayes_orthant.auto.smooth_part import on_support, smooth_rows, smooth_sample
from bayes_orthant.bandwidth.base import Problem, Selection
from bayes_orthant.bandwidth.limits import reference_bandwidths
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.support import HALF_LINE, Support
from bayes_orthant.errors import DataWarning, FitError, warn
from bayes_orthant.estimate.bins import should_bin
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import atoms_of, class_counts, pose, product_kernel
from bayes_orthant.laws.base import Columns, Law
from bayes_orthant.laws.families.interval import BoundedMargin
from bayes_orthant.laws.margin_block import MarginBlock
from bayes_orthant.laws.mixture import patterns_of
from bayes_orthant.starts import Categorical, Exponential, Margin, NegativeBinomial

# Past this many rows a kernel component is slow to evaluate, so only one of each form is kept.
_MANY_ROWS = 10_000


def fit_automatic(
    sample: Sample, method: str = "auto", max_ratio: float | None = None, search: bool = False
) -> Average:
    """The average of the candidates that earn a weight; with `search`, on the supports found."""
    search &= sample.censored is None
    sample = with_features(sample) if search else sample
    schema = sample.schema
    if sample.size < 2 and np.count_nonzero(sample.weights) == 1:
        raise FitError(
            f"Column {schema.names[0]!r} has one observation, and choosing a model needs two. "
            "Give more data, or name a bandwidth."
        )
    average = _on_supports(sample, method, max_ratio)
    if search and (support := revised_support(sample, average.law)):
        revised = replace(sample, schema=replace(schema, supports=(support,)))
        average = _on_supports(revised, method, max_ratio, strict=True)
    if average.complaint:
        warn(average.complaint, DataWarning)
    return average


def _on_supports(
    sample: Sample, method: str, max_ratio: float | None, strict: bool = False
) -> Average:
    averaged = partial(_average, method=method, max_ratio=max_ratio, strict=strict)
    schema, support = sample.schema, sample.schema.supports[0]
    alone = len(schema.names) == 1 and schema.kinds[0] != "categorical"
    if not (alone and sample.weights[smooth_rows(sample)].any()):
        return averaged(sample, SeveralColumns)
    if support.plain:
        return averaged(sample, OneColumn)
    low, high = support.window
    smooth = smooth_sample(sample)
    if schema.kinds[0] == "count" and high < np.inf:
        # Only a table's candidates can be cut off between two counts.
        cut = Support((0.0, high - low), (), (0.0, high - low))
        smooth = replace(smooth, schema=replace(schema, supports=(cut,)))
        average = averaged(smooth, SeveralColumns)
    else:
        average = averaged(smooth, partial(OneColumn, high=high - low))
    return on_support(
        sample, average, _reserve(sample) if support.edges != support.bounds else None
    )


def _average(
    sample: Sample,
    search: Callable[[Sample, Problem, bool], "OneColumn | SeveralColumns"],
    method: str,
    max_ratio: float | None,
    strict: bool,
) -> Average:
    # Unlike the paper's binomial kernel, the geometric one shrinks to its target.
    factors = [kernels.get("geometric") if k == "count" else None for k in sample.schema.kinds]
    problem = pose(sample, product_kernel(sample, factors, atoms_of(sample)), None)
    binned = should_bin(problem, method)
    source = search(sample, problem, binned)
    candidates, counts = source.candidates(), source.counts
    column = source if isinstance(source, OneColumn) else None
    weigh = partial(stacking_weights if column is None else tempered_weights, counts=counts)
    shares, members, complaint = checked_average(candidates, weigh, sample, column, strict)
    if max_ratio is not None:
        members = tuple(
            replace(member, max_ratio=max_ratio) if isinstance(member, KernelEstimate) else member
            for member in members
        )
    leading = next((member for member in members if isinstance(member, KernelEstimate)), None)
    if leading is None and (smoothers := [c for c in candidates if c.form == "kernel"]):
        leading = cast(KernelEstimate, _best(smoothers, counts).build())
    if leading is None:  # Every cell is on a point mass.
        leading = KernelEstimate(
            sample, problem, Selection("global", reference_bandwidths(problem))
        )
    reserve = _reserve(sample) if _has_gaps(sample, problem) else None
    start = source.best_start()
    return Average(
        sample, shares, members, leading, len(candidates), start, reserve, binned, complaint
    )


class SeveralColumns:
    """The candidates for a table, or for one column of categories."""

    def __init__(self, sample: Sample, problem: Problem, binned: bool) -> None:
        rows = Rows.of(sample, problem)
        self.rows, self.counts = rows, rows.counts
        self.starts, self.smoothers = JointStarts(rows), JointKernels(rows, binned)
        self.best_start = self.starts.best

    def candidates(self) -> list[Candidate]:
        if not self.rows.columns():
            return list(self.starts.candidates())
        transforms, smoothers = self.starts.transforms, self.smoothers
        many = len(self.rows.pool.data) > _MANY_ROWS
        found = [*self.starts.candidates(), *mixture_candidates(self.rows, transforms)]
        matrices = [partial(smoothers.matrix, t) for t in (transforms[-1:] if many else transforms)]
        makers: list[Callable[[float], Candidate]] = [smoothers.product, *matrices]
        for form in map(smoothers.at_widths, makers):
            found += [_best(form, self.counts)] if many else form
        return found


def _best(candidates: Sequence[Candidate], counts: Float[np.ndarray, " rows"]) -> Candidate:
    return candidates[int(np.argmax(scores(candidates, counts).round(6)))]


def _has_gaps(sample: Sample, problem: Problem) -> bool:
    """Whether a table's components may miss a pattern, a large count, or a value past an edge."""
    schema, points = sample.schema, sample.schema.points(problem.kernel.atoms)
    if len(points) == 1:
        return False
    unseen = len(patterns_of(problem.data, points)) < math.prod(1 + len(own) for own in points)
    return unseen or "count" in schema.kinds or any(s.edges != s.bounds for s in schema.supports)


def _reserve(sample: Sample) -> Law:
    """A broad product law that reaches everything within the bounds."""
    schema = sample.schema
    blocks: dict[Columns, MarginBlock] = {}
    for j, classes in enumerate(class_counts(sample)):
        bounds, points = schema.supports[j].bounds, schema.points(atoms_of(sample))[j]
        extent = sample.values[sample.weights > 0, j].max() - bounds[0]
        margin: Margin
        if classes is not None:
            margin, points = Categorical(np.full(classes, 1 / classes)), ()
        elif schema.kinds[j] == "count":
            margin, points = NegativeBinomial(extent + 1, 1.0), ()
        else:
            margin = Exponential(1 / (extent or 1))
        if bounds != HALF_LINE:
            margin = BoundedMargin.on(Support(bounds, (), bounds), margin)
        block = MarginBlock.single(margin)
        blocks[j,] = replace(block, zero_share=0.5, points=points) if points else block
    return product_mixture(np.ones(1), blocks)
