"""The reduction over pairs in NumPy, for sums that are over before they would have compiled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.sums.blocks import in_threads
from bayes_orthant.sums.terms import LeftOut

_IN_CACHE = 2**16  # pairs


class Sums(NamedTuple):
    """Each target's log sum, the means under its terms, and the skipped datum's unweighted term."""

    log_totals: Float[np.ndarray, " m"]
    means: Float[np.ndarray, "m k"]
    log_skipped: Float[np.ndarray, " m"]


def host_sums(
    log_terms: Callable[[slice], Float[np.ndarray, "rows n"]],
    weights: LeftOut,
    values: Float[np.ndarray, "n k"] | None = None,
    least_rows: int = 1,
) -> Sums:
    """As `weighted_means`, of the data's `values`; `log_terms` makes some targets' rows anew."""
    log_weights, skip, own = map(np.asarray, weights)
    m, ones = len(skip), np.ones((len(log_weights), 1))
    columns = ones if values is None else np.hstack([ones, values])
    sums, (peaks, skipped) = np.empty((m, columns.shape[1])), np.full((2, m), -np.inf)

    @quiet
    def add(rows: slice) -> None:
        logs, some = log_terms(rows), np.flatnonzero(skip[rows] >= 0)
        cells, targets = (some, skip[rows][some]), rows.start + some
        skipped[targets] = logs[cells]
        logs += log_weights
        logs[cells] = skipped[targets] + own[targets]
        terms, peaks[rows] = scaled_weights(logs)
        sums[rows] = terms @ columns

    in_threads(add, m, len(ones), step=max(_IN_CACHE // len(ones), least_rows))
    return Sums(peaks + np.log(sums[:, 0]), sums[:, 1:] / sums[:, :1], skipped)


def scaled_weights(
    logs: Float[np.ndarray, "m n"], log_floor: float = -500.0
) -> tuple[Float[np.ndarray, "m n"], Float[np.ndarray, " m"]]:
    """exp(logs) over each row's largest, in the place of `logs`, and the log of that largest.

    The floor keeps clear of subnormal numbers, which are slow.
    """
    peaks = logs.max(axis=1)
    logs -= np.where(peaks > -np.inf, peaks, 0)[:, None]
    return np.exp(np.maximum(logs, log_floor, out=logs), out=logs), peaks
