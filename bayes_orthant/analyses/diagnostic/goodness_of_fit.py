"""`diagnose`: does a parametric start describe the data?"""

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from bayes_orthant import kernels
from bayes_orthant.analyses.diagnostic.band import BAND_ROWS, in_cells, in_rows, weight_and_band
from bayes_orthant.analyses.diagnostic.column_null import ColumnNull
from bayes_orthant.analyses.diagnostic.departures import column_departures, table_departures
from bayes_orthant.analyses.diagnostic.diagnosis import LEVEL, Diagnosis
from bayes_orthant.analyses.diagnostic.gain import gain
from bayes_orthant.analyses.diagnostic.null import TableNull, subsample, thinned
from bayes_orthant.analyses.diagnostic.smooth_test import column_scores, p_value, table_scores
from bayes_orthant.auto.average import Average
from bayes_orthant.bandwidth.base import Selector
from bayes_orthant.bandwidth.limits import reference_bandwidths
from bayes_orthant.data.options import Seed, generator, whole_number
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.support import Support
from bayes_orthant.errors import DataError, FitError, OptionError
from bayes_orthant.estimate.base import Derived, Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import fit_named, pose, product_kernel, require_estimate
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.starts import Independent, Start

MAX_REPLICATES = 20_000
_TEST_ROWS = 5_000
_MOST_VALUES = 25_000_000  # in all replicates together
_SMOOTHED_ROWS = 10_000
_MAX_RATIO = 20.0


@quiet
def diagnose(
    est: Estimate, start: object = "auto", replicates: int = 199, seed: Seed = None
) -> Diagnosis:
    """Test whether a parametric start p describes the data, and show where it does not.

    The paper's log weight is log (1/n) Σ_j K_{x,h}(X_j)/p(X_j) at each observation x, which is
    near 0 if p is right. The p-value and the band come from samples that are drawn from p,
    recorded as the data are, and refitted. Beside the sum itself, the cost is bounded at any n.

    Args:
        est: a named estimate lends its kernel and bandwidths to the log weight. For an
            automatic one they are the gamma kernel and a rule of thumb.
        start: "auto" for the estimate's own start, or anything that `fit` takes as a start.
        replicates: how many bootstrap samples to draw.
        seed: for those samples.

    >>> import bayes_orthant as bo
    >>> est = bo.fit(np.linspace(0.1, 10, 60), start="exponential", bandwidth=0.3)
    >>> result = diagnose(est, seed=0)
    >>> result.paper_verdict, result.p_value, result.verdict
    ('parametric', 0.005, 'nonparametric')
    """
    data = require_estimate(est).data
    replicates, rng = checked_replicates(replicates), generator(seed)
    if isinstance(est, Derived) and est.is_conditional:
        raise OptionError(
            "A conditional estimate has no sample of its own: diagnose the joint one."
        )
    if reason := untestable(data):
        raise OptionError(reason)
    own = isinstance(start, str) and start == "auto"
    if not own and not isinstance(est, KernelEstimate):
        data = _without_sharp_edges(data)
    kernel = product_kernel(data, [None] * len(est.kinds), est.atoms)
    tested = est.start if own else pose(data, kernel, start).start
    if not any(len(own.off_points(own.stated)) for own in data.recording):
        raise DataError("Every value that was seen is on a point mass: there is nothing to test.")
    if tested is None or not any(tested.kinds):
        raise OptionError(
            "There is no start to test. Name one, as in start='exponential' or, for counts, "
            "start='poisson'."
        )
    test = _test_column if len(est.kinds) == 1 else _test_table
    result = test(est, data, tested, replicates, rng)
    notes = _notes(data, est.atoms, tested, replicates, result.replicates) + list(result.notes)
    if own and isinstance(est, Average):
        notes.append("This start scored best of those tried, which makes the test lenient to it.")
    return replace(result, notes=tuple(notes))


