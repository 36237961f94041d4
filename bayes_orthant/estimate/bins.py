"""The binned path of a kernel estimate."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from bayes_orthant.bandwidth.base import Problem, Selection, Selector
from bayes_orthant.bandwidth.limits import reference_bandwidths
from bayes_orthant.bandwidth.pilot import pilot_bandwidths
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.sums.binning import Bins, bin_rows, in_widths

# `method="auto"` bins samples of more distinct rows than this.
LARGE_SAMPLE = 50_000
MAX_COLUMNS = 3
_SELECTION_BINS = 20_000
# The error of binning at probe points, as a share of the peak, at which bins are fine enough.
_TOLERANCE = 3e-4
_PROBED_PAIRS = 2e8
_FINEST_STEP = 0.005  # in widths of a bump; finer bins would be the rows themselves


def should_bin(problem: Problem, method: str, obstacle: str | None = None) -> bool:
    """Whether to take the binned path. Asking for it where there is none is an error."""
    if len(problem.names) > MAX_COLUMNS:
        obstacle = f"more than {MAX_COLUMNS} columns"
    if obstacle and method == "binned":
        raise OptionError(f"There is no binned path for {obstacle}: use method='auto' or 'exact'.")
    continuous = any(factor.kind == "continuous" for factor in problem.kernel.factors)
    wanted = method == "binned" or (method == "auto" and len(problem.data) > LARGE_SAMPLE)
    return wanted and continuous and not obstacle


def select_on_bins(problem: Problem, selector: Selector) -> Selection:
    """The rows' bandwidths, chosen on bins, made finer if the choice is too narrow for them."""
    h = reference_bandwidths(problem)
    middle = np.median(problem.data[:: 1 + len(problem.data) // 1000], axis=0)
    # On coarse bins a pilot would reward the narrowest bumps, which sit on the centres.
    pilot = pilot_bandwidths(problem) if selector.uses_pilot else None
    for _ in range(4):
        positions, step = _positions(problem, h), 1 / 32 if len(h) == 1 else 1 / 4
        bins = _bins(problem, positions, step)
        # A global criterion samples its targets; a bandwidth for each bin needs all pairs.
        while selector.scope != "global" and len(bins.weights) > _SELECTION_BINS and step <= 2:
            step *= 1.5
            bins = _bins(problem, positions, step)
        coarse = replace(_on_bins(problem, bins), pilot=pilot)
        selection = selector.select(coarse)
        used, h = h, selection.typical(coarse.weights)
        columns = zip(problem.kernel.factors, middle, h, used, strict=True)
        if all(k.width(x, new) > 0.6 * k.width(x, old) for k, x, new, old in columns):
            break
    return replace(selection, values=selection.at(bins.of_row, coarse.weights))


def binned_estimate(exact: KernelEstimate) -> KernelEstimate:
    """The same estimate on the coarsest bins that keep it within the tolerance, if any do."""
    problem = exact.problem
    positions = _positions(problem, exact.typical_bandwidths)
    if len(positions) == 1:
        # So fine that no single bump moves by 3e-4 of its peak, and still only thousands of bins.
        return _merged(exact, _bins(problem, positions, 1 / 12))
    count = int(np.clip(_PROBED_PAIRS / len(problem.data), 256, 2048))
    probes = problem.data[np.linspace(0, len(problem.data) - 1, count).astype(int)]
    truth, step = _probe(exact, probes), 0.7
    while step >= _FINEST_STEP:
        binned = _merged(exact, _bins(problem, positions, step))
        error = np.abs(_probe(binned, probes) - truth).max() / np.quantile(truth, 0.99)
        if not error > _TOLERANCE:
            return binned
        step *= np.clip(0.9 * np.sqrt(_TOLERANCE / error), 0.25, 0.8)
    return exact


def _probe(estimate: KernelEstimate, probes: Float[np.ndarray, "m d"]) -> Float[np.ndarray, " m"]:
    # Local bandwidths are held as they are, or the probes would cost all pairs twice over.
    scope = "adaptive" if estimate.selection.scope == "local" else estimate.selection.scope
    raw = replace(estimate, selection=replace(estimate.selection, scope=scope), normalize=False)
    return np.exp(raw.log_density(probes))


def _positions(problem: Problem, h: Float[np.ndarray, " d"]) -> list[np.ndarray | None]:
    return [
        in_widths(kernel, column, width) if kernel.kind == "continuous" else None
        for kernel, column, width in zip(problem.kernel.factors, problem.data.T, h, strict=True)
    ]


def _bins(problem: Problem, positions: list[np.ndarray | None], step: float) -> Bins:
    """Bins in which each pile stays alone, and exactly in its place."""
    rows, kernels = problem.data, problem.kernel.factors
    on_pile = [np.isin(x, getattr(k, "piles", ())) for x, k in zip(rows.T, kernels, strict=True)]
    apart = list(positions)
    for j, position in enumerate(positions):
        if position is not None and on_pile[j].any():
            ranks = np.searchsorted(getattr(kernels[j], "piles", ()), rows[:, j])
            apart[j] = np.where(on_pile[j], -3 * step * (1 + ranks), position)
    bins = bin_rows(rows, problem.weights, apart, step)
    for j, held in enumerate(on_pile):
        bins.centres[bins.of_row[held], j] = rows[held, j]
    return bins


def _on_bins(problem: Problem, bins: Bins) -> Problem:
    return replace(problem.with_rows(bins.centres, bins.weights), binned=True)


def _merged(exact: KernelEstimate, bins: Bins) -> KernelEstimate:
    selection, index = exact.selection, exact.row_index
    if index is not None:
        weighted = exact.problem.weights * selection.values.T
        h = np.array([np.bincount(bins.of_row, column) for column in weighted]) / bins.weights
        selection, index = replace(selection, values=h.T), np.append(bins.of_row, -1)[index]
    problem = _on_bins(exact.problem, bins)
    return replace(exact, problem=problem, selection=selection, row_index=index)
