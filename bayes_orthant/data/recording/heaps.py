"""Favourite values: heaps, which stand for coarser rounding, and piles, which are real."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.special import pdtrc

from bayes_orthant.data.recording.steps import Levels, fills_lattice
from bayes_orthant.data.rows import quantiles

_FEWEST_HEAPS, _MOST_HEAPS = 3, 1000
_CODE = re.compile(r"9{2,}(\.9+)?|9+\.9{2,}|9+[678]|8{3,}|7{3,}")
_PILE_LEVEL = 1e-4  # The chance that one value of a smooth density passes for a pile.
_LARGE_SHARE, _SMALL_SHARE = 0.1, 0.01  # of all rows
_FEWEST_IN_A_PILE = 4
# A pile holds this many times the rows that its neighbours explain: at either end, and inside.
_CAP_RATIO, PILE_RATIO = 1.5, 3.0


def interquartile_range(levels: Levels, counts: Levels) -> float:
    return float(np.ptp(quantiles(levels, counts, [0.25, 0.75])))


class Heaps(NamedTuple):
    """Where the favourite values are, the rows beyond their share, and how far those may lie."""

    at: Int[np.ndarray, " heaps"]
    excess: Levels
    reach: Levels


def heaps(levels: Levels, counts: Levels) -> Heaps:
    """Values far more common than both neighbours; each reaches halfway to the next of its size."""
    padded = np.pad(counts, 1)
    beside = np.maximum(padded[2:], padded[:-2])
    # The root of a Poisson count has a standard deviation of 1/2: this is two of a difference.
    at = np.flatnonzero(counts > beside + 3)
    at = at[(np.sqrt(counts[at]) > np.sqrt(beside[at]) + 1.5) & (counts[at] > 1.25 * beside[at])]
    if len(at) < _FEWEST_HEAPS:
        return Heaps(at[:0], counts[:0], levels[:0])
    # Where rows are few, chance could explain each heap, but not that it falls in with the others.
    series = np.pad(_in_series(levels, at), 1)
    among_others = series[1:-1] & ~series[2:] & ~series[:-2]
    at = np.union1d(at, np.flatnonzero(among_others & (counts > beside)))
    at = np.sort(at[np.argsort(-counts[at], kind="stable")[:_MOST_HEAPS]])
    centres, excess = levels[at], counts[at] - beside[at]
    comparable = excess >= np.minimum(0.6 * excess, np.sort(excess)[-2])[:, None]
    np.fill_diagonal(comparable, False)
    distances = np.where(comparable, abs(centres - centres[:, None]), np.inf).min(axis=1)
    widest = np.minimum(centres, interquartile_range(levels, counts))
    return Heaps(at, excess, np.minimum(distances, widest) / 2)


def _in_series(levels: Levels, at: Int[np.ndarray, " heaps"]) -> Bool[np.ndarray, " k"]:
    """The multiples of the heaps' usual distance, if most of the heaps are among them."""
    multiples = levels / np.quantile(np.diff(levels[at]), 0.5, method="lower")
    whole = abs(multiples - np.rint(multiples)) < 1e-3
    return whole & (whole[at].mean() > 2 / 3)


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
    if len(levels) < 2 or counts.max() < _FEWEST_IN_A_PILE:
        return found | (counts > _FEWEST_IN_A_PILE)
    left, right = _neighbours(levels, counts)
    adjacent = np.maximum(left, right)
    suspects = (counts >= _SMALL_SHARE * total) & (counts > adjacent)
    suspects[[0, -1]] = True
    # A first cell that reaches down to 0 may hold a pole.
    suspects[0] = levels[0] > 1.5 * np.median(np.diff(levels[:5]))
    reach = max(len(levels) // 10, 10)
    suspects &= counts >= _FEWEST_IN_A_PILE
    as_heaps = heap_sizes(levels, counts, suspects)
    for k in np.flatnonzero(suspects):
        at_end = k in (0, len(levels) - 1)
        ratio, heap = _CAP_RATIO if at_end else PILE_RATIO, as_heaps[k]
        others = np.append(counts[max(k - reach, 0) : k], counts[k + 1 : k + 1 + reach])
        # Survey weights and copied rows make all counts vary more than chance would.
        scatter = np.quantile(others, 0.9) / np.median(others)
        found[k] = len(others) >= 10 and _exceeds(
            counts[k], max(others.max(), heap), ratio * scatter
        )
        coarse = at_end and (len(levels) <= 30 or fills_lattice(levels, counts))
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
