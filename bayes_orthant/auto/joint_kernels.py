"""Kernel candidates for several columns: a product kernel, and a full matrix in normal scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayes_orthant.auto.average import ModelEstimate
from bayes_orthant.auto.candidates import Candidate, scores
from bayes_orthant.auto.joint_starts import Scores
from bayes_orthant.auto.mixtures import at_least
from bayes_orthant.auto.rows import Rows, thinned
from bayes_orthant.bandwidth.base import Problem, Selection
from bayes_orthant.bandwidth.likelihood import log_likelihood
from bayes_orthant.bandwidth.limits import column_scale, scaled_bandwidths, search_range
from bayes_orthant.data.rows import LEAST_WIDTH_IN_STEPS
from bayes_orthant.distributions.gaussian_block import GaussianBlock
from bayes_orthant.distributions.kernel_block import KernelBlock
from bayes_orthant.distributions.mixture import Pattern
from bayes_orthant.distributions.product_mixture import Block, ProductMixture
from bayes_orthant.estimate.bins import binned_estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.numerics.search import maximise
from bayes_orthant.sums.binning import bin_rows

_TUNING_ROWS = 1000
_RUNG = 1.4
_MOST_RUNGS = 6
# In a column with ties a bump is at least this share of the rule of thumb's width.
_LEAST_TIED_WIDTH = 0.25
_BIN_IN_WIDTHS = 0.3


@dataclass(frozen=True, eq=False)
class JointKernels:
    """Kernel estimates whose terms are the rows."""

    rows: Rows
    binned: bool

    def product_candidates(self) -> list[Candidate]:
        """The product kernel, at multiples of the cross-validated widths."""
        return self._climb(self._product)

    def matrix_candidates(self, way: Scores) -> list[Candidate]:
        """Gaussian bumps in normal scores, shaped like the start, at multiples of Scott's width."""
        return self._climb(partial(self._matrix, way))

    def _climb(self, make: Callable[[float], Candidate]) -> list[Candidate]:
        """Step along a ladder of widths until the best has a worse neighbour on each side."""
        found = {rung: make(_RUNG**rung) for rung in (0, -1)}
        while len(found) < _MOST_RUNGS:
            best = list(found)[
                int(np.argmax(scores(list(found.values()), self.rows.votes).round(6)))
            ]
            rung = next((rung for rung in (best - 1, best + 1) if rung not in found), None)
            if rung is None:
                break
            found[rung] = make(_RUNG**rung)
        return list(found.values())

    @cached_property
    def _tuned(self) -> tuple[Problem, np.ndarray, np.ndarray]:
        """A small subsample, its cross-validated bandwidths, and the least ones allowed."""
        rows = self.rows
        units = np.where(rows.whole, np.minimum(rows.training.weights, 1), rows.training.weights)
        # A few rows with zeros say little about widths, and would take the slower sums.
        plain = rows.training.data[:, rows.atoms].all(axis=1)
        kept = plain | (np.average(plain, weights=units) < 0.99)
        data, units = rows.training.data[kept], units[kept]
        training = replace(rows.training, data=data, weights=units, log_start=0 * units)
        small, _ = thinned(training, _TUNING_ROWS)
        low, high = search_range(small)
        tied = np.isin(np.arange(len(low)), rows.columns("continuous")) & (small.resolution > 0)
        least, reference = scaled_bandwidths(small, np.array([_LEAST_TIED_WIDTH, 1.5]))
        first = np.clip(reference, low, high)
        floor = np.minimum(np.where(tied, np.maximum(least, low), low), first)
        h = maximise(log_likelihood(small), floor, high, first, tolerance=0.03)
        return small, first if h is None else h, floor

    def _bandwidths(self, multiple: float, problem: Problem) -> np.ndarray:
        small, tuned, floor = self._tuned
        h, shrinkage = tuned.copy(), self._shrinkage(small, problem)
        for column, kernel in enumerate(small.kernel.factors):
            scale = column_scale(small, column)
            width, least = kernel.width(scale.centre, np.array([tuned[column], floor[column]]))
            width = max(shrinkage * max(multiple * width, least), scale.least_width)
            h[column] = kernel.bandwidth_for(scale.centre, width)
        return h

    def _shrinkage(self, small: Problem, large: Problem) -> float:
        if len(small.data) == len(large.data):
            return 1.0
        return float(small.weights.sum() / large.weights.sum()) ** (1 / (4 + len(small.names)))

    def _product(self, multiple: float) -> Candidate:
        rows, pool = self.rows, self.rows.pool
        h = self._bandwidths(multiple, pool)
        # A zero cell's bump is never used; any positive value may stand in for it.
        data = np.where((pool.data == 0) & rows.atoms, pool.data.max(axis=0), pool.data)
        blocks = [KernelBlock(k, data[:, j], h[j, ...]) for j, k in enumerate(pool.kernel.factors)]
        terms = ProductMixture(
            np.zeros(len(data)), tuple((j,) for j in range(len(h))), tuple(blocks)
        )
        logs = rows.leave_one_out(
            terms,
            lambda pattern: sum((blocks[j].log_sizes for j in pattern.positive), 0 * data[:, 0]),
        )

        def build() -> KernelEstimate:
            selection = Selection("global", self._bandwidths(multiple, rows.problem))
            estimate = KernelEstimate(rows.sample, rows.problem, selection)
            return binned_estimate(estimate) if self.binned else estimate

        return Candidate(logs, len(h) / 2, build, "kernel")

    def _matrix(self, way: Scores, multiple: float) -> Candidate:
        rows = self.rows

        def build() -> ModelEstimate:
            problem = rows.problem
            covariance = self._covariance(way, multiple, problem)

            def positive_law(pattern: Pattern, members: np.ndarray) -> ProductMixture:
                data, weights = problem.data[members], problem.weights[members]
                if self.binned:
                    data, weights = self._bins(way, covariance, pattern, data, weights)
                return self._terms(way, covariance, data, weights).marginal(pattern.positive)

            label = f"full-matrix Gaussian kernel in {way.name}, {multiple:.2g} × Scott's width"
            widths = self._bandwidths(1, problem)
            widths[list(way.columns)] = np.sqrt(np.diag(covariance))
            return ModelEstimate(rows.sample, rows.law(positive_law), label, widths=widths)

        covariance = self._covariance(way, multiple, rows.pool)
        terms = self._terms(way, covariance, rows.pool.data, rows.pool.weights)
        logs = rows.leave_one_out(terms, lambda _: np.zeros(len(rows.pool.data)))
        return Candidate(logs, len(way.columns), build, "matrix")

    def _covariance(self, way: Scores, multiple: float, problem: Problem) -> np.ndarray:
        training, k = self.rows.training, len(way.columns)
        width = multiple * problem.weights.sum() ** (-1 / (4 + k))
        steps = np.quantile(way.of(training.data, training.resolution)[1], 0.9, axis=0)
        width = max(width, _LEAST_TIED_WIDTH * width / multiple * bool(steps.any()))
        floors = LEAST_WIDTH_IN_STEPS * steps + 1e-6
        return at_least(width**2 * way.correlation[None], floors[None])[0]

    def _terms(
        self, way: Scores, covariance: np.ndarray, data: np.ndarray, weights: np.ndarray
    ) -> ProductMixture:
        h, factors = self._bandwidths(1, self.rows.pool), self.rows.pool.kernel.factors
        z = way.of(data, self.rows.problem.resolution)[0]
        blocks: dict[tuple[int, ...], Block] = {
            way.columns: GaussianBlock(way.margins, z, covariance[None])
        }
        for column in sorted(set(range(len(h))) - set(way.columns)):
            blocks[column,] = KernelBlock(factors[column], data[:, column], h[column, ...])
        return ProductMixture(
            np.log(weights / weights.sum()), tuple(blocks), tuple(blocks.values())
        )

    def _bins(
        self,
        way: Scores,
        covariance: np.ndarray,
        pattern: Pattern,
        data: np.ndarray,
        weights: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bins that are square where the kernel is round."""
        present = ~pattern.zeros[list(way.columns)]
        z = way.of(data, self.rows.problem.resolution)[0][:, present]
        white = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(present, present)])) @ z.T
        positions = dict(zip(np.array(way.columns)[present], white, strict=True))
        bins = bin_rows(
            data, weights, list(map(positions.get, range(data.shape[1]))), _BIN_IN_WIDTHS
        )
        return bins.centres, bins.weights
