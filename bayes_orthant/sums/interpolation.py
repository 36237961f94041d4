"""A smooth log density at very many points, from its values on a lattice.

The lattice is even in log x. Only the nodes about well-filled cells are evaluated. Fourth
differences bound the error of each cell's cubic, and points in cells that fail the bound, or have
few neighbours, are computed exactly; so are far tails and zeros.
"""

import itertools
from collections.abc import Callable

import numpy as np

from bayes_orthant.sums.masses import blocks

_TOLERANCE = 1e-4  # of the peak density
_LOG_TOLERANCE = 3e-3  # of the log density, wherever the point
_FIRST_CELLS = (256, 64, 32)
_MAX_NODES = 1 << 24
_MARGIN = 3


def interpolated(log_function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """`log_function(x)` for x of shape (m, d), by interpolation where that is cheaper."""
    m, d = x.shape
    logs, left = np.empty(m), np.arange(m)
    cells = _FIRST_CELLS[d - 1] if d <= len(_FIRST_CELLS) else _MAX_NODES
    with np.errstate(divide="ignore"):
        positions = np.log(x)
    while len(left) > 2000 * 2**d and (cells + 2 * _MARGIN) ** d <= _MAX_NODES:
        done, values = _on_lattice(log_function, positions, cells)
        if done is None:
            break
        logs[left[done]] = values
        left, positions, cells = left[~done], positions[~done], 2 * cells
    if len(left):
        logs[left] = log_function(x[left])
    return logs


def _on_lattice(
    log_function: Callable[[np.ndarray], np.ndarray], positions: np.ndarray, cells: int
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Which points one lattice serves, and their values; None if no lattice is worth its nodes."""
    m, d = positions.shape
    some = positions[:: 1 + m // 20_000]
    some = some[np.isfinite(some).all(axis=1)]
    if not len(some):
        return None, None
    low, high = np.quantile(some, [1e-4, 1 - 1e-4], axis=0)
    step, size = np.maximum(high - low, 1e-9) / cells, cells + 2 * _MARGIN + 1
    place = np.clip((positions - low) / step + _MARGIN, 0, size - 1)
    strides = size ** np.arange(d)[::-1]
    corner = place.astype(np.intp)
    cell, shape = corner[:, 0] if d == 1 else corner @ strides, (size,) * d

    filled = np.zeros(shape, bool)
    inner = (slice(_MARGIN, -_MARGIN),) * d
    filled[inner] = np.bincount(cell, minlength=size**d).reshape(shape)[inner] >= 2
    needed = _spread(filled, (-2, -1, 1, 2), np.logical_or)
    if 2 * needed.sum() > m:
        return None, None
    table = np.full(shape, np.nan)
    table[needed] = log_function(np.exp(low + step * (np.argwhere(needed) - _MARGIN)))

    with np.errstate(invalid="ignore"):
        # A cubic's largest error is 3/128 of the fourth difference.
        error = sum(
            np.abs(sum(w * np.roll(table, k - 2, j) for k, w in enumerate((1, -4, 6, -4, 1))))
            for j in range(d)
        ) * (3 / 128)
        height = np.exp(table - np.nanmax(table, initial=-np.inf))
        good = (error < _LOG_TOLERANCE) & (error * height < _TOLERANCE)
    sound = _spread(np.isfinite(table), (1, -1, -2), np.logical_and)
    done = filled & good & sound & ~_spread(~good & np.isfinite(error), (-1,), np.logical_or)
    done = done.ravel()[cell]
    return done, _cubic(table.ravel(), strides, cell[done], (place - corner)[done])


def _spread(marks: np.ndarray, shifts: tuple[int, ...], combine: np.ufunc) -> np.ndarray:
    """Combine each mark with its neighbours at the given shifts, along every axis."""
    for axis in range(marks.ndim):
        marks = combine.reduce([marks, *(np.roll(marks, shift, axis) for shift in shifts)])
    return marks


def _cubic(
    table: np.ndarray, strides: np.ndarray, cell: np.ndarray, fraction: np.ndarray
) -> np.ndarray:
    values = np.zeros(len(cell))
    for rows in blocks(len(cell), 128):
        t = fraction[rows].T
        outer, inner = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
        lagrange = np.array([-outer * (t - 2), inner * (t - 1), -inner * t, outer * (t + 1)])
        for offsets in itertools.product(range(4), repeat=len(strides)):
            term = table[cell[rows] + (np.array(offsets) - 1) @ strides]
            for axis, offset in enumerate(offsets):
                term *= lagrange[offset, axis]
            values[rows] += term
    return values
