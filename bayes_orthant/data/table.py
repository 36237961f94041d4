"""Arrays, frames and mappings as one table of named columns."""

import os
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence, ValuesView
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bayes_orthant.data.censored import Censored, as_censored
from bayes_orthant.data.columns import Column, as_array, as_column, library
from bayes_orthant.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

MAX_COLUMNS = 100
TableLike: TypeAlias = "ArrayLike | Mapping[str, ArrayLike] | pd.DataFrame | Censored | Table"
"""Rows of observations or of query points: an array, a Series, a frame or a dict of columns."""


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of equal length whose cells are not yet checked.

    Attributes:
        names: the columns' names; "x0", "x1", ... if the input had none.
        named: whether the names are the input's own.
        columns: the cells.
        index: a pandas index, for messages.
        notes: what was left out when the table was read from a file.
        jumps: each (row, line) of that file at which their offset changes, and one past the end.
    """

    names: tuple[str, ...]
    named: bool
    columns: tuple[Column, ...]
    index: Any = None
    notes: tuple[str, ...] = ()
    jumps: Sequence[tuple[int, int]] = ()

    def __len__(self) -> int:
        return len(self.columns[0].values) if self.columns else 0

    def place(self, row: int) -> str:
        """Where a row is, in the terms by which its owner would look for it."""
        label = row if self.index is None else self.index[row : row + 1].tolist()[0]
        if (jumps := self.jumps) and jumps[-1][0] == len(self) and label in range(len(self)):
            first, line = jumps[bisect_right(jumps, label, key=lambda jump: jump[0]) - 1]
            return f"row {row} (line {line + label - first} of the file)"
        same = isinstance(label, int) and label == row
        return f"row {row}" if same else f"row {row} (index {label!r})"


def as_table(data: TableLike) -> Table:
    """Take observations from a list, an array, a Series, a frame or a dict of columns.

    >>> as_table({"rain": [0.0, 2.5], "sky": ["clear", "grey"]}).names
    ('rain', 'sky')
    """
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike):
        raise DataError("The data are a text or a path. Read a file with bo.read_table(path).")
    data = unpack(data)
    if isinstance(data, np.ndarray) and data.ndim == 0:
        raise DataError(
            f"The data are a single {type(data.item()).__name__}. "
            "Give a list, an array of shape (n,) or (n, d), or a data frame."
        )
    # Before converting, since transposed data may have very many columns.
    if len(getattr(data, "shape", ())) == 2:
        _check_shape(*data.shape, named=not isinstance(data, np.ndarray))
    table = tabulate(data)
    _check_shape(len(table), len(table.names), named=True)
    return table


def _check_shape(n: int, d: int, *, named: bool) -> None:
    if n == 0 or d == 0:
        raise DataError(f"The data are empty: {n} rows and {d} columns. Give some observations.")
    if d > n and (d > MAX_COLUMNS or (not named and (d > 10 or d > 2 * n))):
        raise DataError(
            f"The data have shape ({n}, {d}), more columns than rows. Rows are observations: "
            "transpose the data (data.T)"
            + ("." if d > MAX_COLUMNS else ", or give a data frame if this shape is meant.")
        )
    if d > MAX_COLUMNS:
        raise DataError(f"The data have {d} columns; the limit is {MAX_COLUMNS}. Choose fewer.")


def unpack(data: Any) -> Any:
    """Reduce any container to a frame, a Series, a mapping of columns or an array."""
    if library(data) == "polars" and hasattr(data, "collect"):
        return data.collect()
    if library(data) or isinstance(data, Mapping):
        return data
    if (censored := as_censored(data)) is not None:
        return censored
    if isinstance(data, list | tuple) and any(as_censored(item) is not None for item in data[:100]):
        return dict(enumerate(data))
    if hasattr(data, "toarray"):
        data = data.toarray()
    if isinstance(data, Iterator | ValuesView):
        data = list(data)
    if isinstance(data, list | tuple) and data and isinstance(data[0], Mapping):
        if not all(isinstance(record, Mapping) for record in data):
            raise DataError("Only some of the rows are dicts. Give every row in the same form.")
        keys = dict.fromkeys(key for record in data for key in record)
        return {key: [record.get(key) for record in data] for key in keys}
    array = as_array(data)
    return {name: array[name] for name in array.dtype.names} if array.dtype.names else array


def labels_of(data: Any) -> list[object] | None:
    """The column labels of a frame or mapping; None for anything else."""
    if isinstance(data, Mapping):
        return list(data)
    return list(data.columns) if library(data) and len(data.shape) == 2 else None


def _column(cells: object, name: str) -> Column:
    censored = as_censored(cells)
    return as_column(cells, name) if censored is None else censored.column()


def tabulate(data: Any, keep: Sequence[int] | None = None) -> Table:
    """The table of unpacked data of any size, or of the columns at the positions `keep`."""
    from_pandas = library(data) == "pandas"
    labels = labels_of(data)
    if isinstance(data, np.ndarray):
        if data.ndim > 2:
            raise DataError(
                f"The array has shape {data.shape}. Reshape it to (n,) or (n, d), "
                "with one row for each observation."
            )
        cells = list(data.T) if data.ndim == 2 else [data]
        labels = list(range(len(cells)))
    elif labels is None:
        name = getattr(data, "name", None)
        cells, labels = [data], [0 if name is None or name == "" else name]
    elif from_pandas:
        cells = [column for _, column in data.items()]
    else:
        cells = [data[label] for label in labels]
    named = labels != list(range(len(labels)))
    keep = range(len(labels)) if keep is None else keep
    names = tuple(str(labels[j]) if named else f"x{j}" for j in keep)
    for name, count in Counter(names).items():
        if count > 1:
            raise DataError(f"{count} columns are named {name!r}. Give each its own name.")
    columns = tuple(_column(cells[j], name) for j, name in zip(keep, names, strict=True))
    for name, column in zip(names, columns, strict=True):
        if len(column.values) != len(columns[0].values):
            raise DataError(
                f"Column {name!r} has {len(column.values)} rows and column {names[0]!r} has "
                f"{len(columns[0].values)}. Give every column the same length."
            )
    if not (from_pandas and hasattr(data, "attrs")):
        return Table(names, named, columns)
    notes = data.attrs.get("notes")
    notes = tuple(map(str, notes)) if isinstance(notes, list | tuple) else ()
    return Table(names, named, columns, data.index, notes, data.attrs.get("file_lines", ()))
