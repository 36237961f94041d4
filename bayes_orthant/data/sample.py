"""The validated sample that every estimator starts from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.data.boxes import Boxes
from bayes_orthant.data.cells import Cells, exact_cells
from bayes_orthant.data.censored import Censored
from bayes_orthant.data.recording.column import Recording
from bayes_orthant.data.rows import collapse_rows, tally
from bayes_orthant.data.schema import Schema
from bayes_orthant.data.support import Support


@dataclass(frozen=True, eq=False)
class Sample:
    """Finite, nonnegative observations.

    Attributes:
        schema: what the columns are.
        values: a read-only float64 copy in the input's order, categories as codes; shape (n, d).
        weights: the frequency of each row, possibly 0; shape (n,).
        dropped: how many rows were left out for missing values.
        notes: sentences on what was left out or rescaled.
        reasons: why each column's kind was inferred; "" where it was given.
        kept: the input's position of each row, if any were dropped.
        limits: of each column that has censored or missing cells, by position. There `values`
            only stand in for the true ones.
        survey: whether the weights are sampling weights, scaled to sum to Kish's effective size.
    """

    schema: Schema
    values: Float[np.ndarray, "n d"]
    weights: Float[np.ndarray, " n"]
    dropped: int = 0
    notes: tuple[str, ...] = ()
    reasons: tuple[str, ...] = ()
    kept: Int[np.ndarray, " n"] | None = None
    limits: Mapping[int, Censored] = field(default_factory=dict)
    survey: bool = False

    @property
    def size(self) -> float:
        """The number of observations, n: the sum of the weights."""
        return float(self.weights.sum())

    @property
    def units(self) -> Float[np.ndarray, " n"]:
        """The weight of one observation in each row: another sample would differ by whole ones.

        It is 1 for frequencies, but a surveyed row comes or goes with all of its weight. Their
        weighted mean is 1.
        """
        weights = self.weights
        if not self.survey:
            return np.ones(len(weights))
        return np.where(weights > 0, weights * (self.size / (weights @ weights)), 1)

    @property
    def is_incomplete(self) -> bool:
        """Whether this is a table with censored or missing cells."""
        return bool(self.limits) and self.values.shape[1] > 1

    @cached_property
    def boxes(self) -> Boxes:
        """What each row states of all its values."""
        cells = [self.cells(j) for j in range(self.values.shape[1])]
        return Boxes.of(
            np.transpose([c.lower for c in cells]), np.transpose([c.upper for c in cells])
        )

    def cells(self, column: int = 0) -> Cells:
        """What each row states of a column's value. The limits of a count lie between two."""
        if column not in self.limits:
            return exact_cells(self.values[:, column], self.weights)
        cells = self.limits[column].cells(self.weights)
        lower, entry = cells.lower, cells.entry
        # A value that equals its entry shows that this entry means "at least".
        inclusive = np.isin(entry, entry[cells.exact & (lower == entry)]) & (entry > 0)
        if self.schema.kinds[column] != "count":
            return replace(cells, entry=np.where(inclusive, np.nextafter(entry, 0), entry))
        lower = np.where(cells.exact | (lower == 0), lower, np.floor(lower) + 0.5)
        entry = np.where(entry > 0, np.floor(entry) + 0.5 - inclusive, 0)
        cutoff = cells.cutoffs_under(lambda cutoff: np.floor(cutoff) + 0.5)
        return replace(cells, lower=lower, entry=entry, cutoff=cutoff)

    @cached_property
    def recording(self) -> tuple[Recording, ...]:
        """For each column, what was rounded, heaped or capped."""
        found = []
        for j, (kind, support) in enumerate(
            zip(self.schema.kinds, self.schema.supports, strict=True)
        ):
            cells = self.cells(j).weighty()
            sampled = tally(cells.lower, 1.0 * cells.exact) if self.survey else None
            found.append(Recording(cells.distinct(), kind, support.piles, sampled=sampled))
        return tuple(found)

    @cached_property
    def distinct(self) -> tuple[Float[np.ndarray, "k d"], Float[np.ndarray, " k"]]:
        """The distinct rows of `values` in order, and their weights.

        Those of a survey are at most 1 a row, so that leaving one unit out removes all of it.
        """
        if self.survey:
            return collapse_rows(self.values, self.weights / self.weights.max())
        if self.values.shape[1] > 1 or self.limits:
            return collapse_rows(self.values, self.weights)
        levels, counts = self.recording[0].tally
        return levels[:, None], counts

    @property
    def steps(self) -> Float[np.ndarray, " d"]:
        """The step to which each column is rounded, 0 if it has no ties."""
        return np.array([recording.step for recording in self.recording])

    def with_supports(self, supports: Sequence[Support]) -> "Sample":
        """The same rows with other bounds, piles or edges. They are not sorted again."""
        if tuple(supports) == self.schema.supports:
            return self
        sample = replace(self, schema=replace(self.schema, supports=tuple(supports)))
        pairs = zip(self.recording, supports, strict=True)
        vars(sample)["recording"] = tuple(replace(own, points=s.piles) for own, s in pairs)
        return sample

    def select(self, columns: Sequence[int]) -> "Sample":
        """Some columns, in the order given."""
        return replace(
            self,
            schema=self.schema.select(columns),
            values=self.values[:, columns],
            reasons=tuple(self.reasons[j] for j in columns) if self.reasons else (),
            limits={k: self.limits[j] for k, j in enumerate(columns) if j in self.limits},
        )

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
