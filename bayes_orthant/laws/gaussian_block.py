"""Continuous columns whose normal scores are jointly normal in each term."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri, owens_t

from bayes_orthant.data.boxes import Boxes
from bayes_orthant.kernels import Gaussian
from bayes_orthant.laws.base import Along, Columns, Moments, Outline, Points
from bayes_orthant.laws.product_mixture import LEAST_LOG_WEIGHT, Block, KernelForm
from bayes_orthant.numerics.arrays import AnyArray, Arr, namespace, quiet
from bayes_orthant.numerics.axis import Vector
from bayes_orthant.numerics.hidden_normals import HiddenRows
from bayes_orthant.numerics.masses import blocks
from bayes_orthant.numerics.quadrature import hermite_series, normal_moments
from bayes_orthant.numerics.special import LOG_ROOT_TAU
from bayes_orthant.sums.gaussian import separate_sum, shared_sum

if TYPE_CHECKING:
    from bayes_orthant.laws.families.continuous import ScoredMargin

Margins = tuple["ScoredMargin", ...]

_ORTHANT_POINTS = 1 << 14
_FARTHEST_SCORE = 1e3


@quiet
def normal_scores(margins: Margins, x: Float[Arr, "m k"]) -> tuple[Arr, Arr]:
    """z = Φ⁻¹(F(x)) and log dz/dx for each cell of x; 0 and -inf where x is 0."""
    xp = namespace(x)[0]
    scores, slopes = [], []
    for column, margin in zip(x.T, margins, strict=True):
        safe = xp.where(column > 0, column, margin.stand_in())
        z = margin.score(safe)
        # So far out the density is 0, and the two large logs below would cancel to noise.
        usable = (column > 0) & (xp.abs(z) < _FARTHEST_SCORE)
        z = xp.where(usable, z, 0)
        scores.append(z)
        slopes.append(xp.where(usable, margin.logpdf(safe) + z * z / 2 + LOG_ROOT_TAU, -np.inf))
    return xp.stack(scores, axis=1), xp.stack(slopes, axis=1)


def box_scores(margins: Margins, boxes: Boxes) -> tuple[Boxes, Vector]:
    """The limits as normal scores, and for each row the log of the exact cells' dz/dx."""
    ends = np.array(boxes)
    inner = np.where(ends < np.inf, ends, 0).reshape(-1, ends.shape[2])
    z, slopes = (part.reshape(ends.shape) for part in normal_scores(margins, inner))
    # A limit at which the margin has no density is open, on the side on which it lies.
    typical = np.array([margin.stand_in() for margin in margins])
    outer = np.where(ends > typical, _FARTHEST_SCORE, -_FARTHEST_SCORE)
    outer = np.where(outer * [[[-1]], [[1]]] > 0, outer * np.inf, outer)
    z = np.where((slopes > -np.inf) | boxes.exact, z, outer)
    return Boxes(*z), np.where(boxes.exact, slopes[0], 0).sum(axis=1)


