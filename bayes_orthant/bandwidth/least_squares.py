"""The least-squares cross-validation criterion, and the integral of the squared estimate."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.bumps import Bumps
from bayes_orthant.bandwidth.likelihood import (
    LogLikelihood,
    log_likelihood,
    sums_and_slopes,
    target_rows,
)
from bayes_orthant.bandwidth.limits import column_scale, reference_bandwidths, scaled_bandwidths
from bayes_orthant.errors import FitError
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.arrays import AnyArray, Real, namespace, quiet
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.numerics.control import fixed, in_jax, log_or_nothing, log_sum_exp
from bayes_orthant.numerics.masses import choose, log_total
from bayes_orthant.numerics.quadrature import sobol
from bayes_orthant.sums.dense import log_kernel_matrix
from bayes_orthant.sums.eager import kernel_sum
from bayes_orthant.sums.leave_one_out import leave_out
from bayes_orthant.sums.terms import product
from bayes_orthant.sums.tiles import log_sum

_BLOCK = 256
_MOST_KINKS = 400
_POINTS = 2**14
_DIFFERENCE = 1e-4  # in log h. Unlike autodiff, a difference sees the edge of a support move.

Integral = Callable[[np.ndarray, bool], tuple]
"""From h to ∫f², and to its derivatives in log h if they are asked for."""


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """(2/n) Σ_i f_{-i}(X_i) − ∫f², to be maximised.

    Continuous columns are measured in units of their spread. Otherwise, with atoms, it would add
    probabilities to densities, and its optimum would depend on the data's units.
    """

    likelihood: LogLikelihood
    log_shares: np.ndarray
    integral: Integral

    @quiet
    def value(self, h: np.ndarray) -> float:
        fits = namespace(h)[0].exp(self.likelihood.terms(h) + self.log_shares)
        return 2 * fits.sum() - self.integral(h, False)[0]

    @quiet
    def value_and_gradient(self, h: np.ndarray) -> tuple[float, np.ndarray]:
        terms, slopes = self.likelihood.terms_and_slopes(h)
        fits, (square, square_slopes) = np.exp(terms + self.log_shares), self.integral(h, True)
        return float(2 * fits.sum() - square), (2 * fits @ slopes - square_slopes) / h


def least_squares(problem: Problem) -> LeastSquares:
    """The problem's criterion; a `FitError` if the squared estimate has no finite integral."""
    columns = [_Column(problem, c) for c in range(problem.data.shape[1])]
    integral: Integral
    if problem.start is not None and problem.start.margins is None:
        integral = _Sampled(problem, columns)
    elif in_jax(problem.data):
        integral = partial(_traced, columns)
    else:
        references = reference_bandwidths(problem)
        for column, h, name in zip(columns, references, problem.names, strict=True):
            if column.rule(h)[2] == math.inf:
                raise FitError(
                    f"column {name!r}: the squared estimate has an infinite integral with the "
                    f"{column.kernel.name} kernel and {'this' if problem.start else 'no'} start, "
                    "so LSCV is undefined: use 'likelihood_cv', or another kernel or start"
                )
        integral = partial(_factorised, problem, columns)
    likelihood = log_likelihood(problem)
    log_shares = log_or_nothing(likelihood.weights / problem.weights.sum())
    log_shares += _log_units(columns, problem.data[likelihood.rows])
    return LeastSquares(likelihood, log_shares, integral)


