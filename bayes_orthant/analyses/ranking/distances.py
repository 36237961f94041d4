"""Kolmogorov's and Anderson and Darling's distances between a law and the data's step curve."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_orthant.data.cells import Cells, Steps, turnbull
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.axis import Vector
from bayes_orthant.numerics.tails import Tails, log_complement
from bayes_orthant.starts import Margin

_COUNTS_BETWEEN = 2000  # at most so many counts that were not observed enter a sum


@dataclass(frozen=True, eq=False)
class Empirical:
    """The data's own cdf, or Turnbull's estimate, given that a value could have been seen.

    For a continuous column that also leaves out the zeros.
    """

    cells: Cells
    counts: bool

    @cached_property
    def steps(self) -> Steps:
        return turnbull(self.cells)

    @cached_property
    def floor(self) -> float:
        """Every value that could have been seen lies above this."""
        entry = float(self.cells.entry.min())
        return -1.0 if self.counts and entry == 0 else entry

    @quiet
    def log_tails(self, law: Margin, x: Vector) -> Tails:
        """The law's tails under the same condition."""
        below, above = law.log_tails(np.append(x, self.floor))
        if (top := self.cells.top.max()) < self.cells.high:
            beyond = np.minimum(law.log_tails(np.array([top]))[1] - above, 0)
            above = above + log_complement(np.nan_to_num(beyond, neginf=-np.inf))
        elif above[-1] == 0:
            return below[:-1], above[:-1]
        above = np.minimum(above[:-1] - above[-1], 0)
        return log_complement(above), above

    @quiet
    def distances(self, law: Margin) -> tuple[float, float]:
        """sup |Fₙ − F| and n ∫ (Fₙ − F)²/(F(1 − F)) dF, over the values at which Fₙ is known."""
        exact = self.steps.lower == self.steps.upper
        closed = self.steps.masses[self.steps.upper < np.inf].sum()
        in_steps = not self.counts and self.steps.masses[exact].sum() >= closed / 2
        gap, integral = self._between_steps(law) if in_steps else self._at_edges(law)
        return float(gap), float(self.cells.weights.sum() * max(integral, 0))

    def _between_steps(self, law: Margin) -> tuple[float, float]:
        """Fₙ is level from one step to the next, where the integral has a closed form."""
        steps = self.steps
        starts, ends = np.append(self.floor, steps.upper), np.append(steps.lower, np.inf)
        passed = np.append(0, np.cumsum(steps.masses))[starts < np.inf]
        left = np.append(np.cumsum(steps.masses[::-1])[::-1], 0)[starts < np.inf]
        starts, ends = starts[starts < np.inf], ends[starts < np.inf]
        # The law may have point masses too, so a stretch ends just short of the next step.
        ends = np.where(ends < np.inf, np.maximum(np.nextafter(ends, 0), starts), np.inf)
        tails = self.log_tails(law, np.append(starts, ends))
        below, above = (tail.reshape(2, -1) for tail in tails)
        rise = np.where((passed > 0) & (below[1] > below[0]), passed**2 * (below[1] - below[0]), 0)
        fall = np.where((left > 0) & (above[0] > above[1]), left**2 * (above[0] - above[1]), 0)
        cdf = np.exp(below)
        return np.abs(cdf - passed).max(), np.sum(rise + fall - (cdf[1] - cdf[0]))

    def _at_edges(self, law: Margin) -> tuple[float, float]:
        """For counts and brackets: a sum over edges, each with half the mass on its two sides."""
        steps = self.steps
        edges = steps.upper[steps.upper < np.inf]
        if self.counts:
            between = np.linspace(edges[0], max(edges[-1], steps.lower[-1]), _COUNTS_BETWEEN)
            edges = np.concatenate([edges, edges - 1, between.round()])
        else:
            edges = np.append(edges, steps.lower[steps.lower < steps.upper])
        edges = np.unique(edges[edges > self.floor])
        below, above = self.log_tails(law, np.concatenate([[self.floor], edges, [np.inf]]))
        by_below = below[2:] + log_complement(below[:-2] - below[2:])
        by_above = above[:-2] + log_complement(above[2:] - above[:-2])
        below, above = below[1:-1], above[1:-1]
        gaps = np.abs(np.exp(above) - steps.sf(edges))
        terms = 2 * np.log(gaps) + np.where(below < above, by_below, by_above) - below - above
        return gaps.max(), np.nansum(np.exp(terms)) / 2
