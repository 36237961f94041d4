"""What a start adds to a kernel estimate, by leave-one-out likelihood."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bayes_orthant.bandwidth.base import Problem, Selection
from bayes_orthant.bandwidth.limits import scaled_bandwidths
from bayes_orthant.data.rows import collapse_rows
from bayes_orthant.errors import FitError
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.sums.eager import loo

_MULTIPLES = 2.0 ** np.arange(-2, 3)
_DRAWS_A_ROW = 16
_MOST_LOSS = 5.0  # the most that one isolated observation can hold against an estimate, in nats


def gain(estimate: KernelEstimate, rows: np.ndarray) -> float:
    """The best normalised score with the start, less its parameters, less the best without it.

    Each side has its own choice of bandwidths, scaled to the data, so the unit does not matter.
    """
    start = estimate.start
    assert start is not None
    data, weights = collapse_rows(rows, np.ones(len(rows)))
    plain = replace(estimate.problem, data=data, weights=weights, binned=False)
    started = replace(plain, log_start=start.logpdf(data, estimate.atoms))
    plain = replace(plain, start=None, log_start=np.zeros(len(data)))
    ladder = np.unique(scaled_bandwidths(plain, _MULTIPLES), axis=0)
    sides = [_terms(estimate, problem, ladder) for problem in (started, plain)]
    best = np.max(sides, axis=(0, 1))
    scored = np.isfinite(best)
    scores = np.maximum(np.array(sides)[..., scored] - best[scored], -_MOST_LOSS) @ weights[scored]
    return float(scores[0].max() - scores[1].max() - start.n_parameters)


def _terms(estimate: KernelEstimate, problem: Problem, ladder: np.ndarray) -> np.ndarray:
    """Normalised leave-one-out log densities, shape (rungs, k); −inf without a finite mass."""
    terms = np.full((len(ladder), len(problem.data)), -np.inf)
    for rung, h in enumerate(ladder):
        with suppress(FitError):
            mass = _mass(KernelEstimate(estimate.data, problem, Selection("global", h)))
            if 0 < mass < np.inf:
                logs = loo(problem.kernel, problem.data, h, problem.weights, problem.log_start)
                terms[rung] = logs - np.log(mass)
    return terms


def _mass(estimate: KernelEstimate) -> float:
    """C_n. Under a dependent start quadrature takes seconds, so it is sampled instead."""
    problem = estimate.problem
    if problem.start is None or problem.start.margins is not None:
        return estimate.normalizing_constant
    plain = replace(estimate, problem=replace(problem, start=None, log_start=0 * problem.log_start))
    size = _DRAWS_A_ROW * max(round(problem.weights.sum()), 256)
    x = plain.law.sample(np.random.default_rng(0), size)
    log_ratios = replace(estimate, normalize=False).log_density(x) - plain.log_density(x)
    return float(np.mean(np.exp(np.minimum(log_ratios[log_ratios < np.inf], 600))))
