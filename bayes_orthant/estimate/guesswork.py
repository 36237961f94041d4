"""Saying when an answer rests on values that censoring or truncation kept out of sight."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_orthant.data.cells import Cells, turnbull
from bayes_orthant.errors import DataWarning, warn
from bayes_orthant.laws.univariate import Univariate
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.axis import Vector

_MUCH = 0.05  # of an answer


@dataclass(frozen=True, eq=False)
class Observed:
    """The values of which a column's data can tell: from the lowest entry to the last follow-up.

    Attributes:
        crowding: if `last` is the greatest cutoff, the data's share in the last quarter before it.
    """

    name: str
    column: Univariate
    first: float
    last: float
    crowding: float | None = None

    @staticmethod
    def of(name: str, cells: Cells, column: Univariate) -> "Observed":
        last = cells.lower[cells.upper == np.inf].max(initial=-1)
        ends_open = last >= cells.upper[cells.upper < np.inf].max(initial=0)
        entry, crowding = cells.entry.min(), None
        if (top := cells.top.max()) < np.inf:
            last, ends_open, crowding = top, True, float(turnbull(cells, 1e-4).sf(0.75 * top))
        if column.kind == "count":  # The limits of counts lie halfway between two.
            entry, last = np.ceil(entry), np.floor(last)
        return Observed(name, column, float(entry), float(last) if ends_open else np.inf, crowding)

    @property
    def entry(self) -> float:
        """What every value that was seen exceeds. Half a step lies under the least count."""
        return self.first - (self.column.kind == "count") / 2

    @property
    def under(self) -> float:
        """The estimate's mass under the lowest entry."""
        if self.first <= self.column.bounds[0]:
            return 0.0
        return float(self.column.probability(np.array([[self.entry]]), above=False)[0])

    @property
    def past(self) -> float:
        """The estimate's mass past the last follow-up."""
        if self.last >= self.column.bounds[1]:
            return 0.0
        return float(self.column.probability(np.array([[self.last]]), above=True)[0])

    @property
    def guesses_under(self) -> bool:
        return self.under > _MUCH

    @cached_property
    def guesses_past(self) -> bool:
        """Whether much of the mean comes from past the last follow-up."""
        return self._share_past(np.positive, 0, np.inf) > _MUCH

    def warn_of_values(self, values: np.ndarray) -> None:
        low, high = self.column.bounds
        beyond = {
            f"under the lowest entry, {self.first:g}": (values > low) & (values < self.first),
            f"past {self._end}": (values > self.last) & (values < high),
        }
        for where, outside in beyond.items():
            if outside.any():
                warn(
                    f"Column {self.name!r}: {values[outside][0]:g} lies {where}, where the "
                    "data say nothing. The answer there comes from a parametric tail.",
                    DataWarning,
                )

    def warn_of_expectation(
        self,
        what: str,
        function: Callable[[Vector], Vector],
        low: float,
        high: float,
        conditional: bool,
    ) -> None:
        # The mass under the entry scales every probability, unless that is divided out.
        if self.guesses_under and not (conditional and low >= self.first * (1 - 1e-9)):
            warn(
                f"Column {self.name!r}: the {what} rests on a guess. {self._of_entry}", DataWarning
            )
        if self._share_past(function, low, high, conditional) > _MUCH:
            warn(f"Column {self.name!r}: the {what} rests on a guess. {self._of_end}", DataWarning)

    def describe(self) -> list[str]:
        guesses = [self._of_entry] * self.guesses_under + [self._of_end] * self.guesses_past
        return [f"The mean of {self.name} rests on a guess. {guess}" for guess in guesses]

    @property
    def _of_entry(self) -> str:
        return (
            f"The estimate puts {100 * self.under:.3g}% of its mass under the lowest entry, "
            f"{self.first:g}, where the data say nothing. They support conditional answers, such "
            f"as the mean of what exceeds it: expect(lb={self.first:.10g}, conditional=True)."
        )

    @property
    def _end(self) -> str:
        return (
            f"the {'last follow-up' if self.crowding is None else 'greatest cutoff'}, {self.last:g}"
        )

    @property
    def _of_end(self) -> str:
        remedy = f"the restricted mean: expect(lambda x: np.minimum(x, {self.last:.10g}))"
        if self.crowding is not None:
            remedy = f"the mean of what ends by then: expect(ub={self.last:.10g}, conditional=True)"
        return (
            f"The estimate puts {100 * self.past:.3g}% of its mass past {self._end}, where the "
            f"data say nothing. They support {remedy}."
        )

    @quiet
    def _share_past(
        self,
        function: Callable[[Vector], Vector],
        low: float,
        high: float,
        conditional: bool = False,
    ) -> float:
        """How much of E|function| depends on where past the last follow-up the mass lies."""
        # How much lies past a cutoff is a guess too, and it scales every probability.
        is_scaled = self.crowding is not None and not (conditional and high <= self.last)
        if is_scaled and max(self.past, self.crowding or 0) > _MUCH:
            return 1.0
        if not self.past or high <= self.last:
            return 0.0
        if low > self.last:
            return 1.0
        # Where it is constant beyond, as for a restricted mean, nothing does.
        beyond = np.nextafter(self.last, np.inf)
        at_end = function(np.array([beyond]))[0]
        guessed = self.column.expect(lambda x: abs(function(x) - at_end), beyond, high)
        if high < np.inf:
            guessed += abs(at_end) * self.column.probability(np.array([[high]]), above=True)[0]
        whole = self.column.expect(lambda x: abs(function(x)), low, high)
        return float(np.nan_to_num(np.divide(guessed, whole), nan=guessed > 0))
