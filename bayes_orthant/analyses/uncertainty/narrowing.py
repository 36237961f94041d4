"""Undersmoothing: bandwidths so small that an estimate's bias is under its noise."""

import numpy as np
from jaxtyping import Float

from bayes_orthant import kernels
from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.limits import column_scale
from bayes_orthant.kernels.product import ProductKernel

_NARROWING = 0.6  # of the estimate's own bumps


def narrowed(
    problem: Problem, h: Float[np.ndarray, " d"], widest: float
) -> tuple[ProductKernel, Float[np.ndarray, " d"]]:
    """A kernel and bandwidths whose bumps are at most `widest` times the rule of thumb's."""
    factors, h = list(problem.kernel.factors), h.copy()
    for j, factor in enumerate(problem.kernel.factors):
        if factor.kind == "categorical":
            h[j] = min(h[j], 1 / (2 + problem.weights.sum()))
            continue
        scale = column_scale(problem, j)
        width = min(_NARROWING * factor.width(scale.centre, h[j]), widest * scale.width)
        # The paper's kernels for counts cannot be made narrow.
        factors[j] = factor if factor.kind == "continuous" else kernels.get("geometric")
        h[j] = factors[j].bandwidth_for(scale.centre, max(width, scale.least_width))
    return ProductKernel(tuple(factors), problem.kernel.atoms), h
