"""One column whose values are known only to lie between limits."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bayes_orthant.data.cells import Cells
from bayes_orthant.data.columns import Column, as_column, as_float
from bayes_orthant.data.recording.digits import settled
from bayes_orthant.errors import DataError

_LIMIT = re.compile(r"\s*([<>]=?|[≤≥])(.+)")
_NO_ENTRY = -1.0
_NOT_DETECTED = re.compile(
    r"n[./]?d\.?|no[nt][- ]?detect\w*|b[dq]l|bl[oq]\w?|(<|below)? ?(lo[dqr]|m?dl)|< ?[a-z]+", re.I
)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Censored:
    """Values that lie between `lower` and `upper`, for `fit`, `hazard` and `families`.

    Row i adds to a law's log likelihood

        log P(lower_i < X ≤ upper_i) − log P(entry_i < X ≤ cutoff_i),

    with the density in place of the first probability where the limits are equal. A `lower` of 0
    takes in 0 itself. NaN marks a missing row. Time and memory are linear in n.

    Args:
        lower, upper: shape (n,), or one number for all rows. They are equal for an exact value;
            `upper` is inf beyond a time, and `lower` is 0 under a detection limit.
        entry: each row was seen only because its value exceeds this, as with delayed entry or a
            deductible. If some value equals its entry, that entry means "at least". For counts,
            an entry of 0 says that zeros could not be seen.
        cutoff: each row was seen only because its value is at most this, as with a delay that is
            reported once it has ended.

    >>> Censored.right([5, 8, 12], event=[1, 0, 1])
    Censored column of 3 rows: 2 exact, 1 right-censored
    >>> Censored([0, 20, 50], [20, 50, np.inf]).upper
    array([20., 50., inf])
    """

    lower: Float[np.ndarray, " n"]
    upper: Float[np.ndarray, " n"]
    entry: Float[np.ndarray, " n"]
    cutoff: Float[np.ndarray, " n"] | None = None
    name: str | None = None
    _has_entry: bool = False

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        entry: ArrayLike | None = None,
        cutoff: ArrayLike | None = None,
    ) -> None:
        since, until = 0 if entry is None else entry, np.inf if cutoff is None else cutoff
        low, high, *window = _numbers(lower=lower, upper=upper, entry=since, cutoff=until)
        self._fill(_name_of(lower), low, high, window[0], entry is not None, window[1])

    @classmethod
    def right(
        cls, values: ArrayLike, event: ArrayLike, entry: ArrayLike | None = None
    ) -> "Censored":
        """Values that are exact where `event` is true, and else are exceeded by the true ones."""
        x, seen, since = _numbers(values=values, event=event, entry=0 if entry is None else entry)
        upper = _by_flag(seen, "event", x, np.inf)
        return cls.__new__(cls)._fill(
            _name_of(values), x + 0 * seen, upper, since, entry is not None
        )

    @classmethod
    def left(cls, values: ArrayLike, detected: ArrayLike) -> "Censored":
        """Values that are exact where `detected` is true, and else lie above the true ones."""
        x, seen = _numbers(values=values, detected=detected)
        lower = _by_flag(seen, "detected", x, 0.0)
        return cls.__new__(cls)._fill(
            _name_of(values), lower, x + 0 * seen, np.zeros(len(x)), False
        )

    def _fill(
        self,
        name: str | None,
        lower: Float[np.ndarray, " n"],
        upper: Float[np.ndarray, " n"],
        entry: Float[np.ndarray, " n"],
        has_entry: bool,
        cutoff: Float[np.ndarray, " n"] | float = np.inf,
    ) -> "Censored":
        faults = {
            "a negative limit. The values must be nonnegative": (lower < 0) | (upper < 0),
            "a negative entry. Give 0 for a row that was watched from the start": entry < 0,
            "an infinite value. Give the last value at which it was seen": lower == np.inf,
            "its lower limit above its upper one. Swap or correct them": lower > upper,
            "its entry after its exit. Measure both from the same origin": (
                entry > np.where(upper == np.inf, lower, upper)
            ),
            "its value past its cutoff. Give as cutoff the greatest that could have been seen": (
                (lower > cutoff) | ((lower == cutoff) & (lower < upper))
            ),
        }
        for fault, rows in faults.items():
            for row in np.flatnonzero(rows)[:1]:
                since = f", entry {entry[row]:g}" if entry[row] else ""
                raise DataError(
                    f"In the censored column{'' if name is None else f' {name!r}'}, row {row} "
                    f"({lower[row]:g} to {upper[row]:g}{since}) has {fault}."
                )
        # A row that was seen is in its window, whatever its own limits say.
        unknown = np.isnan(entry + cutoff)
        lower, upper = np.where(
            unknown, np.nan, [np.maximum(lower, entry), np.minimum(upper, cutoff)]
        )
        fields = {"lower": lower, "upper": upper + 0.0, "entry": entry + 0.0}
        if np.any(cutoff < np.inf):
            fields["cutoff"] = cutoff + 0 * entry
        for array in fields.values():
            array.flags.writeable = False
        self.__dict__.update(fields, name=name, _has_entry=has_entry)
        return self

    def __len__(self) -> int:
        return len(self.lower)

    def __repr__(self) -> str:
        return f"Censored column of {len(self):,} rows: {self.cells().describe()}"

    def cells(self, weights: Float[np.ndarray, " n"] | None = None) -> Cells:
        """The rows with their frequencies. Internal."""
        weights = np.ones(len(self)) if weights is None else weights
        return Cells(self.lower, self.upper, weights, self.entry, cutoff=self.cutoff)

    def column(self) -> Column:
        """A table's column, in which a point of each cell stands in for its value. Internal."""
        points = np.where(self.upper == np.inf, self.lower, self.lower / 2 + self.upper / 2)
        # A row censored at 0 says nothing, and must not pass for an exact zero.
        positive = points[points > 0]
        points[(self.lower == 0) & (self.upper == np.inf)] = positive[0] if len(positive) else 1
        entry = self.entry if self._has_entry else np.full(len(self), _NO_ENTRY)
        return Column(
            points, limits=np.stack([self.lower, self.upper, entry, self.cells().top], axis=1)
        )


