"""Samples of one column from a margin, recorded as the user's was: the null hypothesis on cells.

One model serves any record that says nothing of the value beyond its cell. On the scale u = F(x),
values are seen at the rate W(u) = Σ_i w_i / P(window_i) over the windows that hold u. Of that rate,
g_i = w_i / P(cell_i) is reported as the i-th censored or heaped row, wherever in its cell u lies,
and what is left over is reported as a value. A replicate costs the same at any n.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_orthant.analyses.diagnostic.grid import Counts, Grid, Levels, Rows, rates
from bayes_orthant.analyses.diagnostic.null import (
    batch_slices,
    likeliest,
    refitted,
    refitted_batches,
    thinned,
    whole_counts,
)
from bayes_orthant.data.recording.column import Recording
from bayes_orthant.data.rows import tally
from bayes_orthant.data.sample import Sample
from bayes_orthant.errors import DataError, FitError
from bayes_orthant.numerics.progress import progress
from bayes_orthant.starts import Independent, Margin, Start

LEAST_HELD = 1e-3  # A smaller part of an observation counts as none.
_BALANCING_STEPS = 10
_PARTS = 3  # of a survey. With more, the noise of their design effects costs power.
_MOST_ROWS = 3000  # distinct ones; a refit of censored rows takes time in proportion


class Counted(NamedTuple):
    """For b samples, the fit's levels at the edges, and what each cell holds and should hold."""

    levels: Levels
    held: Counts
    expected: Counts


