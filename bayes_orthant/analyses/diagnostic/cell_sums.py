"""What censored rows hold of some functions of u = F(x), and what a margin expects them to hold.

A row holds the margin's mean of a function over its cell. It is expected to hold the mean over the
window in which it could be seen. If the margin is right, the difference has expectation 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import legvander

from bayes_orthant.analyses.diagnostic.censoring import levels_of
from bayes_orthant.analyses.diagnostic.smooth_test import MOST_DEGREE
from bayes_orthant.data.cells import Cells
from bayes_orthant.starts import Margin

BUMPS = np.linspace(0, 1, 25)
CUTS = np.array([0, 0.03, *np.linspace(0.1, 0.9, 9), 0.97, 1])
_GRID = np.linspace(0, 1, 1025)


@dataclass(frozen=True, eq=False)
class CellSums:
    """Legendre polynomials, bumps and steps on the stretch of u from `low` to `high`.

    Beyond that stretch, about which the rows say nothing, each function is constant.
    """

    low: float
    high: float
    bump_width: float

    @staticmethod
    def for_rows(cells: Cells, margin: Margin) -> "CellSums":
        lower, upper, entry, end = levels_of(cells, margin)
        first, last = sorted([upper.min(), lower.max()])
        # The cells at either end keep a share, so that they differ from their neighbours.
        room = (last - first) / 20 + 1e-9
        low, high = max(first - room, entry.min()), min(last + room, end[0])
        return CellSums(low, max(high, low + 1e-9), 0.3 * cells.weights.sum() ** -0.2)

    def scaled(self, u: Float[np.ndarray, "*m"]) -> Float[np.ndarray, "*m"]:
        return (u - self.low) / (self.high - self.low)

    def __call__(self, cells: Cells, margin: Margin) -> list[Float[np.ndarray, "2 k"]]:
        """The sums that are held and expected: for the polynomials, the bumps and the steps."""
        v, (values, integrals) = self.scaled(levels_of(cells, margin)), self._table
        v[1::2] = np.maximum(v[1::2], v[::2] + 1e-7 * (1 + np.abs(v[::2])))
        shares, step = cells.weights / (v[1::2] - v[::2]), np.searchsorted(_GRID[1:-1], v)
        at_ends = integrals[step] + (v - _GRID[step])[..., None] * values[step]
        sums = np.einsum("an,ank->ak", shares, at_ends[1::2] - at_ends[::2])
        return np.hsplit(sums, [MOST_DEGREE, MOST_DEGREE + len(BUMPS)])

    @cached_property
    def _table(self) -> tuple[Float[np.ndarray, "grid k"], Float[np.ndarray, "grid k"]]:
        """The functions on each step of the grid, and their integrals up to it."""
        v = (_GRID[1:] + _GRID[:-1]) / 2
        polynomials = legvander(2 * v - 1, MOST_DEGREE) * np.sqrt(
            2 * np.arange(MOST_DEGREE + 1) + 1
        )
        bumps = np.exp(-(((v[:, None] - BUMPS) / self.bump_width) ** 2) / 2)
        values = np.hstack([polynomials[:, 1:], bumps, v[:, None] < CUTS])
        return values, (np.cumsum(values, axis=0) - values) / len(v)
