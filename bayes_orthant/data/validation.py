"""From a table whose cells are not yet checked to a sample."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.data.cells import Cells
from bayes_orthant.data.censored import Censored, counted, limits_of, with_holes
from bayes_orthant.data.checks import NamedColumn, outcome_cells
from bayes_orthant.data.columns import Column
from bayes_orthant.data.kinds import KINDS, infer_kind
from bayes_orthant.data.options import PerColumn, choice, per_column
from bayes_orthant.data.recording.digits import settled
from bayes_orthant.data.rows import quantiles, tally
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.schema import Schema
from bayes_orthant.data.table import TableLike, as_table
from bayes_orthant.data.weights import SurveyWeights, Weights, frequencies
from bayes_orthant.errors import DataError, DataWarning, warn

_FEW_OBSERVATIONS, _LARGE_WEIGHT = 30, 10
_REMEDIES = (
    "Fill it in, or pass missing='drop' to leave such rows out.",
    "Pass missing='keep' for a default fit that uses the rest of such rows. With missing='drop' "
    "they are left out, which is right only if they are like the others.",
)


def read_sample(
    data: TableLike,
    *,
    kinds: PerColumn[str | None] = None,
    classes: Sequence[int | None] | None = None,
    weights: Weights = None,
    missing: str = "raise",
    censoring: bool = False,
) -> Sample:
    """Check every cell of data in any container, and infer the kinds that are None or "auto".

    Censored cells, and missing ones that are to be kept, are refused unless `censoring` is true.

    >>> sample = read_sample({"visits": [0, 2, None, 1], "cost": [0, 9.5, 3, 4]}, missing="drop")
    >>> sample.schema.kinds, sample.size, sample.dropped
    (('count', 'continuous'), 3.0, 1)
    """
    table = as_table(data)
    choice(missing, ("raise", "drop", "keep") if censoring else ("raise", "drop"), "missing")
    given = [
        "auto" if kind is None else choice(kind, ("auto", *KINDS), "kinds")
        for kind in per_column(kinds, table.names, "kinds")
    ]
    columns = [NamedColumn(*pair, table) for pair in zip(table.columns, table.names, strict=True)]
    survey = isinstance(weights, SurveyWeights)
    if weights is not None:
        own = weights.values if isinstance(weights, SurveyWeights) else weights
        columns.append(outcome_cells(own, "weights", table))
    columns, kept = _usable_rows(columns, missing, len(given))
    n = len(table) if kept is None else len(kept)
    dropped, notes = len(table) - n, table.notes
    if dropped:
        rows = "row with a missing value was" if dropped == 1 else "rows with missing values were"
        if missing == "keep":
            rows = f"row(s) with nothing in them, from row {_first_gap(kept)} on, were"
            warn(f"{dropped:,} {rows} left out.", DataWarning)
        notes += (f"{dropped:,} {rows} left out.",)
    counts, scaling = (np.ones(n), ()) if weights is None else frequencies(columns.pop(), survey)

    each = zip(columns, given, per_column(classes, table.names, "classes"), strict=True)
    read, found, categories, reasons, noise, censored = zip(
        *(_read_with_limits(*own, counts, censoring) for own in each), strict=True
    )
    values = np.stack(read, axis=1, dtype=float)
    values += 0.0  # This turns -0.0 into 0.0.
    limits = {j: own for j, own in enumerate(censored) if own is not None}
    values.flags.writeable = counts.flags.writeable = False
    schema = Schema(table.names, found, categories, table.named, noise=noise)
    sample = Sample(schema, values, counts, dropped, notes + scaling, reasons, kept, limits, survey)
    if weights is not None and not survey:
        (_warn_if_tabulated if scaling else _warn_if_surveyed)(sample)
    return sample


def _first_gap(kept: Int[np.ndarray, " n"] | None) -> int:
    assert kept is not None
    return int(np.searchsorted(kept - np.arange(len(kept)), 1))


def _usable_rows(
    columns: list[NamedColumn], missing: str, width: int
) -> tuple[list[NamedColumn], Int[np.ndarray, " n"] | None]:
    """The first `width` columns are the data's own; any other holds their weights."""
    absent = np.array([cells.column.missing for cells in columns])
    for j, (cells, own) in enumerate(zip(columns, absent, strict=True)):
        if own.all():
            raise DataError(
                f"Column {cells.name!r} has only missing values (NaN), from row 0 on. Leave it out."
            )
        _check_open_ends(cells, missing)
        if missing == "raise" or (missing == "keep" and j >= width):
            cells.refuse(own, "a missing value (NaN)", _REMEDIES[width > max(j, 1)])
    unusable = absent[:width].all(axis=0) if missing == "keep" else absent.any(axis=0)
    if not unusable.any():
        return columns, None
    if unusable.all():
        raise DataError(
            "Every row has a missing value. Leave out the columns with the most, or in a default "
            "fit pass missing='keep'."
        )
    kept = np.flatnonzero(~unusable)
    return [NamedColumn(c.column.take(kept), c.name, c.table, kept) for c in columns], kept


