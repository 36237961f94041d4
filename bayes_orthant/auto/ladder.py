"""Leave-one-out scores of one column's kernel estimates, over a ladder of bandwidths."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_orthant.auto.scoring import ScoredColumn
from bayes_orthant.auto.tuning import TUNING
from bayes_orthant.data.rows import LEAST_WIDTH_IN_STEPS
from bayes_orthant.distributions.kernel_block import axis_for
from bayes_orthant.kernels import Kernel
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.numerics.masses import safe_log
from bayes_orthant.starts import Margin
from bayes_orthant.sums.eager import log_kernel_matrix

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
_RUN = 256
_LOG_NEGLIGIBLE = -30.0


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
            masses[masses < 1e-150 * scored.quantile(0.5)] = 0
        found = _leave_one_out(kernel, h, scored, p, axis, masses)
        yield found
        highest = np.maximum(highest, found.logs)
        score = (scored.votes @ np.maximum(found.logs, highest - TUNING.worst_loss)).max()
        best = max(best, score)
        if rung >= _LEAST_RUNGS - 1 and score < best - _CLEAR_LOSS:
            return


def _bandwidths(kernel: Kernel, scored: ScoredColumn) -> np.ndarray:
    lower, centre, upper = (scored.quantile(level) for level in (0.2, 0.5, 0.8))
    spread = max((upper - lower) / 1.68, np.median(scored.steps), kernel.kind == "count")
    factors = _RUNG ** -np.arange(_MOST_RUNGS) * max(scored.votes.sum() / 200, 1) ** -0.2
    # Bumps must be wide enough to merge over rounding steps, for nine values in ten.
    floor = scored.quantile(
        0.9, kernel.bandwidth_for(scored.x, LEAST_WIDTH_IN_STEPS * scored.steps)
    )
    if kernel.kind == "count":
        # Under one unit a discrete width falls too fast to step by; the last rung is a point mass.
        ladder = kernel.bandwidth_for(centre, 1.5 * spread) * factors
        floor = max(floor, float(kernel.bandwidth_for(scored.x[-1], 0.003)))
    else:
        # Far wider than its datum, a bump can put its mass beyond the reach of any quadrature.
        ladder = kernel.bandwidth_for(centre, min(1.5 * spread, 3 * centre) * factors)
    return np.unique(np.maximum(ladder, floor))[::-1]


def _log_starts(margins: list[Margin | None], x: np.ndarray) -> np.ndarray:
    return np.stack([0 * x if margin is None else margin.logpdf(x) for margin in margins], axis=1)


def _leave_one_out(
    kernel: Kernel, h: float, scored: ScoredColumn, p: np.ndarray, axis: Axis, masses: np.ndarray
) -> Rung:
    x, weights, kept = scored.x, scored.weights[:, None], scored.kept[:, None]
    growth = _growth(kernel, h, x, p, axis.nodes, masses)
    damping = _MOST_GROWTH / np.maximum(growth, _MOST_GROWTH)
    pairs = _bumps(kernel, x, x, h)
    own = np.diag(pairs).copy()[:, None]
    # A bump on a bin's centre makes a peak there that the bin's values would not. Each kernel has
    # mass 1, so its sum over the tiles measures that peak. In a large sample it would decide all.
    ripple = np.maximum(pairs @ scored.tiles, 1)[:, None]
    np.fill_diagonal(pairs, 0)
    sums = p * (pairs @ (weights * damping / p)) / ripple
    sums = np.maximum(sums + own * (kept - weights * (1 - 1 / ripple)) * damping, 0)
    rest = (weights * growth * damping).sum(axis=0) - (weights - kept) * growth * damping
    return Rung(h, safe_log(sums) - np.log(np.maximum(rest, 1e-300)), safe_log(damping))


def _growth(
    kernel: Kernel, h: float, x: np.ndarray, p: np.ndarray, nodes: np.ndarray, masses: np.ndarray
) -> np.ndarray:
    """The mass of each value's bump under each start. A run of nodes meets only nearby bumps."""
    firsts = np.arange(0, len(nodes), _RUN)
    ends = nodes[np.append(firsts, -1)]
    at_ends = log_kernel_matrix(kernel, ends, x, h)
    heaviest = safe_log(np.maximum.reduceat(masses, firsts))
    gain = (heaviest[:, None] - np.log(p)).max(axis=2)
    near = np.maximum(at_ends[:-1], at_ends[1:]) + gain > _LOG_NEGLIGIBLE
    near |= (ends[:-1, None] <= x) & (x <= ends[1:, None])
    totals = np.zeros(p.shape)
    for first, columns in zip(firsts, near, strict=True):
        if columns.any():
            run = slice(first, first + _RUN)
            totals[columns] += _bumps(kernel, nodes[run], x[columns], h).T @ masses[run]
    return totals / p


def _bumps(kernel: Kernel, targets: np.ndarray, data: np.ndarray, h: float) -> np.ndarray:
    logs = log_kernel_matrix(kernel, targets, data, h)
    # Keeping clear of subnormal numbers makes the exponential and the products much quicker.
    floor = -DEEPEST_START - 45 - np.log(data[-1] or 1)
    return np.exp(np.maximum(logs, floor, out=logs), out=logs)
