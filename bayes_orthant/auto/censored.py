"""The named estimator on a censored column: a kernel on the self-consistent weights."""

from dataclasses import replace

import numpy as np

from bayes_orthant import starts
from bayes_orthant.auto.imputation import imputed
from bayes_orthant.auto.one_column import OneColumn
from bayes_orthant.data.sample import Sample
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import Bandwidth, fit_named, pose
from bayes_orthant.kernels.product import ProductKernel


def fit_censored(
    sample: Sample, kernel: ProductKernel, start: object, bandwidth: Bandwidth, method: str
) -> KernelEstimate:
    """The estimate on the points that `imputed` puts for the cells.

    A start that is named is fitted to the cells, and places the points within their intervals.
    Without one, the best family places them.
    """
    if isinstance(bandwidth, list | np.ndarray) and np.size(bandwidth) > 1:
        raise OptionError(
            "A censored column has no bandwidth for each row. Give one number, or a selector."
        )
    column = OneColumn(sample, pose(sample, kernel, None), binned=False)
    cells, fitted = column.informative, None
    if start is not None:
        fitted = pose(sample, kernel, start).start
    if isinstance(fitted, starts.Independent) and fitted.fitted and fitted.margins[0]:
        pilot = type(fitted.margins[0]).fit_cells(cells, column=repr(sample.schema.names[0]))
        fitted = starts.Independent((pilot,), (0,))
    else:
        pilot = column.pilot
    points = imputed(cells, pilot)
    x, weights = np.rint(points.x) if column.kind == "count" else points.x, points.weights

    # Selectors leave out one unit of weight, and that must be all that one observation holds.
    exact = cells.exact
    ties = np.bincount(np.searchsorted(x, cells.lower[exact]), cells.weights[exact], len(x) + 1)
    weights = weights / np.max(
        weights / np.maximum(ties[:-1], np.where(ties[:-1], 1, weights).clip(1))
    )
    if column.zeros:
        x, weights = (
            np.append(0, x),
            np.append(weights.sum() * column.zeros / (1 - column.zeros), weights),
        )
    stand_in = replace(sample, values=x[:, None], weights=weights, censored=None, kept=None)
    problem = pose(stand_in, kernel, start)
    step = max(column.step, points.quantile([0.5], points.spacings)[0])
    problem = replace(problem, resolution=np.array([step])).with_start(fitted)
    estimate = fit_named(stand_in, problem, bandwidth, method)

    index = estimate.row_index
    if index is not None:  # A row has the bandwidth of the first point at or past its stand-in.
        index = index[np.searchsorted(x, sample.values[:, 0]).clip(max=len(x) - 1)]
    return replace(estimate, data=sample, row_index=index)
