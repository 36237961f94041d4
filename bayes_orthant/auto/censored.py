"""The named estimator on a censored column: a kernel on the self-consistent weights."""

from dataclasses import replace

import numpy as np

from bayes_orthant.auto.grid import imputed
from bayes_orthant.auto.one_column import OneColumn
from bayes_orthant.auto.smooth_part import in_window, smooth_sample, with_points
from bayes_orthant.data.sample import Sample
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import Bandwidth, fit_named, pose, product_kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.starts import Independent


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
    # As in the default fit, the cells are measured from the lower bound.
    (support,), inner = sample.schema.supports, smooth_sample(sample)
    low, recording = support.window[0], sample.recording[0]
    column = OneColumn(
        sample, inner, pose(inner, product_kernel(inner, [None], (False,)), None), False
    )
    cells, pilot = in_window(sample, recording.stated), None
    named = pose(sample, kernel, start).start
    if support.plain and isinstance(named, Independent) and named.fitted and named.margins[0]:
        name = repr(sample.schema.names[0])
        pilot = type(named.margins[0]).fit_cells(recording.for_families, column=name)
    points = imputed(cells, pilot or column.pilot)
    x = low + (np.rint(points.x) if column.kind == "count" else points.x)

    # Selectors leave out one unit of weight, and that must be all that one observation holds.
    observed = np.searchsorted(points.x, cells.lower[cells.exact]).clip(max=len(x) - 1)
    ties = np.bincount(observed, cells.weights[cells.exact], len(x))
    each = points.weights[ties > 0] / np.maximum(ties[ties > 0], 1)
    weights = points.weights / each.max(initial=1)
    rows, weights = with_points(sample, x[:, None], weights)
    stand_in = replace(sample, values=rows, weights=weights, limits={}, kept=None)
    step = max(column.step, points.quantile([0.5], points.spacings)[0])
    problem = replace(pose(stand_in, kernel, start), resolution=np.array([step]))
    if pilot is not None:
        problem = problem.with_start(Independent((pilot,), (0,)))
    estimate = fit_named(stand_in, problem, bandwidth, method)

    index = estimate.row_index
    if index is not None:  # A row has the bandwidth of the first point at or past its stand-in.
        order = np.argsort(rows[:, 0])
        places = np.searchsorted(rows[order, 0], sample.values[:, 0]).clip(max=len(rows) - 1)
        index = index[order[places]]
    return replace(estimate, data=sample, row_index=index)
