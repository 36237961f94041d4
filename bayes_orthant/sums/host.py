"""The reduction over pairs in NumPy, for sums that are over before they would have compiled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.numerics.progress import progress

_IN_CACHE = 2**16  # pairs
_FEW_BLOCKS = 1000  # So few take less time than a progress bar waits before it shows.


class Sums(NamedTuple):
    """Each target's log sum, the means under its terms, and the skipped datum's unweighted term."""

    log_totals: Float[np.ndarray, " m"]
    means: Float[np.ndarray, "m k"]
    log_skipped: Float[np.ndarray, " m"]


def host_sums(
    log_terms: Callable[[slice], Float[np.ndarray, "rows n"]],
    m: int,
    log_weights: Float[np.ndarray, " n"],
    skip: Int[np.ndarray, " m"] | None = None,
    own_log_weights: Float[np.ndarray, " m"] | None = None,
    values: Float[np.ndarray, "n k"] | None = None,
    least_rows: int = 1,
) -> Sums:
    """As `weighted_means`, of the data's `values`; `log_terms` makes some targets' rows anew."""
    ones = np.ones((len(log_weights), 1))
    columns = ones if values is None else np.hstack([ones, values])
    sums, (peaks, skipped) = np.empty((m, columns.shape[1])), np.full((2, m), -np.inf)
    step = max(_IN_CACHE // len(ones), least_rows)
    parts = [slice(first, first + step) for first in range(0, m, step)]
    for rows in progress(parts, "Summing over pairs") if len(parts) > _FEW_BLOCKS else parts:
        logs = log_terms(rows)
        if skip is None:
            logs += log_weights
        else:
            some = np.flatnonzero(skip[rows] >= 0)
            cells, targets = (some, skip[rows][some]), rows.start + some
            skipped[targets] = logs[cells]
            logs += log_weights
            own = -np.inf if own_log_weights is None else own_log_weights[targets]
            logs[cells] = skipped[targets] + own
        terms, peaks[rows] = scaled_weights(logs)
        sums[rows] = terms @ columns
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
