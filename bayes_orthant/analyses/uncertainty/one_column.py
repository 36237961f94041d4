"""Limits for what one column's law gives: probabilities, quantiles, the mean and the hazard."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from bayes_orthant.analyses.survival.rate import unwarned
from bayes_orthant.analyses.uncertainty.tilts import Limits, Tilts, Vector, normal_score
from bayes_orthant.data.cells import Cells
from bayes_orthant.estimate.base import Estimate

_DRAWS_A_REPLICATE, _MOST_DRAWS = 10, 20_000


@dataclass(frozen=True, eq=False)
class ColumnLimits:
    """The posterior of the laws about a default fit, read in the column's own terms."""

    fitted: Estimate
    tilts: Tilts
    level: float

    @staticmethod
    def about(
        fitted: Estimate, level: float, replicates: int, rng: np.random.Generator
    ) -> "ColumnLimits":
        cells, fitted = fitted.data.recording[0].cells, unwarned(fitted)
        lower = np.where(cells.exact | (cells.lower == 0), _just_below(cells.lower), cells.lower)
        entry = np.where(cells.entry > 0, np.minimum(cells.entry, lower), -1)
        limits, index = np.unique([lower, cells.upper, entry], return_inverse=True)
        lower, upper, entry = _scores(fitted, limits)[index].reshape(3, -1)
        draws = min(_DRAWS_A_REPLICATE * replicates, _MOST_DRAWS)
        tilts = Tilts.given(Cells(lower, upper, cells.weights, entry), draws, rng)
        return ColumnLimits(fitted, tilts, level)

    def cdf(self, x: Vector) -> Limits:
        return ndtr(self.tilts.true_scores(_scores(self.fitted, x), self.level))

    def sf(self, x: Vector) -> Limits:
        return ndtr(-self.tilts.true_scores(_scores(self.fitted, x), self.level))[::-1]

    def ppf(self, q: Vector) -> Limits:
        return self.fitted.ppf(ndtr(self.tilts.fitted_scores(ndtri(q), self.level)))

    def mean(self) -> Limits:
        edges = self.tilts.edges[:, None]
        z = edges[:-1] + np.diff(edges, axis=0) * np.array([0.2113, 0.7887])  # Gauss's two nodes
        means = np.average(self.fitted.ppf(ndtr(z)), axis=1, weights=np.exp(-(z**2) / 2))
        return self.tilts.limits(means[None] @ self.tilts.masses, self.level)

    def pdf(self, x: Vector) -> Limits:
        return self.fitted.pdf(x) * self.tilts.density_ratios(self._middle_scores(x), self.level)

    def hazard(self, t: Vector) -> Limits:
        ratios = self.tilts.density_ratios(self._middle_scores(t), self.level, at_risk=True)
        # A hazard spreads the events at 0 over the times just after it.
        later = np.where(t == 0, np.finfo(float).tiny, t) if self.fitted.atoms[0] else t
        return ratios * self.fitted.pdf(later) / self.fitted.sf(t).clip(1e-300)

    def _middle_scores(self, x: Vector) -> Vector:
        return np.mean([_scores(self.fitted, at).clip(-9, 9) for at in (_just_below(x), x)], axis=0)


def _scores(fitted: Estimate, x: Vector) -> Vector:
    return normal_score(fitted.cdf(x), fitted.sf(x))


def _just_below(x: Vector) -> Vector:
    """Where the cdf lacks the mass at x, if there is one."""
    return np.where(x > 0, x * (1 - 1e-13), -1)
