"""A file's column of values, and the columns that say what those mean, as one censored column."""

import shlex

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayes_orthant.data.censored import Censored, is_not_detected, spelt_limits
from bayes_orthant.data.options import listing
from bayes_orthant.errors import DataError, OptionError

_YES, _NO = {"1", "true", "t", "yes", "y"}, {"0", "false", "f", "no", "n"}


def censored(values: pd.Series, own: dict[str, pd.Series], markers: dict[str, str]) -> Censored:
    """`own` has the column of each flag, and `markers` any code that marks an exact value."""
    lower, upper = _limits(values)
    if "upper" in own:
        upper = _limits(own["upper"])[1]
        # One limit that is left empty is open, and two are a missing row.
        is_empty = np.isnan(lower) & np.isnan(upper)
        lower, upper = np.where(
            is_empty, np.nan, [np.fmax(lower, 0), np.nan_to_num(upper, nan=np.inf, posinf=np.inf)]
        )
    for role in markers:
        sides = _sides(own[role], role, markers[role].strip().lower())
        lower, upper = np.where(sides < 0, 0, lower), np.where(sides > 0, np.inf, upper)
        lower, upper = np.where(np.isnan(sides) | values.isna(), np.nan, [lower, upper])
    cutoff = np.fmin(_limits(own["cutoff"])[1], np.inf) if "cutoff" in own else None
    return Censored(pd.Series(lower, name=values.name), upper, own.get("entry"), cutoff)


def _limits(column: pd.Series) -> Float[np.ndarray, "2 n"]:
    if column.dtype.kind in "iuf":
        return np.tile(column.to_numpy(float, na_value=np.nan), (2, 1))
    limits = spelt_limits(column)
    for row in np.flatnonzero(np.isnan(limits[0]) & column.notna())[:1]:
        raise DataError(
            f"Column {column.name!r} has {column[row]!r} at row {row}, which is no number. "
            "Name the column of times or amounts first in --columns."
        )
    return limits


def _sides(column: pd.Series, role: str, marker: str) -> Float[np.ndarray, " n"]:
    """0 for an exact value, 1 where the true one is greater, -1 where less; NaN if none is said."""
    words = column.astype(str).str.lower().str.removesuffix(".0").where(column.notna())
    seen, side = sorted(set(words.dropna())), 1 if role == "event" else -1
    if marker in seen or (not marker and seen and set(seen) <= _YES | _NO):
        return np.where(words.isna(), np.nan, side * ~words.isin({marker} if marker else _YES))
    # A laboratory leaves the remark empty where it has none. U is for undetected, E for estimated.
    remarks = {"=": 0, "e": 0, "j": 0, "<": -1, "u": -1, ">": 1}
    remarks |= dict.fromkeys(filter(is_not_detected, seen), -1)
    if role == "detected" and not marker and set(seen) <= set(remarks):
        return words.map(remarks).fillna(0).to_numpy(float)
    example = shlex.quote(f"{column.name}={max(seen, default=1)}")
    raise OptionError(
        f"--{role}: column {column.name!r} holds {listing(seen, most=5)}. Say which of them "
        f"marks an exact value, as in --{role} {example}."
    )
