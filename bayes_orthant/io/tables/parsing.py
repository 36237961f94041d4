"""Columns of text as numbers or labels, under the file's convention for numbers."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Real, Shaped

from bayes_orthant.errors import DataError, FileError, OptionError
from bayes_orthant.io.tables.records import Texts
from bayes_orthant.io.tables.spelling import (
    MISSING_LABELS,
    SPACERS,
    is_missing,
    is_numeral,
    other_mark,
    tidy,
    to_number,
)

_PLAIN = re.compile(r"[-+.,0-9eENAna \n]*")
_GROUP = re.compile(r"\d+\+|\d+ ?[-–] ?\d+")  # Classes such as "3+" and "5-9".


@dataclass(frozen=True)
class Convention:
    """How numbers are written: the marks that were given, and what the file suggests."""

    decimal: str | None
    thousands: str | None
    delimiter: str = ""
    seen: str | None = None

    @classmethod
    def given(cls, decimal: str | None, thousands: str | None) -> "Convention":
        """Check the two options. A point or comma as one implies the other."""
        thousands = {"space": " ", "none": ""}.get(str(thousands), thousands)
        if decimal not in (None, ".", ","):
            raise OptionError(f"--decimal (decimal=) must be '.' or ',', not {decimal!r}.")
        if thousands not in (None, "", ".", ",", *SPACERS) or (decimal and thousands == decimal):
            raise OptionError(
                "--thousands (thousands=) must be ',', '.', \"'\", 'space' or 'none', and differ "
                f"from --decimal (decimal=), not {thousands!r}."
            )
        if decimal is None and thousands in (".", ","):
            decimal = other_mark(thousands)
        return cls(decimal, thousands)

    def within(self, cells: Iterable[str], delimiter: str) -> "Convention":
        """The same, with what a file's first cells and its delimiter suggest."""
        marks = list(_decimal_votes(cells))
        return replace(self, delimiter=delimiter, seen=marks[0] if len(marks) == 1 else None)


def _decimal_votes(cells: Iterable[str]) -> Counter[str]:
    """How many cells are numbers under one decimal mark only."""
    votes: Counter[str] = Counter()
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in ".," if to_number(cell.strip(), mark) is not None]
            if len(marks) == 1:
                votes[marks[0]] += 1
                if votes[marks[0]] == 200:
                    break
    return votes


def parse_column(
    cells: Texts, name: str, lines: Int[np.ndarray, " n"], convention: Convention, notes: list[str]
) -> Shaped[np.ndarray, " n"] | pd.Categorical:
    """Numbers (int64 if all are whole and written so), or labels; missing cells are NaN."""
    text = "\n".join(cells.tolist())
    decimal = _decimal(cells, name, lines, convention, notes)
    if (plain := _plain_numbers(cells, text, decimal)) is not None:
        return _narrow(plain, text)
    codes, distinct = pd.factorize(cells)
    levels = [tidy(level) for level in distinct]
    parsed = [to_number(level, decimal, convention.thousands) for level in levels]
    values = np.array([x.value if x else np.nan for x in parsed])[codes]
    bad = np.array([x is None and not is_missing(s) for x, s in zip(parsed, levels, strict=True)])
    if not bad.any():
        counted = np.isfinite(values) & (values != 0)
        units = np.array([x.unit if x else "" for x in parsed])[codes]
        _check_one_unit(units[counted], name, lines[counted])
        return _narrow(values, text)

    words = [level for level, stray in zip(levels, bad, strict=True) if stray]
    words = [word for word in words if not is_numeral(word)]
    numerals = len(levels) - len(words) - sum(map(is_missing, levels))
    strays = np.count_nonzero(bad[codes])
    labels = [np.nan if level.lower() in MISSING_LABELS else level for level in levels]
    if words and strays > 1 and len(levels) <= 20 and all(map(_GROUP.fullmatch, words)):
        return pd.Categorical(np.array(labels, dtype=object)[codes])
    if np.count_nonzero(~np.isnan(values)) < strays and numerals <= 2 * len(words):
        if {level.lower() for level in levels} <= {"true", "false"}:
            return np.array([level.lower() == "true" for level in levels])[codes]
        return np.array(labels, dtype=object)[codes]

    row = int(bad[codes].argmax())
    cell = levels[codes[row]]
    remedy = (
        f"The column's decimal mark is {decimal!r}: correct the cell, or set --decimal (decimal=) "
        "and --thousands (thousands=)."
        if is_numeral(cell)
        else "Correct or empty the cell, or choose other columns with --columns (columns=)."
    )
    more = f", and {strays - 1:,} more like it" if strays > 1 else ""
    raise DataError(
        f"Column {name!r} holds numbers, but has {cell[:40]!r} at row {row} (line {lines[row]} "
        f"of the file){more}. {remedy}"
    )


