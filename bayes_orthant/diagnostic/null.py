"""Samples like the user's, drawn from the start and refitted: the parametric bootstrap."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr

from bayes_orthant.diagnostic.rounding import Rounding, before_rounding, infer_rounding
from bayes_orthant.distributions.base import quantiles
from bayes_orthant.distributions.margin_block import MarginBlock
from bayes_orthant.distributions.product_mixture import ProductMixture
from bayes_orthant.errors import FitError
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

    What the start says nothing of is held as it is in `rows`: the zeros of columns with atoms,
    and the columns without a margin, whose rounding is None.
    """

    start: Start
    rows: Float[np.ndarray, "k d"]
    atoms: tuple[bool, ...]
    roundings: tuple[Rounding | None, ...]

    @classmethod
    def of(
        cls,
        start: Start,
        rows: Float[np.ndarray, "k d"],
        weights: Float[np.ndarray, " k"],
        atoms: tuple[bool, ...],
    ) -> "Null":
        """The hypothesis for weighted rows, to which the start has been fitted."""
        margins = list(start.independent().margins or ())
        roundings: list[Rounding | None] = []
        for j, (margin, x) in enumerate(zip(margins, rows.T, strict=True)):
            if margin is None:
                roundings.append(None)
                continue
            counts = weights * (x > 0) if atoms[j] else weights
            if not counts.any():
                roundings.append(Rounding())
                continue
            roundings.append(how := infer_rounding(x, counts, margin, atoms[j]))
            if isinstance(start, Independent) and j in start.fitted:
                margins[j] = before_rounding(margin, x, counts, how)
        if isinstance(start, Independent):
            start = Independent(tuple(margins), start.fitted)
        return cls(start, rows, atoms, tuple(roundings))

    @property
    def modelled(self) -> list[int]:
        """The columns that have a margin."""
        return [j for j, how in enumerate(self.roundings) if how is not None]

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
        roundings = [self.rounding(j) for j in columns]
        held = ((values == 0) & np.array(self.atoms))[:, columns]
        cuts = np.where(held, -np.inf, [how.cut for how in roundings])
        draws = law.sample(rng, len(values))
        for _ in range(_REDRAWS):
            if not (lost := (draws < cuts).any(axis=1)).any():
                break
            draws[lost] = law.sample(rng, len(values))[lost]
        for i, (j, how) in enumerate(zip(columns, roundings, strict=True)):
            values[:, j] = np.where(held[:, i], 0, how.record(np.minimum(draws[:, i], 1e300)))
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
        rows: a value for each cell. With an atom, the first cell is its zero.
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
        how, atom = null.rounding(0), null.atoms[0]
        assert margin is not None
        edges = _edges(margin, how)
        low, high = np.append(how.cut, edges), np.append(edges, np.inf)
        centres = how.record((low + np.append(edges, 2 * edges[-1] - low[-2])) / 2 + how.step / 8)
        masses = np.maximum(-np.diff(margin.sf(np.append(how.cut, high))), 0)
        x = null.rows[:, 0]
        positive = weights * (x > 0) if atom else weights
        counts = np.bincount(np.searchsorted(edges, x), positive, len(low))
        cells = np.stack([centres, low, high, counts, counts.sum() * masses / masses.sum()])
        if atom:
            zeros = weights.sum() - positive.sum()
            cells = np.column_stack([[0, 0, 0, zeros, zeros], cells])
        return cls(null.start, cells[0, :, None], null.atoms, null.roundings, *cells[1:])

    def bounds(self, values: Float[np.ndarray, "k b d"], column: int) -> Limits:
        return self.low[:, None], self.high[:, None]

    def observed(self) -> Samples:
        return self.rows[:, None], self.counts[:, None]

    def replicated(self, count: int, rng: np.random.Generator) -> Samples:
        weights, free = np.tile(self.counts, (count, 1)), self.high > 0
        if total := round(self.counts[free].sum()):
            weights[:, free] = rng.multinomial(total, self.expected[free] / total, count)
        return np.repeat(self.rows[:, None], count, axis=1), weights.T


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
