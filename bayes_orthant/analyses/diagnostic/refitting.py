"""Fitting the start again: to what the rows stand for, and to many replicates at once."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.data.cells import Cells
from bayes_orthant.data.recording.column import Recording
from bayes_orthant.errors import FitError
from bayes_orthant.laws.families.interval import BoundedMargin
from bayes_orthant.numerics.progress import progress
from bayes_orthant.starts import Beta, Margin, Start

_BATCH_VALUES = 250_000
_DOUBT = 1.0  # nats that a rival reading must gain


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
