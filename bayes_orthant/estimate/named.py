"""Fitting the one estimator that the user names, or the one behind another estimate."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from bayes_orthant.bandwidth import AdaptiveBayes, BandwidthMatrix, LocalBayes, as_selector
from bayes_orthant.bandwidth.arguments import checked_bandwidths
from bayes_orthant.bandwidth.base import Problem, Selection, Selector
from bayes_orthant.bandwidth.limits import reference_bandwidths
from bayes_orthant.data.options import PerColumn, per_column
from bayes_orthant.data.rows import collapse
from bayes_orthant.data.sample import Sample
from bayes_orthant.errors import DataError, FitError, OptionError
from bayes_orthant.estimate.as_start import with_estimates_as_starts
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.bins import binned_estimate, select_on_bins, should_bin
from bayes_orthant.estimate.bounds import kernel_on, start_on
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.kernels import DiracUniform, Kernel, get
from bayes_orthant.kernels.joint import JointKernel, LocationScale
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.starts import Start, fit_start

Bandwidth = (
    str
    | Selector
    | type[Selector]
    | BandwidthMatrix
    | ArrayLike
    | PerColumn[float]
    | Callable[..., ArrayLike]
)

PAPER_KERNELS = {"continuous": "gamma", "count": "binomial", "categorical": "dirac_uniform"}


def atoms_of(sample: Sample, zeros: str = "atom") -> tuple[bool, ...]:
    """Which columns get a point mass at 0."""
    return tuple(
        zeros == "atom" and kind == "continuous" and bool(sample.weights[column == 0].any())
        for kind, column in zip(sample.schema.kinds, sample.values.T, strict=True)
    )


def class_counts(sample: Sample) -> list[int | None]:
    """The number of classes of each categorical column; None for the others."""
    return [None if labels is None else len(labels) for labels in sample.schema.categories]


def product_kernel(
    sample: Sample, kernels: Sequence[Kernel | None], atoms: tuple[bool, ...]
) -> ProductKernel:
    """The given kernels on their columns' supports, and the paper's where there is none."""
    schema, factors = sample.schema, []
    for j, (kernel, classes) in enumerate(zip(kernels, class_counts(sample), strict=True)):
        kind, support = schema.kinds[j], schema.supports[j]
        two_ends = kind == "continuous" and support.window[1] < np.inf
        kernel = kernel or get("beta" if two_ends else PAPER_KERNELS[kind])
        if classes == 1 and not support.piles:
            name = schema.names[j]
            raise FitError(f"Column {name!r} is constant: it has one category. Leave it out.")
        if isinstance(kernel, DiracUniform) and classes is not None:
            kernel = kernel.with_classes(max(classes, 2))
        factors.append(kernel_on(support, kernel))
    return ProductKernel(tuple(factors), atoms)


def pose(sample: Sample, kernel: ProductKernel, start: object) -> Problem:
    """Collapse equal rows and fit the start, to the cells that are on no point mass."""
    schema, (rows, weights) = sample.schema, sample.distinct
    fitted = fit_start(
        with_estimates_as_starts(start, schema),
        schema.masked(rows),
        weights,
        kinds=schema.kinds,
        names=schema.names,
        atoms=[bool(points) for points in schema.points(kernel.atoms)],
        classes=class_counts(sample),
        bounds=[support.window for support in schema.supports],
    )
    fitted = start_on(schema.supports, fitted, rows, weights)
    problem = Problem.of(kernel, rows, weights, schema.names, sample.steps).with_start(fitted)
    if fitted is not None and not np.isfinite(problem.log_start).all():
        raise _unusable_start(sample, fitted, kernel)
    return problem


def _unusable_start(sample: Sample, start: Start, kernel: ProductKernel) -> FitError:
    logs = start.logpdf(sample.values, kernel.atoms)
    row = int(np.flatnonzero(~np.isfinite(logs) & (sample.weights > 0))[0])
    place, continuous = sample.schema.describe(sample.values[row]), kernel.continuous
    remedy = "" if sample.values[row, continuous].all() else "zeros='atom', or "
    return FitError(
        f"The start is {'zero' if logs[row] < 0 else 'infinite'} at row "
        f"{row if sample.kept is None else sample.kept[row]} ({place}), where the estimate must "
        f"divide by it. Use {remedy}a start whose support covers the data."
    )


def paper_selector(sample: Sample) -> Selector:
    """Local Bayes if every column is discrete, else adaptive Bayes."""
    return AdaptiveBayes() if "continuous" in sample.schema.kinds else LocalBayes()


def fit_named(
    sample: Sample, problem: Problem, bandwidth: Bandwidth, method: str
) -> KernelEstimate:
    """The estimate under a selector, or under bandwidths given in any of their forms."""
    obstacle = None if problem.kernel.joint is None else "a full bandwidth matrix"
    if isinstance(bandwidth, str | Selector | type):
        selector, binned = as_selector(bandwidth), should_bin(problem, method, obstacle)
        selection = select_on_bins(problem, selector) if binned else selector.select(problem)
        index = None if selection.scope == "global" else collapse(sample.values, sample.weights)[2]
        estimate = KernelEstimate(sample, problem, selection, selector, index)
        return binned_estimate(estimate) if binned else estimate
    h = given_bandwidths(sample, problem.kernel, bandwidth)
    if h.ndim == problem.kernel.rank:
        estimate = KernelEstimate(sample, problem, Selection("global", h))
        return binned_estimate(estimate) if should_bin(problem, method, obstacle) else estimate
    should_bin(problem, method, obstacle="a bandwidth given for each observation")
    # Equal rows stay apart where their bandwidths differ.
    both, weights, index = collapse(
        np.hstack([sample.values, h.reshape(len(h), -1)]), sample.weights
    )
    rows, flat = np.hsplit(both, [len(problem.names)])
    h = flat.reshape(-1, *h.shape[1:])
    problem = problem.with_rows(rows, weights)
    return KernelEstimate(sample, problem, Selection("adaptive", h), row_index=index)


def rule_of_thumb(sample: Sample, problem: Problem) -> KernelEstimate:
    """The estimate under the reference bandwidths."""
    return KernelEstimate(sample, problem, Selection("global", reference_bandwidths(problem)))


def given_bandwidths(sample: Sample, kernel: ProductKernel, bandwidth: Bandwidth) -> np.ndarray:
    names, n = sample.schema.names, len(sample.values)
    bandwidth = bandwidth.matrix if isinstance(bandwidth, BandwidthMatrix) else bandwidth
    if getattr(bandwidth, "ndim", 0) != 2 and hasattr(bandwidth, "keys"):
        bandwidth = per_column(bandwidth, names, "bandwidth")
    try:
        h = np.array(bandwidth, dtype=float)
    except (TypeError, ValueError):
        h = np.array(np.nan)
    if np.isnan(h).any() or isinstance(bandwidth, bool):
        raise OptionError(
            "bandwidth must be a number, one for each column, an (n, d) array, or one selector "
            "for all columns: 'adaptive', 'local', 'global', 'lscv' or 'likelihood_cv'."
        )
    by_row = h.ndim > kernel.rank or (h.size > 1 and len(names) == 1)
    if by_row and sample.kept is not None and len(h) == n + sample.dropped:
        h = h[sample.kept]
    return checked_bandwidths(kernel, n, h, names, "bandwidth")


def joint_over(sample: Sample, joint: JointKernel, atoms: tuple[bool, ...]) -> ProductKernel:
    """The joint kernel, if the sample suits it."""
    if not sample.schema.plain:
        raise OptionError(
            "A full bandwidth matrix cannot keep to bounds. Give one bandwidth for each column."
        )
    if any(atoms) and not isinstance(joint, LocationScale):
        j = atoms.index(True)
        row = int(np.argmax((sample.values[:, j] == 0) & (sample.weights > 0)))
        raise DataError(
            f"Column {sample.schema.names[j]!r} is 0 in row "
            f"{row if sample.kept is None else sample.kept[row]}, and the {joint.name} kernel has "
            "no point masses. Use zeros='kernel' if it reaches 0, or fit the positive rows alone."
        )
    return ProductKernel.of_joint(joint, atoms)


def require_estimate(thing: object) -> Estimate:
    """The argument, if it is an estimate."""
    if not isinstance(thing, Estimate):
        raise OptionError(f"Expected an estimate from fit(data), not {type(thing).__name__}.")
    return thing


def kernel_part(estimate: Estimate) -> KernelEstimate:
    """A named estimate itself, or an automatic fit's heaviest kernel component."""
    part = getattr(require_estimate(estimate), "kernel_component", estimate)
    if not isinstance(part, KernelEstimate):
        raise OptionError(
            "This needs a kernel estimate as fit returns it, not a marginal, a conditional or a "
            "parametric component. Fit the columns that you want on their own."
        )
    return part


def bayesian_part(estimate: Estimate, refit: bool = False) -> tuple[KernelEstimate, str | None]:
    """The kernel part with a prior on its bandwidths, and a sentence if it had to be refitted.

    A named estimate without a prior is refused, unless `refit`.
    """
    if require_estimate(estimate).data.limits:
        raise OptionError(
            "Bandwidths have a posterior only given exact values, and these data are censored. "
            "For the uncertainty of this estimate, use intervals."
        )
    part = kernel_part(estimate)
    if part.selection.has_prior:
        return part, None
    if part is estimate and not refit and part.log_damping is None:
        raise OptionError(
            "These bandwidths have no prior, so they have no posterior. Fit with a Bayesian "
            "selector: bandwidth='adaptive', 'local' or 'global'."
        )
    selector = paper_selector(part.data)
    problem = pose(part.data, part.problem.kernel, None).with_start(part.start)
    method = "binned" if part.binned and len(part.columns) <= 3 else "exact"
    refitted = replace(fit_named(part.data, problem, selector, method), normalize=False)
    which = "estimate" if part is estimate else "average's heaviest kernel component"
    return refitted, (
        f"This is the posterior of the {which} ({part.label}), refitted with "
        f"{type(selector).__name__} because it has no prior."
    )
