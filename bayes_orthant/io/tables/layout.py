"""Where the table lies among a file's rows: titles, header, body, totals and footer."""

import math
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from bayes_orthant.errors import FileError
from bayes_orthant.io.tables.header import find_header
from bayes_orthant.io.tables.records import HEAD, Records, Texts
from bayes_orthant.io.tables.spelling import is_missing, is_numeral, is_word, to_number

_FOOTER = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.I)
_TOTAL = re.compile(r"(grand )?(totals?|summe|gesamt|insgesamt):?", re.I)
# A row is left out if an observation would equal the others' sum less than once in so many tables.
_ODDS = 300


@dataclass(frozen=True, eq=False)
class Grid:
    """A rectangle of text: `cells` (n, d), each row's line, and the header if there is one."""

    names: list[str] | None
    cells: Shaped[np.ndarray, "n d"]
    lines: Int[np.ndarray, " n"]


def find_grid(
    records: Records, header: bool | None, codes: Collection[str], notes: list[str]
) -> Grid:
    """Cut the table out of the rows. `header=None` decides whether it has a header.

    `codes` are the user's words for a missing value.
    """
    if not len(records):
        raise FileError("it is empty. Give a file with one row for each observation.")
    rows = [records.row(i) for i in range(min(len(records), HEAD))]
    body = rows[len(rows) // 3 :]
    lengths = [len(row) for row in body]
    width = Counter(lengths).most_common(1)[0][0] if records.delimiter else max(lengths)
    names, first = find_header(records, rows, width, header, codes, notes)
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


def _find_end(records: Records, first: int, width: int, notes: list[str]) -> int:
    """One past the last row of data: remarks and totals under the table are left out."""
    last = len(records)
    while last - 1 > first and len(records) - last < 10:
        row = [cell for cell in records.row(last - 1) if cell]
        apart = records.lines[last - 1] > records.lines[last - 2] + 1
        remark = len(row) == 1 and is_word(row[0]) and " " in row[0]
        total = len(row) > 1 and _FOOTER.fullmatch(row[0])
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
            remedy = (
                ", quote cells that hold the separator, or name it with --delimiter (delimiter=)"
            )
            raise FileError(
                f"line {records.lines[first + i]} has {lengths[i]} cells where {width} are "
                f"expected. Correct the line{remedy if records.delimiter else ''}."
            )
    inside = np.arange(width) < lengths[:, None]
    cells = np.full(inside.shape, "", dtype=object)
    cells[inside] = records.cells[(starts[:, None] + np.arange(width))[inside]]
    return cells


def without_totals(grid: Grid, decimal: str | None, notes: list[str]) -> Grid:
    """The grid without an end row that is called a total, or that adds up like one."""
    for end, others in ((0, slice(1, None)), (-1, slice(None, -1))):
        if len(grid.cells) < 3:
            break
        row, rest = [cell.strip() for cell in grid.cells[end]], grid.cells[others]
        label = next(filter(is_word, row), "")
        named = _TOTAL.fullmatch(label) and len(row) > 1 and not (rest == label).any()
        if named or any(_odds(row, rest.T, mark) >= _ODDS for mark in decimal or ".,"):
            called = f" ({label[:40]!r})" if label else ""
            notes.append(f"Line {grid.lines[end]}{called} was left out: it is the others' total.")
            grid = Grid(grid.names, rest, grid.lines[others])
    return grid


def _odds(row: list[str], columns: Texts, decimal: str) -> float:
    """Roughly the odds against the row's sums being chance. A column of rates lowers them."""
    odds, terms = 1.0, 0
    for cell, cells in zip(row, columns, strict=True):
        if not (number := to_number(cell, decimal)) or not 0 < number.value < np.inf:
            continue
        # The first cells are enough to clear most columns.
        values = _numbers(cells[:HEAD], decimal)
        if len(cells) > HEAD and values.sum() <= 1.01 * number.value:
            values = _numbers(cells, decimal)
        count, gap = int(np.count_nonzero(values)), abs(values.sum() - number.value)
        step = next((s for s in 0.1 ** np.arange(9) if _are_whole(values / s)), 1e-9 * number.value)
        if count > 1 and gap <= min(step * np.sqrt(count) / 2, number.value / 100):
            rarity = min(math.factorial(min(count, 9)), 10 * count)  # Of a value this large.
            odds *= float(rarity * number.value / (step + 2 * gap))
            terms += count
        else:
            odds /= 10
    return odds if terms > 2 else 0.0


def _numbers(cells: Texts, decimal: str) -> Float[np.ndarray, " n"]:
    """The cells' values, with 0 for whatever is no finite number."""
    codes, levels = pd.factorize(cells)
    parsed = [to_number(level.strip(), decimal) for level in levels]
    return np.array([x.value if x and abs(x.value) < 1e200 else 0.0 for x in parsed])[codes]


def _are_whole(values: Float[np.ndarray, " n"]) -> bool:
    return bool((abs(values - np.rint(values)) < 1e-4).all() and np.rint(values).any())
