"""Conditional means and quantiles of one column, for many rows of the others."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from bayes_orthant.data.columns import library
from bayes_orthant.data.options import ColumnKey, choice, listing, position
from bayes_orthant.data.schema import Schema
from bayes_orthant.data.table import TableLike, labels_of, unpack
from bayes_orthant.errors import DataError, DataWarning, OptionError, warn
from bayes_orthant.estimate.arguments import probabilities
from bayes_orthant.laws.base import Columns, Points, patterns
from bayes_orthant.laws.univariate import Discretised, Univariate
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.axis import Vector
from bayes_orthant.numerics.masses import blocks
from bayes_orthant.numerics.progress import progress
from bayes_orthant.numerics.threads import one_blas_thread

if TYPE_CHECKING:
    import pandas as pd

    from bayes_orthant.estimate.base import Estimate

# Rows share one rule. More would refine it wherever any of them needs it, and leave the cache.
_ROWS_AT_ONCE = 512
_MOST_WEIGHTS = 1 << 21
# Of the bound on a panel's error; the probabilities themselves are good to about 1e-8.
_TOLERANCE = 1e-6


@one_blas_thread()
def predict(
    estimate: "Estimate",
    given: TableLike,
    column: ColumnKey | None,
    quantiles: ArrayLike | None,
    missing: str,
) -> Float[np.ndarray, "m ..."]:
    """`Estimate.predict`."""
    levels = None if quantiles is None else probabilities(quantiles, "quantiles").ravel()
    keeps = choice(missing, ("raise", "keep"), "missing") == "keep"
    response, fixed, given = _read(estimate.schema, given, column)
    if estimate.kinds[response] == "categorical":
        raise OptionError(
            f"Column {estimate.columns[response]!r} is categorical, so it has no mean or quantiles."
            " Take its probabilities from conditional({column: value}).pdf(labels)."
        )
    values = _coded(estimate.schema.select(fixed), given, keeps)
    found = np.empty((len(values), *([] if levels is None else [len(levels)])))
    for rows, seen in progress(patterns(~np.isnan(values)), "Patterns"):
        known = tuple(fixed[k] for k in seen)
        found[rows] = _for_columns(estimate, response, known, values[rows][:, seen], levels, rows)
    _warn_if_far(estimate, fixed, values)
    low, high = estimate.bounds[response]
    found = found.clip(low, high)
    if levels is not None:
        found[:, levels == 0], found[:, levels == 1] = low, high
    if response in estimate.data.limits and levels is None:
        estimate.marginal(response)._warn_if_guessed("mean", np.positive)
    elif response in estimate.data.limits:
        estimate.marginal(response)._warn_if_unobserved(found)
    return found


def _coded(schema: Schema, given: TableLike, keeps_missing: bool) -> Points:
    """The given values, NaN where they are missing."""
    if not keeps_missing:
        return schema.encode(given)
    boxes = schema.boxes(given)
    for row, j in np.argwhere(~(boxes.exact | boxes.missing))[:1]:
        raise DataError(
            f"Column {schema.names[j]!r} is censored at row {row}, and predict needs values. Fill "
            "such cells with impute, several times, and average the predictions."
        )
    return np.where(boxes.exact, boxes.lower, np.nan)


def _for_columns(
    estimate: "Estimate",
    response: int,
    fixed: Columns,
    values: Points,
    levels: Vector | None,
    places: Int[np.ndarray, " m"],
) -> Float[np.ndarray, "m ..."]:
    """The answers for rows that all have the columns `fixed`, and are at these places."""
    keep = tuple(sorted([*fixed, response]))
    joint = estimate.marginal(keep)
    if not fixed:
        return joint._means if levels is None else joint._columns[0].quantile(levels)
    log_evidence = _log_evidence(estimate.marginal(fixed), values, places)
    # In rising order, neighbouring rows tend to need the same part of a rule.
    rows, inverse = np.unique(np.column_stack([values, log_evidence]), axis=0, return_inverse=True)
    step, answers = int(np.clip(_MOST_WEIGHTS // len(estimate.data.values), 32, _ROWS_AT_ONCE)), []
    for first in progress(range(0, len(rows), step), "Predicting"):
        some = rows[first : first + step]
        answers.append(_answers(joint, keep.index(response), some[:, :-1], some[:, -1], levels))
    return np.concatenate(answers)[inverse.ravel()]


def _warn_if_far(estimate: "Estimate", fixed: Columns, values: Points) -> None:
    """Of a value that is further past a column's data than their end is from their median."""
    for j, x in zip(fixed, values.T, strict=True):
        if estimate.kinds[j] == "categorical":
            continue
        seen = estimate.data.values[estimate.data.weights > 0, j]
        least, most, middle = seen.min(), seen.max(), np.median(seen)
        far = (x > 2 * most - middle) | (x < 2 * least - middle)
        if far.any() and least < most:
            row, others = int(far.argmax()), np.count_nonzero(far) - 1
            warn(
                f"Column {estimate.columns[j]!r} has {x[row]:g} at row {row}"
                f"{f', and {others:,} more like it' if others else ''}, far outside the data "
                f"({least:g} to {most:g}). A prediction there follows no trend, and is a guess.",
                DataWarning,
            )
            return


@quiet
def _answers(
    joint: "Estimate", column: int, given: Points, log_evidence: Vector, levels: Vector | None
) -> Float[np.ndarray, "m ..."]:
    """On one rule for all the rows; a row that it does not resolve has its own conditional law."""
    law, kind, bounds = joint.law, joint.kinds[column], joint.bounds[column]
    along = law.along(column, given, -log_evidence)
    outline = along.outline.of_column(kind, bounds)
    axis = outline.axis(kind)
    # Narrow laws share few nodes, so the work grows as the square of the rows that share a rule.
    if len(parts := list(blocks(len(given), 2 * len(axis.nodes)))) > 1:
        found = [_answers(joint, column, given[some], log_evidence[some], levels) for some in parts]
        return np.concatenate(found)

    inner = np.empty(0) if levels is None else levels[(levels > 0) & (levels < 1)]
    least_mass = 1e-18 if levels is None else 1e-4 * np.minimum(inner, 1 - inner).min(initial=1)
    aims = {"tolerance": _TOLERANCE, "least_mass": least_mass}
    laws = Discretised.of(lambda x: np.log(along.densities(x)), axis, outline.points, **aims)
    totals = laws.moments(0)
    answers = laws.moments(1) / totals if levels is None else laws.quantiles(levels)
    errors = np.maximum(abs(totals - 1), laws.axis.error(laws.logs) / 100)
    for row in np.flatnonzero(~(errors < _TOLERANCE + 30 * joint.normalizing_error)):
        own = Univariate(law.conditional(law.others((column,)), given[row]), kind, bounds)
        answers[row] = own.law.moments()[0][0] if levels is None else own.quantile(levels)
    return answers


def _read(
    schema: Schema, given: TableLike, column: ColumnKey | None
) -> tuple[int, Columns, TableLike]:
    """The response, the given columns in rising order, and their values."""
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
        return response, fixed, given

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
    return response, fixed, {names[j]: named[j] for j in fixed}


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


def _log_evidence(given: "Estimate", values: Points, places: Int[np.ndarray, " m"]) -> Vector:
    """The normalised log density of the given values, which must be finite."""
    logs = given._coded_logpdf(values, of_law=True)
    for row in np.flatnonzero(~np.isfinite(logs))[:1]:
        raise DataError(
            f"The density is {'zero' if logs[row] < 0 else 'infinite'} at row {places[row]} of the "
            f"given values ({given.schema.describe(values[row])}). Leave that row out."
        )
    return logs
