"""The kernel estimator's sums for host code: NumPy in and out, in float64."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from bayes_orthant.data.rows import collapse
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.progress import progress
from bayes_orthant.sums.blocks import SMALL_BLOCK, compiled, in_blocks, pad, padded_size
from bayes_orthant.sums.density import kernel_pairs, leave_out_with
from bayes_orthant.sums.nearby import among
from bayes_orthant.sums.separated import separate, separated_sum
from bayes_orthant.sums.tiles import log_sum

__all__ = ["grid_sum", "kernel_sum", "log_kernel_matrix", "loo", "pad", "padded_size"]

# Smaller factors count as 0, since subnormal numbers are slow.
_LOG_NEGLIGIBLE = -700.0
_MANY_DATA, _OUTLIERS = 10_000, 24


def kernel_sum(
    kernel: ProductKernel,
    x: Any,
    data: Any,
    h: Any,
    log_weights: Any,
    *,
    owner: str = "datum",
    skip: Any = None,
    own_log_weights: Any = None,
    cap: tuple[Any, Any, Any] | None = None,
) -> np.ndarray:
    """`log_kernel_sum` for host code.

    Equal targets are summed once, and targets that fill a grid go through `grid_sum`.
    """
    x, data, h, log_weights = _doubles(x, data, h, log_weights)
    skip = None if skip is None else np.asarray(skip, int)
    separable = skip is None and cap is None and (h.ndim == 1 or owner == "datum")
    if separable and log_weights.ndim == 1 and x.shape[1] > 1 and len(x) * len(data) > 2**24:
        axes, cells = zip(*(np.unique(column, return_inverse=True) for column in x.T), strict=True)
        sizes = [len(axis) for axis in axes]
        if math.prod(sizes) <= 12 * len(x) and 16 * sum(sizes) <= len(x):
            return grid_sum(kernel, axes, data, h, log_weights)[cells]
    if cap is None and log_weights.ndim == 1 and h.ndim == 1:
        if columns := separate(kernel, x, data, h):
            return separated_sum(columns, log_weights, skip, own_log_weights)
        sums = []
        for rows in _core_and_outliers(kernel, x, data, h, log_weights, skip):
            options = {
                "skip": None if skip is None else among(rows, skip),
                "own_log_weights": own_log_weights,
            }
            sums.append(kernel_sum(kernel, x, data[rows], h, log_weights[rows], **options))
        if sums:
            return np.logaddexp(*sums)
    parts = kernel_pairs(kernel, x, data, h, owner, cap and _doubles(*cap))
    return _pair_by_pair(parts, log_weights, skip, own_log_weights)


def _core_and_outliers(
    kernel: ProductKernel,
    x: np.ndarray,
    data: np.ndarray,
    h: np.ndarray,
    log_weights: np.ndarray,
    skip: Any,
) -> tuple[np.ndarray, ...]:
    """Two sets of rows, if all that keeps many data from the separated form is a few of them."""
    if len(data) < max(_MANY_DATA, 4 * _OUTLIERS * data.shape[1]):
        return ()
    used = log_weights > -np.inf
    if skip is not None:
        used[skip[skip >= 0]] = True
    rows = np.flatnonzero(used)
    order = np.argsort(data[rows], axis=0)
    outliers = np.union1d(rows[order[:_OUTLIERS]], rows[order[-_OUTLIERS:]])
    core = np.setdiff1d(rows, outliers, assume_unique=True)
    return (core, outliers) if not len(core) or separate(kernel, x, data[core], h) else ()


def _pair_by_pair(
    parts: tuple, log_weights: np.ndarray, skip: Any = None, own_log_weights: Any = None
) -> np.ndarray:
    pair, shared, targets, sources = parts
    (m, d), n = targets["x"].shape, len(log_weights)
    if m == 0 or n == 0:
        return np.full((m, *log_weights.shape[1:]), -np.inf)
    inverse: Any = slice(None)
    # Sorting costs about as much as a hundred sources. It also gathers the far tails, whose tiles
    # take three passes.
    if skip is None and m > SMALL_BLOCK and n > SMALL_BLOCK // 2:
        distinct, _, inverse = collapse(np.column_stack(list(targets.values())), np.ones(m))
        example = np.empty(len(distinct), int)
        example[inverse] = np.arange(m)
        targets = {name: leaf[example] for name, leaf in targets.items()}
    return in_blocks(
        log_sum, pair, shared, targets, sources, log_weights, skip, own_log_weights, columns=d
    )[inverse]


def loo(
    kernel: ProductKernel,
    data: Any,
    h: Any,
    weights: Any,
    log_start: Any,
    *,
    owner: str = "datum",
    rows: Any = None,
    removed: Any = 1.0,
) -> np.ndarray:
    """`leave_one_out` for host code."""
    data, h, weights, log_start = _doubles(data, h, weights, log_start)
    return leave_out_with(np, kernel_sum, kernel, data, h, weights, log_start, owner, rows, removed)


def log_kernel_matrix(
    kernel: Kernel, x: Any, data: Any, h: Any, *, atom: bool = False
) -> np.ndarray:
    """log K_{x_i,h_j}(data_j) in one column, shape (m, n); h is a number or has shape (n,)."""
    x, data, h = _doubles(x, data, h)
    factor, side = ProductKernel((kernel,), (atom,)), SMALL_BLOCK
    if columns := separate(factor, x[:, None], data[:, None], h[..., None]):
        return columns[0].matrix()
    matrix = np.empty((len(x), len(data)))
    with jax.enable_x64(True):
        for j in range(0, len(data), side):
            u = pad(data[j : j + side], side)
            h_u = pad(h[j : j + side], side) if h.ndim else h[None]
            for i in range(0, len(x), side):
                part = matrix[i : i + side, j : j + side]
                block = _matrix_block(factor, pad(x[i : i + side], side), u, h_u)
                part[:] = np.asarray(block)[: len(part), : part.shape[1]]
    return matrix


@compiled
def _matrix_block(kernel: ProductKernel, x: Array, data: Array, h: Array) -> Array:
    return kernel.column_logpdf(0, data[None], x[:, None], h[None])


def grid_sum(
    kernel: ProductKernel,
    axes: Sequence[Any],
    data: Any,
    h: Any,
    log_weights: Any,
    *,
    tails: bool = True,
) -> np.ndarray:
    """`kernel_sum` on the tensor grid of the axes, as a matrix product of the columns' factors.

    That takes n kernel values for each node of each axis, not for each cell. A cell some e⁶⁰⁰
    below the largest factors of its nodes underflows; such cells are summed pair by pair if
    `tails`, and are otherwise too low, which no integral notices.
    """
    data, h, log_weights, *axes = _doubles(data, h, log_weights, *axes)
    kept = log_weights > -np.inf
    data, h, log_weights = data[kept], h if h.ndim == 1 else h[kept], log_weights[kept]
    shape = tuple(len(axis) for axis in axes)
    total, doubt = np.full(shape, -np.inf), np.full(shape, -np.inf)
    if total.size == 0:
        return total
    step = max(2**22 // max(sum(shape), math.prod(shape[:-1])) // SMALL_BLOCK * SMALL_BLOCK, 16)
    for start in progress(range(0, len(data), step), "Summing on a grid"):
        rows = slice(start, start + step)
        h_rows = h if h.ndim == 1 else h[rows]
        sums, shift = _grid_block(kernel, axes, data[rows], h_rows, log_weights[rows])
        with np.errstate(divide="ignore", invalid="ignore"):
            total = np.logaddexp(total, np.where(sums > 0, np.log(sums) + shift, -np.inf))
        doubt = np.maximum(doubt, shift)
    # An infinite factor makes the shift inf or NaN.
    lost = np.nonzero(~(doubt < np.inf) | (tails & (total < doubt + _LOG_NEGLIGIBLE + 50)))
    x = np.column_stack([axis[cells] for axis, cells in zip(axes, lost, strict=True)])
    total[lost] = _pair_by_pair(kernel_pairs(kernel, x, data, h, "datum", None), log_weights)
    return total


def _grid_block(
    kernel: ProductKernel, axes: list, data: np.ndarray, h: np.ndarray, log_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sums over some data, each divided by e^shift, and the shift."""
    factors, shift = [], np.zeros(())
    for column, axis in enumerate(axes):
        logs = log_kernel_matrix(
            kernel.factors[column], axis, data[:, column], h[..., column], atom=kernel.atoms[column]
        )
        logs += log_weights / len(axes)
        top = logs.max(axis=1)
        logs -= np.where(np.isfinite(top), top, 0)[:, None]
        wanted = (logs > _LOG_NEGLIGIBLE) & np.isfinite(top)[:, None]
        factors.append(np.exp(logs, out=np.zeros_like(logs), where=wanted))
        with np.errstate(invalid="ignore"):
            shift = np.add.outer(shift, top)
    leading = np.ones(len(data))
    for factor in factors[:-1]:
        leading = leading[..., None, :] * factor
    return (leading.reshape(-1, len(data)) @ factors[-1].T).reshape(shift.shape), shift


def _doubles(*arrays: Any) -> list[np.ndarray]:
    return [np.asarray(array, float) for array in arrays]
