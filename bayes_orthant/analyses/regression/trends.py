"""Parametric curves from which a regression may start."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.analyses.regression.smoother import Design, Rows, Targets, least_squares
from bayes_orthant.data.options import choice
from bayes_orthant.data.schema import Schema
from bayes_orthant.errors import FitError, OptionError

_MOST_INDICATORS = 100


@dataclass(frozen=True, eq=False)
class Line:
    """a + b·x, or its exponential."""

    design: Design
    coefficients: Float[np.ndarray, " k+1"]
    logarithmic: bool

    def __call__(self, x: Targets) -> Float[np.ndarray, " m"]:
        line = self.coefficients[0] + self.design(x) @ self.coefficients[1:]
        return np.exp(np.minimum(line, 700)) if self.logarithmic else line


@dataclass(frozen=True, eq=False)
class Given:
    """The user's function, which sees covariates in the user's terms."""

    function: Callable[..., ArrayLike]
    schema: Schema

    def __call__(self, x: Targets) -> Float[np.ndarray, " m"]:
        values = np.asarray(self.function(self.schema.decode(x)), float).ravel()
        if len(values) not in (1, len(x)) or not np.isfinite(values).all():
            raise OptionError("The start function must give one finite number for each row.")
        return np.broadcast_to(values, len(x))


def fit_curve(
    start: str | Callable[..., ArrayLike],
    schema: Schema,
    x: Rows,
    y: Float[np.ndarray, " n"],
    weights: Float[np.ndarray, " n"],
) -> Line | Given:
    """The start as a function of coded points."""
    if callable(start):
        return Given(start, schema)
    design = Design.of(schema, x, _MOST_INDICATORS)
    if choice(start, ("linear", "log_linear"), "start, unless None or a function,") == "linear":
        return Line(design, least_squares(design(x), y, weights), logarithmic=False)
    if y.min() < 0 or not y.any():
        raise FitError(
            "The log_linear start needs responses that are nonnegative and not all 0. Use "
            "start='linear', or a function."
        )
    # Poisson's quasi-likelihood, unlike a line through log y, takes zeros and fits the mean.
    terms, scale = design(x), np.average(y, weights=weights)
    line = np.log((y / scale + 1) / 2)
    for _ in range(25):
        mean = np.exp(line)
        coefficients = least_squares(terms, line + y / scale / mean - 1, weights * mean)
        line = np.clip(coefficients[0] + terms @ coefficients[1:], -30, line + 3)
    coefficients[0] += np.log(scale)
    return Line(design, coefficients, logarithmic=True)
