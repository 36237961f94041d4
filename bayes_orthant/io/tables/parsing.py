"""Columns of text as numbers or labels, under the file's convention for numbers."""

import re
import shlex
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Real, Shaped

from bayes_orthant.data.censored import is_not_detected
from bayes_orthant.errors import DataError, FileError, OptionError
from bayes_orthant.io.tables.records import Texts
from bayes_orthant.io.tables.spelling import (
    MISSING_LABELS,
    SPACERS,
    Number,
    is_missing,
    is_money,
    is_numeral,
    is_trace,
    other_mark,
    tidy,
    to_number,
    to_seconds,
)

_PLAIN = re.compile(r"[-+.,0-9eENAna \n]*")
_GROUP = re.compile(r"\d+\+|\d[\d.,]* ?[-–] ?\d[\d.,]*")  # Classes such as "3+" and "5-9".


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
    cells: Texts,
    name: str,
    lines: Int[np.ndarray, " n"],
    convention: Convention,
    absent: Collection[float],
    notes: list[str],
) -> Shaped[np.ndarray, " n"] | pd.Categorical:
    """Numbers (int64 if all are whole and written so), or labels.

    Missing cells, and the numbers `absent`, are NaN. Censored cells stay among the numbers as
    texts such as "<0.5", with a decimal point and no unit.
    """
    text = "\n".join(cells.tolist())
    decimal = _decimal(cells, name, lines, convention, notes)
    if (plain := _plain_numbers(cells, text, decimal)) is not None:
        return _narrow(np.where(np.isin(plain, list(absent)), np.nan, plain), text)
    codes, distinct = pd.factorize(cells)
    levels = [tidy(level) for level in distinct]
    if are_durations(levels):
        unit = (
            "seconds" if re.search(r":\d\d:", text) else "seconds, or if they are h:mm as minutes"
        )
        notes.append(
            f"Column {name!r} holds times such as {max(levels, key=len)!r}, read as {unit}."
        )
        return np.array([to_seconds(level) for level in levels], float)[codes]
    parsed = [to_number(level, decimal, convention.thousands) for level in levels]
    censored = any(x and x.side for x in parsed)
    # Beside "<0.5", "n.d." is more likely not detected than no data.
    bad = np.array(
        [
            x is None and (not is_missing(level) or (censored and is_not_detected(level)))
            for x, level in zip(parsed, levels, strict=True)
        ]
    )
    parsed = [None if x and x.value in absent and not x.side else x for x in parsed]
    if (labels := _as_labels(levels, parsed, bad, codes)) is not None:
        return labels
    if bad.any():
        row, others = int(bad[codes].argmax()), np.count_nonzero(bad[codes]) - 1
        cell, more = levels[codes[row]], f", and {others:,} more like it" if others else ""
        raise DataError(
            f"Column {name!r} holds numbers, but has {cell[:40]!r} at row {row} (line "
            f"{lines[row]} of the file){more}. {_remedy(cell, decimal)}"
        )
    values = np.array([x.value if x else np.nan for x in parsed])[codes]
    counted = np.isfinite(values) & (values != 0)
    units = np.array([x.unit if x else "" for x in parsed])[codes]
    _check_one_unit(units[counted], name, lines[counted])
    if censored:
        return np.array([_censored_cell(x) if x else np.nan for x in parsed], dtype=object)[codes]
    return _narrow(values, text)


def are_durations(cells: Iterable[str]) -> bool:
    seen = [cell for cell in cells if not is_missing(cell)]
    return bool(seen) and all(to_seconds(cell) is not None for cell in seen)


def _as_labels(
    levels: list[str],
    parsed: list[Number | None],
    bad: Bool[np.ndarray, " levels"],
    codes: Int[np.ndarray, " n"],
) -> Shaped[np.ndarray, " n"] | pd.Categorical | None:
    """The column as labels; None if its words are no more than strays among numbers."""
    numbers = [x for x in parsed if x]
    words = [level for level, stray in zip(levels, bad, strict=True) if stray]
    words = [word for word in words if not is_numeral(word)]
    # Limits without one exact value beside them, such as "<18" and ">=18", name classes.
    exact = any(not x.side for x in numbers)
    if not words and (exact or not numbers):
        return None
    if numbers and words and all(is_not_detected(word) or is_trace(word) for word in words):
        return None
    labels = np.array([np.nan if s.lower() in MISSING_LABELS else s for s in levels], dtype=object)
    strays = np.count_nonzero(bad[codes])
    if strays > 1 and len(levels) <= 20 and words and all(map(_GROUP.fullmatch, words)):
        return pd.Categorical(labels[codes])
    if {level.lower() for level in levels} <= {"true", "false"}:
        return np.array([level.lower() == "true" for level in levels])[codes]
    numerals = len(levels) - len(words) - sum(map(is_missing, levels))
    rare = np.count_nonzero(np.array([x is not None for x in parsed])[codes]) < strays
    return (
        labels[codes] if (numbers and not exact) or (rare and numerals <= 2 * len(words)) else None
    )


def _remedy(cell: str, decimal: str) -> str:
    if is_numeral(cell):
        return (
            f"The column's decimal mark is {decimal!r}: correct the cell, or set --decimal "
            "(decimal=) and --thousands (thousands=)."
        )
    as_missing = f"--na-values {shlex.quote(cell[:40])} (na_values=)"
    if is_not_detected(cell):
        return (
            "A value that was not detected needs its detection limit: write that in the cell, as "
            f"in <0.5. If the cell means no data, pass {as_missing}."
        )
    if is_trace(cell):
        return (
            f"To read it as missing, pass {as_missing}. To keep a trace, write the least amount "
            "that is measured in its place, as in <0.1."
        )
    return (
        f"Correct the cell, read it as missing with {as_missing}, or choose other columns with "
        "--columns (columns=)."
    )


def _censored_cell(number: Number) -> float | str:
    side = {"≤": "<=", "≥": ">="}.get(number.side, number.side)
    return f"{side}{number.value!r}".removesuffix(".0") if side else number.value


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
    # What is left are cells such as "1,234", which are numbers under either mark.
    marked = (row for row, cell in enumerate(cells) if "." in cell or "," in cell)
    row = next((row for row in islice(marked, 200) if is_numeral(cells[row].strip())), None)
    if row is None:
        return convention.seen or "."
    cell = cells[row].strip()
    mark = "." if "." in cell else ","
    usual = "," if convention.delimiter == ";" else "."
    # Bare hundreds beside cells that all have three final digits point to thousands.
    hundreds = re.search(r"^[^\d.,\n]*\d{3}[^\d.,\n]*$", text, re.M)
    # Where these currencies are used the decimal mark is a point, and they have no thousandths.
    if mark == "," and re.search(r"(?<!R)\$|[£¥₹]|USD|GBP", cell) and convention.thousands is None:
        return "."
    if convention.seen:
        return convention.seen
    if convention.thousands is not None or (mark == usual and not hundreds):
        return mark
    if (hundreds and is_money(cell)) or (
        mark != usual and (hundreds or convention.delimiter == ",")
    ):
        notes.append(
            f"In column {name!r}, {cell!r} was read as {cell.replace(mark, '')}. If {mark!r} is "
            f"its decimal mark, pass --decimal {mark!r} (decimal=)."
        )
        return other_mark(mark)
    raise FileError(
        f"{cell!r} in column {name!r} on line {lines[row]} may be {cell.replace(mark, '')} or "
        f"{cell.replace(mark, '.')}. Say which with --thousands {mark!r} (thousands=) or "
        f"--decimal {mark!r} (decimal=)."
    )