@dataclass(frozen=True, eq=False)
class ColumnNull:
    """The hypothesis that the rows come from `margin`, which is refitted unless it is `known`.

    The rows on point masses are held as they are. `rows` are the others, or a `share` of them.
    """

    margin: Margin
    known: bool
    recording: Recording
    grid: Grid
    rows: Rows
    share: float

    @staticmethod
    def of(start: Start, data: Sample, rng: np.random.Generator) -> "ColumnNull":
        """The hypothesis for a sample of one column. A cap that has no point mass censors it."""
        recording = data.recording[0] if data.recording[0].points else data.recording[0].uncapped
        margin, recording = likeliest(_margin(start), start.known, recording)
        cells = recording.off_points(recording.fine_cells)
        grid = Grid.of(margin, cells, recording.rounding, recording.points)
        rows, share = grid.rows(cells), 1.0
        if data.survey:
            share = 1 / _greatest_unit(data)
            # Systematic sampling of rows in order adds hardly any noise to the survey's own.
            counts = np.diff(np.floor(np.cumsum(share * rows.weights) + rng.random()), prepend=0)
        else:
            counts = whole_counts(rows.weights, rng)
        if not counts.any():
            raise DataError(
                "The rows off the point masses weigh less than one observation, which is too "
                "little to test. Check the weights, or give more rows."
            )
        if len(counts) > _MOST_ROWS:
            share *= min(_MOST_ROWS / counts.sum(), 1)
            counts = thinned(counts, _MOST_ROWS, rng)
        rows = rows._replace(weights=counts).take(counts > 0)
        return ColumnNull(margin, start.known, recording, grid, rows, share)

    @property
    def start(self) -> Independent:
        return Independent((self.margin,), () if self.known else (0,))

    @cached_property
    def has_only_values(self) -> bool:
        """Whether no row is censored, truncated or heaped."""
        return self.recording.stated.is_plain and bool(
            (self.rows.past - self.rows.first == 1).all()
        )

    @cached_property
    def observed(self) -> Counted:
        """The user's sample under the margin itself."""
        return self._counted(self.rows, self.margin)

    def with_points(
        self, counts: Counts
    ) -> tuple[Float[np.ndarray, "k 1"], Float[np.ndarray, "b k"]]:
        """The cells' values and these counts of them, followed by the point masses and theirs."""
        stated = self.recording.stated
        points = stated.take(self.recording.on_points(stated))
        held = np.tile(points.weights * self.share, (len(counts), 1))
        return np.append(self.grid.values, points.lower)[:, None], np.hstack([counts, held])

    def completed(self, data: Sample) -> Sample:
        """The sample as values, with each row spread over its cell as the margin would have it."""
        values, (weights,) = self.with_points(self.observed.held)
        # A cell that straddles an edge may be written as a value beyond it.
        (low, high), seen = data.schema.supports[0].window, data.values[data.weights > 0]
        beyond = ((values < low) | (values > high)) & ~np.isin(values, self.recording.points)
        values = np.where(beyond & (values > 0), values.clip(seen.min(), seen.max()), values)
        order = np.argsort(values[:, 0])
        order = order[weights[order] > LEAST_HELD]
        return replace(data, values=values[order], weights=weights[order], limits={}, kept=None)

    def bootstrap(self, replicates: int, rng: np.random.Generator) -> tuple[Counted, list[Counted]]:
        """The user's sample and its replicates, less those to which the start has no fit."""
        own = self.rows._replace(weights=self.rows.weights[None])
        reports, size = self._reports, round(self.rows.weights.sum())
        batches: list[Counted] = []
        for part in batch_slices(replicates, len(reports.first)):
            counts = rng.multinomial(size, reports.weights, len(range(replicates)[part])) * 1.0
            batches += self._fitted(reports._replace(weights=counts), rng)
        return next(self._fitted(own, None), self.observed), batches

    def _fitted(self, samples: Rows, rng: np.random.Generator | None) -> Iterator[Counted]:
        """Values are fitted all at once, and censored rows a sample at a time.

        The estimator need only be the same for the user's sample and for the replicates. Those come
        with a generator, to draw the entries of their values.
        """
        if self.recording.stated.is_plain:
            occupied = samples.weights > 0
            order = np.argsort(~occupied, axis=1, kind="stable")[:, : occupied.sum(axis=1).max()]
            values = self.grid.values[(samples.first + samples.past - 1) // 2][order.T, None]
            weights = np.take_along_axis(samples.weights, order, axis=1).T
            for part, start in refitted_batches(self.start, values, weights, None):
                yield self._counted(samples._replace(weights=samples.weights[part]), _margin(start))
            return
        for weights in progress(samples.weights, "Refitting the start"):
            rows = samples._replace(weights=weights).take(weights > 0)
            rows = rows if rng is None else self._with_entries(rows, rng)
            with suppress(FitError):
                cells = self.grid.cells(rows)
                yield self._counted(
                    rows, self.margin if self.known else refitted(self.margin, cells)
                )

    def _counted(self, rows: Rows, margin: Margin) -> Counted:
        """A row is held in parts over its cell, and expected in parts over its window."""
        weights = np.atleast_2d(rows.weights)
        levels = self.grid.levels(margin) + np.zeros((len(weights), 1))
        held = rates(rows.first, rows.past, weights, levels)
        entries, places = np.unique(rows.entered, return_inverse=True)
        totals = weights @ (places[:, None] == np.arange(len(entries)))
        seen = rates(entries, np.full_like(entries, len(self.grid.values)), totals, levels)
        return Counted(levels, held * np.diff(levels), seen * np.diff(levels))

    @cached_property
    def _reports(self) -> Rows:
        """What an observation may be, with its probability: a wide row, or a value in some cell."""
        (levels, _, expected), has_values = self.observed, self.recording.stated.exact.any()
        masses = np.diff(levels[0])
        wide = self.rows.take(self.rows.past - self.rows.first > has_values)
        weights, widths = wide.weights, levels[0, wide.past] - levels[0, wide.first]
        # The wide rows may not claim more than is seen; without values, they claim it all.
        for _ in range(_BALANCING_STEPS):
            claimed = rates(wide.first, wide.past, weights[None], levels)[0] * masses
            is_claimed = claimed > 1e-6 * expected[0]
            scale = np.divide(expected[0], claimed, out=np.zeros_like(claimed), where=is_claimed)
            scale = np.minimum(scale, 1 if has_values else np.inf)
            integral = np.append(0, np.cumsum(scale * masses))
            weights = weights * (integral[wide.past] - integral[wide.first]) / widths
        cells = np.arange(len(masses))
        entered = np.minimum(self.rows.entered.min(), cells)
        # With no chance exactly 0, roundoff cannot change which random numbers a draw uses.
        chances = np.append(weights, expected[0] - scale * claimed).clip(1e-13)
        first, past, entered = map(np.append, wide[:3], (cells, cells + 1, entered))
        return Rows(first, past, entered, chances / chances.sum())

    def _with_entries(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """Each value takes the entry of a random row that was at risk in its cell."""
        entries, at_risk = self._at_risk
        if len(entries) == 1:
            return rows
        is_value = rows.past - rows.first == 1
        values, wide = rows.take(is_value), rows.take(~is_value)
        counts = rng.multinomial(values.weights.astype(int), at_risk[values.first])
        value, entry = np.nonzero(counts)
        first = values.first[value]
        drawn = first, first + 1, np.minimum(entries[entry], first), counts[value, entry]
        return Rows(*map(np.append, wide, drawn))

    @cached_property
    def _at_risk(self) -> tuple[np.ndarray, Float[np.ndarray, "cells entries"]]:
        """The distinct entries, and the share of each among the rows at risk in each cell."""
        rows, size = self.rows, len(self.grid.values)
        entries, places = np.unique(rows.entered, return_inverse=True)
        leaving = np.zeros((size + 1, len(entries)))
        np.add.at(
            leaving, (np.where(rows.past < size, rows.past, rows.first), places), rows.weights
        )
        leaving[size] += 1e-9 * leaving.sum(axis=0)  # Where no row is left, any will do.
        staying = np.cumsum(leaving[::-1], axis=0)[::-1][1:]
        at_risk = staying * (entries <= np.arange(size).clip(entries[0])[:, None])
        return entries, at_risk / at_risk.sum(axis=1, keepdims=True)


def _greatest_unit(data: Sample) -> float:
    """The mean unit of the range of values that a survey saw least of.

    Divided by it, the weights vary nowhere much more than frequencies would.
    """
    order = np.argsort(data.values[:, 0])
    weights, units = data.weights[order], data.units[order]
    parts = (_PARTS * (np.cumsum(weights) - weights) / data.size).astype(int)
    means = tally(parts, weights * units)[1] / tally(parts, weights)[1]
    return round(float(means.max()), 9)  # Equal weights give exactly 1.


def _margin(start: Start) -> Margin:
    (margin,) = start.independent().margins or ()
    assert margin is not None
    return margin
