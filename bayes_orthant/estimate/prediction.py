"""Conditional means and quantiles of one column, for many rows of the others."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.data.columns import library
from bayes_orthant.data.options import ColumnKey, listing, position
from bayes_orthant.data.schema import Schema
from bayes_orthant.data.table import TableLike, labels_of, unpack
from bayes_orthant.errors import DataError, DataWarning, FitError, OptionError, warn
from bayes_orthant.estimate.arguments import probabilities
from bayes_orthant.laws.base import Columns, Points
from bayes_orthant.laws.conditionals import Conditionals
from bayes_orthant.numerics.axis import Vector
from bayes_orthant.numerics.progress import progress

if TYPE_CHECKING:
    import pandas as pd

    from bayes_orthant.estimate.base import Estimate

# Rows share one rule. More would refine it wherever any of them needs it, and leave the cache.
_ROWS_AT_ONCE = 512
_MOST_WEIGHTS = 1 << 21


def predict(
    estimate: "Estimate", given: TableLike, column: ColumnKey | None, quantiles: ArrayLike | None
) -> Float[np.ndarray, "m ..."]:
    """`Estimate.predict`."""
    levels = None if quantiles is None else probabilities(quantiles, "quantiles").ravel()
    response, fixed, values = _read(estimate.schema, given, column)
    kind, (low, high) = estimate.kinds[response], estimate.bounds[response]
    if kind == "categorical":
        raise OptionError(
            f"Column {estimate.columns[response]!r} is categorical, so it has no mean or quantiles."
            " Take its probabilities from conditional({column: value}).pdf(labels)."
        )
    keep = tuple(sorted([*fixed, response]))
    joint, place = estimate.marginal(keep), keep.index(response)
    log_evidence = _log_evidence(estimate, fixed, values)
    inner = np.empty(0) if levels is None else levels[(levels > 0) & (levels < 1)]
    least_mass = 1e-18 if levels is None else 1e-4 * np.minimum(inner, 1 - inner).min(initial=1)

    answers = [np.empty((0,) if levels is None else (0, len(levels)))]
    step = int(np.clip(_MOST_WEIGHTS // len(estimate.data.values), 32, _ROWS_AT_ONCE))
    for first in progress(range(0, len(values), step), "Predicting"):
        rows = slice(first, first + step)
        along = joint.law.along(place, values[rows], -log_evidence[rows])
        outline = along.outline.of_column(kind, (low, high))
        laws = Conditionals.of(along, outline.axis(kind), outline.points, least_mass)
        for row in np.flatnonzero(~(np.abs(laws.totals - 1) < 0.01))[:1]:
            raise FitError(
                f"Row {first + row} of the given values lies too far from the data for its "
                "conditional law to be integrated. Leave that row out."
            )
        answers.append(laws.means() if levels is None else laws.quantiles(levels))
    found = np.concatenate(answers).clip(low, high)
    if levels is not None:
        found[:, levels == 0], found[:, levels == 1] = low, high
    return found


def _read(
    schema: Schema, given: TableLike, column: ColumnKey | None
) -> tuple[int, Columns, Points]:
    """The response, the given columns in rising order, and their coded values."""
    names, given = schema.names, unpack(given)
    if len(names) == 1:
        raise OptionError("predict needs an estimate of several columns. Use mean() or ppf(q).")
    response = None if column is None else position(column, names, "column")
    named = _by_name(schema, given)
    if named is None:
        if response is None:
            raise OptionError(
                f"The given values have no names, so say which of {listing(names)} to predict: "
                f"column={names[-1]!r}. Or give a frame, or a dict of columns."
            )
        fixed = tuple(j for j in range(len(names)) if j != response)
        if np.ndim(given) == 2 and np.shape(given)[1] == len(names):
            given = np.asarray(given)[:, fixed]
        return response, fixed, schema.select(fixed).encode(given)

    lacking = [name for j, name in enumerate(names) if j not in named]
    if response is None and len(lacking) != 1:
        found = f"lack {listing(lacking)}" if lacking else "have every column"
        example = (lacking or names)[-1]
        raise OptionError(f"The given values {found}. Say which to predict: column={example!r}.")
    response = names.index(lacking[0]) if response is None else response
    fixed = tuple(sorted(set(named) - {response}))
    if not fixed:
        others = [name for name in names if name != names[response]]
        raise DataError(
            f"The given values have none of {listing(others)}. Name them as in the data."
        )
    strangers = [str(label) for label in labels_of(given) or () if str(label) not in names]
    if strangers and len(fixed) < len(names) - 1 and not isinstance(given, Mapping):
        absent = [name for name in lacking if name != names[response]]
        warn(
            f"The prediction ignores {listing(strangers)}, which the estimate does not have, and "
            f"averages over {listing(absent)}, which is not given.",
            DataWarning,
        )
    return response, fixed, schema.select(fixed).encode({names[j]: named[j] for j in fixed})


def _by_name(schema: Schema, given: TableLike) -> dict[int, ArrayLike] | None:
    """The estimate's columns that are given, by position; None if the values have no names."""
    if library(given) and len(cast("pd.Series", given).shape) == 1:
        # A Series is one column if it bears a column's name; or one row, such as frame.iloc[0].
        series = cast("pd.Series", given)
        if series.name in schema.names:
            return _by_key(schema, {series.name: series})
        if any(key in schema.names for key in getattr(series, "index", ())):
            return _by_key(schema, {key: x for key, x in series.items() if key in schema.names})
    if isinstance(given, Mapping):
        return _by_key(schema, given)
    labels, frame = labels_of(given), cast("pd.DataFrame", given)
    if labels is None:
        return None
    found = {schema.names.index(str(x)): frame[x] for x in labels if str(x) in schema.names}
    return found if found or (schema.named and labels != list(range(len(labels)))) else None


def _by_key(schema: Schema, given: Mapping) -> dict[int, ArrayLike]:
    """A mapping's columns by position; a single value stands for every row."""
    # A misspelt key would otherwise be taken for a column to average over.
    complete = sum(name in given for name in schema.names) >= len(schema.names) - 1
    keys = [key for key in given if key in schema.names or not (complete and isinstance(key, str))]
    rows = max((len(given[key]) for key in keys if np.ndim(given[key])), default=1)
    columns = (given[key] if np.ndim(given[key]) else [given[key]] * rows for key in keys)
    return dict(zip(schema.positions(keys), columns, strict=True))


def _log_evidence(estimate: "Estimate", fixed: Columns, values: Points) -> Vector:
    """The normalised log density of the given values, which must be finite."""
    given = estimate.marginal(fixed)
    logs, inside = np.full(len(values), -np.inf), given._in_support(values)
    if inside.any():
        logs[inside] = given.law.log_density(values[inside])
    for row in np.flatnonzero(~np.isfinite(logs))[:1]:
        raise DataError(
            f"The density is {'zero' if logs[row] < 0 else 'infinite'} at row {row} of the given "
            f"values ({described(given.schema, values[row])}). Leave that row out."
        )
    return logs


def described(schema: Schema, point: Float[np.ndarray, " d"]) -> str:
    """A coded point in the user's words."""

    def shown(value: float, labels: tuple | None) -> str:
        if labels is None:
            return f"{value:g}"
        return str(labels[int(value)]) if value >= 0 else "an unknown category"

    cells = zip(schema.names, point, schema.categories, strict=True)
    return ", ".join(f"{name} = {shown(value, labels)}" for name, value, labels in cells)
