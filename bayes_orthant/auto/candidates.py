"""Candidates for the average, and the weights that their scores earn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.auto.tuning import TUNING, Tuning
from bayes_orthant.estimate.base import Estimate

FAMILIAR = {
    "continuous": ("exponential", "gamma", "lognormal", "weibull"),
    "count": ("poisson", "negative_binomial"),
}
_STACKING_STEPS = 300


@dataclass(frozen=True, eq=False)
class Candidate:
    """An estimate that is made only if it earns a weight.

    Attributes:
        logs: its log likelihood of each scored row, in sample or with that row left out.
        penalty: nats for what `logs` overstates, such as parameters fitted to all rows.
        form: "start" is a parametric family; "kernel" a product kernel, "matrix" a full one.
        has_pole: whether its density is infinite at 0.
        tail_index: the order from which its moments diverge.
    """

    logs: Float[np.ndarray, " rows"]
    penalty: float
    build: Callable[[], Estimate]
    form: Literal["start", "mixture", "spline", "kernel", "matrix"]
    has_pole: bool = False
    tail_index: float = np.inf


def scores(
    candidates: Sequence[Candidate], counts: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " candidates"]:
    """Penalised log likelihoods, where each row is seen `counts` times."""
    return _relative_logs(candidates, counts) @ counts


def _relative_logs(
    candidates: Sequence[Candidate], counts: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, "candidates rows"]:
    """Log likelihoods with the penalties spread over the rows.

    Each is taken relative to the best on its row, and bounded below: that one lone point is far
    from the rest counts against a candidate, but not without limit.
    """
    logs = np.array([candidate.logs for candidate in candidates])
    logs = np.where(logs < np.inf, logs, -np.inf).clip(-1e300)
    logs = np.maximum(logs - logs.max(axis=0), -TUNING.worst_loss)
    return logs - np.array([candidate.penalty for candidate in candidates])[:, None] / counts.sum()


def stacking_weights(
    candidates: Sequence[Candidate], counts: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " candidates"]:
    """The weights whose average has the best penalised likelihood, by EM."""
    densities = np.exp(_relative_logs(candidates, counts))
    weights = np.full(len(candidates), 1 / len(candidates))
    for _ in range(_STACKING_STEPS):
        weights *= densities @ (counts / (weights @ densities)) / counts.sum()
    return weights


def tempered_weights(
    candidates: Sequence[Candidate], counts: Float[np.ndarray, " rows"], tuning: Tuning = TUNING
) -> Float[np.ndarray, " candidates"]:
    """Weights in proportion to exp(score / temperature), with a share for the splines.

    However small its weight, a pole at 0 makes the whole average infinite there, and a heavy tail
    does the same to its variance or mean. So such candidates count only if one of them wins.
    """
    values = scores(candidates, counts)
    poles = np.array([candidate.has_pole for candidate in candidates])
    tails = np.array([candidate.tail_index for candidate in candidates])
    needed = tuning.heavy_tail_lead
    for infinite, lead in ((poles, 0), (tails <= 2, needed), (tails <= 1, needed)):
        if not infinite[np.argmax(np.where(infinite, values - lead, values))]:
            values[infinite] = -np.inf
    weights = _softmax(values / tuning.temperature)
    splines = np.array([candidate.form == "spline" for candidate in candidates])
    if splines.any():
        lag = values.max() - values[splines].max()
        share = tuning.spline_share * np.exp(-lag / tuning.spline_lag)
        weights[splines] += share * _softmax(values[splines] / tuning.temperature)
    return weights / weights.sum()


def _softmax(values: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    weights = np.exp(values - values.max())
    return weights / weights.sum()


def heaviest(
    weights: Float[np.ndarray, " candidates"],
) -> tuple[Int[np.ndarray, " members"], Float[np.ndarray, " members"]]:
    """The positions of the weights that matter, heaviest first, and those weights summing to 1."""
    order = np.argsort(-weights.round(9), kind="stable")[: TUNING.most_components]
    order = order[weights[order] >= min(TUNING.least_weight, weights.max())]
    shares = np.minimum.accumulate(weights[order])  # Ties may differ in their last digits.
    return order, shares / shares.sum()
