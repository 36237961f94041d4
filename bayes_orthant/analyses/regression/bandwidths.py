"""A regression's bandwidths, from its leave-one-out errors."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bayes_orthant.analyses.regression.smoother import Bandwidths, Smoother
from bayes_orthant.bandwidth import LSCV, as_selector
from bayes_orthant.bandwidth.base import Problem, Selector
from bayes_orthant.bandwidth.likelihood import LogLikelihood
from bayes_orthant.bandwidth.limits import column_scale, scaled_bandwidths, search_range
from bayes_orthant.data.recording.steps import resolution
from bayes_orthant.errors import OptionError
from bayes_orthant.numerics.peak import find_peak
from bayes_orthant.numerics.search import scan
from bayes_orthant.sums.binning import bin_rows

_BINS = 512
_REFINED = 3
_MOST_SCORED = 2000
_STEP = 1e-4  # of a difference quotient in log h


@dataclass(frozen=True, eq=False)
class Fitness(LogLikelihood):
    """−(n/2) log of the mean squared leave-one-out error.

    That is the likelihood of normal errors with their variance integrated out, so that one
    criterion serves cross-validation and the posterior.
    """

    smoother: Smoother

    @staticmethod
    def of(smoother: Smoother, names: tuple[str, ...]) -> "Fitness":
        rows, weights = smoother.rows, smoother.weights
        # Ties do not make a regression collapse, so that its floor can be lower than a density's.
        steps = resolution(rows, weights) / 2
        problem = Problem.of(smoother.kernel, rows, weights, names, steps)
        scored = np.sort(np.random.default_rng(0).permutation(len(rows))[:_MOST_SCORED])
        return Fitness(problem, scored, weights[scored], smoother)

    def value(self, h: Bandwidths) -> float:
        error = np.average(self.smoother.squared_errors(self.rows, h), weights=self.weights)
        return -self.weights.sum() / 2 * math.log(max(error, 1e-20))

    def value_and_gradient(self, h: Bandwidths) -> tuple[float, Bandwidths]:
        value = self.value(h)
        behind = np.array([self.value(h * np.exp(-_STEP * unit)) for unit in np.eye(len(h))])
        return value, (value - behind) / (_STEP * h)


def select(
    options: list[Smoother], bandwidth: str | Selector | type, names: tuple[str, ...]
) -> tuple[Smoother, Bandwidths, str]:
    """The best among smoothers of the same rows, its bandwidths, and how those were chosen."""
    selector = LSCV() if bandwidth == "auto" else as_selector(bandwidth)
    few = binned(options[0])
    criteria = [Fitness.of(replace(few, kernel=s.kernel, design=s.design), names) for s in options]
    if len(options) == 1:
        peak = _cross_validated(criteria[0], _rough(criteria[0])[1])
        if (chosen := selector.from_likelihood(criteria[0], peak)) is None:
            raise OptionError(
                "A regression has one bandwidth a column: give numbers, 'lscv' for "
                "cross-validation, or 'global' for the posterior mean."
            )
        return options[0], chosen.values, chosen.notes[0]
    # Close contests go to the local line, and then to the first kernel: less is left to chance.
    handicaps = np.array([(i > 0) / 2 + 2 * (s.design is None) for i, s in enumerate(options)])
    values, rough = zip(*map(_rough, criteria), strict=True)
    leaders = np.argsort(handicaps - values, kind="stable")[:_REFINED]
    found = {i: _averaged(criteria[i], _cross_validated(criteria[i], rough[i])) for i in leaders}
    best = max(found, key=lambda i: found[i][0] - handicaps[i])
    return options[best], found[best][1], "by cross-validation, as are the kernel and the degree"


def binned(smoother: Smoother) -> Smoother:
    """One covariate of many values, pooled in narrow bins."""
    x, even = smoother.rows, np.linspace(0, 1, _BINS)
    if x.shape[1] > 1 or len(x) <= _MOST_SCORED:
        return smoother
    edges = np.union1d(np.quantile(x, even), x.min() + np.ptp(x) * even)
    bins = bin_rows(x, smoother.weights, [np.searchsorted(edges, x[:, 0])], step=1)
    return smoother.pooled(bins.centres[bins.of_row])


def _rough(fitness: Fitness) -> tuple[float, Bandwidths]:
    """The best value and bandwidths among multiples of a rule of thumb."""
    ladder = scaled_bandwidths(fitness.problem, 2.0 ** np.arange(7, -6, -1))
    ladder = np.unique(ladder.clip(*search_range(fitness.problem)), axis=0)[::-1]
    found = scan(fitness.value, ladder)
    return found.scores.max(), found.best


def _cross_validated(fitness: Fitness, rough: Bandwidths) -> Bandwidths:
    """The best bandwidths near the rough ones."""
    h, _ = find_peak(fitness, *search_range(fitness.problem), 1.5 * rough, tolerance=0.02)
    return rough if np.isnan(h).any() else max(rough, h, key=fitness.value)


def _averaged(fitness: Fitness, best: Bandwidths) -> tuple[float, Bandwidths]:
    """The criterion's log integral about its peak, and the mean of log h, a column at a time.

    The peak itself is at the mercy of a few rows, and the mean much less so.
    """
    problem, h = fitness.problem, best.copy()
    total = peak = fitness.value(best)
    for j, (low, high) in enumerate(np.transpose(search_range(problem))):
        if (kernel := problem.kernel.factors[j]).kind == "continuous":
            centre = column_scale(problem, j).centre
            widths = kernel.width(centre, best[j]) * 2 ** np.arange(-2, 3.1, 0.5)
            ladder = kernel.bandwidth_for(centre, widths)
            ladder = ladder[(ladder > 0.999 * low) & (ladder < 1.001 * high)]
            if len(ladder):
                found = scan(fitness.value, np.where(np.arange(len(h)) == j, ladder[:, None], best))
                h[j], total = found.geometric_mean[j], total + found.log_total - peak
    return total, h
