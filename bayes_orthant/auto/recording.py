"""From a column as it was recorded to the cells in which its values lie.

A tie is never evidence for a spike. A rounded value stands for the cell that rounds to it, a heap
for the wider cell between it and the next heaps, and copied rows for fewer observations.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.data.cells import Cells, exact_cells
from bayes_orthant.data.rows import common_divisor, tally

Vector = Float[np.ndarray, " n"]

MOST_CELLS = 320
# Rounding to this share of the interquartile range is too fine to matter.
_FINE_STEP = 0.02
# Two values that are each this common have no unused value between them.
_COMMON = 5
_FEWEST_HEAPS, _MOST_HEAPS = 3, 1000
_FEWEST_DIFFERENCES = 12
# The odd offset keeps cuts off round numbers, where a change of units could move them across.
_OFFSET = 0.618034


def recorded_cells(cells: Cells, step: float) -> Cells:
    """Distinct positive rows with their tied values as cells, and effective counts as weights.

    `step` is the exact values' `resolution`.
    """
    if not step:
        return cells
    plain = cells.exact.all() and not cells.entry.any()
    x, counts = (
        (cells.lower, cells.weights)
        if plain
        else tally(cells.lower[cells.exact], cells.weights[cells.exact])
    )
    heaps = _heaps(x, counts)
    rest = counts - np.bincount(heaps.at, heaps.cells.weights, len(x))
    lower, upper = _rounding_cells(x, rest, step, cells.high)
    if plain:
        rounded = Cells(lower, upper, rest, cells.entry, cells.high)
        return _joined(rounded, heaps.cells, 1 / _dispersion(x, rest, step))

    def moved(limit: Vector, side: str = "right") -> Vector:
        """A limit inside a value's cell goes to the edge that keeps the order of the two."""
        k = np.searchsorted(upper, limit).clip(max=len(x) - 1)
        past = limit >= x[k] if side == "right" else limit > x[k]
        inside = (lower[k] < limit) & (limit < upper[k])
        return np.where(inside, np.where(past, upper[k], lower[k]), limit)

    # A time censored at t outlasts the events at t, and "<0.5" lies under the values of 0.5.
    low = moved(cells.lower)
    high = np.where(cells.lower == 0, moved(cells.upper, "left"), moved(cells.upper))
    low, high = np.where(low < high, [low, high], [cells.lower, cells.upper])
    own = np.searchsorted(x, cells.lower).clip(max=len(x) - 1)
    low, high = np.where(cells.exact, [lower[own], upper[own]], [low, high])
    entry = np.minimum(moved(cells.entry), low)
    heaped = cells.weights * np.where(cells.exact, 1 - rest[own] / counts[own], 0)
    wide = np.array([lower, upper])
    wide[:, heaps.at] = heaps.cells.lower, heaps.cells.upper
    spread = Cells(np.maximum(wide[0, own], entry), wide[1, own], heaped, entry)
    rounded = Cells(low, high, cells.weights - heaped, entry, cells.high)
    return _joined(rounded, spread, 1 / _dispersion(x, rest, step))


def with_heaps_spread(cells: Cells) -> Cells:
    """Distinct exact values in order, followed by the cells of their heaps."""
    x, counts, positive = cells.lower, cells.weights.copy(), int(cells.lower[0] == 0)
    heaps = _heaps(x[positive:], counts[positive:])
    if not len(heaps.at):
        return cells
    counts[positive + heaps.at] -= heaps.cells.weights
    return _joined(replace(cells, weights=counts), heaps.cells, 1.0)


def _joined(first: Cells, second: Cells, factor: float) -> Cells:
    lower, upper, weights, entry = (
        np.append(getattr(first, field), getattr(second, field))
        for field in ("lower", "upper", "weights", "entry")
    )
    used = weights > 0
    upper = np.where(upper < np.inf, np.minimum(upper, first.high), np.inf)
    return Cells(lower[used], upper[used], weights[used] * factor, entry[used], first.high)


