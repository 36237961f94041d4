"""Σ_j exp(log_weights[i, j] − (u[k, j] − centres[j] − shifts[i, j])² / 2 + log_slopes[k]).

This is row i's conditional density at value k, in a mixture of normal scores.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from bayes_orthant.numerics.elementary import quick_exp
from bayes_orthant.numerics.masses import flushed_exp, safe_log, scaled_rows
from bayes_orthant.sums.blocks import compiled, pad, padded_size

Sum = Callable[[Float[np.ndarray, "g n"], Float[np.ndarray, " g"]], Float[np.ndarray, "m g"]]
"""From u, whose n may be 1, and the log slopes to the sums."""

_VALUES = 128
_REACH = 46  # in deviations: half a group's span of shifts, and then a term underflows
# A bump is a sum of narrower ones on an even grid, to 1e-11 of its value out to 26 deviations.
_GRID_STEP, _GRID_REACH, _GRID_VARIANCE = 0.35, 22, 0.8


def shared_sum(
    log_weights: Float[np.ndarray, "m n"],
    centres: Float[np.ndarray, " n"],
    shifts: Float[np.ndarray, "m 1"],
) -> Sum:
    """For many terms that share their u and their shifts: those of one covariance.

    About a common shift the square splits into factors of two indices each, so the sum is a
    matrix product. Rows are grouped by their shifts, lest those factors underflow.
    """
    log_weights, centres, deviation = _on_grid(log_weights, centres)
    centres, shifts = (centres - centres.mean()) / deviation, (shifts + centres.mean()) / deviation
    step = min(16, 400 / (np.ptp(centres) + 1))
    common = np.median(shifts) + step * np.round((shifts[:, 0] - np.median(shifts)) / step)
    groups = []
    for shift in np.unique(common):
        rows = np.flatnonzero(common == shift)
        rest, used = shifts[rows] - shift, (log_weights[rows] > -np.inf).any(axis=0)
        if len(own := centres[used]):
            weights, peaks = scaled_rows(log_weights[np.ix_(rows, used)] - rest * own)
            groups.append((shift, own, rows, rest, weights, peaks[:, None] - rest**2 / 2))

    def sums(u: np.ndarray, log_slopes: np.ndarray) -> np.ndarray:
        found, u = np.zeros((len(shifts), len(u))), u / deviation
        for shift, own, rows, rest, weights, at_rows in groups:
            near = np.flatnonzero(
                (u - shift > own.min() - _REACH) & (u - shift < own.max() + _REACH)
            )
            offsets = u[near] - shift
            terms, peaks = scaled_rows(-((offsets - own) ** 2) / 2)
            log_scales = at_rows + rest * offsets.T + (peaks + log_slopes[near])
            scales = np.exp(log_scales, out=np.zeros(log_scales.shape), where=log_scales > -700)
            found[np.ix_(rows, near)] = weights @ terms.T * scales
        return found

    return sums


def _on_grid(
    log_weights: Float[np.ndarray, "m n"], centres: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "m k"], Float[np.ndarray, " k"], float]:
    """The same sums in fewer terms, if the centres crowd: log weights, centres and deviation."""
    cells = np.unique(np.round(centres / _GRID_STEP))
    grid = _GRID_STEP * np.unique(np.add.outer(cells, np.arange(-_GRID_REACH, _GRID_REACH + 1)))
    if len(grid) >= len(centres):
        return log_weights, centres, 1.0
    (weights, peaks), rest = scaled_rows(log_weights), 1 - _GRID_VARIANCE
    squares = (grid - centres[:, None]) ** 2
    shares = flushed_exp(-squares / (2 * rest)) * (squares < (_GRID_STEP * _GRID_REACH) ** 2)
    shares *= _GRID_STEP / np.sqrt(2 * np.pi * rest * _GRID_VARIANCE)
    return safe_log(weights @ shares) + peaks[:, None], grid, np.sqrt(_GRID_VARIANCE)


def separate_sum(
    log_weights: Float[np.ndarray, "m n"],
    centres: Float[np.ndarray, " n"],
    shifts: Float[np.ndarray, "m n"],
) -> Sum:
    """For a few terms, each with a covariance of its own: an exponential for each, compiled."""
    m, size, means = len(log_weights), padded_size(len(log_weights)), centres + shifts
    # The terms come first, and those that are only padding are never reached.
    padded = [pad(pad(a, size).T) for a in (log_weights, means)]

    def sums(u: np.ndarray, log_slopes: np.ndarray) -> np.ndarray:
        found = np.zeros((m, len(u)))
        for first in range(0, len(u), _VALUES):
            part, some = found[:, first : first + _VALUES], pad(u[first : first + _VALUES], _VALUES)
            gaps = np.maximum(some.min(axis=0) - means, means - some.max(axis=0)).clip(0)
            if len(near := np.flatnonzero((log_weights - gaps**2 / 2 > -340).any(axis=0))):
                terms = pad(near, len(padded[0]))
                block = compiled(_add_terms, *padded, pad(some.T), terms, np.array(len(near)))
                part[:] = np.asarray(block)[:m, : part.shape[1]]
        return found * np.exp(log_slopes)

    return sums


def _add_terms(
    log_weights: Float[Array, "n m"],
    means: Float[Array, "n m"],
    u: Float[Array, "n g"],
    terms: Int[Array, " n"],
    count: int,
) -> Float[Array, "m g"]:
    def add(k: Array, total: Array) -> Array:
        j = terms[k]
        logs = log_weights[j, :, None] - (u[j, None] - means[j, :, None]) ** 2 / 2
        return total + jnp.where(logs > -340, quick_exp(logs), 0)

    return jax.lax.fori_loop(0, count, add, jnp.zeros((means.shape[1], u.shape[1])))
