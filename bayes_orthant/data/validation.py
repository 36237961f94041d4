"""From a table whose cells are not yet checked to a sample."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from bayes_orthant.data.cells import Cells
from bayes_orthant.data.censored import Censored, counted, limits_of
from bayes_orthant.data.checks import NamedColumn, outcome_cells
from bayes_orthant.data.columns import Column
from bayes_orthant.data.kinds import KINDS, infer_kind
from bayes_orthant.data.options import PerColumn, choice, per_column
from bayes_orthant.data.recording.digits import settled
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.schema import Schema
from bayes_orthant.data.table import TableLike, as_table
from bayes_orthant.data.weights import frequencies
from bayes_orthant.errors import DataError, DataWarning, warn

_FEW_OBSERVATIONS = 30


def read_sample(
    data: TableLike,
    *,
    kinds: PerColumn[str | None] = None,
    classes: Sequence[int | None] | None = None,
    weights: ArrayLike | None = None,
    missing: str = "raise",
    censoring: bool = False,
) -> Sample:
    """Check every cell of data in any container, and infer the kinds that are None or "auto".

    A censored column is refused unless `censoring` is true and it is the only one.

    >>> sample = read_sample({"visits": [0, 2, None, 1], "cost": [0, 9.5, 3, 4]}, missing="drop")
    >>> sample.schema.kinds, sample.size, sample.dropped
    (('count', 'continuous'), 3.0, 1)
    """
    table = as_table(data)
    choice(missing, ("raise", "drop"), "missing")
    given = [
        "auto" if kind is None else choice(kind, ("auto", *KINDS), "kinds")
        for kind in per_column(kinds, table.names, "kinds")
    ]
    columns = [NamedColumn(*pair, table) for pair in zip(table.columns, table.names, strict=True)]
    if weights is not None:
        columns.append(outcome_cells(weights, "weights", table))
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
    limits: dict[int, Censored] = {}
    may_be_censored = censoring and len(columns) == 1 and given[0] != "categorical"
    if may_be_censored and (censored := limits_of(columns[0].column)):
        columns = [replace(columns[0], column=Column(censored.column().values))]
        _check_informative(censored.cells(counts), table.names[0])
        limits[0], given[0] = censored, _censored_kind(censored, columns[0], given[0])

    each = zip(columns, given, per_column(classes, table.names, "classes"), strict=True)
    read, found, categories, reasons, noise = zip(
        *(_read(*own, counts) for own in each), strict=True
    )
    values = np.stack(read, axis=1, dtype=float)
    values += 0.0  # This turns -0.0 into 0.0.
    limits = {j: counted(own) if found[j] == "count" else own for j, own in limits.items()}
    limits = {j: own for j, own in limits.items() if not own.cells().take(counts > 0).is_plain}
    values.flags.writeable = counts.flags.writeable = False
    schema = Schema(table.names, found, categories, table.named, noise=noise)
    sample = Sample(schema, values, counts, dropped, notes + scaling, reasons, kept, limits)
    if scaling:
        _warn_if_tabulated(sample)
    return sample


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


def _check_informative(cells: Cells, name: str) -> None:
    """Refuse limits that every law further out would suit better."""
    cells = cells.take(cells.weights > 0)
    lower, upper = cells.lower, cells.upper
    for one_sided, side in ((upper == np.inf, "above"), ((lower == 0) & (upper > 0), "under")):
        if one_sided.all():
            raise DataError(
                f"Column {name!r} is censored in every row, from row 0 on: each value lies "
                f"anywhere {side} a limit, so no distribution can be estimated. Give some exact "
                "or bracketed values, and check that 1 marks a value that was seen."
            )
    if cells.entry.any() and (np.where(upper < np.inf, upper, lower) == cells.entry).all():
        raise DataError(
            f"Column {name!r} has every value at its entry, from row 0 on, so no time was spent at "
            "risk. Give as entry the value above which a row could be seen, or use a finer unit."
        )


def _warn_if_tabulated(sample: Sample) -> None:
    """Shares in a table of brackets or counts do not say how many observations it holds."""
    stated, kind = sample.recording[0].stated, sample.schema.kinds[0]
    if len(sample.schema.kinds) > 1 or len(stated) < np.count_nonzero(sample.weights):
        return
    gaps = np.diff(stated.lower)
    evenly_spaced = len(gaps) > 2 and np.allclose(gaps, gaps[0])
    is_table = kind != "continuous" or evenly_spaced or not stated.exact.any()
    if is_table and sample.size < _FEW_OBSERVATIONS:
        warn(
            f"The weights of column {sample.schema.names[0]!r} are not whole numbers, so they "
            f"count as only n = {sample.size:.3g} observations, and the fit need not follow them "
            "closely. If they are shares of a table, multiply them by its number of observations "
            "and round.",
            DataWarning,
        )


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


class _Read(NamedTuple):
    """One column's numbers or codes, and what `Schema` and `Sample` say of it."""

    values: Float[np.ndarray, " n"]
    kind: str
    categories: tuple[Hashable, ...] | None
    reason: str
    noise: float = 0.0


def _read(
    cells: NamedColumn, kind: str, classes: int | None, weights: Float[np.ndarray, " n"]
) -> _Read:
    reason = ""
    if kind == "auto" and classes is not None:
        kind = "categorical"
    if kind == "auto" and cells.column.labels is not None:
        cells.check_labels_are_meant()
        kind, reason = "categorical", "declared categories" if cells.column.declared else "labels"
    if kind == "categorical":
        codes, categories = cells.categories(classes)
        return _Read(codes, kind, categories, reason)
    values = cells.numbers(
        f"A {kind} column holds numbers: correct the cell, or use kinds='categorical' and a "
        "kernel for categories."
    )
    if values.min() < 0 or values.max() == np.inf:
        cells.refuse(np.isinf(values), "an infinite value, {},", "Correct it or remove the row.")
        cells.refuse_negative(values)
    given, values = values, settled(values)
    noise = 0.0 if values is given else float(np.max(abs(given - values) / values.clip(1e-300)))
    if kind == "auto":
        kind, reason = infer_kind(values, weights)
    elif kind == "count":
        cells.refuse(
            values != np.rint(values),
            "a fraction, {},",
            "Counts are whole: round it, or use kinds='continuous' and a continuous kernel.",
        )
    return _Read(values, kind, None, reason, noise)