def limits_of(column: Column) -> Censored | None:
    """The inverse of `Censored.column`, without the noise in the limits' last digits."""
    if column.limits is None:
        return None
    lower, upper, entry, cutoff = settled(column.limits.ravel()).reshape(-1, 4).T
    return Censored(lower, upper, None if (entry == _NO_ENTRY).any() else entry, cutoff)


def from_cells(cells: Cells) -> Censored:
    return Censored(cells.lower, cells.upper, cells.entry, cells.cutoff)


def with_holes(limits: Censored, present: Bool[np.ndarray, " n"]) -> Censored:
    """The limits of the rows that are present, among rows that say nothing."""
    cells, rows = limits.cells(), np.tile([[0.0], [np.inf], [0], [np.inf]], len(present))
    rows[:, present] = cells.lower, cells.upper, cells.entry, cells.top
    return Censored(*rows)


def counted(limits: Censored) -> Censored:
    """The limits of counts, with an entry of 0 moved above 0 if it hides the zeros.

    It does not if a zero was seen; nor in a study of lifetimes in which some enter late, where it
    marks those that were watched from the start.
    """
    lifetimes = (limits.upper == np.inf).any() and limits.entry.any()
    if not limits._has_entry or lifetimes or (limits.upper == 0).any():
        return limits
    entry = np.where(limits.entry == 0, 0.5, limits.entry)
    return Censored(np.maximum(limits.lower, entry), limits.upper, entry, limits.cutoff)


def as_censored(data: object) -> Censored | None:
    """The data if they are a `Censored` or SciPy's `CensoredData`; else None."""
    if isinstance(data, Censored):
        return data
    if type(data).__name__ != "CensoredData":
        return None
    # SciPy gives no public way to read its four groups.
    exact, left, right, between = (
        vars(data)[f"_{group}"] for group in ("uncensored", "left", "right", "interval")
    )
    return Censored(
        np.concatenate([exact, np.zeros(len(left)), right, between[:, 0]]),
        np.concatenate([exact, left, np.full(len(right), np.inf), between[:, 1]]),
    )


def spelt_limits(cells: Iterable[object]) -> Float[np.ndarray, "2 n"]:
    """The limits that cells such as 2.5, "<0.5" or ">100" give; NaN where they give none.

    Among whole numbers, ">=4" is ">3", and "<=4" takes in what rounds to 4.

    >>> spelt_limits(["< 0.5", "2.5"]).T.tolist(), spelt_limits([3, ">=4"])[0].tolist()
    ([[0.0, 0.5], [2.5, 2.5]], [3.0, 3.0])
    """
    parts = [_sign_and_value(cell) for cell in cells]
    signs, values = np.array([sign for sign, _ in parts]), np.array([value for _, value in parts])
    if not (values[np.isfinite(values)] % 1).any():
        values = np.where(np.isin(signs, [">=", "≥"]) & (values > 0), values - 1, values)
        values = np.where(np.isin(signs, ["<=", "≤"]), values + 0.5, values)
    under, over = np.isin(signs, ["<", "<=", "≤"]), np.isin(signs, [">", ">=", "≥"])
    return np.array([np.where(under, 0.0, values), np.where(over, np.inf, values)])


def _sign_and_value(cell: object) -> tuple[str, float]:
    match = _LIMIT.fullmatch(cell) if isinstance(cell, str) else None
    value = as_float(cell if match is None else match[2])
    return "" if match is None or np.isnan(value) else match[1], value


def is_not_detected(cell: str) -> bool:
    """Whether a cell says that its value is under a limit, without giving the limit."""
    return _NOT_DETECTED.fullmatch(cell.strip()) is not None


def _name_of(values: object) -> str | None:
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else None


def _numbers(**arguments: ArrayLike) -> list[Float[np.ndarray, " n"]]:
    """The arguments as floats of one length; a single number holds for every row."""
    arrays = {}
    for name, argument in arguments.items():
        column = as_column(argument, name)
        arrays[name] = column.spelt_numbers()
        for row in np.flatnonzero(np.isnan(arrays[name]) & ~column.missing)[:1]:
            cell = (column.labels or ())[column.values[row]]
            raise DataError(f"{name} has {cell!r} at row {row}. Give numbers, or True and False.")
    lengths = {name: len(arrays[name]) for name in arrays if np.ndim(arguments[name])}
    if len(set(lengths.values())) > 1:
        found = " and ".join(f"{name} has {length}" for name, length in lengths.items())
        raise DataError(f"The lengths differ: {found} values. Give one of each for every row.")
    return list(np.broadcast_arrays(*arrays.values()))


def _by_flag(
    flags: Float[np.ndarray, " n"], name: str, exact: Float[np.ndarray, " n"], otherwise: float
) -> Float[np.ndarray, " n"]:
    for row in np.flatnonzero((flags != 0) & (flags != 1) & ~np.isnan(flags))[:1]:
        raise DataError(
            f"{name} has {flags[row]:g} at row {row}. Give 1 or True for an exact value and 0 or "
            f"False for a censored one; for other codes pass a comparison, such as {name} == 2."
        )
    return np.where(np.isnan(flags + exact), np.nan, np.where(flags == 1, exact, otherwise))
