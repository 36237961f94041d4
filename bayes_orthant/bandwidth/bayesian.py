"""The options that Bayesian selectors share, and the priors that they stand for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from bayes_orthant.bandwidth.base import Problem, Selector
from bayes_orthant.bandwidth.limits import search_range, warn_at_floor
from bayes_orthant.bandwidth.pilot import pilot_bandwidths
from bayes_orthant.bandwidth.priors import (
    BetaPrior,
    InverseGammaPrior,
    NumPyroPrior,
    Prior,
    from_numpyro,
    support_of,
)
from bayes_orthant.bandwidth.wishart import is_inverse_wishart
from bayes_orthant.data.options import PerColumn, per_column
from bayes_orthant.errors import BandwidthWarning, FitError, OptionError, warn
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.numerics.arrays import aligned, is_traced, namespace
from bayes_orthant.numerics.control import in_jax

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


@dataclass(frozen=True)
class BayesianSelector(Selector):
    """A selector that takes posterior means. Each option is one value, a list or a dict by column.

    Where h can be any positive number its prior is inverse-gamma(alpha, beta); where its range is
    bounded, Beta(alpha, beta). If both sorts of column are present, a single number for only one
    of the two options goes to the inverse-gamma priors alone.

    Attributes:
        alpha: n^(2/5) by default; 1/2 for the beta prior of a discrete kernel.
        beta: by default chosen from the data, so that the prior centres on a good bandwidth;
            √n for the beta prior of a discrete kernel.
        prior: a NumPyro distribution, in place of the two. Under a joint kernel, or the Gaussian
            one, it may be one `InverseWishart` law of a bandwidth matrix.
    """

    uses_pilot: ClassVar[bool] = True
    traced_options: ClassVar[tuple[str, ...]] = ("alpha", "beta", "prior")
    alpha: PerColumn[float | None] = None
    beta: PerColumn[float | None] = None
    prior: "PerColumn[Distribution | None]" = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for option in ("alpha", "beta", "prior"):
            value = getattr(self, option)
            value = value.to_dict() if hasattr(value, "to_dict") else value
            value = _plain(value)
            check = _checked_law if option == "prior" else _checked_number
            if isinstance(value, Mapping):
                value = {key: check(item, option) for key, item in value.items()}
            elif isinstance(value, list | tuple):
                value = tuple(check(item, option) for item in value)
            else:
                value = check(value, option)
            object.__setattr__(self, option, value)
        if _is_single(self.prior) and (self.alpha is not None or self.beta is not None):
            raise OptionError("give either prior, or alpha and beta, not both")

    def for_jit(self, dtype: np.dtype) -> Self:
        # Only β is an array, because α and a prior's support choose the method.
        beta = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self.beta)
        prior = jax.tree.map(lambda leaf: leaf if np.ndim(leaf) else _plain(leaf), self.prior)
        leaves = jax.tree.leaves([self.alpha, beta, prior])
        return jax.tree.unflatten(jax.tree.structure(self), leaves)


def resolve_priors(selector: BayesianSelector, problem: Problem) -> tuple[Prior, ...]:
    """One prior per column. Warns if one that the data chose rests on the floor."""
    names, kernels = problem.names, problem.kernel.factors
    laws = per_column(selector.prior, names, "prior")
    alphas, betas = (_numbers(selector, option, problem, laws) for option in ("alpha", "beta"))
    aimed = np.array(
        [
            law is None and beta is None and not _has_fixed_default(kernel)
            for kernel, law, beta in zip(kernels, laws, betas, strict=True)
        ]
    )
    aims = np.full(len(names), math.nan)
    if aimed.any():
        aims = pilot_bandwidths(problem)
        warn_at_floor(problem, aims, aimed & (aims <= 1.05 * search_range(problem)[0]))
    size = namespace(problem.weights)[0].maximum(problem.weights.sum(), 2)
    priors = tuple(
        _conjugate(kernels[c], alphas[c], betas[c], aims[c], size)
        if law is None
        else _given(law, problem, c)
        for c, law in enumerate(laws)
    )
    if not in_jax(problem.data):
        return priors
    return tuple(p if isinstance(p, NumPyroPrior) else aligned(p, problem.data)[0] for p in priors)


def check_finite(problem: Problem, priors: tuple[Prior, ...], h: np.ndarray) -> None:
    """Refuse posterior means that diverge, and warn of any that a stand-in replaced."""
    if in_jax(h):
        return
    for column, (name, prior) in enumerate(zip(problem.names, priors, strict=True)):
        means, kernel = h[..., column], problem.kernel.factors[column].name
        if np.isinf(means).any():
            raise FitError(
                f"column {name!r}: the posterior mean of the bandwidth is infinite or undefined, "
                f"because the {kernel} kernel's likelihood does not make up for this prior's heavy "
                "tail. Give an alpha above 1, or use cross-validation."
            )
        used = (problem.data[:, column] > 0) | (not problem.kernel.atoms[column])
        meanless = isinstance(prior, InverseGammaPrior) and prior.alpha <= 1
        if meanless and np.any(used & (means == prior.mean)):
            warn(
                f"column {name!r}: where no other observation informs a bandwidth, its mean is "
                f"the prior's, which is infinite; beta/alpha = {prior.mean:.3g} stands in. "
                "Give an alpha above 1.",
                BandwidthWarning,
            )


def needs_quadrature(selector: BayesianSelector, problem: Problem) -> tuple[bool | None, ...]:
    """Whether each column's α is too small for Stirling's formula; None if it is traced."""
    laws = per_column(selector.prior, problem.names, "prior")
    alphas = _numbers(selector, "alpha", problem, laws)
    alphas = [getattr(law, "concentration", a) for law, a in zip(laws, alphas, strict=True)]
    return tuple(None if is_traced(a) else a is not None and bool(a <= 0.5) for a in alphas)


def _numbers(selector: BayesianSelector, option: str, problem: Problem, laws: list) -> list:
    """Each column's alpha or beta, None where it is left to the default."""
    value = getattr(selector, option)
    numbers = per_column(value, problem.names, option)
    if not _is_single(value):
        for name, number, law in zip(problem.names, numbers, laws, strict=True):
            if number is not None and law is not None:
                raise OptionError(f"column {name!r}: give either prior or {option}, not both")
        return numbers
    unbounded = [math.isinf(_bounds(kernel)[1]) for kernel in problem.kernel.factors]
    if any(unbounded) and (selector.alpha is None or selector.beta is None):
        return [value if free else None for free in unbounded]
    return numbers


