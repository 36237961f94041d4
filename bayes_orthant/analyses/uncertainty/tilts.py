"""The posterior of the true law of one column, as a smooth tilt of its fit.

Under a fitted law, the normal scores z of its data have about the density φ. The truth is taken to
be φ(z) exp(g), normalised, where g is a Gaussian process, held constant on each of some hundred
strata. Its linear and quadratic terms stand for the error of a fit's parameters. Two rough parts
stand for what another candidate or less smoothing would have given: one in z, which grows into the
tails, and one in x, for valleys and late follow-up, over which z hardly moves.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri, softmax

from bayes_orthant.analyses.uncertainty.sandwich import Runs, Sandwich
from bayes_orthant.data.cells import Cells
from bayes_orthant.data.rows import collapse, quantiles, tally
from bayes_orthant.laws.tilted import Strata
from bayes_orthant.laws.univariate import Univariate
from bayes_orthant.numerics import newton
from bayes_orthant.numerics.axis import Vector
from bayes_orthant.numerics.masses import blocks

# The prior's standard deviations, set on the tuning laws of benchmarks/coverage.py.
_LINEAR, _QUADRATIC = 1.0, 0.5
_ROUGH, _TAIL_GROWTH = 0.22, 0.7  # at z, the rough part's is _ROUGH (1 + _TAIL_GROWTH z²)
_ROUGH_IN_X, _LATE_GROWTH = 0.4, 2.0  # the latter is how much it has gained at the data's end
_BEYOND = 1.5  # of a step past either end of the data
_LENGTH, _LENGTH_IN_X = 0.7, 0.07  # of the correlations: in z, and as a share of the data's range
_UNSEEN = (-0.3, 1.2)  # observations past each end, for each half of the draws

_COSINES, _STEP, _STEPS_IN_X = 28, 0.125, 40
_COMMON_LIMITS = 32
_PROPOSALS, _MOVES = 5, 8  # for each draw


@dataclass(frozen=True, eq=False)
class Posterior:
    """Σ_r counts[r] log P(the strata in row r of `members`) − |θ|²/2, where g = basis · θ.

    Attributes:
        beyond: which strata lie under all the data, and which above them.
        sandwich: corrects the draws' spread, if the counts are not frequencies.
    """

    strata: Strata
    basis: Float[np.ndarray, "k p"]
    members: Float[np.ndarray, "r k"]
    counts: Float[np.ndarray, " r"]
    beyond: Float[np.ndarray, "ends k"]
    sandwich: Sandwich | None

    @staticmethod
    def about(fitted: Univariate, cells: Cells, variances: Cells | None = None) -> "Posterior":
        """`variances` are a survey's cells again, with the variances of their weights."""
        scores, marks = _as_scores(fitted, cells), _marks(cells)
        reach = max(3.5, 1 - ndtri(0.5 / max(cells.weights.sum(), 1)))
        edges, ends = _edges(scores, _score(fitted, marks), reach + 1.5)
        strata = Strata(fitted, np.concatenate([[-np.inf], edges[1:-1], [np.inf]]))
        z = (edges[1:] + edges[:-1]) / 2
        place = np.interp(fitted.quantile(ndtr(z)), marks, np.linspace(0, 1, len(marks)))
        # Outside the rows' windows no datum would hold a curve back, so only the line carries on.
        visible = z.clip(scores.entry.min(), scores.top.max())
        held, beyond = visible.clip(-reach, reach), np.array([z < ends[0], z > ends[1]])
        rough = _matern((held + reach) / (2 * reach), _LENGTH / (2 * reach))
        terms = [
            _LINEAR * z,
            _QUADRATIC * held * (2 * visible - held),  # straight beyond the reach
            _ROUGH * (1 + _TAIL_GROWTH * held[:, None] ** 2) * rough,
            _ROUGH_IN_X * (1 + _LATE_GROWTH * place[:, None] ** 3) * _matern(place, _LENGTH_IN_X),
            _BEYOND * beyond.T,
        ]
        beyond &= z == visible
        beyond = beyond[beyond.any(axis=1)]
        basis, (rows, counts), sandwich = np.column_stack(terms), _counted(scores, edges), None
        if variances is not None:
            varied = _counted(_as_scores(fitted, variances), edges)[0]
            sandwich = Sandwich.of(basis, strata.masses, rows, varied)
        return Posterior(strata, basis, rows.members, counts, 1.0 * beyond, sandwich)

    def __call__(
        self, theta: Float[np.ndarray, "p b"], unseen: Vector | float = 0.0
    ) -> tuple[Float[np.ndarray, " b"], Float[np.ndarray, "k b"]]:
        """The log posterior, with so many observations more past each end; and the masses."""
        masses = softmax(np.log(self.strata.masses)[:, None] + self.basis @ theta, axis=0) + 1e-100
        parts = blocks(len(self.counts), theta.shape[1])
        logs = sum(self.counts[r] @ np.log(self.members[r] @ masses) for r in parts)
        logs += unseen * np.log(self.beyond @ masses + 1e-300).sum(axis=0)
        return logs - (theta**2).sum(axis=0) / 2, masses

    def draws(self, count: int, rng: np.random.Generator) -> Float[np.ndarray, "count k"]:
        """The strata's masses.

        A sample that happens to lack its tail looks light-tailed, and one with a stray value
        heavy-tailed. So half of the draws suppose about one observation more past each end of the
        data, and half a little less than none.
        """
        peak = self.peak()
        halves = zip((count // 2, count - count // 2), _UNSEEN, strict=True)
        return rng.permutation(
            np.vstack([self.sample(peak, *half, rng) for half in halves if half[0]])
        )

    def peak(self) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, "p p"]]:
        """Laplace's approximation: the mode, and a root of the covariance."""
        first, limits = np.zeros(self.basis.shape[1]), newton.Limits(least_gain=5e-5)
        ascent = newton.ascend(lambda ascent: self._expansion(ascent.trial), first, limits)
        return ascent.point, np.linalg.inv(np.linalg.cholesky(-ascent.here.hessian).T)

    def sample(
        self,
        peak: tuple[np.ndarray, np.ndarray],
        count: int,
        unseen: float,
        rng: np.random.Generator,
    ) -> Float[np.ndarray, "count k"]:
        """Importance resampling from Laplace's approximation.

        Some Metropolis moves that leave the approximation invariant (Crank and Nicolson's) then
        part the draws that were picked twice.
        """
        mode, root = peak

        def weighed(noise: Float[np.ndarray, "p b"]) -> tuple[Vector, Float[np.ndarray, "k b"]]:
            logs, masses = self(mode[:, None] + root @ noise, unseen)
            return logs + (noise**2).sum(axis=0) / 2, masses

        noise = rng.standard_normal((len(mode), _PROPOSALS * count))
        logs, masses = weighed(noise)
        levels = (np.arange(count) + rng.random()) / count
        picked = np.searchsorted(np.cumsum(softmax(logs))[:-1], levels)
        noise, logs, masses = noise[:, picked], logs[picked], masses[:, picked]
        for step in np.resize([0.8, 0.4], _MOVES):
            trial = np.sqrt(1 - step**2) * noise + step * rng.standard_normal(noise.shape)
            new_logs, new_masses = weighed(trial)
            taken = new_logs - logs > -rng.exponential(size=count)
            noise[:, taken], logs[taken] = trial[:, taken], new_logs[taken]
            masses[:, taken] = new_masses[:, taken]
        if self.sandwich is not None:
            delta = root @ noise
            logs = np.log(self.members @ masses / (self.members @ self(mode[:, None])[1]))
            masses = self(mode[:, None] + delta + self.sandwich.shift(delta, logs))[1]
        return masses.T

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


