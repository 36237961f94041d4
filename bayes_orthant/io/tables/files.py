"""Tables read from files as people save them, without the columns that measure nothing."""

import re
import shlex
from collections.abc import Iterable, Mapping
from itertools import count
from numbers import Real

import numpy as np
import pandas as pd
from jaxtyping import Int

from bayes_orthant.data.columns import as_float
from bayes_orthant.data.options import ColumnKey, choice, per_column, positions
from bayes_orthant.errors import DataWarning, FileError, OptionError, warn
from bayes_orthant.io.tables.binary import read_parquet, read_sheet
from bayes_orthant.io.tables.layout import Grid, find_grid, without_totals
from bayes_orthant.io.tables.parsing import Convention, are_durations, parse_column
from bayes_orthant.io.tables.records import HEAD, Texts, split_text
from bayes_orthant.io.tables.sources import Source, decode_text, read_source, reading
from bayes_orthant.io.tables.spelling import (
    is_code,
    is_date,
    is_missing,
    is_numeral,
    tidy,
    to_seconds,
)

Columns = ColumnKey | Iterable[ColumnKey]
Codes = str | float | Iterable[str | float]

_COLUMNS_FLAG, _NA_FLAG = "--columns (columns=)", "--na-values (na_values=)"
_XLSX = b"PK\x03\x04"
_JUDGED = 5000  # How many cells show whether a column is a variable.
_ID_WORDS = {"id", "uuid", "guid", "identifier", "rowid", "rownames", "zipcode", "postcode"}
# These may also name a measurement, so the cells must look like identifiers too.
_COUNTER_WORDS = {"index", "idx", "row", "obs", "observation", "case", "record", "serial", "key"}
_COUNTER_WORDS |= {"no", "nr", "subject", "patient", "sample", "name", "code", "#"}
_LONG_RUN = 20
_DURATION_WORDS = re.compile(r"durat|elapsed|length|delay|wait|lap\b|pace|split", re.I)