def _rounding_cells(x: Vector, counts: Vector, step: float, high: float) -> tuple[Vector, Vector]:
    """Each value's cell, or the value itself where the cell is too narrow to matter.

    Neighbours' cells meet where steps are uneven, as with significant digits, converted units or
    the middles of brackets.
    """
    gaps = np.diff(x)
    beside = np.minimum(np.append(gaps[1:], np.inf), np.append(np.inf, gaps[:-1]))[: len(gaps)]
    common = np.minimum(counts[1:], counts[:-1]) >= _COMMON
    meet = (gaps < 1.7 * step) | (common & (gaps < 2.6 * beside))
    reach = np.where(meet, gaps, step) / 2
    ends = reach[[0, -1]] if len(reach) else np.full(2, step / 2)
    lower = np.append(x[0] - min(ends[0], x[0] / 2 if x[0] > 0.6 * step else x[0]), x[1:] - reach)
    upper = np.minimum(x + np.append(reach, ends[1]), high)
    lower[1:][meet] = upper[:-1][meet]
    wide = upper - lower > _FINE_STEP * _interquartile_range(x, counts)
    return np.where(wide, lower, x), np.where(wide, upper, x)


def _interquartile_range(x: Vector, counts: Vector) -> float:
    through = np.cumsum(counts)
    return float(np.ptp(x[np.searchsorted(through, np.array([0.250001, 0.750001]) * through[-1])]))


class _Heaps(NamedTuple):
    """The positions of the favourite values, and the cells of what they hold beyond their share."""

    at: Int[np.ndarray, " heaps"]
    cells: Cells


def _heaps(x: Vector, counts: Vector) -> _Heaps:
    """Values far more common than both neighbours; each reaches halfway to the next of its size."""
    padded = np.pad(counts, 1)
    beside = np.maximum(padded[2:], padded[:-2])
    at = np.flatnonzero(counts > beside + 3)
    at = at[(np.sqrt(counts[at]) > np.sqrt(beside[at]) + 1.5) & (counts[at] > 1.25 * beside[at])]
    at = np.sort(at[np.argsort(-counts[at], kind="stable")[:_MOST_HEAPS]])
    if len(at) < _FEWEST_HEAPS:
        return _Heaps(at[:0], exact_cells(x[:0], counts[:0]))
    centres, excess = x[at], counts[at] - beside[at]
    comparable = excess >= np.minimum(0.6 * excess, np.sort(excess)[-2])[:, None]
    np.fill_diagonal(comparable, False)
    distances = np.where(comparable, abs(centres - centres[:, None]), np.inf).min(axis=1)
    reach = np.minimum(distances, np.minimum(centres, _interquartile_range(x, counts))) / 2
    return _Heaps(at, Cells(centres - reach, centres + reach, excess, np.zeros(len(at))))


