"""The default fit: one loop that weighs candidates, checks their average and revises."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_orthant import kernels
from bayes_orthant.auto.average import Average
from bayes_orthant.auto.candidates import Contest, Source
from bayes_orthant.auto.check import Check
from bayes_orthant.auto.features import revised_support, with_features
from bayes_orthant.auto.incomplete import IncompleteTable
from bayes_orthant.auto.one_column import OneColumn
from bayes_orthant.auto.rows import Rows, product_mixture
from bayes_orthant.auto.several_columns import SeveralColumns
from bayes_orthant.auto.smooth_part import on_support, smooth_sample
from bayes_orthant.auto.tails import with_tails_held
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.support import HALF_LINE, Support
from bayes_orthant.errors import DataWarning, FitError, warn
from bayes_orthant.estimate.bins import should_bin
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import atoms_of, class_counts, pose, product_kernel
from bayes_orthant.laws.base import Columns, Law
from bayes_orthant.laws.families.interval import BoundedMargin
from bayes_orthant.laws.inflated import Inflated
from bayes_orthant.laws.mixture import patterns_of
from bayes_orthant.laws.product_mixture import Block
from bayes_orthant.numerics.threads import one_blas_thread
from bayes_orthant.starts import Categorical, Exponential, Margin, NegativeBinomial

_MOST_ROUNDS = 40
# √n times the distance at which a second fit aims: under the 1% point, which the probes may miss.
_STRICT = 1.4


@one_blas_thread()
def fit_automatic(
    sample: Sample, method: str = "auto", max_ratio: float | None = None, search: bool = False
) -> Average:
    """The best average that the data do not reject; with `search`, on the supports that they show.

    Each round mends one fault: a score that its estimate does not bear out, a support that lacks
    an edge or a pile, or members that are far from the data. If nothing passes, the closest
    average is returned with a warning.
    """
    sample = with_features(sample) if search else sample
    if sample.size < 2 and np.count_nonzero(sample.weights) == 1:
        raise FitError(
            f"Column {sample.schema.names[0]!r} has one observation, and choosing a model needs "
            "two. Give more data, or name a bandwidth."
        )
    contest, aim, checks = _contest(sample, method), np.inf, []
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        if rounds_left and (rescored := contest.rescored()):
            contest = rescored
            continue
        check = Check(_average(sample, contest, max_ratio), contest.source.completed)
        if rounds_left and search and (support := revised_support(check)):
            search, aim = False, _STRICT / np.sqrt(sample.size)
            if support != sample.schema.supports[0]:
                sample = sample.with_supports([support])
                contest = _contest(sample, method)
                continue
        checks.append(check)
        if check.distance <= (aim := min(aim, check.limit)):
            break
        faults = zip(contest.winners, check.at_fault(aim), strict=True)
        if not (remaining := contest.without([winner for winner, fault in faults if fault])):
            break
        contest, search = remaining, False
    closest = min(checks, key=lambda check: check.distance)
    if closest.distance > closest.limit:
        warn(closest.complaint, DataWarning)
    return closest.average


def _contest(sample: Sample, method: str) -> Contest:
    """The candidates of a table, or of one column's smooth part."""
    smooth = smooth_sample(sample)
    # Unlike the paper's binomial kernel, the geometric one shrinks to its target.
    factors = [kernels.get("geometric") if k == "count" else None for k in smooth.schema.kinds]
    problem = pose(smooth, product_kernel(smooth, factors, atoms_of(smooth)), None)
    binned = should_bin(problem, method)
    source: Source
    is_one_number = smooth.schema.kinds in (("continuous",), ("count",))
    if sample.is_incomplete:
        source = IncompleteTable(sample, problem)
    elif is_one_number and smooth.schema.plain and not problem.kernel.atoms[0]:
        source = OneColumn(sample, smooth, problem, binned)
    else:
        source = SeveralColumns(Rows.of(smooth, problem), binned)
    return Contest(source, source.candidates())


def _average(sample: Sample, contest: Contest, max_ratio: float | None) -> Average:
    """The winners as an estimate of the whole sample. What few users ask for is left for later."""
    source = contest.source
    members = [winner.member for winner in contest.winners]
    for k, member in enumerate(members):
        if max_ratio is not None and isinstance(member, KernelEstimate):
            members[k] = replace(member, max_ratio=max_ratio)
    leading = next((member for member in members if isinstance(member, KernelEstimate)), None)
    weights = np.array(list(contest.winners.values()))
    average = Average(
        members[0].data,
        weights,
        with_tails_held(members, weights, source.tails),
        leading or partial(source.best_kernel),
        len(contest.candidates),
        partial(source.best_start),
        _reserve(sample) if _has_gaps(sample) else None,
        source.binned,
    )
    return average if average.data is sample else on_support(sample, average)


def _has_gaps(sample: Sample) -> bool:
    """Whether the components may miss a value past an edge, or in a table a pattern or a count."""
    schema = sample.schema
    if any(support.edges != support.bounds for support in schema.supports):
        return True
    if len(schema.kinds) == 1:
        return False
    points = schema.points(atoms_of(sample))
    seen = len(patterns_of(sample.distinct[0], points))
    return "count" in schema.kinds or seen < math.prod(1 + len(own) for own in points)


def _reserve(sample: Sample) -> Law:
    """A broad product law that reaches everything within the bounds."""
    schema = sample.schema
    blocks: dict[Columns, Block] = {}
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
        blocks[j,] = Inflated(margin, 0.5, points) if points else margin
    return product_mixture(np.ones(1), blocks)
