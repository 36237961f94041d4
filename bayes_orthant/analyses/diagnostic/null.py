"""Samples like the user's, drawn from the start and refitted: the parametric bootstrap."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr

from bayes_orthant.analyses.diagnostic.rounding import Rounding, before_rounding, infer_rounding
from bayes_orthant.data.support import Support
from bayes_orthant.errors import FitError
from bayes_orthant.laws.base import quantiles
from bayes_orthant.laws.margin_block import MarginBlock
from bayes_orthant.laws.mixture import Points
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.numerics.progress import progress
from bayes_orthant.starts import Independent, Margin, Start

_CELLS = 1024
_FURTHEST_SCORE = 6.5
_BATCH_VALUES = 250_000
_REDRAWS = 30

Samples = tuple[Float[np.ndarray, "k b d"], Float[np.ndarray, "k b"]]  # values and weights
Limits = tuple[Float[np.ndarray, "k b"], Float[np.ndarray, "k b"]]


class Batch(NamedTuple):
    """b samples side by side, and the start fitted to each.

    The start's parameters have shape (b,), unless b is 1 or they are known.
    """

    values: Float[np.ndarray, "k b d"]
    weights: Float[np.ndarray, "k b"]
    start: Start


@dataclass(frozen=True, eq=False)
class Null:
    """The hypothesis that `rows` are drawn from `start` and then rounded.

    What the start says nothing of is held as it is in `rows`: the values on point masses, and
    the columns without a margin, whose rounding is None.
    """

    start: Start
    rows: Float[np.ndarray, "k d"]
    atoms: tuple[bool, ...]
    supports: tuple[Support, ...]
    roundings: tuple[Rounding | None, ...]

    @classmethod
    def of(
        cls,
        start: Start,
        rows: Float[np.ndarray, "k d"],
        weights: Float[np.ndarray, " k"],
        atoms: tuple[bool, ...],
        supports: tuple[Support, ...] = (),
    ) -> "Null":
        """The hypothesis for weighted rows, to which the start has been fitted."""
        margins = list(start.independent().margins or ())
        null = cls(start, rows, atoms, supports or (Support(),) * len(atoms), ())
        roundings: list[Rounding | None] = []
        for j, (margin, x) in enumerate(zip(margins, rows.T, strict=True)):
            if margin is None:
                roundings.append(None)
                continue
            counts = weights * ~null.held(x, j)
            if not counts.any():
                roundings.append(Rounding())
                continue
            roundings.append(how := infer_rounding(x, counts, margin, atoms[j]))
            if isinstance(start, Independent) and j in start.fitted:
                margins[j] = before_rounding(margin, x, counts, how)
        if isinstance(start, Independent):
            start = Independent(tuple(margins), start.fitted)
        return replace(null, start=start, roundings=tuple(roundings))

    @property
    def modelled(self) -> list[int]:
        """The columns that have a margin."""
        return [j for j, how in enumerate(self.roundings) if how is not None]

    @property
    def points(self) -> Points:
        """The values of each column that have a point mass."""
        pairs = zip(self.supports, self.atoms, strict=True)
        return tuple((0.0, *support.piles) if atom else support.piles for support, atom in pairs)

    def held(self, x: Float[np.ndarray, "*m"], column: int) -> Bool[np.ndarray, "*m"]:
        """Whether values of a column lie on its point masses."""
        return np.isin(x, self.points[column])

    def rounding(self, column: int) -> Rounding:
        """How a column is recorded; exactly, if it has no margin."""
        return self.roundings[column] or Rounding()

    def draw(
        self, start: Start, copies: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "k copies d"]:
        """Samples from `start`, recorded as the rows were."""
        columns = self.modelled
        values = np.repeat(self.rows, copies, axis=0)
        law = start if len(columns) == len(self.atoms) else start.marginal(columns)
        free = np.array([~self.held(values[:, j], j) for j in columns])
        pending = np.arange(len(values))
        for _ in range(_REDRAWS):
            draws, lost = law.sample(rng, len(pending)).T, np.zeros(len(pending), bool)
            for j, x, wanted in zip(columns, draws, free[:, pending], strict=True):
                how, (low, high) = self.rounding(j), self.supports[j].window
                x = np.minimum(x, 1e300)
                recorded = how.record(x)
                unseen = (
                    (x < how.cut) | (recorded < low) | (recorded > high) | self.held(recorded, j)
                )
                values[pending[wanted], j] = recorded[wanted]
                lost |= wanted & unseen
            if not len(pending := pending[lost]):
                break
        return values.reshape(len(self.rows), copies, -1)

    def bounds(self, values: Float[np.ndarray, "k b d"], column: int) -> Limits:
        """The intervals that one column of a batch stands for."""
        return self.rounding(column).bounds(values[..., column])

    def observed(self) -> Samples:
        """The user's sample, as the values and weights of a batch."""
        return self.rows[:, None], np.ones((len(self.rows), 1))

    def replicated(self, count: int, rng: np.random.Generator) -> Samples:
        """The values and weights of `count` samples under the hypothesis."""
        return self.draw(self.start, count, rng), np.ones((len(self.rows), count))

    def bootstrap(self, replicates: int, rng: np.random.Generator) -> tuple[Batch, list[Batch]]:
        """The user's sample and its replicates, less those to which the start has no fit."""
        sample = self.observed()
        observed = next(self._fitted(*sample), Batch(*sample, self.start))
        values, weights = self.replicated(replicates, rng)
        size = max(_BATCH_VALUES // self.rows.size, 1)
        return observed, [
            batch
            for i in progress(range(0, replicates, size), "Refitting the start")
            for batch in self._fitted(values[:, i : i + size], weights[:, i : i + size])
        ]

    def _fitted(
        self, values: Float[np.ndarray, "k b d"], weights: Float[np.ndarray, "k b"]
    ) -> Iterator[Batch]:
        if not (self.start.known or isinstance(self.start, Independent)):
            fits = self.start.refit_each(values.swapaxes(0, 1), weights.T, self.atoms)
            yield from (Batch(values[:, [i]], weights[:, [i]], f) for i, f in enumerate(fits) if f)
            return
        count, start = values.shape[1], None
        with suppress(FitError):
            samples = (values[:, 0], weights[:, 0])
            samples = (values.swapaxes(0, 1), weights.T) if count > 1 else samples
            start = self.start.refit(*samples, self.atoms)
        if start is not None:
            yield Batch(values, weights, start)
        elif count > 1:
            for half in (slice(count // 2), slice(count // 2, None)):
                yield from self._fitted(values[:, half], weights[:, half])


@dataclass(frozen=True, eq=False)
class CellNull(Null):
    """The hypothesis for one long column, counted in cells: a replicate costs the same at any n.

    Attributes:
        rows: a value for each cell. Each point mass is a cell of its own.
        low, high: the cells' limits.
        counts, expected: the user's observations in each cell, and the start's.
    """

    low: Float[np.ndarray, " k"]
    high: Float[np.ndarray, " k"]
    counts: Float[np.ndarray, " k"]
    expected: Float[np.ndarray, " k"]

    @classmethod
    def counting(cls, null: Null, weights: Float[np.ndarray, " n"]) -> "CellNull":
        """Cells that are even in the start's normal scores, and never split a rounding step."""
        (margin,) = null.start.independent().margins or ()
        how = null.rounding(0)
        assert margin is not None
        edges = _edges(margin, how)
        low, high = np.append(how.cut, edges), np.append(edges, np.inf)
        centres = how.record((low + np.append(edges, 2 * edges[-1] - low[-2])) / 2 + how.step / 8)
        masses = np.maximum(-np.diff(margin.sf(np.append(how.cut, high))), 0)
        low_end, high_end = null.supports[0].window
        masses[null.held(centres, 0) | (centres < low_end) | (centres > high_end)] *= 1e-100
        x = null.rows[:, 0]
        counts = np.bincount(np.searchsorted(edges, x), weights * ~null.held(x, 0), len(low))
        cells = np.stack([centres, low, high, counts, counts.sum() * masses / masses.sum()])
        cells = cells[:, ~null.held(centres, 0) | (counts > 0)]
        for point in null.points[0]:
            own = [point, point, point, *[weights[x == point].sum()] * 2]
            cells = np.insert(cells, np.searchsorted(cells[2], point), own, axis=1)
        return cls(
            null.start, cells[0, :, None], null.atoms, null.supports, null.roundings, *cells[1:]
        )

    def bounds(self, values: Float[np.ndarray, "k b d"], column: int) -> Limits:
        return self.low[:, None], self.high[:, None]

    def observed(self) -> Samples:
        return self.rows[:, None], self.counts[:, None]

    def replicated(self, count: int, rng: np.random.Generator) -> Samples:
        weights, free = np.tile(self.counts, (count, 1)), self.high > self.low
        if total := round(self.counts[free].sum()):
            weights[:, free] = rng.multinomial(total, self.expected[free] / total, count)
        return np.repeat(self.rows[:, None], count, axis=1), weights.T


def unfitted(start: Start) -> FitError:
    """The error for a bootstrap in which no replicate has a fit."""
    return FitError(
        f"The {start.name} start could not be refitted to any sample drawn from it. Give more "
        "data, or test a start with fewer parameters."
    )


def _edges(margin: Margin, how: Rounding) -> Float[np.ndarray, " cells-1"]:
    """The rising limits between cells."""
    levels = ndtr(np.linspace(-_FURTHEST_SCORE, _FURTHEST_SCORE, _CELLS))
    x = how.first + how.step * np.arange(_CELLS)
    below = margin.cdf(x + how.step / 2)
    if below[-1] >= levels[-1]:  # So few steps hold everything that a search is not needed.
        x = x[np.searchsorted(below, levels)]
    else:
        x = quantiles(ProductMixture(np.zeros(1), ((0,),), (MarginBlock.single(margin),)), levels)
    return np.unique(how.bounds(how.record(x))[1])


def whole_counts(
    weights: Float[np.ndarray, " n"], rng: np.random.Generator
) -> Float[np.ndarray, " n"]:
    """Weights as whole frequencies: a fraction is the chance of one more observation."""
    whole = np.floor(weights)
    return whole if (whole == weights).all() else whole + (rng.random(len(whole)) < weights - whole)


def subsample(
    counts: Float[np.ndarray, " n"], most: int, rng: np.random.Generator
) -> Int[np.ndarray, " m"]:
    """The rows of at most `most` observations, taken without replacement, in random order."""
    ends = np.cumsum(counts)
    total = int(min(ends[-1], 2**62))
    return np.searchsorted(ends, rng.choice(total, min(most, total), replace=False), side="right")
