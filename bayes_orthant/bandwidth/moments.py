"""The posterior of the bandwidths at a target: a mixture over the data.

With M_e(x, u) = ∫ h^e K_{x,h}(u) π(h) dh for each column, datum j has a weight in proportion to
w_j/p(X_j) Π_l M_0(x_l, X_jl), and given j the mean of h_l is M_1/M_0.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PyTree
from scipy.special import kl_div, xlogy

from bayes_orthant import kernels
from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.priors import BetaPrior, InverseGammaPrior, Prior
from bayes_orthant.bandwidth.quadrature import integrated_moments
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.separated import LARGEST_TERM
from bayes_orthant.numerics.arrays import AnyArray, Arr, is_traced, namespace, quiet
from bayes_orthant.numerics.control import varying
from bayes_orthant.numerics.elementary import quick_log
from bayes_orthant.numerics.progress import progress, warn_if_long
from bayes_orthant.numerics.special import deviance
from bayes_orthant.sums.blocks import in_blocks, pad
from bayes_orthant.sums.leave_one_out import leave_out
from bayes_orthant.sums.terms import Pair
from bayes_orthant.sums.tiles import weighted_means

Formula = Callable[..., tuple[AnyArray, AnyArray]]
"""log M_0, up to a term free of u, and M_1/M_0, for targets (a, 1) and data (1, b)."""

_BINOMIAL_TERMS = 24  # term j is under 2^j/j! of the first
_TABLE_CELLS = 2**21

Exact = bool | Sequence[bool | None]


class _Column(NamedTuple):
    kernel: Kernel
    atom: bool
    prior: Prior
    formula: Formula


def formula_for(kernel: Kernel, prior: Prior, exact: bool | None) -> Formula:
    """The closed form for this kernel and prior, or else quadrature; see `posterior_means`."""
    if isinstance(prior, InverseGammaPrior) and type(kernel) is kernels.Gamma:
        too_vague = not is_traced(prior) and prior.alpha <= 0.5
        if not (exact or too_vague or prior.bounds[0]):
            return _by_alpha if exact is None else gamma_stirling
    if isinstance(prior, BetaPrior) and prior.bounds == (0, 1):
        formulas: dict[type, Formula] = {kernels.Binomial: binomial, kernels.DiracUniform: dirac}
        return formulas.get(type(kernel), integrated_moments)
    return integrated_moments


@quiet
def gamma_stirling(kernel: Kernel, prior: InverseGammaPrior, x: Arr, u: Arr) -> tuple[Arr, Arr]:
    """With Stirling's formula for Γ(1 + x/h), a pair's posterior is inverse-gamma again.

    Its shape is s = α + ½ and its scale B = β + x log(x/u) + u − x, and M_0 is in proportion to
    B⁻ˢ. At x = 0, s = α + 1 and B = β + u.
    """
    xp, _ = namespace(x, u)
    target, datum = xp.where(x > 0, x, 1), xp.where(u > 0, u, 1)
    log: Callable
    if xp is np:
        ratio, log = (datum - target) / target, np.log
        gap = np.where(abs(ratio) < 0.5, target * (ratio - np.log1p(ratio)), kl_div(target, datum))
    else:
        gap, log = deviance(target, datum), quick_log
    shape = prior.alpha + xp.where(x > 0, 0.5, 1).astype(x.dtype)
    scale = 1 + xp.where(x > 0, gap, u) * (1 / prior.beta)
    log_mass = xp.where((u == 0) & (x > 0), -np.inf, -shape * log(scale))
    return log_mass, scale * (prior.beta / (shape - 1))


def binomial(kernel: Kernel, prior: BetaPrior, x: Arr, u: Arr) -> tuple[Arr, Arr]:
    """Expand (x + h)^u in powers h^j, each of which makes a beta integral."""
    (xp, special), possible = namespace(x, u), u <= x + 1
    u = xp.where(possible, u, 0)
    a, b = prior.alpha + u * (x == 0), prior.beta + (x + 1 - u)
    term, mass, moment = xp.ones_like(u), 0.0, 0.0
    inverse = (x > 0) / xp.maximum(x, 1)
    for j in range(_BINOMIAL_TERMS):
        mass = mass + term
        term = term * (a + j) / (a + b + j)
        moment = moment + term
        term = term * (u - j) * (inverse / (j + 1))
    log = special.betaln(a, b) - special.betaln(u + 1, x + 2 - u) + u * xp.log(xp.maximum(x, 1))
    return xp.where(possible, log + xp.log(mass), -np.inf), xp.divide(moment, mass)


def dirac(kernel: kernels.DiracUniform, prior: BetaPrior, x: Arr, u: Arr) -> tuple[Arr, Arr]:
    """The kernel is linear in h, so a pair's posterior is a beta distribution again."""
    assert kernel.classes is not None
    xp, a, b = namespace(x, u)[0], prior.alpha, prior.beta
    mean = xp.where(u == x, a, a + 1) / (a + b + 1)
    return xp.log(xp.where(u == x, b, a / (kernel.classes - 1))), mean


