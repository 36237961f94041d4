"""What a column shows beside a smooth density: piles, caps and sharp edges."""

from dataclasses import replace

import numpy as np
from scipy.special import xlogy

from bayes_orthant.data.recording.heaps import missing_codes, piles
from bayes_orthant.data.recording.steps import Levels, fills_lattice
from bayes_orthant.data.support import Support

_LEAST_TABLE_PILE = 10  # rows
# An edge is sought among this many outer values, and this share of the rows.
_EDGE_LEVELS, _EDGE_SHARE = 2000, 0.36
# Log likelihood ratios: for an edge, against one on a shorter stretch, and beyond all doubt.
_EDGE_EVIDENCE, _EDGE_DOUBT, _SURE_EDGE = 4.5, 1.5, 14.0
# Neyman's statistic of this many outer rows, past which they show a mode (χ² with 4 degrees).
_EDGE_ROWS, _WAVES = 120, 7.0
_DOUBTED_GAPS = 20  # the length of the stretch that is drawn out in case an edge is none


def continuous_support(
    levels: Levels,
    counts: Levels,
    given: Support,
    alone: bool,
    sharp: tuple[bool, bool] = (False, False),
) -> Support:
    """The support that a column's distinct values and their frequencies show within the given.

    `sharp` says at which ends an edge is known to be.
    """
    known = np.array([pile for pile in given.piles if pile not in given.bounds])
    total, free = counts.sum(), (levels > 0) & ~np.isin(levels, given.piles)
    levels, counts = (levels, counts) if free.all() else (levels[free], counts[free])
    piled = piles(levels, counts, total) | (missing_codes(levels) & (counts >= 2))
    if not alone:  # Each pile of a table splits its rows, so a small one costs more than it gains.
        piled &= (counts >= _LEAST_TABLE_PILE) | missing_codes(levels)
    found = np.union1d(known, levels[piled])
    if piled.any():
        levels, counts = levels[~piled], counts[~piled]
    edges, tails, doubts = list(given.edges), [0.0, 0.0], [0.0, 0.0]
    for end, side in enumerate((-1, 1) if len(levels) else ()):
        inward = slice(None, None, -side)
        last, outer = levels[inward][0], found[side * found > side * levels[inward][0]]
        # The outermost pile is a cap, unless it lies far from the rest.
        if len(outer) and abs(outer[inward][0] - last) < np.ptp(levels):
            edges[end] = float(outer[inward][0])
        distances = abs(levels[inward][:_EDGE_LEVELS] - last)
        room = abs(edges[end] - last)
        outermost = counts[inward][:_EDGE_LEVELS]
        if edge := sharp_edge(distances, outermost, counts.sum(), room, sharp[end]):
            edges[end], tails[end] = float(last + side * edge[0]), edge[1]
            # The long tail must leave the other end alone, and die away before the bound.
            longest = float(min(_DOUBTED_GAPS * edge[1], np.ptp(levels) / 4, room / 5))
            doubts[end] = longest if longest > edge[1] else 0.0
    every = tuple(sorted({*given.piles, *found.tolist()}))
    return Support(
        given.bounds, every, (edges[0], edges[1]), (tails[0], tails[1]), (doubts[0], doubts[1])
    )


def count_support(levels: Levels, counts: Levels, given: Support) -> Support:
    """Counts have a probability each, so only piles at the top need to be set apart."""
    piled = missing_codes(levels)
    rest = np.count_nonzero(~piled)
    if rest > 3:
        piled[rest - 1] = piles(levels[:rest], counts[:rest], counts.sum())[-1]
    if not piled.any():
        return given
    found = tuple(levels[piled].tolist())
    return replace(given, piles=found, edges=(given.edges[0], found[0] - 1))


def sharp_edge(
    distances: Levels, counts: Levels, total: float, room: float, known: bool = False
) -> tuple[float, float] | None:
    """How far past the last value a density jumps to 0, and the mean gap between rows there.

    Under a jump, the gaps between the outer rows are exponential with one mean. Under a density
    that falls to 0 even as steeply as a straight line, the gap at rank i shrinks like 1/√i. The
    likelihood ratio of the two must be high over some stretch, and low over no shorter one. The
    outer rows must also show no mode, whose far side would make up for its near one.

    Args:
        distances: of the values from the last one, rising from 0.
        room: the distance from the last value to the end of the support.
        known: whether there is an edge, whatever the gaps say.
    """
    if len(distances) < 4:
        return None
    rounded = fills_lattice(distances, counts)
    unit = 1.0 if rounded or known else counts.mean()
    ranks = (np.cumsum(counts) - counts / 2) / unit
    rows, gaps = ranks[1:] - ranks[0], np.diff(distances)
    mean_roots = np.diff(ranks**1.5) / (1.5 * np.diff(ranks))
    log_roots = np.cumsum(np.diff(xlogy(ranks, ranks) - ranks)) / 2
    evidence = rows * np.log(np.cumsum(gaps * mean_roots) / distances[1:]) - log_roots
    stretch, halfway = distances[1:], np.interp(rows / 2, np.append(0, rows), distances)
    fewest = rounded & (np.arange(len(gaps)) <= 2)
    convincing = (
        (evidence > _EDGE_EVIDENCE)
        & (np.minimum.accumulate(evidence) > -_EDGE_DOUBT - rows / 50)
        # The stretch is a small part of the data and about flat, and as long a one is empty.
        & (ranks[1:] * unit <= total * np.where(fewest, 2 * _EDGE_SHARE, _EDGE_SHARE))
        & (stretch < 3 * halfway)
        & (stretch < room)
    )
    near = min(max(int(np.searchsorted(rows, 20)), 1), len(rows) - 1)
    margin, scale = gaps[: near + 1].min() / 2 if rounded else 0, stretch[near] / rows[near]
    outer = slice(np.searchsorted(ranks, min(_EDGE_SHARE * total / unit, _EDGE_ROWS)) + 1)
    best = evidence[1:][convincing[1:]].max(initial=0)
    found = best > _SURE_EDGE or (best and not _has_waves(distances[outer], counts[outer] / unit))
    if found or (known and margin + 3 * scale < room):
        return float(margin), float(scale)
    return None


def _has_waves(distances: Levels, counts: Levels) -> bool:
    """Whether Neyman's smooth test finds more in the values' density than a straight slope."""
    if len(distances) < 12:
        return False
    margin = distances[-1] / (len(distances) - 1) / 2
    u = 2 * (distances + margin) / (distances[-1] + 2 * margin) - 1
    sums = counts @ np.polynomial.legendre.legvander(u, 5)
    return bool((sums**2 * (2 * np.arange(6) + 1))[2:].sum() / counts.sum() > _WAVES)
