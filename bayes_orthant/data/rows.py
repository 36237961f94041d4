"""Equal rows as weights."""

import numpy as np
from numpy.typing import ArrayLike


def _firsts(ordered: np.ndarray) -> np.ndarray:
    """Whether each of some sorted values differs from the one before."""
    first = np.ones(len(ordered), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=first[1:])
    return first


def _ranks(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in order, and each cell's position among them."""
    head = column[:64]
    if len(column) and (head == np.rint(head)).all() and column.min() >= 0:
        keys = column.astype(np.intp) if column.max() < 4 * len(column) else None
        if keys is not None and (keys == column).all():
            seen = np.bincount(keys) > 0
            return np.flatnonzero(seen).astype(column.dtype), (np.cumsum(seen) - 1)[keys]
    order = np.argsort(column)
    ordered = column[order]
    first = _firsts(ordered)
    ranks = np.empty(len(column), dtype=np.intp)
    ranks[order] = np.cumsum(first) - 1
    return ordered[first], ranks


def tally(column: np.ndarray, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of one column in order, and their total weights, if positive."""
    if weights is not None and not (weights == 1).all():
        levels, ranks = _ranks(column)
        totals = np.bincount(ranks, weights, len(levels))
        return levels[totals > 0], totals[totals > 0]
    ordered = column if (column[1:] >= column[:-1]).all() else np.sort(column)
    first = _firsts(ordered)
    if first.all():
        return ordered, np.ones(len(ordered))
    starts = np.flatnonzero(first)
    return ordered[starts], np.diff(starts, append=len(ordered)).astype(np.float64)


def quantiles(values: np.ndarray, weights: np.ndarray, levels: ArrayLike) -> np.ndarray:
    """The least values at which the weights reach those shares, each raised by a hair.

    That settles a level which falls on a step the same way in any units.

    >>> quantiles(np.array([3.0, 1.0, 2.0]), np.array([1.0, 1.0, 2.0]), [0.25, 0.5]).tolist()
    [2.0, 2.0]
    """
    if (values[1:] < values[:-1]).any():
        order = np.argsort(values)
        values, weights = values[order], weights[order]
    through = np.cumsum(weights)
    shares = np.minimum(np.add(levels, 1e-9), 1)
    return values[np.searchsorted(through, shares * through[-1])]


def collapse(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct rows in order, their weights, and each given row's position among them.

    Rows of zero weight are dropped, and their position is -1.

    >>> collapse(np.array([[2.0], [1.0], [2.0], [3.0]]), np.array([1.0, 1.0, 4.0, 0.0]))[1:]
    (array([1., 5.]), array([ 1,  0,  1, -1]))
    """
    if not weights.all():
        kept = weights > 0
        inverse = np.full(len(values), -1, dtype=np.intp)
        rows, totals, inverse[kept] = collapse(values[kept], weights[kept])
        return rows, totals, inverse
    levels, inverse = _ranks(values[:, 0])
    count = len(levels)
    for column in values.T[1:]:
        if count == len(values):
            break
        # Ranking after each column keeps the integer keys below n squared.
        levels, ranks = _ranks(column)
        keys, inverse = _ranks(inverse * len(levels) + ranks)
        count = len(keys)
    example = np.empty(count, dtype=np.intp)
    example[inverse] = np.arange(len(values))
    return values[example], np.bincount(inverse, weights, count), inverse


def collapse_rows(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`collapse` without the positions: one plain sort for one unweighted column."""
    if values.shape[1] > 1:
        return collapse(values, weights)[:2]
    levels, totals = tally(values[:, 0], weights)
    return levels[:, None], totals
