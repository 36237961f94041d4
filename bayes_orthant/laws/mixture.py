"""Weighted averages of laws, and laws with some columns held on point masses."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_orthant.data.boxes import Boxes
from bayes_orthant.data.rows import collapse
from bayes_orthant.laws.base import Along, Columns, Law, Moments, Outline, mixed_moments
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.numerics.arrays import AnyArray, Arr, namespace
from bayes_orthant.numerics.axis import Vector
from bayes_orthant.numerics.control import log_sum_exp
from bayes_orthant.numerics.masses import log_total

Points = tuple[tuple[float, ...], ...]
"""For each column, the values that have a point mass."""


@dataclass(frozen=True, eq=False)
class Mixture(Law):
    """Σ_k weights[k] · laws[k], with positive weights that sum to 1."""

    weights: Float[np.ndarray, " k"]
    laws: tuple[Law, ...]

    @property
    def dimension(self) -> int:
        return self.laws[0].dimension

    def log_density(self, x: Float[Arr, "m d"]) -> Float[Arr, " m"]:
        logs = namespace(x)[0].stack([law.log_density(x) for law in self.laws])
        return log_sum_exp(logs.T + np.log(self.weights))

    def probability(self, x: Float[np.ndarray, "m d"], above: bool) -> Float[np.ndarray, " m"]:
        return self.weights @ np.array([law.probability(x, above) for law in self.laws])

    def moments(self) -> Moments:
        means, covariances = zip(*(law.moments() for law in self.laws), strict=True)
        within = np.einsum("k,kab->ab", self.weights, np.array(covariances))
        return mixed_moments(self.weights, np.array(means), within)

    def sample(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "size d"]:
        chosen = rng.choice(len(self.laws), size, p=self.weights)
        draws = np.empty((size, self.dimension))
        for k in np.unique(chosen):
            draws[chosen == k] = self.laws[k].sample(rng, int(np.sum(chosen == k)))
        return draws

    def log_boxes(self, boxes: Boxes) -> Float[np.ndarray, " m"]:
        return log_total(self._log_shares(boxes).T)

    def complete(self, rng: np.random.Generator, boxes: Boxes) -> Float[np.ndarray, "m d"]:
        logs, x = self._log_shares(boxes), boxes.lower.copy()
        chosen = np.argmax(logs + rng.gumbel(size=logs.shape), axis=0)
        for k in np.unique(chosen):
            x[chosen == k] = self.laws[k].complete(rng, boxes.rows(chosen == k))
        return x

    def _log_shares(self, boxes: Boxes) -> Float[np.ndarray, "k m"]:
        return np.array([law.log_boxes(boxes) for law in self.laws]) + np.log(self.weights)[:, None]

    def outline(self, column: int) -> Outline:
        return Outline.union(law.outline(column) for law in self.laws)

    def along(self, column: int, given: Float[np.ndarray, "m d-1"], log_factors: Vector) -> Along:
        pairs = zip(self.laws, np.log(self.weights), strict=True)
        parts = [law.along(column, given, log_factors + log_weight) for law, log_weight in pairs]
        return Along(
            lambda values: np.asarray(sum(part.densities(values) for part in parts)),
            Outline.union(part.outline for part in parts),
        )

    def marginal(self, keep: Columns) -> Law:
        return Mixture(self.weights, tuple(law.marginal(keep) for law in self.laws))

    def conditional(self, fixed: Columns, values: Float[np.ndarray, " f"]) -> Law:
        evidence = [law.marginal(fixed).log_density(values[None])[0] for law in self.laws]
        logs = np.log(self.weights) + evidence
        weights = np.exp(logs - log_total(logs))
        kept = np.flatnonzero(weights > 1e-15)
        return Mixture(weights[kept], tuple(self.laws[k].conditional(fixed, values) for k in kept))


def at_zero(atoms: Iterable[bool]) -> Points:
    """A point mass at 0 in each column that is marked."""
    return tuple((0.0,) if atom else () for atom in atoms)


@dataclass(frozen=True, eq=False)
class Pattern:
    """On which of its `points` each column of a row lies; `values` is NaN for a free column."""

    points: Points
    values: Float[np.ndarray, " d"]

    @property
    def fixed(self) -> Bool[np.ndarray, " d"]:
        return ~np.isnan(self.values)

    @property
    def free(self) -> Columns:
        return tuple(np.flatnonzero(~self.fixed).tolist())

    def matches(self, x: Float[AnyArray, "m d"]) -> Bool[AnyArray, " m"]:
        found = (x[:, self.fixed] == self.values[self.fixed]).all(axis=1)
        for column in self.free:
            for point in self.points[column]:
                found &= x[:, column] != point
        return found

    def suits(self, boxes: Boxes) -> Bool[np.ndarray, " m"]:
        """Which rows may be of this pattern."""
        found = np.all(boxes.hold(self.values), axis=1, where=self.fixed)
        for column in self.free:
            for point in self.points[column]:
                found &= (boxes.lower[:, column] != point) | (boxes.upper[:, column] != point)
        return found

    def select(self, columns: Columns) -> "Pattern":
        return Pattern(tuple(self.points[j] for j in columns), self.values[list(columns)])

    def embed(self, free: Float[np.ndarray, "m k"]) -> Float[np.ndarray, "m d"]:
        """Whole rows, from their free columns."""
        x = np.tile(self.values, (len(free), 1))
        x[:, ~self.fixed] = free
        return x

    def log_density(self, of_free: Callable, x: Float[Arr, "m d"]) -> Float[Arr, " m"]:
        """A function of the free columns at rows of this pattern, and -inf at other rows."""
        if not any(self.points):
            return of_free(x)
        xp, matches = namespace(x)[0], self.matches(x)
        if xp is not np:
            safe = xp.where(matches[:, None], x, 1)
            return xp.where(matches, of_free(safe[:, ~self.fixed]), -np.inf)
        logs = xp.full(len(x), -np.inf)
        if matches.any():
            logs[matches] = of_free(xp.compress(matches, x, axis=0)[:, ~self.fixed])
        return logs


Group = tuple[Pattern, Int[np.ndarray, " rows"]]


def patterns_of(rows: Float[np.ndarray, "n d"], points: Points) -> list[Group]:
    """Each pattern among the rows, with the indices of its rows."""
    if not any(points):
        return [(Pattern(points, np.full(len(points), np.nan)), np.arange(len(rows)))]
    on_point = np.stack([np.isin(x, own) for x, own in zip(rows.T, points, strict=True)], axis=1)
    keys, _, group = collapse(np.where(on_point, rows, -1), np.ones(len(rows)))
    members = [np.flatnonzero(group == k) for k in range(len(keys))]
    return [(Pattern(points, np.where(on_point[i[0]], rows[i[0]], np.nan)), i) for i in members]


@dataclass(frozen=True, eq=False)
class WithPointMasses(Law):
    """The rows of one pattern; `law` is that of their free columns."""

    pattern: Pattern
    law: Law

    @property
    def dimension(self) -> int:
        return len(self.pattern.points)

    def log_density(self, x: Float[Arr, "m d"]) -> Float[Arr, " m"]:
        return self.pattern.log_density(self.law.log_density, x)

    def probability(self, x: Float[np.ndarray, "m d"], above: bool) -> Float[np.ndarray, " m"]:
        fixed = self.pattern.fixed
        reached = ((self.pattern.values > x)[:, fixed] == above).all(axis=1)
        return reached * self.law.probability(x[:, ~fixed], above)

    def moments(self) -> Moments:
        free, covariance = self.pattern.free, np.zeros((self.dimension, self.dimension))
        mean, covariance[np.ix_(free, free)] = self.law.moments()
        return self.pattern.embed(mean[None])[0], covariance

    def sample(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "size d"]:
        return self.pattern.embed(self.law.sample(rng, size))

    def log_boxes(self, boxes: Boxes) -> Float[np.ndarray, " m"]:
        rows = self.pattern.suits(boxes)
        logs = np.where(rows, 0, -np.inf)
        if rows.any() and self.pattern.free:
            logs[rows] = self.law.log_boxes(boxes.rows(rows).columns(~self.pattern.fixed))
        return logs

    def complete(self, rng: np.random.Generator, boxes: Boxes) -> Float[np.ndarray, "m d"]:
        return self.pattern.embed(self.law.complete(rng, boxes.columns(~self.pattern.fixed)))

    def outline(self, column: int) -> Outline:
        if self.pattern.fixed[column]:
            return Outline(points=self.pattern.values[[column]])
        return self.law.outline(self.pattern.free.index(column))

    def along(self, column: int, given: Float[np.ndarray, "m d-1"], log_factors: Vector) -> Along:
        own, rest = self.pattern.select((column,)), self.pattern.select(self.others((column,)))
        rows = np.flatnonzero(rest.matches(given))
        free = given[rows][:, ~rest.fixed]
        if not len(rows):
            return Along(lambda values: np.zeros((len(given), len(values))), Outline())
        if own.free:
            inner = self.law.along(self.pattern.free.index(column), free, log_factors[rows])
        else:
            at_point = np.exp(self.law.log_density(free) + log_factors[rows])[:, None]
            inner = Along(lambda _: at_point, self.outline(column))

        def densities(values: Vector) -> Float[np.ndarray, "m g"]:
            found, held = np.zeros((len(given), len(values))), own.matches(values[:, None])
            if held.any():
                found[rows] = np.where(held, inner.densities(values), 0)
            return found

        return Along(densities, inner.outline)

    def marginal(self, keep: Columns) -> Law:
        return WithPointMasses(self.pattern.select(keep), self.law.marginal(self._inner(keep)))

    def conditional(self, fixed: Columns, values: Float[np.ndarray, " f"]) -> Law:
        inner, free = self._inner(fixed), values[~self.pattern.fixed[list(fixed)]]
        law = self.law.conditional(inner, free) if inner else self.law
        return WithPointMasses(self.pattern.select(self.others(fixed)), law)

    def _inner(self, columns: Columns) -> Columns:
        return tuple(k for k, column in enumerate(self.pattern.free) if column in columns)


def over_patterns(
    rows: Float[np.ndarray, "n d"],
    weights: Float[np.ndarray, " n"],
    points: Points,
    free_law: Callable[[Pattern, Int[np.ndarray, " rows"]], Law],
) -> Law:
    """Each pattern at its observed frequency, with the law that is given for it and its rows."""
    groups = patterns_of(rows, points)
    if not any(points):
        return free_law(*groups[0])
    shares = np.array([weights[members].sum() for _, members in groups]) / weights.sum()
    nothing = ProductMixture(np.zeros(1))
    laws = (WithPointMasses(p, free_law(p, some) if p.free else nothing) for p, some in groups)
    return Mixture(shares, tuple(laws))
