"""What a column shows beside a smooth density: piles, caps, sharp edges and codes for missing."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import pdtrc, xlogy

from bayes_orthant.data.rows import tally
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.support import Support
from bayes_orthant.errors import DataWarning, warn

Levels = Float[np.ndarray, " k"]

_CODE = re.compile(r"9{2,}(\.9+)?|9+\.9{2,}|9+[678]|8{3,}|7{3,}")
_PILE_LEVEL = 1e-4  # The chance that one value of a smooth density passes for a pile.
_LARGE_SHARE, _SMALL_SHARE = 0.1, 0.01
_EDGE_LEVELS = 2000
_CAP_RATIO, PILE_RATIO, _LEAST_TABLE_PILE = 1.5, 3.0, 10
_EDGE_EVIDENCE, _EDGE_DOUBT, _EDGE_SHARE = 4.5, 1.5, 0.36
_EDGE_ROWS, _WAVES, _SURE_EDGE = 120, 7.0, 14.0


def with_features(sample: Sample) -> Sample:
    """The sample, with what each column shows added to its support."""
    schema, supports = sample.schema, []
    for j, (name, kind) in enumerate(zip(schema.names, schema.kinds, strict=True)):
        levels, counts = tally(sample.values[:, j], sample.weights)
        alone = len(schema.names) == 1
        if kind != "categorical" and (codes := levels[missing_codes(levels)]).size:
            rows, shown = counts[-len(codes) :].sum(), ", ".join(f"{code:.10g}" for code in codes)
            warn(
                f"Column {name!r} has {rows:,.0f} row(s) of {shown}, far above the rest (at most "
                f"{levels[-len(codes) - 1]:g}): that looks like a code for missing. If it is, make "
                "those cells NaN (na_values= in read_table) and pass missing='drop'.",
                DataWarning,
            )
        support = schema.supports[j]
        if len(levels) == 1 and (kind != "continuous" or levels[0] > 0):
            unseen = kind == "categorical" and len(schema.categories[j] or ()) > 1
            support = support if unseen else replace(support, piles=(float(levels[0]),))
        elif kind == "continuous":
            support = continuous_support(levels, counts, support, alone)
        elif kind == "count" and alone:
            support = _count_support(levels, counts, support)
        supports.append(support)
    return replace(sample, schema=replace(schema, supports=tuple(supports)))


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
    levels, counts = levels[free], counts[free]
    piled = piles(levels, counts, total) | (missing_codes(levels) & (counts >= 2))
    if not alone:  # Each pile of a table splits its rows, so a small one costs more than it gains.
        piled &= (counts >= _LEAST_TABLE_PILE) | missing_codes(levels)
    found, levels, counts = np.union1d(known, levels[piled]), levels[~piled], counts[~piled]
    edges, tails = list(given.edges), [0.0, 0.0]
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
    every = tuple(sorted({*given.piles, *found.tolist()}))
    return Support(given.bounds, every, (edges[0], edges[1]), (tails[0], tails[1]))


def _count_support(levels: Levels, counts: Levels, given: Support) -> Support:
    """Counts have a probability each, so only piles at the top need to be set apart."""
    piled = missing_codes(levels)
    rest = np.count_nonzero(~piled)
    if rest > 3:
        piled[rest - 1] = piles(levels[:rest], counts[:rest], counts.sum())[-1]
    if not piled.any():
        return given
    found = tuple(levels[piled].tolist())
    return replace(given, piles=found, edges=(given.edges[0], found[0] - 1))


def missing_codes(levels: Levels) -> Bool[np.ndarray, " k"]:
    """The greatest values, if they read like 999 and lie far above the rest."""
    first = len(levels)
    while first > 2 and _CODE.fullmatch(f"{levels[first - 1]:.12g}"):
        first -= 1
    for code in range(first, len(levels)):
        last, usual_gap = levels[code - 1], levels[code - 1] - levels[max(code - 4, 0)]
        if levels[code] - last > max((last - levels[0]) / 2, 3 * usual_gap):
            return np.arange(len(levels)) >= code
    return np.zeros(len(levels), bool)


def piles(levels: Levels, counts: Levels, total: float) -> Bool[np.ndarray, " k"]:
    """The values that hold far more rows than rounding, heaping or chance explain."""
    found = np.zeros(len(levels), bool)
    if len(levels) < 2 or counts.max() < 4:
        return found | (counts >= 5)
    left, right = _neighbours(levels, counts)
    adjacent = np.maximum(left, right)
    suspects = (counts >= _SMALL_SHARE * total) & (counts > adjacent)
    suspects[[0, -1]] = True
    # A first cell that reaches down to 0 may hold a pole.
    suspects[0] = levels[0] > 1.5 * np.median(np.diff(levels[:5]))
    reach = max(len(levels) // 10, 10)
    suspects &= counts >= 4
    heaps = heap_sizes(levels, counts, suspects)
    for k in np.flatnonzero(suspects):
        at_end = k in (0, len(levels) - 1)
        ratio, heap = _CAP_RATIO if at_end else PILE_RATIO, heaps[k]
        others = np.append(counts[max(k - reach, 0) : k], counts[k + 1 : k + 1 + reach])
        # Survey weights and copied rows make all counts vary more than chance would.
        scatter = np.quantile(others, 0.9) / np.median(others)
        found[k] = len(others) >= 10 and _exceeds(
            counts[k], max(others.max(), heap), ratio * scatter
        )
        coarse = at_end and (len(levels) <= 30 or _fills_lattice(levels, counts))
        if coarse or counts[k] >= _LARGE_SHARE * total:
            # The highest log-concave peak carries on the lesser of the rises from the two sides.
            rises = [left[k] ** 2 / (left[k - 1] or 0.5)] if k > 0 else []
            rises += [right[k] ** 2 / (right[k + 1] or 0.5)] if k < len(levels) - 1 else []
            found[k] |= _exceeds(counts[k], max(min(rises) + 1, adjacent[k] + 1, 2, heap), ratio)
    return found


def _exceeds(count: float, expected: float, ratio: float) -> bool:
    """Whether a count is that many times what others suggest, and its copies beyond chance."""
    copies = max(expected - 1, 0)
    chance = pdtrc(np.floor(count) - 2, copies + np.sqrt(copies) + 0.05)
    return count >= ratio * expected and chance < _PILE_LEVEL


def _neighbours(levels: Levels, counts: Levels) -> tuple[Levels, Levels]:
    """The rows that each value's left and right neighbours suggest for it."""
    # A neighbour beyond some empty rounding cells says that much less about a value's own cell.
    gaps = np.diff(levels)
    nearness = np.minimum(np.quantile(gaps[:: 1 + len(gaps) // 1000], 0.25) / gaps, 1)
    return np.append(0, counts[:-1] * nearness), np.append(counts[1:] * nearness, 0)


def heap_sizes(levels: Levels, counts: Levels, wanted: Bool[np.ndarray, " k"]) -> Levels:
    """The rows that the wanted values would hold as heaps at the multiples of a coarser step."""
    peaks = (counts > np.maximum(*_neighbours(levels, counts))) & (counts > 1)
    places, sizes, largest = levels[peaks], counts[peaks], np.zeros(len(levels))
    for k in np.flatnonzero(wanted):
        value = levels[k]
        steps = abs(places[places != value] - value)
        for step in steps[abs(value / steps - np.rint(value / steps)) < 0.01][:200]:
            around = value + step * np.array([-1, 1, -2, 2])
            around = around[(around > 0.999 * levels[0]) & (around < 1.001 * levels[-1])][:2]
            if len(around) == 2:
                first, second = (sizes[abs(places - place) < 0.01 * step].sum() for place in around)
                largest[k] = max(largest[k], np.sqrt((first + 0.5) * (second + 0.5)))
    return largest


def _fills_lattice(levels: Levels, counts: Levels) -> bool:
    """Whether most rows have a neighbour one rounding step away, so that ties are no copies."""
    gaps = abs(np.diff(levels))
    support = np.minimum(counts[1:], counts[:-1])
    step = np.quantile(gaps, 0.5, weights=support, method="inverted_cdf")
    return bool(np.average(abs(gaps - step) < 0.01 * step, weights=support) > 0.5)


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
    rounded = _fills_lattice(distances, counts)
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
