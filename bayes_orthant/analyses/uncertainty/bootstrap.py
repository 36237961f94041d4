"""Limits for a density, from a Bayesian bootstrap of a kernel estimate with narrow bumps."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from bayes_orthant.analyses.diagnostic.null import thinned
from bayes_orthant.analyses.uncertainty.narrowing import narrowed
from bayes_orthant.auto.average import Average
from bayes_orthant.auto.fit import fit_automatic
from bayes_orthant.bandwidth.base import Problem, Selection
from bayes_orthant.data.rows import collapse_rows
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.bins import binned_estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import kernel_part
from bayes_orthant.numerics.masses import blocks
from bayes_orthant.sums.matrices import KernelMatrix, log_own_kernel

_WIDEST = 1.0  # times the rule of thumb
_MAX_RATIO = 10.0
_UNBINNED_ROWS = 4000
_MOST_WEIGHTS = 4_000_000  # rows times replicates
_NODES = 600


def density_limits(
    est: Estimate,
    x: Float[np.ndarray, "m d"],
    level: float,
    replicates: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "2 m"]:
    """Quantiles of Σ_i W_i K_{x,h}(X_i) p(x)/p(X_i) under Dirichlet weights W.

    Half an observation at x is added for the upper limit, which therefore stays open where data
    are scarce.
    """
    if not isinstance(est, KernelEstimate | Average):
        est = fit_automatic(est.data)
    problem, h = _undersmoothed(est, _MOST_WEIGHTS // replicates, rng)
    weights = rng.gamma(problem.weights[:, None], size=(len(problem.data), replicates))
    half = rng.gamma(0.5, size=replicates)
    totals = weights.sum(axis=0) + half
    inside, limits = np.flatnonzero(est._in_support(x)), np.zeros((2, len(x)))
    if not len(inside):
        return limits
    for rows in (inside[part] for part in blocks(len(inside), replicates)):
        sums = _sums(problem, h, x[rows], weights)
        own = np.exp(np.minimum(log_own_kernel(problem.kernel, x[rows], h), 700))[:, None]
        limits[0, rows] = np.quantile(sums / totals, (1 - level) / 2, axis=1, method="weibull")
        sums += own * half
        limits[1, rows] = np.quantile(sums / totals, (1 + level) / 2, axis=1, method="weibull")
    if est.kinds == ("continuous",):
        factors = _corrections(est, problem, h, x[inside])
        limits[:, inside] *= factors.min(axis=0, initial=1), factors.max(axis=0, initial=1)
    return limits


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


def _corrections(
    est: Estimate, problem: Problem, h: Float[np.ndarray, " 1"], x: Float[np.ndarray, "m 1"]
) -> Float[np.ndarray, "2 m"]:
    """A density over what the sums would average if it were the truth.

    Beside a jump even a narrow bump loses up to half of its mass; elsewhere this is about 1. One
    density is the estimate. The other is flat up to a jump at each end of the data, which the fit
    may have been too unsure of to report.
    """
    quantiles = est.ppf(ndtr(np.linspace(-5, 5, _NODES)))
    ends = problem.data.min(), problem.data.max()
    edges = np.union1d(quantiles, np.linspace(*ends, _NODES))
    centres = edges[:-1] + np.diff(edges) / 2

    def densities(at: Float[np.ndarray, " k"]) -> Float[np.ndarray, "2 k"]:
        return np.array([est.pdf(at), (ends[0] <= at) & (at <= ends[-1])])

    masses = (densities(centres) * np.diff(edges)).T
    nodes = problem.with_rows(centres[:, None], masses[:, 0])
    usable = np.isfinite(nodes.log_start) & np.isfinite(nodes.weights)
    if not usable.any():
        return np.ones((2, len(x)))
    nodes = problem.with_rows(nodes.data[usable], nodes.weights[usable])
    expected, true = _sums(nodes, h, x, masses[usable]).T, densities(x[:, 0])
    factors = np.divide(true, expected, out=np.ones(true.shape), where=expected > 0)
    return factors.clip([[0.4], [1]], 2.5)


def _undersmoothed(
    estimate: Estimate, most_rows: int, rng: np.random.Generator
) -> tuple[Problem, Float[np.ndarray, " d"]]:
    """The estimate's kernel part, with bandwidths so small that its bias is under its noise."""
    part = kernel_part(estimate).plain
    problem, d = part.problem, len(part.columns)
    if d > 1 and len(problem.data) > most_rows:
        counts = thinned(problem.weights, most_rows, rng)
        problem = problem.with_rows(*collapse_rows(problem.data, counts))
    kernel, h = narrowed(problem, part.typical_bandwidths, _WIDEST)
    problem = replace(problem, kernel=kernel)
    if part.kinds == ("continuous",) and len(problem.data) > _UNBINNED_ROWS:
        problem = binned_estimate(
            KernelEstimate(part.data, problem, Selection("global", h))
        ).problem
    return problem, h
