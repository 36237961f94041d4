"""Large sums under narrow kernels, in which a group of targets meets only the data near it."""

from collections.abc import Callable, Iterator

import numpy as np

from bayes_orthant.kernels.separated import Separated
from bayes_orthant.numerics.progress import progress, warn_if_long

# The log sums at some targets over some data, both given by index.
PartialSum = Callable[[np.ndarray, np.ndarray], np.ndarray]

_GROUP = 256
_KNOTS = 512
# Terms this far below a group's typical largest are left out ...
_DEPTH = 55.0
# ... and a target is summed in full unless all of them together are under this share of its sum.
_LOG_TOLERANCE = np.log(1e-11)
_TRIALS = 8
_MOST_SHARE = 0.5


def nearby_sum(
    columns: list[Separated], log_weights: np.ndarray, partial_sum: PartialSum
) -> np.ndarray | None:
    """The log sum at every target, or None if the kernel is too wide for this to pay."""
    (m,), (n,) = columns[0].left.shape, log_weights.shape
    groups = list(_groups(np.stack([column.left for column in columns]), np.arange(m)))
    near = _neighbour_finder(columns, log_weights)
    trials = groups[:: 1 + len(groups) // _TRIALS]
    neighbours = float(np.mean([len(near(group)[0]) for group in trials]))
    if neighbours > _MOST_SHARE * n:
        return None
    # Each group's sum is short, so only here is the whole job's length known.
    warn_if_long(m * neighbours * len(columns), f"An exact sum over {n:,} rows at {m:,} points")
    logs, sure = np.full(m, -np.inf), np.zeros(m, bool)
    for number in progress(range(len(groups)), "Summing over pairs"):
        group = groups[number]
        sources, cut = near(group)
        if len(sources):
            logs[group] = partial_sum(group, sources)
            sure[group] = cut + np.log(n) < logs[group] + _LOG_TOLERANCE
    if not sure.all():
        logs[~sure] = partial_sum(np.flatnonzero(~sure), np.arange(n))
    return logs


def among(rows: np.ndarray, skip: np.ndarray | None) -> np.ndarray | None:
    """Where each skipped datum is among some sorted rows, or −1."""
    if skip is None:
        return None
    place = np.searchsorted(rows, skip)
    return np.where(np.append(rows, -2)[place] == skip, place, -1)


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
