"""Draws of a table's density, from a Bayesian bootstrap of a kernel estimate with narrow bumps."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from bayes_orthant.analyses.diagnostic.null import thinned
from bayes_orthant.analyses.uncertainty.narrowing import narrowed
from bayes_orthant.auto.average import Average
from bayes_orthant.auto.fit import fit_automatic
from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.data.rows import collapse_rows
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import kernel_part
from bayes_orthant.numerics.masses import blocks
from bayes_orthant.sums.matrices import KernelMatrix, log_own_kernel

_WIDEST = 1.0  # times the rule of thumb
_MAX_RATIO = 10.0
_MOST_WEIGHTS = 4_000_000  # rows times replicates


def density_draws(
    est: Estimate, x: Float[np.ndarray, "m d"], replicates: int, rng: np.random.Generator
) -> Float[np.ndarray, "2 replicates m"]:
    """Σ_i W_i K_{x,h}(X_i) p(x)/p(X_i) under Dirichlet weights W: for lower and for upper limits.

    The second has half an observation more at x, to keep the limit open where data are scarce.
    """
    if not isinstance(est, KernelEstimate | Average):
        est = fit_automatic(est.data)
    problem, units, h = _undersmoothed(est, _MOST_WEIGHTS // replicates, rng)
    weights = rng.gamma(
        (problem.weights / units)[:, None], units[:, None], (len(units), replicates)
    )
    half = rng.gamma(0.5, size=replicates)
    totals = weights.sum(axis=0) + half
    inside, draws = np.flatnonzero(est._in_support(x)), np.zeros((2, replicates, len(x)))
    for rows in (inside[part] for part in blocks(len(inside), replicates) if len(inside)):
        sums = _sums(problem, h, x[rows], weights)
        own = np.exp(np.minimum(log_own_kernel(problem.kernel, x[rows], h), 700))[:, None]
        draws[..., rows] = (np.array([sums, sums + own * half]) / totals).mT
    return draws


def _sums(
    problem: Problem,
    h: Float[np.ndarray, " d"],
    x: Float[np.ndarray, "m d"],
    weights: Float[np.ndarray, "n b"],
) -> Float[np.ndarray, "m b"]:
    """The kernel estimate at x under each set of weights."""
    log_p = problem.with_rows(x, np.ones(len(x))).log_start
    cap = log_p, problem.log_start, np.log(_MAX_RATIO)
    matrix = KernelMatrix(problem.kernel, x, problem.data, h)
    log_totals, means, _ = matrix.sums(np.zeros(len(weights)), cap=cap, values=weights)
    return np.exp(np.minimum(log_totals, 600))[:, None] * means


def _undersmoothed(
    estimate: Estimate, most_rows: int, rng: np.random.Generator
) -> tuple[Problem, Float[np.ndarray, " n"], Float[np.ndarray, " d"]]:
    """The kernel part, its rows' units, and bandwidths whose bias is under their noise."""
    part = kernel_part(estimate).plain
    problem, data, units = part.problem, part.data, np.ones(len(part.problem.data))
    if data.survey:  # A kernel's weights are at most 1, and so sum to under Kish's size.
        problem = problem.with_rows(*collapse_rows(data.values, data.weights))
        units = collapse_rows(data.values, data.weights * data.units)[1] / problem.weights
    if len(problem.data) > most_rows:
        counts = thinned(problem.weights / units, most_rows, rng)
        kept, units = counts > 0, units[counts > 0]
        problem = problem.with_rows(problem.data[kept], counts[kept] * units)
    kernel, h = narrowed(problem, part.typical_bandwidths, _WIDEST)
    return replace(problem, kernel=kernel), units, h
