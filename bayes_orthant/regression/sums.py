"""Kernel-weighted sums of many columns at once.

Choosing a regression tries several kernels, each with its own number of columns. One small
compiled tile a kernel serves them all, where `kernel_sum` would compile its loops for each.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.progress import progress
from bayes_orthant.sums.blocks import SMALL_BLOCK, compiled, pad

_NOTHING = -1e300  # stands for the log of 0 where two logs are subtracted


def column_sums(
    kernel: ProductKernel,
    x: np.ndarray,
    rows: np.ndarray,
    h: np.ndarray,
    columns: np.ndarray,
    skip: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Σ_j K_{x,h}(rows[j]) columns[j] / e^shift, the shift, and log K at each skipped row."""
    m, n, side = len(x), len(rows), SMALL_BLOCK
    sums, shift = np.zeros((m, columns.shape[1])), np.full(m, _NOTHING)
    skip, log_skipped = np.full(m, -1) if skip is None else skip, np.full(m, -np.inf)
    with jax.enable_x64(True):
        for i in progress(range(0, m, side), "Summing over pairs"):
            part, count = slice(i, i + side), min(side, m - i)
            targets, skipped = pad(x[part], side), pad(skip[part], side)
            for j in range(0, n, side):
                block = columns[j : j + side]
                # Padding repeats the last row's number too, so that it is skipped with that row.
                numbers = np.minimum(np.arange(j, j + side), n - 1)
                tile = _tile(kernel, targets, rows[numbers], h, skipped, numbers)
                weights, top, own = (np.asarray(array)[:count] for array in tile)
                highest = np.maximum(shift[part], top)
                sums[part] *= np.exp(shift[part] - highest)[:, None]
                sums[part] += np.exp(top - highest)[:, None] * (weights[:, : len(block)] @ block)
                shift[part], log_skipped[part] = highest, np.maximum(log_skipped[part], own)
    return sums, shift, log_skipped


@compiled
def _tile(
    kernel: ProductKernel, x: Array, rows: Array, h: Array, skip: Array, numbers: Array
) -> tuple[Array, Array, Array]:
    logs = jnp.minimum(kernel.logpdf(rows[None], x[:, None], h[None, None]), -_NOTHING)
    skipped = skip[:, None] == numbers[None]
    others = jnp.where(skipped, -jnp.inf, logs)
    top = jnp.maximum(others.max(axis=1), _NOTHING)
    scaled = others - top[:, None]
    # Subnormal weights would slow the matrix product.
    weights = jnp.where(scaled > -500, jnp.exp(scaled), 0)
    return weights, top, jnp.where(skipped, logs, -jnp.inf).max(axis=1)
