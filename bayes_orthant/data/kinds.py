"""The kind of a column, and the rule that infers it."""

from typing import Literal

import numpy as np
from jaxtyping import Float

from bayes_orthant.data.rows import tally

Kind = Literal["continuous", "count", "categorical"]
KINDS: tuple[Kind, ...] = ("continuous", "count", "categorical")


def infer_kind(
    values: Float[np.ndarray, " n"], weights: Float[np.ndarray, " n"] | None = None
) -> tuple[Kind, str]:
    """Whether nonnegative numbers are counts or measurements, and a short reason.

    Whole numbers are counts when they are small enough for single values to matter. The rule
    sees only the distinct values and their frequencies, so neither the dtype, nor the order of
    the rows, nor giving repeats as weights changes it.

    >>> infer_kind(np.array([0.0, 1, 1, 2, 5]))
    ('count', 'small whole numbers with zeros')
    """
    if weights is not None and not weights.all():
        values, weights = values[weights > 0], weights[weights > 0]
    # The first few rows settle most columns without a pass over all.
    if any((part != np.rint(part)).any() for part in (values[:64], values)):
        return "continuous", "has fractions"
    levels, counts = tally(values, weights)
    # Fractional weights add up to less than the number of rows that were seen.
    repeats = max(counts.sum(), len(values)) / len(levels)
    has_zeros = levels[0] == 0
    levels, counts = levels[levels > 0], counts[levels > 0]
    if len(levels) == 0:
        return "count", "all zeros"
    median, top_decile = np.quantile(levels, [0.5, 0.9], weights=counts, method="inverted_cdf")
    if median > 40 or top_decile > 500:
        return "continuous", "whole numbers, but large"
    step = np.gcd.reduce(levels[levels < 2**53].astype(np.int64))
    if step >= 5 and len(levels) >= 4:
        return "continuous", f"rounded to multiples of {step}"
    if has_zeros:
        return "count", "small whole numbers with zeros"
    if repeats >= 2:
        return "count", "small whole numbers, often repeated"
    if repeats > 1 and levels[-1] < 2**53:
        mean = np.average(levels, weights=counts)
        if mean <= 20 or np.average((levels - mean) ** 2, weights=counts) <= 4 * mean:
            return "count", "small whole numbers, close together"
    return "continuous", "whole numbers, but seldom repeated and never 0"