def _score(fitted: Univariate, x: Vector) -> Vector:
    """Φ⁻¹ of the probability below, by the tail that keeps its digits."""
    below, above = (fitted.probability(x[:, None].clip(-1, 1e300), up) for up in (False, True))
    return np.where(x < np.inf, np.where(below < above, 1, -1) * ndtri(np.minimum(below, above)), x)


def _as_scores(fitted: Univariate, cells: Cells) -> Cells:
    """The cells in normal scores. A value with a mass of its own becomes an interval."""
    just_below = np.where(cells.lower > 0, cells.lower * (1 - 1e-13), -1)
    lower = np.where(cells.exact | (cells.lower == 0), just_below, cells.lower)
    entry = np.where(cells.entry > 0, np.minimum(cells.entry, lower), -1)
    limits, index = np.unique([lower, cells.upper, entry, cells.top], return_inverse=True)
    lower, upper, entry, top = _score(fitted, limits)[index].reshape(4, -1)
    return Cells(lower, upper, cells.weights, entry, cutoff=top)


def _marks(cells: Cells) -> Vector:
    """Values from the least limit to the greatest, even in log(excess + its median)."""
    limits, counts = tally(np.where(cells.upper < np.inf, cells.upper, cells.lower), cells.weights)
    shift = quantiles(limits, counts, [0.5])[0] - limits[0] or np.ptp(limits) or 1.0
    return limits[0] + shift * np.expm1(
        np.linspace(0, np.log1p(np.ptp(limits) / shift), _STEPS_IN_X)
    )


def _edges(scores: Cells, marks: Vector, end: float) -> tuple[Vector, Float[np.ndarray, " 2"]]:
    """Edges that fall on the cells' limits, and the least and greatest of those.

    They are nearly even in z, but for more at the marks where those are closer.
    """
    limits = np.concatenate([scores.lower, scores.upper, scores.entry])
    inside = np.abs(limits) < end - _STEP
    limits, counts = tally(limits, np.tile(scores.weights, 3) * inside)
    wanted = np.linspace(-end, end, round(2 * end / _STEP) + 1)
    if not len(limits):
        return wanted, np.zeros(2)
    marks = marks.clip(*limits[[0, -1]])
    wanted = np.union1d(wanted, marks[np.gradient(marks) < _STEP])
    nearest = limits[_nearest(limits, wanted)]
    moved = np.where(np.abs(nearest - wanted) < np.gradient(wanted) / 2, nearest, wanted)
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


def _counted(scores: Cells, edges: Vector) -> tuple[Runs, Vector]:
    """The distinct runs of strata, and the count of rows in each, less that of windows."""
    limits = scores.lower, scores.upper, scores.entry, scores.top
    first, past, entry, top = (_nearest(edges, z) for z in limits)
    middle = (scores.lower.clip(-40, 40) + scores.upper.clip(-40, 40)) / 2
    own, k = np.searchsorted(edges[1:-1], middle), len(edges) - 1
    first, past = np.where(first < past, [first, past], [own, own + 1])
    runs = np.hstack([[first, past], [np.minimum(entry, first), np.maximum(top, past)]])
    runs, counts, places = collapse(runs.T, np.append(scores.weights, -scores.weights))
    members = 1.0 * ((runs[:, :1] <= np.arange(k)) & (np.arange(k) < runs[:, 1:]))
    return Runs(members, places.reshape(2, -1), scores.weights), counts


def _matern(t: Vector, length: float) -> Float[np.ndarray, "m cosines"]:
    """The basis of a Matérn process of variance 1 on [0, 1]."""
    frequencies = np.pi * np.arange(1, _COSINES + 1)
    spectrum = 1 / (1 + (length * frequencies) ** 2)
    return np.cos(np.outer(t, frequencies)) * spectrum / np.sqrt(spectrum @ spectrum / 2)
