"""Kernel candidates for several columns: a product kernel, and a full matrix in normal scores."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from bayes_orthant.auto.average import ModelEstimate
from bayes_orthant.auto.candidates import Candidate
from bayes_orthant.auto.joint_starts import NormalScores
from bayes_orthant.auto.mixtures import at_least, matrix_power
from bayes_orthant.auto.rows import Rows, product_mixture, thinned
from bayes_orthant.auto.tuning import TUNING
from bayes_orthant.bandwidth.base import Problem, Selection
from bayes_orthant.bandwidth.likelihood import log_likelihood
from bayes_orthant.bandwidth.limits import column_scale, scaled_bandwidths, search_range
from bayes_orthant.data.recording.steps import LEAST_WIDTH_IN_STEPS
from bayes_orthant.estimate.bins import binned_estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.laws.base import Columns
from bayes_orthant.laws.gaussian_block import GaussianBlock
from bayes_orthant.laws.kernel_block import KernelBlock
from bayes_orthant.laws.mixture import Pattern
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.numerics.peak import find_peak
from bayes_orthant.sums.binning import bin_rows

_TUNING_ROWS = 1000  # on which the product kernel is cross-validated
_BIN_IN_WIDTHS = 0.3  # A bin this wide adds under 1% to the variance of a bump.


@dataclass(frozen=True, eq=False)
class JointKernels:
    """Kernel estimates whose terms are the rows."""

    rows: Rows
    binned: bool

    def product(self, multiple: float) -> Candidate:
        """The product kernel, at a multiple of the cross-validated widths."""
        rows, pool = self.rows, self.rows.pool
        blocks, log_masses = self._bumps(pool.data, multiple), np.zeros(pool.data.shape)
        for (column,), block in blocks.items():
            log_masses[:, column] = block.log_sizes
        logs = rows.leave_one_out(product_mixture(pool.weights, blocks), log_masses)

        def build() -> KernelEstimate:
            selection = Selection("global", self._bandwidths(multiple, rows.problem))
            estimate = KernelEstimate(rows.sample, rows.problem, selection)
            return binned_estimate(estimate) if self.binned else estimate

        return Candidate(logs, build, len(blocks) / 2)  # half a nat for each tuned width

    def matrix(self, transform: NormalScores, multiple: float) -> Candidate:
        """Gaussian bumps in normal scores, shaped like the start, at a multiple of Scott's rule."""
        rows, columns = self.rows, transform.columns

        def terms(data: np.ndarray, weights: np.ndarray, covariance: np.ndarray) -> ProductMixture:
            z = transform.of(data, rows)[0]
            joint = {columns: GaussianBlock(transform.margins, z, covariance[None])}
            return product_mixture(weights, joint | self._bumps(data, 1, without=columns))

        def build() -> ModelEstimate:
            covariance = self._covariance(transform, multiple, rows.problem)

            def free_law(pattern: Pattern, members: np.ndarray) -> ProductMixture:
                data, weights = rows.problem.data[members], rows.problem.weights[members]
                if self.binned:
                    # The bins are square where the kernel is round.
                    free = ~pattern.fixed[list(columns)]
                    z = transform.of(data, rows)[0][:, free]
                    white = matrix_power(covariance[free][:, free], -0.5) @ z.T
                    places = dict(zip(np.array(columns)[free], white, strict=True))
                    positions = [places.get(j) for j in range(data.shape[1])]
                    data, weights, _ = bin_rows(data, weights, positions, _BIN_IN_WIDTHS)
                return terms(data, weights, covariance).marginal(pattern.free)

            shape = f"{transform.name}, {multiple:.2g} × Scott's width"
            widths = self._bandwidths(1, rows.problem)
            widths[list(columns)] = np.sqrt(np.diag(covariance))
            label = f"full-matrix Gaussian kernel in {shape}"
            return ModelEstimate(rows.sample, rows.law(free_law), label, widths=widths)

        pool = rows.pool
        scored = terms(pool.data, pool.weights, self._covariance(transform, multiple, pool))
        return Candidate(rows.leave_one_out(scored, 0 * pool.data), build, len(columns))

    def _bumps(
        self, data: Float[np.ndarray, "n d"], multiple: float, without: Columns = ()
    ) -> dict[Columns, KernelBlock]:
        h, factors = self._bandwidths(multiple, self.rows.pool), self.rows.pool.kernel.factors
        blocks: dict[Columns, KernelBlock] = {}
        for j in self.rows.columns():
            if j not in without:
                # The bump of a cell on a point mass is never used; any other may stand in for it.
                free = ~np.isin(data[:, j], self.rows.points[j])
                values = np.where(free, data[:, j], data[free.argmax(), j])
                blocks[j,] = KernelBlock(factors[j], values, h[j, ...])
        return blocks

    @cached_property
    def _tuned(self) -> tuple[Problem, Float[np.ndarray, " d"], Float[np.ndarray, " d"]]:
        """A small subsample, its cross-validated bandwidths, and the least ones allowed."""
        rows, training = self.rows, self.rows.masked(self.rows.training)
        units = np.where(rows.counted_once, np.minimum(training.weights, 1), training.weights)
        # A few rows with zeros say little about widths, and would take the slower sums.
        plain = training.data[:, list(training.kernel.atoms)].all(axis=1)
        used = plain | (np.average(plain, weights=units) < 0.99)
        small, kept = thinned(training.with_rows(training.data[used], units[used]), _TUNING_ROWS)
        # Thinning scales the weights up, and a row of over one unit would predict itself.
        most = np.where(rows.counted_once[used][kept], 1, np.inf)
        small = small.with_rows(small.data, np.minimum(small.weights, most))
        low, high = search_range(small)
        tied = np.isin(np.arange(len(low)), rows.columns("continuous")) & (small.resolution > 0)
        # The search starts at 1.5 times the rule of thumb, and ends within 3% of a peak.
        least, reference = scaled_bandwidths(small, np.array([TUNING.least_tied_width, 1.5]))
        first = np.clip(reference, low, high)
        floor = np.minimum(np.where(tied, np.maximum(least, low), low), first)
        h, _ = find_peak(log_likelihood(small), floor, high, first, tolerance=0.03)
        return small, first if np.isnan(h).any() else h, floor

    def _bandwidths(self, multiple: float, problem: Problem) -> Float[np.ndarray, " d"]:
        """A multiple of the tuned widths, narrowed for a problem with more rows than they saw."""
        small, tuned, floor = self._tuned
        h, shrinkage = tuned.copy(), 1.0
        if len(small.data) != len(problem.data):
            shrinkage = (small.weights.sum() / problem.weights.sum()) ** (1 / (4 + len(h)))
        for column, kernel in enumerate(small.kernel.factors):
            if kernel.kind == "count":  # Under one unit its width falls too fast to step by.
                h[column] *= shrinkage * multiple
                continue
            scale = column_scale(small, column)
            width, least = kernel.width(scale.centre, np.array([tuned[column], floor[column]]))
            width = max(shrinkage * max(multiple * width, least), scale.least_width)
            h[column] = kernel.bandwidth_for(scale.centre, width)
        return h

    def _covariance(
        self, transform: NormalScores, multiple: float, problem: Problem
    ) -> Float[np.ndarray, "k k"]:
        # Bumps must bridge the rounding of nine rows in ten.
        steps = np.quantile(transform.of(self.rows.training.data, self.rows)[1], 0.9, axis=0)
        if steps.any():
            multiple = max(multiple, TUNING.least_tied_width)
        width = multiple * problem.weights.sum() ** (-1 / (4 + len(steps)))
        floors = LEAST_WIDTH_IN_STEPS * steps + 1e-6
        return at_least(width**2 * transform.correlation[None], floors[None])[0]
