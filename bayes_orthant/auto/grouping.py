"""The cells that candidates see: few enough that their cost does not grow with the rows."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.data.cells import Cells
from bayes_orthant.data.rows import tally

Vector = Float[np.ndarray, " n"]

MOST_CELLS = 320  # distinct rows, past which they are binned
_FEWEST_BINS, _MOST_BINS = 128, 256
# The odd offset keeps cuts off round numbers, where a change of units could move them across.
_OFFSET = 0.618034


def halved_at_cliff(cells: Cells, step: float) -> Cells:
    """The cells, with that of the first step in two halves if no positive value lies under it.

    A smooth law must then fall to nothing at that cell's lower end, and would crowd its rows into
    its upper half. They are shared as the slope towards the next cell suggests.
    """
    first, second = (abs(cells.upper / step - end) < 0.01 for end in (1.5, 2.5))
    first &= abs(cells.lower / step - 0.5) < 0.01
    if not (first.any() and second.any()) or cells.lower.min() < 0.49 * step:
        return cells
    share = 1 / (1 + np.sqrt(cells.weights[second].sum() / cells.weights[first].sum()))
    halves = cells.take(first)
    return Cells(
        np.append(cells.lower, np.full(len(halves), step)),
        np.append(np.where(first, step, cells.upper), halves.upper),
        np.append(cells.weights * np.where(first, share, 1), halves.weights * (1 - share)),
        np.append(cells.entry, halves.entry),
        cells.high,
        cells.cutoffs_under(lambda cutoff: np.append(cutoff, cutoff[first])),
    )


def to_both_ends(cells: Cells, step: float) -> Cells:
    """The cells, with those that stop half a step short of an end drawn out to it.

    What lay in between was rounded to that end's point mass. A law that had to fall to nothing
    there would make waves.
    """
    closed, near = ~cells.exact & (cells.upper < np.inf), 0.6 * step
    lower = np.where(closed & (cells.lower < near), cells.entry, cells.lower)
    upper = np.where(closed & (cells.upper > cells.high - near), cells.high, cells.upper)
    return replace(cells, lower=lower, upper=np.minimum(upper, np.maximum(cells.top, cells.upper)))


def grouped(cells: Cells, whole_numbers: bool = False) -> Cells:
    """At most a few times `MOST_CELLS` rows that say nearly the same, the exact ones first."""
    # Finer bins than 4√n would tell the candidates nothing more.
    bins = int(np.clip(4 * np.sqrt(cells.weights.sum()), _FEWEST_BINS, _MOST_BINS))
    given = cells
    # Each round has a third fewer bins.
    while len(cells.lower) > (MOST_CELLS if cells is given else 4 * MOST_CELLS):
        cells, bins = _in_bins(given, bins, whole_numbers), bins * 2 // 3
    return cells.take(np.argsort(~cells.exact, kind="stable"))


def explains(cells: Cells, logs: Vector) -> bool:
    """Whether these log probabilities pass the likelihood-ratio test of disjoint bins."""
    bins = cells.take(~cells.exact)
    if cells.is_truncated or (bins.upper[:-1] > bins.lower[1:]).any():
        return False
    deviance = 2 * bins.weights @ (np.log(bins.weights / cells.weights.sum()) - logs[~cells.exact])
    return bool(deviance < len(bins) + 3 * np.sqrt(2 * len(bins)))  # χ², to three deviations


def _in_bins(cells: Cells, bins: int, whole_numbers: bool) -> Cells:
    """A row inside a bin becomes that bin; other limits move to the nearest edge of a bin."""
    plain = cells.are_values and (np.diff(cells.lower) > 0).all()
    if plain:
        x, counts = cells.lower, cells.weights
    else:
        cutoffs = np.where(cells.top < cells.high, cells.top, 0)
        limits = np.concatenate([cells.lower, cells.upper, cells.entry, cutoffs])
        x, counts = tally(limits, np.tile(cells.weights, 4) * (limits > 0) * (limits < np.inf))
    firsts = _cuts(x, counts, bins)
    lasts = np.append(firsts[1:], len(x)) - 1
    # A bin reaches halfway to its neighbours, unless a real gap lies between.
    middles = np.concatenate([x[:1], x[lasts[:-1]] / 2 + x[firsts[1:]] / 2, x[-1:]])
    if not plain:  # Where cells meet, a bin starts at their common edge and not inside one.
        at_edge = np.isin(x[firsts], cells.lower[~cells.exact])
        middles[:-1] = np.where(at_edge, x[firsts], middles[:-1])
    reach = 4 * (x[lasts] - x[firsts]) / np.maximum(lasts - firsts, 1)  # mean gaps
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
    cutoff = cells.cutoffs_under(lambda cutoff: np.maximum(nearest(cutoff), upper))
    return Cells(lower, upper, cells.weights, entry, cells.high, cutoff).distinct()


def _cuts(x: Vector, counts: Vector, bins: int) -> Int[np.ndarray, " bins"]:
    """Cut at even steps of rank, of x and of log x, so that peaks and tails are both resolved."""
    cumulative, least = np.cumsum(counts), x[np.searchsorted(x, 0, side="right")]
    # Half of the cuts are by rank, and a quarter in each scale.
    ranks, even = ((np.arange(n) + _OFFSET) / n for n in (bins // 2, bins // 4 - 1))
    cuts = [
        np.searchsorted(cumulative, ranks * cumulative[-1]),
        np.searchsorted(x, x[0] + even * (x[-1] - x[0])),
        np.searchsorted(x, least ** (1 - even) * x[-1] ** even),
    ]
    return np.unique(np.minimum(np.concatenate([[0, 1, len(x) - 1], *cuts]), len(x) - 1))


def coarsened(x: Vector, most: int) -> Vector:
    """The values, or if over so many differ, each as the median of its group of neighbours."""
    if len(np.unique(x)) <= most:
        return x
    marks = np.quantile(x, np.linspace(0, 1, 2 * most + 1), method="nearest")
    return marks[1::2][np.searchsorted(marks[2:-1:2], x)]
