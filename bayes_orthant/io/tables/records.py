"""Text split into rows of cells, with the delimiter found from the first lines."""

import csv
import re
from _csv import Reader
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TypeAlias

import numpy as np
from jaxtyping import Int, Shaped

from bayes_orthant.errors import FileError, OptionError
from bayes_orthant.io.tables.spelling import is_missing, is_money, is_numeral, is_word

Texts: TypeAlias = Shaped[np.ndarray, " n"]  # Strings, in an array of objects.

MAX_FILE_COLUMNS = 5000
HEAD = 200  # How many rows decide the layout.
ONE_COLUMN = "\x00"  # A delimiter that no text has.

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ","}
_DELIMITER_NAMES |= {"semicolon": ";", "pipe": "|", "none": ONE_COLUMN}
_COMMENT = re.compile(r"^(?:#(?:#.*| (?!of ).*|)|```\w*)$", re.M)


@dataclass(frozen=True, eq=False)
class Records:
    """The rows of a file that are not empty, of any lengths.

    Attributes:
        cells: all cells, row after row, as an object array.
        starts: where each row starts in `cells`, and where the last ends.
        lines: each row's line in the file, from 1.
        delimiter: "" for a workbook, whose rows end at their last filled cell.
        comment: the cells of the last comment above the first row, which may be a header.
    """

    cells: Texts
    starts: Int[np.ndarray, " rows+1"]
    lines: Int[np.ndarray, " rows"]
    delimiter: str
    comment: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, i: int) -> list[str]:
        return [cell.strip() for cell in self.cells[self.starts[i] : self.starts[i + 1]]]


def gather(
    rows: Iterable[tuple[int, list[str]]], delimiter: str, comment: Iterable[str] = ()
) -> Records:
    """Collect numbered rows in one flat array, which takes far less memory than a list each."""
    cells: list[str] = []
    starts, lines = array("q", [0]), array("q")
    for line, row in rows:
        if len(row) > MAX_FILE_COLUMNS:
            raise FileError(
                f"line {line} has {len(row):,} columns; the limit is {MAX_FILE_COLUMNS:,}. "
                "Give each observation a row of its own."
            )
        if "".join(row).strip():
            cells += row
            starts.append(len(cells))
            lines.append(line)
    flat = np.array(cells, dtype=object)
    return Records(flat, np.array(starts), np.array(lines), delimiter, tuple(comment))


def split_text(text: str, delimiter: str | None, marks: str) -> Records:
    """Split CSV or plain columns; `marks` are the decimal and thousands marks, if given."""
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(str(delimiter).lower(), str(delimiter))
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise OptionError(
                "--delimiter (delimiter=) must be one character, 'tab', 'space' or 'none', "
                f"not {delimiter!r}."
            )
    if hint := re.match(r'"?sep=(.)"?[,;\t]*$', text[:200], re.I | re.M):
        delimiter, text = delimiter or hint[1], text[hint.end() :]
    top = re.match(r"(?:[ \t]*\n|#.*\n)*", text[:100_000])
    comments = _COMMENT.findall(top[0]) if top else []
    if "#" in text or "```" in text:
        text = _COMMENT.sub("", text)
    lines = text.split("\n")
    delimiter = delimiter or _find_delimiter(list(islice(filter(str.strip, lines), HEAD)), marks)
    if delimiter == ONE_COLUMN and '""' in text:
        # This is how pandas writes a missing value that is alone on its line.
        lines = ["NA" if line == '""' else line for line in lines]
    comment = _split(comments[-1].lstrip("# "), delimiter) if comments else []
    return gather(_numbered_rows(lines, delimiter), delimiter, comment)


def _reader(lines: Iterable[str], delimiter: str) -> Reader:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" ") for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def _split(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(_reader([line[:100_000]], delimiter))]


def _numbered_rows(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    # The added line comes out as an empty row unless an open quote swallows it.
    reader, line, start, row = _reader([*lines, ""], delimiter), 1, 1, [""]
    try:
        for row in reader:
            yield line, row
            start, line = line, reader.line_num + 1
    except csv.Error:
        start, row = line, [""]
    if row:
        raise FileError(
            f"line {start} opens a quote that is never closed, or has an overlong cell. Correct "
            "it, or name the separator with --delimiter (delimiter=)."
        )


def _find_delimiter(lines: list[str], marks: str) -> str:
    # Titles come first, so the later lines are the surer guide.
    body = lines[len(lines) // 3 :]
    tables = {mark: [_split(line, mark) for line in body] for mark in "\t;|, "}
    found = [mark for mark, rows in tables.items() if 2 * sum(len(r) > 1 for r in rows) > len(rows)]
    if not found:
        return ONE_COLUMN
    spaced = [cell for row in tables[" "] for cell in row]
    if found[0] == " " and not any(map(is_numeral, spaced)):
        return ONE_COLUMN
    if found[0] in ", " and _is_one_column(lines, found[0], marks):
        return ONE_COLUMN
    if found[0] == "," and " " in found:
        # Aligned columns with decimal commas, as in "1,5 2,5".
        inner_space = any(re.search(r"\d +\d", cell) for row in tables[","] for cell in row)
        widths = Counter(map(len, tables[" "]))
        if inner_space and len(widths) == 1 and not any(map(is_word, spaced)):
            return " "
    return found[0]


def _is_one_column(lines: list[str], mark: str, marks: str) -> bool:
    """Whether the commas or spaces are inside numbers, as in "1,5" or "12 500"."""
    lines = [line.strip() for line in lines]
    first = next((i for i, line in enumerate(lines) if is_numeral(line)), len(lines))
    above = [line for line in lines[:first] if not is_missing(line)]
    numerals = [line for line in lines[first:] if is_numeral(line)]
    others = [line for line in lines[first:] if not is_numeral(line) and not is_missing(line)]
    if any(mark in line for line in others) or len(numerals) <= len(above + others) / 2:
        # No numbers that are whole lines; but a lone name may still head labels with spaces.
        return mark == " " and _heads_labels(lines)
    widths = {len(_split(line, mark)) for line in numerals}
    if mark in marks or all(map(is_money, numerals)):
        return True
    tails = [line.rpartition(mark)[2] for line in numerals]
    certain = len(widths) > 1 or any(re.match(r"0\d|.*\D", tail) for tail in tails)
    # Decimals are written to a fixed length or without final zeros.
    uneven = len(set(map(len, tails))) > 1 and any(re.fullmatch(r"\d+0", tail) for tail in tails)
    if above:
        names = len(_split(above[-1], mark))
        if names > 1:
            return names not in widths and min(widths) == 1
        # One cell above may also be the title of a table without a header.
        if certain or not uneven:
            return True
    elif len(widths) > 1 or any(re.match(r"0\d", tail) for tail in tails):
        return True
    elif uneven:
        return False
    delimiter, number = ("','", "--decimal ',' (decimal=), ") if mark == "," else ("space", "")
    raise FileError(
        f"a line such as {numerals[0]!r} may be one number or several columns. Say which with "
        f"{number}--thousands {mark!r} (thousands=) or --delimiter {delimiter} (delimiter=)."
    )


def _heads_labels(lines: list[str]) -> bool:
    rows = [_split(line, " ") for line in lines[:3]]
    wordy = all(is_word(row[0]) and any(map(is_numeral, row)) for row in rows[1:])
    return len(rows[0]) == 1 and wordy and not lines[0].startswith('"')
