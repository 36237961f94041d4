"""The bandwidths at which a prior is aimed when its scale is left to the data."""

from dataclasses import replace

import jax
import numpy as np
from scipy.special import softmax

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.likelihood import LogLikelihood, target_rows
from bayes_orthant.bandwidth.limits import scaled_bandwidths
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.numerics.masses import log_total, safe_log
from bayes_orthant.numerics.search import scan
from bayes_orthant.sums.blocks import compiled, pad

_ROWS, _SUBSAMPLE = 256, 2048
_RUNGS = np.log(2) * np.arange(-3, 2, 2 / 3)  # log multiples of the reference's width
_SPREAD = 0.35  # how far a good width is expected to lie from the reference's, in logs
_MOST_LOSS = 3.0  # the most that one observation can hold against a rung, in nats
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)


def pilot_bandwidths(problem: Problem) -> np.ndarray:
    """The rule of thumb, widened or narrowed as the leave-one-out likelihood suggests; shape (d,).

    The multiple is a posterior mean rather than an optimum, so that it is steady and moves
    continuously with the data. The cost is that of eight sums at 256 targets.
    """
    if problem.pilot is not None:
        return problem.pilot
    return scaled_bandwidths(problem, np.exp([_log_multiple(_subsample(problem))]))[0]


def _subsample(problem: Problem) -> Problem:
    """Fewer rows, if there are so many that the targets' noise would swamp the comparison."""
    if len(problem.data) <= 4 * _SUBSAMPLE:
        return problem
    running = np.cumsum(problem.weights)
    steps = np.random.default_rng(0).permutation(4 * _SUBSAMPLE)[:_SUBSAMPLE] + 0.618
    # Distinct steps keep a row from being drawn twice unless it is very common.
    places = np.searchsorted(running, steps * running[-1] / (4 * _SUBSAMPLE))
    rows, counts = np.unique(places, return_counts=True)
    data, log_start = problem.data[rows], problem.log_start[rows]
    return replace(problem, data=data, weights=counts * 1.0, log_start=log_start)


def _log_multiple(problem: Problem) -> float:
    rows, weights = target_rows(problem, _ROWS)
    ladder = scaled_bandwidths(problem, np.exp(_RUNGS))
    terms = scan(LogLikelihood(problem, rows, weights).terms, ladder).scores
    # The raw estimate loses mass at the boundary as h grows, which is no fault of the bandwidth.
    terms -= _log_constants(problem, rows, weights, ladder)[:, None]
    best = terms.max(axis=0)
    # Zeros without an atom carry no mass, and only predict each other.
    massless = [
        kernel.kind == "continuous" and not atom
        for kernel, atom in zip(problem.kernel.factors, problem.kernel.atoms, strict=True)
    ]
    scored = np.isfinite(best) & ~((problem.data[rows] == 0) & massless).any(axis=1)
    # Far points would otherwise decide everything, and they get wide kernels of their own anyway.
    scores = np.logaddexp(terms[:, scored] - best[scored], -_MOST_LOSS) @ weights[scored]
    fine = np.linspace(_RUNGS[0], _RUNGS[-1], 200)
    curve = np.polynomial.Chebyshev.fit(_RUNGS, scores, len(_RUNGS) - 2)(fine)
    return float(softmax(curve - (fine / _SPREAD) ** 2 / 2) @ fine)


def _log_constants(
    problem: Problem, rows: np.ndarray, weights: np.ndarray, ladder: np.ndarray
) -> np.ndarray:
    """A rough log C_n at each rung, from the mass of each row's bump in the continuous columns."""
    margins = (None,) * ladder.shape[1] if problem.start is None else problem.start.margins
    logs = np.zeros((len(rows), len(ladder)))
    for column, margin in enumerate(margins or ()):
        kernel, inside = problem.kernel.factors[column], problem.data[rows, column] > 0
        if kernel.kind != "continuous" or not inside.any():
            continue
        u, h = problem.data[rows[inside], column, None, None], ladder[:, column, None]
        width = kernel.width(u, h)
        # Gauss's rule in √x, in which bumps against the boundary are nearly symmetric.
        low, high = np.sqrt(np.maximum(u - 5 * width, 0)), np.sqrt(u + 7 * width)
        root = low + (high - low) * (_NODES + 1) / 2
        terms = np.asarray(_logpdf(kernel, pad(u, _ROWS), pad(root**2, _ROWS), h))[: len(u)]
        if margin is not None:
            terms = terms + margin.logpdf(root**2) - margin.logpdf(u)
        logs[inside] += log_total(terms + safe_log(root * (high - low) * _NODE_WEIGHTS))
    constants = log_total(logs + np.log(weights / weights.sum())[:, None], axis=0)
    return constants if np.isfinite(constants).all() else np.zeros(len(ladder))


@compiled
def _logpdf(kernel: Kernel, u: jax.Array, x: jax.Array, h: jax.Array) -> jax.Array:
    return kernel.logpdf(u, x, h)
