"""The diagnosis of a censored column."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from bayes_orthant import kernels
from bayes_orthant.analyses.diagnostic.band import BAND_ROWS
from bayes_orthant.analyses.diagnostic.cell_sums import BUMPS, CUTS, CellSums
from bayes_orthant.analyses.diagnostic.censoring import CensoredNull
from bayes_orthant.analyses.diagnostic.departures import span
from bayes_orthant.analyses.diagnostic.diagnosis import LEVEL, Departure, Diagnosis
from bayes_orthant.analyses.diagnostic.gain import gain
from bayes_orthant.analyses.diagnostic.null import subsample, unfitted, whole_counts
from bayes_orthant.analyses.diagnostic.rounding import Rounding, infer_rounding
from bayes_orthant.analyses.diagnostic.smooth_test import share_as_far
from bayes_orthant.bandwidth.limits import reference_bandwidths
from bayes_orthant.data.cells import Cells
from bayes_orthant.errors import FitError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.named import fit_named, pose, product_kernel
from bayes_orthant.laws.families.interval import BoundedMargin
from bayes_orthant.numerics.progress import progress
from bayes_orthant.starts import Beta, Independent, Margin, Start

_MOST_ROWS = 2000


def diagnose_censored(
    est: Estimate, start: Start, replicates: int, rng: np.random.Generator
) -> Diagnosis:
    """As for exact rows, with a row's part in each sum taken as the start expects of its cell."""
    data, (given,) = est.data, start.independent().margins or ()
    assert given is not None
    rows, notes = _free_rows(est, rng)
    # A margin on a window is a plain one of the distance from its origin, seen only within that.
    bounded = given if isinstance(given, BoundedMargin) else None
    margin, origin = (bounded.margin, bounded.origin) if bounded else (given, 0.0)
    if bounded:
        lower, upper, entry = np.maximum([rows.lower, rows.upper, rows.entry], bounded.low) - origin
        rows = Cells(lower, upper, rows.weights, entry, bounded.high - origin)

    def refitted(cells: Cells) -> Margin:
        bounds: dict = {"bounds": (margin.low, margin.high)} if isinstance(margin, Beta) else {}
        return margin if start.known else margin.fit_cells(cells, **bounds)

    null = _with_rounding(rows, margin, est.atoms[0])
    observed = null.recorded(null.rows)
    null = replace(null, margin=refitted(observed))
    if not start.known:
        start = Independent((bounded._of(null.margin) if bounded else null.margin,), (0,))
    sums = CellSums.for_rows(observed, null.margin)
    found = [sums(observed, null.margin)]
    for _ in progress(range(replicates), "Refitting the start"):
        with suppress(FitError):
            found.append(sums(cells := null.draw(rng), refitted(cells)))
    if len(found) == 1:
        raise unfitted(start)
    polynomials, bumps, steps = map(np.array, zip(*found, strict=True))

    p = share_as_far((polynomials[:, :1] - polynomials[:, 1:]) / np.sqrt(rows.weights.sum()))
    at_rows = sums.scaled(null.margin.cdf(data.values[:, 0] - origin))
    log_weight, *band = (np.interp(at_rows, BUMPS, curve) for curve in _weight_and_band(bumps))
    cuts = origin + null.margin.ppf((sums.low + CUTS * (sums.high - sums.low)).clip(0, 1))
    places = _departures(est, cuts, steps) if p <= LEVEL else ()
    events = int(np.clip(rows.weights[rows.upper < np.inf].sum(), 10, BAND_ROWS))
    find_gain = partial(_gain, est, start, est.law.sample(rng, events))
    notes += (f"The gain is that of {events:,} values drawn from the estimate.",)
    used = len(found) - 1
    return Diagnosis(data, start, log_weight, np.transpose(band), p, find_gain, used, places, notes)


