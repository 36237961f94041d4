"""Which of a file's first rows holds the names, among titles, units and data."""

import re
from collections.abc import Collection
from itertools import zip_longest

import numpy as np

from bayes_orthant.data.censored import is_not_detected
from bayes_orthant.errors import FileError
from bayes_orthant.io.tables.records import Records
from bayes_orthant.io.tables.spelling import (
    are_field_types,
    is_code,
    is_limit,
    is_missing,
    is_unit,
    is_value,
    is_word,
)

_HEADER_FLAGS = "--header (header=True) or --no-header (header=False)"
_VARIABLE_NAME = re.compile(r"[a-z]\w*|\w*_\w*")
_BAD_NUMBER = re.compile(r"^[#<>~\d]|^[a-z.]+ \d[\d.,]*$")


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def find_header(
    records: Records,
    rows: list[list[str]],
    width: int,
    header: bool | None,
    codes: Collection[str],
    notes: list[str],
) -> tuple[list[str] | None, int]:
    """The names, if any, and the first row of data."""

    def coded(cell: str) -> bool:
        return cell in codes or is_code(cell)

    for i in range(1, len(rows) - 1) if header is not False and width > 1 else ():
        is_sandwiched = all(map(is_word, rows[i - 1])) and not are_field_types(rows[i + 1])
        if len(rows[i]) == width and are_field_types(rows[i]) and is_sandwiched:
            notes.append(f"Line {records.lines[i]} was left out: it holds the fields' types.")
            return rows[i - 1], i + 1

    body = rows[len(rows) // 3 :]
    columns = list(zip_longest(*body, fillvalue=""))[:width]
    numeric = [
        j
        for j, cells in enumerate(columns)
        if sum(map(is_value, cells)) >= max(1, sum(is_word(c) and not coded(c) for c in cells))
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

    def is_data(i: int, headed: bool) -> bool:
        """Whether a row without a number has codes in their place, and is no header."""
        again = [
            [c] == other[j : j + 1] for other in rows[i + 1 :] for j, c in enumerate(rows[i]) if c
        ]
        words = list(filter(is_word, numbers(rows[i])))
        if headed:
            return all(map(coded, words)) or any(again)
        return all(map(is_not_detected, words)) or (all(map(coded, words)) and any(again))

    full = [i for i, row in enumerate(rows) if not is_title(row)] or [0]
    # A cell such as "<5" proves nothing: it may be a value, or the name of an age group.
    valued = [i for i in full if any(is_value(c) and not is_limit(c) for c in numbers(rows[i]))]
    wordy = [i for i in full if any(map(is_word, numbers(rows[i])))]
    # The first row of numbers only, and the rows of words only that come before it.
    first = next((i for i in valued if i not in wordy), (valued or full)[0])
    above = [i for i in wordy if i < first and i not in valued]
    while above and is_data(above[-1], headed=above[-1] - 1 in above):
        first = above.pop()
        if not (above or header):
            return None, first
    if header is False:
        fitting = (i for i in full if len(rows[i]) == width or i >= first or not records.delimiter)
        return None, next(fitting)
    if above and not _numbers_are_names(numbers(rows[first]), rows[first + 1 :], numeric):
        top = _choose_header(records, rows, above, width, notes)
        return rows[top], _past_units(records, rows, top, width, notes)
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
    # Limits name classes, such as age groups, only if they and the tallies under them are whole.
    groups = len(cells) > 1 and all(map(is_limit, cells))
    under = [cell for other in below for cell in other if is_value(cell)]
    are_whole = not re.search(r"\d[.,]\d", " ".join(cells + under))
    if groups and are_whole and not any(map(is_limit, under)):
        return True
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
    records: Records, rows: list[list[str]], above: list[int], width: int, notes: list[str]
) -> int:
    """Of the rows of text above the numbers the last, unless it holds units or a bad cell."""
    if len(above) < 2 or records.lines[above[-1]] != records.lines[above[-2]] + 1:
        return above[-1]
    upper, lower = rows[above[-2]], rows[above[-1]]
    if len(upper) == len(lower) == 1 and (upper == lower or _BAD_NUMBER.search(lower[0])):
        return _choose_header(records, rows, above[:-1], width, notes)
    if _holds_units(lower, upper, width) and len(upper) >= len(lower):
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


def _holds_units(row: list[str], names: list[str], width: int) -> bool:
    """Whether a row is all units or a ruled line, or has units under some of a full header."""
    if any(re.search(r"\(\d", cell) for cell in row):
        return False  # Accountants write negative numbers in brackets.
    if all(map(is_unit, row)):
        return True
    words = [cell for cell in row if cell]
    if _filled(names) < width or any(is_value(w) or is_code(w) or is_missing(w) for w in words):
        return False
    # Units that are not known here show by their gaps, which a header would not have.
    return 2 * sum(map(is_unit, words)) >= len(words) or 1 < len(words) < width - 1


def _past_units(
    records: Records, rows: list[list[str]], top: int, width: int, notes: list[str]
) -> int:
    """The first row of data under the header `top`."""
    if top + 2 >= len(rows) or not _holds_units(rows[top + 1], rows[top], width):
        return top + 1
    notes.append(f"Line {records.lines[top + 1]} was left out: it holds units, not data.")
    return top + 2
