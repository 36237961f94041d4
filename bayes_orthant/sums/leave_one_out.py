"""Leaving an observation out of a weighted sum.

A row meets itself with what is left of its weight: subtracting from a full sum would cancel.
"""

import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.arrays import AnyArray, namespace
from bayes_orthant.sums.eager import kernel_sum
from bayes_orthant.sums.terms import LeftOut


def leave_out(
    weights: Float[AnyArray, " n"],
    log_start: Float[AnyArray, " n"],
    rows: Int[AnyArray, " m"],
    removed: float | Float[AnyArray, " m"] = 1.0,
) -> tuple[LeftOut, Float[AnyArray, " m"]]:
    """The weights w_j/p(X_j) less `removed` units of each of `rows`, and log p(X_i)/Σw for each.

    A row of −1 leaves nothing out, and its p counts as 1. Rows of weight 0 are padding.
    """
    xp, _ = namespace(weights, log_start, rows)
    weights, log_start = xp.asarray(weights), xp.asarray(log_start)

    def log_ratio(weight: AnyArray, log_p: AnyArray) -> AnyArray:
        return xp.where(weight > 0, xp.log(xp.where(weight > 0, weight, 1)) - log_p, -xp.inf)

    own, log_p = xp.where(rows >= 0, weights[rows], 0), xp.where(rows >= 0, log_start[rows], 0)
    taken = xp.minimum(removed, own)
    rest = weights.sum() - taken
    left = LeftOut(log_ratio(weights, log_start), rows, log_ratio(own - taken, log_p))
    return left, log_p - xp.log(xp.where(rest > 0, rest, 1))


def leave_one_out(
    kernel: ProductKernel,
    data: Float[AnyArray, "n d"],
    h: Float[AnyArray, "*n d"],
    weights: Float[AnyArray, " n"],
    log_start: Float[AnyArray, " n"],
    *,
    owner: str = "datum",
    rows: Int[AnyArray, " m"] | None = None,
    removed: float | Float[AnyArray, " m"] = 1.0,
) -> Float[np.ndarray, " m"]:
    """The log of the raw estimate at data[i], made without `removed` units of row i.

    NumPy gives NumPy, and JAX can be traced. `rows` are the i to evaluate, all by default, and
    the other arguments are those of `kernel_sum`.
    """
    rows = np.arange(len(data)) if rows is None else rows
    (log_weights, skip, own), log_factors = leave_out(weights, log_start, rows, removed)
    x = namespace(data, rows)[0].asarray(data)[rows]
    sums = kernel_sum(kernel, x, data, h, log_weights, owner=owner, skip=skip, own_log_weights=own)
    return sums + log_factors
