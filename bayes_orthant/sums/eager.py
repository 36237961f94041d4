"""The kernel estimator's sum, by the quickest route that its arguments allow."""

import math
from collections.abc import Sequence
from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from bayes_orthant.data.rows import collapse
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.arrays import AnyArray, namespace
from bayes_orthant.sums.blocks import SMALL_BLOCK, in_blocks, pad
from bayes_orthant.sums.dense import LOG_NEGLIGIBLE, grid_product, log_kernel_matrix
from bayes_orthant.sums.density import Cap, kernel_pairs, log_kernel_sum
from bayes_orthant.sums.matrices import KernelMatrix
from bayes_orthant.sums.separated import among, separate, separated_sum
from bayes_orthant.sums.tiles import log_sum

__all__ = ["grid_sum", "kernel_sum", "log_kernel_matrix", "pad"]

_MANY_DATA, _OUTLIERS = 10_000, 24
_traced_sum = eqx.filter_jit(log_kernel_sum)


def kernel_sum(
    kernel: ProductKernel,
    x: Float[AnyArray, "m d"],
    data: Float[AnyArray, "n d"],
    h: Float[AnyArray, "*owner d"],
    log_weights: Float[AnyArray, "n ..."],
    *,
    owner: str = "datum",
    skip: Int[AnyArray, " m"] | None = None,
    own_log_weights: Float[AnyArray, " m"] | None = None,
    cap: Cap | None = None,
) -> Float[np.ndarray, "m ..."]:
    """`log_kernel_sum`: itself if an argument is JAX's, and else NumPy in and out, in float64.

    On the host, equal targets are summed once, and targets that fill a grid go through `grid_sum`.
    """
    if namespace(x, data, h, log_weights)[0] is jnp:
        options: dict = {"owner": owner, "skip": skip, "own_log_weights": own_log_weights}
        return _traced_sum(kernel, x, data, h, log_weights, cap=cap, **options)  # type: ignore[return-value]
    x, data, h, log_weights = _doubles(x, data, h, log_weights)
    skip = None if skip is None else np.asarray(skip, int)
    own_log_weights = None if own_log_weights is None else np.asarray(own_log_weights, float)
    separable = skip is None and cap is None and (h.ndim == 1 or owner == "datum")
    if separable and log_weights.ndim == 1 and x.shape[1] > 1 and len(x) * len(data) > 2**24:
        axes, cells = zip(*(np.unique(column, return_inverse=True) for column in x.T), strict=True)
        sizes = [len(axis) for axis in axes]
        if math.prod(sizes) <= 12 * len(x) and 16 * sum(sizes) <= len(x):
            return grid_sum(kernel, axes, data, h, log_weights)[cells]
    if cap is not None:
        cap = np.asarray(cap[0], float), np.asarray(cap[1], float), np.asarray(cap[2], float)
    if log_weights.ndim == 1 and h.ndim == 1:
        if cap is None and (columns := separate(kernel, x, data, h)):
            return separated_sum(columns, log_weights, skip, own_log_weights)
        matrix = KernelMatrix(kernel, x, data, h)
        finite = np.all(log_weights < np.inf) and (cap is None or np.isfinite(cap[1]).all())
        if finite and matrix.is_quick:
            return matrix.sums(log_weights, skip, own_log_weights, cap=cap).log_totals
        if cap is None and (parts := _core_and_outliers(kernel, x, data, h, log_weights, skip)):
            summed = partial(kernel_sum, kernel, x, h=h, own_log_weights=own_log_weights)
            sums = (summed(data[i], log_weights=log_weights[i], skip=among(i, skip)) for i in parts)
            return np.logaddexp(*sums)
    pairs = kernel_pairs(kernel, x, data, h, owner, cap)
    return _pair_by_pair(pairs, log_weights, skip, own_log_weights)


def _core_and_outliers(
    kernel: ProductKernel,
    x: np.ndarray,
    data: np.ndarray,
    h: np.ndarray,
    log_weights: np.ndarray,
    skip: np.ndarray | None,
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
    parts: tuple,
    log_weights: np.ndarray,
    skip: np.ndarray | None = None,
    own_log_weights: np.ndarray | None = None,
) -> np.ndarray:
    pair, shared, targets, sources = parts
    (m, d), n = targets["x"].shape, len(log_weights)
    if m == 0 or n == 0:
        return np.full((m, *log_weights.shape[1:]), -np.inf)
    inverse: slice | np.ndarray = slice(None)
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


def grid_sum(
    kernel: ProductKernel,
    axes: Sequence[ArrayLike],
    data: Float[np.ndarray, "n d"],
    h: Float[np.ndarray, "*n d"],
    log_weights: Float[np.ndarray, " n"],
    *,
    tails: bool = True,
) -> np.ndarray:
    """`kernel_sum` on the tensor grid of the axes, by `grid_product`.

    Cells that underflow there are summed pair by pair if `tails`, and are otherwise too low, which
    no integral notices.
    """
    nodes, used = _doubles(*axes), log_weights > -np.inf
    data, h, log_weights = data[used], h if h.ndim == 1 else h[used], log_weights[used]
    total, bound = grid_product(kernel, nodes, data, h, log_weights)
    lost = np.nonzero(~(bound < np.inf) | (tails & (total < bound + LOG_NEGLIGIBLE + 50)))
    x = np.column_stack([axis[cells] for axis, cells in zip(nodes, lost, strict=True)])
    total[lost] = _pair_by_pair(kernel_pairs(kernel, x, data, h, "datum", None), log_weights)
    return total


def _doubles(*arrays: ArrayLike) -> list[np.ndarray]:
    return [np.asarray(array, float) for array in arrays]
