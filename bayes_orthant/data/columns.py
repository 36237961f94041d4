"""One column from any library, as plain numbers or as coded labels."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from bayes_orthant.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

_MISSING_TYPES = {"NoneType", "NAType", "NaTType", "MaskedConstant"}


@dataclass(frozen=True, eq=False)
class Column:
    """Cells that are not yet checked.

    Attributes:
        values: float64 numbers with NaN for missing; or, if there are `labels`, positions
            in them with -1 for missing. It may share the caller's memory.
        labels: the distinct cells of a column that holds anything but numbers.
        declared: whether the labels are the levels of a categorical type.
        limits: if the column is censored, each row's lower limit, upper limit, entry (-1
            if none was given) and cutoff. Its `values` then only stand in for the true ones.
    """

    values: Shaped[np.ndarray, " n"]
    labels: tuple[Hashable, ...] | None = None
    declared: bool = False
    limits: Float[np.ndarray, "n 4"] | None = None

    @property
    def missing(self) -> Bool[np.ndarray, " n"]:
        return np.isnan(self.values) if self.labels is None else self.values < 0

    def spelt_numbers(self) -> Float[np.ndarray, " n"]:
        """The number that each cell holds or spells; NaN where there is none."""
        if self.labels is None:
            return self.values
        return np.array([*map(as_float, self.labels), np.nan])[self.values]

    def take(self, rows: Int[np.ndarray, " m"]) -> "Column":
        limits = None if self.limits is None else self.limits[rows]
        return Column(self.values[rows], self.labels, self.declared, limits)


def library(thing: object) -> str:
    """Which frame library made `thing`, if any, without importing either."""
    packages = {base.__module__.partition(".")[0] for base in type(thing).__mro__}
    return next((name for name in ("pandas", "polars") if name in packages), "")


def is_number(cell: object) -> bool:
    return isinstance(cell, Real | Decimal) and not isinstance(cell, bool)


def as_array(data: object) -> Shaped[np.ndarray, "..."]:
    """An array of the cells, in which numbers beside text stay numbers."""
    if isinstance(data, np.ndarray):
        return data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    try:
        array = np.asarray(data)
    except ValueError:
        return _ragged(data)
    return np.asarray(data, dtype=object) if array.dtype.kind in "US" else array


def _ragged(rows: Any) -> Shaped[np.ndarray, " n"]:
    sizes = [len(list(row)) if np.iterable(row) and not isinstance(row, str) else 1 for row in rows]
    for position, size in enumerate(sizes):
        if size != sizes[0]:
            raise DataError(
                f"The rows differ in length: row 0 has {sizes[0]} and row {position} has {size} "
                "values. Give every row one value for each column."
            )
    return np.fromiter(rows, dtype=object)


def as_column(cells: Any, name: str) -> Column:
    """Convert a Series, an array or a sequence. A scalar is one cell."""
    if library(cells) == "pandas" and hasattr(cells, "dtype"):
        return _from_pandas(cells, name)
    if library(cells) == "polars" and hasattr(cells, "dtype"):
        return _from_polars(cells, name)
    array = np.atleast_1d(as_array(cells))
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise DataError(f"Column {name!r} has shape {array.shape}. Give it one value a row.")
    if isinstance(array, np.ma.MaskedArray):
        numeric = array.dtype.kind in "iuf"
        cells = np.ma.getdata(array).astype(np.float64 if numeric else object)
        cells[np.ma.getmaskarray(array)] = np.nan
        array = cells
    _refuse_time_and_complex(array.dtype.kind, name)
    # JAX's narrow floats, such as bfloat16, are of kind "V".
    if array.dtype.kind in "iufV" and np.can_cast(array.dtype, np.float64, "same_kind"):
        return Column(array.astype(np.float64, copy=False))
    return _from_objects(array.tolist(), name)


def _refuse_time_and_complex(kind: str, name: str) -> None:
    problems = {
        "c": "complex numbers. Take their real part or their modulus",
        "M": "dates. Leave it out, or turn it into a number such as days since a start",
        "m": "durations. Divide them by a unit, such as np.timedelta64(1, 'D')",
    }
    if kind in problems:
        raise DataError(f"Column {name!r} holds {problems[kind]}.")


def _from_pandas(series: "pd.Series", name: str) -> Column:
    kind = series.dtype.kind
    if series.dtype.name == "category":
        coded = getattr(series, "array", series)
        return Column(np.asarray(coded.codes), _levels(coded.categories), declared=True)
    _refuse_time_and_complex(kind, name)
    if kind in "iuf":
        return Column(series.to_numpy(dtype=np.float64, na_value=np.nan))
    return _from_objects(series.tolist(), name)


def _from_polars(series: Any, name: str) -> Column:
    type_name = type(series.dtype).__name__
    if type_name in ("Enum", "Categorical"):
        seen = _from_objects(series.to_list(), name)
        if seen.labels is None:
            return seen
        # Only an Enum declares its levels: a Categorical may share them with other columns.
        levels = (
            series.dtype.categories.to_list()
            if type_name == "Enum"
            else sorted(seen.labels, key=str)
        )
        return Column(recode(seen, tuple(levels)), tuple(levels), declared=True)
    if type_name.startswith(("Int", "UInt", "Float")):
        return Column(series.cast(float).to_numpy())
    return _from_objects(series.to_list(), name)


def _levels(categories: Iterable[object]) -> tuple[Hashable, ...]:
    """Declared levels as plain Python values; intervals and the like go by their text."""
    return tuple(
        level if isinstance(level, str | int | float) else str(level)
        for level in map(_plain, categories)
    )


def _plain(cell: object) -> Hashable:
    if isinstance(cell, np.generic | np.ndarray) and cell.ndim == 0 and cell.dtype.kind not in "Mm":
        cell = cell.item()
    return cell.decode(errors="replace") if isinstance(cell, bytes) else cell


def _is_missing(cell: object) -> bool:
    return type(cell).__name__ in _MISSING_TYPES or (is_number(cell) and cell != cell)


def _from_objects(cells: list[object], name: str) -> Column:
    seen: dict[object, int] = {}
    try:
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells], dtype=np.intp)
    except TypeError:
        return _from_objects([_hashable(cell, row, name) for row, cell in enumerate(cells)], name)
    distinct = [_plain(cell) for cell in seen]
    present = np.array([not _is_missing(cell) for cell in distinct], dtype=bool)
    labels = tuple(cell for cell, keep in zip(distinct, present, strict=True) if keep)
    codes = np.where(present, np.cumsum(present) - 1, -1)[codes]
    if all(map(is_number, labels)):
        return Column(np.array([*map(as_float, labels), np.nan])[codes])
    return Column(codes, labels)


def _hashable(cell: object, row: int, name: str) -> Hashable:
    if _is_missing(cell):
        return None
    if getattr(cell, "shape", None) == ():
        return np.asarray(cell).item()
    try:
        hash(cell)
    except TypeError:
        raise DataError(
            f"Column {name!r} has a {type(cell).__name__} at row {row}. "
            "Give one number or label a cell."
        ) from None
    return cell


def as_float(cell: object) -> float:
    """The number that a cell holds or spells; NaN if there is none."""
    try:
        return float(cell) if isinstance(cell, Real | Decimal | str) else np.nan
    except ValueError:
        return np.nan
    except OverflowError:
        return -np.inf if isinstance(cell, Real) and cell < 0 else np.inf


def as_labels(column: Column) -> Column:
    """The column with numbers read as labels, whole ones as `int`."""
    if column.labels is not None:
        return column
    distinct = np.unique(column.values[~column.missing])
    labels = tuple(int(x) if x.is_integer() else x for x in distinct.tolist())
    return Column(np.where(column.missing, -1, np.searchsorted(distinct, column.values)), labels)


def recode(column: Column, categories: tuple[Hashable, ...]) -> Int[np.ndarray, " n"]:
    """Each cell's position in `categories`, -1 if it is missing or not among them."""
    column = as_labels(column)
    position = {category: code for code, category in enumerate(categories)}
    codes = [
        position.get(label, -1 if is_number(label) else position.get(str(label), -1))
        for label in column.labels or ()
    ]
    return np.array([*codes, -1])[column.values]