def has_closed_form(problem: Problem, priors: tuple[Prior, ...]) -> bool:
    """Whether a formula stands in for quadrature in some column, unless `exact` is asked for."""
    return any(c.formula is not integrated_moments for c in _columns(problem, priors, False))


def posterior_means(
    problem: Problem,
    priors: tuple[Prior, ...],
    x: Float[AnyArray, "m d"],
    *,
    rows: Int[AnyArray, " m"] | None = None,
    exact: Exact,
) -> Float[np.ndarray, "m d"]:
    """E[h | x] at the targets; inf where it diverges.

    It is `prior.mean` where no datum has weight, and in a zero cell of an atom column.

    Args:
        rows: the problem's row that each target leaves one unit out of; none by default.
        exact: whether to do without Stirling's formula, in all columns or in each. None leaves
            that to a traced α, since the formula needs α > ½.
    """
    xp, _ = namespace(problem.data, x)
    data = xp.asarray(problem.data)
    x, dtype = xp.asarray(x, data.dtype), data.dtype
    if not len(x):
        return x
    rows = xp.full(len(x), -1) if rows is None else xp.asarray(rows)
    inside = problem.kernel.in_support(x)[:, None]
    x, columns = xp.where(inside, x, data[:1]), _columns(problem, priors, exact)
    if xp is np and any(column.formula is not gamma_stirling for column in columns):
        log_total, h = _tabled_means(problem, columns, x, rows)
    else:
        quick = _separated_pairs(priors, x, data) if xp is np else None
        pairs: tuple[Pair, PyTree, PyTree, PyTree] = quick or (_pair, columns, x, data)
        weights, _ = leave_out(problem.weights, problem.log_start, rows)
        log_total, h = in_blocks(weighted_means, *pairs, weights, columns=len(priors))
    at_atom = (x == 0) & np.array([problem.kernel.atoms])
    informed = inside & xp.isfinite(log_total)[:, None] & (h > 0) & ~at_atom
    low, high = np.array([[prior.bounds for prior in priors]], dtype).transpose(2, 0, 1)
    limits = np.finfo(dtype)
    h = xp.clip(h, low + low * limits.eps + limits.tiny, high * (1 - limits.eps))
    return xp.where(informed, h, xp.array([[prior.mean for prior in priors]], dtype))


def _columns(problem: Problem, priors: tuple[Prior, ...], exact: Exact) -> list[_Column]:
    flags = exact if isinstance(exact, Sequence) else [exact] * len(priors)
    kernels, atoms = problem.kernel.factors, problem.kernel.atoms
    return list(map(_Column, kernels, atoms, priors, map(formula_for, kernels, priors, flags)))


def _by_alpha(kernel: Kernel, prior: Prior, x: Array, u: Array) -> tuple[Array, Array]:
    def branch(formula: Formula) -> PyTree:
        return lambda: varying(formula(kernel, prior, x, u), (prior, x, u))

    peaked = prior.least_decay > -0.5
    return lax.cond(peaked, branch(gamma_stirling), branch(integrated_moments))


