"""Sums under one bandwidth, for kernels whose log separates into a target's and a datum's part."""

from collections.abc import Callable, Iterator

import numpy as np
from jax import Array
from jaxtyping import PyTree

from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.kernels.separated import Separated
from bayes_orthant.numerics.progress import progress, warn_if_long
from bayes_orthant.sums.blocks import in_blocks
from bayes_orthant.sums.devices import on_one_cpu
from bayes_orthant.sums.host import host_sums
from bayes_orthant.sums.terms import LeftOut
from bayes_orthant.sums.tiles import log_sum

_GROUP = 256
_KNOTS = 512
# Terms this far below a group's typical largest are left out ...
_DEPTH = 55.0
# ... and a target is summed in full unless all of them together are under this share of its sum.
_LOG_TOLERANCE = np.log(1e-11)
_TRIALS = 8
_MOST_SHARE = 0.5
# NumPy does this many pairs in a small part of the time that a compilation takes.
_ON_HOST = 2**22
_WORTH_PRUNING, _PRUNED_DATA = 2**27, 16_000


def _nearby_sum(columns: list[Separated], weights: LeftOut) -> np.ndarray | None:
    """The log sum at every target, or None if the kernel is too wide for this to pay."""
    m, n = len(weights.skip), len(weights.log_weights)
    groups = list(_groups(np.stack([column.left for column in columns]), np.arange(m)))
    near = _neighbour_finder(columns, np.asarray(weights.log_weights))
    trials = groups[:: 1 + len(groups) // _TRIALS]
    neighbours = float(np.mean([len(near(group)[0]) for group in trials]))
    if neighbours > _MOST_SHARE * n:
        return None
    # Each group's sum is short, so only here is the whole job's length known.
    warn_if_long(m * neighbours * len(columns), f"An exact sum over {n:,} rows at {m:,} points")
    logs, sure = np.full(m, -np.inf), np.zeros(m, bool)
    for group in progress(groups, "Summing over pairs"):
        sources, cut = near(group)
        if len(sources):
            logs[group] = _part(columns, weights, group, sources)
            sure[group] = cut + np.log(n) < logs[group] + _LOG_TOLERANCE
    if not sure.all():
        logs[~sure] = _part(columns, weights, np.flatnonzero(~sure), np.arange(n))
    return logs


def _groups(coordinates: np.ndarray, targets: np.ndarray, depth: int = 0) -> Iterator[np.ndarray]:
    """The leaves of a k-d tree."""
    if len(targets) <= _GROUP:
        yield targets
        return
    half = -(-len(targets) // (2 * _GROUP)) * _GROUP
    order = np.argpartition(coordinates[depth % len(coordinates), targets], half)
    for side in np.split(targets[order], [half]):
        yield from _groups(coordinates, side, depth + 1)


def _neighbour_finder(
    columns: list[Separated], log_weights: np.ndarray
) -> Callable[[np.ndarray], tuple[np.ndarray, float]]:
    """From targets to the data that may matter to them, and a bound on every other log term.

    In a column, max_i (at_x[i] + left[i] r) is convex in r, so its chords bound it from above.
    """
    at_data = log_weights + sum(column.at_u for column in columns)
    chords = []
    for column in columns:
        levels = np.linspace(0, 1, _KNOTS)
        knots = np.unique(np.append(np.quantile(column.right, levels), column.right.max() + 1))
        below = np.searchsorted(knots, column.right, side="right") - 1
        chords.append((knots, below, column.right - knots[below]))

    def near(group: np.ndarray) -> tuple[np.ndarray, float]:
        group = group[np.isfinite(sum(column.at_x[group] for column in columns))]
        if not len(group):
            return group, np.inf
        bounds = at_data.copy()
        for column, (knots, below, beyond) in zip(columns, chords, strict=True):
            peaks = (column.at_x[group, None] + column.left[group, None] * knots).max(axis=0)
            bounds += peaks.take(below) + (np.diff(peaks) / np.diff(knots)).take(below) * beyond
        # A sample of the data gives a level that the larger terms of most targets reach.
        some, few = np.flatnonzero(bounds > bounds.max() - 3 * _DEPTH), group[::16, None]
        some = some[:: 1 + len(some) // 2048]
        terms = at_data[some] + sum(c.at_x[few] + c.left[few] * c.right[some] for c in columns)
        cut = float(np.median(terms.max(axis=1, initial=-np.inf))) - _DEPTH
        return np.flatnonzero(~(bounds <= cut)), cut

    return near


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


def separated_sum(columns: list[Separated], weights: LeftOut) -> np.ndarray:
    """`kernel_sum` from the columns' separated forms."""
    m, n = len(weights.skip), len(weights.log_weights)
    if m * n <= _ON_HOST:
        at_x, lefts, rights, at_u = zip(*columns, strict=True)
        left, right = np.array([*lefts, np.ones(m)]).T, np.array([*rights, sum(at_u)])
        return host_sums(lambda rows: left[rows] @ right, weights).log_totals + sum(at_x)
    # Small pieces suit one CPU; many devices, or a GPU, do better with the whole sum.
    prune = m * n > _WORTH_PRUNING and n > _PRUNED_DATA and on_one_cpu()
    logs = _nearby_sum(columns, weights) if prune else None
    return _part(columns, weights, np.arange(m), np.arange(n)) if logs is None else logs


def _part(
    columns: list[Separated], weights: LeftOut, some: np.ndarray, near: np.ndarray
) -> np.ndarray:
    """The log sums at some targets over some data, both given by index."""
    targets = sum(c.at_x[some] for c in columns), [c.left[some] for c in columns]
    sources = sum(c.at_u[near] for c in columns), [c.right[near] for c in columns]
    return in_blocks(log_sum, _log_kernel, None, targets, sources, weights.within(some, near))


def _log_kernel(_: None, target: PyTree, source: PyTree) -> Array:
    (at_x, lefts), (at_u, rights) = target, source
    return sum((left * right for left, right in zip(lefts, rights, strict=True)), at_x + at_u)
