"""Small operations on arrays of masses, on the host."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

# The most numbers that a block of rows may hold at once.
_BLOCK = 1 << 21


def blocks(rows: int, columns: int) -> Iterator[slice]:
    """Slices of the rows, at least one, so short that rows × columns stays small."""
    step = max(1, _BLOCK // max(columns, 1))
    return (slice(first, first + step) for first in range(0, max(rows, 1), step))


def safe_log(masses: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The log, with -inf for 0 and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(masses)


def log_total(logs: np.ndarray, axis: int | None = -1) -> np.ndarray:
    """log Σ exp(logs), several times quicker than SciPy's on small arrays."""
    peak = np.max(logs, axis=axis, keepdims=True, initial=-np.inf)
    peak = np.where(np.isfinite(peak), peak, 0)
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(np.exp(logs - peak).sum(axis=axis)) + np.squeeze(peak, axis)


def flushed_exp(logs: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """exp, but 0 under e⁻³⁴⁰: a product of smaller numbers may be subnormal, and those are slow."""
    values = np.fmax(logs, -340.0, out=np.empty(logs.shape))
    np.exp(values, out=values)
    values *= logs > -340
    return values


def scaled_rows(logs: Float[np.ndarray, "m n"]) -> tuple[np.ndarray, Float[np.ndarray, " m"]]:
    """`flushed_exp` of each row less its greatest entry, and those entries."""
    peaks = logs.max(axis=1)
    return flushed_exp(logs - np.where(np.isfinite(peaks), peaks, 0)[:, None]), peaks


def unit_masses(logs: Float[np.ndarray, "*batch n"]) -> Float[np.ndarray, "*batch n"]:
    """Masses that sum to 1 along the last axis, or are all 0, from their logs."""
    totals = log_total(logs)[..., None]
    return np.exp(logs - np.where(totals == -np.inf, 0, totals))


def choose(
    masses: Float[np.ndarray, "k n"], rows: Int[np.ndarray, " m"], levels: Float[np.ndarray, " m"]
) -> tuple[Int[np.ndarray, " m"], Float[np.ndarray, " m"]]:
    """The cell of `masses[rows[i]]` in which each level falls, and the level within that cell."""
    cells = masses.shape[1]
    upper = np.cumsum(np.maximum(masses, 0), axis=1)
    levels = np.clip(levels, 1e-16, 1) * upper[rows, -1]
    low, high = np.zeros(len(rows), int), np.full(len(rows), cells - 1)
    for _ in range(cells.bit_length()):
        middle = (low + high) // 2
        reached = upper[rows, middle] >= levels
        low, high = np.where(reached, low, middle + 1), np.where(reached, middle, high)
    mass = np.maximum(masses[rows, high], 1e-300)
    return high, np.clip(1 - (upper[rows, high] - levels) / mass, 0, 1)
