"""A kernel estimate as a pytree whose density, moments, distribution function and draws trace."""

import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from bayes_orthant.bandwidth import local_bandwidths
from bayes_orthant.bandwidth.base import Problem, Selection
from bayes_orthant.bandwidth.bumps import Bumps, Rule
from bayes_orthant.numerics.adaptive import ORDER, mass_below
from bayes_orthant.numerics.arrays import add_logs
from bayes_orthant.numerics.control import fixed, log_or_nothing, log_sum_exp, repeat_while, select
from bayes_orthant.numerics.quadrature import sobol
from bayes_orthant.sums.density import log_kernel_sum
from bayes_orthant.sums.terms import product

_SOBOL_POINTS = 2**15
_METROPOLIS_STEPS = 64
_DOUBTFUL = 2e-3  # the error in a known mass at which a shared rule is not to be trusted


class TracedEstimate(eqx.Module):
    """f(x) = p(x) Σ_j w_j K_{x,h}(X_j) / (n p(X_j)), on a problem whose arrays are JAX's.

    Under an independent start, and bandwidths that are not local, f is a mixture of products of
    bumps, and its integrals are theirs. Otherwise that mixture guides a cubature of f.
    """

    problem: Problem
    selection: Selection

    def log_raw(self, x: Float[Array, "m d"], hold: bool = True) -> Float[Array, " m"]:
        """log f; with `hold`, local bandwidths stay as they are far beyond the data."""
        problem, h, owner = self.problem, self.selection.values, "datum"
        inside = problem.in_support(x)
        outside = jnp.where(jnp.isnan(x).any(axis=1), jnp.nan, -jnp.inf)
        x = jnp.where(inside[:, None], x, fixed(problem.data[:1]))
        if self.selection.scope == "local":
            held = jnp.minimum(x, problem.hold_at[None]) if hold else x
            h, owner = local_bandwidths(problem, self.selection, held), "target"
        log_weights = self._log_shares - problem.log_start
        logs = log_kernel_sum(problem.kernel, x, problem.data, h, log_weights, owner=owner)
        if problem.start is not None:
            logs = add_logs([logs, problem.start.logpdf(x)])
        return jnp.where(inside, logs, outside.astype(logs.dtype))

    def log_mass(self) -> Float[Array, ""]:
        """log C_n; NaN where quadrature has failed."""
        if self._is_mixture:
            return log_sum_exp(self._log_terms())
        return log_sum_exp(self._cubature()[1])

    def mean(self) -> Float[Array, " d"]:
        """The mean of each column under f/C_n."""
        if not self._is_mixture:
            x, logs = self._cubature()
            return product(jax.nn.softmax(logs), x)
        moments = [log_sum_exp(self._log_terms(column)) for column in range(len(self._bumps))]
        return jnp.exp(jnp.stack(moments) - self.log_mass())

    def table(self) -> "Table":
        """The distribution of a single column."""
        rule, sound = self._rule(0, panels=min(64 + 4 * len(self.problem.data), 1024))
        masses = jax.nn.softmax(self.log_raw(rule.nodes[:, None]) + rule.log_weights)
        return Table(rule, jnp.where(sound, masses, jnp.nan))

    def sample(self, key: Array, size: int) -> Float[Array, "size d"]:
        """Draws, without a gradient. Where f is no mixture, each ends its own Metropolis chain."""
        estimate, (_, d), dtype = fixed(self), self.problem.data.shape, self.problem.data.dtype
        uniform = partial(jax.random.uniform, dtype=dtype, minval=jnp.finfo(dtype).eps)
        if self._is_mixture:
            return estimate._from_guide(uniform(key, (size, 1 + d)))

        def offer(state: tuple) -> tuple:
            step, x, log_ratio = state
            levels = uniform(jax.random.fold_in(key, step), (size, 2 + d))
            there = estimate._from_guide(levels[:, 1:])
            offered = estimate.log_raw(there) - estimate._log_guide(there)
            stay = log_ratio + jnp.log(levels[:, 0]) > offered
            return step + 1, select(stay[:, None], x, there), select(stay, log_ratio, offered)

        state = jnp.int32(0), jnp.zeros((size, d), dtype), jnp.full(size, -jnp.inf, dtype)
        return repeat_while(lambda state: state[0] < _METROPOLIS_STEPS, offer, state)[1]

    @property
    def _is_mixture(self) -> bool:
        start = self.problem.start
        return self.selection.scope != "local" and (start is None or start.margins is not None)

    @property
    def _log_shares(self) -> Array:
        return log_or_nothing(self.problem.weights / self.problem.weights.sum())

    @property
    def _bumps(self) -> list[Bumps]:
        """Each column's bumps, under the start's margins or independent ones like them."""
        kernels, data, start = self.problem.kernel.factors, self.problem.data, self.problem.start
        margins = (start and start.independent().margins) or (None,) * len(kernels)
        h = jnp.broadcast_to(self.selection.values, data.shape)
        return list(map(Bumps, kernels, margins, data.T, h.T))

    def _log_terms(self, weighed_by: int | None = None) -> Float[Array, " n"]:
        """The log mass of each term of the mixture, or its moment in one column."""
        logs = (b.log_moments(int(c == weighed_by)) for c, b in enumerate(self._bumps))
        return jnp.where(self.problem.weights > 0, add_logs([self._log_shares, *logs]), -jnp.inf)

    def _from_guide(self, levels: Float[Array, "m d+1"]) -> Float[Array, "m d"]:
        """Points of the mixture, or of a guide in which each datum keeps its own weight."""
        upper = jnp.cumsum(jax.nn.softmax(self._guide_weights()[0]))
        terms = jnp.searchsorted(upper, levels[:, 0] * upper[-1])
        columns = [b.quantiles(terms, levels[:, 1 + c]) for c, b in enumerate(self._bumps)]
        return jnp.stack(columns, axis=1)

    def _guide_weights(self) -> tuple[Array, Array]:
        """The log weight of each term of the guide, and of the bumps that make it up."""
        logs, shares = self._log_terms(), self._log_shares
        if self._is_mixture:
            return logs, shares
        usable = jnp.isfinite(logs)
        weights = jax.nn.log_softmax(jnp.where(usable, shares, -jnp.inf))
        return weights, weights + jnp.where(usable, shares - logs, 0)

    def _log_guide(self, x: Float[Array, "m d"]) -> Float[Array, " m"]:
        problem, log_weights, log_p = self.problem, self._guide_weights()[1], jnp.zeros((), x.dtype)
        if problem.start is not None:
            start = problem.start.independent()
            log_weights, log_p = log_weights - start.logpdf(problem.data), start.logpdf(x)
        h = self.selection.values
        return log_kernel_sum(problem.kernel, x, problem.data, h, log_weights) + log_p

    def _rule(self, column: int, panels: int) -> tuple[Rule, Bool[Array, ""]]:
        """A column's shared rule, and whether it finds the masses of some bumps."""
        bumps = self._bumps[column]
        held = self.problem.hold_at[column, None] if self.selection.scope == "local" else None
        rule = bumps.shared_rule(panels, held)
        rows = slice(None, None, 1 + len(bumps.data) // 64)
        some = fixed(Bumps(bumps.kernel, bumps.margin, bumps.data[rows], bumps.h[rows]))
        nodes, log_weights, _ = fixed(rule)
        known = some.log_moments()
        found = log_sum_exp(some.log_values(nodes[None]) + log_weights[None])
        errors = jnp.where(known > -jnp.inf, abs(jnp.expm1(found - known)), 0)
        return rule, errors.mean() < _DOUBTFUL

    def _cubature(self) -> tuple[Float[Array, "k d"], Float[Array, " k"]]:
        """Points and log masses: a grid in one or two columns, and beyond a Sobol sample."""
        n, d = self.problem.data.shape
        if d > 2:
            guide = fixed(self)
            x = guide._from_guide(jnp.asarray(sobol(_SOBOL_POINTS, 1 + d), self.problem.data.dtype))
            log_guide = guide._log_guide(x)
            logs = self.log_raw(x) - log_guide - math.log(_SOBOL_POINTS)
            return x, jnp.where(log_guide > -jnp.inf, logs, -jnp.inf)
        counts = [kernel.kind == "count" for kernel in self.problem.kernel.factors]
        panels = [64 + min(n, 192)] if d == 1 else [12 if count else 40 for count in counts]
        rules, sound = zip(*map(self._rule, range(d), panels), strict=True)
        x, log_weights = (_tensor([rule[part] for rule in rules]) for part in (0, 1))
        logs = self.log_raw(x) if self.selection.scope == "local" else self._on_grid(rules, x)
        logs = add_logs([logs, log_weights.sum(axis=1)])
        return x, jnp.where(jnp.stack(sound).all(), logs, jnp.nan)

    def _on_grid(self, rules: tuple[Rule, ...], x: Array) -> Array:
        """`log_raw` on a grid, as a product of the columns' factors, under a dependent start."""
        problem = self.problem
        if len(rules) == 1 or problem.start is None:
            return self.log_raw(x)
        half = (self._log_shares - problem.log_start)[:, None] / 2
        factors, tops = [], []
        for bumps, rule in zip(self._bumps, rules, strict=True):
            plain = Bumps(bumps.kernel, None, bumps.data, bumps.h)
            logs = plain.log_values(rule.nodes[None]) + half
            tops.append(jnp.nan_to_num(fixed(logs.max(axis=0)), neginf=0))
            factors.append(jnp.exp(logs - tops[-1][None]))
        sums = product(factors[0].T, factors[1])
        sums = jnp.where(sums > jnp.finfo(x.dtype).tiny ** 0.8, sums, 0)
        logs = log_or_nothing(sums) + tops[0][:, None] + tops[1][None]
        return add_logs([logs.ravel(), problem.start.logpdf(x)])


class Table(eqx.Module):
    """The law of one column, as masses at the nodes of a rule."""

    rule: Rule
    masses: Float[Array, " k"]

    def cdf(self, x: Float[Array, " m"]) -> Float[Array, " m"]:
        """P(X ≤ x), at a cost that hardly grows with the table."""
        nodes, log_weights, edges = self.rule
        if edges is None:
            # A node's mass is spread over the counts that it stands for.
            ends = jnp.append(0, jnp.cumsum(jnp.exp(log_weights))) + nodes[0]
            return jnp.interp(jnp.floor(x) + 1, ends, jnp.append(0, jnp.cumsum(self.masses)))
        masses = self.masses.reshape(-1, ORDER)
        below = jnp.append(0, jnp.cumsum(masses.sum(axis=1)))
        inside = jnp.clip(x, edges[0], edges[-1])
        panel = jnp.clip(jnp.searchsorted(edges, inside) - 1, 0, len(masses) - 1)
        low, high = edges[panel], edges[panel + 1]
        length = jnp.log1p((high - low) / low)
        place = jnp.log1p((inside - low) / low) / jnp.where(length > 0, length, 1)
        values = jnp.minimum(below[panel] + mass_below(masses[panel], place), 1)
        return jnp.where(
            x <= edges[0], 0 * values, jnp.where(x >= edges[-1], 0 * values + 1, values)
        )


def _tensor(axes: list[Array]) -> Array:
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
