"""Checks of the options that many functions share."""

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from bayes_orthant.errors import OptionError

T = TypeVar("T")
Seed: TypeAlias = (
    ArrayLike
    | np.random.Generator
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.RandomState
    | None
)
"""A whole number, a JAX key or one of NumPy's sources of randomness; None for fresh entropy."""
ColumnKey: TypeAlias = str | int
"""A column's name or position."""
PerColumn: TypeAlias = T | Sequence[T] | Mapping[str, T] | Mapping[int, T]
"""One value for all columns, one for each, or some by name or position."""


def listing(items: Iterable[object], most: int = 25) -> str:
    """Items for a message, cut short if there are many."""
    shown = [repr(item) for item in items]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def _suggestion(value: object, allowed: Iterable[object]) -> str:
    words = {word.lower(): word for word in allowed if isinstance(word, str)}
    close = get_close_matches(value.lower(), words, n=1) if isinstance(value, str) else []
    return f" Did you mean {words[close[0]]!r}?" if close else ""


def _one_line(value: object) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def position(column: object, names: Sequence[str], option: str = "columns") -> int:
    """Where a column is, given its name or its position."""
    if isinstance(column, Integral) and not isinstance(column, bool):
        index = int(column)
        if -len(names) <= index < len(names):
            return index % len(names)
    if str(column) in names:
        return names.index(str(column))
    raise OptionError(
        f"{option}: there is no column {_one_line(column)}. Use a name ({listing(names)}) or a "
        f"position from 0 to {len(names) - 1}.{_suggestion(column, names)}"
    )


def positions(
    columns: ColumnKey | Iterable[ColumnKey], names: Sequence[str], option: str = "columns"
) -> tuple[int, ...]:
    """Where one or several different columns are."""
    if isinstance(columns, str) or not np.iterable(columns):
        return (position(columns, names, option),)
    found = tuple(position(column, names, option) for column in columns)
    if not found:
        raise OptionError(f"{option}: no column is given. Choose from {listing(names)}.")
    for j in found:
        if found.count(j) > 1:
            raise OptionError(f"{option}: column {names[j]!r} is given twice. Give it once.")
    return found


def per_column(value: Any, names: Sequence[str], option: str, default: Any = None) -> list[Any]:
    """One value a column, from one value, a list, or a dict by name or position.

    >>> per_column({"b": 2}, ("a", "b"), "alpha", default=1)
    [1, 2]
    """
    if getattr(value, "ndim", 0) == 1:
        keys = list(value.keys()) if hasattr(value, "keys") else []
        by_name = any(isinstance(key, str) for key in keys)
        value = dict(zip(keys, value.tolist(), strict=True)) if by_name else value.tolist()
    if isinstance(value, Mapping):
        found = positions(list(value), names, option) if value else ()
        given = dict(zip(found, value.values(), strict=True))
        return [given.get(j, default) for j in range(len(names))]
    if not isinstance(value, list | tuple):
        return [default if value is None else value] * len(names)
    if len(value) != len(names):
        raise OptionError(
            f"{option} has {len(value)} values for {len(names)} columns ({listing(names)}). "
            "Give one value, one for each column, or a dict by name."
        )
    return list(value)


def whole_number(value: object, option: str, least: int = 1) -> int:
    """`value` as an int; floats such as 1e4 pass if they are whole."""
    number = np.asarray(value).item() if getattr(value, "shape", None) == () else value
    if isinstance(number, Real) and not isinstance(number, int) and float(number).is_integer():
        number = int(float(number))
    if isinstance(number, int) and not isinstance(number, bool) and number >= least:
        return int(number)
    raise OptionError(
        f"{option} must be a whole number of at least {least}, not {_one_line(value)}."
    )


def choice(value: object, allowed: Iterable[T], option: str) -> T:
    """`value`, if it is one of those allowed."""
    allowed = list(allowed)
    if (value is None or np.isscalar(value)) and value in allowed:
        return next(item for item in allowed if item == value)
    raise OptionError(
        f"{option} must be one of {listing(allowed)}, not {_one_line(value)}."
        + _suggestion(value, allowed)
    )


def generator(seed: Seed) -> np.random.Generator:
    """A generator from None, a whole number, a NumPy generator or seed sequence, or a JAX key."""
    random = np.random
    if seed is None or isinstance(
        seed, random.Generator | random.SeedSequence | random.BitGenerator
    ):
        return random.default_rng(seed)
    if isinstance(seed, random.RandomState):
        return random.default_rng(seed.randint(2**31, size=4))
    if str(getattr(seed, "dtype", "")).startswith("key<"):
        import jax

        seed = np.asarray(jax.random.key_data(jax.numpy.asarray(seed))).ravel()
    if getattr(seed, "dtype", None) == np.uint32 and np.ndim(seed) == 1:
        return random.default_rng(np.asarray(seed))
    return random.default_rng(whole_number(seed, "seed", least=0))
