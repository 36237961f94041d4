"""Selectors that optimise a leave-one-out criterion."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayes_orthant.bandwidth.base import Problem, Selection, Selector
from bayes_orthant.bandwidth.least_squares import least_squares
from bayes_orthant.bandwidth.likelihood import LogLikelihood, log_likelihood
from bayes_orthant.bandwidth.limits import (
    bridging_bandwidths,
    reference_bandwidths,
    scaled_bandwidths,
    search_range,
    warn_at_floor,
)
from bayes_orthant.bandwidth.matrix_selectors import cross_validated_matrix
from bayes_orthant.errors import FitError, OptionError
from bayes_orthant.numerics.arrays import namespace
from bayes_orthant.numerics.control import assign, select
from bayes_orthant.numerics.peak import Criterion, find_peak

_TOO_FEW = "No observation can be predicted from the others, so the bandwidths are a rule of thumb."


@dataclass(frozen=True)
class LikelihoodCV(Selector):
    """One bandwidth per column, at the largest local maximum of Σ_i log f_{-i}(X_i).

    f_{-i} is the raw estimate without observation i. The search makes a few dozen passes over
    the pairs of distinct rows.

    >>> import bayes_orthant as bo
    >>> volume = bo.datasets.water_pumps()["volume_m3"]
    >>> bo.fit(volume, bandwidth=LikelihoodCV()).bandwidths.round(4)
    array([2.1468])
    """

    name: ClassVar[str] = "likelihood_cv"

    def select(self, problem: Problem) -> Selection:
        if problem.kernel.joint is not None:
            return cross_validated_matrix(problem)
        likelihood = log_likelihood(problem)
        return _optimum(likelihood, likelihood, likelihood.walls if len(likelihood.rows) else [])


@dataclass(frozen=True)
class LSCV(Selector):
    """One bandwidth per column, at the largest local minimum of ∫f² − (2/n) Σ_i f_{-i}(X_i).

    f is the raw estimate, and the integral is over its whole support. It is a matrix product
    over the pairs of distinct rows and a few hundred nodes, so it costs more than `LikelihoodCV`.

    >>> import bayes_orthant as bo
    >>> volume = bo.datasets.water_pumps()["volume_m3"]
    >>> bo.fit(volume, bandwidth=LSCV()).bandwidths.round(4)
    array([2.5987])
    """

    name: ClassVar[str] = "lscv"

    def select(self, problem: Problem) -> Selection:
        if problem.kernel.joint is not None:
            raise OptionError(
                "LSCV chooses one bandwidth a column. For a bandwidth matrix use 'likelihood_cv', "
                "'adaptive', 'local' or 'global'."
            )
        criterion = least_squares(problem)
        return _optimum(criterion, criterion.likelihood, [])

    def from_likelihood(self, likelihood: LogLikelihood, peak: np.ndarray) -> Selection:
        return Selection("global", peak, notes=("by cross-validation",))


def _optimum(criterion: Criterion, likelihood: LogLikelihood, walls: list) -> Selection:
    problem, xp = likelihood.problem, namespace(likelihood.weights)[0]
    if not len(likelihood.rows):
        return Selection("global", reference_bandwidths(problem), notes=(_TOO_FEW,))
    low, high = search_range(problem)
    for column, wall in enumerate(walls):
        if wall is not None:
            high = assign(high, column, xp.clip(wall, low[column], high[column]))
    # In several columns the coarse search only finds a place for the gradients to start from.
    first = None if len(low) == 1 else scaled_bandwidths(problem, np.array([2.5]))[0]
    h, converged = find_peak(criterion, low, high, first)
    if xp is np and np.isnan(h).any():
        raise FitError(
            f"cross-validation found no bandwidths for {', '.join(map(repr, problem.names))} under "
            "which every observation has a positive estimate: use another kernel, or 'adaptive'"
        )
    resting = h <= 1.001 * low
    if xp is not np or resting.any():
        h = xp.where(resting, xp.maximum(h, bridging_bandwidths(problem)), h)
    warn_at_floor(problem, h, resting)
    h = select(likelihood.weights.any(), h, reference_bandwidths(problem))
    return Selection("global", h, converged=converged)
