"""Observation weights as frequencies."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.data.checks import NamedColumn
from bayes_orthant.data.columns import as_column, library
from bayes_orthant.data.table import Table
from bayes_orthant.errors import DataError


def weight_cells(weights: ArrayLike, table: Table) -> NamedColumn:
    """The weights as one more column of the table."""
    if isinstance(weights, str):
        raise DataError(
            f"weights is the text {weights!r}. Give one number a row, and leave that column out "
            "of the data."
        )
    column = as_column(weights, "weights")
    if len(column.values) != len(table):
        raise DataError(
            f"weights has {len(column.values)} values for {len(table)} rows. Give one a row."
        )
    index = getattr(weights, "index", None) if library(weights) == "pandas" else None
    differs = index is not None and table.index is not None and not table.index.equals(index)
    if differs and table.index.isin(index).all():
        raise DataError(
            "weights has the data's index in another order. Pass weights.loc[data.index] to "
            "match rows by label, or weights.to_numpy() to match them by position."
        )
    return NamedColumn(column, "weights", table)


def frequencies(cells: NamedColumn) -> tuple[Float[np.ndarray, " n"], tuple[str, ...]]:
    """Checked weights, and a note if they had to be scaled.

    Whole numbers stay. Others are divided by the largest, so that their scale does not matter
    and no row counts as a repeat of itself: leaving one unit out then removes the whole row.
    Any larger scale leaves part of a heavy row behind, which draws bandwidths towards zero.
    """
    remedy = "Weights are frequencies: finite numbers, 0 or more."
    weights = cells.numbers(remedy)
    cells.refuse(np.isinf(weights), "an infinite value", remedy)
    cells.refuse(weights < 0, "a negative value, {},", remedy)
    largest = weights.max()
    if largest == 0:
        raise DataError("All weights are 0. Give some rows a positive weight.")
    whole = np.rint(weights)
    if largest < 2**53 and (np.abs(weights - whole) <= 1e-12 * whole).all():
        return whole + 0.0, ()
    weights = weights / largest + 0.0
    return weights, (f"Weights were scaled so that the largest is 1: n = {weights.sum():.6g}.",)