def _check_open_ends(cells: NamedColumn, missing: str) -> None:
    """A row that lacks one limit is most likely open on that side, and must not be dropped."""
    if cells.column.limits is None:
        return
    lacks_lower, lacks_upper = np.isnan(cells.column.limits[:, :2].T)
    for lacks, what, remedy in (
        (
            lacks_upper & ~lacks_lower,
            "upper",
            "still running, or only known to be greater, write inf",
        ),
        (lacks_lower & ~lacks_upper, "lower", "only known to be under its upper limit, write 0"),
    ):
        try:
            advice = f"For a value that is {remedy} there: to ignore it would bias the estimate."
            cells.refuse(lacks, f"no {what} limit (NaN)", advice)
        except DataError as error:
            if missing == "raise":
                raise
            warn(str(error), DataWarning)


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


def _warn_if_surveyed(sample: Sample) -> None:
    """Large frequencies belong to values on a filled grid, and seldom to scattered ones."""
    weights = sample.weights[sample.weights > 0]
    if len(weights) < _FEW_OBSERVATIONS or np.quantile(weights, 0.1) < _LARGE_WEIGHT:
        return
    for j in np.flatnonzero(np.array(sample.schema.kinds) == "continuous"):
        gaps = np.diff(sample.recording[j].tally[0])
        if len(gaps) > len(weights) / 4 and np.quantile(gaps, 0.75) > 2.5 * gaps.min():
            warn(
                f"The weights are read as frequencies, so {len(weights):,} rows count as n = "
                f"{sample.size:,.0f}, though column {sample.schema.names[j]!r} hardly repeats. If "
                "they are survey weights, intervals will be far too narrow: pass "
                "weights=bo.SurveyWeights(w).",
                DataWarning,
            )
            break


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
    limits: Censored | None = None


def _read_with_limits(
    cells: NamedColumn,
    kind: str,
    classes: int | None,
    weights: Float[np.ndarray, " n"],
    censoring: bool,
) -> _Read:
    """Where a cell is missing, the column's median or commonest label stands in."""
    present, all_weights = ~cells.column.missing, weights
    if not present.all():
        rows = np.flatnonzero(present)
        places = rows if cells.rows is None else cells.rows[rows]
        cells, weights = replace(cells, column=cells.column.take(rows), rows=places), weights[rows]
        if not weights.any():
            raise DataError(f"Column {cells.name!r} has values only at weight 0. Leave it out.")
    cells = cells if kind == "categorical" else cells.with_spelt_limits()
    limits = limits_of(cells.column) if censoring and kind != "categorical" else None
    if limits is not None:
        cells = replace(cells, column=Column(limits.column().values))
        _check_informative(limits.cells(weights), cells.name)
        kind = _censored_kind(limits, cells, kind)
    read = _read(cells, kind, classes, weights)
    if limits is not None and read.kind == "count":
        limits = counted(limits)
    if not present.all():
        limits = with_holes(limits or Censored(read.values, read.values), present)
        levels, counts = tally(read.values, weights)
        typical = (
            levels[counts.argmax()] if read.categories else quantiles(levels, counts, [0.5])[0]
        )
        values = np.full(len(present), typical)
        values[present] = read.values
        read = read._replace(values=values)
    is_plain = limits is None or limits.cells().take(all_weights > 0).is_plain
    return read if is_plain else read._replace(limits=limits)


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
        remedy = "Correct it. If it is only known to exceed a limit, write it as >limit."
        cells.refuse(np.isinf(values), "an infinite value, {},", remedy)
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
