"""Candidates for the average, and the weights that their scores earn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_orthant.estimate.base import Estimate

FAMILIAR = {
    "continuous": ("exponential", "gamma", "lognormal", "weibull"),
    "count": ("poisson", "negative_binomial"),
}

# The most nats that one row can cost a candidate, against the best candidate there.
WORST_LOSS = 12.0
_TEMPERATURE = 1.6
_TAIL_NATS = 1.0
_HEDGE = 0.3
_HEDGE_NATS = 20.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """An estimate that is made only if it earns a weight.

    Attributes:
        logs: its log density at each scored row, as if that row had been left out.
        penalty: nats for what `logs` overstates, such as parameters fitted to all rows.
        family: "start", "mixture", "spline", "kernel" (a product) or "matrix".
        pole: whether its density is infinite at 0.
        moments: the order from which its moments diverge.
    """

    logs: np.ndarray
    penalty: float
    build: Callable[[], Estimate]
    family: str
    pole: bool = False
    moments: float = np.inf


def scores(candidates: Sequence[Candidate], votes: np.ndarray) -> np.ndarray:
    """Penalised leave-one-out log likelihoods."""
    return _table(candidates, votes) @ votes


def _table(candidates: Sequence[Candidate], votes: np.ndarray) -> np.ndarray:
    """Log densities (candidates, rows) with the penalties spread over the rows.

    Each is taken relative to the best on its row, and bounded below: that one lone point is far
    from the rest counts against a candidate, but not without limit.
    """
    logs = np.array([candidate.logs for candidate in candidates])
    logs = np.where(logs < np.inf, logs, -np.inf)
    best = logs.max(axis=0)
    logs = np.where(
        best > -np.inf, np.maximum(logs - np.where(best > -np.inf, best, 0), -WORST_LOSS), 0
    )
    return logs - np.array([candidate.penalty for candidate in candidates])[:, None] / votes.sum()


def stacked(candidates: Sequence[Candidate], votes: np.ndarray) -> np.ndarray:
    """The weights whose average has the best leave-one-out likelihood, by EM."""
    densities = np.exp(_table(candidates, votes))
    weights = np.full(len(candidates), 1 / len(candidates))
    for _ in range(300):
        weights *= densities @ (votes / (weights @ densities)) / votes.sum()
    return weights


def tempered(candidates: Sequence[Candidate], votes: np.ndarray) -> np.ndarray:
    """Weights in proportion to exp(score / temperature).

    However small its weight, a pole at 0 makes the whole average infinite there, and a heavy tail
    does the same to its variance or mean. So such candidates count only if one of them wins.
    """
    values = scores(candidates, votes)
    poles = np.array([candidate.pole for candidate in candidates])
    moments = np.array([candidate.moments for candidate in candidates])
    for infinite, lead in ((poles, 0), (moments <= 2, _TAIL_NATS), (moments <= 1, _TAIL_NATS)):
        if not infinite[np.argmax(values - lead * infinite)]:
            values[infinite] = -np.inf
    weights = _softmax(values)
    # A family can win on its tails and still miss the peak, so a spline that is not far behind
    # keeps a share.
    splines = np.array([candidate.family == "spline" for candidate in candidates])
    if splines.any():
        lag = values.max() - values[splines].max()
        weights[splines] += _HEDGE * np.exp(-lag / _HEDGE_NATS) * _softmax(values[splines])
    return weights / weights.sum()


def _softmax(values: np.ndarray) -> np.ndarray:
    weights = np.exp((values - values.max()) / _TEMPERATURE)
    return weights / weights.sum()


def pruned(weights: np.ndarray, most: int, least: float) -> np.ndarray:
    """Keep at most `most` weights, none under `least`."""
    order = np.argsort(-weights.round(9), kind="stable")[:most]
    kept = np.zeros(len(weights))
    kept[order] = weights[order] * (weights[order] >= min(least, weights.max()))
    return kept / kept.sum()
