"""The rows on which candidates for several columns are fitted and scored."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.likelihood import target_rows
from bayes_orthant.data.kinds import KINDS
from bayes_orthant.data.recording.steps import rows_fill_lattice
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.schema import Schema
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.laws.base import Columns, Law
from bayes_orthant.laws.mixture import Pattern, Points, over_patterns, patterns_of
from bayes_orthant.laws.product_mixture import Block, ProductMixture
from bayes_orthant.laws.transformed import with_tails
from bayes_orthant.sums.leave_one_out import leave_out

# More rows change the choice little, and cost in proportion.
_POOL_ROWS, _TRAINING_ROWS, _SCORED_ROWS = 60_000, 8_000, 4_000


def thinned(problem: Problem, most: int) -> tuple[Problem, Int[np.ndarray, " most"]]:
    """An evenly spread subsample of at most `most` rows, and where they are in the problem.

    The rows and their order are the same in whatever order or units the columns come.
    """
    keys = problem.data[:, column_order(problem)]
    order = np.lexsort(keys.T[::-1])
    rows, weights = target_rows(
        replace(problem, data=keys[order], weights=problem.weights[order]), most
    )
    if len(rows) < len(problem.data):
        weights = weights * (most / weights.sum())
    return problem.with_rows(problem.data[order[rows]], weights), order[rows]


def column_order(problem: Problem) -> Int[np.ndarray, " d"]:
    """An order of the columns that their values decide, for all that is seeded to follow."""
    x = problem.data / problem.data.max(axis=0).clip(1e-300)
    # The rows' totals tell apart columns that hold the same values in other rows.
    return np.argsort((problem.weights * x.sum(axis=1) ** 2) @ x)


def product_mixture(weights: np.ndarray, blocks: Mapping[Columns, Block]) -> ProductMixture:
    """The mixture whose terms are products of the blocks, each over its own columns."""
    return ProductMixture(np.log(weights / weights.sum()), tuple(blocks), tuple(blocks.values()))


@dataclass(frozen=True, eq=False)
class Rows:
    """Nested subsamples: kernels sum over `pool`, mixtures are chosen on `training`.

    Attributes:
        scored: the training rows on which every candidate is scored.
        in_pool, origins: where the training rows are in the pool, and in the problem.
        counted_once: for each training row, whether its copies are one observation.
        counts: how many observations each scored row is worth.
    """

    sample: Sample
    problem: Problem
    pool: Problem
    training: Problem
    scored: Int[np.ndarray, " scored"]
    in_pool: Int[np.ndarray, " training"]
    origins: Int[np.ndarray, " training"]
    counted_once: Bool[np.ndarray, " training"]
    counts: Float[np.ndarray, " scored"]

    @staticmethod
    def of(sample: Sample, problem: Problem) -> "Rows":
        pool, in_problem = thinned(problem, _POOL_ROWS)
        training, in_pool = thinned(pool, _TRAINING_ROWS)
        scoring, scored = thinned(training, _SCORED_ROWS)
        schema = sample.schema
        continuous = np.isin(np.arange(len(schema.kinds)), _columns(schema, pool, "continuous"))
        # Copies of a continuous row are no evidence for a spike, unless rounding explains them.
        once = np.asarray(schema.masked(training.data)[:, continuous].any(axis=1))
        once &= not rows_fill_lattice(pool.data, pool.weights, pool.resolution, continuous)
        once |= sample.survey
        counts = scoring.weights.copy()
        if (single := once[scored]).any():
            counts[single] /= counts[single].mean()
        # A pattern seen once has no leave-one-out estimate, and is all but ignored.
        for _, rows in patterns_of(scoring.data, schema.points(problem.kernel.atoms)):
            if len(rows) == 1 and (single[rows[0]] or counts[rows[0]] <= 1):
                counts[rows] = 1e-9
        return Rows(
            sample, problem, pool, training, scored, in_pool, in_problem[in_pool], once, counts
        )

    @property
    def points(self) -> Points:
        return self.sample.schema.points(self.problem.kernel.atoms)

    @cached_property
    def x(self) -> Float[np.ndarray, "scored d"]:
        """The scored rows."""
        return self.training.data[self.scored]

    def columns(self, *kinds: str) -> Columns:
        """The columns of some kinds, or of any, that have cells on no point mass."""
        return _columns(self.sample.schema, self.pool, *(kinds or KINDS))

    def masked(self, problem: Problem) -> Problem:
        """The problem with each pile written as an atom at 0, which the fits set aside."""
        kernel = ProductKernel(problem.kernel.factors, tuple(map(bool, self.points)))
        return replace(problem, kernel=kernel, data=self.sample.schema.masked(problem.data))

    def law(
        self,
        free_law: Callable[[Pattern, Int[np.ndarray, " rows"]], Law],
        weights: np.ndarray | None = None,
    ) -> Law:
        """A law of all columns, from one for each pattern's free columns.

        The patterns are as common as in the problem, under its own weights or these.
        """
        weights = self.problem.weights if weights is None else weights

        def tailed(pattern: Pattern, rows: Int[np.ndarray, " rows"]) -> Law:
            return with_tails(free_law(pattern, rows), self.sample.schema, pattern.free)

        return over_patterns(self.problem.data, weights, self.points, tailed)

    def logs(
        self, free_law: Callable[[Pattern], Law], x: Float[np.ndarray, "m d"]
    ) -> Float[np.ndarray, " m"]:
        """The log density of rows given their pattern, whose frequency no candidate fits."""
        logs = np.empty(len(x))
        for pattern, rows in patterns_of(x, self.points):
            logs[rows] = free_law(pattern).log_density(x[rows][:, ~pattern.fixed])
        return logs

    def leave_one_out(
        self, terms: ProductMixture, log_masses: Float[np.ndarray, "pool d"]
    ) -> Float[np.ndarray, " scored"]:
        """`logs` of the scored rows, for a term on each row of the pool with a mass per column."""
        own, weights = self.in_pool[self.scored], self.pool.weights
        shares = np.where(self.counted_once[self.scored], 1, 1 / weights[own])
        logs = np.zeros(len(own))
        for pattern, rows in patterns_of(self.x, self.points):
            if pattern.free:
                masses = np.exp(log_masses[:, ~pattern.fixed].sum(axis=1))
                masses *= weights * pattern.matches(self.pool.data)
                removed = shares[rows] * masses[own[rows]]
                left, log_scales = leave_out(masses, 0 * masses, own[rows], removed)
                law = replace(
                    terms.marginal(pattern.free), log_weights=np.asarray(left.log_weights)
                )
                logs[rows] = law.log_density(self.x[rows][:, ~pattern.fixed], left) + log_scales
        return logs


def _columns(schema: Schema, problem: Problem, *kinds: str) -> Columns:
    points, rows = schema.points(problem.kernel.atoms), problem.data
    chosen = [j for j, kind in enumerate(schema.kinds) if kind in kinds]
    return tuple(j for j in chosen if not np.isin(rows[:, j], points[j]).all())
