"""Bayesian bandwidths that vary from point to point: with the datum, or with the target."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayes_orthant.bandwidth.base import Problem, Scope, Selection
from bayes_orthant.bandwidth.bayesian import (
    BayesianSelector,
    check_finite,
    needs_quadrature,
    resolve_priors,
)
from bayes_orthant.bandwidth.matrix_selectors import pointwise_matrices
from bayes_orthant.bandwidth.moments import posterior_means
from bayes_orthant.errors import OptionError


@dataclass(frozen=True)
class _PointwiseBayes(BayesianSelector):
    """Posterior means at the data, with or without the datum itself."""

    exact: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.exact, bool | np.bool_):
            raise OptionError(f"exact must be True or False, not {self.exact!r}")

    def select(self, problem: Problem) -> Selection:
        if problem.kernel.joint is not None:
            return pointwise_matrices(self, problem, self.scope, bool(self.exact))
        priors = resolve_priors(self, problem)
        exact = bool(self.exact) or needs_quadrature(self, problem)
        rows = np.arange(len(problem.data)) if self.scope == "adaptive" else None
        h = posterior_means(problem, priors, problem.data, rows=rows, exact=exact)
        check_finite(problem, priors, h)
        return Selection(self.scope, h, priors, exact=exact)


@dataclass(frozen=True)
class AdaptiveBayes(_PointwiseBayes):
    """Each observation's own bandwidths: the mean of π(h) f_{-i,h}(X_i), its posterior.

    For gamma kernels and inverse-gamma priors this is Kokonendji and Somé's closed form, one pass
    over the pairs of distinct rows. Kernels without a closed form take quadrature, at 50 to 100
    times the cost for each pair of distinct values in a column.

    Attributes:
        alpha, beta, prior: as for `BayesianSelector`.
        exact: use quadrature in place of that closed form, which rests on Stirling's formula.

    >>> import bayes_orthant as bo
    >>> months = bo.datasets.water_pumps()["failure_months"]
    >>> bo.fit(months, bandwidth=AdaptiveBayes(beta=1)).bandwidths[:2, 0].round(4)
    array([0.3134, 0.371 ])
    """

    name: ClassVar[str] = "adaptive"
    scope: ClassVar[Scope] = "adaptive"


@dataclass(frozen=True)
class LocalBayes(_PointwiseBayes):
    """Bandwidths for each target x: the mean of π(h) f_h(x), computed whenever x is asked for.

    The binomial and Dirac–uniform kernels have exact closed forms under beta priors, the gamma
    kernel has the same approximate one as in `AdaptiveBayes`, and the rest take quadrature. The
    options are the same too.

    >>> import bayes_orthant as bo
    >>> est = bo.fit([0, 1, 1, 2, 5], kernel="binomial", bandwidth=LocalBayes(0.5, 15))
    >>> est.bandwidths_at([0, 2]).shape
    (2, 1)
    """

    name: ClassVar[str] = "local"
    scope: ClassVar[Scope] = "local"