def _dispersion(x: Vector, counts: Vector, step: float) -> float:
    """How many observations are worth one, as in quasi-likelihood: 1 unless rows were copied.

    Ties are presumed to be rounding if the values fill a lattice, and else to be copies. The
    presumption gives way as far as the scatter of neighbouring counts demands.
    """
    all_copies = float(counts @ counts / counts.sum())
    if all_copies <= 1 or len(x) < _FEWEST_DIFFERENCES + 6:
        return 1.0
    sparse = np.median(np.diff(x)) > 3 * common_divisor(x, counts)
    presumed, found = all_copies if sparse else 1.0, []
    for block in (1, max(4, len(x) // 500)):
        edges = ((x[1:] + x[:-1]) / 2)[::block]
        masses = np.diff(np.cumsum(counts)[:-1][::block])
        if len(masses) >= _FEWEST_DIFFERENCES + 4:
            # The log of a Poisson count m has variance 1/m; a squared normal's median is 0.455.
            variances = np.convolve(1 / masses, [1, 16, 36, 16, 1], "valid")
            squares = np.diff(np.log(masses / np.diff(edges).clip(1e-3 * step)), 4) ** 2 / variances
            estimate, doubt = np.median(squares) / 0.455, 3 / np.sqrt(len(squares))
            found.append(np.clip(presumed, estimate * (1 - doubt), estimate * (1 + doubt)))
    return float(np.clip(max(found, default=1), 1, all_copies))


def grouped(cells: Cells, whole_numbers: bool = False) -> Cells:
    """At most a few times `MOST_CELLS` rows that say nearly the same, the exact ones first."""
    bins = int(np.clip(4 * np.sqrt(cells.weights.sum()), 128, 256))
    given = cells
    while len(cells.lower) > (MOST_CELLS if cells is given else 4 * MOST_CELLS):
        cells, bins = _in_bins(given, bins, whole_numbers), bins * 2 // 3
    order = np.argsort(~cells.exact, kind="stable")
    lower, upper, entry = cells.lower[order], cells.upper[order], cells.entry[order]
    return replace(cells, lower=lower, upper=upper, weights=cells.weights[order], entry=entry)


def _in_bins(cells: Cells, bins: int, whole_numbers: bool) -> Cells:
    """A row inside a bin becomes that bin; other limits move to the nearest edge of a bin."""
    plain = cells.exact.all() and not cells.entry.any() and (np.diff(cells.lower) > 0).all()
    if plain:
        x, counts = cells.lower, cells.weights
    else:
        limits = np.concatenate([cells.lower, cells.upper, cells.entry])
        x, counts = tally(limits, np.tile(cells.weights, 3) * (limits > 0) * (limits < np.inf))
    firsts = _cuts(x, counts, bins)
    lasts = np.append(firsts[1:], len(x)) - 1
    # A bin reaches halfway to its neighbours, unless a real gap lies between.
    middles = np.concatenate([x[:1], x[lasts[:-1]] / 2 + x[firsts[1:]] / 2, x[-1:]])
    if not plain:  # Where cells meet, a bin starts at their common edge and not inside one.
        at_edge = np.isin(x[firsts], cells.lower[~cells.exact])
        middles[:-1] = np.where(at_edge, x[firsts], middles[:-1])
    reach = 4 * (x[lasts] - x[firsts]) / np.maximum(lasts - firsts, 1)
    low = np.maximum(middles[:-1], x[firsts] - reach)
    high = np.minimum(middles[1:], x[lasts] + reach)
    if whole_numbers:  # The limits of a bin of counts lie between two of them.
        between = np.ceil([low - 0.25, np.maximum(high - 0.25, x[lasts] + 0.25)]) - 0.5
        low, high = np.where(low < high, between, low)
    if plain:
        return Cells(low, high, np.add.reduceat(counts, firsts), np.zeros(len(low)), cells.high)

    edges = np.unique(np.concatenate([low, high]))

    def nearest(limit: Vector) -> Vector:
        moved = edges[np.searchsorted(edges[1:] / 2 + edges[:-1] / 2, limit)]
        return np.where((limit > 0) & (limit < np.inf), moved, limit)

    lower, upper = nearest(cells.lower), nearest(cells.upper)
    own = np.searchsorted(middles[1:-1], cells.lower / 2 + cells.upper / 2)
    lower, upper = np.where((lower < upper) | (upper == 0), [lower, upper], [low[own], high[own]])
    entry = np.minimum(nearest(cells.entry), lower)
    return Cells(lower, upper, cells.weights, entry, cells.high).distinct()


def _cuts(x: Vector, counts: Vector, bins: int) -> Int[np.ndarray, " bins"]:
    """Cut at even steps of rank, of x and of log x, so that peaks and tails are both resolved."""
    cumulative, least = np.cumsum(counts), x[np.searchsorted(x, 0, side="right")]
    ranks, even = ((np.arange(n) + _OFFSET) / n for n in (bins // 2, bins // 4 - 1))
    cuts = [
        np.searchsorted(cumulative, ranks * cumulative[-1]),
        np.searchsorted(x, x[0] + even * (x[-1] - x[0])),
        np.searchsorted(x, least ** (1 - even) * x[-1] ** even),
    ]
    return np.unique(np.minimum(np.concatenate([[0, 1, len(x) - 1], *cuts]), len(x) - 1))
