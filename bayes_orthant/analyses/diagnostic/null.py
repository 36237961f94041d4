"""Samples like the user's, drawn from the start and refitted: the parametric bootstrap."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.data.cells import Cells
from bayes_orthant.data.recording.column import Recording
from bayes_orthant.data.recording.steps import Rounding
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.schema import Schema
from bayes_orthant.errors import FitError
from bayes_orthant.laws.families.interval import BoundedMargin
from bayes_orthant.laws.mixture import Points
from bayes_orthant.numerics.progress import progress
from bayes_orthant.starts import Beta, Independent, Margin, Start

_BATCH_VALUES = 250_000
_DOUBT = 1.0  # nats that a rival reading must gain
_REDRAWS = 30


def likeliest(margin: Margin, known: bool, recording: Recording) -> tuple[Margin, Recording]:
    """The family's fit to what the rows stand for, under the reading that suits it best."""

    def fitted(cells: Cells) -> Margin:
        with suppress(FitError):
            return margin if known or cells.is_plain else refitted(margin, cells)
        return margin

    def log_likelihood(law: Margin, cells: Cells) -> float:
        return float(cells.log_likelihoods(law) @ cells.weights)

    own = fitted(recording.to_fit)
    if rival := recording.rival:
        other = fitted(rival.to_fit)
        if log_likelihood(other, rival.to_fit) > log_likelihood(own, recording.to_fit) + _DOUBT:
            return other, rival
    return own, recording


def refitted(margin: Margin, cells: Cells) -> Margin:
    """The same family on the same window, fitted to cells."""
    if isinstance(margin, BoundedMargin):
        # It is a plain margin of the distance from its origin, seen only within the window.
        limits = np.maximum([cells.lower, cells.upper, cells.entry], margin._before)
        lower, upper, entry = (limits - margin.origin).clip(0)
        inner = Cells(lower, upper, cells.weights, entry, margin.high - margin.origin)
        return margin._of(refitted(margin.margin, inner))
    if isinstance(margin, Beta):
        return margin.fit_cells(cells, bounds=(margin.low, margin.high))
    return margin.fit_cells(cells)


