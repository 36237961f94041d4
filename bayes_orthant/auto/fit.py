"""The automatic fit: gather candidates, weigh them, and build those that matter."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_orthant import kernels
from bayes_orthant.auto.average import Average
from bayes_orthant.auto.candidates import Candidate, scores, stacking_weights, tempered_weights
from bayes_orthant.auto.check import checked_average
from bayes_orthant.auto.joint_kernels import JointKernels
from bayes_orthant.auto.joint_mixtures import mixture_candidates
from bayes_orthant.auto.joint_starts import JointStarts
from bayes_orthant.auto.one_column import OneColumn
from bayes_orthant.auto.rows import Rows
from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.data.sample import Sample
from bayes_orthant.distributions.base import Law
from bayes_orthant.distributions.margin_block import MarginBlock
from bayes_orthant.distributions.mixture import patterns_of
from bayes_orthant.distributions.product_mixture import ProductMixture
from bayes_orthant.errors import FitError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.bins import should_bin
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import atoms_of, class_counts, pose, product_kernel
from bayes_orthant.starts import Categorical, Exponential, Margin, NegativeBinomial, Start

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
    start: Start | None
    weigh: Callable[..., np.ndarray]
    if len(kinds) == 1 and kinds[0] != "categorical":
        column = OneColumn(sample, problem, binned)
        candidates, votes, start = column.candidates(), column.counts, column.best_start()
        weigh = tempered_weights
    else:
        rows = Rows.of(sample, problem)
        votes = rows.votes if rows.votes.any() else rows.votes + 1e-9
        candidates, start = _joint_candidates(rows, votes, binned)
        weigh = stacking_weights

    shares, members = checked_average(candidates, partial(weigh, counts=votes), sample)
    members = tuple(_capped(member, max_ratio) for member in members)
    leading: Estimate | None = next((m for m in members if isinstance(m, KernelEstimate)), None)
    if leading is None:
        leading = _best([c for c in candidates if c.form == "kernel"], votes).build()
    assert isinstance(leading, KernelEstimate)
    reserve = _reserve(sample, problem)
    return Average(sample, shares, members, start, leading, len(candidates), reserve, binned)


def _joint_candidates(
    rows: Rows, votes: np.ndarray, binned: bool
) -> tuple[list[Candidate], Start | None]:
    starts, smoothers = JointStarts(rows), JointKernels(rows, binned)
    ways = starts.scores
    mixtures = list(mixture_candidates(rows, ways))
    forms = [smoothers.product_candidates()]
    if len(rows.pool.data) <= _MANY_ROWS:
        forms += [smoothers.matrix_candidates(way) for way in ways]
    else:
        forms += [smoothers.matrix_candidates(way) for way in ways[-1:]]
        forms = [[_best(form, votes)] for form in forms]
    start = starts.fitted[0] if starts.fitted else None
    if start is not None and len(rows.pool.data) < len(rows.problem.data):
        with suppress(FitError):
            start = start.refit(rows.problem.data, rows.problem.weights, rows.atoms)
    return [*starts.candidates(), *mixtures, *(c for form in forms for c in form)], start


def _capped(member: Estimate, max_ratio: float | None) -> Estimate:
    if max_ratio is None or not isinstance(member, KernelEstimate):
        return member
    return replace(member, max_ratio=max_ratio)


def _best(candidates: Sequence[Candidate], votes: np.ndarray) -> Candidate:
    return candidates[int(np.argmax(scores(candidates, votes).round(6)))]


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
    atoms = np.array(problem.kernel.atoms)
    unseen = atoms.sum() > 1 and len(patterns_of(problem.data, atoms)) < 2 ** int(atoms.sum())
    if not unseen and (len(atoms) == 1 or "count" not in sample.schema.kinds):
        return None
    blocks = []
    for column, kind, classes, atom in zip(
        problem.data.T, sample.schema.kinds, class_counts(sample), atoms, strict=True
    ):
        margin: Margin
        if classes is not None:
            margin = Categorical(np.full(classes, 1 / classes))
        elif kind == "count":
            margin = NegativeBinomial(column.max() + 1, 1.0)
        else:
            margin = Exponential(1 / column.max())
        blocks.append(MarginBlock.single(margin, 0.5 * atom))
    return ProductMixture(np.zeros(1), tuple((j,) for j in range(len(blocks))), tuple(blocks))
