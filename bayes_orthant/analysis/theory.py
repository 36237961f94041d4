"""Bias, variance and integrated squared error of the estimators, for a known true density."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from bayes_orthant import kernels, starts
from bayes_orthant.analysis.cubature import Guide, cubature, in_blocks, log_values
from bayes_orthant.analysis.ise import ise
from bayes_orthant.inputs.errors import DataError, OptionError
from bayes_orthant.inputs.kinds import Kind
from bayes_orthant.inputs.options import per_column, whole_number
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.sums.axis import Axis, log_total

__all__ = ["Accuracy", "asymptotic", "exact", "ise", "squared_norm"]

KernelSpec = str | Kernel | Sequence[str | Kernel]


@dataclass(frozen=True, eq=False)
class Accuracy:
    """The bias and the variance of a raw estimator at m targets, each of shape (m,)."""

    bias: np.ndarray
    variance: np.ndarray

    @property
    def mse(self) -> np.ndarray:
        """The mean squared error, bias² + variance."""
        return self.bias**2 + self.variance


def exact(
    truth: Any,
    x: ArrayLike,
    h: ArrayLike,
    n: int,
    *,
    kernel: KernelSpec = "gamma",
    start: Any = None,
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
            bias = mean - np.exp(in_blocks(partial(log_values, model.truth), x))
    return Accuracy(_defined(bias, "the start or the truth is infinite there"), variance)


def asymptotic(
    truth: Any,
    x: ArrayLike,
    h: ArrayLike,
    n: int,
    *,
    kernel: KernelSpec = "gamma",
    start: Any = None,
) -> Accuracy:
    """The leading terms of the bias and variance as h falls; the arguments are those of `exact`.

    With w = f/p, the bias is p(x)[∇wᵀA + ½ tr(∇²w (B + AAᵀ))], by automatic differentiation, and
    the variance is f(x)‖K‖²/n. Discrete columns have no such expansion and are summed exactly.

    >>> asymptotic(lambda u: -u, 0.0, 0.25, n=100).bias  # −h + h²
    array([-0.1875])
    """
    n = whole_number(n, "n")
    with jax.enable_x64(True):
        model, x, h = _setting(truth, start, kernel, x, h)
        if not model.smooth.any():
            return exact(truth, x, h, n, kernel=kernel, start=start)
        mean, square = np.reshape([_expand(model, *at) for at in zip(x, h, strict=True)], (-1, 2)).T
        bias = mean - np.exp(in_blocks(partial(log_values, model.truth), x))
    bias = np.where(np.isfinite(bias), bias, np.nan)
    reason = "a derivative of f/p or a moment of the kernel is not finite there; use theory.exact"
    return Accuracy(_defined(bias, reason), _defined(square, reason) / n)


def squared_norm(x: ArrayLike, h: ArrayLike, *, kernel: KernelSpec = "gamma") -> np.ndarray:
    """‖K‖², the integral or sum of K_{x,h}(u)² over u, at each target; shape (m,).

    >>> squared_norm(0.0, 0.25)  # 1/(2h)
    array([2.])
    """
    product, x, h = _targets(kernel, x, h, columns=None)
    with jax.enable_x64(True):
        return in_blocks(partial(_squared_norm, product), x, h, size=64)


class _LogFunction(eqx.Module):
    """A user's log density of one point, with the interface of a start."""

    function: Callable[[Array], Array]

    def logpdf(self, x: Array) -> Array:
        log = jnp.sum(self.function(x[0] if len(x) == 1 else x))
        return jnp.where(jnp.all(x >= 0), log, -jnp.inf)


class _Model(NamedTuple):
    kernel: ProductKernel
    truth: Any
    start: Any

    @property
    def smooth(self) -> np.ndarray:
        return np.array([factor.kind == "continuous" for factor in self.kernel.factors])

    def log_scaled_truth(self, u: Array, x: Array, power: Any) -> Array:
        """log of f(u) (p(x)/p(u))^power, at one point."""
        log = self.truth.logpdf(u)
        if self.start is None:
            return log
        ratio = self.start.logpdf(x) - self.start.logpdf(u)
        return jnp.where(log > -jnp.inf, log + power * ratio, -jnp.inf)


def _setting(
    truth: Any, start: Any, kernel: KernelSpec, x: ArrayLike, h: ArrayLike
) -> tuple[_Model, np.ndarray, np.ndarray]:
    shape = (*getattr(truth, "batch_shape", ()), *getattr(truth, "event_shape", ()))
    product, x, h = _targets(kernel, x, h, columns=shape[0] if shape else None)
    start = None if start is None else _log_density(start, x.shape[1], "start")
    return _Model(product, _log_density(truth, x.shape[1], "truth"), start), x, h


def _log_density(spec: Any, columns: int, option: str) -> Any:
    if isinstance(spec, starts.Start):
        return spec
    if hasattr(spec, "log_prob"):
        return starts.known(spec, columns)
    if callable(spec):
        return _LogFunction(spec)
    raise OptionError(
        f"{option} must be a NumPyro distribution or a JAX log-density function, "
        f"not {type(spec).__name__}"
    )


