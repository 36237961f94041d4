"""Σ_j exp(log_weights[i, j] − (u[k, j] − centres[j] − shifts[i, j])² / 2 + log_slopes[k]).

This is row i's conditional density at value k, in a mixture of normal scores.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from bayes_orthant.numerics.masses import flushed_exp, scaled_rows

Sum = Callable[[Float[np.ndarray, "g n"], Float[np.ndarray, " g"]], Float[np.ndarray, "m g"]]
"""From u, whose n may be 1, and the log slopes to the sums."""

_NEGLIGIBLE = -40.0  # the log of a term's share of a row
_REACH = 16.0  # deviations from its mean, beyond which a term adds nothing even to a heavy moment


def shared_sum(
    log_weights: Float[np.ndarray, "m n"],
    centres: Float[np.ndarray, " n"],
    shifts: Float[np.ndarray, "m 1"],
) -> Sum:
    """For many terms that share their u and their shifts: those of one covariance.

    About a common shift the square splits into factors of two indices each, so the sum is a
    matrix product. Rows are grouped by their shifts, lest those factors underflow.
    """
    centres, shifts = centres - centres.mean(), shifts + centres.mean()
    step = min(16, 400 / (np.ptp(centres) + 1))
    common = np.median(shifts) + step * np.round((shifts[:, 0] - np.median(shifts)) / step)
    groups = []
    for shift in np.unique(common):
        rows = np.flatnonzero(common == shift)
        rest = shifts[rows] - shift
        weights, peaks = scaled_rows(log_weights[rows] - rest * centres)
        groups.append((shift, rows, rest, weights, peaks[:, None] - rest**2 / 2))

    def sums(u: np.ndarray, log_slopes: np.ndarray) -> np.ndarray:
        found = np.empty((len(shifts), len(u)))
        for shift, rows, rest, weights, at_rows in groups:
            terms, peaks = scaled_rows(-((u - shift - centres) ** 2) / 2)
            log_scales = at_rows + rest * (u.T - shift) + (peaks + log_slopes)
            scales = np.exp(log_scales, out=np.zeros(log_scales.shape), where=log_scales > -700)
            found[rows] = weights @ terms.T * scales
        return found

    return sums


def separate_sum(
    log_weights: Float[np.ndarray, "m n"],
    centres: Float[np.ndarray, " n"],
    shifts: Float[np.ndarray, "m n"],
) -> Sum:
    """For a few terms, each with a covariance of its own: an exponential for each that counts."""
    means = centres + shifts

    def sums(u: np.ndarray, log_slopes: np.ndarray) -> np.ndarray:
        found = np.zeros((len(means), len(u)))
        for own_weights, own_means, own_u in zip(log_weights.T, means.T, u.T, strict=True):
            rows = np.flatnonzero(own_weights > _NEGLIGIBLE)
            low, high = own_means[rows].min(initial=np.inf), own_means[rows].max(initial=-np.inf)
            near = np.flatnonzero((own_u > low - _REACH) & (own_u < high + _REACH))
            if len(near):
                span = slice(near[0], near[-1] + 1)
                logs = own_weights[rows, None] - (own_u[span] - own_means[rows, None]) ** 2 / 2
                found[rows, span] += flushed_exp(logs)
        return found * np.exp(log_slopes)

    return sums
