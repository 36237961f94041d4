"""Where the table lies among a file's rows: titles, header, body and footer."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
from jaxtyping import Int, Shaped

from bayes_orthant.errors import FileError
from bayes_orthant.io.tables.records import HEAD, Records
from bayes_orthant.io.tables.spelling import is_missing, is_numeral, is_unit, is_value, is_word

_HEADER_FLAGS = "--header (header=True) or --no-header (header=False)"
_VARIABLE_NAME = re.compile(r"[a-z]\w*|\w*_\w*")
_BAD_NUMBER = re.compile(r"^[#<>~\d]|^[a-z.]+ \d[\d.,]*$")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.I)


@dataclass(frozen=True, eq=False)
class Grid:
    """A rectangle of text: `cells` (n, d), each row's line, and the header if there is one."""

    names: list[str] | None
    cells: Shaped[np.ndarray, "n d"]
    lines: Int[np.ndarray, " n"]


def find_grid(records: Records, header: bool | None, notes: list[str]) -> Grid:
    """Cut the table out of the rows. `header=None` decides whether it has a header."""
    if not len(records):
        raise FileError("it is empty. Give a file with one row for each observation.")
    rows = [records.row(i) for i in range(min(len(records), HEAD))]
    body = rows[len(rows) // 3 :]
    lengths = [len(row) for row in body]
    width = Counter(lengths).most_common(1)[0][0] if records.delimiter else max(lengths)
    names, first = _find_header(records, rows, width, header, notes)
    last = _find_end(records, first, width, notes)
    if first >= last:
        raise FileError(
            "it has a header but no data. If that line is data, pass --no-header (header=False)."
        )
    if names is not None:
        if len(names) == width - 1 and records.delimiter and _has_row_names(rows[first:last]):
            names = ["", *names]
        named = max((j + 1 for j, name in enumerate(names) if name), default=0)
        # Every row may end with a spare delimiter, or only the header.
        width = max(named, width if not records.delimiter else min(width, len(names)))
        names = (names + [""] * width)[:width]
    return Grid(names, _rectangle(records, first, last, width), records.lines[first:last])


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _find_header(
    records: Records, rows: list[list[str]], width: int, header: bool | None, notes: list[str]
) -> tuple[list[str] | None, int]:
    """The names, if any, and the first row of data."""
    body = rows[len(rows) // 3 :]
    columns = list(zip_longest(*body, fillvalue=""))[:width]
    numeric = [
        j
        for j, cells in enumerate(columns)
        if sum(map(is_value, cells)) >= max(1, sum(map(is_word, cells)))
    ]
    usual = sorted(map(_filled, body))[len(body) // 2]

    def is_title(row: list[str]) -> bool:
        lone = _filled(row) == 1 < usual and not (len(row) == 2 and row[1])
        # Such as "Year:, 2020" above a wider table, or a sentence split at its spaces.
        sparse = _filled(row) <= usual / 2 or (records.delimiter and len(row) != width)
        caption = sparse and is_word(row[0]) and any(map(is_value, row))
        labelled_data = len(row) == width and 0 not in numeric
        if row[0].endswith(":") and any(map(is_value, row)) and not body[-1][0].endswith(":"):
            return True
        return (lone and any(map(is_word, row))) or bool(caption and not labelled_data)

    def numbers(row: list[str]) -> list[str]:
        return [row[j] for j in numeric if j < len(row)]

    full = [i for i, row in enumerate(rows) if not is_title(row)] or [0]
    valued = [i for i in full if any(map(is_value, numbers(rows[i])))]
    wordy = [i for i in full if any(map(is_word, numbers(rows[i])))]
    # The first row of numbers only, and the rows of words only that come before it.
    first = next((i for i in valued if i not in wordy), (valued or full)[0])
    above = [i for i in wordy if i < first and i not in valued]
    if header is False:
        fitting = (i for i in full if len(rows[i]) == width or i >= first or not records.delimiter)
        return None, next(fitting)
    if above and not _numbers_are_names(numbers(rows[first]), rows[first + 1 :], numeric):
        top = _choose_header(records, rows, above, notes)
        return rows[top], top + 1 + _skips_units(records, rows, top + 1, notes)
    top = first if above else full[0]
    _check_titles(records, rows[:top], width)
    if not numeric:
        # Among labels, a header is a row whose cells never come again.
        again = [
            cell and cell in cells[1:] for cell, cells in zip(rows[top], columns, strict=False)
        ]
        is_header = not all(again)
    else:
        is_header = bool(above) or header or _is_header(records, rows, top, numeric, notes)
    if header or is_header:
        return rows[top], top + 1
    return (list(records.comment) if len(records.comment) == width else None), top


def _check_titles(records: Records, titles: list[list[str]], width: int) -> None:
    """Refuse one name directly above wider rows of bare numbers, which may be misread."""
    if len(titles) == 1 and len(titles[0]) == 1 and width > 1 and records.delimiter == ",":
        adjacent = records.lines[1] == records.lines[0] + 1
        if adjacent and " " not in titles[0][0] and not any(map(is_word, records.row(1))):
            raise FileError(
                f"line {records.lines[0]} has one name above {width} columns. Name the separator "
                "with --delimiter (delimiter=), or skip that line with --no-header (header=False)."
            )


def _numbers_are_names(cells: list[str], below: list[list[str]], numeric: list[int]) -> bool:
    """Whether a row of numbers is a run of years above other values."""
    years = [int(cell) for cell in cells if re.fullmatch(r"(19|20)\d\d", cell)]
    steps = set(np.diff(years).tolist())
    under = [row[j] for row in below[:5] for j in numeric[-1:] if j < len(row)]
    return (
        len(years) == sum(map(is_value, cells)) > 1
        and steps in ({1}, {-1}, {5}, {10})
        and not any(re.fullmatch(r"(19|20)\d\d", cell) for cell in under)
    )


def _is_header(
    records: Records, rows: list[list[str]], top: int, numeric: list[int], notes: list[str]
) -> bool:
    """Whether the first row is a header, though it has numbers above numbers."""
    row, below, line = rows[top], rows[top + 1 :], records.lines[top]
    cells = [row[j] for j in numeric if j < len(row)]
    if _numbers_are_names(cells, below, numeric):
        return True
    if any(map(is_word, cells)):
        words = sum(map(is_word, cells))
        if not below or words > len(cells) - words:
            return True
        raise FileError(
            f"line {line} has both words and numbers above numbers, so it may be a header or data "
            f"with the stray word {next(filter(is_word, cells))!r}. Say which with {_HEADER_FLAGS}."
        )
    # pandas numbers unnamed columns from 0.
    labels = row[1:] if row[0] == "" else row
    if labels == [str(j) for j in range(len(labels))] and below:
        if row[0] == "":
            return all(other[0].isdigit() for other in below)
        if not any(cell.isdigit() for other in below for cell in other):
            if len(row) == 1:
                notes.append(
                    f"The 0 on line {line} was read as data. Settle it with {_HEADER_FLAGS}."
                )
            return len(row) > 1
    return False


def _choose_header(
    records: Records, rows: list[list[str]], above: list[int], notes: list[str]
) -> int:
    """Of the rows of text above the numbers the last, unless it holds units or a bad cell."""
    if len(above) < 2 or records.lines[above[-1]] != records.lines[above[-2]] + 1:
        return above[-1]
    upper, lower = rows[above[-2]], rows[above[-1]]
    if len(upper) == len(lower) == 1 and (upper == lower or _BAD_NUMBER.search(lower[0])):
        return _choose_header(records, rows, above[:-1], notes)
    if all(map(is_unit, lower)) and len(upper) >= len(lower):
        return above[-2] if len(lower) > 1 or " " not in upper[0] else above[-1]
    if _filled(upper) != _filled(lower):
        return above[-1]
    if len(upper) == 1 and _VARIABLE_NAME.fullmatch(upper[0]):
        return above[-2]
    if len(upper) > 1 or " " not in upper[0]:
        notes.append(
            f"Line {records.lines[above[-1]]} ({', '.join(lower)[:60]!r}) was read as the header, "
            "and the text above it as a title. If that is wrong, correct or remove the line."
        )
    return above[-1]


def _skips_units(records: Records, rows: list[list[str]], i: int, notes: list[str]) -> bool:
    """Whether the row under the header holds units, or is a ruled line."""
    if i >= len(rows) - 1 or not all(map(is_unit, rows[i])):
        return False
    if any(re.search(r"\(\d", cell) for cell in rows[i]):
        return False  # Accountants write negative numbers in brackets.
    notes.append(f"Line {records.lines[i]} was left out: it holds units, not data.")
    return True


def _find_end(records: Records, first: int, width: int, notes: list[str]) -> int:
    """One past the last row of data: remarks and totals under the table are left out."""
    last = len(records)
    while last - 1 > first and len(records) - last < 10:
        row = [cell for cell in records.row(last - 1) if cell]
        apart = records.lines[last - 1] > records.lines[last - 2] + 1
        remark = len(row) == 1 and is_word(row[0]) and " " in row[0]
        total = len(row) > 1 and _TOTAL.fullmatch(row[0])
        repeated = row[0] in records.cells[records.starts[first] : records.starts[last - 1]]
        if repeated or not (total or (remark and (width > 1 or apart))):
            break
        last -= 1
        notes.append(f"Line {records.lines[last]} ({row[0][:40]!r}) was left out: it is a footer.")
    return last


def _has_row_names(rows: list[list[str]]) -> bool:
    """Whether rows start with the names that R writes under no header."""
    cells = [row[0] for row in rows]
    if len(set(cells)) < len(cells) or any(map(is_missing, cells)):
        return False
    if all(cell.isdecimal() for cell in cells):
        return int(cells[0]) <= len(cells) and bool((np.diff(list(map(int, cells))) > 0).all())
    return not any(map(is_numeral, cells))


def _rectangle(records: Records, first: int, last: int, width: int) -> Shaped[np.ndarray, "n d"]:
    starts, lengths = records.starts[first:last], np.diff(records.starts[first : last + 1])
    if (lengths == width).all():
        return records.cells[starts[0] : records.starts[last]].reshape(-1, width)
    # Spare delimiters at the end of a row are harmless, but a short row may have lost any cell.
    for i in np.flatnonzero(lengths != width):
        short = lengths[i] < width and records.delimiter
        if short or "".join(records.cells[starts[i] + width : starts[i] + lengths[i]]).strip():
            raise FileError(
                f"line {records.lines[first + i]} has {lengths[i]} cells where {width} are "
                "expected. Correct the line, quote cells that hold the separator, or name the "
                "separator with --delimiter (delimiter=)."
            )
    inside = np.arange(width) < lengths[:, None]
    cells = np.full(inside.shape, "", dtype=object)
    cells[inside] = records.cells[(starts[:, None] + np.arange(width))[inside]]
    return cells
