"""Checks of single cells, with errors that say where the cell is."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_orthant.data.columns import Column, as_labels, is_number, recode
from bayes_orthant.data.table import Table
from bayes_orthant.errors import DataError

MAX_CATEGORIES = 1000
_MOST_NUMERAL_LABELS = 20


@dataclass(frozen=True, eq=False)
class NamedColumn:
    """A column that knows its place in a table; `rows` are those kept, if not all."""

    column: Column
    name: str
    table: Table
    rows: Int[np.ndarray, " n"] | None = None

    def refuse(self, bad: Bool[np.ndarray, " n"], what: str, remedy: str) -> None:
        """Raise for the first bad cell, if any; `{}` in `what` stands for that cell."""
        if not bad.any():
            return
        first, others = int(bad.argmax()), np.count_nonzero(bad) - 1
        cell = self.column.values[first].item()
        if self.column.labels is None:
            text = repr(cell).removesuffix(".0")
        else:
            text = repr(self.column.labels[cell])[:60] if cell >= 0 else "nothing"
        place = self.table.place(first if self.rows is None else int(self.rows[first]))
        more = f", and {others:,} more like it" if others else ""
        raise DataError(f"Column {self.name!r} has {what.format(text)} at {place}{more}. {remedy}")

    def numbers(self, remedy: str) -> Float[np.ndarray, " n"]:
        """The cells as floats, given that none is missing."""
        if self.column.labels is None:
            return self.column.values
        values = self.column.spelt_numbers()
        self.refuse(np.isnan(values), "a value that is not a number, {},", remedy)
        return values

    def check_labels_are_meant(self) -> None:
        """Refuse to take numbers for categories because they are text, or for one stray word."""
        labels = self.column.labels or ()
        if self.column.declared or all(isinstance(label, bool) for label in labels):
            return
        values = self.column.spelt_numbers()
        numeric = ~np.isnan(values)
        remedy = "or pass kinds='categorical' for this column if its values are labels."
        if numeric.mean() >= 0.5 or any(map(is_number, labels)):
            self.numbers(f"Correct the cell, {remedy}")
            if len(labels) > _MOST_NUMERAL_LABELS or (values != np.rint(values)).any():
                self.refuse(numeric, "a number stored as text, {},", f"Convert it, {remedy}")

    def categories(self, classes: int | None) -> tuple[Int[np.ndarray, " n"], tuple[Hashable, ...]]:
        """The cells' codes, and the categories that these stand for."""
        if self.column.labels is None:
            self.refuse(np.isinf(self.column.values), "an infinite value", "Correct the cell.")
        column = as_labels(self.column)
        labels = column.labels or ()
        if not column.declared:
            plain = np.array([isinstance(label, str | int | float) for label in labels])
            self.refuse(
                ~plain[column.values],
                "a value that is neither a number nor text, {},",
                "Convert the column to numbers or text, or leave it out.",
            )
            seen = [labels[code] for code in np.flatnonzero(np.bincount(column.values))]
            labels = tuple(sorted(seen, key=lambda label: (isinstance(label, str), label)))
        if max(len(labels), classes or 0) > MAX_CATEGORIES:
            raise DataError(
                f"Column {self.name!r} has {max(len(labels), classes or 0):,} categories; the "
                f"limit is {MAX_CATEGORIES:,}. Merge rare ones, or leave the column out."
            )
        if classes is not None and classes != len(labels):
            labels = self._with_unseen(labels, classes)
        return recode(column, labels), labels

    def _with_unseen(self, labels: tuple[Hashable, ...], classes: int) -> tuple[Hashable, ...]:
        if len(labels) > classes:
            raise DataError(
                f"Column {self.name!r} has {len(labels)} categories, but its kernel has "
                f"classes={classes}. Give at least {len(labels)} classes, or leave `classes` out."
            )
        for numbered in (range(classes), range(1, classes + 1)):
            if all(label in numbered for label in labels):
                return tuple(numbered)
        unseen = [name for k in range(classes) if (name := f"unseen {k + 1}") not in labels]
        return (*labels, *unseen[: classes - len(labels)])
