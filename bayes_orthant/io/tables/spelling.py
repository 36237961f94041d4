"""What the text of one cell stands for: a number, a date or a missing value."""

import re
import unicodedata
from functools import cache
from typing import NamedTuple

from bayes_orthant.data.censored import is_not_detected

# "none" or a dash is a missing number, but may well be a category.
MISSING_LABELS = frozenset(
    {"", ".", "?", "na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "#n/a", "#na", "\\n"}
)
MISSING_NUMBERS = MISSING_LABELS | {
    *("-", "--", "---", "–", "—", "..", "...", "none", "nil", "missing", "(missing)", "(null)"),
    *("(blank)", "unknown", "not available", "n.a", "n.d.", "n/d", "-nan", "#null!", "#nv", "k.a."),
}

# Words that stand among measurements for one too small to give, or not taken.
_TRACE = re.compile(r"T|(?i:tr\.?|trace)")
_OTHER_CODES = re.compile(r"M|\*+|#[A-Z/0]+[!?]")

SPACERS = " '’\u00a0\u2009\u202f"
_MONEY = r"(?:US|R|A|C)?[$€£¥₹]|USD|EUR|GBP|CHF"
_UNIT = (
    rf"{_MONEY}|%|°[CF]?|[kcmµn]?m[23²³]?|[kmµ]?g|[mc]?[lL]|m?s|sec|min|h|hrs?|ha|ft|mi|lbs?|oz"
    r"|k?Wh?|[kMh]?Pa|pp[mb]|mph|(?:hour|day|week|month|year|mile)s?|[μun]g"
)
_UNIT_LABEL = re.compile(
    rf"|-+|–|\[.*\]|\(.*\)|(?:{_UNIT}|[dD]eg(?:rees)?[ _]?[CFK]?|knots|kts?|mb(?:ar)?|inch(?:es)?"
    r"|percent|pct|[mµ]?mol|yrs?|tonnes|(?:second|minute|metre|meter)s)(?:/\w+)?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s?[ap]m)?(?:\s?(?:z|[a-z]{3}|[+-]\d\d:?\d*))?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d\d){1,2}"
    r"|[12]\d{3}[-/](?:0\d|1[0-2])|\d\d?/[12]\d{3}|[12]\d{3}[- ]?[qw]\d\d?|\d{4}年\d\d?月\d\d?日"
    rf"|(?:[a-z]+,? )?(?:\d\d?(?:st|nd|rd|th|\.)?[- /]?{_MONTH}(?:[- /,]*\d{{2,4}})?"
    rf"|{_MONTH}[- /]\d\d?(?:st|nd|rd|th)?(?:[- /,]*\d{{2,4}})?)"
)
_DATE = re.compile(rf"(?:{_DAY})(?:[t ,]+{_TIME})?|{_TIME}", re.I)
_DURATION = re.compile(r"(?:(\d+) days?,? )?(?:(\d+):(?=\d\d:))?(\d+):([0-5]\d(?:[.,]\d+)?)")
# A width and a letter, as the US Geological Survey writes.
_FIELD_TYPE = re.compile(r"\d+[sdn]", re.I)


def tidy(cell: str) -> str:
    """The text without stray spaces, and with one spelling for each accented letter."""
    return unicodedata.normalize("NFC", " ".join(cell.split()))


def other_mark(mark: str) -> str:
    return "," if mark == "." else "."


@cache
def _grammar(decimal: str, thousands: str | None) -> re.Pattern[str]:
    marks = SPACERS + (other_mark(decimal) if thousands is None else thousands)
    mark, point = f"[{re.escape(marks)}]", re.escape(decimal)
    # Groups of three, or the Indian groups of two before a last one of three.
    grouped = rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+|[1-9]\d?(?:{mark}\d\d)+{mark}\d{{3}}"
    return re.compile(
        rf"'?(?:(?:ND ?)?(?P<side>[<>]=?|[≤≥]) ?)?"
        rf"(?P<sign>[-+−]?)(?:(?P<money>{_MONEY})\s?)?(?P<late_sign>[-−]?)(?={point}?\d)"
        rf"(?P<whole>\d*|{grouped})(?:{point}(?P<fraction>\d*))?"
        rf"(?:[eED](?P<exponent>[-+]?\d+))?(?:\s?(?P<unit>(?:{_UNIT})(?:/[a-zA-Z]+)?))?"
    )


class Number(NamedTuple):
    """What a cell spells: its value, the unit or currency beside it, and any sign of a limit."""

    value: float
    unit: str = ""
    side: str = ""


def to_number(cell: str, decimal: str, thousands: str | None = None) -> Number | None:
    """The number that a trimmed cell spells with this decimal mark, if any.

    >>> to_number("1.234,5 €", ","), to_number("1,5", ".")
    (Number(value=1234.5, unit='€', side=''), None)
    """
    match = _grammar(decimal, thousands).fullmatch(cell.replace("．", "."))
    if match is None:
        return Number(float(cell)) if cell.lower() in ("inf", "+inf", "-inf", "infinity") else None
    side, sign, money, late_sign, whole, fraction, exponent, unit = match.groups("")
    digits = whole if whole.isdigit() else re.sub(r"\D", "", whole)
    value = float(f"{digits}.{fraction or 0}e{exponent or 0}")
    unit = unit.removesuffix("s") if len(unit) > 2 else unit  # "1 day" goes with "2 days".
    return Number(-value if late_sign or sign in ("-", "−") else value, money or unit, side)


def is_unit(cell: str) -> bool:
    """Whether a cell could stand in a row of units under the header."""
    return _UNIT_LABEL.fullmatch(cell) is not None


def is_numeral(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def is_money(cell: str) -> bool:
    return re.search(_MONEY, cell) is not None


def is_limit(cell: str) -> bool:
    """Whether a cell is a censored value, such as "<0.5"."""
    return cell.startswith(("<", ">", "≤", "≥", "ND")) and is_numeral(cell)


def is_trace(cell: str) -> bool:
    return _TRACE.fullmatch(cell) is not None


def is_code(cell: str) -> bool:
    """Whether a cell is a word that is often written in place of a measurement."""
    return is_not_detected(cell) or is_trace(cell) or _OTHER_CODES.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    """Whether a cell is a date or a time of day."""
    return _DATE.fullmatch(cell) is not None


def to_seconds(cell: str) -> float | None:
    """A time such as "0:53:35", "53:35" or "1 day, 2:00:00", in its last field's unit.

    >>> to_seconds("1:00:05.5"), to_seconds("2:30"), to_seconds("2:30 pm")
    (3605.5, 150.0, None)
    """
    if (match := _DURATION.fullmatch(cell)) is None:
        return None
    days, hours, minutes, seconds = (float(part.replace(",", ".")) for part in match.groups("0"))
    return ((24 * days + hours) * 60 + minutes) * 60 + seconds


def are_field_types(row: list[str]) -> bool:
    return all(map(_FIELD_TYPE.fullmatch, row))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_NUMBERS


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date, and so hardly the name of a column."""
    return is_numeral(cell) or is_date(cell) or to_seconds(cell) is not None


def is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_value(cell)