class _Column:
    """One column's distinct values, and a quadrature rule for functions of its target."""

    def __init__(self, problem: Problem, column: int):
        self.kernel, self.atom = problem.kernel.factors[column], problem.kernel.atoms[column]
        xp, _ = namespace(problem.data)
        self.values, self.shares = problem.data[:, column], problem.weights / problem.weights.sum()
        if xp is np:
            self.values, self.codes = np.unique(self.values, return_inverse=True)
            self.shares = np.bincount(self.codes, self.shares)
        self.spread = column_scale(problem, column).spread
        self.log_unit = xp.log(self.spread) if self.kernel.kind == "continuous" else 0.0
        margins = None if problem.start is None else problem.start.margins
        self.margin = None if margins is None else margins[column]
        self.smooth = (self.values > 0) | (not self.atom)
        self.log_start = xp.where(self.smooth, self._log_start(self.values), 0)

    def rule(self, h: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The nodes that matter, their log weights, and the log of ∫f² for this column alone."""
        axis = self.axis(h)
        log_weights = np.where(self.smooth, np.log(self.shares) - self.log_start, -np.inf)
        kernel, x, data = ProductKernel((self.kernel,)), axis.nodes[:, None], self.values[:, None]
        log_sums = kernel_sum(kernel, x, data, np.array([h]), log_weights)
        log_density = self._log_start(axis.nodes) + log_sums
        masses = axis.log_masses(2 * log_density)
        total = float(log_total(masses))
        keep = masses > total - 30
        return axis.nodes[keep], (masses[keep] - 2 * log_density[keep]), total + self.log_unit

    def axis(self, h: float) -> Axis:
        kernel = self.kernel
        centres = self.values[self.values > 0] if self.values.any() else np.ones(1)
        widths = np.minimum(kernel.width(centres, np.asarray(h)), self.spread)
        kinks = kernel.kinks(centres, np.asarray(h))
        if len(kinks) > _MOST_KINKS:  # their errors then average out on a finer rule
            kinks, widths = np.empty(0), widths / 4
        return Axis.covering(kernel.kind, centres, widths, kinks, getattr(kernel, "classes", None))

    def drawn(self, parents: np.ndarray, levels: np.ndarray, h: float) -> tuple[AnyArray, ...]:
        """A quantile of each parent's bump, and the log mass of every row's."""
        if in_jax(self.values):
            bumps = Bumps(self.kernel, self.values, h, self.margin)
            points = bumps.quantiles(jnp.asarray(parents), jnp.asarray(levels))
            return points, jnp.nan_to_num(bumps.log_moments(), neginf=0)
        axis, top = self.axis(h), self.values[-1]
        near = axis.nodes <= top + 10 * self.kernel.width(top, h) + self.spread
        masses = self.log_kernels(axis.nodes[near], h) + axis.log_weights[near]
        totals, codes = np.nan_to_num(log_total(masses), neginf=0), self.codes[parents]
        drawn = choose(np.exp(masses - totals[:, None]), codes, levels)[0]
        return axis.nodes[drawn] * self.smooth[codes], totals[self.codes]

    def factor(self, h: float) -> np.ndarray:
        """F, shape (values, nodes), with F Fᵀ the integrals of products of two data's terms."""
        nodes, log_weights, total = self.rule(h)
        if total == math.inf:
            return np.full((len(self.values), 1), np.inf)
        logs = self.log_kernels(nodes, h) - self.log_start[:, None]
        logs += self._log_start(nodes) + (log_weights + self.log_unit) / 2
        return np.column_stack([np.exp(logs), ~self.smooth])

    def gram(self, factor: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """F Fᵀ between some of the problem's rows and all of them."""
        return (factor[self.codes[rows]] @ factor.T).take(self.codes, axis=1)

    def log_kernels(self, nodes: np.ndarray, h: float) -> np.ndarray:
        """log K at each value and node; -inf for an atom."""
        logs = log_kernel_matrix(self.kernel, nodes, self.values, h).T
        logs[~self.smooth] = -np.inf
        return logs

    def _log_start(self, x: np.ndarray) -> np.ndarray:
        return 0 * x if self.margin is None else self.margin.logpdf(x)


def _log_units(columns: list[_Column], x: np.ndarray) -> np.ndarray:
    """The log of the factor that puts a density at x into units of the columns' spreads."""
    units = [((x[:, j] > 0) | (not c.atom)) * c.log_unit for j, c in enumerate(columns)]
    return sum(units[1:], units[0])


def _factorised(
    problem: Problem, columns: list[_Column], h: np.ndarray, slopes: bool
) -> tuple[float, np.ndarray | None]:
    """∫f² = Σ_ij w_i w_j Π_l G_l(i, j), where the start's columns are independent."""
    if len(columns) == 1 and not slopes:
        atom = columns[0].shares[~columns[0].smooth].sum()
        return atom**2 + np.exp(columns[0].rule(h[0])[2]), None
    factors = list(map(_Column.factor, columns, h))
    moves = [_DIFFERENCE, -_DIFFERENCE] if slopes else []
    moved = [list(map(_Column.factor, columns, h * np.exp(move))) for move in moves]
    (rows, weights), shares = target_rows(problem), problem.weights / problem.weights.sum()
    total, changes = 0.0, np.zeros(len(h))
    for first in range(0, len(rows), _BLOCK):
        some, own = rows[first : first + _BLOCK], weights[first : first + _BLOCK] / weights.sum()
        grams = [column.gram(factor, some) for column, factor in zip(columns, factors, strict=True)]
        total += own @ math.prod(grams) @ shares
        for c, (up, down) in enumerate(zip(*moved, strict=True)):
            change = columns[c].gram(up, some) - columns[c].gram(down, some)
            changes[c] += own @ math.prod(grams[:c] + grams[c + 1 :], start=change) @ shares
    return total, changes / (2 * _DIFFERENCE)


def _traced(columns: list[_Column], h: np.ndarray, slopes: bool) -> tuple[Array, None]:
    """`_factorised` within fixed shapes. Its derivatives are JAX's to take."""
    shares, factors, finite = jnp.asarray(columns[0].shares), [], jnp.array(True)
    for column, bandwidth in zip(columns, h, strict=True):
        bumps = Bumps(column.kernel, column.values, bandwidth, column.margin)
        nodes, log_weights, edges = bumps.shared_rule(min(48 + len(shares) // 8, 256))
        logs = bumps.log_values(nodes[None]) + (log_weights[None] + column.log_unit) / 2
        factors.append(jnp.exp(logs))
        masses = product(shares, factors[-1]) ** 2
        finite &= edges is None or masses[-1] < 1e-6 * masses.sum()
    total = masses.sum()
    if len(factors) > 1:
        log_shares = log_or_nothing(shares)
        sums = log_sum(_log_gram, None, factors, factors, log_shares)
        total = jnp.exp(log_sum_exp(sums + log_shares))
    return jnp.where(finite, total, jnp.inf), None


def _log_gram(_: None, targets: list[Array], sources: list[Array]) -> Array:
    gram = math.prod(product(a[:, 0], b[0].T) for a, b in zip(targets, sources, strict=True))
    return jnp.log(gram + jnp.finfo(targets[0].dtype).tiny ** 0.4)


class _Sampled:
    """∫f² by importance sampling at fixed Sobol points, drawn from an oversmoothed estimate."""

    def __init__(self, problem: Problem, columns: list[_Column]):
        assert problem.start is not None
        xp, self.problem = namespace(problem.data)[0], problem
        wide = scaled_bandwidths(problem, np.array([1.5]))[0]
        levels = xp.asarray(sobol(_POINTS, len(columns) + 1).T, wide.dtype)
        shares = problem.weights / problem.weights.sum()
        parents = xp.searchsorted(xp.cumsum(shares), levels[0] * (1 - 1e-6))
        drawn = map(_Column.drawn, columns, [parents] * len(wide), levels[1:], wide)
        x, totals = zip(*drawn, strict=True)
        self.x, log_weights = xp.stack(x, axis=1), log_or_nothing(shares) - sum(totals)
        log_proposal = fixed(kernel_sum(problem.kernel, self.x, problem.data, wide, log_weights))
        log_start = problem.start.logpdf(self.x, problem.kernel.atoms)
        self.log_weights = (
            2 * (log_start - xp.log(problem.weights.sum()))
            + _log_units(columns, self.x)
            - xp.where(log_proposal > -np.inf, log_proposal, np.inf)
            - math.log(_POINTS)
        )

    def __call__(self, h: np.ndarray, slopes: bool) -> tuple[Real, np.ndarray | None]:
        problem = self.problem
        weights, _ = leave_out(problem.weights, problem.log_start, np.full(len(self.x), -1))
        if in_jax(h):
            log_sums = kernel_sum(problem.kernel, self.x, problem.data, h, weights.log_weights)
            return jnp.exp(2 * log_sums + self.log_weights).sum(), None
        log_sums, means = sums_and_slopes(problem, self.x, h, weights)
        terms = np.exp(2 * log_sums + self.log_weights)
        return terms.sum(), 2 * terms @ means