def _targets(
    kernel: KernelSpec, x: ArrayLike, h: ArrayLike, columns: int | None
) -> tuple[ProductKernel, np.ndarray, np.ndarray]:
    """The product kernel, and checked targets and bandwidths of shape (m, d)."""
    x, h = np.asarray(x, float), np.asarray(h, float)
    if columns is None:
        listed = isinstance(kernel, list | tuple)
        columns = x.shape[1] if x.ndim == 2 else len(kernel) if listed else 1  # type: ignore[arg-type]
    if x.ndim < 2:
        x = x.reshape(-1, 1) if columns == 1 else x.reshape(1, -1)
    if x.shape[1:] != (columns,) or not np.isfinite(x).all():
        raise DataError(f"x must be finite, of shape (m, {columns}); it has shape {x.shape}")
    try:
        h = np.broadcast_to(h.reshape(-1, 1) if columns == 1 else h, x.shape)
    except ValueError:
        raise OptionError(
            f"h must be one number, one per column, or shaped as x, {x.shape}; not {h.shape}"
        ) from None
    names = [str(column) for column in range(columns)]
    factors = [kernels.resolve(spec) for spec in per_column(kernel, names, "kernel", "gamma")]
    for factor, name, values in zip(factors, names, h.T, strict=True):
        factor.check_bandwidth(values, name)
    return ProductKernel(tuple(factors)), x, h


def _defined(values: np.ndarray, reason: str) -> np.ndarray:
    if np.isnan(values).any():
        raise DataError(f"no value at row {np.argmax(np.isnan(values))} of x: {reason}")
    return values


@eqx.filter_jit
def _squared_norm(kernel: ProductKernel, x: Any, h: Any) -> Array:
    norms = [factor.squared_norm(x[:, j], h[:, j]) for j, factor in enumerate(kernel.factors)]
    return jnp.prod(jnp.stack(norms), axis=0)


@eqx.filter_jit
def _log_kernel(kernel: Kernel, x: Any, h: Any, u: Array) -> Array:
    logs = kernel.logpdf(u, x, h)
    return jnp.where(jnp.isnan(logs), -jnp.inf, logs)


@eqx.filter_jit
def _log_scaled_truth(model: _Model, x: Array, power: Array, points: Array) -> Array:
    return jax.vmap(model.log_scaled_truth, (0, None, None))(points, x, power)


def _weighted_rule(
    model: _Model, x: np.ndarray, h: np.ndarray, power: int, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points that differ from x in the given columns, log weights times K^power, and log terms.

    The terms are those of the integral of f (K p(x)/p)^power over these columns.
    """
    guides = [_kernel_guide(model.kernel.factors[j], x[j], h[j]) for j in columns]
    log_truth = partial(_log_scaled_truth, model._replace(kernel=None), x, np.asarray(power))  # type: ignore[arg-type]

    def parts(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        points = np.tile(x, (len(values), 1))
        points[:, columns] = values
        log_kernel = np.zeros(len(values))
        for guide, column in zip(guides, values.T, strict=True):
            nodes, inverse = np.unique(column, return_inverse=True)
            log_kernel += power * guide.log_density(nodes)[inverse]
        logs = log_kernel + in_blocks(log_truth, points)
        return points, log_kernel, np.where(np.isnan(logs), -np.inf, logs)

    widths = np.array([model.kernel.factors[j].width(x[j], h[j]) for j in columns])
    near = x[columns] + (widths + ~model.smooth[columns]) * np.random.default_rng(0).normal(
        size=(256, len(columns))
    )
    near = np.where(model.smooth[columns], near, np.round(near))
    with np.errstate(invalid="ignore"):
        values, log_weights = cubature(lambda values: parts(values)[2], guides, near)
        points, log_kernel, logs = parts(values)
        return points, log_weights + log_kernel, log_weights + logs


def _kernel_guide(kernel: Kernel, x: float, h: float) -> Guide:
    low, high = map(float, kernel.support(x, h))
    # A researcher's kernel for categories may leave their number unsaid.
    kind: Kind = "continuous" if kernel.kind == "continuous" else "count"
    axis = Axis.covering(kind, [abs(x)], [kernel.width(x, h)], kinks=np.abs([low, x, high]))
    log_kernel = partial(in_blocks, partial(_log_kernel, kernel, np.asarray(x), np.asarray(h)))
    return Guide(axis, log_kernel, mirrored=low < 0 and kind == "continuous")


def _log_moment(model: _Model, x: np.ndarray, h: np.ndarray, power: int) -> float:
    """The log mean of one datum's term of the estimate at x, raised to a power."""
    return float(log_total(_weighted_rule(model, x, h, power, np.arange(len(x)))[2]))


def _expand(model: _Model, x: np.ndarray, h: np.ndarray) -> tuple[float, float]:
    """The mean and mean square of one datum's term, expanded in the continuous columns."""
    discrete = np.flatnonzero(~model.smooth)
    points, log_weights, _ = _weighted_rule(model, x, h, 1, discrete)
    mean = np.exp(log_weights) @ in_blocks(partial(_taylor, model, x, h), points, size=64)
    smooth = ProductKernel(tuple(k for k in model.kernel.factors if k.kind == "continuous"))
    norm = _squared_norm(smooth, x[None, model.smooth], h[None, model.smooth])
    return mean, np.asarray(norm)[0] * np.exp(
        log_total(_weighted_rule(model, x, h, 2, discrete)[2])
    )


@eqx.filter_jit
def _taylor(model: _Model, x: Any, h: Any, points: Array) -> Array:
    """p(x) E w(Z) to second order, with Z spread about each point in the continuous columns."""
    columns = np.flatnonzero(model.smooth)
    shift = jnp.stack([model.kernel.factors[j].mean_shift(x[j], h[j]) for j in columns])
    variance = jnp.stack([model.kernel.factors[j].variance(x[j], h[j]) for j in columns])

    def expansion(point: Array) -> Array:
        def w(values: Array) -> Array:
            return jnp.exp(model.log_scaled_truth(point.at[columns].set(values), x, 1))

        value, slope = jax.value_and_grad(w)(point[columns])
        bend = jax.hessian(w)(point[columns])
        return value + slope @ shift + (jnp.diag(bend) @ variance + shift @ bend @ shift) / 2

    return jax.vmap(expansion)(points)
