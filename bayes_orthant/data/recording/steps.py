"""The step to which a column is rounded, as a number and as a rule for new values."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bayes_orthant.data.rows import collapse, tally

Levels = Float[np.ndarray, " k"]
"""A column's distinct values in order, or how many rows each holds."""

LEAST_WIDTH_IN_STEPS = 0.6
"""Bumps this many rounding steps wide merge into a curve with a ripple of 0.2%."""

_NOISE = 1e-12  # Values closer than this, relative to their size, were meant to be equal.
_CHANCE_TIES = 1e-4  # The share of repeats that millions of unrounded floats show by chance.
_MOST_GAPS = 20_000
_MOST_DIVISIONS = 100
_FEWEST_DIFFERENCES = 12
Values = Float[np.ndarray, "*m"]

_SLACK = 0.01  # in steps: a lattice is not known more closely


def resolution(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The typical rounding step of each column, 0 if it has no ties; shape (d,).

    Give the raw rows, or the distinct rows with their weights: without those, the ties of one
    column cannot be seen. Zeros are ignored, since they are tied without any rounding. A column
    with one positive value gets a tenth of it.

    >>> resolution(np.array([[0.1], [0.1 + 0.2], [0.3], [0.2], [0.7]])).round(9)
    array([0.1])
    """
    columns = np.asarray(values, dtype=np.float64).reshape(len(values), -1).T
    return np.array([step_of(*tally(column, weights)) for column in columns])


def step_of(levels: Levels, counts: Levels) -> float:
    """`resolution` of one column, from its `tally`."""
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


def lattice(levels: Levels, counts: Levels) -> Lattice:
    """The points to which a column was rounded, from its `tally`; it needs no ties.

    The step is the largest that divides nearly all gaps, or else the `resolution`.

    >>> lattice(np.array([0.25, 0.75, 2.25, 3.25, 4.75]), np.ones(5))
    Lattice(step=0.5, offset=0.25)
    """
    step = _common_divisor(levels, counts) or step_of(levels, counts)
    if not step:
        return Lattice()
    offset = float(levels[np.argmax(counts)] % step)
    return _earlier_lattice(levels, counts, step) or Lattice(step, offset)


def _common_divisor(levels: Levels, counts: Levels) -> float:
    gaps = np.diff(levels)
    gaps = gaps[gaps > 1e-9 * levels[1:]]
    if len(gaps) < (1 if counts.max(initial=0) > 1 else 4):
        return 0.0
    steps = gaps.min() / np.arange(1, _MOST_DIVISIONS + 1)
    multiples = gaps[:: 1 + len(gaps) // 500] / steps[:, None]
    whole = (np.abs(multiples - np.rint(multiples)) < 1e-3) & (multiples < 1e6)
    return float(steps[whole.mean(axis=1) > 0.9].max(initial=0))


def _earlier_lattice(levels: Levels, counts: Levels, step: float) -> Lattice | None:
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


def copies(x: Levels, counts: Levels, step: float) -> float:
    """How many observations are worth one, as in quasi-likelihood: 1 unless rows were copied.

    Ties are presumed to be rounding if the values fill a lattice, and else to be copies. The
    presumption gives way as far as the scatter of neighbouring counts demands.
    """
    all_copies = float(counts @ counts / counts.sum())
    if all_copies <= 1 or len(x) < _FEWEST_DIFFERENCES + 6:
        return 1.0
    sparse = np.median(np.diff(x)) > 3 * _common_divisor(x, counts)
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


def fills_lattice(levels: Levels, counts: Levels) -> bool:
    """Whether most rows have a neighbour one rounding step away, so that ties are no copies."""
    gaps = abs(np.diff(levels))
    support = np.minimum(counts[1:], counts[:-1])
    step = np.quantile(gaps, 0.5, weights=support, method="inverted_cdf")
    return bool(np.average(abs(gaps - step) < 0.01 * step, weights=support) > 0.5)


def rows_fill_lattice(
    rows: Float[np.ndarray, "n d"],
    weights: Float[np.ndarray, " n"],
    steps: Float[np.ndarray, " d"],
    continuous: Bool[np.ndarray, " d"],
) -> bool:
    """`fills_lattice` for a table: in some continuous column, with the other cells equal."""
    steps = np.where(continuous, steps, 1)
    if not continuous.any() or not steps.all():
        return False
    # The odd offset keeps values off the cuts, whether they lie at whole or at half steps.
    cells = np.floor(np.minimum(rows / steps, 1e15) + 0.382)
    for move in np.eye(len(steps))[continuous]:
        both = np.vstack([cells, cells + move])
        own, moved = collapse(both, np.ones(len(both)))[2].reshape(2, -1)
        if np.average(np.isin(moved, own), weights=weights) > 0.5:
            return True
    return False


class Rounding(NamedTuple):
    """Cells that end at `end`, `end` + `step` and so on; a step of 0 keeps values exact.

    Attributes:
        short: how far the value that is written falls short of its cell's end.
        least: the least value that is written.
        cut: what lies under this would round to 0, and so is not among the positive values.
    """

    step: float = 0.0
    end: float = 0.0
    short: float = 0.0
    least: float = float(np.finfo(float).tiny)
    cut: float = 0.0

    @staticmethod
    def on(lattice: Lattice, upward: float, lowest: float) -> "Rounding":
        """The rounding to a lattice, in a column whose positive cells start at `lowest`."""
        step, short = lattice.step, lattice.step * (1 - upward) / 2
        end = (lattice.offset + short - _SLACK * step) % step + _SLACK * step
        if end - short > _SLACK * step:
            return Rounding(step, end, short, end - short)
        return Rounding(step, end, short, end / 2, end if lowest > end / 2 else 0.0)

    def end_of(self, x: Values) -> Values:
        """The upper end of the cell that holds x."""
        if not self.step:
            return x
        return self.end + self.step * np.ceil((x - self.end) / self.step - 1e-6).clip(0)

    def bounds(self, x: Values) -> tuple[Values, Values]:
        """The cell (lower, upper] that holds x."""
        if not self.step:
            return x, x
        upper = self.end_of(x)
        return np.where(upper > self.end, upper, 0) - self.step, upper

    def record(self, x: Values) -> Values:
        """What is written down for x."""
        return np.maximum(self.end_of(x) - self.short, self.least)


WHOLE_NUMBERS = Rounding(step=1.0, end=0.5, short=0.5, least=0.0)