def read_table(
    path: Source,
    *,
    columns: Columns | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
    na_values: Codes | Mapping[ColumnKey, Codes] | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, plain columns, an xlsx sheet or Parquet. Options left at None are detected.

    Missing cells become NaN. Identifier and date columns are left out with a `DataWarning`,
    whose text is also in `frame.attrs["notes"]`. Among numbers, censored cells stay texts such as
    "<0.5", which `fit` understands. Time and memory are linear in the file's size.

    Args:
        path: a path, "-" for standard input, or an open file.
        columns: the columns to read, by name or position; none of them is left out. Positions
            do not count an unnamed index column.
        delimiter: one character, "tab", "space" (any run of blanks) or "none" (one column).
        decimal: "." or ",".
        thousands: ",", ".", "'", "space" or "none".
        encoding: such as "utf-8" or "cp1251".
        header: whether the table's first row holds names. Without one they are x0, x1, ...
        sheet: a workbook's sheet, by name or position.
        na_values: more words or numbers that mean a missing value, or a dict of them by column.

    Raises:
        FileError: the file is unreadable, too large, ragged or ambiguous.
        DataError: a column of numbers has a cell that is not one.

    >>> import io
    >>> read_table(io.StringIO("Rain gauge 7\\n\\nmm;sky\\n1.204,5;grey\\nn/a;clear\\n"))
           mm    sky
    0  1204.5   grey
    1     NaN  clear
    """
    header = choice(header, (None, True, False), "header")
    convention = Convention.given(decimal, thousands)
    notes: list[str] = []
    with reading(path):
        content = read_source(path)
        if sheet is not None and content[:4] != _XLSX:
            raise OptionError("--sheet (sheet=) is for xlsx workbooks. Leave it out for this file.")
        stored: dict[str, pd.Series] = {}
        if isinstance(content, bytes) and content[:4] == content[-4:] == b"PAR1":
            table, stored, lines = _from_frame(read_parquet(content))
        else:
            marks = (decimal or "") + (convention.thousands or "")
            if isinstance(content, bytes) and content[:4] == _XLSX:
                records = read_sheet(content, sheet, notes)
            else:
                records = split_text(decode_text(content, encoding, notes), delimiter, marks)
            grid = find_grid(records, header, _codes(na_values), notes)
            convention = convention.within(grid.cells[:HEAD].flat, records.delimiter)
            grid = without_totals(grid, convention.decimal or convention.seen, notes)
            table, lines = _named_columns(grid), grid.lines
        codes = _codes_by_column(na_values, list(table))
        table = {name: _blanked(cells, codes[name]) for name, cells in table.items()}
        chosen = _variables(table, notes) if columns is None else _asked_for(columns, list(table))
        notes += [limits_notice(name) for name, cells in table.items() if "<" in cells]
        read = {}
        for name in chosen:
            absent = [number for number in map(as_float, codes[name]) if not np.isnan(number)]
            if name in stored:
                read[name] = _stored_column(stored[name], [*codes[name], *absent])
            else:
                read[name] = parse_column(table[name], name, lines, convention, absent, notes)
    frame = pd.DataFrame(read)
    frame.attrs = {"notes": notes, "file_lines": [] if stored else _line_jumps(lines)}
    for note in notes:
        warn(note, DataWarning)
    return frame


def limits_notice(name: str) -> str:
    return (
        f"Column {name!r} marks values as '<', so those are limits and not measurements. To fit "
        f"them as such, pass --detected {shlex.quote(name)}, or use bo.Censored.left."
    )


def _from_frame(
    frame: pd.DataFrame,
) -> tuple[dict[str, Texts], dict[str, pd.Series], Int[np.ndarray, " n"]]:
    """Each column as text, and those that keep their stored type, of which the text is a part."""
    table: dict[str, Texts] = {}
    stored = {}
    for label, column in frame.items():
        name = _unused(tidy(str(label)) or f"x{len(table)}", table)
        if column.dtype.kind in "biuf" or column.dtype == "category":
            stored[name], column = column, column.dropna()[:_JUDGED]
        table[name] = column.astype(object).map(str).mask(column.isna(), "").to_numpy(object)
    return table, stored, np.arange(len(frame)) + 1


def _stored_column(column: pd.Series, codes: list[str | float]) -> pd.Series:
    if column.dtype == "category":
        return column.cat.remove_categories([c for c in column.cat.categories if c in codes])
    numbers = [code for code in codes if isinstance(code, float)]
    if column.dtype.kind == "f":
        column = pd.Series(column.to_numpy(na_value=np.nan))
        # In the stored precision, in which -99.9 is another number.
        return column.mask(column.isin(np.array(numbers).astype(column.dtype)))
    return column if column.dtype.kind == "b" else column.mask(column.isin(numbers))


def _codes(given: object) -> set[str]:
    """All the codes for a missing value in one, a list or a dict of them, as text."""
    if isinstance(given, str | Real):
        return {tidy(str(given))}
    if isinstance(given, Iterable) and not isinstance(given, bytes):
        return set().union(*map(_codes, given.values() if isinstance(given, Mapping) else given))
    if given is not None:
        raise OptionError(f"{_NA_FLAG} takes words and numbers, not {type(given).__name__}.")
    return set()


def _codes_by_column(given: object, names: list[str]) -> dict[str, set[str]]:
    if isinstance(given, Mapping):
        given = {as_key(key, names): codes for key, codes in given.items()}
        return dict(zip(names, map(_codes, per_column(given, names, _NA_FLAG)), strict=True))
    return dict.fromkeys(names, _codes(given))


def _blanked(cells: Texts, codes: set[str]) -> Texts:
    if not codes:
        return cells
    which, levels = pd.factorize(cells)
    return np.array(["" if tidy(level) in codes else level for level in levels], object)[which]


def _unused(name: str, taken: Mapping[str, Texts]) -> str:
    return next(new for k in count() if (new := f"{name}.{k}" if k else name) not in taken)


def _named_columns(grid: Grid) -> dict[str, Texts]:
    """The columns under distinct names, without blank margins and a written index."""
    names = grid.names or [""] * grid.cells.shape[1]
    columns = [
        (tidy(name), cells)
        for name, cells in zip(names, grid.cells.T, strict=True)
        if name or any(map(str.strip, cells))
    ]
    while grid.names and len(columns) > 1 and _is_written_index(*columns[0]):
        del columns[0]
    table: dict[str, Texts] = {}
    for j, (name, cells) in enumerate(columns):
        table[_unused(name or f"x{j}", table)] = cells
    return table


def as_key(column: str | int, names: list[str]) -> str | int:
    """A column as it was typed: its name, or else its position if that is in digits."""
    if not isinstance(column, str):
        return column
    return int(column) if tidy(column) not in names and tidy(column).isdecimal() else tidy(column)


def _asked_for(columns: Columns, names: list[str]) -> list[str]:
    if isinstance(columns, str):
        columns = [columns] if tidy(columns) in names else columns.split(",")
    wanted = [
        as_key(key, names) for key in (columns if isinstance(columns, Iterable) else [columns])
    ]
    return [names[j] for j in positions(wanted, names, _COLUMNS_FLAG)]


def _variables(table: dict[str, Texts], notes: list[str]) -> list[str]:
    reasons = {
        name: _reason_to_leave_out(name, cells, first=j == 0, alone=len(table) == 1)
        for j, (name, cells) in enumerate(table.items())
    }
    kept = [name for name, reason in reasons.items() if reason is None]
    if not kept:
        name, reason = list(reasons.items())[-1]
        raise FileError(
            f"no column holds numbers or categories; of {name!r}, {reason}. Name the columns "
            f"with {_COLUMNS_FLAG}"
            + ("." if len(table) > 1 else ", or the separator with --delimiter (delimiter=).")
        )
    notes += [
        f"Column {name!r} was left out: {reason}. To use it, name it in {_COLUMNS_FLAG}."
        for name, reason in reasons.items()
        if reason
    ]
    return kept


def _line_jumps(lines: Int[np.ndarray, " n"]) -> list[tuple[int, int]]:
    """(row, line) wherever lines were skipped. pandas copies attrs often, so they stay small."""
    rows = np.flatnonzero(np.diff(lines, prepend=-1) != 1)
    if len(rows) > 10_000:
        return []
    return [*zip(rows.tolist(), lines[rows].tolist(), strict=True), (len(lines), 0)]


def _is_written_index(name: str, cells: Texts) -> bool:
    """Whether a first column is the row index that pandas or R wrote without a name."""
    if not re.fullmatch(r"|Unnamed: 0(\.\d+)?|\.\.\.1", name):
        return False
    head = [cell.strip() for cell in cells[:_JUDGED]]
    labels = len(set(head)) == len(head) and not any(map(is_numeral, head))
    return labels or all(cell.isdecimal() for cell in head)


def _reason_to_leave_out(name: str, cells: Texts, *, first: bool, alone: bool) -> str | None:
    """Why a column is no variable, if it is not. An only column of numbers always is one."""
    head = [cell for cell in map(str.strip, cells[:_JUDGED]) if not is_missing(cell)]
    if not head:
        return "it is empty" if all(is_missing(cell.strip()) for cell in cells) else None
    probe = head[:200]
    if are_durations(probe):
        # Times of day are spread over the day, or keep to its working hours.
        clock = [to_seconds(cell) for cell in head if cell.count(":") == 2]
        hours = np.array(clock or [6 * 3600], float) / 3600
        is_long = any(not is_date(cell) for cell in head) or np.nanmax(hours) >= 24
        if alone or is_long or np.nanmedian(hours) < 6 or _DURATION_WORDS.search(name):
            return None
    if sum(map(is_date, probe)) > len(probe) / 2:
        return "it holds dates or times"
    words = re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()) or [""]
    named_id = words[0] in _ID_WORDS or words[-1] in _ID_WORDS
    counter = words[-1] in _COUNTER_WORDS or words[-2:] in (["row", "number"], ["serial", "number"])
    distinct = len(set(head)) / len(head)

    if sum(is_numeral(cell) or is_code(cell) for cell in probe) < len(probe) / 2:
        coded = all(re.search(r"\d", cell) for cell in probe)
        unique = distinct == 1 and len(head) > 2 and (counter or coded)
        if named_id or unique or (distinct > 0.9 and len(head) >= 10):
            return "it holds identifiers or free text"
        return None
    if alone or not all(re.fullmatch(r"\d{1,99}(\.0)?", cell) for cell in head):
        return None
    numbers = np.array([float(cell) for cell in head])
    years = words == ["year"] and numbers.min() >= 1800 and numbers.max() <= 2200
    if years or (words[-1] in ("date", "timestamp") and numbers.min() > 10_000):
        return "it holds dates or times"
    # Being sorted proves nothing: only counting the rows one by one does.
    run = len(head) > 2 and (np.diff(numbers) == 1).all()
    counts_rows = run and (counter or (first and numbers[0] <= 1 and len(head) >= _LONG_RUN))
    padded = len(set(map(len, head))) == 1 and any(re.match(r"0\d\d", cell) for cell in head)
    if named_id or counts_rows or (padded and distinct == 1):
        return "it holds identifiers"
    return None