def _conjugate(
    kernel: Kernel, alpha: float | None, beta: float | None, aim: float, size: float
) -> Prior:
    low, high = bounds = _bounds(kernel)
    if _has_fixed_default(kernel):
        return BetaPrior(
            0.5 if alpha is None else alpha, size**0.5 if beta is None else beta, bounds
        )
    alpha = size**0.4 if alpha is None else alpha
    if math.isfinite(high):
        return BetaPrior(
            alpha, alpha * (high - aim) / (aim - low) if beta is None else beta, bounds
        )
    if beta is None:
        # Close neighbours add 1/2 to the posterior's shape and nothing to its scale.
        beta = (aim - low) * namespace(alpha)[0].maximum(alpha - 0.5, alpha / 2)
    return InverseGammaPrior(alpha, beta, bounds)


def _given(law: "Distribution", problem: Problem, column: int) -> Prior:
    kernel, name = problem.kernel.factors[column], problem.names[column]
    if is_inverse_wishart(law):
        raise OptionError(
            f"column {name!r}: an inverse-Wishart prior is for a bandwidth matrix, which the "
            f"{kernel.name} kernel does not take. Give it as the one prior, with "
            "kernel='multivariate_lognormal', 'gaussian' or a kernels.JointKernel."
        )
    (least, most), (low, high) = support_of(law), kernel.bandwidth_range
    if not low <= least < most <= high:
        example = "LogNormal" if math.isinf(high) else "Beta"
        raise OptionError(
            f"column {name!r}: the {type(law).__name__} prior lies on ({least:g}, {most:g}), but "
            f"the {kernel.name} kernel needs h in ({low:g}, {high:g}): give this column a prior "
            f"inside that range, such as a {example} or a truncated one"
        )
    return from_numpyro(law, problem.data)


def _bounds(kernel: Kernel) -> tuple[float, float]:
    # For categories the usual beta prior lies on all of (0, 1), also past the uniform kernel.
    low, high = kernel.bandwidth_range if kernel.kind == "categorical" else kernel.useful_bandwidths
    return float(low), float(high)


def _has_fixed_default(kernel: Kernel) -> bool:
    return kernel.kind != "continuous" and _bounds(kernel)[1] < math.inf


def _plain(value: object) -> object:
    """An array as Python's numbers and lists; traced numbers stay as they are."""
    if isinstance(value, jax.core.Tracer):
        return list(jnp.unstack(value)) if value.ndim else value
    return value.tolist() if hasattr(value, "tolist") else value


def _is_single(value: object) -> bool:
    return value is not None and not isinstance(value, tuple | dict)


def _checked_number(value: object, option: str) -> float | None:
    value = _plain(value)
    if value is None or isinstance(value, jax.core.Tracer):
        return cast("float | None", value)
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise OptionError(
            f"{option} must be a positive number, one per column, or None, not {value!r}"
        )
    return float(value)


def _checked_law(value: object, option: str) -> "Distribution | None":
    if value is None:
        return None
    from numpyro.distributions import Distribution

    if not isinstance(value, Distribution) or value.is_discrete:
        raise OptionError(
            f"{option} must be a continuous NumPyro distribution, such as LogNormal(0, 1), or one "
            f"per column, not {type(value).__name__}"
        )
    if value.shape() and not is_inverse_wishart(value):
        raise OptionError(
            f"{option} must be a distribution of one number, not of shape {value.shape()}: "
            "give a list of them, one per column"
        )
    return value
