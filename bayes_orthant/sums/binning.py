"""Large samples as weighted bins.

A bin is replaced by its centre of mass, not by a grid point. So weights stay frequencies, a lone
point in a heavy tail stays exactly where it is, and empty bins cost nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_orthant.data.rows import collapse
from bayes_orthant.kernels.base import Kernel


class Bins(NamedTuple):
    """Centres (k, d), their weights (k,), and the bin of each row (n,)."""

    centres: np.ndarray
    weights: np.ndarray
    of_row: np.ndarray


def in_widths(kernel: Kernel, values: np.ndarray, h: float) -> np.ndarray:
    """∫ dx / width(x) up to each value: the scale on which every bump is one unit wide."""
    if not values.any():
        return np.zeros(len(values))
    knots = np.geomspace(values.min(where=values > 0, initial=np.inf), values.max(), 1024)
    middles = np.sqrt(knots[1:]) * np.sqrt(knots[:-1])
    # Near 0 a kernel such as the gamma is a power of the datum, so it bends on the scale of x.
    steps = np.diff(knots) / np.minimum(kernel.width(middles, h), 2 * middles)
    return np.interp(values, knots, np.append(0, np.cumsum(steps)))


def bin_rows(
    rows: np.ndarray, weights: np.ndarray, positions: Sequence[np.ndarray | None], step: float
) -> Bins:
    """Merge rows whose `positions` share a cell of the given step in every column.

    A column whose positions are None is kept exact, and so is the difference of 0 from the rest.
    """
    cells = [
        column if position is None else np.floor(position / step) + (column > 0)
        for column, position in zip(rows.T, positions, strict=True)
    ]
    _, totals, index = collapse(np.stack(cells, axis=1), weights)
    centres = np.empty((len(totals), rows.shape[1]))
    for j, position in enumerate(positions):
        if position is None:
            centres[index, j] = rows[:, j]
        else:
            centres[:, j] = np.bincount(index, weights * rows[:, j], len(totals)) / totals
    return Bins(centres, totals, index)
