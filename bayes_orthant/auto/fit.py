"""The automatic fit: gather candidates, weigh them, and build those that matter."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from bayes_orthant import kernels
from bayes_orthant.auto.average import Average
from bayes_orthant.auto.candidates import Candidate, scores, stacking_weights, tempered_weights
from bayes_orthant.auto.check import checked_average
from bayes_orthant.auto.joint_kernels import JointKernels
from bayes_orthant.auto.joint_mixtures import mixture_candidates
from bayes_orthant.auto.joint_starts import JointStarts
from bayes_orthant.auto.one_column import OneColumn
from bayes_orthant.auto.rows import Rows, product_mixture
from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.data.sample import Sample
from bayes_orthant.distributions.base import Law
from bayes_orthant.distributions.margin_block import MarginBlock
from bayes_orthant.distributions.mixture import at_zero, patterns_of
from bayes_orthant.errors import FitError
from bayes_orthant.estimate.bins import should_bin
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import atoms_of, class_counts, pose, product_kernel
from bayes_orthant.starts import Categorical, Exponential, Margin, NegativeBinomial

# Past this many rows a kernel component is slow to evaluate, so only one of each form is kept.
_MANY_ROWS = 10_000


def fit_automatic(sample: Sample, method: str, max_ratio: float | None) -> Average:
    """The average of the candidates that earn a weight."""
    kinds = sample.schema.kinds
    # Unlike the paper's binomial kernel, the geometric one shrinks to its target.
    factors = [kernels.get("geometric") if kind == "count" else None for kind in kinds]
    problem = pose(sample, product_kernel(sample, factors, atoms_of(sample)), None)
    _check_enough(sample, problem)
    binned = should_bin(problem, method)
    search = OneColumn if len(kinds) == 1 and kinds[0] != "categorical" else SeveralColumns
    source = search(sample, problem, binned)
    candidates, counts = source.candidates(), source.counts
    column = source if isinstance(source, OneColumn) else None
    weigh = partial(stacking_weights if column is None else tempered_weights, counts=counts)
    shares, members = checked_average(candidates, weigh, sample, column)
    if max_ratio is not None:
        members = tuple(
            replace(member, max_ratio=max_ratio) if isinstance(member, KernelEstimate) else member
            for member in members
        )
    leading = next((member for member in members if isinstance(member, KernelEstimate)), None)
    leading = leading or _best([c for c in candidates if c.form == "kernel"], counts).build()
    start, reserve = source.best_start(), _reserve(sample, problem)
    return Average(sample, shares, members, leading, len(candidates), start, reserve, binned)


class SeveralColumns:
    """The candidates for a table, or for one column of categories."""

    def __init__(self, sample: Sample, problem: Problem, binned: bool) -> None:
        rows = Rows.of(sample, problem)
        self.rows, self.counts = rows, rows.counts
        self.starts, self.smoothers = JointStarts(rows), JointKernels(rows, binned)
        self.best_start = self.starts.best

    def candidates(self) -> list[Candidate]:
        transforms, smoothers = self.starts.transforms, self.smoothers
        many = len(self.rows.pool.data) > _MANY_ROWS
        found = [*self.starts.candidates(), *mixture_candidates(self.rows, transforms)]
        matrices = [partial(smoothers.matrix, t) for t in (transforms[-1:] if many else transforms)]
        for form in map(smoothers.at_widths, [smoothers.product, *matrices]):
            found += [_best(form, self.counts)] if many else form
        return found


def _best(candidates: Sequence[Candidate], counts: Float[np.ndarray, " rows"]) -> Candidate:
    return candidates[int(np.argmax(scores(candidates, counts).round(6)))]


def _check_enough(sample: Sample, problem: Problem) -> None:
    for name, kind, column in zip(problem.names, sample.schema.kinds, problem.data.T, strict=True):
        if kind == "continuous" and not column.any():
            raise FitError(f"Column {name!r} is all zeros. Leave it out, or use kinds='count'.")
    if len(problem.data) == 1 and sample.size < 2:
        raise FitError(
            f"Column {problem.names[0]!r} has one observation, and choosing a model needs two. "
            "Give more data, or name a bandwidth."
        )


def _reserve(sample: Sample, problem: Problem) -> Law | None:
    """A broad product law, if the components may miss a pattern of zeros or a large count."""
    atoms, kinds, blocks = problem.kernel.atoms, sample.schema.kinds, {}
    unseen = sum(atoms) > 1 and len(patterns_of(problem.data, at_zero(atoms))) < 2 ** sum(atoms)
    if not unseen and (len(kinds) == 1 or "count" not in kinds):
        return None
    for j, classes in enumerate(class_counts(sample)):
        margin: Margin
        if classes is not None:
            margin = Categorical(np.full(classes, 1 / classes))
        elif kinds[j] == "count":
            margin = NegativeBinomial(problem.data[:, j].max() + 1, 1.0)
        else:
            margin = Exponential(1 / problem.data[:, j].max())
        blocks[j,] = MarginBlock.single(margin, 0.5 * atoms[j])
    return product_mixture(np.ones(1), blocks)
