"""Checks of single cells, with errors that say where the cell is."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from bayes_orthant.data.censored import Censored, is_not_detected, spelt_limits
from bayes_orthant.data.columns import Column, as_labels, is_number, recode
from bayes_orthant.data.table import Table, tabulate, unpack
from bayes_orthant.errors import DataError

MAX_CATEGORIES = 1000
_MOST_NUMERAL_LABELS = 20
_MISSING_CODE = re.compile(r"-(1|7+|8+|9+|99+\d)(\.9+)?")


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
        self._refuse_censored()
        if self.column.labels is None:
            return self.column.values
        values = self.column.spelt_numbers()
        self.refuse(np.isnan(values), "a value that is not a number, {},", remedy)
        return values

    def refuse_negative(self, values: Float[np.ndarray, " n"]) -> None:
        """Raise for a negative value, with other advice if it looks like a code for missing."""
        remedy = "The data must be nonnegative: correct it, remove the row or shift the column."
        found, counts = np.unique(values[values < 0], return_counts=True)
        codes = [f"{value:.15g}" for value in found[:4]]
        lone = len(found) == 1 and (counts[0] > 2 or found[0] < -10 * values.max())
        if lone or (len(found) <= 3 and all(map(_MISSING_CODE.fullmatch, codes))):
            remedy = (
                "The data must be nonnegative. If it is a code for a missing value, make it NaN, "
                f"or read the file with --na-values {','.join(codes)} (na_values=)."
            )
        self.refuse(values < 0, "a negative value, {},", remedy)

    def _refuse_censored(self) -> None:
        if self.column.limits is not None:
            raise DataError(
                f"Column {self.name!r} is censored, and here it needs plain values. Censored "
                "numbers go to bo.fit, to logpdf with missing='keep', or alone to bo.hazard or "
                "bo.families. Of a file, choose columns with --columns (columns=)."
            )

    def with_spelt_limits(self, numeric: bool = False) -> "NamedColumn":
        """The column as a censored one, if it holds cells such as "<0.5" among numbers.

        If it is known to be `numeric`, it need not have a number beside them.
        """
        labels = self.column.labels
        if labels is None or self.column.declared:
            return self
        lower, upper = spelt_limits(labels)
        exact, unread = lower == upper, np.isnan(lower)
        if not (numeric or exact.any()) or (exact | unread).all():
            return self
        words = [str(label) for label, word in zip(labels, unread, strict=True) if word]
        # Answers such as "<1", "2", "3-5" and ">5" are categories.
        if not all(map(is_not_detected, words)) and not (lower[exact] % 1).any():
            return self
        codes = self.column.values
        self.refuse(
            unread[codes],
            "a value without a limit, {},",
            "Among censored values write the limit that it lies under or over, such as '<0.5'; or "
            "pass kinds='categorical' for this column if its values are labels.",
        )
        self.refuse((np.minimum(lower, upper) < 0)[codes], "a negative value, {},", "Correct it.")
        return replace(self, column=Censored(lower[codes], upper[codes]).column())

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
        self._refuse_censored()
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


def outcome_cells(values: ArrayLike, name: str, table: Table) -> NamedColumn:
    """Weights, flags or outcomes, one a row, as one more column of the table."""
    if isinstance(values, str):
        raise DataError(
            f"{name} is the text {values!r}. Give one number a row, and leave that column out of "
            "the data."
        )
    own = tabulate(unpack(values))
    if len(own.columns) != 1 or len(own) != len(table):
        found = f"{len(own)} values" if len(own.columns) == 1 else f"shape {np.shape(values)}"
        raise DataError(f"{name} has {found} for {len(table)} rows. Give one value a row.")
    labelled = own.index is not None and table.index is not None
    if labelled and not table.index.equals(own.index) and table.index.isin(own.index).all():
        raise DataError(
            f"{name} has the data's index in another order. Pass {name}.loc[data.index] to match "
            f"rows by label, or {name}.to_numpy() to match them by position."
        )
    return NamedColumn(own.columns[0], own.names[0] if own.named else name, table)
