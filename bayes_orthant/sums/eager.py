"""The sums for host code: NumPy in and out, in float64, on a few padded shapes."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.sums.density import leave_one_out, log_kernel_sum


def padded_size(n: int) -> int:
    """The size that an axis of length n is padded to, so that a new n rarely compiles again."""
    if n <= 256:
        return 64 if n <= 64 else 256
    power = 1 << (int(n) - 1).bit_length()
    return 3 * power // 4 if 1024 < n <= 3 * power // 4 else power


def pad(array: Any, size: int | None = None, fill: float | None = None) -> np.ndarray:
    """Lengthen the first axis to `size` with `fill`, or else with copies of the last row."""
    array = np.asarray(array)
    size = padded_size(len(array)) if size is None else size
    padded = np.empty((size, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    padded[len(array) :] = array[-1:] if fill is None else fill
    return padded


_sum, _loo = eqx.filter_jit(log_kernel_sum), eqx.filter_jit(leave_one_out)


def kernel_sum(
    kernel: ProductKernel,
    x: Any,
    data: Any,
    h: Any,
    log_weights: Any,
    *,
    owner: str = "datum",
    skip: Any = None,
    cap: Any = None,
) -> np.ndarray:
    """`log_kernel_sum` for host code."""
    x, data, h, log_weights = (np.asarray(a, float) for a in (x, data, h, log_weights))
    if not len(x) or not len(data):
        return np.full((len(x), *log_weights.shape[1:]), -np.inf)
    with jax.enable_x64(True):
        out = _sum(
            kernel,
            pad(x),
            pad(data),
            h if h.ndim == 1 else pad(h),
            pad(log_weights, fill=-np.inf),
            owner=owner,
            skip=None if skip is None else pad(skip),
            cap=cap and (pad(cap[0]), pad(cap[1]), np.asarray(cap[2], float)),
        )
        return np.array(out)[: len(x)]


def loo(
    kernel: ProductKernel,
    data: Any,
    h: Any,
    weights: Any,
    log_start: Any,
    *,
    owner: str = "datum",
    rows: Any = None,
    removed: float = 1.0,
) -> np.ndarray:
    """`leave_one_out` for host code."""
    data, h, weights, log_start = (np.asarray(a, float) for a in (data, h, weights, log_start))
    rows = np.arange(len(data)) if rows is None else rows
    with jax.enable_x64(True):
        out = _loo(
            kernel,
            pad(data),
            h if h.ndim == 1 else pad(h),
            pad(weights, fill=0),
            pad(log_start),
            owner=owner,
            rows=pad(rows),
            removed=np.asarray(removed, float),
        )
        return np.array(out)[: len(rows)]


@eqx.filter_jit
def _matrix(kernel: Kernel, x: Any, data: Any, h: Any) -> jax.Array:
    return kernel.logpdf(data[None], x[:, None], h[None])


def log_kernel_matrix(kernel: Kernel, x: Any, data: Any, h: Any) -> np.ndarray:
    """log K_{x_i,h_j}(data_j) for one column, shape (m, n)."""
    x, data, h = (np.asarray(a, float) for a in (x, data, h))
    if not len(x) or not len(data):
        return np.empty((len(x), len(data)))
    with jax.enable_x64(True):
        out = _matrix(kernel, pad(x), pad(data), pad(h) if h.ndim else h[None])
        return np.array(out)[: len(x), : len(data)]


def grid_sum(kernel: ProductKernel, axes: list, data: Any, h: Any, log_weights: Any) -> np.ndarray:
    """`kernel_sum` on the tensor grid of the axes."""
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    return kernel_sum(kernel, grid.reshape(-1, len(axes)), data, h, log_weights).reshape(
        grid.shape[:-1]
    )
