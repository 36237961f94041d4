"""Estimates, and the parts that keep them to their supports, as format 1 names them."""

from bayes_orthant.auto.average import Average, ModelEstimate
from bayes_orthant.auto.smooth_part import OnSupport
from bayes_orthant.estimate.as_start import EstimateMargin, EstimateStart
from bayes_orthant.estimate.base import Derived
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.io.saved.part import Part
from bayes_orthant.kernels.bounded import BoundedKernel
from bayes_orthant.laws.families.interval import BoundedMargin
from bayes_orthant.laws.transformed import Transformed


def _fields(estimate: object, names: str, **renamed: object) -> dict[str, object]:
    return {name: getattr(estimate, name) for name in names.split()} | renamed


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
        lambda est: _fields(est, "data model label widths", fitted=est.start),
    ),
    "estimate.average": Part(
        Average,
        lambda data, weights, members, best_start, kernel_component, candidates, reserve,
        tabulated: Average(
            data, weights, members, kernel_component, candidates, best_start, reserve, tabulated
        ),
        lambda est: _fields(
            est, "data weights members kernel_component candidates reserve",
            best_start=est.start, tabulated=est.binned,
        ),
    ),
    "estimate.on_support": Part(OnSupport, lambda data, smooth: OnSupport(data, smooth)),
    "estimate.as_margin": Part(EstimateMargin, lambda estimate: EstimateMargin(estimate)),
    "estimate.as_start": Part(EstimateStart, lambda estimate: EstimateStart(estimate)),
    "kernel.bounded": Part(
        BoundedKernel, lambda kernel, low, high, piles: BoundedKernel(kernel, low, high, piles)
    ),
    "margin.bounded": Part(
        BoundedMargin,
        lambda margin, log_mass, low, high, origin, piles: BoundedMargin(
            margin, log_mass, low, high, origin, piles
        ),
    ),
    "law.transformed": Part(
        Transformed, lambda law, supports, origins: Transformed(law, supports, origins)
    ),
    "estimate.derived": Part(
        Derived,
        lambda data, parent, keep, fixed, values: Derived(data, parent, keep, fixed, values),
    ),
}
# fmt: on