def untestable(data: Sample) -> str | None:
    """Why the test cannot draw samples like these, if it cannot."""
    if data.is_incomplete:
        return "A table with censored or missing cells has no test. Diagnose each est.marginal."
    if data.recording[0].stated.cutoff is not None:
        return "Values under cutoffs have no test. Compare the textbook laws with bo.families."
    return None


def _test_column(
    est: Estimate, data: Sample, start: Start, replicates: int, rng: np.random.Generator
) -> Diagnosis:
    null = ColumnNull.of(start, data, rng)
    observed, batches = null.bootstrap(replicates, rng)
    used = _count(start, [len(batch.held) for batch in batches])
    p, notes = p_value([column_scores(null, batch) for batch in (observed, *batches)]), []
    stated, spread = data.recording[0].stated, partial(in_cells, null, batches)
    # A named estimate of plain values keeps the paper's start, which is fitted to those values.
    if isinstance(start, Independent) and not (stated.is_plain and isinstance(est, KernelEstimate)):
        start = null.start
    # A kernel needs values, so wide rows are spread over the test's cells.
    values = data if null.has_only_values else null.completed(data)
    smoother = _smoother(est, values, start if values is data else null.start, rng)
    log_weight, band = weight_and_band(smoother, spread, relative=values is not data)
    if values is not data:
        curves = [log_weight, *band.T]
        at_rows = np.array([np.interp(data.values[:, 0], values.values[:, 0], y) for y in curves])
        log_weight, band = at_rows[0], at_rows[1:].T
    if values is not data and stated.is_plain:
        # Heaps and caps show in the paper's log weight, and the band moves with it.
        smoother = _smoother(est, data, start, rng)
        shown = weight_and_band(smoother, spread, relative=False)[0]
        log_weight, band = shown, band + np.nan_to_num(shown - log_weight)[:, None]
    if stated.is_plain:
        rows = _some_rows(data, BAND_ROWS, rng)
    else:
        events = int(np.clip(stated.weights[stated.upper < np.inf].sum(), 10, BAND_ROWS))
        rows = est.law.sample(rng, events)
        notes.append("Replicates are censored as the data are. A censored row counts in parts.")
        notes.append(f"The gain is that of {events:,} values drawn from the estimate.")
    if null.share < 1:
        size = null.rows.weights.sum()
        users = "The test uses" if values is data else "The test, the band and the counts use"
        notes.append(f"{users} {size:,.0f} random observations.")
    elif stated.is_plain and data.size > BAND_ROWS:
        size = len(null.grid.values)
        notes.append(f"The test and the band count all observations, in {size:,} cells.")
        notes.append(f"The gain is that of {BAND_ROWS:,} random observations.")
    places = column_departures(values, null) if p <= LEVEL else ()
    find_gain = partial(gain, smoother, rows)
    return Diagnosis(data, start, log_weight, band, p, find_gain, used, places, tuple(notes))


