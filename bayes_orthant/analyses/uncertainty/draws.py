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
from bayes_orthant.laws.tilted import Tilted
from bayes_orthant.laws.univariate import Univariate
from bayes_orthant.numerics.threads import one_blas_thread


@dataclass(frozen=True, eq=False, repr=False)
class _Draw(ModelEstimate):
    """One law of a column that its data allow. Only the estimate itself warns of guesswork."""

    model: Tilted

    @cached_property
    def _columns(self) -> list[Univariate]:
        return [self.model.column]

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
        if part._is_one_number and not (others or part.is_conditional):
            streams[key] = _tilts(part, count, rng)
        else:
            streams[key] = _refits(whole.data, rng)
    for _ in range(count):
        laws = {key: next(stream) for key, stream in streams.items()}
        yield tuple(_part_of(laws[id(est.whole)], est) for est in estimates)


@one_blas_thread()
def _tilts(est: Estimate, count: int, rng: np.random.Generator) -> Iterator[Estimate]:
    """The draws are of the truth, so they lie about the default fit whichever one was named."""
    fitted = est if isinstance(est, Average) else _quiet_fit(est.data)
    posterior = Posterior.about(fitted._columns[0], fitted.data.recording[0].cells)
    laws = (Tilted(posterior.strata, masses) for masses in posterior.draws(count, rng))
    return (_Draw(fitted.data, law, "A draw of the true law") for law in laws)


def _refits(sample: Sample, rng: np.random.Generator) -> Iterator[Estimate]:
    """Default fits under Rubin's Bayesian bootstrap."""
    while True:
        weights = rng.gamma(sample.weights)
        yield _quiet_fit(replace(sample, weights=weights * (sample.size / weights.sum())))


def _quiet_fit(sample: Sample) -> Estimate:
    with warnings.catch_warnings(action="ignore", category=BayesOrthantWarning):
        return fit_automatic(sample)


def _part_of(drawn: Estimate, est: Estimate) -> Estimate:
    """What `est` is of its whole, of a draw."""
    if isinstance(drawn, _Draw) or not isinstance(est, Derived):
        return drawn
    return replace(est, parent=_part_of(drawn, est.parent))
