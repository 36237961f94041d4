"""Draws of the true law, each with an estimate's verbs."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_orthant.analyses.uncertainty.tilts import Posterior
from bayes_orthant.auto.average import Average, ModelEstimate
from bayes_orthant.auto.fit import fit_automatic
from bayes_orthant.data.sample import Sample
from bayes_orthant.errors import BayesOrthantWarning
from bayes_orthant.estimate.base import Derived, Estimate
from bayes_orthant.estimate.imputation import filled_in
from bayes_orthant.laws.tilted import Tilted
from bayes_orthant.laws.univariate import Univariate
from bayes_orthant.numerics.axis import Vector
from bayes_orthant.numerics.threads import one_blas_thread


@dataclass(frozen=True, eq=False, repr=False)
class _Draw(ModelEstimate):
    """One law of a column that its data allow. Only the estimate itself warns of guesswork."""

    model: Tilted

    @cached_property
    def _columns(self) -> list[Univariate]:
        return [self.model.column]

    @cached_property
    def _means(self) -> Vector:
        return np.array([self.model.column.expect(np.positive, 0, np.inf)])

    @cached_property
    def _observed(self) -> None:
        return None


def true_laws(
    estimates: Sequence[Estimate], count: int, rng: np.random.Generator
) -> Iterator[tuple[Estimate, ...]]:
    """For each of `count` draws, a law for each estimate.

    Estimates that are parts of one fit share its draws. The others are taken to be independent.
    """
    wholes = {id(est.whole): est.whole for est in estimates}
    streams: dict[int, Iterator[Estimate]] = {}
    for key, whole in wholes.items():
        part, *others = dict.fromkeys(est for est in estimates if est.whole is whole)
        if not (others or needs_refits(part)):
            streams[key] = _tilts(part, count, rng)
        else:
            streams[key] = _refits(whole.data, rng)
    for _ in range(count):
        laws = {key: next(stream) for key, stream in streams.items()}
        yield tuple(_part_of(laws[id(est.whole)], est) for est in estimates)


def needs_refits(est: Estimate) -> bool:
    """Whether more than one column's own cells bear on it, as where others explain its holes."""
    return not est._is_one_number or est.is_conditional or has_holes(est)


def has_holes(est: Estimate) -> bool:
    return (
        bool(est.data.limits)
        and bool(est.data.boxes.missing[est.data.weights > 0].any())
        and est is not est.whole
    )


def as_if_complete(column: Estimate) -> Estimate:
    """A fit of a table's column with its holes filled, worth as many rows as were seen.

    Its intervals stand in for the column's, without refits. They are too narrow where the other
    columns must be extrapolated to fill the holes.
    """
    whole, (name,) = column.whole, column.columns
    data = filled_in(whole.data, whole.law).select(whole.schema.positions(name))
    seen = column.data.recording[0].stated.weights.sum()
    # A row that is one observation stays one, however light it becomes.
    survey = data.survey or bool(data.weights.max() <= 1)
    return _quiet_fit(replace(data, weights=data.weights * (seen / data.size), survey=survey))


@one_blas_thread()
def _tilts(est: Estimate, count: int, rng: np.random.Generator) -> Iterator[Estimate]:
    """The draws are of the truth, so they lie about the default fit whichever one was named."""
    fitted = est if isinstance(est, Average) else _quiet_fit(est.data)
    data, variances = fitted.data, None
    if data.survey:
        variances = replace(data, weights=data.weights * data.units).recording[0].cells
    posterior = Posterior.about(fitted._columns[0], data.recording[0].cells, variances)
    laws = (Tilted(posterior.strata, masses) for masses in posterior.draws(count, rng))
    return (_Draw(data, law, "A draw of the true law") for law in laws)


def _refits(sample: Sample, rng: np.random.Generator) -> Iterator[Estimate]:
    """Default fits under Rubin's Bayesian bootstrap."""
    while True:
        weights = sample.units * rng.gamma(sample.weights / sample.units)
        yield _quiet_fit(replace(sample, weights=weights * (sample.size / weights.sum())))


def _quiet_fit(sample: Sample) -> Estimate:
    with warnings.catch_warnings(action="ignore", category=BayesOrthantWarning):
        return fit_automatic(sample)


def _part_of(drawn: Estimate, est: Estimate) -> Estimate:
    """What `est` is of its whole, of a draw."""
    if isinstance(drawn, _Draw) or not isinstance(est, Derived):
        return drawn
    return replace(est, parent=_part_of(drawn, est.parent))
