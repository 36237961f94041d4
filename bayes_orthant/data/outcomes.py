"""Reading covariates or times together with one outcome for each row."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from bayes_orthant.data.checks import NamedColumn
from bayes_orthant.data.columns import as_column, library
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.table import Table, as_table
from bayes_orthant.data.validation import validate
from bayes_orthant.errors import DataError


def outcome_cells(outcome: ArrayLike, name: str, table: Table) -> NamedColumn:
    """The outcome as one more column of the table."""
    if isinstance(outcome, str):
        raise DataError(f"{name} is the text {outcome!r}. Give that column's values, one a row.")
    own = as_table(outcome)
    if len(own.columns) != 1 or len(own) != len(table):
        raise DataError(
            f"{name} has shape ({len(own)}, {len(own.columns)}), for {len(table)} rows. Give one "
            "value a row."
        )
    labelled = library(outcome) == "pandas" and own.index is not None and table.index is not None
    if labelled and not table.index.equals(own.index) and table.index.isin(own.index).all():
        raise DataError(
            f"{name} has the data's index in another order. Reindex it to match rows by label, or "
            f"pass {name}.to_numpy() to match them by position."
        )
    return NamedColumn(own.columns[0], own.names[0] if own.named else name, table)


def read_with_outcome(
    outcome: NamedColumn,
    kinds: list[str],
    classes: list[int | None],
    weights: ArrayLike | None,
    missing: str,
) -> tuple[Sample, NamedColumn]:
    """The validated table, and the outcome's cells in the rows that were kept."""
    table, d = outcome.table, len(kinds)
    # A stand-in takes part in the search for missing values, since the outcome may be negative.
    gaps = as_column(np.where(outcome.column.missing, np.nan, 0.5), outcome.name)
    both = replace(table, names=(*table.names, outcome.name), columns=(*table.columns, gaps))
    sample = validate(
        both, kinds=[*kinds, None], classes=[*classes, None], weights=weights, missing=missing
    )
    if sample.kept is not None:
        outcome = replace(outcome, column=outcome.column.take(sample.kept), rows=sample.kept)
    schema, values = sample.schema.select(range(d)), sample.values[:, :d]
    return replace(sample, schema=schema, values=values, reasons=sample.reasons[:d]), outcome
