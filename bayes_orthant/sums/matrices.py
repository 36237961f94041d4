"""Sums under one bandwidth on the host, from blocks of the kernel's matrix.

A column's log kernel usually has a low rank: 3 if it is separated, or else the number of distinct
values. NumPy multiplies those factors out in less time than the sum would take to compile.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.arrays import AnyArray
from bayes_orthant.sums.blocks import SMALL_BLOCK, by_rows
from bayes_orthant.sums.dense import log_kernel_matrix
from bayes_orthant.sums.devices import on_one_cpu
from bayes_orthant.sums.host import Sums, host_sums
from bayes_orthant.sums.terms import LeftOut

_MOST_PAIRS = 2**25  # Beyond this a compiled sum is quicker, its compilation included.
_MOST_ENTRIES = 600 * 4096  # in a factor of a tabulated column
_NOTHING = -1e200  # Stands for -inf, which a product with 0 would turn into NaN.
_STEPS = 1e-4, -1e-4  # in log h
_MANY_POINTS = 2**13
_ALL = slice(None)

Cap = tuple[Float[AnyArray, " m"], Float[AnyArray, " n"], ArrayLike]
Factors = tuple[Float[np.ndarray, "m rank"], Float[np.ndarray, "n rank"]]


@dataclass(frozen=True, eq=False)
class KernelMatrix:
    """log K_{x_i,h}(data_j), a block at a time. For the usual kernels nothing is compiled."""

    kernel: ProductKernel
    x: Float[np.ndarray, "m d"]
    data: Float[np.ndarray, "n d"]
    h: Float[np.ndarray, " d"]

    @property
    def is_quick(self) -> bool:
        """Whether its sums take less time than compiled ones."""
        return len(self.x) * len(self.data) <= _MOST_PAIRS and self._has_factors

    def logs(self, targets: slice = _ALL, sources: slice = _ALL) -> Float[np.ndarray, "a b"]:
        """One block, as a new array, in which a huge negative number may stand for -inf."""
        left, right = self._factors
        logs = left[targets] @ right[sources].T
        for j in (j for j, form in enumerate(self._columns) if form is None):
            factor, atom, h = self.kernel.factors[j], self.kernel.atoms[j], self.h[j]
            x, data = self.x[targets, j], self.data[sources, j]
            # A column may be of low rank in this block although it is not in all of them.
            if form := _column_factors(factor, atom, x, data, h):
                logs += form[0] @ form[1].T
            else:
                logs += log_kernel_matrix(factor, x, data, h, atom=atom)
        return logs

    def sums(
        self,
        log_weights: Float[AnyArray, " n"],
        skip: Int[AnyArray, " m"] | None = None,
        own_log_weights: Float[AnyArray, " m"] | None = None,
        *,
        cap: Cap | None = None,
        values: Float[np.ndarray, "n k"] | None = None,
        square: slice = _ALL,
    ) -> Sums:
        """`kernel_sum` and the means of `values`, within a `square` of the matrix."""
        targets = range(len(self.x))[square]

        def log_terms(rows: slice) -> Float[np.ndarray, "rows n"]:
            some = targets[rows]
            logs = self.logs(slice(some.start, some.stop), square)
            if cap is not None:
                logs += np.minimum(cap[0][rows, None] - cap[1], cap[2])
            return logs

        # A column without factors is compiled for a block of rows, which should be a full one.
        rows = min(8 if all(self._columns) else SMALL_BLOCK, 1 + _MOST_ENTRIES // len(log_weights))
        weights = LeftOut.of(len(targets), log_weights, skip, own_log_weights)
        sums = host_sums(log_terms, weights, values, rows)
        log_totals = _true_logs(sums.log_totals)
        sums.means[log_totals == -np.inf] = 0
        return Sums(log_totals, sums.means, _true_logs(sums.log_skipped))

    def slopes(self, weights: LeftOut) -> tuple[np.ndarray, Float[np.ndarray, "m d"]] | None:
        """The log sums and their slopes in log h, by central differences, if those are quick."""
        up, down = (
            KernelMatrix(self.kernel, self.x, self.data, self.h * np.exp(s)) for s in _STEPS
        )
        # At any size, one CPU takes longer to differentiate the kernel pair by pair.
        if not ((on_one_cpu() or self.is_quick) and all(m._has_factors for m in (self, up, down))):
            return None
        pairs = zip(filter(None, up._columns), filter(None, down._columns), strict=True)
        lefts, rights = zip(*(_difference(*pair) for pair in pairs), strict=True)
        log_totals, means, _ = self.sums(*weights, values=np.hstack(rights))
        means_of = np.hsplit(means, np.cumsum([left.shape[1] for left in lefts[:-1]]))
        changes = np.array(list(map(np.vecdot, lefts, means_of)))
        return log_totals, changes.T / (_STEPS[0] - _STEPS[1])

    @property
    def _has_factors(self) -> bool:
        return bool(len(self.x) and len(self.data) and np.all(self.h > 0)) and all(self._columns)

    @cached_property
    def _columns(self) -> list[Factors | None]:
        factors, atoms = self.kernel.factors, self.kernel.atoms
        return list(map(_column_factors, factors, atoms, self.x.T, self.data.T, self.h))

    @cached_property
    def _factors(self) -> Factors:
        """Those of all the columns that have them, side by side, in the order that BLAS likes."""
        none = self.x[:, :0], self.data[:, :0]
        lefts, rights = zip(none, *filter(None, self._columns), strict=True)
        return np.hstack(lefts), np.asfortranarray(np.hstack(rights))


def _difference(first: Factors, second: Factors) -> Factors:
    """The factors of one matrix less another, by the product rule, without the terms that are 0."""
    (a, b), (c, d) = first, second
    left, right = np.hstack([a - c, c]), np.hstack([b, b - d])
    used = left.any(axis=0) & right.any(axis=0)
    return left[:, used], right[:, used]


def _true_logs(logs: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    return np.where(logs < _NOTHING / 2, -np.inf, logs)


def _column_factors(
    kernel: Kernel, atom: bool, x: Float[np.ndarray, " m"], u: Float[np.ndarray, " n"], h: float
) -> Factors | None:
    """Two matrices whose product is one column's log kernel."""
    if not atom and len(x) and len(u):
        return _free_factors(kernel, x, u, h)
    at_x, at_u = x != 0, u != 0
    free: Factors | None = np.zeros((at_x.sum(), 0)), np.zeros((at_u.sum(), 0))
    if at_x.any() and at_u.any():
        free = _free_factors(kernel, x[at_x], u[at_u], h)
    if free is None:
        return None
    left, right = (np.zeros((len(side), free[0].shape[1] + 2)) for side in (x, u))
    left[at_x, 2:], right[at_u, 2:] = free
    # A zero and a positive value never meet.
    left[:, :2], right[:, :2] = _NOTHING * np.stack([at_x, ~at_x], 1), np.stack([~at_u, at_u], 1)
    return left, right


