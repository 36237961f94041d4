"""Fitting a named estimator to many samples, and scoring the fits, in one compiled program."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from numbers import Real
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from bayes_orthant.analyses.simulation.factors import Nodes, bump_tables, exact_ise, log_estimate
from bayes_orthant.analyses.simulation.rules import INTEGRALS, Rule, by_groups
from bayes_orthant.analyses.simulation.scores import Scores
from bayes_orthant.analyses.simulation.truth import Truth
from bayes_orthant.bandwidth import BandwidthMatrix
from bayes_orthant.data.options import per_column
from bayes_orthant.errors import BayesOrthantError
from bayes_orthant.estimate.bins import LARGE_SAMPLE
from bayes_orthant.estimate.named import PAPER_KERNELS, Bandwidth
from bayes_orthant.estimate.traced import TracedFit, fit_traced, log_raw, log_terms
from bayes_orthant.kernels import JointKernel, Kernel, resolve
from bayes_orthant.kernels.registry import joint_kernel
from bayes_orthant.numerics.arrays import AnyArray, quiet
from bayes_orthant.numerics.masses import log_total
from bayes_orthant.numerics.matrices import diagonal
from bayes_orthant.sums.blocks import pad
from bayes_orthant.sums.replicates import map_replicates, width_for, width_that_fits

MOST_NODES = 4096  # of a rule for one column
_BLOCK = 64  # points at which a fit is evaluated at once
_HALVINGS = 3  # of the panels in several columns, each of which compiles again
_UNTRACEABLE = BayesOrthantError, jax.errors.JAXTypeError, jax.errors.JAXIndexError
_MOST_ROUGHNESS, _MOST_LOST_MASS = 0.02, 1e-4


class Named(NamedTuple):
    """The options of `fit_jax`, as a pytree."""

    kernel: tuple[Kernel, ...] | JointKernel
    start: object
    bandwidth: Bandwidth
    normalize: bool

    @staticmethod
    def of(options: Mapping[str, object], truth: Truth, n: int) -> "Named | None":
        """What these options of `fit` mean for samples of size n, unless they need the host."""
        given = {name: value for name, value in options.items() if not _is(value, "auto")}
        method, zeros = given.pop("method", "auto"), given.pop("zeros", "atom")
        normalize = given.pop("normalize", True)
        exact = _is(method, "exact") or (_is(method, "auto") and n <= LARGE_SAMPLE)
        valid = (_is(zeros, "atom") or _is(zeros, "kernel")) and isinstance(normalize, bool)
        if not (given and exact and valid and set(given) <= set(Named._fields)):
            return None
        names = [f"x{column}" for column in range(len(truth.kinds))]
        kernel, bandwidth = given.get("kernel"), given.get("bandwidth")
        if kernel is None and isinstance(bandwidth, BandwidthMatrix):
            kernel = "gaussian"
        kernels = joint_kernel(kernel) or tuple(
            resolve(PAPER_KERNELS[kind] if _is(spec, "auto") else spec)
            for spec, kind in zip(
                per_column(kernel, names, "kernel", "auto"), truth.kinds, strict=True
            )
        )
        each = kernels if isinstance(kernels, tuple) else (kernels,) * len(names)
        if tuple(factor.kind for factor in each) != truth.kinds:
            return None
        bandwidth = given.get("bandwidth", "adaptive" if "continuous" in truth.kinds else "local")
        if isinstance(bandwidth, Real) and not isinstance(bandwidth, bool):
            bandwidth = np.array(bandwidth, float)  # so that another number compiles nothing
        return Named(kernels, given.get("start"), cast("Bandwidth", bandwidth), bool(normalize))


class _Found(NamedTuple):
    """What the program finds of a fit.

    Attributes:
        logs: in one column, the log estimate at the nodes.
        ise, lost: for a mixture of products, the exact error, and the share of its terms' masses
            that the nodes misplace.
    """

    converged: Bool[AnyArray, ""]
    log_mass: Float[AnyArray, ""]
    log_normalizer: Float[AnyArray, ""]
    bandwidths: Float[AnyArray, " _"]
    sums: Float[AnyArray, "4 groups"]
    logs: Float[AnyArray, " nodes"] | None = None
    ise: Float[AnyArray, ""] | None = None
    lost: Float[AnyArray, ""] | None = None


class _Points(NamedTuple):
    """For any estimate: a rule, of which so many blocks are not padding."""

    rule: Rule
    blocks_used: Int[np.ndarray, ""]


class _Tables(NamedTuple):
    """For a mixture of products: each column's nodes, and a rule on them.

    Attributes:
        finer: nodes for the squared error, if the first have proved too coarse.
    """

    rule: Rule
    nodes: list[Nodes]
    finer: list[Nodes] | None = None


_Rules = _Points | _Tables


@dataclass(eq=False)
class Batches:
    """The program of one named estimator, for samples of one size from one truth.

    Attributes:
        replicates: how many samples it will be given at a time, at most.
    """

    named: Named
    truth: Truth
    n: int
    replicates: int
    _widths: dict[int, int] = field(default_factory=dict)
    _is_traceable: bool = True

    def scores(
        self,
        samples: Float[np.ndarray, "k n d"],
        metrics: Sequence[str],
        h: Float[np.ndarray, "k d"] | None = None,
    ) -> Scores:
        """Each sample's scores, under its own h if given; NaN for one that is left to the host.

        A fit is scored on the first of some ever finer rules that resolves it, so its errors owe
        nothing to the other samples. What cannot be traced, has not converged, or has zeros in a
        continuous column is left to the host, which gives the reasons.
        """
        truth = self.truth
        scores = Scores.blank(len(samples), len(metrics), truth.groups)
        pending = np.flatnonzero(self.takes(samples))
        # Where g crosses f, |g − f| has a corner, which takes smaller panels.
        first = 2 if "iae" in metrics and truth.kinds == ("continuous",) else 0
        for level, (rule, rules) in enumerate(self._levels):
            if level < min(first, len(self._levels) - 1):
                continue
            if not len(pending):
                break
            replicates = samples[pending], None if h is None else h[pending]
            try:
                found = self._run(level, replicates, rules)
            except _UNTRACEABLE:
                self._is_traceable = False
                break
            values, resolved = _judged(found, rule, truth, "cdf_ise" in metrics)
            done = found.converged & resolved
            with np.errstate(over="ignore"):
                facts = np.median(found.bandwidths, axis=1), np.exp(found.log_normalizer)
            scores.values[pending[done]] = np.stack([values[m] for m in metrics], axis=1)[done]
            scores.facts[pending[done]] = np.transpose(facts)[done]
            pending = pending[found.converged & ~done]
        return scores

    def takes(self, samples: Float[np.ndarray, "k n d"]) -> Bool[np.ndarray, " k"]:
        """Which samples the program can fit: those without a point mass, if it can be traced."""
        continuous = np.array(self.truth.kinds) == "continuous"
        return ~((samples == 0) & continuous).any(axis=(1, 2)) & self._is_traceable

    def _run(self, level: int, replicates: tuple, rules: _Rules) -> _Found:
        common, (_, n, d) = (self.named, rules), replicates[0].shape
        if (key := level * (d > 1)) not in self._widths:
            wanted = width_for(n * max(n, _BLOCK) * d, self.replicates)
            self._widths[key] = width_that_fits(_fit_and_score, replicates, common, wanted)
        return map_replicates(_fit_and_score, replicates, common, width=self._widths[key])

    @cached_property
    def _levels(self) -> list[tuple[Rule, _Rules]]:
        """The rules, coarsest first; and as the program takes them, on the device."""
        truth, levels = self.truth, []
        if truth.is_product and self._gives_mixtures():
            levels, axes = [_Tables(truth.rule_on_nodes, truth.nodes(truth.axes))], truth.axes
            for _ in range(_HALVINGS):
                axes = [axis.split(np.ones(len(axis.edges) - 1, bool)) for axis in axes]
                levels.append(levels[0]._replace(finer=truth.nodes(axes)))
        pairs: list = [(level.rule, level) for level in levels]
        pairs = pairs or [(rule, _padded(rule)) for rule in truth.rules(MOST_NODES)]
        with jax.enable_x64(True):
            return [(rule, jax.tree.map(jnp.asarray, rules)) for rule, rules in pairs]

    def _gives_mixtures(self) -> bool:
        """Whether each term of its fits is a product over the columns."""
        kernel, start, bandwidth, normalize = self.named
        bandwidth = 0.1 if _is(bandwidth, "oracle") else bandwidth
        sample = jax.ShapeDtypeStruct((self.n, len(self.truth.kinds)), float)
        with jax.enable_x64(True), suppress(*_UNTRACEABLE):
            return eqx.filter_eval_shape(
                lambda x: (
                    fit_traced(x, kernel, start, bandwidth, None, normalize).density.is_mixture
                ),
                sample,
            )
        return False


def _padded(rule: Rule) -> _Points:
    """Every rule for one column gets the same shape, so that it compiles nothing."""
    points, weights, log_truth, groups = rule[:4]
    size = max(1 << (len(points) - 1).bit_length(), MOST_NODES)
    padded = Rule(pad(points, size), pad(weights, size, 0), pad(log_truth, size), pad(groups, size))
    return _Points(padded, np.array(-(-len(points) // _BLOCK)))


def _fit_and_score(
    replicate: tuple[Float[Array, "n d"], Float[Array, " d"] | None], common: tuple[Named, _Rules]
) -> _Found:
    (sample, h), (named, rules) = replicate, common
    bandwidth = named.bandwidth if h is None else h
    fit = fit_traced(sample, named.kernel, named.start, bandwidth, None, named.normalize)
    f, log_mass = fit.density, fit.log_normalizer - fit.log_divisor
    are_matrices = f.kernel.joint is not None and fit.bandwidths.ndim > 1
    sizes = (diagonal(fit.bandwidths) if are_matrices else fit.bandwidths).ravel()
    found = partial(_Found, fit.converged, log_mass, fit.log_normalizer, sizes)
    if isinstance(rules, _Points):
        sums, logs = _on_points(fit, named.normalize, rules)
        return found(sums, logs if sample.shape[1] == 1 else None)
    rule, nodes, finer = rules
    # Without the barrier, XLA computes the tables again for each of their uses.
    tables = jax.lax.optimization_barrier(bump_tables(f, fit.log_divisor, nodes))
    terms = rule.error_terms(log_estimate(tables, rule))
    if finer is not None:
        nodes, tables = finer, bump_tables(f, fit.log_divisor, finer)
    masses = math.prod(table.integrals(x) for table, x in zip(tables, nodes, strict=True))
    true = jnp.exp(log_terms(f) - fit.log_divisor)
    return found(terms, None, exact_ise(tables, nodes), abs(masses - true).sum() / true.sum())


def _on_points(fit: TracedFit, normalize: bool, rules: _Points) -> tuple[Array, Array]:
    """The `error_terms`, and the log estimate at the points, a block at a time."""
    blocks = jax.tree.map(lambda part: part.reshape(-1, _BLOCK, *part.shape[1:]), rules.rule)

    def add_block(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        block = jax.tree.map(lambda part: part[k], blocks)
        logs = log_raw(fit.density, block.points, normalize) - fit.log_divisor
        return sums[0] + block.error_terms(logs), sums[1].at[k].set(logs)

    nothing = jnp.zeros((len(INTEGRALS), blocks.groups.shape[-1])), jnp.zeros_like(blocks.weights)
    sums, logs = jax.lax.fori_loop(0, rules.blocks_used, add_block, nothing)
    return sums, logs.ravel()


def _judged(
    found: _Found, rule: Rule, truth: Truth, of_cdf: bool
) -> tuple[dict[str, np.ndarray], Bool[np.ndarray, " k"]]:
    """Each metric by the rule and by its groups, and whether the rule resolves each fit."""
    values = dict(zip(INTEGRALS, by_groups(np.asarray(found.sums)).swapaxes(0, 1), strict=True))
    ise, resolved = values["ise"], np.ones(len(found.sums), bool)
    if found.ise is not None and found.lost is not None:
        # A product of tables may underflow where the host's sum of logs would not.
        ise[:] = found.ise[:, None]
        resolved = (found.lost < _MOST_LOST_MASS) & (values["kl"][:, 0] < np.inf)
    if found.logs is not None:
        logs = np.asarray(found.logs)[:, : len(rule.points)]
        ise[rule.diverges(logs)] = np.inf
        resolved = _resolves(rule, logs, np.asarray(found.log_mass), ise[:, 0])
        if of_cdf:
            values["cdf_ise"] = rule.cdf_errors(np.exp(logs))[:, None].repeat(2, axis=1)
    ise[:] = np.inf if truth.has_pole else ise
    return values, resolved


@quiet
def _resolves(
    rule: Rule, logs: Float[np.ndarray, "k m"], log_masses: np.ndarray, ise: np.ndarray
) -> Bool[np.ndarray, " k"]:
    """Whether each fit's squared error is smooth on the panels, and no bump lies between nodes."""
    assert rule.axis is not None
    squares = (np.sqrt(rule.weights) * (np.exp(logs) - np.exp(rule.log_truth))) ** 2
    smooth = rule.axis.panel_errors(squares).sum(axis=-1) <= _MOST_ROUGHNESS * ise
    found = log_total(rule.axis.log_masses(logs))
    return (smooth | np.isinf(ise)) & (
        np.isinf(log_masses) | (abs(found - log_masses) < _MOST_LOST_MASS)
    )


def _is(option: object, word: str) -> bool:
    return isinstance(option, str) and option == word
