"""The posterior of the bandwidths at a target: a mixture over the data.

With M_e(x, u) = ∫ h^e K_{x,h}(u) π(h) dh for each column, datum j has a weight in proportion to
w_j/p(X_j) Π_l M_0(x_l, X_jl), and given j the mean of h_l is M_1/M_0.
"""

from collections.abc import Iterator

import numpy as np
from jax import Array

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.closed_forms import closed_form, gamma_stirling
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.bandwidth.quadrature import integrated_moments
from bayes_orthant.numerics.progress import progress, warn_if_long
from bayes_orthant.sums.blocks import in_blocks, pad
from bayes_orthant.sums.leave_one_out import leave_out
from bayes_orthant.sums.stirling import stirling_bandwidths
from bayes_orthant.sums.tiles import weighted_means

_TABLE_CELLS = 2**21


def has_closed_form(problem: Problem, priors: tuple[Prior, ...]) -> bool:
    """Whether a formula stands in for quadrature in some column, unless `exact` is asked for."""
    return any(_formulas(problem, priors, exact=False))


def posterior_means(
    problem: Problem,
    priors: tuple[Prior, ...],
    x: np.ndarray,
    *,
    rows: np.ndarray | None = None,
    exact: bool,
) -> np.ndarray:
    """E[h | x] at targets x, shape (m, d).

    It is the prior mean where no datum has weight, and in a zero cell of an atom column.

    Args:
        problem: the estimator.
        priors: one per column.
        x: the targets.
        rows: the problem's row that each target leaves one unit out of; none by default.
        exact: whether to do without Stirling's formula.
    """
    x = np.asarray(x, float)
    rows = np.full(len(x), -1) if rows is None else np.asarray(rows)
    means = np.tile([prior.mean for prior in priors], (len(x), 1))
    inside = _in_support(problem, x)
    if not inside.any():
        return means
    x, rows = x[inside], rows[inside]
    if all(formula is gamma_stirling for formula in _formulas(problem, priors, exact)):
        log_total, h = _stirling_means(problem, priors, x, rows)
    else:
        log_total, h = _tabled_means(problem, priors, x, rows, exact)
    informed = np.isfinite(log_total)[:, None] & np.isfinite(h) & (h > 0) & ~_at_atom(problem, x)
    low, high = np.transpose([prior.bounds for prior in priors])
    h = np.clip(h, np.nextafter(low, high), np.nextafter(high, low))
    means[inside] = np.where(informed, h, means[inside])
    return means


def _formulas(problem: Problem, priors: tuple[Prior, ...], exact: bool) -> list:
    return [closed_form(k, p, exact) for k, p in zip(problem.kernel.factors, priors, strict=True)]


def _at_atom(problem: Problem, x: np.ndarray) -> np.ndarray:
    return (x == 0) & np.array(problem.kernel.atoms)


def _in_support(problem: Problem, x: np.ndarray) -> np.ndarray:
    continuous = np.array([kernel.kind == "continuous" for kernel in problem.kernel.factors])
    return np.all(np.isfinite(x) & (x >= 0) & (continuous | (x == np.floor(x))), axis=1)


def _stirling_means(
    problem: Problem, priors: tuple[Prior, ...], x: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (log_weights, _, own), _ = leave_out(problem.weights, problem.log_start, rows)
    alpha, beta = np.transpose([(prior.alpha, prior.beta) for prior in priors])
    atoms = problem.kernel.atoms
    return stirling_bandwidths(x, problem.data, log_weights, alpha, beta, atoms, rows, own)


def _tabled_means(
    problem: Problem, priors: tuple[Prior, ...], x: np.ndarray, rows: np.ndarray, exact: bool
) -> tuple[np.ndarray, np.ndarray]:
    log_total, h = np.empty(len(x)), np.empty(x.shape)
    for block, tables, at_x, at_data in _tables(problem, priors, x, exact):
        cells = 2**16 if tables.shape[1] <= 2**16 else max(_TABLE_CELLS, tables.shape[1])
        shared = tuple(pad(table, cells, fill=0) for table in tables)
        weights, _ = leave_out(problem.weights, problem.log_start, rows[block])
        pairs = _look_up, shared, at_x, at_data
        log_total[block], h[block] = in_blocks(weighted_means, *pairs, *weights, columns=x.shape[1])
    return log_total, h


def _look_up(
    tables: tuple[Array, Array], at_x: Array, at_datum: Array
) -> tuple[Array, tuple[Array, ...]]:
    cells = [at_x[..., c] + at_datum[..., c] for c in range(at_x.shape[-1])]
    logs, means = (
        [t.at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False) for cell in cells]
        for t in tables
    )
    return sum(logs[1:], logs[0]), tuple(means)


def _tables(
    problem: Problem, priors: tuple[Prior, ...], x: np.ndarray, exact: bool
) -> Iterator[tuple[np.ndarray, ...]]:
    """For blocks of targets, log M_0 and M_1/M_0 over each column's pairs of distinct values.

    Yields the block's indices, the columns' tables end to end (2, cells), and offsets for the
    targets (block, d) and for the data (n, d) whose sum is a pair's cell in each column.
    """
    values, codes = zip(*(np.unique(c, return_inverse=True) for c in problem.data.T), strict=True)
    at_data = np.column_stack(codes).astype(np.int32)
    pairs = sum(
        len(np.unique(column)) * len(u)
        for column, u, formula in zip(x.T, values, _formulas(problem, priors, exact), strict=True)
        if formula is None
    )
    warn_if_long(200.0 * pairs, f"Quadrature of the bandwidths at {len(x):,} points")
    blocks = _blocks(x, np.lexsort(x.T[::-1]), [len(u) for u in values])
    for block in progress(blocks, "bandwidths"):
        tables: list[np.ndarray] = []
        at_x = np.empty(x[block].shape, np.int32)
        for column, u in enumerate(values):
            targets, code = np.unique(x[block, column], return_inverse=True)
            at_x[:, column] = sum(table.shape[1] for table in tables) + code * len(u)
            tables.append(_table(problem, column, priors[column], targets, u, exact).reshape(2, -1))
        yield block, np.hstack(tables), at_x, at_data


def _blocks(x: np.ndarray, block: np.ndarray, sizes: list[int]) -> list[np.ndarray]:
    """Split the targets until their tables fit in memory; repeated values cost nothing."""
    cells = sum(
        len(np.unique(column)) * size for column, size in zip(x[block].T, sizes, strict=True)
    )
    if cells <= _TABLE_CELLS or len(block) == 1:
        return [block]
    half = 1 << (len(block) - 1).bit_length() - 1  # a power of two wastes no padding
    return _blocks(x, block[:half], sizes) + _blocks(x, block[half:], sizes)


def _table(
    problem: Problem, column: int, prior: Prior, x: np.ndarray, u: np.ndarray, exact: bool
) -> np.ndarray:
    kernel = problem.kernel.factors[column]
    formula = closed_form(kernel, prior, exact)
    log_mass, mean = (
        formula(kernel, prior, x[:, None], u)
        if formula
        else integrated_moments(kernel, prior, x, u)
    )
    if problem.kernel.atoms[column]:
        log_mass[x == 0], log_mass[:, u == 0] = -np.inf, -np.inf
        log_mass[np.ix_(x == 0, u == 0)] = 0
    # A target's common factor cancels, and a huge one would swallow the other columns' terms.
    log_mass = log_mass - np.nan_to_num(log_mass.max(axis=1, keepdims=True), neginf=0)
    return np.stack([log_mass, np.where(log_mass > -np.inf, mean, 0)])