def _free_factors(
    kernel: Kernel, x: Float[np.ndarray, " m"], u: Float[np.ndarray, " n"], h: float
) -> Factors | None:
    if (form := kernel.separated(x, u, float(h))) is not None:
        # A target whose own term is cut off at _NOTHING must not gain it back from the others.
        slopes = np.where(form.at_x > _NOTHING, form.left, 0)
        left = np.array([np.maximum(form.at_x, _NOTHING), slopes, np.ones(len(x))]).T
        return left, np.array([np.ones(len(u)), form.right, form.at_u]).T
    if kernel.kind == "continuous":
        return None
    (targets, rows), (levels, columns) = (np.unique(side, return_inverse=True) for side in (x, u))
    if len(levels) * max(len(x), len(u), 4096) > _MOST_ENTRIES:
        return None
    table = log_kernel_matrix(kernel, targets, levels, h)
    if not np.all(table < np.inf):
        return None
    return np.maximum(table, _NOTHING)[rows], np.eye(len(levels))[columns]


def log_own_kernel(
    kernel: ProductKernel, x: Float[np.ndarray, "m d"], h: Float[np.ndarray, "*sets d"]
) -> Float[np.ndarray, " m"]:
    """log K_{x,h}(x) at each of the rows x, under one set of bandwidths or each row's own."""
    if len(x) < _MANY_POINTS and h.ndim == 1:  # Only many rows are worth a compilation.
        matrix = KernelMatrix(kernel, x, x, h)
        parts = (slice(i, i + SMALL_BLOCK) for i in range(0, len(x), SMALL_BLOCK))
        return _true_logs(np.concatenate([matrix.logs(part, part).diagonal() for part in parts]))
    each = np.broadcast_to(h, (len(x), *h.shape[-kernel.rank :]))
    size = SMALL_BLOCK if len(x) < _MANY_POINTS else _MANY_POINTS
    return by_rows(ProductKernel.logpdf, (kernel,), (x, x, each), size)
