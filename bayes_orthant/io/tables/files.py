"""Tables read from files as people save them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Int

from bayes_orthant.data.options import choice, positions
from bayes_orthant.errors import DataWarning, FileError, OptionError, warn
from bayes_orthant.io.tables.identifiers import is_written_index, reason_to_leave_out
from bayes_orthant.io.tables.layout import Grid, find_grid
from bayes_orthant.io.tables.parsing import Convention, parse_column
from bayes_orthant.io.tables.records import HEAD, Texts, split_text
from bayes_orthant.io.tables.sources import Source, decode_text, read_source, reading
from bayes_orthant.io.tables.spelling import tidy

Columns = str | int | Iterable[str | int]

_COLUMNS_FLAG = "--columns (columns=)"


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
) -> pd.DataFrame:
    """Read CSV, TSV, plain columns or an xlsx sheet. Options left at None are detected.

    Missing cells become NaN. Identifier and date columns are left out with a `DataWarning`,
    whose text is also in `frame.attrs["notes"]`. Time and memory are linear in the file's size.

    Args:
        path: a path, "-" for standard input, or an open file.
        columns: the columns to read, by name or position; none of them is left out.
        delimiter: one character, "tab", "space" (any run of blanks) or "none" (one column).
        decimal: "." or ",".
        thousands: ",", ".", "'", "space" or "none".
        encoding: such as "utf-8" or "cp1251".
        header: whether the table's first row holds names. Without one they are x0, x1, ...
        sheet: a workbook's sheet, by name or position.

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
        if isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
            from bayes_orthant.io.tables.workbooks import read_sheet

            records = read_sheet(content, sheet, notes)
        elif sheet is not None:
            raise OptionError("--sheet (sheet=) is for xlsx workbooks. Leave it out for text.")
        else:
            marks = (decimal or "") + (convention.thousands or "")
            records = split_text(decode_text(content, encoding, notes), delimiter, marks)
        grid = find_grid(records, header, notes)
        table = _named_columns(grid)
        chosen = _variables(table, notes) if columns is None else _asked_for(columns, list(table))
        convention = convention.within(grid.cells[:HEAD].flat, records.delimiter)
        frame = pd.DataFrame(
            {key: parse_column(table[key], key, grid.lines, convention, notes) for key in chosen}
        )
    frame.attrs = {"notes": notes, "file_lines": _line_jumps(grid.lines)}
    for note in notes:
        warn(note, DataWarning)
    return frame


def _named_columns(grid: Grid) -> dict[str, Texts]:
    """The columns under distinct names, without blank margins and a written index."""
    names = grid.names or [""] * grid.cells.shape[1]
    columns = [
        (tidy(name), cells)
        for name, cells in zip(names, grid.cells.T, strict=True)
        if name or any(map(str.strip, cells))
    ]
    while grid.names and len(columns) > 1 and is_written_index(*columns[0]):
        del columns[0]
    table: dict[str, Texts] = {}
    for j, (name, cells) in enumerate(columns):
        unique, copies = name or f"x{j}", 0
        while unique in table:
            copies += 1
            unique = f"{name or f'x{j}'}.{copies}"
        table[unique] = cells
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
        name: reason_to_leave_out(name, cells, first=j == 0, alone=len(table) == 1)
        for j, (name, cells) in enumerate(table.items())
    }
    kept = [name for name, reason in reasons.items() if reason is None]
    if not kept:
        name, reason = list(reasons.items())[-1]
        raise FileError(
            f"no column holds numbers or categories; of {name!r}, {reason}. Name the separator "
            f"with --delimiter (delimiter=), or the columns with {_COLUMNS_FLAG}."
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
