"""Sums under one bandwidth for tables with counts, categories or zeros, as matrix products.

Each column's log kernel has a low rank: 3 if it is separated, or else the number of distinct
values. NumPy multiplies those factors out in less time than the sum would take to compile.
"""

import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.masses import blocks
from bayes_orthant.sums.dense import log_kernel_matrix

_MOST_PAIRS, _MOST_RANK = 2**25, 600
NOTHING = -1e200  # Stands for -inf, which a product with 0 would turn into NaN.
_STEP = 1e-4  # in log h

Factors = tuple[Float[np.ndarray, "m rank"], Float[np.ndarray, "n rank"]]


def tabulated_sum(
    kernel: ProductKernel,
    x: Float[np.ndarray, "m d"],
    data: Float[np.ndarray, "n d"],
    h: Float[np.ndarray, " d"],
    log_weights: Float[np.ndarray, " n"],
    skip: Int[np.ndarray, " m"] | None = None,
    own_log_weights: Float[np.ndarray, " m"] | None = None,
    slopes: bool = False,
    cap: list[np.ndarray] | None = None,
) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, "m d"]] | None:
    """`kernel_sum` and, if asked, its slopes in log h; None where this route does not apply."""
    (m, d), n = x.shape, len(data)
    if not (0 < m * n <= _MOST_PAIRS and d and np.all(h > 0) and np.all(log_weights < np.inf)):
        return None
    forms = []
    for scale in np.exp([0, _STEP, -_STEP] if slopes else [0]):
        for j, (factor, atom) in enumerate(zip(kernel.factors, kernel.atoms, strict=True)):
            if (form := column_factors(factor, atom, x[:, j], data[:, j], h[j] * scale)) is None:
                return None
            forms.append(form)
    left, right = (np.hstack(side) for side in zip(*forms[:d], strict=True))
    skip = np.full(m, -1) if skip is None else skip
    own = np.full(m, -np.inf) if own_log_weights is None else np.asarray(own_log_weights)
    sums, means = np.empty(m), np.zeros((m, len(forms) - d))
    for rows in blocks(m, 8 * n):
        logs, some = left[rows] @ right.T, np.flatnonzero(skip[rows] >= 0)
        if cap is not None:
            logs += np.minimum(cap[0][rows, None] - cap[1], cap[2])
        cells = some, skip[rows][some]
        own_logs = logs[cells] + own[rows][some]
        logs += log_weights
        logs[cells] = own_logs
        peak = logs.max(axis=1)
        reached = peak > NOTHING / 2
        logs -= np.where(reached, peak, 0)[:, None]
        # The floor keeps clear of subnormal numbers, which are slow.
        terms = np.exp(np.maximum(logs, -600, out=logs), out=logs)
        totals = terms.sum(axis=1)
        sums[rows] = np.where(reached, np.log(totals) + peak, -np.inf)
        for k, (moved_left, moved_right) in enumerate(forms[d:]):
            means[rows, k] = reached * np.vecdot(moved_left[rows], terms @ moved_right) / totals
    return sums, (means[:, :d] - means[:, d:]) / (2 * _STEP) if slopes else means


def column_factors(
    kernel: Kernel, atom: bool, x: Float[np.ndarray, " m"], u: Float[np.ndarray, " n"], h: float
) -> Factors | None:
    """Two matrices whose product is one column's log kernel."""
    at_x, at_u = (x != 0) | (not atom), (u != 0) | (not atom)
    if not (at_x.any() and at_u.any()):
        free: Factors | None = np.zeros((at_x.sum(), 0)), np.zeros((at_u.sum(), 0))
    else:
        free = _free_factors(kernel, x[at_x], u[at_u], h)
    if free is None or not atom:
        return free
    left, right = (np.zeros((len(side), free[0].shape[1] + 2)) for side in (x, u))
    left[at_x, 2:], right[at_u, 2:] = free
    # A zero and a positive value never meet.
    left[:, :2], right[:, :2] = NOTHING * np.stack([at_x, ~at_x], 1), np.stack([~at_u, at_u], 1)
    return left, right


def _free_factors(
    kernel: Kernel, x: Float[np.ndarray, " m"], u: Float[np.ndarray, " n"], h: float
) -> Factors | None:
    if (form := kernel.separated(x, u, float(h))) is not None:
        # A target whose own term is cut off at NOTHING must not gain it back from the others.
        slopes = np.where(form.at_x > NOTHING, form.left, 0)
        left = np.stack([np.maximum(form.at_x, NOTHING), slopes, np.ones(len(x))], axis=1)
        return left, np.stack([np.ones(len(u)), form.right, form.at_u], axis=1)
    if kernel.kind == "continuous":
        return None
    (targets, rows), (levels, columns) = (np.unique(side, return_inverse=True) for side in (x, u))
    if len(levels) * max(len(x), len(u), 4096) > _MOST_RANK * 4096:
        return None
    table = log_kernel_matrix(kernel, targets, levels, h)
    if not np.all(table < np.inf):
        return None
    return np.maximum(table, NOTHING)[rows], np.eye(len(levels))[columns]
