"""Columns of text as numbers or labels, under the file's convention for numbers."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from bayes_orthant.errors import DataError, FileError, OptionError
from bayes_orthant.io.tables.spelling import (
    MISSING_LABELS,
    SPACERS,
    is_missing,
    is_numeral,
    other_mark,
    tidy,
    to_number,
    unit_of,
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


def given_convention(decimal: str | None, thousands: str | None) -> Convention:
    """Check the two options. A point or comma as one implies the other."""
    thousands = {"space": " ", "none": ""}.get(str(thousands), thousands)
    if decimal not in (None, ".", ","):
        raise OptionError(f"--decimal (decimal=) must be '.' or ',', not {decimal!r}.")
    if thousands not in (None, "", ".", ",", *SPACERS) or (decimal and thousands == decimal):
        raise OptionError(
            "--thousands (thousands=) must be ',', '.', \"'\", 'space' or 'none', and differ from "
            f"--decimal (decimal=), not {thousands!r}."
        )
    if decimal is None and thousands in (".", ","):
        decimal = other_mark(thousands)
    return Convention(decimal, thousands)


def decimal_votes(cells: Iterable[str]) -> Counter[str]:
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
    cells: np.ndarray, name: str, lines: np.ndarray, convention: Convention, notes: list[str]
) -> Any:
    """Numbers (int64 if all are whole and written so), or labels; missing cells are NaN."""
    text = "\n".join(cells.tolist())
    decimal = _decimal(cells, text, name, lines, convention, notes)
    if (plain := _plain_numbers(cells, text, decimal)) is not None:
        return _narrow(plain, text)
    codes, distinct = pd.factorize(cells)
    levels = [tidy(level) for level in distinct]
    parsed = [to_number(level, decimal, convention.thousands) for level in levels]
    values = np.array(parsed, dtype=np.float64)[codes]
    bad = np.array([x is None and not is_missing(s) for x, s in zip(parsed, levels, strict=True)])
    if not bad.any():
        units = np.array([_unit(level, decimal, convention.thousands) for level in levels])
        _check_one_unit(units[codes], values, name, lines)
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


def _plain_numbers(cells: np.ndarray, text: str, decimal: str) -> np.ndarray | None:
    """The quick way for columns that programs wrote; None if any cell needs the full grammar."""
    if other_mark(decimal) in text or not _PLAIN.fullmatch(text):
        return None
    spelt = (cell.replace(",", ".") for cell in cells) if decimal == "," else cells
    try:
        return np.array([np.nan if cell in ("", "NA") else float(cell) for cell in spelt])
    except ValueError:
        return None


def _unit(level: str, decimal: str, thousands: str | None) -> str:
    bare = level[:1].isdigit() and level[-1:].isdigit() and "m" not in level
    unit = "" if bare else unit_of(level, decimal, thousands)
    return unit.removesuffix("s") if len(unit) > 2 else unit  # "1 day" goes with "2 days".


def _check_one_unit(units: np.ndarray, values: np.ndarray, name: str, lines: np.ndarray) -> None:
    """Units beside numbers may be dropped only if they are all the same."""
    rows = np.flatnonzero(np.isfinite(values) & (values != 0))
    others = rows[units[rows] != units[rows[:1]]]
    if len(others):
        first, other = (
            f"{str(units[row]) or 'none'} on line {lines[row]}" for row in (rows[0], others[0])
        )
        raise DataError(
            f"Column {name!r} mixes units: {first}, {other}. Write all its cells in one unit."
        )


def _narrow(values: np.ndarray, text: str) -> np.ndarray:
    whole = (np.abs(values) < 2**53).all() and (values == np.rint(values)).all()
    return values.astype(np.int64) if whole and not re.search(r"[.,]0(?!\d\d)", text) else values


def _decimal(
    cells: np.ndarray,
    text: str,
    name: str,
    lines: np.ndarray,
    convention: Convention,
    notes: list[str],
) -> str:
    """A column's decimal mark: as given, else by its own cells, else by the rest of the file."""
    if convention.decimal or ("." not in text and "," not in text):
        return convention.decimal or "."
    if votes := decimal_votes(cells):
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
