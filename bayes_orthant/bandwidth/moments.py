"""The posterior of the bandwidths at a target: a mixture over the data.

With M_e(x, u) = ∫ h^e K_{x,h}(u) π(h) dh for each column, datum j has a weight in proportion to
w_j/p(X_j) Π_l M_0(x_l, X_jl), and given j the mean of h_l is M_1/M_0.
"""

from collections.abc import Callable, Iterator, Sequence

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
from bayes_orthant.sums.tiles import weighted_means

Formula = Callable[..., tuple[AnyArray, AnyArray]]
"""log M_0, up to a term free of u, and M_1/M_0, for targets (a, 1) and data (1, b)."""

_BINOMIAL_TERMS = 24  # term j is under 2^j/j! of the first
_TABLE_CELLS = 2**21

Exact = bool | Sequence[bool | None]


def closed_form(kernel: Kernel, prior: Prior, exact: bool) -> Formula | None:
    """The formula for this kernel and prior, if any. With `exact`, Stirling's does not count."""
    if isinstance(prior, InverseGammaPrior) and type(kernel) is kernels.Gamma:
        too_vague = not is_traced(prior) and prior.alpha <= 0.5
        return None if exact or too_vague or prior.bounds[0] else gamma_stirling
    if isinstance(prior, BetaPrior) and prior.bounds == (0, 1):
        formulas: dict[type, Formula] = {kernels.Binomial: binomial, kernels.DiracUniform: dirac}
        return formulas.get(type(kernel))
    return None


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
    return xp.log(xp.where(u == x, b, a / (kernel.classes - 1))), xp.where(u == x, a, a + 1) / (
        a + b + 1
    )


def has_closed_form(problem: Problem, priors: tuple[Prior, ...]) -> bool:
    """Whether a formula stands in for quadrature in some column, unless `exact` is asked for."""
    return set(_formulas(problem, priors, exact=False)) != {integrated_moments}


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
    x, formulas = xp.where(inside, x, data[:1]), _formulas(problem, priors, exact)
    if xp is np and set(formulas) != {gamma_stirling}:
        log_total, h = _tabled_means(problem, priors, formulas, x, rows)
    else:
        quick = _separated_pairs(priors, x, data) if xp is np else None
        general = _pair, (problem.kernel, priors, formulas), x, data
        weights, _ = leave_out(problem.weights, problem.log_start, rows)
        log_total, h = in_blocks(weighted_means, *(quick or general), weights, len(priors))
    at_atom = (x == 0) & np.array([problem.kernel.atoms])
    informed = inside & xp.isfinite(log_total)[:, None] & (h > 0) & ~at_atom
    low, high = np.array([[prior.bounds for prior in priors]], dtype).transpose(2, 0, 1)
    limits = np.finfo(dtype)
    h = xp.clip(h, low + low * limits.eps + limits.tiny, high * (1 - limits.eps))
    return xp.where(informed, h, xp.array([[prior.mean for prior in priors]], dtype))


def _formulas(problem: Problem, priors: tuple[Prior, ...], exact: Exact) -> tuple[Formula, ...]:
    flags = exact if isinstance(exact, Sequence) else [exact] * len(priors)
    formulas: list[Formula] = []
    for kernel, prior, flag in zip(problem.kernel.factors, priors, flags, strict=True):
        formula = closed_form(kernel, prior, bool(flag)) or integrated_moments
        formulas.append(_by_alpha if flag is None and formula is gamma_stirling else formula)
    return tuple(formulas)


def _by_alpha(kernel: Kernel, prior: Prior, x: Array, u: Array) -> tuple[Array, Array]:
    def branch(formula: Formula) -> PyTree:
        return lambda: varying(formula(kernel, prior, x, u), (prior, x, u))

    peaked = prior.least_decay > -0.5
    return lax.cond(peaked, branch(gamma_stirling), branch(integrated_moments))


