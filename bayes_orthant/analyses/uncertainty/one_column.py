"""Limits for what one column's law gives, from the posterior of a smooth tilt of its fit.

Under a fitted law, the normal scores z of its data have about the density φ. The truth is taken to
be φ(z) exp(g(z)), normalised, where g is a Gaussian process. Its linear and quadratic terms stand
for the error of a fit's parameters. Its rough part, which grows into the tails, stands for what
another candidate or less smoothing would have given. Nothing has to be refitted.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri, softmax

from bayes_orthant.analyses.survival.rate import unwarned
from bayes_orthant.data.cells import Cells
from bayes_orthant.data.rows import collapse, tally
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.numerics import newton
from bayes_orthant.numerics.axis import Vector
from bayes_orthant.numerics.masses import blocks

# The prior's standard deviations, set on the tuning laws of benchmarks/coverage.py.
_LINEAR, _QUADRATIC = 1.0, 0.5
_ROUGH, _TAIL_GROWTH = 0.27, 0.3  # at z, the rough part's is _ROUGH (1 + _TAIL_GROWTH z²)
_BEYOND = 1.5  # of a step past either end of the data
_CORRELATION_LENGTH = 0.7
_UNSEEN = 0.6  # observations past each end

_COSINES = 28
_GRID_STEP = 0.125
_COMMON_LIMITS = 32
_DRAWS_A_REPLICATE, _MOST_DRAWS = 10, 20_000

Limits = Float[np.ndarray, "2 m"]


def _normal_score(below: Float[np.ndarray, "*m"], above: Float[np.ndarray, "*m"]) -> np.ndarray:
    """Φ⁻¹ of the probability below, by the tail that keeps its digits."""
    return np.where(below < above, 1, -1) * ndtri(np.minimum(below, above))


@dataclass(frozen=True, eq=False)
class Tilts:
    """Draws from the posterior, as masses on a grid of normal scores.

    Attributes:
        weights: the draws' importance weights; and the same, had a part of an observation been
            seen past each end of the data. Limits hold under both. A small sample that happens to
            lack its tail looks light-tailed, and the first alone would believe it.
    """

    edges: Float[np.ndarray, " k+1"]
    masses: Float[np.ndarray, "k draws"]
    weights: Float[np.ndarray, "2 draws"]

    @staticmethod
    def given(scores: Cells, draws: int, rng: np.random.Generator) -> "Tilts":
        """Importance sampling from Laplace's approximation; `scores` may be −inf or inf."""
        reach = max(3.5, 1 - ndtri(0.5 / max(scores.weights.sum(), 1)))
        edges, ends = _grid(scores, reach + 1.5)
        centres = (edges[1:] + edges[:-1]) / 2
        beyond = np.array([centres < ends[0], centres > ends[1]])
        basis = np.column_stack([_smooth_basis(centres, reach), _BEYOND * beyond.T])
        posterior = _Posterior(basis, np.log(_normal_masses(edges)), *_counted(scores, edges))
        mode, precision = posterior.mode()
        noise = rng.standard_normal((len(mode), draws // 2))
        noise = np.hstack([noise, -noise])
        theta = mode[:, None] + np.linalg.solve(np.linalg.cholesky(precision).T, noise)
        logs, masses = posterior(theta)
        logs += (noise**2).sum(axis=0) / 2
        unseen = _UNSEEN * np.log(beyond @ masses + 1e-300).sum(axis=0)
        return Tilts(edges, masses, softmax([logs, logs + unseen], axis=1))

    def limits(self, values: Float[np.ndarray, "m draws"], level: float) -> Limits:
        """The central interval of each row."""
        order, levels = np.argsort(values, axis=1), np.array([1 - level, 1 + level]) / 2
        reached = np.cumsum(self.weights[:, order], axis=2)
        lower, upper = ((reached[..., :-1] < q).sum(axis=2) for q in levels)
        ranks, rows = np.array([lower.min(axis=0), upper.max(axis=0)]), np.arange(len(values))
        return values[rows, order[rows, ranks]]

    def true_scores(self, z: Vector, level: float) -> Limits:
        """Limits for Φ⁻¹ of the true probability below each score."""
        inner = self.edges[1:-1]
        return np.array([z + np.interp(z, inner, s - inner) for s in self._score_limits(level)])

    def fitted_scores(self, z: Vector, level: float) -> Limits:
        """The inverse: limits for the score below which the true probability is Φ(z)."""
        inner = self.edges[1:-1]
        return np.array([z + np.interp(z, s, inner - s) for s in self._score_limits(level)[::-1]])

    def density_ratios(self, z: Vector, level: float, at_risk: bool = False) -> Limits:
        """Limits for the true density over the fitted one, or for the hazards if `at_risk`."""
        normal = _normal_masses(self.edges)[:, None]
        ratios = self.masses / normal
        if at_risk:
            fitted, true = (_from_above(masses) - masses / 2 for masses in (normal, self.masses))
            ratios *= fitted / true
        centres = (self.edges[1:] + self.edges[:-1]) / 2
        return np.array([np.interp(z, centres, r) for r in self.limits(ratios, level)])

    def _score_limits(self, level: float) -> Limits:
        below, above = np.cumsum(self.masses, axis=0)[:-1], _from_above(self.masses)[1:]
        # The odds have the order of the scores, and cost less.
        odds = self.limits(below / above, level)
        return _normal_score(odds / (1 + odds), 1 / (1 + odds))


@dataclass(frozen=True, eq=False)
class _Posterior:
    """Σ_r counts[r] log P(the grid's cells in row r of `members`) − |θ|²/2, where g = basis · θ."""

    basis: Float[np.ndarray, "k p"]
    log_normal: Float[np.ndarray, " k"]
    members: Float[np.ndarray, "r k"]
    counts: Float[np.ndarray, " r"]

    def __call__(
        self, theta: Float[np.ndarray, "p b"]
    ) -> tuple[Float[np.ndarray, " b"], Float[np.ndarray, "k b"]]:
        """The log posterior, and the masses."""
        masses = softmax(self.log_normal[:, None] + self.basis @ theta, axis=0) + 1e-100
        parts = blocks(len(self.counts), theta.shape[1])
        logs = sum(self.counts[r] @ np.log(self.members[r] @ masses) for r in parts)
        return logs - (theta**2).sum(axis=0) / 2, masses

    def mode(self) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, "p p"]]:
        """The peak and the precision there."""
        first, limits = np.zeros(self.basis.shape[1]), newton.Limits(least_gain=5e-5)
        ascent = newton.ascend(lambda ascent: self._expansion(ascent.trial), first, limits)
        return ascent.point, -ascent.here.hessian

    def _expansion(self, theta: Float[np.ndarray, " p"]) -> newton.Expansion:
        logs, masses = self(theta[:, None])
        shares = self.members * masses.T
        shares /= shares.sum(axis=1, keepdims=True)
        means, surplus = shares @ self.basis, self.counts @ shares
        information = (means.T * self.counts) @ means - (self.basis.T * surplus) @ self.basis
        # Censoring can bend the likelihood the wrong way.
        bends, axes = np.linalg.eigh(information)
        precision = (axes * (1 + bends.clip(0))) @ axes.T
        return newton.Expansion(logs[0], surplus @ self.basis - theta, -precision)


