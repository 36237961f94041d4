"""The bandwidths at which a prior is aimed when its scale is left to the data."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.joint_bumps import JointBumps
from bayes_orthant.bandwidth.likelihood import LogLikelihood, target_rows, without_padding
from bayes_orthant.bandwidth.limits import scaled_bandwidths
from bayes_orthant.numerics.arrays import add_logs, namespace, quiet
from bayes_orthant.numerics.control import log_or_nothing, log_sum_exp, mapped, select
from bayes_orthant.numerics.quadrature import gauss_in_root
from bayes_orthant.sums.blocks import by_rows

_ROWS, _SUBSAMPLE = 256, 2048
_RUNGS = np.log(2) * np.arange(-3, 2, 2 / 3)  # log multiples of the reference's width
_SPREAD = 0.35  # how far a good width is expected to lie from the reference's, in logs
_MOST_LOSS = 3.0  # the most that one observation can hold against a rung, in nats
_FINE = np.linspace(_RUNGS[0], _RUNGS[-1], 200)
# From the rungs' scores to a polynomial near them, at the fine points.
_SMOOTHING = chebyshev.chebvander(_FINE, 6) @ np.linalg.pinv(chebyshev.chebvander(_RUNGS, 6))


def pilot_bandwidths(problem: Problem) -> np.ndarray:
    """The rule of thumb, widened or narrowed as the leave-one-out likelihood suggests; shape (d,).

    The multiple is a posterior mean rather than an optimum, so that it is steady and moves
    continuously with the data. The cost is that of eight sums at 256 targets.
    """
    if problem.pilot is not None:
        return problem.pilot
    multiple = namespace(problem.data)[0].exp(_log_multiple(_subsample(problem)))
    return scaled_bandwidths(problem, multiple[None])[0]


def _subsample(problem: Problem) -> Problem:
    """Fewer rows, if there are so many that the targets' noise would swamp the comparison."""
    xp, n = namespace(problem.data)[0], len(problem.data)
    if n <= 4 * _SUBSAMPLE:
        return problem
    running = xp.cumsum(problem.weights)
    steps = np.random.default_rng(0).permutation(4 * _SUBSAMPLE)[:_SUBSAMPLE] + 0.618
    # Distinct steps keep a row from being drawn twice unless it is very common.
    places = xp.searchsorted(
        running, xp.asarray(steps / (4 * _SUBSAMPLE), running.dtype) * running[-1]
    )
    counts = np.bincount(places, minlength=n) if xp is np else xp.bincount(places, length=n)
    counts = select(
        problem.weights[4 * _SUBSAMPLE] > 0, counts.astype(running.dtype), problem.weights
    )
    drawn = xp.argsort(counts == 0, stable=True)[: 4 * _SUBSAMPLE]
    rows, weights = without_padding(drawn, counts[drawn])
    data, log_start = problem.data[rows], problem.log_start[rows]
    return replace(problem, data=data, weights=weights, log_start=log_start)


@quiet
def _log_multiple(problem: Problem) -> Float[np.ndarray, ""]:
    xp, (rows, weights) = namespace(problem.data)[0], target_rows(problem, _ROWS)
    ladder = scaled_bandwidths(problem, np.exp(_RUNGS))
    terms = mapped(LogLikelihood(problem, rows, weights).terms, ladder)
    # The raw estimate loses mass at the boundary as h grows, which is no fault of the bandwidth.
    terms = terms - _log_constants(problem, rows, weights, ladder)[:, None]
    best = terms.max(axis=0)
    # Zeros without an atom carry no mass, and only predict each other.
    massless = [
        kernel.kind == "continuous" and not atom
        for kernel, atom in zip(problem.kernel.factors, problem.kernel.atoms, strict=True)
    ]
    scored = xp.isfinite(best) & ~((problem.data[rows] == 0) & np.array([massless])).any(axis=1)
    losses = xp.where(scored[None], terms - xp.where(scored, best, 0)[None], 0)
    # Far points would otherwise decide everything, and they get wide kernels of their own anyway.
    scores = xp.log(xp.exp(losses) + np.exp(-_MOST_LOSS).item()) @ weights
    fine, smoothing = xp.asarray(_FINE, scores.dtype), xp.asarray(_SMOOTHING, scores.dtype)
    curve = smoothing @ (scores - scores.max()) - (fine / _SPREAD) ** 2 / 2
    return xp.exp(curve - log_sum_exp(curve)) @ fine


def _log_constants(
    problem: Problem, rows: np.ndarray, weights: np.ndarray, ladder: Float[np.ndarray, "k d"]
) -> Float[np.ndarray, " k"]:
    """A rough log C_n at each rung, from the mass of each row's bump in the continuous columns."""
    xp, _ = namespace(ladder)
    margins = (None,) * ladder.shape[1] if problem.start is None else problem.start.margins
    logs = log_or_nothing(weights / weights.sum())[:, None] + xp.zeros(
        (1, len(ladder)), ladder.dtype
    )
    if problem.kernel.joint is not None:
        bumps, margins = JointBumps(problem.kernel, problem.start), None
        logs += mapped(lambda H: bumps.log_masses(problem.data[rows], H[None], 32), ladder).T
    for column, margin in enumerate(margins or ()):
        kernel, u = problem.kernel.factors[column], problem.data[rows, column, None]
        if kernel.kind != "continuous":
            continue
        inside, h = u > 0, ladder[None, :, column]
        u = xp.where(inside, u, problem.data[:, column].max() + (u.max() == 0))
        width = kernel.width(u, h)
        x, sizes = gauss_in_root(xp.maximum(u - 5 * width, 1e-14 * width), u + 7 * width, 24)
        u, h = u[..., None], h[..., None]
        if xp is np:
            terms = by_rows(type(kernel).logpdf, (kernel,), (u, x, h.repeat(len(u), 0)), _ROWS)
        else:
            terms = kernel.logpdf(u, x, h)
        if margin is not None:
            terms = add_logs([terms, margin.logpdf(x)]) - margin.logpdf(u)
        logs = logs + xp.where(inside, log_sum_exp(terms + log_or_nothing(sizes)), 0)
    constants = log_sum_exp(logs, axis=0)
    return xp.where(xp.isfinite(constants).all(), constants, 0)
