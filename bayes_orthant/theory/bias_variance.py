"""Bias, variance and integrated squared error of the estimators, for a known true density."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from bayes_orthant.bandwidth.arguments import (
    KernelSpec,
    as_array,
    as_targets,
    checked_bandwidths,
    kernels_for,
)
from bayes_orthant.data.kinds import Kind
from bayes_orthant.data.options import whole_number
from bayes_orthant.errors import DataError, OptionError
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.laws.families.given import is_given, known, width
from bayes_orthant.numerics.arrays import AnyArray, Arr
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.numerics.cubature import Guide, cubature
from bayes_orthant.numerics.masses import log_total
from bayes_orthant.starts import Start
from bayes_orthant.sums.blocks import by_rows

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Density: TypeAlias = "Distribution | Start | Callable[[Array], Array]"
_ROWS = 2048  # in a compiled call


@dataclass(frozen=True, eq=False)
class Accuracy:
    """The bias and the variance of a raw estimator at m targets."""

    bias: Float[np.ndarray, " m"]
    variance: Float[np.ndarray, " m"]

    @property
    def mse(self) -> np.ndarray:
        """The mean squared error, bias² + variance."""
        return self.bias**2 + self.variance


def exact(
    truth: Density,
    x: ArrayLike,
    h: ArrayLike,
    n: int,
    *,
    kernel: KernelSpec = "gamma",
    start: "Density | None" = None,
) -> Accuracy:
    """The exact bias and variance of the raw estimator from n draws of the density f.

    With a fixed start p (1 if there is none), E f̂(x) = p(x) ∫K f/p, and
    n var f̂(x) = p(x)² ∫K² f/p² − (E f̂(x))². An integral that diverges gives inf.
    Each target costs two adaptive integrals; in three or more columns they may be quasi-random.

    Args:
        truth: f, as a NumPyro distribution, or a JAX function from one point (a scalar, or shape
            (d,)) to its log density. A function is taken to have no mass below zero.
        x: the targets, shape (m,) for one column or (m, d).
        h: one bandwidth, one per column, or one per target and column.
        n: the sample size.
        kernel: a name or a kernel, or one per column.
        start: p, in either form of `truth`, or an estimate's fitted `start`.

    >>> exact(lambda u: -u, 0.0, 0.25, n=100).bias  # 1/(1 + h) − 1
    array([-0.2])
    """
    n = whole_number(n, "n")
    with jax.enable_x64(True):
        model, x, h = _setting(truth, start, kernel, x, h)
        logs = [
            [_log_moment(model, *at, power) for at in zip(x, h, strict=True)] for power in (1, 2)
        ]
        with np.errstate(over="ignore", invalid="ignore"):
            mean, square = np.exp(logs)
            variance = np.where(square < np.inf, np.maximum(square - mean**2, 0) / n, np.inf)
            bias = mean - np.exp(model.truth.logpdf(x))
    return Accuracy(_defined(bias, "the start or the truth is infinite there"), variance)


def asymptotic(
    truth: Density,
    x: ArrayLike,
    h: ArrayLike,
    n: int,
    *,
    kernel: KernelSpec = "gamma",
    start: "Density | None" = None,
) -> Accuracy:
    """The leading terms of the bias and variance as h falls; the arguments are those of `exact`.

    With w = f/p, the bias is p(x)[∇wᵀA + ½ tr(∇²w (B + AAᵀ))], by automatic differentiation, and
    the variance is f(x)‖K‖²/n. Discrete columns have no such expansion and are summed exactly.

    >>> asymptotic(lambda u: -u, 0.0, 0.25, n=100).bias  # −h + h²
    array([-0.1875])
    """
    n = whole_number(n, "n")
    with jax.enable_x64(True), np.errstate(invalid="ignore"):
        model, x, h = _setting(truth, start, kernel, x, h)
        if not model.smooth.any():
            return exact(truth, x, h, n, kernel=kernel, start=start)
        mean, square = np.reshape([_expand(model, *at) for at in zip(x, h, strict=True)], (-1, 2)).T
        bias = mean - np.exp(model.truth.logpdf(x))
    bias = np.where(np.isfinite(bias), bias, np.nan)
    reason = "a derivative of f/p or a moment of the kernel is not finite there; use theory.exact"
    return Accuracy(_defined(bias, reason), _defined(square, reason) / n)


def squared_norm(x: ArrayLike, h: ArrayLike, *, kernel: KernelSpec = "gamma") -> np.ndarray:
    """‖K‖², the integral or sum of K_{x,h}(u)² over u, at each target; shape (m,).

    >>> squared_norm(0.0, 0.25)  # 1/(2h)
    array([2.])
    """
    return _squared_norm(*_targets(kernel, x, h, columns=None))


class _LogFunction(eqx.Module):
    """A log density of one point, made to take NumPy or JAX rows as a start does."""

    function: Callable[[Array], Array]
    least: float = eqx.field(static=True, default=0.0)

    def logpdf(self, x: Float[AnyArray, "m d"]) -> Float[AnyArray, " m"]:
        if not isinstance(x, Array):
            return by_rows(_LogFunction.logpdf, (self,), (x,), _ROWS)
        logs = jax.vmap(lambda u: jnp.sum(self.function(u[0] if len(u) == 1 else u)))(x)
        return jnp.where((x >= self.least).all(axis=1) & ~jnp.isnan(logs), logs, -jnp.inf)


class _Model(NamedTuple):
    kernels: tuple[Kernel, ...]
    truth: Start | _LogFunction
    start: Start | _LogFunction | None

    @property
    def smooth(self) -> np.ndarray:
        return np.array([factor.kind == "continuous" for factor in self.kernels])

    def log_scaled_truth(self, points: Float[Arr, "m d"], x: Arr, power: int) -> AnyArray:
        """log of f(u) (p(x)/p(u))^power at the points u; NaN where f and p vanish."""
        logs = self.truth.logpdf(points)
        if self.start is None:
            return logs
        return logs + power * (self.start.logpdf(x[None]) - self.start.logpdf(points))


def _setting(
    truth: Density, start: "Density | None", kernel: KernelSpec, x: ArrayLike, h: ArrayLike
) -> tuple[_Model, np.ndarray, np.ndarray]:
    factors, x, h = _targets(kernel, x, h, columns=width(truth) if is_given(truth) else None)
    start = None if start is None else _log_density(start, x.shape[1], "start")
    return _Model(factors, _log_density(truth, x.shape[1], "truth"), start), x, h


def _log_density(spec: Any, columns: int, option: str) -> Start | _LogFunction:
    if hasattr(spec, "log_prob") and np.all(spec.support.check(np.full(spec.shape(), -1e30))):
        # A start is cut off at zero, but a classical kernel sees the whole of such a law.
        return _LogFunction(jax.tree_util.Partial(type(spec).log_prob, spec), least=-np.inf)
    if is_given(spec):
        return known(spec, columns)
    if callable(spec):
        return _LogFunction(spec)
    raise OptionError(
        f"{option} must be a NumPyro distribution or a JAX log-density function, "
        f"not {type(spec).__name__}"
    )


def _targets(
    kernel: KernelSpec, x: ArrayLike, h: ArrayLike, columns: int | None
) -> tuple[tuple[Kernel, ...], np.ndarray, np.ndarray]:
    """Each column's kernel, and checked targets and bandwidths of shape (m, d)."""
    x, h = as_array(x, "x"), as_array(h, "h")
    listed = len(kernel) if isinstance(kernel, list | tuple) else 1
    x = as_targets(x, columns or (x.shape[1] if x.ndim == 2 else listed))
    if not np.isfinite(x).all():
        raise DataError(f"x must be finite, not {x[~np.isfinite(x)][0]}")
    product = kernels_for(kernel, x.shape[1])
    with suppress(ValueError):  # Any other shape is refused below.
        h = np.broadcast_to(h, x.shape)
    return product.factors, x, np.broadcast_to(checked_bandwidths(product, len(x), h), x.shape)


