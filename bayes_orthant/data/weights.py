"""Observation weights: frequencies, or a survey's sampling weights."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.data.checks import NamedColumn
from bayes_orthant.errors import DataError

_LEAST_SHARE = 1e-15  # of the total. Less is lost in the sum's rounding, and so counts as 0.


@dataclass(frozen=True, eq=False)
class SurveyWeights:
    """Sampling weights, one a row, for any `weights=`. Their scale means nothing.

    The sample counts as Kish's effective size, (Σw)²/Σw². Intervals and tests also allow for
    weights that depend on the values, but not for strata or clusters.

    >>> import bayes_orthant as bo
    >>> print(bo.fit([1.2, 2.5, 3.1, 4.7], weights=SurveyWeights([900, 900, 900, 2700])))
    Automatic estimate from 3 observations...
    """

    values: ArrayLike


Weights: TypeAlias = ArrayLike | SurveyWeights | None


def frequencies(
    cells: NamedColumn, survey: bool = False
) -> tuple[Float[np.ndarray, " n"], tuple[str, ...]]:
    """Checked weights, and a note if they had to be scaled.

    Whole numbers stay. Others are divided by the largest, so that their scale does not matter
    and no row counts as a repeat of itself: leaving one unit out then removes the whole row.
    Any larger scale leaves part of a heavy row behind, which draws bandwidths towards zero.
    """
    remedy = "Weights are finite numbers, 0 or more."
    weights = cells.numbers(remedy)
    cells.refuse(np.isinf(weights), "an infinite value", remedy)
    cells.refuse(weights < 0, "a negative value, {},", remedy)
    largest = weights.max()
    if largest == 0:
        raise DataError("All weights are 0. Give some rows a positive weight.")
    whole = np.rint(weights)
    if not survey and largest < 2**53 and (np.abs(weights - whole) <= 1e-12 * whole).all():
        return whole + 0.0, ()
    weights = weights / largest
    weights = np.where(weights > _LEAST_SHARE * weights.sum(), weights, 0.0)
    if survey:
        weights *= weights.sum() / (weights @ weights)
        rows = np.count_nonzero(weights)
        return weights, (f"Survey weights: {rows:,} rows count as n = {weights.sum():.6g}.",)
    return weights, (f"Weights were scaled so that the largest is 1: n = {weights.sum():.6g}.",)
