"""Pointwise bootstrap intervals for a density."""

from dataclasses import dataclass, replace
from html import escape
from numbers import Real

import numpy as np

from bayes_orthant import kernels
from bayes_orthant.auto.average import Average
from bayes_orthant.auto.fit import fit_automatic
from bayes_orthant.bandwidth.base import Problem, Selection
from bayes_orthant.bandwidth.limits import column_scale
from bayes_orthant.data.options import Seed, generator
from bayes_orthant.data.rows import collapse_rows
from bayes_orthant.data.table import TableLike
from bayes_orthant.diagnostic.band import log_own_kernel
from bayes_orthant.diagnostic.goodness_of_fit import checked_replicates
from bayes_orthant.diagnostic.null import subsample, whole_counts
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Derived, Estimate
from bayes_orthant.estimate.bins import binned_estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.parts import kernel_part, require_estimate
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.masses import safe_log
from bayes_orthant.sums.eager import kernel_sum

__all__ = ["Intervals", "intervals"]

_NARROWING = 0.6  # of the estimate's own bumps
_WIDEST = 1.0  # times the rule of thumb
_MAX_RATIO = 10.0
_UNBINNED_ROWS = 4000
_MOST_WEIGHTS = 4_000_000  # rows times replicates


@dataclass(frozen=True, eq=False, repr=False)
class Intervals:
    """Pointwise intervals for a density, or for probabilities.

    Attributes:
        pdf, lower, upper: the estimate and its limits at each point; shape (m,).
        level: the nominal coverage at each point by itself.
        replicates: how many bootstrap samples stand behind the limits.
    """

    pdf: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    replicates: int

    def __repr__(self) -> str:
        rows = [
            f"  {pdf:.4g}  [{lower:.4g}, {upper:.4g}]"
            for pdf, lower, upper in zip(self.pdf[:8], self.lower, self.upper, strict=False)
        ]
        more = [f"  and {len(self.pdf) - len(rows):,} more"] * (len(self.pdf) > len(rows))
        heading = f"Density with pointwise {100 * self.level:g}% bootstrap intervals"
        return "\n".join([heading, *rows, *more])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def intervals(
    est: Estimate, x: TableLike, level: float = 0.95, replicates: int = 199, seed: Seed = None
) -> Intervals:
    """Pointwise bootstrap intervals for the true density at x, which contain `est.pdf(x)`.

    Resampling the estimate itself would miss its bias. So what is resampled is its kernel part
    with narrower bumps, Σ_i W_i K_{x,h}(X_i) p(x)/p(X_i) under Dirichlet weights W. Half an
    observation at x is added for the upper limit, which therefore stays open where data are
    scarce. The cost is that of one evaluation, on at most 20,000 rows or bins.

    Args:
        x: points, as for `pdf`.
        level: the coverage wanted at each point by itself.
        replicates: how many sets of weights to draw.
        seed: for those weights.

    >>> import bayes_orthant as bo
    >>> est = bo.fit(np.random.default_rng(0).exponential(size=200), kernel="gamma")
    >>> result = intervals(est, [1.0], seed=0)
    >>> bool(result.lower[0] < np.exp(-1) < result.upper[0])
    True
    """
    pdf = require_estimate(est).pdf(x)
    replicates, rng = checked_replicates(replicates), generator(seed)
    if not (isinstance(level, Real) and 0 < level < 1):
        raise OptionError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
    if isinstance(est, Derived) and est.is_conditional:
        raise OptionError("A conditional estimate has no sample to resample: use the joint one.")
    problem, h = _undersmoothed(est, _MOST_WEIGHTS // replicates, rng)
    weights = rng.gamma(problem.weights[:, None], size=(len(problem.data), replicates))
    half = rng.gamma(0.5, size=replicates)
    totals = weights.sum(axis=0).clip(1e-300)

    points = est.schema.encode(x)
    inside, limits = np.flatnonzero(est._in_support(points)), np.zeros((2, len(pdf)))
    step = max(_MOST_WEIGHTS // replicates, 1)
    for rows in (inside[i : i + step] for i in range(0, len(inside), step)):
        sums, own = _sums(problem, h, points[rows], safe_log(weights))
        limits[0, rows] = _quantile(sums / (totals + half), (1 - level) / 2)
        limits[1, rows] = _quantile((sums + own * half) / (totals + half), (1 + level) / 2)
    lower, upper = np.minimum(limits[0], pdf), np.maximum(limits[1], pdf)
    return Intervals(pdf, lower, upper, float(level), replicates)


def _quantile(curves: np.ndarray, level: float) -> np.ndarray:
    return np.quantile(curves, level, axis=1, method="weibull")


def _sums(
    problem: Problem, h: np.ndarray, x: np.ndarray, log_weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each replicate's weighted sum at x, shape (m, B), and the term of a datum at x, (m, 1)."""
    kernel, start = problem.kernel, problem.start
    log_p = np.zeros(len(x)) if start is None else start.logpdf(x, kernel.atoms)
    cap = (log_p, problem.log_start, np.log(_MAX_RATIO))
    sums = kernel_sum(kernel, x, problem.data, h, log_weights, cap=cap)
    own = log_own_kernel(kernel, x, h)[:, None]
    return np.exp(np.minimum(sums, 700)), np.exp(np.minimum(own, 700))


def _undersmoothed(
    estimate: Estimate, most_rows: int, rng: np.random.Generator
) -> tuple[Problem, np.ndarray]:
    """The estimate's kernel part, with bandwidths so small that its bias is under its noise."""
    if not isinstance(estimate, KernelEstimate | Average):
        estimate = fit_automatic(estimate.data, "auto", None)
    part = kernel_part(estimate)
    problem, d = part.problem, len(part.columns)
    if d > 1 and len(problem.data) > most_rows:
        rows = problem.data[subsample(whole_counts(problem.weights, rng), most_rows, rng)]
        problem = problem.with_rows(*collapse_rows(rows, np.ones(len(rows))))
    factors, h = list(part.kernels), part.typical_bandwidths.copy()
    for j, kind in enumerate(part.kinds):
        if kind == "categorical":
            h[j] = min(h[j], 1 / (2 + problem.weights.sum()))
            continue
        scale = column_scale(problem, j)
        centre = np.asarray(scale.centre)
        width = min(_NARROWING * factors[j].width(centre, h[j]), _WIDEST * scale.width)
        # The paper's kernels for counts cannot be made narrow.
        factors[j] = factors[j] if kind == "continuous" else kernels.get("geometric")
        h[j] = factors[j].bandwidth_for(centre, np.asarray(max(width, scale.least_width)))
    problem = replace(problem, kernel=ProductKernel(tuple(factors), part.atoms))
    if part.kinds == ("continuous",) and len(problem.data) > _UNBINNED_ROWS:
        problem = binned_estimate(
            KernelEstimate(part.data, problem, Selection("global", h))
        ).problem
    return problem, h
