"""The named estimator from data to density, moments and draws, with no step on the host.

Its rules have a fixed size. Where the density is a mixture of products of bumps, its integrals are
theirs. Otherwise such a mixture guides a cubature.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bayes_orthant.bandwidth import as_selector
from bayes_orthant.bandwidth.arguments import (
    KernelSpec,
    check_whole,
    checked_bandwidths,
    checked_data,
    checked_weights,
    chosen_by,
    float_type,
    is_function,
    kernel_under,
    numbered,
)
from bayes_orthant.bandwidth.base import Problem, Selection, Selector
from bayes_orthant.bandwidth.bumps import Bumps, Rule
from bayes_orthant.bandwidth.joint_bumps import JointBumps, points_for
from bayes_orthant.data import padded
from bayes_orthant.estimate.as_start import as_start
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.density import KernelDensity
from bayes_orthant.estimate.named import Bandwidth
from bayes_orthant.kernels.joint import Classical
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.arrays import add_logs
from bayes_orthant.numerics.control import fixed, log_or_nothing, log_sum_exp, repeat, select
from bayes_orthant.numerics.matrices import diagonal, is_definite
from bayes_orthant.numerics.quadrature import ORDER, mass_below, sobol
from bayes_orthant.starts import fit_start
from bayes_orthant.sums.devices import on_any_device
from bayes_orthant.sums.terms import product

_SOBOL_POINTS = 2**15
_METROPOLIS_STEPS = 64
_DOUBTFUL = 2e-3  # the error in a known mass at which a shared rule is not to be trusted


@on_any_device
@eqx.filter_jit
def log_raw(f: KernelDensity, x: Float[Array, "m d"], hold: bool = True) -> Float[Array, " m"]:
    """log f at any points, with finite gradients outside the support too."""
    inside = f.kernel.in_support(x)
    outside = jnp.where(jnp.isnan(x).any(axis=1), jnp.nan, -jnp.inf)
    logs = f.log_density(jnp.where(inside[:, None], x, fixed(f.data[:1])), hold)
    return jnp.where(inside, logs, outside.astype(logs.dtype))


def log_mass(f: KernelDensity) -> Float[Array, ""]:
    """log C_n; NaN where quadrature has failed."""
    if f.joint_bumps is not None:
        return log_sum_exp(_log_joint_terms(f, f.joint_bumps))
    return log_sum_exp(log_terms(f) if f.is_mixture else _cubature(f)[1])


@on_any_device
@eqx.filter_jit
def moment(f: KernelDensity, power: int) -> Float[Array, " d"]:
    """The mean of each column to this power, under f/C_n."""
    if not f.is_mixture:
        x, logs = _cubature(f)
        return product(jax.nn.softmax(logs), jnp.where(logs[:, None] > -jnp.inf, x, 0) ** power)
    moments = [log_sum_exp(log_terms(f, column, power)) for column in range(f.data.shape[1])]
    return jnp.exp(jnp.stack(moments) - log_mass(f))


@on_any_device
@eqx.filter_jit
def cdf(f: KernelDensity) -> Partial:
    """The distribution function of a single column, which holds its table."""
    rule, sound = _rule(f, 0, panels=min(64 + 4 * len(f.data), 1024))
    masses = jax.nn.softmax(log_raw(f, rule.nodes[:, None]) + rule.log_weights)
    return Partial(_below, rule, jnp.where(sound, masses, jnp.nan))


@on_any_device
@eqx.filter_jit
def sample(f: KernelDensity, key: Array, size: int) -> Float[Array, "size d"]:
    """Draws, without a gradient. Where f is no mixture, each ends its own Metropolis chain."""
    f, (_, d), dtype = fixed(f), f.data.shape, f.data.dtype
    uniform = partial(jax.random.uniform, dtype=dtype, minval=jnp.finfo(dtype).eps)
    if f.is_mixture:
        return _quantiles(f, log_terms(f), uniform(key, (size, 1 + d)))
    if (bumps := f.joint_bumps) is None:
        guide, log_shares = _guide(f)

        def proposals(levels: Array) -> tuple[Array, Array]:
            there = _quantiles(f, log_shares, levels)
            return there, log_raw(f, there) - guide.log_density(there)
    else:
        # Each chain keeps to one term, whose chance is known.
        key, choosing = jax.random.split(key)
        terms = _terms_at(_log_joint_terms(f, bumps), uniform(choosing, (size,)))
        own = jnp.asarray(f.data)[terms], jnp.asarray(f.matrices)[terms % len(f.matrices)]

        def proposals(levels: Array) -> tuple[Array, Array]:
            there, log_ratios = jax.vmap(bumps.offers)(*own, levels[:, None, 1:])
            return there[:, 0], log_ratios[:, 0]

    def offer(step: Array, chains: tuple[Array, Array]) -> tuple[Array, Array]:
        _, log_ratio = chains  # each chain's point, and the log of f over its guide there
        levels = uniform(jax.random.fold_in(key, step), (size, 2 + d))
        there, offered = proposals(levels[:, 1:])
        return select(log_ratio + jnp.log(levels[:, 0]) > offered, chains, (there, offered))

    nowhere = jnp.zeros((size, d), dtype), jnp.full(size, -jnp.inf, dtype)
    return repeat(offer, _METROPOLIS_STEPS, nowhere)[0]


def log_terms(
    f: KernelDensity, weighed_by: int | None = None, power: int = 0
) -> Float[Array, " n"]:
    """The log mass of each term of the mixture, or its moment in one column."""
    logs = (
        Bumps(*column).log_moments(power * (c == weighed_by)) for c, column in enumerate(f.columns)
    )
    return add_logs([jnp.asarray(f.log_weights), *logs])


def _log_joint_terms(f: KernelDensity, bumps: JointBumps) -> Float[Array, " n"]:
    masses = bumps.log_masses(jnp.asarray(f.data), f.matrices, points_for(len(f.data)))
    return add_logs([jnp.asarray(f.log_weights), masses])


def _terms_at(log_shares: Float[Array, " n"], levels: Float[Array, " m"]) -> Array:
    upper = jnp.cumsum(jax.nn.softmax(log_shares))
    return jnp.searchsorted(upper, levels * upper[-1])


def _quantiles(
    f: KernelDensity, log_shares: Float[Array, " n"], levels: Float[Array, "m d+1"]
) -> Float[Array, "m d"]:
    """Points of the mixture whose terms have these shares. The first level picks the term."""
    terms, pairs = _terms_at(log_shares, levels[:, 0]), zip(f.columns, levels.T[1:], strict=True)
    return jnp.stack([Bumps(*column).quantiles(terms, level) for column, level in pairs], axis=1)


def _guide(f: KernelDensity) -> tuple[KernelDensity, Float[Array, " n"]]:
    """A mixture like f, of mass 1, in which each datum keeps its own weight; and those weights."""
    logs = log_terms(f)
    log_shares = jax.nn.log_softmax(jnp.where(jnp.isfinite(logs), f.log_weights, -jnp.inf))
    log_scales = log_shares - jnp.where(jnp.isfinite(logs), logs, 0)
    guide = replace(f.by_columns, log_weights=f.log_weights + log_scales, local=None)
    if f.start is not None:
        start = f.start.independent()
        guide = replace(guide, start=start, log_start=start.logpdf(f.data))
    return guide, log_shares


def _rule(f: KernelDensity, column: int, panels: int) -> tuple[Rule, Bool[Array, ""]]:
    """A column's shared rule, and whether it finds the masses of some bumps."""
    held = None if f.local is None else f.local.hold_at[column, None]
    rule = Bumps(*f.columns[column]).shared_rule(panels, held)
    some = fixed(Bumps(*f.terms(slice(None, None, 1 + len(f.data) // 64)).columns[column]))
    nodes, log_weights, _ = fixed(rule)
    known = some.log_moments()
    found = log_sum_exp(some.log_values(nodes[None]) + log_weights[None])
    errors = jnp.where(known > -jnp.inf, abs(jnp.expm1(found - known)), 0)
    return rule, errors.mean() < _DOUBTFUL


def _cubature(f: KernelDensity) -> tuple[Float[Array, "k d"], Float[Array, " k"]]:
    """Points and log masses: a grid in one or two columns, and beyond a Sobol sample."""
    n, d = f.data.shape
    if f.joint_bumps is not None:
        points, masses = f.joint_bumps.cloud(jnp.asarray(f.data), f.matrices, points_for(n))
        return jnp.reshape(points, (-1, d)), jnp.ravel(masses + f.log_weights[:, None])
    if d > 2 or (d == 2 and f.is_sampled):
        guide, log_shares = _guide(fixed(f))
        x = _quantiles(guide, log_shares, jnp.asarray(sobol(_SOBOL_POINTS, 1 + d), f.data.dtype))
        log_guide = guide.log_density(x)
        logs = log_raw(f, x) - log_guide - math.log(_SOBOL_POINTS)
        return x, jnp.where(log_guide > -jnp.inf, logs, -jnp.inf)
    counts = [kernel.kind == "count" for kernel in f.kernel.factors]
    panels = [64 + min(n, 192)] if d == 1 else [12 if count else 40 for count in counts]
    rules, sound = zip(*map(partial(_rule, f), range(d), panels), strict=True)
    x, log_weights = (_tensor([rule[part] for rule in rules]) for part in (0, 1))
    logs = _on_grid(f, rules, x) if d == 2 and f.is_separable else log_raw(f, x)
    logs = add_logs([logs, log_weights.sum(axis=1)])
    return x, jnp.where(jnp.stack(sound).all(), logs, jnp.nan)


def _on_grid(f: KernelDensity, rules: tuple[Rule, ...], x: Array) -> Array:
    """log f at the points x of a grid in two columns, as a product of the columns' factors."""
    half = (f.log_weights - f.log_start)[:, None] / 2
    factors, tops = [], []
    for column, rule in zip(f.columns, rules, strict=True):
        logs = Bumps(*column._replace(margin=None)).log_values(rule.nodes[None]) + half
        tops.append(jnp.nan_to_num(fixed(logs.max(axis=0)), neginf=0))
        factors.append(jnp.exp(logs - tops[-1][None]))
    sums = product(factors[0].T, factors[1])
    sums = jnp.where(sums > jnp.finfo(x.dtype).tiny ** 0.8, sums, 0)
    logs = (log_or_nothing(sums) + tops[0][:, None] + tops[1][None]).ravel()
    return logs if f.start is None else add_logs([logs, f.start.logpdf(x)])


@on_any_device
@jax.jit
def _below(rule: Rule, masses: Float[Array, " k"], x: Float[Array, " m"]) -> Float[Array, " m"]:
    """P(X ≤ x) from masses at the nodes of a rule, at a cost that hardly grows with it."""
    nodes, log_weights, edges = rule
    if edges is None:
        # A node's mass is spread over the counts that it stands for.
        ends = jnp.append(0, jnp.cumsum(jnp.exp(log_weights))) + nodes[0]
        return jnp.interp(jnp.floor(x) + 1, ends, jnp.append(0, jnp.cumsum(masses)))
    masses = masses.reshape(-1, ORDER)
    below = jnp.append(0, jnp.cumsum(masses.sum(axis=1)))
    inside = jnp.clip(x, edges[0], edges[-1])
    panel = jnp.clip(jnp.searchsorted(edges, inside) - 1, 0, len(masses) - 1)
    low, high = edges[panel], edges[panel + 1]
    length = jnp.log1p((high - low) / low)
    place = jnp.log1p((inside - low) / low) / jnp.where(length > 0, length, 1)
    values = jnp.minimum(below[panel] + mass_below(masses[panel], place), 1)
    return jnp.where(x <= edges[0], 0 * values, jnp.where(x >= edges[-1], 0 * values + 1, values))


def _tensor(axes: list[Array]) -> Array:
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


class TracedFit(NamedTuple):
    """An estimate, and what a user reads off it.

    Attributes:
        log_divisor: what `log_prob` takes off the raw estimate; NaN if the input was unusable.
    """

    density: KernelDensity
    bandwidths: Float[Array, "*n d"]
    log_normalizer: Float[Array, ""]
    log_divisor: Float[Array, ""]
    converged: Bool[Array, ""]


def fit_traced(
    data: ArrayLike,
    kernel: KernelSpec,
    start: object,
    bandwidth: Bandwidth,
    weights: ArrayLike | None,
    normalize: bool,
) -> TracedFit:
    """Check what can be checked, which is shapes and any values that are not traced, and fit."""
    rows, dtype = checked_data(data), float_type(data)
    counts = checked_weights(weights, len(rows))
    if is_function(bandwidth):
        bandwidth = chosen_by(bandwidth, rows, None if weights is None else counts)
    product = kernel_under(kernel, bandwidth, rows.shape[1])
    check_whole(product, rows)
    choice: Selector | np.ndarray
    if isinstance(bandwidth, str | Selector | type):
        choice = as_selector(bandwidth).for_jit(dtype)
    else:
        choice = checked_bandwidths(product, len(rows), cast(ArrayLike, bandwidth)).astype(dtype)
    start = jax.tree.map(lambda one: as_start(one) if isinstance(one, Estimate) else one, start)
    return _fit(product, rows.astype(dtype), counts.astype(dtype), start, choice, normalize)


@on_any_device
@eqx.filter_jit
def _fit(
    kernel: ProductKernel,
    values: Float[np.ndarray, "n d"],
    counts: Float[np.ndarray, " n"],
    start: object,
    bandwidth: Selector | Float[np.ndarray, "*n d"],
    normalize: bool,
) -> TracedFit:
    data, weights = jnp.asarray(values), padded.frequencies(jnp.asarray(counts))
    if isinstance(bandwidth, Selector):
        rows, totals, index = padded.collapse(data, weights)
        problem = _pose(kernel, rows, totals, start)
        selection = bandwidth.select(problem)
        bandwidths = selection.at(jnp.where(weights > 0, index, -1), problem.weights)
    else:
        rows = jnp.where(weights[:, None] > 0, data, fixed(data[jnp.argmax(weights)])[None])
        problem, bandwidths = _pose(kernel, rows, weights, start), bandwidth
        selection = Selection("global" if bandwidth.ndim == kernel.rank else "adaptive", bandwidth)
        if isinstance(kernel.joint, Classical) and bandwidth.ndim == 2:
            bandwidths = diagonal(bandwidth) ** 0.5
    selection = replace(selection, converged=jnp.asarray(selection.converged))
    density = KernelDensity.of(problem, selection)
    usable = jnp.all((kernel.in_support(data) | (weights == 0)) & (weights >= 0))
    usable &= jnp.isfinite(problem.log_start).all() & (weights.sum() > 0)
    usable &= _in_range(kernel, jnp.asarray(selection.values))
    log_normalizer = jnp.where(usable, log_mass(density), jnp.nan)
    log_divisor = log_normalizer if normalize else jnp.zeros_like(log_normalizer)
    usable &= jnp.isfinite(log_divisor)
    log_divisor, converged = jnp.where(usable, log_divisor, jnp.nan), usable & selection.converged
    return TracedFit(density, jnp.asarray(bandwidths), log_normalizer, log_divisor, converged)


def _in_range(kernel: ProductKernel, h: Array) -> Bool[Array, ""]:
    if kernel.joint is not None:
        return is_definite(h).all()
    low, high = np.transpose([factor.bandwidth_range for factor in kernel.factors])
    h = jnp.atleast_2d(h)
    return jnp.all((h > low[None]) & (h <= high[None]) & (h < jnp.inf))


def _pose(kernel: ProductKernel, rows: Array, weights: Array, start: object) -> Problem:
    steps = jnp.stack([padded.resolution(column, weights) for column in rows.T])
    problem = Problem.of(kernel, rows, weights, numbered(len(steps)), steps)
    kinds = [factor.kind for factor in kernel.factors]
    classes = [getattr(factor, "classes", None) for factor in kernel.factors]
    fitted = fit_start(
        start, problem.data, problem.weights, kinds=kinds, names=problem.names, classes=classes
    )
    return problem.with_start(fitted)
