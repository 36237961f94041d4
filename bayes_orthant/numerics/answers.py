"""Results of one element, which keep their shape and also serve as a number."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar, cast

import numpy as np

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


class _One(np.ndarray):
    """An array of one element that `float`, `round` and format strings take. So is arithmetic's.

    >>> one = as_answer(np.array([0.25]))
    >>> one, float(1 - one), f"{one:.0%}"
    (array([0.25]), 0.75, '25%')
    """

    def __float__(self) -> float:
        return float(self.item())

    def __int__(self) -> int:
        return int(self.item())

    def __round__(self, digits: int | None = None) -> float:
        return round(self.item(), digits)

    def __format__(self, spec: str) -> str:
        return format(self.item(), spec) if spec else str(self)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce_ex__(self, protocol: object) -> tuple[Callable, tuple[np.ndarray]]:
        return np.array, (np.asarray(self),)  # A pickle then needs only NumPy.

    def __array_wrap__(self, array: np.ndarray, *_: object, **__: object) -> np.ndarray:  # type: ignore[override]
        return as_answer(np.asarray(array)[()])


def as_answer(result: Result) -> Result:
    """The same result; if it is an array of one element, one that serves as a number."""
    if isinstance(result, np.ndarray) and result.size == 1 and result.ndim > 0:
        return cast(Result, result.view(_One))
    return result


def answer(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """For what users call: the result is `as_answer`, and NumPy's own warnings stay inside."""

    @wraps(function)
    def answered(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        with np.errstate(all="ignore"):
            return as_answer(function(*arguments, **keywords))

    return answered
