"""The rows on which candidates for one column are scored, made safe against ties."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_orthant.numerics.masses import log_total

_MOST_ROWS = 512
_WELL_FILLED = 16
_LEAST_DIFFERENCES = 20
# Rounding to this share of the interquartile range is too fine to matter.
_FINE_STEP = 0.02
# A value that holds this share of the data is a feature of it, not a heap to smooth away.
_FEATURE = 0.1


@dataclass(frozen=True, eq=False)
class ScoredColumn:
    """Distinct values in order, or bins of them.

    Attributes:
        x, weights: the values and their frequencies.
        kept: the weight that a value keeps in its own leave-one-out estimate.
        votes: its weight in a score; their sum is the effective sample size.
        steps: the width of the rounding cell or bin that it stands for.
        cells: shape (n, k): points spread over its rounding cell, or itself if that is narrow.
        tiles: the length of the line that a bin covers; 0 for a single value.
    """

    x: np.ndarray
    weights: np.ndarray
    kept: np.ndarray
    votes: np.ndarray
    steps: np.ndarray
    cells: np.ndarray
    tiles: np.ndarray

    @property
    def spread(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells' points and their weights. A law fitted to them cannot pile up on a tie."""
        k = self.cells.shape[1]
        return self.cells.ravel(), np.repeat(self.weights / k, k)

    def over_cells(self, logs: np.ndarray) -> np.ndarray:
        """The log of each cell's mean density, from log densities at the points of `spread`."""
        return log_total(logs.reshape(self.cells.shape)) - np.log(self.cells.shape[1])

    def quantile(self, level: float, values: np.ndarray | None = None) -> float:
        """A weighted quantile of x, or of other values, one for each x."""
        values = self.x if values is None else values
        order = np.argsort(values, kind="stable")
        shares = np.cumsum(self.weights[order]) / self.weights.sum()
        return float(values[order[np.searchsorted(shares, level + 1e-9)]])


def scored_column(x: np.ndarray, weights: np.ndarray, step: float, count: bool) -> ScoredColumn:
    """Prepare sorted distinct values, which are counts or are rounded to `step`."""
    kept, votes = np.maximum(weights - 1, 0), weights
    if not count and kept.any():
        kept, votes = _without_heaps(x, weights, step)
        excess = _overdispersion(weights)
        kept, votes = np.clip(weights - excess, 0, kept), votes / excess
    step = 0.0 if count else step
    column = ScoredColumn(x, weights, kept, votes, np.full(len(x), step), x[:, None], 0 * x)
    if len(x) > _MOST_ROWS:
        return _binned(column, count)
    if step <= _FINE_STEP * (column.quantile(0.75) - column.quantile(0.25)):
        return column
    # Steps are uneven in data converted from another unit; the cells still meet.
    gaps = np.diff(x)
    gaps = np.concatenate([[min(step, x[0])], np.where(gaps < 1.7 * step, gaps, step), [step]])
    widths = (gaps[:-1] + gaps[1:]) / 2
    cells = (x - gaps[:-1] / 2)[:, None] + widths[:, None] * np.array([1, 3, 5]) / 6
    return replace(column, steps=np.maximum(widths, step), cells=cells)


def _without_heaps(x: np.ndarray, weights: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
    """Count a value's copies as evidence for it only as far as its neighbours predict them.

    Rounding ties all values alike. Copied rows and favourite numbers do not, and would otherwise
    reward a spike on each.
    """
    if len(x) == 1:
        return np.maximum(weights - 1, 0), weights
    index = np.arange(len(x))
    low, high = np.maximum(index - 2, 0), np.minimum(index + 2, len(x) - 1)
    cumulative = np.append(0, np.cumsum(weights))
    usual = (cumulative[high + 1] - cumulative[low] - weights) / (high - low)
    # At the ends the neighbours lie on one side, so the next value alone is the better guide.
    usual[[0, -1]] = np.maximum(usual[[0, -1]], weights[[1, -2]])
    expected = usual * np.minimum(step * (high - low) / (x[high] - x[low]), 1)
    kept = np.clip(weights - 1, 0, expected)
    votes = np.where(
        weights > _FEATURE * cumulative[-1], weights, np.minimum(weights, 3 * usual + 2)
    )
    return kept, votes * (kept + np.minimum(weights, 1)).sum() / votes.sum()


def _overdispersion(counts: np.ndarray) -> float:
    """How many times more than by chance the counts of neighbouring values differ; at least 1.

    Where people prefer some digits, that many observations are worth one, as in quasi-likelihood.
    """
    if np.count_nonzero(counts >= 3) < _LEAST_DIFFERENCES:
        return 1.0
    filled = np.convolve(counts >= 3, np.ones(5), "valid") == 5
    if filled.sum() < _LEAST_DIFFERENCES:
        return 1.0
    # A Poisson count's root has variance 1/4; the median of a squared normal is 0.455.
    ratio = np.median(np.diff(np.sqrt(counts), 4)[filled] ** 2) / (70 / 4 * 0.455)
    return max(float(ratio * (1 - 3 / np.sqrt(filled.sum()))), 1.0)


def _binned(column: ScoredColumn, count: bool) -> ScoredColumn:
    """Cut at even steps of rank, of x and of log x, so that peaks and tails are both resolved."""
    x, weights = column.x, column.weights
    cumulative, least = np.cumsum(weights), x[x > 0][0]
    # The odd offset keeps cuts off round numbers, where a change of units could move them across.
    ranks, even = ((np.arange(n) + 0.618034) / n for n in (_MOST_ROWS // 2, _MOST_ROWS // 4 - 1))
    cuts = [
        np.searchsorted(cumulative, ranks * cumulative[-1]),
        np.searchsorted(x, x[0] + even * (x[-1] - x[0])),
        np.searchsorted(x, least * (x[-1] / least) ** even),
    ]
    firsts = np.unique(np.minimum(np.concatenate([[0], *cuts]), len(x) - 1))
    totals = np.add.reduceat(weights, firsts)
    centres = np.add.reduceat(weights * x, firsts) / totals
    # A bin loses what one of its values would lose, on average.
    removed = np.add.reduceat((weights - column.kept) * column.votes, firsts)
    votes = np.add.reduceat(column.votes, firsts)
    lasts = np.append(firsts[1:], len(x)) - 1
    spans = x[lasts] - x[firsts]
    # A bin reaches halfway to its neighbours, unless a real gap lies between.
    gaps = np.concatenate([[0], x[firsts[1:]] - x[lasts[:-1]], [0]]) / 2
    reach = 4 * spans / np.maximum(lasts - firsts, 1)
    tiles = spans + np.minimum(gaps[:-1], reach) + np.minimum(gaps[1:], reach)
    centres = np.round(centres) if count else centres
    return ScoredColumn(
        centres,
        totals,
        np.maximum(totals - removed / votes, 0),
        votes,
        spans + column.steps[firsts],
        centres[:, None],
        np.where(totals >= _WELL_FILLED, tiles, spans),
    )
