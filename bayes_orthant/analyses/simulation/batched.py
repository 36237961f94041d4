"""Fitting a named estimator to many samples, and scoring the fits, in one compiled program."""

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from bayes_orthant.analyses.simulation.truth import Rule, Truth
from bayes_orthant.bandwidth.base import Selector
from bayes_orthant.data.options import per_column
from bayes_orthant.errors import BayesOrthantError
from bayes_orthant.estimate.bins import LARGE_SAMPLE
from bayes_orthant.estimate.named import PAPER_KERNELS
from bayes_orthant.estimate.traced import fit_traced, log_raw
from bayes_orthant.kernels import Kernel, resolve
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.masses import log_total
from bayes_orthant.sums.blocks import map_replicates, pad, width_for

MOST_NODES = 4096  # of a rule for one column
_BLOCK = 64  # points at which a fit is evaluated at once
_MOST_ROUGHNESS, _MOST_LOST_MASS = 0.02, 1e-4


class Named(NamedTuple):
    """The options of `fit_jax`, as a pytree."""

    kernel: tuple[Kernel, ...]
    start: object
    bandwidth: ArrayLike | str | Selector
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
        specs = per_column(given.get("kernel"), names, "kernel", "auto")
        kernels = tuple(
            resolve(PAPER_KERNELS[kind] if _is(spec, "auto") else spec)
            for spec, kind in zip(specs, truth.kinds, strict=True)
        )
        if tuple(kernel.kind for kernel in kernels) != truth.kinds:
            return None
        bandwidth = given.get("bandwidth", "adaptive" if "continuous" in truth.kinds else "local")
        if isinstance(bandwidth, Real) and not isinstance(bandwidth, bool):
            bandwidth = np.array(bandwidth, float)  # so that another number compiles nothing
        return Named(kernels, given.get("start"), cast("ArrayLike", bandwidth), bool(normalize))


def batched_errors(
    named: Named, truth: Truth, samples: Float[np.ndarray, "replicates n d"]
) -> Float[np.ndarray, "replicates 2"]:
    """∫(g − f)² and ∫f log(f/g) of each sample's fit g; NaN for one that is left to the host.

    In one column a fit is scored on the first of some ever finer rules that resolves it, so its
    errors owe nothing to the other samples. What cannot be traced, has not converged, or has
    zeros in a continuous column is left to the host, which gives the reasons.
    """
    count, n, d = samples.shape
    errors, width = np.full((count, 2), np.nan), width_for(n * max(n, _BLOCK) * d)
    continuous = np.array(truth.kinds) == "continuous"
    pending = np.flatnonzero(~((samples == 0) & continuous).any(axis=(1, 2)))
    for rule in truth.rules(MOST_NODES):
        if not len(pending):
            break
        common = named, _padded(rule), np.array(-(-len(rule.points) // _BLOCK))
        try:
            found, converged, log_mass, logs = map_replicates(
                _fit_and_score, samples[pending], common, width=width
            )
        except (BayesOrthantError, jax.errors.JAXTypeError):
            break
        done = converged
        if rule.axis is not None:
            logs = logs[:, : len(rule.points)]
            found[:, 0] = np.where(rule.diverges(logs), np.inf, found[:, 0])
            done = converged & _resolves(rule, logs, log_mass, found[:, 0])
        errors[pending[done]] = found[done]
        pending = pending[converged & ~done]
    return errors


def _padded(rule: Rule) -> Rule:
    """Every rule for one column gets the same shape, so that it compiles nothing."""
    size = max(1 << (len(rule.points) - 1).bit_length(), MOST_NODES)
    return Rule(pad(rule.points, size), pad(rule.weights, size, 0), pad(rule.log_truth, size))


def _fit_and_score(
    sample: Float[Array, "n d"], common: tuple[Named, Rule, Int[Array, ""]]
) -> tuple[Float[Array, "2"], Bool[Array, ""], Float[Array, ""], Float[Array, " nodes"] | None]:
    """The errors, whether the fit converged, its log mass, and for one column its logs."""
    named, rule, blocks_used = common
    blocks = jax.tree.map(lambda part: part.reshape(-1, _BLOCK, *part.shape[1:]), rule)
    fit = fit_traced(sample, named.kernel, named.start, named.bandwidth, None, named.normalize)

    def add_block(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        block = jax.tree.map(lambda part: part[k], blocks)
        logs = log_raw(fit.density, block.points, named.normalize) - fit.log_divisor
        return sums[0] + block.error_terms(logs), sums[1].at[k].set(logs)

    nothing = jnp.zeros(2), jnp.zeros_like(blocks.weights)
    errors, logs = jax.lax.fori_loop(0, blocks_used, add_block, nothing)
    log_mass = fit.log_normalizer - fit.log_divisor
    return errors, fit.converged, log_mass, logs.ravel() if sample.shape[1] == 1 else None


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
