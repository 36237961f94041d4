"""Sums for host code that are matrix products with blocks of the kernel's values."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.masses import blocks, safe_log
from bayes_orthant.numerics.progress import progress
from bayes_orthant.sums.blocks import SMALL_BLOCK, compiled, pad
from bayes_orthant.sums.host import scaled_weights
from bayes_orthant.sums.separated import separate

# Smaller factors count as 0, since subnormal numbers are slow.
LOG_NEGLIGIBLE = -700.0
_WIDE_BLOCK = 1024


def log_kernel_matrix(
    kernel: Kernel, x: ArrayLike, data: ArrayLike, h: ArrayLike, *, atom: bool = False
) -> Float[np.ndarray, "m n"]:
    """log K_{x_i,h_j}(data_j) in one column; h is a number or has shape (n,)."""
    x, data, h = (np.asarray(array, float) for array in (x, data, h))
    factor = ProductKernel((kernel,), (atom,))
    if columns := separate(factor, x[:, None], data[:, None], h[..., None]):
        return columns[0].matrix()
    matrix = np.empty((len(x), len(data)))
    width = _WIDE_BLOCK if len(data) > 4 * SMALL_BLOCK else SMALL_BLOCK
    for j in range(0, len(data), width):
        u = pad(data[j : j + width], width)
        h_u = pad(h[j : j + width], width) if h.ndim else h[None]
        for i in range(0, len(x), SMALL_BLOCK):
            part = matrix[i : i + SMALL_BLOCK, j : j + width]
            targets = pad(x[i : i + SMALL_BLOCK], SMALL_BLOCK)[:, None]
            block = compiled(ProductKernel.column_logpdf, factor, 0, u[None], targets, h_u[None])
            part[:] = np.asarray(block)[: len(part), : part.shape[1]]
    return matrix


def kernel_matrix(
    kernel: Kernel, x: ArrayLike, data: ArrayLike, h: ArrayLike, log_floor: float = LOG_NEGLIGIBLE
) -> Float[np.ndarray, "m n"]:
    """K_{x_i,h_j}(data_j) in one column, held above a floor that keeps products of it quick."""
    logs = log_kernel_matrix(kernel, x, data, h)
    return np.exp(np.maximum(logs, log_floor, out=logs), out=logs)


@np.errstate(invalid="ignore")
def grid_product(
    kernel: ProductKernel,
    axes: Sequence[Float[np.ndarray, " _"]],
    data: Float[np.ndarray, "n d"],
    h: Float[np.ndarray, "*n d"],
    log_weights: Float[np.ndarray, " n"],
) -> tuple[np.ndarray, np.ndarray]:
    """The log kernel sum on the tensor grid of the axes, and a bound on each cell's log terms.

    That takes n kernel values for each node of each axis, not for each cell. A cell some e⁶⁰⁰
    below its bound underflows, and an infinite factor makes the bound inf or NaN.
    """
    shape = tuple(len(axis) for axis in axes)
    total, bound = np.full(shape, -np.inf), np.full(shape, -np.inf)
    parts = list(blocks(len(data), max(sum(shape), math.prod(shape[:-1])) // 2))
    for rows in progress(parts if total.size and len(data) else [], "Summing on a grid"):
        factors, shift, h_rows = [], np.zeros(()), h if h.ndim == 1 else h[rows]
        for j, (factor, atom) in enumerate(zip(kernel.factors, kernel.atoms, strict=True)):
            logs = log_kernel_matrix(factor, axes[j], data[rows, j], h_rows[..., j], atom=atom)
            scaled, top = scaled_weights(logs + log_weights[rows] / len(axes), LOG_NEGLIGIBLE)
            factors.append(np.multiply(scaled, scaled > np.exp(LOG_NEGLIGIBLE + 1), out=scaled))
            shift = np.add.outer(shift, top)
        leading = np.ones(len(data[rows]))
        for scaled in factors[:-1]:
            leading = leading[..., None, :] * scaled
        sums = (leading.reshape(-1, leading.shape[-1]) @ factors[-1].T).reshape(shape)
        total = np.logaddexp(total, np.where(sums > 0, safe_log(sums) + shift, -np.inf))
        bound = np.maximum(bound, shift)
    return total, bound