def _grid(scores: Cells, end: float) -> tuple[Vector, Float[np.ndarray, " 2"]]:
    """Nearly even edges that fall on the cells' limits, and the least and greatest of those."""
    limits = np.concatenate([scores.lower, scores.upper, scores.entry])
    inside = np.abs(limits) < end - _GRID_STEP
    limits, counts = tally(limits, np.tile(scores.weights, 3) * inside)
    even = np.linspace(-end, end, round(2 * end / _GRID_STEP) + 1)
    if not len(limits):
        return even, np.zeros(2)
    nearest = limits[_nearest(limits, even)]
    moved = np.where(np.abs(nearest - even) < _GRID_STEP / 2, nearest, even)
    common = np.argsort(-counts, kind="stable")[:_COMMON_LIMITS]
    common = common[counts[common] > 3 * counts.min()]
    ends = limits[[0, -1]] + [-1e-6, 1e-6]
    edges = np.unique(np.concatenate([moved, limits[common], ends]))
    # The ends win over their near neighbours, so that no exact row lies beyond them.
    crowded = (np.abs(edges[:, None] - limits[[0, -1]]) < 5e-7).any(axis=1)
    edges = edges[~crowded]
    return edges[np.append(True, np.diff(edges) > 1e-7)], ends


def _nearest(rising: Vector, z: Vector) -> np.ndarray:
    return np.searchsorted((rising[1:] + rising[:-1]) / 2, z)


def _counted(scores: Cells, edges: Vector) -> tuple[Float[np.ndarray, "r k"], Vector]:
    """The distinct runs of the grid's cells that rows lie in, less those that they entered in."""
    first, past, entry = (_nearest(edges, z) for z in (scores.lower, scores.upper, scores.entry))
    middle = (scores.lower.clip(-40, 40) + scores.upper.clip(-40, 40)) / 2
    own, k = np.searchsorted(edges[1:-1], middle), len(edges) - 1
    first, past = np.where(first < past, [first, past], [own, own + 1])
    runs = np.hstack([[first, past], [np.minimum(entry, first), np.full(len(entry), k)]])
    runs, counts, _ = collapse(runs.T, np.append(scores.weights, -scores.weights))
    return 1.0 * ((runs[:, :1] <= np.arange(k)) & (np.arange(k) < runs[:, 1:])), counts


def _smooth_basis(z: Vector, reach: float) -> Float[np.ndarray, "m p"]:
    """A line, a parabola and a Matérn process, all straight beyond `reach`."""
    held, frequencies = z.clip(-reach, reach), np.pi * np.arange(1, _COSINES + 1) / (2 * reach)
    spectrum = 1 / (1 + (_CORRELATION_LENGTH * frequencies) ** 2)
    cosines = np.cos(np.outer(held + reach, frequencies)) * spectrum
    rough = _ROUGH * (1 + _TAIL_GROWTH * held**2) / np.sqrt(spectrum @ spectrum / 2)
    parabola = held * (2 * z - held)
    return np.column_stack([_LINEAR * z, _QUADRATIC * parabola, rough[:, None] * cosines])


def _normal_masses(edges: Vector) -> Vector:
    return np.where(edges[1:] < 0, np.diff(ndtr(edges)), -np.diff(ndtr(-edges)))


def _from_above(masses: Float[np.ndarray, "k b"]) -> Float[np.ndarray, "k b"]:
    return np.cumsum(masses[::-1], axis=0)[::-1]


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
    return _normal_score(fitted.cdf(x), fitted.sf(x))


def _just_below(x: Vector) -> Vector:
    """Where the cdf lacks the mass at x, if there is one."""
    return np.where(x > 0, x * (1 - 1e-13), -1)
