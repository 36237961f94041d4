"""The rows on which candidates for several columns are fitted and scored."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.likelihood import target_rows
from bayes_orthant.data.rows import collapse
from bayes_orthant.data.sample import Sample
from bayes_orthant.distributions.base import Columns, Law
from bayes_orthant.distributions.mixture import Pattern, over_patterns, patterns_of
from bayes_orthant.distributions.product_mixture import ProductMixture
from bayes_orthant.numerics.masses import log_total, safe_log

_POOL_ROWS = 60_000
_TRAINING_ROWS = 8_000
_SCORED_ROWS = 4_000


def thinned(problem: Problem, most: int) -> tuple[Problem, np.ndarray]:
    """An evenly spread subsample of at most `most` rows, and where they are in the problem."""
    rows, weights = target_rows(problem, most)
    if len(rows) < len(problem.data):
        weights = weights * (most / weights.sum())
    return replace(problem, data=problem.data[rows], weights=weights, log_start=0 * weights), rows


@dataclass(frozen=True, eq=False)
class Rows:
    """Nested subsamples: kernels sum over `pool`, mixtures are chosen on `training`.

    Attributes:
        scored: the training rows on which every candidate is scored.
        in_pool: where the training rows are in the pool.
        whole: for each training row, whether its copies are left out together.
    """

    sample: Sample
    problem: Problem
    pool: Problem
    training: Problem
    scored: np.ndarray
    in_pool: np.ndarray
    whole: np.ndarray
    votes: np.ndarray

    @staticmethod
    def of(sample: Sample, problem: Problem) -> "Rows":
        pool, _ = thinned(problem, _POOL_ROWS)
        training, in_pool = thinned(pool, _TRAINING_ROWS)
        scoring, scored = thinned(training, _SCORED_ROWS)
        continuous = np.array([kind == "continuous" for kind in sample.schema.kinds])
        # Copies of a continuous row are no evidence for a spike, unless rounding explains them.
        whole = np.count_nonzero(training.data[:, continuous], axis=1) > 0
        whole &= not _fills_lattice(pool, continuous)
        votes = scoring.weights.copy()
        if (own := whole[scored]).any():
            votes[own] /= votes[own].mean()
        # A pattern of zeros seen once has no leave-one-out estimate.
        for _, rows in patterns_of(scoring.data, np.array(problem.kernel.atoms)):
            if len(rows) == 1 and (own[rows[0]] or votes[rows[0]] <= 1):
                votes[rows] = 0
        return Rows(sample, problem, pool, training, scored, in_pool, whole, votes)

    @property
    def atoms(self) -> np.ndarray:
        return np.array(self.problem.kernel.atoms)

    @cached_property
    def x(self) -> np.ndarray:
        """The scored rows."""
        return self.training.data[self.scored]

    def columns(self, kind: str) -> Columns:
        return tuple(j for j, own in enumerate(self.sample.schema.kinds) if own == kind)

    def law(self, positive_law: Callable[[Pattern, np.ndarray], Law]) -> Law:
        """A law of all columns, from one for each pattern's positive columns."""
        return over_patterns(self.problem.data, self.problem.weights, self.atoms, positive_law)

    def logs(
        self, positive_law: Callable[[Pattern], Law], some: np.ndarray | None = None
    ) -> np.ndarray:
        """The log density of scored rows given their pattern, whose frequency no candidate fits."""
        x = self.x if some is None else self.x[some]
        logs = np.empty(len(x))
        for pattern, rows in patterns_of(x, self.atoms):
            logs[rows] = positive_law(pattern).log_density(x[rows][:, ~pattern.zeros])
        return logs

    def leave_one_out(
        self, terms: ProductMixture, log_masses: Callable[[Pattern], np.ndarray]
    ) -> np.ndarray:
        """`logs` for a term on each row of the pool, of the given mass per unit of weight."""
        own, weights = self.in_pool[self.scored], self.pool.weights
        kept = np.where(self.whole[self.scored], 0, np.maximum(1 - 1 / weights[own], 0))
        logs = np.full(len(own), -np.inf)
        for pattern, rows in patterns_of(self.x, self.atoms):
            members = pattern.matches(self.pool.data)
            if members.sum() == 1 and not kept[rows].any():
                continue
            log_weights = np.where(members, np.log(weights) + log_masses(pattern), -np.inf)
            log_weights -= log_total(log_weights)
            law = replace(terms.marginal(pattern.positive), log_weights=log_weights)
            x, share = self.x[rows][:, ~pattern.zeros], kept[rows]
            others = law.log_density(x, skip=own[rows])
            if share.any():
                others = np.logaddexp(
                    others + np.log1p(-share), law.log_density(x) + safe_log(share)
                )
            rest = 1 - (1 - share) * np.exp(log_weights[own[rows]])
            logs[rows] = others - np.log(np.maximum(rest, 1e-12)) if pattern.positive else 0
        return logs


def _fills_lattice(problem: Problem, continuous: np.ndarray) -> bool:
    """Whether most rows have a neighbour one rounding step away."""
    steps = np.where(continuous, problem.resolution, 1)
    if not continuous.any() or not steps.all():
        return False
    cells = np.floor(np.minimum(problem.data / steps, 1e15) + 0.382)
    moved = cells + (np.arange(len(steps)) == np.argmax(continuous))
    index = collapse(np.vstack([cells, moved]), np.ones(2 * len(cells)))[2].reshape(2, -1)
    return bool(np.average(np.isin(index[1], index[0]), weights=problem.weights) > 0.5)
