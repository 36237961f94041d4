"""Estimates, as format 1 names them."""

from bayes_orthant.auto.average import Average, ModelEstimate
from bayes_orthant.estimate.base import Derived
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.io.saved.part import Part

# fmt: off
PARTS = {
    "estimate.kernel": Part(
        KernelEstimate,
        lambda data, problem, selection, selector, row_index, normalize, max_ratio, matrix,
        log_damping: KernelEstimate(
            data, problem, selection, selector, row_index, normalize, max_ratio, matrix, log_damping
        ),
    ),
    "estimate.model": Part(
        ModelEstimate,
        lambda data, model, label, fitted, widths: ModelEstimate(
            data, model, label, fitted, widths
        ),
    ),
    "estimate.average": Part(
        Average,
        lambda data, weights, members, best_start, kernel_component, candidates, reserve,
        tabulated: Average(
            data, weights, members, best_start, kernel_component, candidates, reserve, tabulated
        ),
    ),
    "estimate.derived": Part(
        Derived,
        lambda data, parent, keep, fixed, values: Derived(data, parent, keep, fixed, values),
    ),
}
# fmt: on
