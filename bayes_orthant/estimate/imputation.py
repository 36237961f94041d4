"""Filling censored and missing cells with draws."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool

from bayes_orthant.data.censored import Censored, from_cells
from bayes_orthant.data.columns import library
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.schema import Schema
from bayes_orthant.data.table import TableLike, labels_of, unpack
from bayes_orthant.errors import DataError
from bayes_orthant.laws.base import Law, Points
from bayes_orthant.numerics.threads import one_blas_thread

if TYPE_CHECKING:
    import pandas as pd

    from bayes_orthant.estimate.base import Estimate

_MOST_COPIES = 20_000


@one_blas_thread()
def impute(estimate: "Estimate", data: TableLike, rng: np.random.Generator) -> TableLike:
    """`Estimate.impute`."""
    boxes = estimate.schema.boxes(data)
    x, rows = boxes.lower.copy(), np.flatnonzero(~boxes.exact.all(axis=1))
    for row in rows[estimate._log_boxes(boxes.rows(rows)) == -np.inf][:1]:
        raise DataError(
            f"The estimate holds row {row} impossible, so its other cells cannot be drawn. Look "
            "there for an unknown category, or a value outside the bounds."
        )
    if len(rows):
        x[rows] = estimate.law.complete(rng, boxes.rows(rows))
    return _in_container(data, estimate.schema, x, ~boxes.exact)


def _in_container(
    data: TableLike, schema: Schema, x: Points, hidden: Bool[np.ndarray, "m d"]
) -> TableLike:
    """A copy of the data with the columns that had hidden cells replaced."""
    columns = {
        j: schema.select([j]).decode(x[:, j]) for j in np.flatnonzero(hidden.any(axis=0)).tolist()
    }
    given = unpack(data)
    labels = labels_of(given)
    if labels is None:
        rows = np.asarray(schema.decode(x))
        if library(given) and len(schema.names) == 1:
            return _like(given, rows)
        if library(given):  # One row of a frame
            return type(given)(rows[0], index=schema.names, name=given.name)
        rows = rows.reshape(given.shape) if isinstance(given, np.ndarray) else rows
        return rows.tolist() if isinstance(data, list) else rows
    by_name = {str(label): label for label in labels}
    keys = [by_name[name] for name in schema.names] if set(schema.names) <= set(by_name) else labels
    if library(given) == "polars":
        return given.with_columns(*(_like(given[keys[j]], column) for j, column in columns.items()))
    copy = dict(given) if isinstance(given, Mapping) else given.copy()
    for j, column in columns.items():
        copy[keys[j]] = _like(given[keys[j]], column)
    if isinstance(data, list) and isinstance(data[0], Mapping):
        return [dict(zip(copy, row, strict=True)) for row in zip(*copy.values(), strict=True)]
    return copy


def _like(column: "pd.Series", values: np.ndarray) -> "pd.Series | np.ndarray | list":
    """The values in a column's own container, and in its type if that holds categories."""
    if not library(column):
        return values.tolist() if isinstance(column, list) else values
    if library(column) == "polars":
        new = type(column)(column.name, values.tolist())
        return new.cast(column.dtype) if str(column.dtype).startswith(("Enum", "Categ")) else new
    dtype = column.dtype if column.dtype == "category" else None
    return type(column)(values, index=column.index, name=column.name, dtype=dtype)


def filled_in(sample: Sample, law: Law) -> Sample:
    """The sample with fixed draws in its hidden cells, which therefore say little of the tail.

    A draw past a column's greatest limit stays censored there, or if none is, is put at that limit.
    A truncated column keeps its own cells. A row that stands for many is split, to get many draws.
    """
    sample = _split(sample)
    boxes, x, limits = sample.boxes, sample.values.copy(), {}
    rows = ~boxes.exact.all(axis=1) & (sample.weights > 0)
    x[rows] = law.complete(np.random.default_rng(0), boxes.rows(rows))
    for j, own in sample.limits.items():
        cells = sample.recording[j].stated
        last = np.where(cells.upper < np.inf, cells.upper, cells.lower).max()
        last = np.floor(last) if sample.schema.kinds[j] == "count" else last
        beyond, x[:, j] = x[:, j] > last, np.minimum(x[:, j], last)
        if cells.is_truncated:
            limits[j] = own
        elif beyond.any() and (cells.upper == np.inf).any():
            limits[j] = Censored(x[:, j], np.where(beyond, np.inf, x[:, j]))
    return replace(sample, values=x, limits=limits)


def _split(sample: Sample) -> Sample:
    """Each row with hidden cells as one row an observation, or as a share of `_MOST_COPIES`."""
    hidden = np.where(sample.boxes.exact.all(axis=1), 0, sample.weights / sample.units)
    copies = np.rint(hidden * _MOST_COPIES / max(hidden.sum(), _MOST_COPIES)).clip(1).astype(int)
    if copies.max() == 1:
        return sample
    rows = np.repeat(np.arange(len(copies)), copies)
    limits = {j: from_cells(own.cells().take(rows)) for j, own in sample.limits.items()}
    weights = (sample.weights / copies)[rows]
    return replace(sample, values=sample.values[rows], weights=weights, kept=None, limits=limits)
