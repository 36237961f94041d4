"""Samples from a margin, censored and truncated as the user's were.

One model serves any censoring that says nothing of the value beyond its cell. On the scale
u = F(x), values are seen at the rate W(u) = Σ_i w_i / P(window_i) over the windows that hold u.
Of that rate, g_i = w_i / P(cell_i) is reported as the i-th censored row, wherever in its cell u
lies, and what is left over is reported exactly.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.analyses.diagnostic.rounding import Rounding
from bayes_orthant.data.cells import Cells
from bayes_orthant.starts import Margin

_BALANCING_STEPS = 10
_TRIES = 30


def levels_of(cells: Cells, margin: Margin) -> Float[np.ndarray, "4 n"]:
    """The margin's cdf at each row's lower and upper limits, and at the two ends of its window."""
    below_exact = cells.lower - (margin.kind == "count")
    lower = np.where(cells.exact, below_exact, np.where(cells.lower > 0, cells.lower, -1))
    entry = np.where(cells.entry > 0, np.minimum(cells.entry, lower), -1)
    high = np.full(len(entry), cells.high)
    return margin.cdf(np.array([lower, np.minimum(cells.upper, high), entry, high]))


@dataclass(frozen=True, eq=False)
class CensoredNull:
    """The hypothesis that distinct rows of whole weights come from a margin."""

    rows: Cells
    margin: Margin
    rounding: Rounding

    def recorded(self, rows: Cells) -> Cells:
        """The rows with each exact value as the cell to which it was rounded."""
        if self.margin.kind == "count":
            return rows
        lower, upper = np.where(
            rows.exact, self.rounding.bounds(rows.lower), [rows.lower, rows.upper]
        )
        return replace(rows, lower=lower, upper=upper, entry=np.minimum(rows.entry, lower))

    def draw(self, rng: np.random.Generator) -> Cells:
        """One replicate, as it would be recorded."""
        rows, (edges, exact_masses, row_masses) = self.rows, self._masses
        masses = np.append(row_masses, exact_masses.sum())
        counts = rng.multinomial(round(rows.weights.sum()), masses / masses.sum())
        levels = np.interp(
            rng.random(counts[-1]) * masses[-1], np.append(0, exact_masses.cumsum()), edges
        )
        x = self.rounding.record(self.margin.ppf(levels.clip(1e-15, 1 - 1e-15)))
        drawn = Cells(
            np.append(rows.lower, x),
            np.append(rows.upper, x),
            np.append(counts[:-1], np.ones(len(x))),
            np.append(rows.entry, self._entries(x, rng)),
            rows.high,
        )
        return self.recorded(drawn.distinct())

    @cached_property
    def _masses(
        self,
    ) -> tuple[Float[np.ndarray, " k+1"], Float[np.ndarray, " k"], Float[np.ndarray, " n"]]:
        """Edges in u, the expected exact values between them, and the copies of each other row."""
        levels, rows = levels_of(self.rows, self.margin), self.rows
        edges, index = np.unique(levels, return_inverse=True)
        first, past, entered, end = index.reshape(4, -1)

        def rate(
            heights: Float[np.ndarray, " n"],
            starts: Int[np.ndarray, " n"],
            stops: Int[np.ndarray, " n"],
        ) -> Float[np.ndarray, " k"]:
            steps = np.bincount(starts, heights, len(edges)) - np.bincount(
                stops, heights, len(edges)
            )
            return np.cumsum(steps)[:-1].clip(0)

        widths = (levels[1] - levels[0]).clip(1e-9)
        seen = rate(rows.weights / (levels[3] - levels[2]).clip(1e-9), entered, end)
        heights = np.where(rows.exact, 0, rows.weights / widths)
        # The censored rows may not claim more than is seen; without exact rows, they claim it all.
        for _ in range(_BALANCING_STEPS):
            claimed = rate(heights, first, past)
            scale = np.divide(seen, claimed, out=np.zeros_like(seen), where=claimed > 1e-6 * seen)
            scale = np.minimum(scale, 1 if rows.exact.any() else np.inf)
            integral = np.append(0, np.cumsum(scale * np.diff(edges)))
            heights *= (integral[past] - integral[first]) / widths
        return edges, (seen - scale * claimed).clip(0) * np.diff(edges), heights * widths

    def _entries(
        self, x: Float[np.ndarray, " m"], rng: np.random.Generator
    ) -> Float[np.ndarray, " m"]:
        """For each exact value, the entry of a random row that was at risk there."""
        rows, entries = self.rows, np.full(len(x), self.rows.entry.min())
        if rows.entry.max() == rows.entry.min():
            return entries
        exits = np.where(rows.upper < np.inf, rows.upper, rows.lower)
        tries = rng.choice(len(exits), (len(x), _TRIES), p=rows.weights / rows.weights.sum())
        # Failing that, the row that left last before the value will do.
        merits = np.where(rows.entry[tries] < x[:, None], np.minimum(exits[tries], x[:, None]), -1)
        best = tries[np.arange(len(x)), merits.argmax(axis=1)]
        return np.where(merits.max(axis=1) >= 0, rows.entry[best], entries)
