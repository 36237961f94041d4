"""One column's kernel estimates over a range of bandwidths, with their leave-one-out scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_orthant.auto.grid import Grid, Imputed
from bayes_orthant.auto.tuning import TUNING
from bayes_orthant.data.recording.steps import LEAST_WIDTH_IN_STEPS
from bayes_orthant.kernels import Kernel
from bayes_orthant.laws.kernel_block import axis_for
from bayes_orthant.numerics.masses import safe_log
from bayes_orthant.numerics.search import scan
from bayes_orthant.starts import Margin
from bayes_orthant.sums.dense import kernel_matrix, log_kernel_matrix

# However far into the start's tail it lies, an observation counts as this many at most.
_MOST_GROWTH = 2.0
# A start must stay within this many nats of its peak, so that the sums need no logs.
_DEEPEST_START = 300.0
_RATIO, _MOST_BANDWIDTHS = 1.45, 24  # between the widths of neighbouring bandwidths
_BANDWIDTHS_A_RULE = 6  # So many neighbours share the quadrature of the narrowest.
_CLEAR_LOSS = 3.0  # nats under the best, at which a scan stops
_RUN, _LOG_NEGLIGIBLE = 768, -30.0  # Past so many nodes, bumps under that log are skipped.


class KernelFit(NamedTuple):
    """One bandwidth under each start: the rows' log likelihoods, and each bump's log factor."""

    h: float
    logs: Float[np.ndarray, "starts rows"]
    left_out: Float[np.ndarray, "starts rows"]
    log_damping: Float[np.ndarray, "starts points"]


@dataclass(frozen=True, eq=False)
class KernelScores:
    """Estimates with a bump on each of `points`, without a start and with the `pilot` as one."""

    grid: Grid
    points: Imputed
    step: float
    pilot: Margin | None

    @cached_property
    def starts(self) -> list[Margin | None]:
        if self.pilot is None or not np.ptp(self.pilot.logpdf(self.points.x)) < _DEEPEST_START:
            return [None]
        return [None, self.pilot]

    def scan(self, kernel: Kernel, thorough: bool) -> list[KernelFit]:
        """Outwards from a rule of thumb, until the scores have clearly turned down."""
        bandwidths, weights = self._bandwidths(kernel), self.grid.cells.weights
        rules: dict[int, tuple[np.ndarray, np.ndarray]] = {}

        def evaluate(k: np.ndarray) -> KernelFit:
            if (group := int(k) // _BANDWIDTHS_A_RULE) not in rules:
                narrowest = bandwidths[: (group + 1) * _BANDWIDTHS_A_RULE][-1, ...]
                rules[group] = self._rule(kernel, narrowest)
            return self._fit(kernel, float(bandwidths[k]), *rules[group])

        def score(fits: Sequence[KernelFit]) -> np.ndarray:
            logs = np.array([fit.left_out for fit in fits]).clip(-1e300)
            return (np.maximum(logs, logs.max(axis=(0, 1)) - TUNING.worst_loss) @ weights).max(1)

        # A thorough scan looks past a first peak, and keeps the bandwidths near the best.
        drop, least = (_CLEAR_LOSS, 5) if thorough else (0, 2)
        start, positions = min(2, len(bandwidths) - 1), np.arange(len(bandwidths))
        return scan(evaluate, positions, score, start=start, drop=drop, least=least).results

    def _bandwidths(self, kernel: Kernel) -> Float[np.ndarray, " k"]:
        points, n = self.points, self.grid.cells.weights.sum()
        lower, centre, upper = points.quantile([0.2, 0.5, 0.8])
        # A normal law has 1.68 deviations between those quantiles. The rule is for 200 rows.
        spread = max((upper - lower) / 1.68, self.step, float(kernel.kind == "count"))
        factors = _RATIO ** -np.arange(_MOST_BANDWIDTHS) * max(n / 200, 1) ** -0.2
        # Bumps must be wide enough to merge over the steps of the record, for nearly all values.
        steps = np.where(points.spacings > 0, points.spacings, self.step)
        least = kernel.bandwidth_for(points.x, LEAST_WIDTH_IN_STEPS * steps)
        floor = points.quantile([0.95], least)[0]
        if kernel.kind == "count":
            # Under one unit a discrete width falls too fast to step by; the last is a point mass.
            bandwidths = kernel.bandwidth_for(centre, 1.5 * spread) * factors
            floor = max(floor, float(kernel.bandwidth_for(points.x[-1], 0.003)))
        else:
            # Far wider than its datum, a bump puts its mass beyond the reach of any quadrature.
            bandwidths = kernel.bandwidth_for(centre, min(1.5 * spread, 3 * centre) * factors)
        return np.unique(np.maximum(bandwidths, floor))[::-1]

    def _log_starts(self, x: Float[np.ndarray, " m"]) -> Float[np.ndarray, "starts m"]:
        return np.array([0 * x if start is None else start.logpdf(x) for start in self.starts])

    @cached_property
    def _at_points(
        self,
    ) -> tuple[Float[np.ndarray, "starts 1"], Float[np.ndarray, "starts points"]]:
        """Each start's greatest log density at the points, and its densities over that."""
        logs = self._log_starts(self.points.x)
        peak = logs.max(axis=1, keepdims=True)
        return peak, np.exp(logs - peak)

    def _masses(self, nodes: np.ndarray, log_weights: np.ndarray) -> Float[np.ndarray, "starts m"]:
        return np.exp(np.minimum(self._log_starts(nodes) - self._at_points[0] + log_weights, 700))

    @cached_property
    def _on_grid(self) -> Float[np.ndarray, "starts nodes"]:
        return self._masses(self.grid.nodes, self.grid.log_weights)

    def _rule(self, kernel: Kernel, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes of the rule that normalises an estimate, and the starts' masses there."""
        axis = axis_for(kernel, self.points.x, h)
        masses = self._masses(axis.nodes, axis.log_weights)
        masses[masses < 1e-150 * self.points.x[len(self.points.x) // 2]] = 0  # Subnormals are slow.
        return axis.nodes, masses

    @cached_property
    def _remaining(self) -> Float[np.ndarray, "rows points"]:
        """The share of each point's weight that is left when one observation of a row is not.

        The points in a row's cell hold the rows that lie within that cell, and lose one of them.
        """
        cells, x = self.grid.cells, self.points.x
        lower, upper = cells.lower[:, None], cells.upper[:, None]
        within = ((lower <= cells.lower) & (cells.upper <= upper)) @ cells.weights
        return 1 - ((lower <= x) & (x <= upper)) / np.maximum(within, 1)[:, None]

    def _fit(self, kernel: Kernel, h: float, nodes: np.ndarray, masses: np.ndarray) -> KernelFit:
        grid, exact, p = self.grid, self.grid.n_exact, self._at_points[1]
        if len(nodes) <= _RUN:
            both = self._bumps(kernel, np.append(grid.nodes, nodes), h)
            bumps, integrals = both[: len(grid.nodes)], masses @ both[len(grid.nodes) :]
        else:
            bumps = self._bumps(kernel, grid.nodes, h)
            integrals = self._integrals(kernel, h, nodes, masses)
        damping = _MOST_GROWTH / np.maximum(integrals / p, _MOST_GROWTH)
        logs = []
        for on_grid, totals, weights in zip(
            self._on_grid, integrals, self.points.weights * damping / p, strict=True
        ):
            terms = on_grid[:, None] * bumps
            # A cell holds no more of a narrow bump than all of it, whatever the nodes say.
            in_cells = np.minimum(grid.cover @ terms[exact:], totals)
            terms, gauss_terms = np.concatenate([terms[:exact], in_cells]), terms[exact:]
            if len(grid.windows):
                seen = (grid.windows @ gauss_terms)[grid.window_of]
                whole, rest = seen @ weights, (seen * self._remaining) @ weights
            else:
                whole, rest = totals @ weights, self._remaining @ (totals * weights)
            left_out = (terms * self._remaining) @ weights / np.maximum(rest, 1e-300)
            logs.append(safe_log(np.array([terms @ weights / np.maximum(whole, 1e-300), left_out])))
        in_sample, left_out = np.stack(logs, axis=1)
        return KernelFit(h, in_sample, left_out, safe_log(damping))

    def _integrals(
        self, kernel: Kernel, h: float, nodes: np.ndarray, masses: Float[np.ndarray, "starts m"]
    ) -> Float[np.ndarray, "starts points"]:
        """∫ p(x) K_{x,h}(u) dx for each point u. A run of nodes meets only nearby bumps."""
        x, log_p = self.points.x, np.log(self._at_points[1])
        firsts = np.arange(0, len(nodes), _RUN // 4)
        ends = nodes[np.append(firsts, -1)]
        at_ends = log_kernel_matrix(kernel, ends, x, h)
        heaviest = safe_log(np.maximum.reduceat(masses, firsts, axis=1))
        gain = (heaviest[:, :, None] - log_p[:, None]).max(axis=0)
        near = np.maximum(at_ends[:-1], at_ends[1:]) + gain > _LOG_NEGLIGIBLE
        near |= (ends[:-1, None] <= x) & (x <= ends[1:, None])
        totals = np.zeros(log_p.shape)
        for first, some in zip(firsts, near, strict=True):
            if some.any():
                run = slice(first, first + _RUN // 4)
                totals[:, some] += masses[:, run] @ self._bumps(kernel, nodes[run], h, some)
        return totals

    def _bumps(
        self, kernel: Kernel, targets: np.ndarray, h: float, some: np.ndarray | slice = slice(None)
    ) -> Float[np.ndarray, "targets points"]:
        floor = -_DEEPEST_START - 45 - np.log(self.points.x[-1] or 1)  # e⁻⁴⁵ is lost in any sum
        return kernel_matrix(kernel, targets, self.points.x[some], h, floor)
