"""Limits for a regression's mean curve: a less smooth local line, ± its standard error."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from bayes_orthant.analyses.regression.bandwidths import Fitness, binned
from bayes_orthant.analyses.regression.fit import Regression
from bayes_orthant.analyses.regression.smoother import MOST_TERMS, Design
from bayes_orthant.analyses.uncertainty.narrowing import narrowed
from bayes_orthant.bandwidth.limits import scaled_bandwidths
from bayes_orthant.numerics.masses import blocks
from bayes_orthant.numerics.search import scan

_MULTIPLES = 2.0 ** np.arange(1, -4, -0.5)  # of a density's rule of thumb


def curve_limits(
    fitted: Regression, x: Float[np.ndarray, "m d"], level: float
) -> Float[np.ndarray, "2 m"]:
    """Each row's variance is its squared leave-one-out error, so that it may vary with x."""
    smoother = binned(fitted._smoother)
    design = Design.of(fitted.data.schema, fitted._smoother.rows)
    smoother = replace(smoother, design=design if 0 < design.size <= MOST_TERMS else None)
    # A bandwidth that was given may be far too wide, which cross-validation shows.
    fitness = Fitness.of(smoother, fitted.columns)
    ladder = scaled_bandwidths(fitness.problem, _MULTIPLES)
    widest = 0.8 * _MULTIPLES[np.argmax(scan(fitness.value, ladder, drop=8).scores)]
    kernel, h = narrowed(fitness.problem, fitted.bandwidths, widest)
    smoother, counts = replace(smoother, kernel=kernel), smoother.weights / smoother.units
    variances = smoother.squared_errors(np.arange(len(counts)), h)

    reach = np.empty(len(x))
    for part in blocks(len(x), 4 * len(counts)):
        squares = smoother.shares(x[part], h) ** 2 / counts
        # Satterthwaite's degrees of freedom: few rows say little of their own variance.
        freedom = squares.sum(axis=1) ** 2 / (squares**2 @ (1 / counts))
        reach[part] = stdtrit(1 + freedom, (1 + level) / 2) * np.sqrt(squares @ variances)
    return fitted._unscaled(x, smoother.predict(x, h) + np.outer([-1, 1], reach))
