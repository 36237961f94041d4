"""Values that differ only in their last digits, as after a conversion there and back."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_orthant.data.rows import tally

Values = Float[np.ndarray, " n"]

_LOOSEST = 2.5e-7  # relative to the value: two steps of float32
_ROUNDOFF = 1e-13  # a few hundred steps of float64
_TIGHT = 1 / 300  # the width of a run of equal values, over its distance from the others
_CHANCE = 1e-5  # that a column of smooth values is taken to have such a run
_PROBED_ROWS = 20_000
_TIDY_DIGITS = 6
_COUNTED = 1e4  # Past this, a value may lie so near a whole number by chance.


class _Runs(NamedTuple):
    """Stretches of sorted values: where each starts, its size, its width and its clearance."""

    firsts: Int[np.ndarray, " runs"]
    sizes: Int[np.ndarray, " runs"]
    widths: Float[np.ndarray, " runs"]
    room: Float[np.ndarray, " runs"]

    @staticmethod
    def of(levels: Values, joined: Bool[np.ndarray, " n-1"]) -> "_Runs":
        firsts = np.flatnonzero(np.append(True, ~joined))
        sizes = np.diff(firsts, append=len(levels))
        # A run that is alone must be as narrow as roundoff.
        ends = np.inf if len(firsts) > 1 else levels[0] * _ROUNDOFF / _TIGHT
        apart = np.pad(np.diff(levels)[~joined], 1, constant_values=ends)
        widths = levels[firsts + sizes - 1] - levels[firsts]
        return _Runs(firsts, sizes, widths, np.minimum(apart[:-1], apart[1:]))


def settled(values: Values) -> Values:
    """The values, with those that were meant to be equal made so. Most columns stay as they are.

    Zeros and infinities stay. The cost is constant unless something is found, and then one sort.

    >>> settled(np.array([0.1 + 0.2, 0.3, 0.7, 0.7])).tolist()
    [0.3, 0.3, 0.7, 0.7]
    """
    probe = values[:: 1 + len(values) // _PROBED_ROWS]
    levels = np.unique(probe[(probe > 0) & (probe < np.inf)])
    if (levels == np.rint(levels)).all():
        return values
    if np.allclose(levels, np.rint(levels), rtol=_LOOSEST / 10, atol=0) and levels[-1] < _COUNTED:
        whole = np.rint(values)
        return np.where(np.isclose(values, whole, rtol=_LOOSEST / 10, atol=0), whole, values)
    relative, absolute = _noise(levels), _jitter(levels)
    return _merged(values, relative, absolute) if relative or absolute else values


def _noise(levels: Values) -> float:
    """The relative width of the runs that are too tight to be chance; 0 if there are none."""
    joined = np.diff(levels) <= _LOOSEST * levels[1:]
    if not joined.any():
        return 0.0
    runs = _Runs.of(levels, joined)
    relative, share = runs.widths / levels[runs.firsts], runs.widths / runs.room
    # Under a smooth density, k values crowd into a share s of their room with chance s^(k − 1).
    unlikely = np.minimum(share, 1) ** (runs.sizes - 1) < _CHANCE / len(levels)
    unlikely &= (runs.sizes > 2) | (relative < _LOOSEST / 25)  # A pair alone says little.
    is_noise = (share <= _TIGHT) & (unlikely | (relative < _ROUNDOFF)) & (relative < 4 * _LOOSEST)
    return float(relative[is_noise].max(initial=0))


def _jitter(levels: Values) -> float:
    """The width of the runs, if all values lie in tight ones at even steps; else 0."""
    gaps = np.diff(levels)
    if len(gaps) < 5:
        return 0.0
    runs = _Runs.of(levels, gaps <= _TIGHT * np.partition(gaps, -2)[-2])
    step = runs.room.min()
    on_lattice = np.count_nonzero((runs.sizes > 1) & (runs.room < 1.01 * step)) >= 3
    return float(runs.widths.max()) if on_lattice and runs.widths.max() <= _TIGHT * step else 0.0


def _merged(values: Values, relative: float, absolute: float) -> Values:
    """Each run as its median row, or as a short decimal if one is within the noise."""
    inside = (values > 0) & (values < np.inf)
    levels, counts = tally(values[inside])
    # The rows that were not probed may lie a few widths further out.
    tolerance = 4 * (relative * levels if relative else np.full(len(levels), absolute))
    runs, through = _Runs.of(levels, np.diff(levels) <= tolerance[1:]), np.cumsum(counts)
    middles = through[runs.firsts + runs.sizes - 1] - np.add.reduceat(counts, runs.firsts) / 2
    chosen = levels[np.searchsorted(through, middles)]
    tidy = _shortened(chosen)
    chosen = np.where(abs(tidy - chosen) <= tolerance[runs.firsts], tidy, chosen)
    merged = values.copy()
    merged[inside] = chosen[np.searchsorted(levels[runs.firsts], values[inside], "right") - 1]
    return merged


def _shortened(x: Values) -> Values:
    """The nearest numbers of `_TIDY_DIGITS` digits; powers of ten up to 10²² are exact."""
    decimals = (_TIDY_DIGITS - 1 - np.floor(np.log10(x))).clip(-22, 22)
    up, down = 10.0 ** decimals.clip(min=0), 10.0 ** (-decimals).clip(min=0)
    return np.rint(x * up / down) * down / up
