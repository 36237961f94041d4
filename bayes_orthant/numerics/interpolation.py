"""A smooth log density at very many points, from its values on a lattice.

The lattice is even in log x, and only the nodes about well-filled cells are evaluated. Fourth
differences bound the error of each cell's cubic. Points in cells that fail the bound, or have few
neighbours, go to a finer lattice and at last are computed exactly; so are far tails and zeros.
"""

import itertools

import numpy as np
from jaxtyping import Float

from bayes_orthant.numerics.axis import LogFunction
from bayes_orthant.numerics.masses import blocks, safe_log

_TOLERANCE = 1e-4  # of the peak density
_LOG_TOLERANCE = 3e-3  # of the log density, wherever the point
_FIRST_CELLS = (512, 64, 32)
_MAX_NODES = 1 << 24
_MARGIN = 3
_PROBES = 2000


def interpolated(log_function: LogFunction, x: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """`log_function(x)` for x of shape (m, d), by interpolation where that is cheaper.

    A spike narrower than a cell could hide between nodes. Wherever one may be there are `probes`,
    the data, and a sample of them is checked against the function itself.
    """
    m, d = x.shape
    if d > len(_FIRST_CELLS) or m <= 2 * _PROBES * 2**d:
        return log_function(x)
    probes = probes[:: 1 + len(probes) // _PROBES]
    checks = safe_log(probes), log_function(probes)
    logs, left, cells = np.empty(m), np.arange(m), _FIRST_CELLS[d - 1]
    positions = safe_log(x)
    while len(left) > _PROBES * 2**d and (cells + 2 * _MARGIN) ** d <= _MAX_NODES:
        values = _on_lattice(log_function, positions, cells, *checks)
        if values is None:
            break
        logs[left], unserved = values, np.flatnonzero(np.isnan(values))
        left, positions, cells = left[unserved], positions[unserved], 2 * cells
    if len(left):
        logs[left] = log_function(x[left])
    return logs


def _on_lattice(
    log_function: LogFunction,
    positions: np.ndarray,
    cells: int,
    probes: np.ndarray,
    at_probes: np.ndarray,
) -> np.ndarray | None:
    """Values at the points that one lattice serves, else NaN; None if it would not pay."""
    m, d = positions.shape
    some = positions[:: 1 + m // 20_000]
    some = some[np.isfinite(some).all(axis=1)]
    if not len(some):
        return None
    low, high = np.quantile(some, [1e-4, 1 - 1e-4], axis=0)
    step = np.maximum(high - low, 1e-9) / cells
    origin, size = low - _MARGIN * step, cells + 2 * _MARGIN + 1
    shape, inner = (size,) * d, (slice(_MARGIN, -_MARGIN - 1),) * d
    places, probed = (((x - origin) / step).clip(1, size - 3).T for x in (positions, probes))
    cell = np.ravel_multi_index(places.astype(np.intp), shape)

    filled = np.zeros(shape, bool)
    filled[inner] = np.bincount(cell, minlength=filled.size).reshape(shape)[inner] >= 2
    needed = _spread(filled, (-2, -1, 1, 2))
    if 2 * needed.sum() > m or not needed.any():
        return None
    table = np.full(shape, np.nan)
    table[needed] = log_function(np.exp(origin + step * np.argwhere(needed)))
    table[np.isinf(table)] = np.nan
    peak = np.nanmax(table, initial=-np.inf)

    def too_large(errors: np.ndarray, logs: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return (errors > _LOG_TOLERANCE) | (errors * np.exp(logs - peak) > _TOLERANCE)

    # A cubic's largest error is 3/128 of the fourth difference.
    errors = sum(
        np.abs(sum(w * np.roll(table, k - 2, axis) for k, w in enumerate((1, -4, 6, -4, 1))))
        for axis in range(d)
    ) * np.array(3 / 128)
    surprising = np.zeros(shape, bool)
    misses = np.abs(_cubic(table, probed) - at_probes)
    surprising[*probed[:, too_large(misses / 2, at_probes)].astype(np.intp)] = True
    rough = _spread(too_large(errors, table), (-1,)) | _spread(surprising, (-1, 1))
    served = filled & ~np.isnan(errors) & ~rough
    return np.where(served.take(cell), _cubic(table, places), np.nan)


def _cubic(table: np.ndarray, places: Float[np.ndarray, "d m"]) -> Float[np.ndarray, " m"]:
    """Lagrange's cubic through the nodes about each place, which is counted in nodes."""
    values, strides = np.zeros(places.shape[1]), np.array(table.strides) // table.itemsize
    for rows in blocks(len(values), 128):
        corner = places[:, rows].astype(np.intp)
        first, t = strides @ (corner - 1), places[:, rows] - corner
        outer, inner = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
        lagrange = -outer * (t - 2), inner * (t - 1), -inner * t, outer * (t + 1)
        for offsets in itertools.product(range(4), repeat=len(t)):
            term = table.take(first + strides @ offsets)
            for axis, offset in enumerate(offsets):
                term *= lagrange[offset][axis]
            values[rows] += term
    return values


def _spread(marks: np.ndarray, shifts: tuple[int, ...]) -> np.ndarray:
    """Mark also the neighbours at the given shifts, along every axis."""
    for axis in range(marks.ndim):
        marks = np.any([marks, *(np.roll(marks, shift, axis) for shift in shifts)], axis=0)
    return marks
