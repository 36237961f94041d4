"""What a start adds to a kernel estimate, by leave-one-out likelihood."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from bayes_orthant.bandwidth.base import Problem, Selection
from bayes_orthant.bandwidth.limits import scaled_bandwidths
from bayes_orthant.data.rows import collapse_rows
from bayes_orthant.errors import FitError
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.sums.leave_one_out import leave_one_out

_MULTIPLES = 2.0 ** np.arange(-2, 3)
_DRAWS_A_ROW = 16
_MOST_LOSS = 5.0  # the most that one isolated observation can hold against an estimate, in nats


def gain(estimate: KernelEstimate, rows: Float[np.ndarray, "n d"]) -> float:
    """The best normalised score with the start, less its parameters, less the best without it.

    Each side has its own choice of bandwidths, scaled to the data, so the unit does not matter.
    """
    start = estimate.start
    assert start is not None
    started = replace(estimate.problem, binned=False)
    started = started.with_rows(*collapse_rows(rows, np.ones(len(rows))))
    weights, plain = started.weights, started.with_start(None)
    ladder = np.unique(scaled_bandwidths(plain, _MULTIPLES), axis=0)
    sides = np.stack([_terms(estimate, started, h) for h in ladder], axis=1)
    best = np.max(sides, axis=(0, 1))
    scored = np.isfinite(best)
    scores = np.maximum(sides[..., scored] - best[scored], -_MOST_LOSS) @ weights[scored]
    return float(scores[0].max() - scores[1].max() - start.n_parameters)


def _terms(
    estimate: KernelEstimate, started: Problem, h: Float[np.ndarray, " d"]
) -> Float[np.ndarray, "2 k"]:
    """Normalised leave-one-out log densities, with the start and without; −inf without a mass."""
    problems, terms = (started, started.with_start(None)), np.full((2, len(started.data)), -np.inf)
    estimates = [KernelEstimate(estimate.data, p, Selection("global", h)) for p in problems]
    for side, problem in enumerate(problems):
        with suppress(FitError):
            if 0 < (mass := _mass(estimates[side], estimates[1])) < np.inf:
                logs = leave_one_out(
                    problem.kernel, problem.data, h, problem.weights, problem.log_start
                )
                terms[side] = logs - np.log(mass)
    return terms


def _mass(estimate: KernelEstimate, plain: KernelEstimate) -> float:
    """C_n. Under a dependent start quadrature takes seconds, so it is sampled from `plain`."""
    problem = estimate.problem
    if problem.start is None or problem.start.margins is not None:
        return estimate.normalizing_constant
    size = _DRAWS_A_ROW * max(round(problem.weights.sum()), 256)
    x = plain.law.sample(np.random.default_rng(0), size)
    log_ratios = replace(estimate, normalize=False).log_density(x) - plain.log_density(x)
    return float(np.mean(np.exp(np.minimum(log_ratios[log_ratios < np.inf], 600))))
