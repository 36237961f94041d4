"""Equal rows as weights, and the step to which a column is rounded."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

LEAST_WIDTH_IN_STEPS = 0.6
"""Bumps this many rounding steps wide merge into a curve with a ripple of 0.2%."""

_NOISE = 1e-12  # Values closer than this, relative to their size, were meant to be equal.
_CHANCE_TIES = 1e-4  # The share of repeats that millions of unrounded floats show by chance.
_MOST_GAPS = 20_000
_MOST_DIVISIONS = 100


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


def resolution(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The typical rounding step of each column, 0 if it has no ties; shape (d,).

    Give the raw rows, or the distinct rows with their weights: without those, the ties of one
    column cannot be seen. Zeros are ignored, since they are tied without any rounding. A column
    with one positive value gets a tenth of it.

    >>> resolution(np.array([[0.1], [0.1 + 0.2], [0.3], [0.2], [0.7]])).round(9)
    array([0.1])
    """
    columns = np.asarray(values, dtype=np.float64).reshape(len(values), -1).T
    return np.array([_step(*tally(column, weights)) for column in columns])


def _step(levels: np.ndarray, counts: np.ndarray) -> float:
    start = np.searchsorted(levels, 0, side="right")
    levels, counts = levels[start:], counts[start:]
    if len(levels) == 0:
        return 0.0
    apart = levels[1:] * (1 - _NOISE) > levels[:-1]
    if not apart.any():
        return float(levels[0]) / 10
    repeats = (counts[counts > 1] - 1).sum() + len(apart) - np.count_nonzero(apart)
    if repeats <= _CHANCE_TIES * len(levels):
        return 0.0
    if not apart.all():
        starts = np.flatnonzero(np.append(True, apart))
        levels, counts = levels[starts], np.add.reduceat(counts, starts)
    # A gap speaks for the step as far as both of its ends are common, so empty stretches of a
    # tail and stray values count for little.
    stride = 1 + len(levels) // _MOST_GAPS
    gaps = levels[1::stride] - levels[:-1:stride]
    support = np.minimum(counts[1::stride], counts[:-1:stride])
    order = np.argsort(gaps)
    gaps, support = gaps[order], support[order]
    if len(gaps) > 1 and support[0] <= 1 and gaps[0] < 0.22 * gaps[1]:
        gaps, support = gaps[1:], support[1:]  # One odd value just beside a rounded one.
    return float(gaps[np.searchsorted(np.cumsum(support), support.sum() / 4, side="right")])


class Lattice(NamedTuple):
    """The points offset + k · step, for whole k; a step of 0 means that values are exact."""

    step: float = 0.0
    offset: float = 0.0


def lattice(levels: Float[np.ndarray, " k"], counts: Float[np.ndarray, " k"]) -> Lattice:
    """The points to which a column was rounded, from its `tally`; it needs no ties.

    The step is the largest that divides nearly all gaps, or else the `resolution`.

    >>> lattice(np.array([0.25, 0.75, 2.25, 3.25, 4.75]), np.ones(5))
    Lattice(step=0.5, offset=0.25)
    """
    step = common_divisor(levels, counts) or _step(levels, counts)
    if not step:
        return Lattice()
    offset = float(levels[np.argmax(counts)] % step)
    return _earlier_lattice(levels, counts, step) or Lattice(step, offset)


def common_divisor(levels: Float[np.ndarray, " k"], counts: Float[np.ndarray, " k"]) -> float:
    gaps = np.diff(levels)
    gaps = gaps[gaps > 1e-9 * levels[1:]]
    if len(gaps) < (1 if counts.max(initial=0) > 1 else 4):
        return 0.0
    steps = gaps.min() / np.arange(1, _MOST_DIVISIONS + 1)
    multiples = gaps[:: 1 + len(gaps) // 500] / steps[:, None]
    whole = (np.abs(multiples - np.rint(multiples)) < 1e-3) & (multiples < 1e6)
    return float(steps[whole.mean(axis=1) > 0.9].max(initial=0))


def _earlier_lattice(
    levels: Float[np.ndarray, " k"], counts: Float[np.ndarray, " k"], step: float
) -> Lattice | None:
    """A coarser rounding in another unit, as of whole inches written in mm, by a periodogram."""
    gaps = np.diff(levels)[np.minimum(counts[1:], counts[:-1]) >= 5]
    if len(gaps) < 10 or np.quantile(gaps, 0.25) < 1.5 * step:
        return None
    common = np.argsort(-counts, kind="stable")[:200]
    periods = gaps.mean() * np.geomspace(0.75, 1.25, 8000)
    waves = np.exp(2j * np.pi * levels[common] / periods[:, None]) @ counts[common]
    best = np.argmax(abs(waves))
    if abs(waves[best]) < 0.6 * counts[common].sum():
        return None
    period, phase = float(periods[best]), float(np.angle(waves[best]) / (2 * np.pi))
    return Lattice(period, period * (phase % 1) if abs(phase) > 0.05 else 0.0)
