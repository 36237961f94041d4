"""Leave-one-out scores of one column's kernel estimates, over a ladder of bandwidths."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_orthant.estimate.auto.candidates import WORST_LOSS
from bayes_orthant.estimate.auto.scoring import LEAST_WIDTH_IN_STEPS, ScoredColumn
from bayes_orthant.estimate.laws.kernel_block import axis_for
from bayes_orthant.kernels import Kernel
from bayes_orthant.starts import Margin
from bayes_orthant.sums.axis import Axis
from bayes_orthant.sums.eager import log_kernel_matrix
from bayes_orthant.sums.masses import blocks, safe_log

# However far into the start's tail it lies, an observation counts as this many at most.
_MOST_GROWTH = 2.0
# A start is held within this many nats of its peak, so that the sums need no logs.
DEEPEST_START = 300.0
_RUNG = 1.45
_MOST_RUNGS = 24
_RUNGS_AN_AXIS = 3
# Scores have several peaks, so the descent goes at least this far, and then until it has lost this.
_LEAST_RUNGS = 6
_CLEAR_LOSS = 8.0


class Rung(NamedTuple):
    """A bandwidth, and for each value and start its log density and the log damping of its term."""

    h: float
    logs: np.ndarray
    log_damping: np.ndarray


def descend(kernel: Kernel, scored: ScoredColumn, margins: list[Margin | None]) -> Iterator[Rung]:
    """Ever smaller bandwidths, until the floor or until the scores have clearly turned down."""
    ladder, best, highest = _bandwidths(kernel, scored), -np.inf, np.array(-1e3)
    log_p = _log_starts(margins, scored.x)
    peak = log_p.max(axis=0)
    p = np.exp(np.maximum(log_p - peak, -DEEPEST_START))
    for rung, h in enumerate(ladder):
        if rung % _RUNGS_AN_AXIS == 0:
            axis = axis_for(kernel, scored.x, ladder[rung : rung + _RUNGS_AN_AXIS][-1, ...])
            masses = np.exp(_log_starts(margins, axis.nodes) - peak + axis.log_weights[:, None])
        found = _leave_one_out(kernel, h, scored, p, axis, masses)
        yield found
        highest = np.maximum(highest, found.logs)
        score = (scored.votes @ np.maximum(found.logs, highest - WORST_LOSS)).max()
        best = max(best, score)
        if rung >= _LEAST_RUNGS - 1 and score < best - _CLEAR_LOSS:
            return


def _bandwidths(kernel: Kernel, scored: ScoredColumn) -> np.ndarray:
    lower, centre, upper = (scored.quantile(level) for level in (0.2, 0.5, 0.8))
    spread = max((upper - lower) / 1.68, np.median(scored.steps), kernel.kind == "count")
    factors = _RUNG ** -np.arange(_MOST_RUNGS)
    # Bumps must be wide enough to merge over rounding steps, for nine values in ten.
    floor = scored.quantile(
        0.9, kernel.bandwidth_for(scored.x, LEAST_WIDTH_IN_STEPS * scored.steps)
    )
    if kernel.kind == "count":
        # Under one unit a discrete width falls too fast to step by; the last rung is a point mass.
        ladder = kernel.bandwidth_for(centre, 1.5 * spread) * factors
        floor = max(floor, float(kernel.bandwidth_for(scored.x[-1], 0.003)))
    else:
        ladder = kernel.bandwidth_for(centre, 1.5 * spread * factors)
    return np.unique(np.maximum(ladder, floor))[::-1]


def _log_starts(margins: list[Margin | None], x: np.ndarray) -> np.ndarray:
    return np.stack([0 * x if margin is None else margin.logpdf(x) for margin in margins], axis=1)


def _leave_one_out(
    kernel: Kernel, h: float, scored: ScoredColumn, p: np.ndarray, axis: Axis, masses: np.ndarray
) -> Rung:
    x, weights, kept = scored.x, scored.weights[:, None], scored.kept[:, None]
    growth = (
        sum(
            _bumps(kernel, axis.nodes[some], x, h).T @ masses[some]
            for some in blocks(len(masses), 32 * len(x))
        )
        / p
    )
    damping = _MOST_GROWTH / np.maximum(growth, _MOST_GROWTH)
    pairs = _bumps(kernel, x, x, h)
    own = np.diag(pairs).copy()[:, None]
    np.fill_diagonal(pairs, 0)
    sums = p * (pairs @ (weights * damping / p)) + own * kept * damping
    rest = (weights * growth * damping).sum(axis=0) - (weights - kept) * growth * damping
    return Rung(h, safe_log(sums) - np.log(np.maximum(rest, 1e-300)), safe_log(damping))


def _bumps(kernel: Kernel, targets: np.ndarray, data: np.ndarray, h: float) -> np.ndarray:
    logs = log_kernel_matrix(kernel, targets, data, h)
    # Keeping clear of subnormal numbers makes the exponential and the products much quicker.
    np.exp(np.maximum(logs, -300, out=logs), out=logs)
    logs -= np.exp(-300.0)
    return np.maximum(logs, 0, out=logs)
