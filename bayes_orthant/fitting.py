"""`fit`: from data and options to an estimate."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import cast

import numpy as np

from bayes_orthant import kernels
from bayes_orthant.auto.censored import fit_censored
from bayes_orthant.auto.fit import fit_automatic
from bayes_orthant.bandwidth import BandwidthMatrix
from bayes_orthant.bandwidth.arguments import KernelSpec, chosen_by, is_function, with_matrix
from bayes_orthant.data.kinds import KINDS, Kind
from bayes_orthant.data.options import PerColumn, choice, per_column
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.table import Table, TableLike, as_table
from bayes_orthant.data.validation import read_sample
from bayes_orthant.data.weights import Weights
from bayes_orthant.errors import DataError, OptionError
from bayes_orthant.estimate.as_start import implied_kinds
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.bounds import Bounds, with_bounds
from bayes_orthant.estimate.dominance import warn_if_dominated
from bayes_orthant.estimate.named import (
    Bandwidth,
    atoms_of,
    fit_named,
    joint_over,
    paper_selector,
    pose,
    product_kernel,
)
from bayes_orthant.estimate.soundness import warn_if_unsound
from bayes_orthant.kernels.registry import joint_kernel
from bayes_orthant.numerics.arrays import quiet


@quiet
def fit(
    data: TableLike,
    *,
    kernel: KernelSpec = "auto",
    start: object = "auto",
    bandwidth: Bandwidth = "auto",
    bounds: Bounds = "auto",
    kinds: PerColumn[str] = "auto",
    weights: Weights = None,
    zeros: str = "atom",
    missing: str = "raise",
    normalize: bool = True,
    max_ratio: float | None = None,
    method: str = "auto",
) -> Estimate:
    """Estimate the distribution of nonnegative data.

    With `kernel`, `start` and `bandwidth` all "auto", the result is an average of parametric and
    kernel estimates, weighted by their penalised likelihoods. Naming any of the three gives the one
    estimator

        f(x) = p(x) / (n C_n) · Σ_i K_{x,h}(X_i) / p(X_i),

    with the paper's choices for the rest. Selecting bandwidths exactly costs O(n²d) in time and
    O(nd) in memory.

    Args:
        data: rows are observations; a list, array, Series or frame of shape (n,) or (n, d).
            Any column may be `Censored`, alone or in a dict.
        kernel: a name or a `kernels.Kernel`, or one per column as a list or a dict; or one
            `kernels.JointKernel` over all the columns, whose bandwidths are matrices.
        start: None, a family's name, a NumPyro distribution, an estimate, or one per column.
        bandwidth: a number, one per column, an (n, d) array, a `BandwidthMatrix`, or a selector:
            "adaptive", "local", "global", "lscv", "likelihood_cv", or an object with its options.
            A function gets the (n, d) data, and `weights=` if there are any, and gives bandwidths.
        bounds: `(low, high)` for every numeric column, or a list or dict of such pairs; None is an
            open end. No mass lies outside, and values at a bound are a point mass. The automatic
            fit also looks for caps, piles, sharp edges and constants, unless this is None.
        kinds: "continuous", "count" or "categorical", for all columns or for each.
        weights: the frequency of each row, or `SurveyWeights`.
        zeros: "atom" gives exact zeros in a continuous column a point mass; "kernel" is the
            paper's formula, under which they carry none.
        missing: "raise"; "drop" to leave out rows with a missing value; or "keep" to use the rest
            of them in an automatic fit, which takes the cells to be missing at random.
        normalize: whether to divide by C_n, the mass over the whole support. An automatic
            fit has mass 1 either way.
        max_ratio: a cap on p(x)/p(X_i).
        method: "exact", "binned", or "auto", which bins only large samples.

    >>> est = fit([0.2, 0.5, 0.9, 1.4, 2.2, 3.1], kernel="gamma", bandwidth=0.3, normalize=False)
    >>> est.pdf([0, 1, 2]).round(4)
    array([0.4234, 0.317 , 0.1979])
    """
    choice(zeros, ("atom", "kernel"), "zeros")
    choice(method, ("auto", "exact", "binned"), "method")
    normalize = choice(normalize, (True, False), "normalize")
    if max_ratio is not None and not (isinstance(max_ratio, Real) and max_ratio >= 1):
        raise OptionError(f"max_ratio must be None or a number of at least 1, not {max_ratio!r}.")
    max_ratio = None if max_ratio in (None, np.inf) else float(max_ratio)
    automatic = _is_auto(kernel) and _is_auto(start) and _is_auto(bandwidth)
    start = None if _is_auto(start) else start
    if _is_auto(kernel) and isinstance(bandwidth, BandwidthMatrix):
        kernel = "gaussian"

    joint = joint_kernel(kernel)
    sample, named = sample_for(data, kernel, start, kinds, weights, missing)
    sample = with_bounds(sample, bounds, named, zeros)
    if automatic:
        if zeros == "kernel" and any(sample.schema.points(atoms_of(sample))):
            raise OptionError(
                "The automatic fit always gives zeros a point mass. For zeros='kernel', name a "
                "kernel, start or bandwidth too, such as kernel='gamma'."
            )
        return fit_automatic(sample, method, max_ratio, search=bounds is not None)

    if sample.is_incomplete:
        raise DataError(
            f"Column {sample.schema.names[min(sample.limits)]!r} has censored or missing cells, "
            "and in a table a named kernel estimator needs every value. The default fit takes "
            "them: leave out kernel, start and bandwidth."
        )
    if sample.limits and (
        joint or is_function(bandwidth) or isinstance(bandwidth, BandwidthMatrix)
    ):
        raise OptionError(
            "A bandwidth matrix, or a function that gives bandwidths, needs exact values, and "
            "these are censored. Name a kernel of one column and a selector, or leave both out."
        )
    if is_function(bandwidth):
        bandwidth = chosen_by(bandwidth, sample.values, None if weights is None else sample.weights)
        if _is_auto(kernel) and isinstance(bandwidth, BandwidthMatrix):
            named = [kernels.Gaussian()] * len(named)
    atoms = atoms_of(sample, zeros)
    if joint is None:
        product = with_matrix(product_kernel(sample, named, atoms), bandwidth)
    else:
        product = joint_over(sample, joint, atoms)
    bandwidth = paper_selector(sample) if _is_auto(bandwidth) else bandwidth
    if sample.limits:  # A kernel needs points.
        estimate = fit_censored(sample, product, start, bandwidth, method)
    else:
        estimate = fit_named(sample, pose(sample, product, start), bandwidth, method)
    estimate = replace(estimate, normalize=normalize, max_ratio=max_ratio)
    warn_if_unsound(estimate)
    if normalize:
        _ = estimate.law  # An estimate that has no finite mass fails here, not at its first use.
    warn_if_dominated(estimate)
    return estimate


def sample_for(
    data: TableLike,
    kernel: KernelSpec = "auto",
    start: object = None,
    kinds: PerColumn[str] = "auto",
    weights: Weights = None,
    missing: str = "raise",
) -> tuple[Sample, list[kernels.Kernel | None]]:
    """The data as `fit` reads them under these options, and each column's kernel if it is named."""
    table, joint = as_table(data), joint_kernel(kernel)
    specs = per_column(
        kernel if joint is None else joint._counterpart, table.names, "kernel", "auto"
    )
    named = [None if _is_auto(spec) else kernels.resolve(spec) for spec in specs]
    sample = read_sample(
        table,
        kinds=_kinds(table, kinds, named if joint is None else [joint] * len(named), start),
        classes=[getattr(factor, "classes", None) for factor in named],
        weights=weights,
        missing=missing,
        censoring=True,
    )
    return sample, named