def _plain_numbers(cells: Texts, text: str, decimal: str) -> Float[np.ndarray, " n"] | None:
    """The quick way for columns that programs wrote; None if any cell needs the full grammar."""
    if other_mark(decimal) in text or not _PLAIN.fullmatch(text):
        return None
    spelt = (cell.replace(",", ".") for cell in cells) if decimal == "," else cells
    try:
        return np.array([np.nan if cell in ("", "NA") else float(cell) for cell in spelt])
    except ValueError:
        return None


def _check_one_unit(units: Texts, name: str, lines: Int[np.ndarray, " n"]) -> None:
    """Units beside numbers may be dropped only if they are all the same."""
    if len(others := np.flatnonzero(units != units[:1])):
        first, other = (f"{units[row] or 'none'} on line {lines[row]}" for row in (0, others[0]))
        raise DataError(
            f"Column {name!r} mixes units: {first}, {other}. Write all its cells in one unit."
        )


def _narrow(values: Float[np.ndarray, " n"], text: str) -> Real[np.ndarray, " n"]:
    whole = (np.abs(values) < 2**53).all() and (values == np.rint(values)).all()
    return values.astype(np.int64) if whole and not re.search(r"[.,]0(?!\d\d)", text) else values


def _decimal(
    cells: Texts, name: str, lines: Int[np.ndarray, " n"], convention: Convention, notes: list[str]
) -> str:
    """A column's decimal mark: as given, else by its own cells, else by the rest of the file."""
    text = "\n".join(cells.tolist())
    if convention.decimal or ("." not in text and "," not in text):
        return convention.decimal or "."
    if votes := _decimal_votes(cells):
        return votes.most_common(1)[0][0]
    if convention.seen:
        return convention.seen
    # What is left are cells such as "1,234", which are numbers under either mark.
    marked = (row for row, cell in enumerate(cells) if "." in cell or "," in cell)
    row = next((row for row in islice(marked, 200) if is_numeral(cells[row].strip())), None)
    if row is None:
        return "."
    cell = cells[row].strip()
    mark = "." if "." in cell else ","
    usual = "," if convention.delimiter == ";" else "."
    # Bare hundreds beside cells that all have three final digits point to thousands.
    hundreds = re.search(r"^\s*\d{3}\s*$", text, re.M)
    if convention.thousands is not None or (mark == usual and not hundreds):
        return mark
    if mark != usual and (hundreds or convention.delimiter == ","):
        notes.append(
            f"In column {name!r}, {cell!r} was read as {cell.replace(mark, '')}. If {mark!r} is "
            f"its decimal mark, pass --decimal {mark!r} (decimal=)."
        )
        return usual
    raise FileError(
        f"{cell!r} in column {name!r} on line {lines[row]} may be {cell.replace(mark, '')} or "
        f"{cell.replace(mark, '.')}. Say which with --thousands {mark!r} (thousands=) or "
        f"--decimal {mark!r} (decimal=)."
    )