def _with_atom(log_mass: Arr, x: Arr, u: Arr) -> Arr:
    """Zeros meet only zeros, whatever h."""
    xp, _ = namespace(log_mass)
    return xp.where((x == 0) == (u == 0), xp.where(x == 0, 0, log_mass), -np.inf)


def _pair(shared: PyTree, x: Array, u: Array) -> tuple[Array, tuple[Array, ...]]:
    """A datum's log weight in a target's mixture, and the means of h that it gives."""
    kernel, priors, formulas = shared
    logs, means = [], []
    for c, (factor, prior, formula) in enumerate(
        zip(kernel.factors, priors, formulas, strict=True)
    ):
        log_mass, mean = formula(factor, prior, x[..., c], u[..., c])
        logs.append(_with_atom(log_mass, x[..., c], u[..., c]) if kernel.atoms[c] else log_mass)
        means.append(mean)
    return sum(logs[1:], logs[0]), tuple(means)


@quiet
def _separated_pairs(priors: PyTree, x: np.ndarray, data: np.ndarray) -> tuple | None:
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
    problem: Problem, priors: tuple[Prior, ...], formulas: tuple, x: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`_pair`'s sums on the host, where each formula meets a pair of distinct values only once."""
    log_total, h = np.empty(len(x)), np.empty(x.shape)
    for block, tables, at_x, at_data in _tables(problem, priors, formulas, x):
        cells = 2**16 if tables.shape[1] <= 2**16 else max(_TABLE_CELLS, tables.shape[1])
        shared = tuple(pad(table, cells, fill=0) for table in tables)
        weights, _ = leave_out(problem.weights, problem.log_start, rows[block])
        pairs = _look_up, shared, at_x, at_data
        log_total[block], h[block] = in_blocks(weighted_means, *pairs, weights, x.shape[1])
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
    problem: Problem, priors: tuple[Prior, ...], formulas: tuple, x: np.ndarray
) -> Iterator[tuple[np.ndarray, ...]]:
    """For blocks of targets, log M_0 and M_1/M_0 over each column's pairs of distinct values.

    Yields the block's indices, the columns' tables end to end (2, cells), and offsets for the
    targets (block, d) and for the data (n, d) whose sum is a pair's cell in each column.
    """
    values, codes = zip(*(np.unique(c, return_inverse=True) for c in problem.data.T), strict=True)
    at_data = np.column_stack(codes).astype(np.int32)
    pairs = sum(
        len(np.unique(column)) * len(u)
        for column, u, formula in zip(x.T, values, formulas, strict=True)
        if formula is integrated_moments
    )
    warn_if_long(200.0 * pairs, f"Quadrature of the bandwidths at {len(x):,} points")
    blocks = _blocks(x, np.lexsort(x.T[::-1]), [len(u) for u in values])
    for block in progress(blocks, "bandwidths"):
        tables: list[np.ndarray] = []
        at_x = np.empty(x[block].shape, np.int32)
        for column, u in enumerate(values):
            targets, code = np.unique(x[block, column], return_inverse=True)
            at_x[:, column] = sum(table.shape[1] for table in tables) + code * len(u)
            table = _table(problem, column, priors[column], formulas[column], targets, u)
            tables.append(table.reshape(2, -1))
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
    problem: Problem, column: int, prior: Prior, formula: Formula, x: np.ndarray, u: np.ndarray
) -> np.ndarray:
    log_mass, mean = formula(problem.kernel.factors[column], prior, x[:, None], u[None])
    if problem.kernel.atoms[column]:
        log_mass = _with_atom(log_mass, x[:, None], u[None])
    # A target's common factor cancels, and a huge one would swallow the other columns' terms.
    log_mass = log_mass - np.nan_to_num(log_mass.max(axis=1, keepdims=True), neginf=0)
    return np.stack([log_mass, np.where(log_mass > -np.inf, mean, 0)])
