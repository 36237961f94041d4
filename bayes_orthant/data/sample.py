"""The validated sample that every estimator starts from."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from bayes_orthant.data.cells import Cells, exact_cells
from bayes_orthant.data.censored import Censored
from bayes_orthant.data.checks import NamedColumn
from bayes_orthant.data.columns import Column
from bayes_orthant.data.kinds import KINDS, infer_kind
from bayes_orthant.data.options import PerColumn, choice, per_column
from bayes_orthant.data.schema import Schema
from bayes_orthant.data.table import Table, TableLike, as_table
from bayes_orthant.data.weights import frequencies, weight_cells
from bayes_orthant.errors import DataError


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
        censored: the limits of a censored column, whose `values` only stand in for the true ones.
    """

    schema: Schema
    values: Float[np.ndarray, "n d"]
    weights: Float[np.ndarray, " n"]
    dropped: int = 0
    notes: tuple[str, ...] = ()
    reasons: tuple[str, ...] = ()
    kept: Int[np.ndarray, " n"] | None = None
    censored: Censored | None = None

    @property
    def size(self) -> float:
        """The number of observations, n: the sum of the weights."""
        return float(self.weights.sum())

    def cells(self) -> Cells:
        """What each row says of the first column's value."""
        if self.censored is not None:
            return self.censored.cells(self.weights)
        return exact_cells(self.values[:, 0], self.weights)


def read_sample(
    data: TableLike,
    *,
    kinds: PerColumn[str | None] = "auto",
    weights: ArrayLike | None = None,
    missing: str = "raise",
) -> Sample:
    """Validate data in any container.

    >>> sample = read_sample({"visits": [0, 2, None, 1], "cost": [0, 9.5, 3, 4]}, missing="drop")
    >>> sample.schema.kinds, sample.size, sample.dropped
    (('count', 'continuous'), 3.0, 1)
    """
    return validate(as_table(data), kinds=kinds, weights=weights, missing=missing)


def validate(
    table: Table,
    *,
    kinds: PerColumn[str | None] = None,
    classes: Sequence[int | None] | None = None,
    weights: ArrayLike | None = None,
    missing: str = "raise",
    censoring: bool = False,
) -> Sample:
    """Check every cell, and infer the kinds that are None or "auto".

    A censored column is refused unless `censoring` is true and it is the only one.
    """
    choice(missing, ("raise", "drop"), "missing")
    given = [
        "auto" if kind is None else choice(kind, ("auto", *KINDS), "kinds")
        for kind in per_column(kinds, table.names, "kinds")
    ]
    columns = [NamedColumn(*pair, table) for pair in zip(table.columns, table.names, strict=True)]
    if weights is not None:
        columns.append(weight_cells(weights, table))
    columns, kept = _complete_rows(columns, missing)
    n = len(table) if kept is None else len(kept)
    dropped, notes = len(table) - n, table.notes
    if dropped:
        rows = "row with a missing value was" if dropped == 1 else "rows with missing values were"
        notes += (f"{dropped:,} {rows} left out.",)
    counts, scaling = (np.ones(n), ()) if weights is None else frequencies(columns.pop())

    columns = [
        cells if kind == "categorical" else cells.with_spelt_limits()
        for cells, kind in zip(columns, given, strict=True)
    ]
    censored = None
    limits = columns[0].column.limits
    if censoring and len(columns) == 1 and limits is not None and given[0] != "categorical":
        censored = _informative(Censored(*limits.T), counts, table.names[0])
        columns = [replace(columns[0], column=Column(columns[0].column.values))]
    if censored is not None:
        given = [_censored_kind(censored, columns[0], given[0])]

    values = np.empty((n, len(columns)))
    described = []
    for j, count in enumerate(per_column(classes, table.names, "classes")):
        column, *description = _read(columns[j], given[j], count, counts)
        np.add(column, 0.0, out=values[:, j])  # Adding 0 turns -0.0 into 0.0.
        described.append(description)
    found, categories, reasons = zip(*described, strict=True)
    values.flags.writeable = counts.flags.writeable = False
    schema = Schema(table.names, found, categories, table.named)
    return Sample(schema, values, counts, dropped, notes + scaling, reasons, kept, censored)


def _complete_rows(
    columns: list[NamedColumn], missing: str
) -> tuple[list[NamedColumn], Int[np.ndarray, " n"] | None]:
    incomplete = np.zeros(len(columns[0].table), dtype=bool)
    for cells in columns:
        absent = cells.column.missing
        if absent.all():
            raise DataError(
                f"Column {cells.name!r} has only missing values (NaN), from row 0 on. Leave it out."
            )
        if missing == "raise":
            remedy = "Fill it in, or pass missing='drop' to leave such rows out."
            cells.refuse(absent, "a missing value (NaN)", remedy)
        incomplete |= absent
    if not incomplete.any():
        return columns, None
    if incomplete.all():
        raise DataError("Every row has a missing value. Leave out the columns with the most.")
    kept = np.flatnonzero(~incomplete)
    return [NamedColumn(c.column.take(kept), c.name, c.table, kept) for c in columns], kept


def _informative(
    censored: Censored, weights: Float[np.ndarray, " n"], name: str
) -> Censored | None:
    """The limits if some law suits them best; None if the rows are plain exact values."""
    lower, upper = censored.lower[weights > 0], censored.upper[weights > 0]
    if (lower == upper).all() and not censored.entry.any():
        return None
    for one_sided, side in ((upper == np.inf, "above"), ((lower == 0) & (upper > 0), "under")):
        if one_sided.all():
            raise DataError(
                f"Column {name!r} is censored in every row, from row 0 on: each value lies "
                f"anywhere {side} a limit, so no distribution can be estimated. Give some exact "
                "or bracketed values, and check that 1 marks a value that was seen."
            )
    return censored


def _censored_kind(censored: Censored, cells: NamedColumn, kind: str) -> str:
    """Brackets and detection limits are of measurements; lifetimes may be counted in steps."""
    bracketed = (censored.lower < censored.upper) & (censored.upper < np.inf)
    if kind == "count":
        cells.refuse(
            bracketed,
            "a bracket",
            "Only exact and right-censored rows can be counts: leave out kinds.",
        )
    if kind == "auto" and (bracketed.any() or (censored.entry % 1).any()):
        return "continuous"
    return kind


def _read(
    cells: NamedColumn, kind: str, classes: int | None, weights: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, " n"], str, tuple[Hashable, ...] | None, str]:
    """One column's numbers or codes, its kind, its categories and the reason for its kind."""
    reason = ""
    if kind == "auto" and classes is not None:
        kind = "categorical"
    if kind == "auto" and cells.column.labels is not None:
        cells.check_labels_are_meant()
        kind, reason = "categorical", "declared categories" if cells.column.declared else "labels"
    if kind == "categorical":
        codes, categories = cells.categories(classes)
        return codes, kind, categories, reason
    values = cells.numbers(
        f"A {kind} column holds numbers: correct the cell, or use kinds='categorical' and a "
        "kernel for categories."
    )
    if values.min() < 0 or values.max() == np.inf:
        cells.refuse(np.isinf(values), "an infinite value, {},", "Correct it or remove the row.")
        cells.refuse_negative(values)
    if kind == "auto":
        kind, reason = infer_kind(values, weights)
    elif kind == "count":
        cells.refuse(
            values != np.rint(values),
            "a fraction, {},",
            "Counts are whole: round it, or use kinds='continuous' and a continuous kernel.",
        )
    return values, kind, None, reason
