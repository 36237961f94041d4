"""Reading covariates or times together with one outcome for each row."""

from dataclasses import replace

import numpy as np

from bayes_orthant.data.checks import NamedColumn
from bayes_orthant.data.columns import as_column
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.validation import read_sample
from bayes_orthant.data.weights import Weights


def read_with_outcome(
    outcome: NamedColumn,
    kinds: list[str],
    classes: list[int | None],
    weights: Weights,
    missing: str,
) -> tuple[Sample, NamedColumn]:
    """The validated table, and the outcome's cells in the rows that were kept."""
    table, d = outcome.table, len(kinds)
    # A stand-in takes part in the search for missing values, since the outcome may be negative.
    gaps = as_column(np.where(outcome.column.missing, np.nan, 0.5), outcome.name)
    both = replace(table, names=(*table.names, outcome.name), columns=(*table.columns, gaps))
    sample = read_sample(
        both, kinds=[*kinds, None], classes=[*classes, None], weights=weights, missing=missing
    )
    if sample.kept is not None:
        outcome = replace(outcome, column=outcome.column.take(sample.kept), rows=sample.kept)
    schema, values = sample.schema.select(range(d)), sample.values[:, :d]
    return replace(sample, schema=schema, values=values, reasons=sample.reasons[:d]), outcome