def batch_slices(replicates: int, values_in_each: int) -> Iterable[slice]:
    size = max(_BATCH_VALUES // values_in_each, 1)
    parts = [slice(first, first + size) for first in range(0, replicates, size)]
    return progress(parts, "Refitting the start")


def refitted_batches(
    start: Start,
    values: Float[np.ndarray, "k b d"],
    weights: Float[np.ndarray, "k b"],
    atoms: tuple[bool, ...] | None,
) -> Iterator[tuple[Int[np.ndarray, " some"], Start]]:
    """Samples and their fits, many at once. A batch is halved until each has a fit or is alone."""
    pending = [np.arange(values.shape[1])]
    while pending:
        part = pending.pop()
        some = part if len(part) > 1 else part[0]
        try:
            yield part, start.refit(values.swapaxes(0, 1)[some], weights.T[some], atoms)
        except FitError:
            pending += np.array_split(part, 2)[::-1] if len(part) > 1 else []


class Batch(NamedTuple):
    """b samples side by side, and the start fitted to each.

    The start's parameters have shape (b,), unless b is 1 or they are known.
    """

    values: Float[np.ndarray, "k b d"]
    start: Start


@dataclass(frozen=True, eq=False)
class TableNull:
    """The hypothesis that `rows` are drawn from `start` and then rounded.

    What the start says nothing of is held as it is in `rows`: the values on point masses, and
    the columns without a margin.
    """

    start: Start
    rows: Float[np.ndarray, "k d"]
    atoms: tuple[bool, ...]
    schema: Schema
    roundings: tuple[Rounding, ...]

    @staticmethod
    def of(
        start: Start, data: Sample, rows: Float[np.ndarray, "k d"], atoms: tuple[bool, ...]
    ) -> "TableNull":
        """The hypothesis for some of a sample's rows, to all of which the start has been fitted."""
        margins = list(start.independent().margins or ())
        roundings: list[Rounding] = []
        fitted = start.fitted if isinstance(start, Independent) else ()
        for j, (margin, recording) in enumerate(zip(margins, data.recording, strict=True)):
            if margin is not None:
                margins[j], recording = likeliest(margin, j not in fitted, recording)
            how = recording.rounding
            if how.step and not atoms[j] and not rows[:, j].all():
                how = how._replace(least=0.0, cut=0.0)  # Zeros without a point mass are drawn too.
            roundings.append(Rounding() if margin is None else how)
        if isinstance(start, Independent):
            start = Independent(tuple(margins), fitted)
        return TableNull(start, rows, atoms, data.schema, tuple(roundings))

    @property
    def modelled(self) -> list[int]:
        """The columns that have a margin."""
        return [j for j, kind in enumerate(self.start.kinds) if kind]

    @property
    def points(self) -> Points:
        """The values of each column that have a point mass."""
        return self.schema.points(self.atoms)

    def draw(
        self, start: Start, copies: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "k copies d"]:
        """Samples from `start`, recorded as the rows were."""
        columns = self.modelled
        values = np.repeat(self.rows, copies, axis=0)
        law = start if len(columns) == len(self.atoms) else start.marginal(columns)
        free = np.array([~np.isin(values[:, j], self.points[j]) for j in columns])
        pending = np.arange(len(values))
        for _ in range(_REDRAWS):
            draws, lost = law.sample(rng, len(pending)).T, np.zeros(len(pending), bool)
            for j, x, wanted in zip(columns, draws, free[:, pending], strict=True):
                how, (low, high) = self.roundings[j], self.schema.supports[j].window
                x = np.minimum(x, 1e300)
                recorded = how.record(x)
                unseen = (x < how.cut) | (recorded < low) | (recorded > high)
                unseen |= np.isin(how.end_of(x), how.end_of(np.array(self.points[j])))
                values[pending[wanted], j] = recorded[wanted]
                lost |= wanted & unseen
            if not len(pending := pending[lost]):
                break
        return values.reshape(len(self.rows), copies, -1)

    def bootstrap(self, replicates: int, rng: np.random.Generator) -> tuple[Batch, list[Batch]]:
        """The user's sample and its replicates, less those to which the start has no fit."""
        own, values = self.rows[:, None], self.draw(self.start, replicates, rng)
        parts = batch_slices(replicates, self.rows.size)
        batches = [batch for part in parts for batch in self._fitted(values[:, part])]
        return next(self._fitted(own), Batch(own, self.start)), batches

    def _fitted(self, values: Float[np.ndarray, "k b d"]) -> Iterator[Batch]:
        weights = np.ones(values.shape[:2])
        if self.start.known or isinstance(self.start, Independent):
            fits = refitted_batches(self.start, values, weights, self.atoms)
            return (Batch(values[:, part], start) for part, start in fits)
        each = self.start.refit_each(values.swapaxes(0, 1), weights.T, self.atoms)
        return (Batch(values[:, [i]], start) for i, start in enumerate(each) if start)


def whole_counts(
    weights: Float[np.ndarray, " n"], rng: np.random.Generator
) -> Float[np.ndarray, " n"]:
    """Weights as whole frequencies: a fraction is the chance of one more observation."""
    whole = np.floor(weights)
    return whole if (whole == weights).all() else whole + (rng.random(len(whole)) < weights - whole)


def subsample(
    weights: Float[np.ndarray, " n"], most: int, rng: np.random.Generator
) -> Int[np.ndarray, " m"]:
    """The rows of at most `most` observations, taken without replacement, in random order."""
    ends = np.cumsum(whole_counts(weights, rng))
    total = int(min(ends[-1], 2**62))
    return np.searchsorted(ends, rng.choice(total, min(most, total), replace=False), side="right")


def thinned(
    weights: Float[np.ndarray, " n"], most: int, rng: np.random.Generator
) -> Float[np.ndarray, " n"]:
    """How often each row occurs in a `subsample`."""
    return np.bincount(subsample(weights, most, rng), minlength=len(weights)) * 1.0
