"""Sums under one bandwidth, for kernels whose log separates into a target's and a datum's part."""

from operator import itemgetter

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.kernels.separated import Separated
from bayes_orthant.sums.blocks import in_blocks
from bayes_orthant.sums.devices import on_one_cpu
from bayes_orthant.sums.host import Sums, host_sums
from bayes_orthant.sums.nearby import among, nearby_sum
from bayes_orthant.sums.tiles import log_sum, weighted_means

# NumPy does this many pairs in a small part of the time that a compilation takes.
_ON_HOST = 2**22
_WORTH_PRUNING, _PRUNED_DATA = 2**27, 16_000


def separate(
    kernel: ProductKernel, x: np.ndarray, data: np.ndarray, h: np.ndarray
) -> list[Separated] | None:
    """Each column's separated form at targets (m, d) and data (n, d), if all have one."""
    if h.ndim > 1 or not (len(x) and len(data) and np.all(h > 0)):
        return None
    if not (x[:, list(kernel.atoms)].all() and data[:, list(kernel.atoms)].all()):
        return None
    columns = []
    for j, factor in enumerate(kernel.factors):
        if (column := factor.separated(x[:, j], data[:, j], float(h[j]))) is None:
            return None
        columns.append(column)
    return columns


def separated_sum(
    columns: list[Separated],
    log_weights: np.ndarray,
    skip: np.ndarray | None,
    own_log_weights: np.ndarray | None,
) -> np.ndarray:
    """`kernel_sum` from the columns' separated forms."""
    m, n = len(columns[0].left), len(log_weights)
    if m * n <= _ON_HOST:
        return _on_host(columns, log_weights, skip, own_log_weights).log_totals
    at_x, lefts, rights, at_u = zip(*columns, strict=True)
    targets, sources = (sum(at_x), lefts), (sum(at_u), rights)

    def partial_sum(some: np.ndarray, near: np.ndarray) -> np.ndarray:
        sides = jax.tree.map(itemgetter(some), targets), jax.tree.map(itemgetter(near), sources)
        skipped = None if skip is None else among(near, skip[some])
        own = None if own_log_weights is None else own_log_weights[some]
        return in_blocks(log_sum, _log_kernel, None, *sides, log_weights[near], skipped, own)

    # Small pieces suit one CPU; many devices, or a GPU, do better with the whole sum.
    if m * n > _WORTH_PRUNING and n > _PRUNED_DATA and on_one_cpu():
        logs = nearby_sum(columns, log_weights, partial_sum)
        if logs is not None:
            return logs
    return in_blocks(
        log_sum, _log_kernel, None, targets, sources, log_weights, skip, own_log_weights
    )


def separated_means(
    columns: list[Separated],
    log_weights: np.ndarray,
    skip: np.ndarray | None,
    own_log_weights: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The same sums, and the mean of each column's log kernel under their terms, shape (m, d)."""
    if len(columns[0].left) * len(log_weights) <= _ON_HOST // 4:
        at_x, left, right, at_u = (np.stack(part, axis=1) for part in zip(*columns, strict=True))
        sums = _on_host(columns, log_weights, skip, own_log_weights, np.hstack([right, at_u]))
        mean_right, mean_at_u = sums.means[:, : len(columns)], sums.means[:, len(columns) :]
        return sums.log_totals, at_x + left * mean_right + mean_at_u
    sides = [(c.at_x, c.left) for c in columns], [(c.at_u, c.right) for c in columns]
    return in_blocks(weighted_means, _column_logs, None, *sides, log_weights, skip, own_log_weights)


def _on_host(
    columns: list[Separated],
    log_weights: np.ndarray,
    skip: np.ndarray | None,
    own: np.ndarray | None,
    values: np.ndarray | None = None,
) -> Sums:
    at_x, lefts, rights, at_u = zip(*columns, strict=True)
    left, right = np.array([*lefts, np.ones(len(lefts[0]))]).T, np.array([*rights, sum(at_u)])
    sums = host_sums(lambda rows: left[rows] @ right, len(left), log_weights, skip, own, values)
    return sums._replace(log_totals=sums.log_totals + sum(at_x))


def _log_kernel(_: None, target: PyTree, source: PyTree) -> Array:
    (at_x, lefts), (at_u, rights) = target, source
    return sum((left * right for left, right in zip(lefts, rights, strict=True)), at_x + at_u)


def _column_logs(_: None, target: PyTree, source: PyTree) -> tuple[Array, tuple[Array, ...]]:
    logs = [a + left * right + b for (a, left), (b, right) in zip(target, source, strict=True)]
    return sum(logs[1:], logs[0]), tuple(logs)
