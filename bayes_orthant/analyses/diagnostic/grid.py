"""A column's line cut into cells, on which any kind of record is a few places and a count."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr

from bayes_orthant.data.cells import Cells
from bayes_orthant.data.recording.steps import Rounding
from bayes_orthant.data.rows import tally
from bayes_orthant.starts import Margin

_FURTHEST_SCORE = 6.5
_FEWEST_CELLS, _MOST_CELLS = 256, 1024
_MOST_LIMITS = 256
_LEAST_MASS = 1e-12  # so that a row which the margin rules out still lies somewhere

Levels = Float[np.ndarray, "b cells+1"]
Counts = Float[np.ndarray, "b cells"]


class Rows(NamedTuple):
    """Row i lies from edge `first` to edge `past`, and was seen only beyond edge `entered`."""

    first: Int[np.ndarray, " k"]
    past: Int[np.ndarray, " k"]
    entered: Int[np.ndarray, " k"]
    weights: Float[np.ndarray, "*b k"]

    def take(self, rows: Bool[np.ndarray, " k"]) -> "Rows":
        return Rows(*(part[..., rows] for part in self))


class Grid(NamedTuple):
    """Edges from 0 to inf, what is written for a value between two, and whether it can be seen."""

    edges: Float[np.ndarray, " cells+1"]
    values: Float[np.ndarray, " cells"]
    possible: Bool[np.ndarray, " cells"]

    @staticmethod
    def of(margin: Margin, cells: Cells, rounding: Rounding, points: tuple[float, ...]) -> "Grid":
        """Cells that are even in the margin's normal scores, and split no rounding step.

        The rows' most common limits are edges too, and so are the ends of a rounded point mass.
        """
        size = int(np.clip(24 * np.sqrt(cells.weights.sum()), _FEWEST_CELLS, _MOST_CELLS))
        levels = ndtr(np.linspace(-_FURTHEST_SCORE, _FURTHEST_SCORE, size))
        steps = rounding.end + rounding.step * np.arange(size)
        needed = np.searchsorted(margin.cdf(steps), levels[-1]) + 1
        even = steps[:needed] if needed <= size else rounding.end_of(margin.ppf(levels))

        wide = cells.upper - cells.lower > 1.5 * rounding.step
        limits = np.concatenate([cells.lower[wide], cells.upper[wide], cells.entry])
        weights = np.concatenate([cells.weights[wide], cells.weights[wide], cells.weights])
        limits, uses = tally(limits[limits > 0], weights[limits > 0])
        common = limits[np.argsort(-uses, kind="stable")[:_MOST_LIMITS]]
        lower, upper = rounding.bounds(np.array(points))
        inner = np.unique(np.concatenate([even, common, lower, upper, [rounding.cut]]))
        inner = inner[(inner > 0) & (inner < 1e300)]
        # Edges that differ by roundoff are one, so that any unit gives the same cells.
        edges = np.append(0, inner[np.diff(inner, prepend=0) > 1e-12 * inner])

        widths = np.diff(edges)
        middles = edges + np.append(widths, max(widths[-1], rounding.step)) / 2
        on_point = ((lower < middles[:, None]) & (middles[:, None] <= upper)).any(axis=1)
        possible = (middles > rounding.cut) & ~on_point
        return Grid(np.append(edges, np.inf), rounding.record(middles), possible)

    def rows(self, cells: Cells) -> Rows:
        """The distinct rows, with each limit at its nearest edge and each value in its cell."""
        edges, size = self.edges, len(self.edges)
        halfway = edges[:-1] / 2 + np.minimum(edges[1:], 1.7e308) / 2
        first, past, entered = np.searchsorted(halfway, [cells.lower, cells.upper, cells.entry])
        own = np.searchsorted(edges[1:-1], cells.lower / 2 + cells.upper / 2)
        first, past = np.where(first < past, [first, past], [own, own + 1])
        entered = np.minimum(np.maximum(entered, self.possible.argmax()), first)
        keys, weights = tally(
            np.ravel_multi_index((first, past, entered), (size,) * 3), cells.weights
        )
        first, past, entered = np.unravel_index(keys, (size,) * 3)
        return Rows(first, past, entered, weights)

    def cells(self, rows: Rows) -> Cells:
        edges = self.edges
        return Cells(edges[rows.first], edges[rows.past], rows.weights, edges[rows.entered])

    def levels(self, margin: Margin) -> Levels:
        """The distribution function at the edges under each of b laws, given a possible cell."""
        below = np.pad(
            margin.cdf(self.edges[1:-1, None]).T, ((0, 0), (1, 1)), constant_values=(0, 1)
        )
        masses = np.diff(below).clip(0) * self.possible + 1e-300
        masses = masses / masses.sum(axis=1, keepdims=True) + _LEAST_MASS
        levels = np.cumsum(np.pad(masses, ((0, 0), (1, 0))), axis=1)
        return levels / levels[:, -1:]


def rates(
    first: Int[np.ndarray, " k"],
    past: Int[np.ndarray, " k"],
    weights: Float[np.ndarray, "b k"],
    levels: Levels,
) -> Counts:
    """Σ_i w_i / P(stretch_i) over the stretches that hold each cell.

    Times a cell's probability, that is its part of the weights, spread as the law would have them.
    """
    heights = weights / (levels[:, past] - levels[:, first])
    b, size = len(heights), levels.shape[1]
    offsets = size * np.arange(b)[:, None]
    rises, falls = (
        np.bincount((offsets + end).ravel(), heights.ravel(), b * size) for end in (first, past)
    )
    return np.cumsum((rises - falls).reshape(b, size), axis=1)[:, :-1].clip(0)