def _defined(values: np.ndarray, reason: str) -> np.ndarray:
    if np.isnan(values).any():
        raise DataError(f"no value at row {np.argmax(np.isnan(values))} of x: {reason}")
    return values


def _squared_norm(factors: Sequence[Kernel], x: np.ndarray, h: np.ndarray) -> np.ndarray:
    columns = zip(factors, zip(x.T, h.T, strict=True), strict=True)
    return np.prod([by_rows(type(k).squared_norm, (k,), at, 16) for k, at in columns], axis=0)


def _weighted_rule(
    model: _Model, x: np.ndarray, h: np.ndarray, power: int, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points that differ from x in the given columns, log weights times K^power, and log terms.

    The terms are those of the integral of f (K p(x)/p)^power over these columns.
    """
    guides = [_kernel_guide(model.kernels[j], x[j], h[j]) for j in columns]

    def parts(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        points = np.tile(x, (len(values), 1))
        points[:, columns] = values
        log_kernel = np.zeros(len(values))
        for guide, column in zip(guides, values.T, strict=True):
            nodes, inverse = np.unique(column, return_inverse=True)
            log_kernel += power * guide.log_density(nodes)[inverse]
        logs = log_kernel + model.log_scaled_truth(points, x, power)
        return points, log_kernel, np.where(np.isnan(logs), -np.inf, logs)

    widths = np.array([model.kernels[j].width(x[j], h[j]) for j in columns])
    smooth, noise = model.smooth[columns], np.random.default_rng(0).normal(size=(256, len(columns)))
    near = x[columns] + np.where(smooth, widths * noise, np.round((widths + 1) * noise))
    with np.errstate(invalid="ignore"):
        values, log_weights = cubature(lambda values: parts(values)[2], guides, near)
        points, log_kernel, logs = parts(values)
        return points, log_weights + log_kernel, log_weights + logs


def _kernel_guide(kernel: Kernel, x: float, h: float) -> Guide:
    low, high = map(float, kernel.support(x, h))
    # A researcher's kernel for categories may leave their number unsaid.
    kind: Kind = "continuous" if kernel.kind == "continuous" else "count"
    axis = Axis.covering(kind, [abs(x)], [kernel.width(x, h)], kinks=np.abs([low, x, high]))

    def log_kernel(u: np.ndarray) -> np.ndarray:
        logs = by_rows(type(kernel).logpdf, (kernel,), np.broadcast_arrays(u, x, h), _ROWS)
        return np.fmax(logs, -np.inf)

    return Guide(axis, log_kernel, mirrored=low < 0 and kind == "continuous")


def _log_moment(model: _Model, x: np.ndarray, h: np.ndarray, power: int) -> float:
    """The log mean of one datum's term of the estimate at x, raised to a power."""
    return float(log_total(_weighted_rule(model, x, h, power, np.arange(len(x)))[2]))


def _expand(model: _Model, x: np.ndarray, h: np.ndarray) -> tuple[float, float]:
    """The mean and mean square of one datum's term, expanded in the continuous columns."""
    discrete = np.flatnonzero(~model.smooth)
    points, log_weights, _ = _weighted_rule(model, x, h, 1, discrete)
    widths = np.array([k.width(*at) for k, *at in zip(model.kernels, x, h, strict=True)])
    inward = np.where(model.smooth & (x == 0), widths, 0)
    steps = [0.01, 0.02, 0.03, 0.04] if inward.any() else [0.0]
    terms = [by_rows(_taylor, (model, x, h), (points + step * inward,), 64) for step in steps]
    means = np.array(terms) @ np.exp(log_weights)
    mean = means[0] if len(means) == 1 else _limit(means, np.exp(model.truth.logpdf(x[None]))[0])
    smooth = [kernel for kernel in model.kernels if kernel.kind == "continuous"]
    norm = _squared_norm(smooth, x[None, model.smooth], h[None, model.smooth])
    return mean, norm[0] * np.exp(log_total(_weighted_rule(model, x, h, 2, discrete)[2]))


def _limit(means: np.ndarray, true: float) -> float:
    """The mean at zero, where a density has no derivatives, from four equal steps inside.

    It is NaN if they are far from a parabola, as when a derivative grows without bound.
    """
    regular = abs(np.diff(means, 3)[0]) <= 1e-3 * np.abs(means - true).max() + 1e-9 * true
    return float(means @ [4, -6, 4, -1]) if regular else np.nan


def _taylor(model: _Model, x: AnyArray, h: AnyArray, points: Array) -> Array:
    """p(x) E w(Z) to second order, with Z spread about each point in the continuous columns."""
    columns = np.flatnonzero(model.smooth)
    shift = jnp.stack([model.kernels[j].mean_shift(x[j], h[j]) for j in columns])
    variance = jnp.stack([model.kernels[j].variance(x[j], h[j]) for j in columns])

    def expansion(point: Array) -> Array:
        def w(values: Array) -> Array:
            return jnp.exp(model.log_scaled_truth(point.at[columns].set(values)[None], x, 1)[0])

        value, slope = jax.value_and_grad(w)(point[columns])
        bend = jax.hessian(w)(point[columns])
        return value + slope @ shift + (jnp.diag(bend) @ variance + shift @ bend @ shift) / 2

    return jax.vmap(expansion)(points)
