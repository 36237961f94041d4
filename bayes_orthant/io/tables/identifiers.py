"""Columns of a file that name or date its rows, and measure nothing."""

import re

import numpy as np

from bayes_orthant.io.tables.records import Texts
from bayes_orthant.io.tables.spelling import is_code, is_date, is_missing, is_numeral

_ID_WORDS = {"id", "uuid", "guid", "identifier", "rowid", "rownames", "zipcode", "postcode"}
# These may also name a measurement, so the cells must look like identifiers too.
_COUNTER_WORDS = {"index", "idx", "row", "obs", "observation", "case", "record", "serial", "key"}
_COUNTER_WORDS |= {"no", "nr", "subject", "patient", "sample", "name", "code", "#"}
_LONG_RUN = 20
_HEAD = 5000


def is_written_index(name: str, cells: Texts) -> bool:
    """Whether a first column is the row index that pandas or R wrote without a name."""
    if not re.fullmatch(r"|Unnamed: 0(\.\d+)?|\.\.\.1", name):
        return False
    head = [cell.strip() for cell in cells[:_HEAD]]
    labels = len(set(head)) == len(head) and not any(map(is_numeral, head))
    return labels or all(cell.isdecimal() for cell in head)


def reason_to_leave_out(name: str, cells: Texts, *, first: bool, alone: bool) -> str | None:
    """Why a column is no variable, if it is not. An only column of numbers always is one."""
    head = [cell for cell in map(str.strip, cells[:_HEAD]) if not is_missing(cell)]
    if not head:
        return "it is empty" if all(is_missing(cell.strip()) for cell in cells) else None
    probe = head[:200]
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