def _free_rows(est: Estimate, rng: np.random.Generator) -> tuple[Cells, tuple[str, ...]]:
    """The distinct rows that are on no point mass, with whole weights; and notes on them."""
    rows = est.data.cells().distinct()
    counts = whole_counts(rows.weights * ~(rows.exact & np.isin(rows.lower, est.points[0])), rng)
    notes = ["Replicates are censored as the data are. A censored row counts in parts."]
    if counts.sum() > _MOST_ROWS and (rows.exact.any() or len(counts) > _MOST_ROWS):
        counts = np.bincount(subsample(counts, _MOST_ROWS, rng), minlength=len(counts)) * 1.0
        notes.append(f"The test, the band and the counts use {_MOST_ROWS:,} random observations.")
    return replace(rows, weights=counts).distinct(), tuple(notes)


def _with_rounding(rows: Cells, margin: Margin, atom: bool) -> CensoredNull:
    """A time censored at t outlasts the events at t, and "<0.5" lies under the values of 0.5."""
    x, counts = rows.lower[rows.exact], rows.weights[rows.exact]
    if margin.kind != "continuous" or counts.max(initial=0) < 2:
        return CensoredNull(rows, margin, Rounding(float(margin.kind == "count")))
    how = infer_rounding(x, counts, margin, atom)

    def moved(limits: Float[np.ndarray, " n"], side: int) -> Float[np.ndarray, " n"]:
        recorded = how.record(np.minimum(limits, 1e290))
        on_lattice = (limits > 0) & (np.abs(recorded - limits) < how.step / 100)
        return np.where(on_lattice, how.bounds(recorded)[side], limits)

    lower = np.where(rows.upper == np.inf, moved(rows.lower, 1), rows.lower)
    under = (rows.lower == 0) & (moved(rows.upper, 0) > 0)
    upper = np.where(under, moved(rows.upper, 0), rows.upper)
    # What would have rounded to 0 is not among the rows.
    entry = np.minimum(np.maximum(moved(rows.entry, 1), how.cut), lower)
    return CensoredNull(Cells(lower, upper, rows.weights, entry, rows.high), margin, how)


def _weight_and_band(bumps: Float[np.ndarray, "samples 2 k"]) -> Float[np.ndarray, "3 k"]:
    """The log of what is held over what is expected at each bump, and simultaneous limits."""
    # As for counts, a square root makes the spread much the same at any level.
    held, expected = np.sqrt(bumps.clip(0).swapaxes(0, 1) + 1e-9)
    centre, spread = np.mean(held - expected, axis=0), np.std(held - expected, axis=0) + 1e-6
    extremes = np.abs((held - expected - centre) / spread).max(axis=1)
    reach = np.quantile(extremes[1:], 1 - LEVEL, method="weibull") * spread
    roots = np.array([held[0], expected[0] + centre - reach, expected[0] + centre + reach])
    return 2 * np.log((roots / expected[0]).clip(1e-6))


def _departures(
    est: Estimate, cuts: Float[np.ndarray, " k"], steps: Float[np.ndarray, "samples 2 k"]
) -> tuple[Departure, ...]:
    """The ranges with the worst excess and the worst lack."""
    first, last = np.triu_indices(len(cuts), 1)
    held, expected = (steps[..., last] - steps[..., first]).swapaxes(0, 1)
    deviates = (held - expected)[0] / np.sqrt(np.var((held - expected)[1:], axis=0) + 1)
    name, whole = est.columns[0], est.kinds[0] == "count"
    edges = np.concatenate([[0], cuts[1:-1] + whole / 2, [np.inf]])
    worst = sorted([np.argmax(deviates), np.argmin(deviates)], key=lambda i: -abs(deviates[i]))
    return tuple(
        Departure(name, span(edges[first[i]], edges[last[i]], whole), held[0, i], expected[0, i])
        for i in worst
        if abs(deviates[i]) > 2 and edges[first[i]] < edges[last[i]]
    )


def _gain(est: Estimate, start: Start, draws: Float[np.ndarray, "m 1"]) -> float:
    """Leaving one out needs values, so the estimate's own stand for those that were not seen."""
    data = replace(est.data, values=draws, weights=np.ones(len(draws)), limits={}, kept=None)
    factor = kernels.get("geometric") if est.kinds[0] == "count" else None
    problem = pose(data, product_kernel(data, [factor], est.atoms), None).with_start(start)
    return gain(fit_named(data, problem, reference_bandwidths(problem), "exact"), draws)