def _test_table(
    est: Estimate, data: Sample, start: Start, replicates: int, rng: np.random.Generator
) -> Diagnosis:
    # Each replicate of a dependent start is scored against further draws.
    cost = (5 if start.margins is not None else 15) * replicates * len(est.kinds)
    rows = _some_rows(data, int(np.clip(_MOST_VALUES // cost, BAND_ROWS, _TEST_ROWS)), rng)
    null = TableNull.of(start, data, rows, est.atoms)
    observed, batches = null.bootstrap(replicates, rng)
    used = _count(start, [batch.values.shape[1] for batch in batches])
    p, notes = p_value([table_scores(null, batch, rng) for batch in (observed, *batches)]), []
    smoother = _smoother(est, data, start, rng)
    log_weight, band = weight_and_band(smoother, partial(in_rows, null, batches), relative=False)
    if smoother.data.size < data.size:
        notes.append(f"The log weight is smoothed from {smoother.data.size:,.0f} random rows.")
    if data.size > BAND_ROWS:
        notes.append(
            f"The test uses {len(rows):,} observations. The gain and the band are those of "
            f"{BAND_ROWS:,} random ones, so the band is wider than it need be."
        )
    places = table_departures(data, null, batches) if p <= LEVEL else ()
    find_gain = partial(gain, smoother, rows[:BAND_ROWS])
    return Diagnosis(data, start, log_weight, band, p, find_gain, used, places, tuple(notes))


def _some_rows(data: Sample, most: int, rng: np.random.Generator) -> Float[np.ndarray, "m d"]:
    rows, weights = data.distinct
    return rows[subsample(weights, most, rng)]


def _count(start: Start, sizes: list[int]) -> int:
    """How many replicates have a fit, if any has."""
    if not sizes:
        raise FitError(
            f"The {start.name} start could not be refitted to any sample drawn from it. Give more "
            "data, or test a start with fewer parameters."
        )
    return sum(sizes)


def checked_replicates(replicates: int) -> int:
    """The number of bootstrap samples, if it is within the limit."""
    if whole_number(replicates, "replicates") > MAX_REPLICATES:
        raise OptionError(f"replicates must be at most {MAX_REPLICATES:,}; 999 are ample.")
    return int(replicates)


def _without_sharp_edges(data: Sample) -> Sample:
    """A named start has to explain the edges that the default fit found, not to be given them."""
    supports = tuple(
        Support(s.bounds, s.piles, tuple(np.where(s.tails, s.bounds, s.edges).tolist()))
        for s in data.schema.supports
    )
    return data.with_supports(supports)


def _smoother(
    estimate: Estimate, data: Sample, start: Start, rng: np.random.Generator
) -> KernelEstimate:
    """The kernel estimate with this start, whose weight is shown."""
    selector: Selector | np.ndarray | None
    cap: float | None
    if isinstance(estimate, KernelEstimate) and data is not estimate.data:
        kernel, selector = estimate.problem.kernel, estimate.typical_bandwidths
        cap, method = _MAX_RATIO, "exact"
    elif isinstance(estimate, KernelEstimate):
        cap = estimate.max_ratio if estimate.log_damping is None else _MAX_RATIO
        smoother = replace(estimate, log_damping=None, max_ratio=cap)
        if start is estimate.start:
            return smoother
        if estimate.selector is None:
            return replace(smoother, problem=estimate.problem.with_start(start))
        kernel, selector = estimate.problem.kernel, estimate.selector
        method = "binned" if estimate.binned else "exact"
    else:
        factors = [kernels.get("geometric") if kind == "count" else None for kind in estimate.kinds]
        kernel, selector = product_kernel(data, factors, estimate.atoms), None
        cap, method = _MAX_RATIO, "auto"
        if len(factors) > 1 and min(len(data.values), data.size) > _SMOOTHED_ROWS:
            data = replace(data, weights=thinned(data.weights, _SMOOTHED_ROWS, rng))
        elif len(factors) == 1 and len(data.values) > _SMOOTHED_ROWS:
            method = "binned"
    problem = replace(pose(data, kernel, start.as_known()), start=start)
    bandwidth = reference_bandwidths(problem) if selector is None else selector
    return replace(fit_named(data, problem, bandwidth, method), max_ratio=cap)


def _notes(data: Sample, atoms: tuple[bool, ...], start: Start, asked: int, used: int) -> list[str]:
    notes = []
    for name, kind, recording in zip(data.schema.names, start.kinds, data.recording, strict=True):
        if kind is None:
            notes.append(f"{name} has no start: the others are tested for independence of it.")
        elif recording.kind == "continuous" and (step := recording.rounding.step):
            notes.append(f"Replicates of {name} are rounded to steps of {step:.3g}.")
    if any(atoms):
        notes.append("Exact zeros have a point mass, so the start is tested on positive values.")
    if any(support.piles for support in data.schema.supports):
        notes.append("Values on a point mass are held there, and the start is tested on the rest.")
    if (data.weights % 1).any():
        notes.append("For the test, each row was kept with a chance in proportion to its weight.")
    if used < asked:
        notes.append(f"{asked - used:,} replicates could not be refitted, and were left out.")
    if 2 / (used + 1) > LEVEL:
        notes.append("The test needs 19 replicates or more, and the band 39: these are too few.")
    return notes
