"""The raw kernel estimate as a pytree, in NumPy or JAX. `normalised` and `traced` integrate it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.bandwidth.base import Problem, Selection
from bayes_orthant.bandwidth.joint_bumps import JointBumps, column_bandwidths
from bayes_orthant.bandwidth.matrix_means import has_closed_matrices, matrix_means
from bayes_orthant.bandwidth.moments import posterior_means
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.laws.mixture import Pattern
from bayes_orthant.numerics.arrays import AnyArray, add_logs, namespace
from bayes_orthant.numerics.control import log_or_nothing, log_sum_exp
from bayes_orthant.starts import Margin, Start
from bayes_orthant.sums.eager import kernel_sum

_COUNTS_PAST = 10  # how much further out the local bandwidths of a discrete column are held


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LocalBandwidths:
    """A local selection as a function of the target.

    Attributes:
        free: the problem's columns that a target has.
        window: the ends between which each cell is kept. They are equal in the other columns.
    """

    problem: Problem
    selection: Selection
    free: tuple[int, ...] = field(metadata={"static": True})
    window: Float[np.ndarray, "2 d"] | None = None

    @property
    def hold_at(self) -> Float[np.ndarray, " d"]:
        """The targets beyond which a distribution holds its bandwidths still.

        Far from the data they grow as fast as the target, which leaves the raw estimate a tail
        like 1/(x log x), of infinite mass.
        """
        data, discrete = self.problem.data, ~self.problem.kernel.continuous
        return 2 * data.max(axis=0) + (_COUNTS_PAST * discrete).astype(data.dtype)

    def __call__(self, x: Float[AnyArray, "m k"], hold: bool) -> Float[np.ndarray, "m k"]:
        """The bandwidths at the targets; always finite and in range."""
        (xp, _), problem, selection, free = namespace(x), self.problem, self.selection, self.free
        rows = x[:, np.searchsorted(free, range(len(problem.names))).clip(max=len(free) - 1)]
        rows = xp.minimum(rows, self.hold_at[None]) if hold else rows
        rows = rows if self.window is None else xp.clip(rows, *self.window[:, None])
        if selection.matrix_prior is not None:
            h = matrix_means(problem, selection.matrix_prior, rows, exact=bool(selection.exact))[0]
        else:
            h = posterior_means(problem, selection.priors or (), rows, exact=selection.exact)
        return xp.minimum(problem.kernel.among(h, free), np.finfo(h.dtype).max ** 0.5)


class Column(NamedTuple):
    """One column's factor of every term, under the start's margin or one like it."""

    kernel: Kernel
    data: Float[np.ndarray, " n"]
    h: Float[np.ndarray, " *n"]
    margin: Margin | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class KernelDensity:
    """f(x) = Σ_j exp(log_weights[j]) min(p(x)/p(X_j), max_ratio) K_{x,h}(X_j).

    Attributes:
        h: one set, or one for each datum. With `local` it only guides the quadrature.
        start, log_start: p, and its log at the data.
    """

    kernel: ProductKernel
    data: Float[np.ndarray, "n d"]
    h: Float[np.ndarray, "*n d"]
    log_weights: Float[np.ndarray, " n"]
    start: Start | None
    log_start: Float[np.ndarray, " n"]
    local: LocalBandwidths | None = None
    max_ratio: float | None = None

    @staticmethod
    def of(problem: Problem, selection: Selection) -> "KernelDensity":
        """The estimate of a problem under the bandwidths chosen for it."""
        columns = tuple(range(len(problem.names)))
        local = LocalBandwidths(problem, selection, columns) if selection.scope == "local" else None
        shares = log_or_nothing(problem.weights / problem.weights.sum())
        start = problem.start, problem.log_start
        return KernelDensity(problem.kernel, problem.data, selection.values, shares, *start, local)

    def log_density(
        self, points: Float[AnyArray, "m d"], hold: bool = True
    ) -> Float[np.ndarray, " m"]:
        """log f; with `hold`, local bandwidths stay as they are far beyond the data."""
        x = namespace(points, self.data)[0].asarray(points)
        if not self.kernel.factors:
            return x.sum(axis=1) + log_sum_exp(self.log_weights)
        data, log_weights = self.data, self.log_weights
        h, owner = (self.h, "datum") if self.local is None else (self.local(x, hold), "target")
        if self.start is not None and self.max_ratio is not None:
            cap = self.start.logpdf(x), self.log_start, np.log(self.max_ratio)
            return kernel_sum(self.kernel, x, data, h, log_weights, owner=owner, cap=cap)
        logs = kernel_sum(self.kernel, x, data, h, log_weights - self.log_start, owner=owner)
        return logs if self.start is None else add_logs([logs, self.start.logpdf(x)])

    @property
    def is_separable(self) -> bool:
        """Whether each term, apart from p(x), is a product over the columns."""
        uncapped = self.start is None or self.max_ratio is None
        return uncapped and self.local is None and self.kernel.joint is None

    @property
    def is_mixture(self) -> bool:
        """Whether each term is the product of its `columns`, so that its integrals are theirs."""
        return self.is_separable and (self.start is None or self.start.margins is not None)

    @property
    def columns(self) -> list[Column]:
        margins: Sequence[Margin | None] = [None] * len(self.kernel.factors)
        if self.start is not None:
            margins = self.start.independent().margins or margins
        kernels, h = enumerate(self.kernel.factors), self.by_columns.h
        return [Column(k, self.data[:, j], h[..., j], margins[j]) for j, k in kernels]

    @property
    def by_columns(self) -> "KernelDensity":
        """Itself or, in place of a joint kernel, the product kernel that resembles it."""
        if self.kernel.joint is None:
            return self
        h = column_bandwidths(self.kernel, self.data, self.matrices)
        return replace(self, kernel=self.kernel.product, h=h, local=None)

    @property
    def matrices(self) -> Float[np.ndarray, "#n d d"]:
        """A joint kernel's bandwidths, with an axis over the data even if they share one."""
        return self.h if self.h.ndim == 3 else self.h[None]

    @property
    def joint_bumps(self) -> JointBumps | None:
        """The terms, where they are a joint kernel's, each under its own datum's matrix."""
        if self.kernel.joint is None or self.local is not None:
            return None
        return JointBumps(self.kernel, self.start, self.max_ratio)

    @property
    def is_sampled(self) -> bool:
        """Whether each value takes a sample of bandwidth matrices, which a grid cannot afford."""
        joint = self.kernel.joint is not None
        return joint and self.local is not None and not has_closed_matrices(self.local.problem)

    def terms(self, rows: Int[np.ndarray, " k"] | slice) -> "KernelDensity":
        """The part of the sum over some rows."""
        h = self.h if self.h.ndim == self.kernel.rank else self.h[rows]
        log_weights, log_start = self.log_weights[rows], self.log_start[rows]
        return replace(
            self, data=self.data[rows], h=h, log_weights=log_weights, log_start=log_start
        )

    def free_part(self, pattern: Pattern) -> "KernelDensity":
        """Where all the rows have this pattern of point masses, the density of the other cells."""
        keep, local, h = list(pattern.free), self.local, self.kernel.among(self.h, pattern.free)
        joint = self.kernel.joint if keep else None
        kernel = ProductKernel(tuple(self.kernel.factors[column] for column in keep), None, joint)
        part = replace(self, kernel=kernel, data=self.data[:, keep], h=h)
        if not pattern.fixed.any():
            return part
        start = self.start.marginal(keep) if self.start is not None and keep else None
        log_start = np.zeros(len(part.data)) if start is None else start.logpdf(part.data)
        if local is not None and local.window is not None:
            window = np.where(pattern.fixed, pattern.values.clip(*local.window), local.window)
            local = replace(local, free=pattern.free, window=window)
        return replace(part, start=start, log_start=log_start, local=local)
