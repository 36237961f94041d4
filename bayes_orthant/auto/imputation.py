"""Cells as weighted points, which is what a kernel needs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_orthant.auto.grid import mesh_for
from bayes_orthant.data.cells import Cells
from bayes_orthant.data.rows import quantiles
from bayes_orthant.data.turnbull import turnbull
from bayes_orthant.starts import Margin

_MOST_POINTS = 256  # for all the intervals together
# A family can put nearly all of its mass under the lowest entry, on no evidence.
_MOST_HIDDEN = 0.9


class Imputed(NamedTuple):
    """Points in rising order that stand for the cells.

    Attributes:
        weights: they sum to the number of observations, plus those under the lowest entry.
        widths: the resolution of the record at each point; 0 among exact values.
        spacings: the length of the line that each point stands for; 0 for an exact value.
    """

    x: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    widths: Float[np.ndarray, " n"]
    spacings: Float[np.ndarray, " n"]

    def quantile(self, levels: list[float], values: np.ndarray | None = None) -> np.ndarray:
        """Weighted quantiles of x, or of other values, one for each x."""
        return quantiles(self.x if values is None else values, self.weights, levels)


def imputed(cells: Cells, pilot: Margin | None, tolerance: float = 1e-8) -> Imputed:
    """Self-consistent weights (Efron's, Turnbull's), placed within their intervals by a pilot law.

    An interval gets about one point for each observation that it holds, at even levels of the
    pilot. So the pilot also carries on where the data say nothing.
    """
    if cells.exact.all() and not cells.entry.any():
        return Imputed(cells.lower, cells.weights, 0 * cells.lower, 0 * cells.lower)
    n, steps = cells.weights.sum(), turnbull(cells, tolerance)
    held = steps.masses > 1e-3 * min(1, cells.weights.min()) / n  # over a thousandth of a row
    lower, upper, masses = steps.lower[held], steps.upper[held], steps.masses[held]
    if (entry := cells.entry.min()) > 0 and pilot is not None:
        hidden = min(float(pilot.cdf(entry) / max(pilot.cdf(cells.high), 1e-300)), _MOST_HIDDEN)
        if hidden * n > 0.01:  # a hundredth of a row
            lower, upper = np.append(0, lower), np.append(entry, upper)
            masses = np.append(hidden / (1 - hidden), masses)

    counts = np.where(lower < upper, np.rint(masses * min(n, _MOST_POINTS)), 1)
    counts = counts.clip(1, _MOST_POINTS // 2).astype(int)
    interval = np.repeat(np.arange(len(counts)), counts)
    firsts = np.cumsum(counts) - counts
    within = (np.arange(counts.sum()) - firsts[interval] + 0.5) / counts[interval]
    # Between the mesh's edges the pilot is taken as uniform. A trace of mass keeps it invertible.
    mesh = np.union1d(mesh_for(cells), np.append(lower, upper[upper < np.inf]))
    levels = np.cumsum(1e-10 * 0.5 ** np.cumsum(mesh > lower[-1]).clip(max=20))
    levels += 0 if pilot is None else np.maximum.accumulate(pilot.cdf(mesh))
    first, last = np.interp([lower, upper], mesh, levels)[:, interval]
    x = np.interp(first + within * (last - first), levels, mesh)
    x = x.clip(lower[interval], upper[interval])

    # One wide interval among narrow ones, as under a detection limit, is no coarse record.
    lengths = np.pad(np.minimum(upper, 1e300) - lower, 1)
    widths = np.minimum(lengths[1:-1], np.maximum(lengths[:-2], lengths[2:]))
    weights = (n * masses / counts)[interval]
    # Where the pilot crowds points towards 0, each stands for no more than what lies under it.
    return Imputed(x, weights, widths[interval], np.minimum((widths / counts)[interval], 2 * x))