def _moments(column: _Column, x: AnyArray, u: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The column's formula. With an atom, zeros meet only zeros, whatever h."""
    xp, (log_mass, mean) = namespace(x, u)[0], column.formula(column.kernel, column.prior, x, u)
    if column.atom:
        log_mass = xp.where((x == 0) == (u == 0), xp.where(x == 0, 0, log_mass), -np.inf)
    return log_mass, mean


def _pair(columns: list[_Column], x: Array, u: Array) -> tuple[Array, tuple[Array, ...]]:
    """A datum's log weight in a target's mixture, and the means of h that it gives."""
    moments = (_moments(column, x[..., c], u[..., c]) for c, column in enumerate(columns))
    logs, means = zip(*moments, strict=True)
    return sum(logs[1:], logs[0]), means


@quiet
def _separated_pairs(
    priors: PyTree, x: np.ndarray, data: np.ndarray
) -> tuple[Pair, None, PyTree, PyTree] | None:
    """Away from zeros and from cancellation, Stirling's B/β is a product and two additions."""
    alpha, beta = np.transpose([(prior.alpha, prior.beta) for prior in priors])
    a, z, shape = x / beta, data / beta, alpha + np.where(x > 0, 0.5, 1.0)
    if not (np.all(abs(np.log(z)) * np.maximum(z, 1) < LARGEST_TERM / 10) and np.all(a < 1e300)):
        return None
    targets = zip(a.T, (1 + xlogy(a, a) - a).T, shape.T, (beta / (shape - 1)).T, strict=True)
    return _separated_pair, None, tuple(targets), tuple(zip(np.log(z).T, z.T, strict=True))


def _separated_pair(_: None, target: PyTree, source: PyTree) -> tuple[Array, tuple[Array, ...]]:
    logs, means = [], []
    for (a, offset, shape, unit), (log_z, z) in zip(target, source, strict=True):
        scale = offset + z - a * log_z
        logs.append(-shape * quick_log(scale))
        means.append(unit * scale)
    return sum(logs[1:], logs[0]), tuple(means)


def _tabled_means(
    problem: Problem, columns: list[_Column], x: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`_pair`'s sums on the host, where each formula meets a pair of distinct values only once."""
    values, codes = zip(*(np.unique(c, return_inverse=True) for c in problem.data.T), strict=True)
    sizes, at_data = np.array([len(u) for u in values]), np.column_stack(codes).astype(np.int32)
    integrated = [column.formula is integrated_moments for column in columns]
    pairs = _cells(x, sizes * integrated)
    warn_if_long(200.0 * pairs, f"Quadrature of the bandwidths at {len(x):,} points")
    log_total, h = np.empty(len(x)), np.empty(x.shape)
    for block in progress(_blocks(x, np.lexsort(x.T[::-1]), sizes), "bandwidths"):
        # The columns' tables lie end to end, and a pair's cell in each is at_x + at_data.
        tables, at_x = np.empty((2, 0)), np.empty(x[block].shape, np.int32)
        for c, u in enumerate(values):
            targets, code = np.unique(x[block, c], return_inverse=True)
            at_x[:, c] = tables.shape[1] + code * len(u)
            tables = np.hstack([tables, _table(columns[c], targets, u)])
        cells = 2**16 if tables.shape[1] <= 2**16 else max(_TABLE_CELLS, tables.shape[1])
        shared = tuple(pad(table, cells, fill=0) for table in tables)
        weights, _ = leave_out(problem.weights, problem.log_start, rows[block])
        look_ups = _look_up, shared, at_x, at_data
        log_total[block], h[block] = in_blocks(weighted_means, *look_ups, weights, len(columns))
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


def _cells(x: np.ndarray, sizes: Int[np.ndarray, " d"]) -> int:
    """The pairs of a target's and a datum's distinct values, if the data have so many of them."""
    return int(sizes @ [len(np.unique(column)) for column in x.T])


def _blocks(x: np.ndarray, block: np.ndarray, sizes: Int[np.ndarray, " d"]) -> list[np.ndarray]:
    """Split the targets until their tables fit in memory; repeated values cost nothing."""
    if _cells(x[block], sizes) <= _TABLE_CELLS or len(block) == 1:
        return [block]
    half = 1 << (len(block) - 1).bit_length() - 1  # a power of two wastes no padding
    return _blocks(x, block[:half], sizes) + _blocks(x, block[half:], sizes)


def _table(column: _Column, x: np.ndarray, u: np.ndarray) -> Float[np.ndarray, "2 cells"]:
    log_mass, mean = _moments(column, x[:, None], u[None])
    # A target's common factor cancels, and a huge one would swallow the other columns' terms.
    log_mass = log_mass - np.nan_to_num(log_mass.max(axis=1, keepdims=True), neginf=0)
    return np.stack([log_mass, np.where(log_mass > -np.inf, mean, 0)]).reshape(2, -1)
