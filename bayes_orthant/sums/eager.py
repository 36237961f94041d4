"""The kernel estimator's sum, by the quickest route that its arguments allow."""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from bayes_orthant.data.rows import collapse
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.arrays import AnyArray, namespace
from bayes_orthant.sums.blocks import SMALL_BLOCK, in_blocks
from bayes_orthant.sums.dense import LOG_NEGLIGIBLE, grid_product
from bayes_orthant.sums.matrices import Cap, KernelMatrix
from bayes_orthant.sums.separated import separate, separated_sum
from bayes_orthant.sums.terms import LeftOut, Pair
from bayes_orthant.sums.tiles import log_sum

_MANY_DATA, _OUTLIERS = 10_000, 24
_traced_sum: Callable = eqx.filter_jit(log_sum)


def kernel_sum(
    kernel: ProductKernel,
    x: Float[AnyArray, "m d"],
    data: Float[AnyArray, "n d"],
    h: Float[AnyArray, "*owner d"],
    log_weights: Float[AnyArray, " n"],
    *,
    owner: str = "datum",
    skip: Int[AnyArray, " m"] | None = None,
    own_log_weights: Float[AnyArray, " m"] | None = None,
    cap: Cap | None = None,
) -> Float[np.ndarray, " m"]:
    """log Σ_j exp(log_weights[j]) K_{x,h}(data[j]) at each target, in time m n d.

    It can be traced if an argument is JAX's. Otherwise it gives NumPy, in float64; equal targets
    are then summed once, and targets that fill a grid go through `grid_sum`.

    Args:
        h: shape (d,); or (n, d) if `owner` is "datum", (m, d) if it is "target". A joint kernel's
            has one more axis of length d.
        owner: whose the rows of h are.
        skip: the datum that each target leaves out, −1 for none.
        own_log_weights: the weight with which that datum enters after all.
        cap: (log p(x), log p(data), log r) multiplies each term by min(p(x)/p(data[j]), r).
    """
    if namespace(x, data, h, log_weights)[0] is jnp:
        pairs = _pairs(kernel, x, data, h, owner, cap)
        return _traced_sum(*pairs, log_weights, skip, own_log_weights=own_log_weights)
    x, data, h, log_weights = _doubles(x, data, h, log_weights)
    weights = LeftOut.of(len(x), log_weights, skip, own_log_weights)
    separable = skip is None and cap is None and (h.ndim == 1 or owner == "datum")
    separable &= kernel.joint is None
    if separable and x.shape[1] > 1 and len(x) * len(data) > 2**24:
        axes, cells = zip(*(np.unique(column, return_inverse=True) for column in x.T), strict=True)
        sizes = [len(axis) for axis in axes]
        if math.prod(sizes) <= 12 * len(x) and 16 * sum(sizes) <= len(x):
            return grid_sum(kernel, axes, data, h, log_weights)[cells]
    if cap is not None:
        cap = np.asarray(cap[0], float), np.asarray(cap[1], float), np.asarray(cap[2], float)
    if h.ndim == 1:
        if cap is None and (columns := separate(kernel, x, data, h)):
            return separated_sum(columns, weights)
        matrix = KernelMatrix(kernel, x, data, h)
        finite = np.all(log_weights < np.inf) and (cap is None or np.isfinite(cap[1]).all())
        if finite and matrix.is_quick:
            return matrix.sums(*weights, cap=cap).log_totals
        if cap is None and (parts := _core_and_outliers(matrix, weights)):
            sums = (
                kernel_sum(kernel, x, data[rows], h, **weights.within(slice(None), rows)._asdict())
                for rows in parts
            )
            return np.logaddexp(*sums)
    return _pair_by_pair(_pairs(kernel, x, data, h, owner, cap), weights)


def _core_and_outliers(matrix: KernelMatrix, weights: LeftOut) -> tuple[np.ndarray, ...]:
    """Two sets of rows, if all that keeps many data from the separated form is a few of them."""
    kernel, x, data, h = matrix.kernel, matrix.x, matrix.data, matrix.h
    if len(data) < max(_MANY_DATA, 4 * _OUTLIERS * data.shape[1]):
        return ()
    used = np.asarray(weights.log_weights > -np.inf)
    used[weights.skip[weights.skip >= 0]] = True
    rows = np.flatnonzero(used)
    order = np.argsort(data[rows], axis=0)
    outliers = np.union1d(rows[order[:_OUTLIERS]], rows[order[-_OUTLIERS:]])
    core = np.setdiff1d(rows, outliers, assume_unique=True)
    return (core, outliers) if not len(core) or separate(kernel, x, data[core], h) else ()


def _pairs(
    kernel: ProductKernel, x: AnyArray, data: AnyArray, h: AnyArray, owner: str, cap: Cap | None
) -> tuple[Pair, dict, dict, dict]:
    """The pair function, shared values, targets and sources of a kernel sum."""
    shared: dict[str, object] = {"kernel": kernel}
    targets, sources = {"x": x}, {"u": data}
    (shared if h.ndim == kernel.rank else sources if owner == "datum" else targets)["h"] = h
    if cap is not None:
        targets["log_p_x"], sources["log_p_u"], shared["log_cap"] = cap
    return _log_kernel, shared, targets, sources


def _log_kernel(shared: dict, target: dict, source: dict) -> Array:
    pair = shared | target | source
    h = pair["h"] if pair["h"].ndim > pair["kernel"].rank else pair["h"][None, None]
    log_kernel = pair["kernel"].logpdf(pair["u"], pair["x"], h)
    if "log_cap" not in pair:
        return log_kernel
    log_ratio = jnp.minimum(pair["log_p_x"] - pair["log_p_u"], pair["log_cap"])
    return jnp.where(pair["log_p_x"] == -jnp.inf, -jnp.inf, log_kernel + log_ratio)


def _pair_by_pair(pairs: tuple[Pair, dict, dict, dict], weights: LeftOut) -> np.ndarray:
    pair, shared, targets, sources = pairs
    (m, d), n = targets["x"].shape, len(weights.log_weights)
    if m == 0 or n == 0:
        return np.full(m, -np.inf)
    inverse: slice | np.ndarray = slice(None)
    # Sorting costs about as much as a hundred sources. It also gathers the far tails, whose tiles
    # take three passes.
    if (weights.skip < 0).all() and m > SMALL_BLOCK and n > SMALL_BLOCK // 2:
        keys = np.hstack([leaf.reshape(m, -1) for leaf in targets.values()])
        distinct, _, inverse = collapse(keys, np.ones(m))
        example = np.empty(len(distinct), int)
        example[inverse] = np.arange(m)
        targets = {name: leaf[example] for name, leaf in targets.items()}
        weights = LeftOut.of(len(example), weights.log_weights)
    return in_blocks(log_sum, pair, shared, targets, sources, weights, columns=d)[inverse]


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
    weights = LeftOut.of(len(x), log_weights)
    total[lost] = _pair_by_pair(_pairs(kernel, x, data, h, "datum", None), weights)
    return total


def _doubles(*arrays: ArrayLike) -> list[np.ndarray]:
    return [np.asarray(array, float) for array in arrays]