@dataclass(frozen=True, eq=False)
class GaussianBlock(Block):
    """Scores under `margins` have `means` and `covariances`; one covariance may serve all terms."""

    margins: Margins
    means: Float[np.ndarray, "n k"]
    covariances: Float[np.ndarray, "#n k k"]

    @cached_property
    def _roots(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariances)

    @cached_property
    def _whitening(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverse roots, and the logs of their determinants."""
        inverse = np.linalg.inv(self._roots)
        return inverse, np.log(np.diagonal(inverse, axis1=1, axis2=2)).sum(axis=1)

    def log_terms(self, x: Float[Arr, "m k"]) -> Float[Arr, "m n"]:
        z, slopes = normal_scores(self.margins, x)
        inverse, log_determinant = self._whitening
        logs = slopes.sum(axis=1)[:, None] + log_determinant - z.shape[1] * LOG_ROOT_TAU
        for row in np.moveaxis(inverse, 1, 0):
            logs = logs - (z @ row.T - (self.means * row).sum(axis=1)) ** 2 / 2
        return namespace(x)[0].asarray(logs)

    def log_box_terms(self, boxes: Boxes) -> Float[np.ndarray, "m n"]:
        scores, log_slopes = box_scores(self.margins, boxes)
        return (HiddenRows.of(*scores).expected(self.means, self.covariances).logs + log_slopes).T

    def draw_within(self, rng: np.random.Generator, terms: np.ndarray, boxes: Boxes) -> Points:
        z, limits = self.means[terms], box_scores(self.margins, boxes)[0]
        shapes = terms * (len(self.covariances) > 1)
        for shape in np.unique(shapes):
            rows = shapes == shape
            hidden = HiddenRows.of(*(end[rows] - z[rows] for end in limits))
            z[rows] += hidden.drawn(self.covariances[shape], rng)
        x = np.stack([m.from_score(v) for m, v in zip(self.margins, z.T, strict=True)], axis=1)
        return x.clip(*boxes)

    def kernel_form(self, x: Float[AnyArray, "m k"]) -> KernelForm | None:
        if len(self.covariances) > 1:
            return None
        z, slopes = normal_scores(self.margins, x)
        ((inverse,), (log_determinant,)), k = self._whitening, len(self.margins)
        targets, data = z @ inverse.T, self.means @ inverse.T
        return KernelForm(
            (Gaussian(),) * k, targets, data, np.ones(k), slopes.sum(axis=1), log_determinant
        )

    @quiet
    def term_probabilities(self, x: Points, above: bool, terms: slice) -> Float[np.ndarray, "m t"]:
        z = np.stack(
            [m.score(np.maximum(v, 1e-300)) for m, v in zip(self.margins, x.T, strict=True)], 1
        )
        z = np.where(x > 0, np.nan_to_num(z, nan=1e6).clip(-1e6, 1e6), -1e6)
        limits = (z[:, None] - self.means[terms]) * (-1 if above else 1)
        roots = self._roots if len(self._roots) == 1 else self._roots[terms]
        if len(self.margins) == 1:
            return ndtr(limits[..., 0] / roots[:, 0, 0])
        if len(self.margins) == 2:
            return _bivariate(limits, roots)
        points = max(4, _ORTHANT_POINTS // len(self.means))
        rows = blocks(len(x), points * limits[0].size)
        return np.concatenate([_separated(limits[some], roots, points) for some in rows])

    @quiet
    def term_moments(self) -> Moments:
        spreads = np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))
        series = []
        for j, margin in enumerate(self.margins):
            normals, inverse = np.unique(self.means[:, j] + 1j * spreads[:, j], return_inverse=True)
            series.append(hermite_series(margin.from_score, normals.real, normals.imag)[inverse])
        correlations = self.covariances / spreads[:, :, None] / spreads[:, None]
        return normal_moments(np.stack(series, axis=1), correlations)

    def draw(self, rng: np.random.Generator, terms: np.ndarray) -> Points:
        z = self.means[terms]
        noise = rng.standard_normal(z.shape)
        own = terms if len(self._roots) > 1 else 0
        for j in range(z.shape[1]):
            z += self._roots[own, :, j] * noise[:, j, None]
        return np.stack([m.from_score(v) for m, v in zip(self.margins, z.T, strict=True)], axis=1)

    def outline(self, column: int) -> Outline:
        spreads = np.sqrt(self.covariances[:, column, column])
        return _bumps(self.margins[column], self.means[:, column] / spreads, spreads)

    def select(self, terms: np.ndarray) -> "GaussianBlock":
        covariances = self.covariances if len(self.covariances) == 1 else self.covariances[terms]
        return GaussianBlock(self.margins, self.means[terms], covariances)

    def marginal(self, keep: Columns) -> "GaussianBlock":
        margins = tuple(self.margins[k] for k in keep)
        return GaussianBlock(margins, self.means[:, keep], self.covariances[:, keep][:, :, keep])

    def conditional(self, fixed: Columns, values: np.ndarray) -> "GaussianBlock":
        margins, intercepts, gains, covariances = self._regression(fixed)
        z = normal_scores(self.marginal(fixed).margins, values[None])[0]
        return GaussianBlock(margins, intercepts + (z @ gains)[:, 0], covariances)

    def along(self, column: int, given: Points, log_weights: Float[np.ndarray, "m n"]) -> Along:
        fixed = tuple(k for k in range(len(self.margins)) if k != column)
        if not fixed:
            return super().along(column, given, log_weights)
        held = self.marginal(fixed)
        margins, intercepts, gains, variances = self._regression(fixed)
        # In units of each term's conditional deviation, its mean is centre + shift.
        deviations = np.sqrt(variances[:, 0, 0])
        centres = intercepts[:, 0] / deviations
        shifts = normal_scores(held.margins, given)[0] @ gains[:, :, 0].T / deviations
        log_weights = log_weights + held.log_terms(given)
        notable = log_weights > LEAST_LOG_WEIGHT
        if len(deviations) == 1:
            terms, rows = centres[notable.any(axis=0)], shifts[notable.any(axis=1)]
            places = np.add.outer(np.unique(terms.round()), np.unique(rows.round()))
            total, outline = shared_sum, _bumps(margins[0], places, deviations)
        else:
            places, widths = (centres + shifts)[notable], deviations[np.nonzero(notable)[1]]
            total, outline = separate_sum, _bumps(margins[0], places, widths)
        log_weights = np.where(notable, log_weights - np.log(deviations) - LOG_ROOT_TAU, -np.inf)
        summed = total(log_weights, centres, shifts)

        def densities(values: Vector) -> Float[np.ndarray, "m g"]:
            z, slopes = normal_scores(margins, values[:, None])
            return summed(z / deviations, slopes[:, 0])

        return Along(densities, outline)

    def _regression(self, fixed: Columns) -> tuple[Margins, np.ndarray, np.ndarray, np.ndarray]:
        """The other columns' margins, and their scores' intercepts, gains and covariances."""
        rest = tuple(k for k in range(len(self.margins)) if k not in fixed)
        held, free = self.marginal(fixed), self.marginal(rest)
        cross = self.covariances[:, fixed][:, :, rest]
        gains = np.linalg.solve(held.covariances, cross)
        intercepts = free.means - (held.means[:, None] @ gains)[:, 0]
        return free.margins, intercepts, gains, free.covariances - cross.mT @ gains


@quiet
def _bumps(margin: "ScoredMargin", places: np.ndarray, widths: np.ndarray) -> Outline:
    """Normal bumps at scores of places × widths. Where they crowd, one in each width will do."""
    bumps = np.unique(places.round() * widths + 1j * widths)
    low, middle, high = (margin.from_score(bumps.real + side * bumps.imag) for side in (-1, 0, 1))
    return Outline(middle, (high - low) / 2)


def _bivariate(limits: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """P(roots · noise ≤ limits) in two columns, by Owen's T."""
    second = np.hypot(roots[:, 1, 0], roots[:, 1, 1])
    rho, rest = roots[:, 1, 0] / second, roots[:, 1, 1] / second
    a, b = limits[..., 0] / roots[:, 0, 0], limits[..., 1] / second
    a, b = np.where(a == 0, 1e-100, a), np.where(b == 0, 1e-100, b)
    wedges = owens_t(a, (b / a - rho) / rest) + owens_t(b, (a / b - rho) / rest)
    return np.clip((ndtr(a) + ndtr(b) - (a * b < 0)) / 2 - wedges, 0, np.minimum(ndtr(a), ndtr(b)))


def _separated(limits: np.ndarray, roots: np.ndarray, points: int) -> np.ndarray:
    """The same in more columns: Genz's separation of variables, on fixed quasi-random points."""
    from scipy.stats import qmc

    m, n, k = limits.shape
    levels = qmc.Halton(k - 1, rng=0).random(n * points).reshape(n, points, k - 1)
    limits = np.repeat(limits[:, :, None], points, axis=2)
    product = np.ones((m, n, points))
    for j in range(k):
        share = ndtr(limits[..., j] / roots[:, j, j, None])
        product *= share
        if j < k - 1:
            noise = ndtri(np.maximum(share * levels[..., j], 1e-300))
            limits -= noise[..., None] * roots[:, None, :, j]
    return product.mean(axis=2)
