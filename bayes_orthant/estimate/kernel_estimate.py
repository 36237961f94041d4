"""The paper's estimator: one kernel per column, one start, one choice of bandwidths."""

import re
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.bandwidth import local_bandwidths
from bayes_orthant.bandwidth.base import Problem, Selection, Selector
from bayes_orthant.data.table import TableLike
from bayes_orthant.errors import DataError, FitError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.raw_density import RawDensity
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.laws.base import Law
from bayes_orthant.laws.mixture import (
    Mixture,
    Pattern,
    WithPointMasses,
    patterns_of,
)
from bayes_orthant.laws.transformed import with_tails
from bayes_orthant.numerics.arrays import Arr, namespace
from bayes_orthant.numerics.control import log_sum_exp
from bayes_orthant.starts import Start


@dataclass(frozen=True, eq=False, repr=False)
class KernelEstimate(Estimate):
    """f(x) = p(x) Σ_i w_i K_{x,h}(X_i) / (n p(X_i)), divided by its mass if `normalize`.

    Attributes:
        problem, selection: the distinct rows or bins, and their bandwidths.
        selector: what chose the bandwidths; None if they were given.
        row_index: the problem's row for each observation, −1 if its weight is 0. A global
            bandwidth has no use for it.
        matrix: a full bandwidth matrix, of whose diagonal `selection` has the square root.
        log_damping: for each row, the log of a factor ≤ 1 on its term; the automatic fit's guard
            against far points.
    """

    problem: Problem
    selection: Selection
    selector: Selector | None = None
    row_index: Int[np.ndarray, " n"] | None = None
    normalize: bool = True
    max_ratio: float | None = None
    matrix: Float[np.ndarray, "d d"] | None = None
    log_damping: Float[np.ndarray, " rows"] | None = None

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        """The kernel of each column."""
        return self.problem.kernel.factors

    @property
    def atoms(self) -> tuple[bool, ...]:
        return self.problem.kernel.atoms

    @property
    def start(self) -> Start | None:
        return self.problem.start

    @property
    def binned(self) -> bool:
        return self.problem.binned

    @property
    def bandwidths(self) -> Float[np.ndarray, "*n d"]:
        values = self.selection.values
        if values.ndim == 1 or self.row_index is None:
            return values.copy()
        # An observation of weight 0 is no part of the estimate; it gets the typical bandwidth.
        return np.vstack([values, self.typical_bandwidths])[self.row_index]

    @property
    def typical_bandwidths(self) -> Float[np.ndarray, " d"]:
        """The geometric mean of each column's bandwidths."""
        h, weights = self.selection.values, self.problem.weights
        return h if h.ndim == 1 else np.exp(np.average(np.log(h), axis=0, weights=weights))

    def bandwidths_at(self, x: TableLike) -> Float[np.ndarray, "m d"]:
        if self.selection.scope != "local":
            return super().bandwidths_at(x)
        points = self.schema.encode(x)
        outside = np.flatnonzero(~self._in_support(points))
        if len(outside):
            raise DataError(f"Row {outside[0]} is outside the support, so it has no bandwidth.")
        return self._local(points, hold=self.normalize) if len(points) else points

    @property
    def normalizing_constant(self) -> float:
        with np.errstate(over="ignore"):
            return float(sum(np.exp(part.normalised.log_mass) for _, _, part in self.pieces))

    @property
    def normalizing_error(self) -> float:
        return max(part.normalised.error for _, _, part in self.pieces)

    @cached_property
    def law(self) -> Law:
        for _, _, part in self.pieces:
            self._check_mass(part.normalised.log_mass)
        laws = tuple(
            WithPointMasses(pattern, with_tails(part.normalised.law, self.schema, pattern.free))
            for pattern, _, part in self.pieces
        )
        if not any(self.points):
            return laws[0].law
        return Mixture(np.array([share for _, share, _ in self.pieces]), laws)

    def log_density(self, points: Float[Arr, "m d"]) -> Float[Arr, " m"]:
        if self.normalize:
            return self.law.log_density(points)
        logs = [pattern.log_density(part, points) for pattern, _, part in self._raw_pieces]
        return logs[0] if len(logs) == 1 else log_sum_exp(namespace(points)[0].stack(logs).T)

    @cached_property
    def pieces(self) -> list[tuple[Pattern, float, RawDensity]]:
        """Each pattern of point masses, its frequency, and the raw estimate of its free columns."""
        return self._pieces(hold=True)

    @cached_property
    def _raw_pieces(self) -> list[tuple[Pattern, float, RawDensity]]:
        return self._pieces(hold=False) if self.selection.scope == "local" else self.pieces

    def _pieces(self, hold: bool) -> list[tuple[Pattern, float, RawDensity]]:
        problem, h = self.problem, self.selection.values
        shares = problem.weights / problem.weights.sum()
        log_weights = np.log(shares) + (0 if self.log_damping is None else self.log_damping)
        pieces = []
        for pattern, rows in patterns_of(problem.data, self.points):
            keep = list(pattern.free)
            start = self.start
            if start is not None and pattern.fixed.any():
                start = start.marginal(keep) if keep else None
            local = partial(self._local, pattern=pattern, hold=hold)
            raw = RawDensity(
                ProductKernel(tuple(self.kernels[column] for column in keep)),
                problem.data[rows][:, keep],
                (h if h.ndim == 1 else h[rows])[..., keep],
                log_weights[rows],
                start,
                self.max_ratio,
                local if self.selection.scope == "local" else None,
                None if self.matrix is None else self.matrix[np.ix_(keep, keep)],
            )
            pieces.append((pattern, float(shares[rows].sum()), raw))
        return pieces

    def _local(
        self, x: Float[np.ndarray, "m k"], pattern: Pattern | None = None, hold: bool = True
    ) -> Float[np.ndarray, "m k"]:
        """The local bandwidths at whole rows, or at the free columns of one pattern."""
        if pattern is not None:
            return self._local(pattern.embed(x), hold=hold)[:, ~pattern.fixed]
        # Far from the data a local bandwidth grows as fast as the target, which leaves the raw
        # estimate a tail like 1/(x log x), of infinite mass. A distribution holds it still.
        if hold:
            discrete = np.array([kind != "continuous" for kind in self.kinds])
            x = np.minimum(x, 2 * self.problem.data.max(axis=0) + 10 * discrete)
        windows = np.transpose([support.window for support in self.schema.supports])
        return local_bandwidths(self.problem, self.selection, x.clip(*windows))

    def _check_mass(self, log_mass: float) -> None:
        kernels = self._kernel_names
        if log_mass == -np.inf:
            raise FitError(
                f"The estimate has no mass: under the {kernels} kernel every observation holds a "
                "zero or is out of reach. Use zeros='atom', or another kernel or bandwidth."
            )
        if not np.isfinite(log_mass):
            raise FitError(
                f"The normalising constant is infinite: with the {kernels} kernel and these "
                "bandwidths the estimate does not decay. Use a start that decays, such as "
                "start='exponential', another kernel (for Weibull, h < 1), or normalize=False "
                "for the raw pdf alone."
            )

    @property
    def label(self) -> str:
        """What it is, in a phrase."""
        start = "no" if self.start is None else self.start.name
        return f"{self._kernel_names} kernel, h = {self._spans}, {start} start"

    @property
    def _kernel_names(self) -> str:
        return " × ".join(dict.fromkeys(kernel.name for kernel in self.kernels))

    @property
    def _spans(self) -> str:
        columns = np.atleast_2d(self.selection.values).T
        ends = [dict.fromkeys((h.min(), h.max())) for h in columns]
        return ", ".join(" to ".join(f"{h:.3g}" for h in pair) for pair in ends)

    def describe(self) -> list[str]:
        how = "given" if self.matrix is None else "the roots of a given matrix's diagonal"
        if self.selector is not None:
            # Without the memory addresses of NumPyro priors and generators, a copy reads the same.
            how = re.sub(r"<[\w.]*\.(\w+) object[^>]*>| at 0x\w+", r"\1", repr(self.selector))
        family = "Nonparametric" if self.start is None else "Semiparametric"
        mass = "raw, not divided by C_n"
        if self.normalize:
            mass = f"divided by C_n = {self.normalizing_constant:.6g}"
            if self.normalizing_error > 1e-6:
                mass += f" (relative error {self.normalizing_error:.1g})"
        cap = "" if self.max_ratio is None else f", ratio capped at {self.max_ratio:g}"
        bins = f", in {len(self.problem.data):,} bins" if self.binned else ""
        return [
            f"{family} kernel estimate from {self.data.size:,.0f} observations{bins}",
            *self._describe_data(),
            f"Kernel: {self._kernel_names}; {mass}",
            f"Start: {'none' if self.start is None else self.start.describe()}{cap}",
            f"Bandwidths: {self._spans} ({how})",
            *(f"  {note}" for note in self.selection.notes),
        ]
