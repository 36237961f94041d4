"""The bandwidths at which a prior is aimed when its scale is left to the data."""

import numpy as np
from scipy.special import softmax

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.likelihood import LogLikelihood, target_rows
from bayes_orthant.bandwidth.limits import scaled_bandwidths

_ROWS = 256
_RUNGS = np.log(2) * np.arange(-3, 2, 2 / 3)  # log multiples of the reference's width
_SPREAD = 0.4  # how far a good width is expected to lie from the reference's, in logs
_MOST_LOSS = 3.0  # the most that one observation can hold against a rung, in nats


def pilot_bandwidths(problem: Problem) -> np.ndarray:
    """The rule of thumb, widened or narrowed as the leave-one-out likelihood suggests; shape (d,).

    The multiple is a posterior mean rather than an optimum, so that it is steady and moves
    continuously with the data. The cost is that of eight sums at 256 targets.
    """
    likelihood = LogLikelihood(problem, *target_rows(problem, _ROWS))
    terms = np.array([likelihood.terms(h) for h in scaled_bandwidths(problem, np.exp(_RUNGS))])
    best = terms.max(axis=0)
    scored = np.isfinite(best)
    # Far points would otherwise decide everything, and they get wide kernels of their own anyway.
    scores = np.logaddexp(terms[:, scored] - best[scored], -_MOST_LOSS) @ likelihood.weights[scored]
    fine = np.linspace(_RUNGS[0], _RUNGS[-1], 200)
    curve = np.polynomial.Chebyshev.fit(_RUNGS, scores, len(_RUNGS) - 2)(fine)
    log_multiple = softmax(curve - (fine / _SPREAD) ** 2 / 2) @ fine
    return scaled_bandwidths(problem, np.exp([log_multiple]))[0]
