"""The arguments of queries, checked: points, probabilities and users' functions."""

import math
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.data.schema import Schema
from bayes_orthant.data.table import TableLike, unpack
from bayes_orthant.errors import DataError, OptionError
from bayes_orthant.laws.base import Points
from bayes_orthant.numerics.axis import Vector

if TYPE_CHECKING:
    from pandas import DataFrame


def query_points(schema: Schema, x: TableLike) -> tuple[Points, tuple[int, ...]]:
    """Coded points, and the shape of their answers: (m,), a grid's own, or () for one number."""
    x, d = unpack(x), len(schema.names)
    if isinstance(x, np.ndarray):
        if d == 1 and x.shape[1:] != (1,) and x.ndim != 1:
            return schema.encode(x.ravel()), x.shape
        if x.ndim > 2 and x.shape[-1] == d:
            return schema.encode(x.reshape(-1, d)), x.shape[:-1]
        if x.ndim > 2:
            raise DataError(
                f"The query has shape {x.shape}, but a grid of points needs shape (..., {d}). "
                "Join the arrays of a meshgrid with np.stack(arrays, axis=-1)."
            )
    points = schema.encode(x)
    return points, (len(points),)


def probabilities(q: ArrayLike, name: str) -> Float[np.ndarray, "*shape"]:
    """The levels as floats, if all lie from 0 to 1."""
    try:
        levels = np.asarray(q, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{name} needs probabilities: numbers from 0 to 1.") from None
    for row in np.flatnonzero(~((levels >= 0) & (levels <= 1)))[:1]:
        raise DataError(
            f"{name} needs probabilities from 0 to 1; row {row} has {levels.flat[row]}."
        )
    return levels


def real_number(value: object, name: str, finite: bool = True) -> float:
    """The value, if it is one number, bare or in an array."""
    if getattr(value, "size", None) == 1:
        value = np.asarray(value).item()
    if not isinstance(value, Real) or math.isnan(value) or (finite and math.isinf(value)):
        raise OptionError(f"{name} must be one number, not {value!r:.50}.")
    return float(value)


def elementwise(function: Callable, points: "np.ndarray | DataFrame") -> Vector:
    """A user's function at each point, whether it takes them all at once or one at a time."""
    with suppress(TypeError, ValueError):
        values = np.asarray(function(points), float)
        if values.shape == (len(points),):
            return values
    rows = points if isinstance(points, np.ndarray) else (row for _, row in points.iterrows())
    values = np.array([function(row) for row in rows], float)
    if values.size != len(points):
        raise OptionError("expect needs a function that gives one number for each point.")
    return values.ravel()
