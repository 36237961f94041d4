"""`diagnose`: does a parametric start describe the data?"""

from dataclasses import replace
from functools import partial

import numpy as np

from bayes_orthant import kernels
from bayes_orthant.analyses.diagnostic.band import BAND_ROWS, weight_and_band
from bayes_orthant.analyses.diagnostic.censored import diagnose_censored
from bayes_orthant.analyses.diagnostic.departures import departures
from bayes_orthant.analyses.diagnostic.diagnosis import LEVEL, Diagnosis
from bayes_orthant.analyses.diagnostic.gain import gain
from bayes_orthant.analyses.diagnostic.null import CellNull, Null, subsample, unfitted, whole_counts
from bayes_orthant.analyses.diagnostic.smooth_test import p_value
from bayes_orthant.auto.average import Average
from bayes_orthant.bandwidth.limits import reference_bandwidths
from bayes_orthant.data.options import Seed, generator, whole_number
from bayes_orthant.data.rows import collapse_rows
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.support import Support
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Derived, Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import fit_named, pose, product_kernel
from bayes_orthant.estimate.parts import require_estimate
from bayes_orthant.starts import Start

MAX_REPLICATES = 20_000
_TEST_ROWS = 5_000
_MOST_VALUES = 25_000_000  # in all replicates together
_SMOOTHED_ROWS = 10_000
_MAX_RATIO = 20.0


def diagnose(
    est: Estimate, start: object = "auto", replicates: int = 199, seed: Seed = None
) -> Diagnosis:
    """Test whether a parametric start p describes the data, and show where it does not.

    The paper's log weight is log (1/n) Σ_j K_{x,h}(X_j)/p(X_j) at each observation x, which is
    near 0 if p is right. The p-value and the band come from samples that are drawn from p,
    rounded as the data are, and refitted. Beside the sum itself, the cost is bounded at any n.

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
    own = isinstance(start, str) and start == "auto"
    if not own and not isinstance(est, KernelEstimate):
        data = _without_sharp_edges(data)
    kernel = product_kernel(data, [None] * len(est.kinds), est.atoms)
    tested = est.start if own else pose(data, kernel, start).start
    if tested is None or not any(tested.kinds):
        raise OptionError(
            "There is no start to test. Name one, as in start='exponential' or, for counts, "
            "start='poisson'."
        )
    lenient = ("This start scored best of those tried, which makes the test lenient to it.",)
    caveats = lenient if own and isinstance(est, Average) else ()
    if data.censored is not None:
        result = diagnose_censored(est, tested, replicates, rng)
        return replace(result, notes=result.notes + caveats)

    rows, weights = collapse_rows(data.values, data.weights)
    counts = whole_counts(weights, rng)
    # Each replicate of a dependent start is scored against further draws.
    cost = (5 if tested.margins is not None else 15) * replicates * rows.shape[1]
    most = int(np.clip(_MOST_VALUES // cost, BAND_ROWS, _TEST_ROWS))
    some = rows[subsample(counts, most, rng)]
    null_of = partial(Null.of, tested, atoms=est.atoms, supports=data.schema.supports)
    if rows.shape[1] == 1 and (counts.sum() > BAND_ROWS or data.schema.kinds != ("continuous",)):
        null: Null = CellNull.counting(null_of(rows, counts), counts)
    else:
        null = null_of(some, np.ones(len(some)))
    observed, batches = null.bootstrap(replicates, rng)
    if not batches:
        raise unfitted(tested)
    p = p_value(null, observed, batches, rng)

    smoother = _smoother(est, data, tested, rng)
    used = sum(batch.weights.shape[1] for batch in batches)
    notes = _notes(data, smoother, null, replicates, used)
    return Diagnosis(
        data,
        tested,
        *weight_and_band(smoother, null, batches),
        p,
        partial(gain, smoother, some[:BAND_ROWS]),
        used,
        departures(data, null, batches) if p <= LEVEL else (),
        (*notes, *caveats),
    )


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
    return replace(data, schema=replace(data.schema, supports=supports))


def _smoother(
    estimate: Estimate, data: Sample, start: Start, rng: np.random.Generator
) -> KernelEstimate:
    """The kernel estimate with this start, whose weight is shown."""
    if isinstance(estimate, KernelEstimate):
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
            chosen = subsample(whole_counts(data.weights, rng), _SMOOTHED_ROWS, rng)
            data = replace(data, weights=np.bincount(chosen, minlength=len(data.values)) * 1.0)
        elif len(factors) == 1 and len(data.values) > _SMOOTHED_ROWS:
            method = "binned"
    problem = replace(pose(data, kernel, start.as_known()), start=start)
    bandwidth = selector or reference_bandwidths(problem)
    return replace(fit_named(data, problem, bandwidth, method), max_ratio=cap)


def _notes(data: Sample, smoother: KernelEstimate, null: Null, asked: int, used: int) -> list[str]:
    notes = []
    for name, kind, how in zip(data.schema.names, data.schema.kinds, null.roundings, strict=True):
        if how is None:
            notes.append(f"{name} has no start: the others are tested for independence of it.")
        elif how.step and kind == "continuous":
            notes.append(f"Replicates of {name} are rounded to steps of {how.step:.3g}.")
    if any(null.atoms):
        notes.append("Exact zeros have a point mass, so the start is tested on positive values.")
    if any(support.piles for support in null.supports):
        notes.append("Values on a point mass are held there, and the start is tested on the rest.")
    if (data.weights % 1).any():
        notes.append("For the test, each row was kept with a chance equal to its weight.")
    if smoother.data.size < data.size:
        notes.append(f"The log weight is smoothed from {smoother.data.size:,.0f} random rows.")
    if isinstance(null, CellNull) and data.size > BAND_ROWS:
        notes.append(f"The test and the band count all observations, in {len(null.rows):,} cells.")
        notes.append(f"The gain is that of {BAND_ROWS:,} random observations.")
    elif data.size > BAND_ROWS:
        notes.append(
            f"The test uses {len(null.rows):,} observations. The gain and the band are those of "
            f"{BAND_ROWS:,} random ones, so the band is wider than it need be."
        )
    if used < asked:
        notes.append(f"{asked - used:,} replicates could not be refitted, and were left out.")
    if 2 / (used + 1) > LEVEL:
        notes.append("The test needs 19 replicates or more, and the band 39: these are too few.")
    return notes