def _is_auto(option: object) -> bool:
    return isinstance(option, str) and option == "auto"


def _kinds(
    table: Table,
    kinds: PerColumn[str],
    named: Sequence[kernels.Kernel | kernels.JointKernel | None],
    start: object,
) -> list[Kind | None]:
    """Each column's kind as given, or as its kernel or start implies; None to infer it."""
    given = per_column(kinds, table.names, "kinds", default="auto")
    by_start = implied_kinds(start, table.names)
    found: list[Kind | None] = []
    for j, (name, column, factor) in enumerate(zip(table.names, table.columns, named, strict=True)):
        kind = choice(given[j] or "auto", ("auto", *KINDS), "kinds")
        if factor is not None and kind not in ("auto", factor.kind):
            raise OptionError(
                f"Column {name!r} is {kind}, but the {factor.name} kernel is for {factor.kind} "
                f"columns. Choose from {', '.join(kernels.names(kind))}."
            )
        if kind != "auto":
            found.append(cast(Kind, kind))
        elif factor is not None:
            found.append(factor.kind)
        else:
            # A start settles only what the data leave open: whether whole numbers are counts.
            values, implied = column.values[~column.missing], by_start[j]
            settled = column.labels is not None or (
                implied == "count" and (values != np.rint(values)).any()
            )
            found.append(None if settled else implied)
    return found
