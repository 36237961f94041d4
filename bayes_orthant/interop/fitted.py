"""`fit_jax`: the named estimator as a JAX function, whose result is a NumPyro distribution."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Bool, Float
from numpyro.distributions import constraints

from bayes_orthant.bandwidth.arguments import KernelSpec, as_array
from bayes_orthant.data.options import choice
from bayes_orthant.data.support import HALF_LINE
from bayes_orthant.errors import ConvergenceWarning, warn
from bayes_orthant.estimate import traced
from bayes_orthant.estimate.named import Bandwidth
from bayes_orthant.estimate.traced import TracedFit, fit_traced
from bayes_orthant.interop.base import OrthantDistribution, between, side_by_side
from bayes_orthant.kernels import Beta, Kernel
from bayes_orthant.numerics.arrays import AnyArray, is_traced

__all__ = ["FittedDistribution", "fit_jax"]

_SPARE_AXES = 4


def fit_jax(
    data: ArrayLike,
    *,
    kernel: KernelSpec = "gamma",
    start: object = None,
    bandwidth: Bandwidth = "adaptive",
    weights: ArrayLike | None = None,
    normalize: bool = True,
) -> "FittedDistribution":
    """The estimator f(x) = p(x) / (n C_n) · Σ_i K_{x,h}(X_i) / p(X_i), with no step on the host.

    It works under `jit`, `grad`, `vmap`, `scan` and `shard_map`, in the dtype of the data, and
    agrees with `fit(..., zeros="kernel", method="exact")`. Selecting bandwidths costs O(n²d) in
    time, and memory is linear in n, for gradients too. Values that are traced cannot be checked:
    unusable ones give a result whose `converged` is False and whose `log_prob` is NaN.

    Args:
        data: shape (n,) or (n, d); categories as codes.
        kernel: a name or a `kernels.Kernel`, or one per column; or a `kernels.JointKernel`.
        start: None, a family's name, a NumPyro distribution, or one per column.
        bandwidth: a number, one per column, an array like the data, a `BandwidthMatrix`, a
            selector or its name, or a function of the data that gives one of those.
        weights: the frequency of each row; rows of weight 0 are ignored, so they can pad.
        normalize: whether `log_prob` is divided by C_n. All else on the result is either way.

    >>> law = fit_jax([0.2, 0.5, 0.9, 1.4, 2.2, 3.1], bandwidth=0.3, normalize=False)
    >>> round(math.exp(law.log_prob(1.0)), 4), bool(law.converged)
    (0.317, True)
    """
    normalize = choice(normalize, (True, False), "normalize")
    fit = fit_traced(data, kernel, start, bandwidth, weights, normalize)
    if not is_traced(fit) and not fit.converged:
        warn(
            "This fit has not converged, or its start or kernel does not suit the data. bo.fit, "
            "with the same options and zeros='kernel', says why.",
            ConvergenceWarning,
        )
    return FittedDistribution(fit, normalize, as_array(data, "data").shape[1:])


class FittedDistribution(OrthantDistribution):
    """What `fit_jax` returns: a NumPyro distribution, and a pytree of arrays.

    `log_prob` costs O(nd) a point. Each call of `cdf` or `icdf` tabulates the density at thousands
    of points. Draws have no gradient. Fits that `vmap` or `scan` has stacked are its batch.
    """

    pytree_data_fields = ("_leaves",)
    pytree_aux_fields = ("_normalize",)

    def __init__(self, fit: TracedFit, normalize: bool, event_shape: tuple[int, ...]) -> None:
        self._leaves, self._normalize = _with_spare_axes(fit), normalize
        super().__init__(batch_shape=(), event_shape=event_shape)

    @property
    def _fit(self) -> TracedFit:
        return _without_spare_axes(self._leaves)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._leaves.log_normalizer.shape[:-_SPARE_AXES]

    @property
    def bandwidths(self) -> Float[Array, "*sets d"]:
        """One for each column, or else for each cell of the data; a joint kernel's matrices."""
        return self._fit.bandwidths

    @property
    def log_normalizer(self) -> Float[Array, "*batch"]:
        """log C_n, the log of the raw estimate's mass."""
        return self._fit.log_normalizer

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether the input was usable, and every search and quadrature met its tolerance."""
        return self._fit.converged

    @property
    def _limits(self) -> list[tuple[float, float]]:
        return [_limits_of(factor) for factor in self._leaves.density.kernel.factors]

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        continuous, limits = self._leaves.density.kernel.continuous, self._limits
        parts = [between(*ends, discrete=not continuous.any()) for ends in limits]
        if continuous.any():  # A kernel may reach 0 itself.
            pairs = zip(parts, limits, strict=True)
            parts = [constraints.nonnegative if ends == HALF_LINE else part for part, ends in pairs]
        return side_by_side(parts, len(set(limits)) == 1) if self.event_shape else parts[0]

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "*batch"]:
        return self._at(OrthantDistribution.log_prob, value, self.event_dim)

    def cdf(self, value: ArrayLike) -> Float[Array, "*batch"]:
        return self._at(OrthantDistribution.cdf, value, 0)

    def icdf(self, q: ArrayLike) -> Float[Array, "*batch"]:
        return self._at(OrthantDistribution.icdf, q, 0)

    def _at(self, method: Callable[..., Array], value: ArrayLike, event_dim: int) -> Array:
        """A method of one fit, at values that broadcast against the batch."""
        if not self.batch_shape:
            return method(self, value)
        x = jnp.asarray(value)
        event = x.shape[x.ndim - event_dim :]
        shape = jnp.broadcast_shapes(x.shape[: x.ndim - event_dim], self.batch_shape)
        axis = len(shape) - len(self.batch_shape)
        laws = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (shape[axis], *leaf.shape[1:])), self
        )
        each = jax.vmap(lambda law, x: law._at(method, x, event_dim), (0, axis), axis)
        return each(laws, jnp.broadcast_to(x, shape + event))

    def _log_density(self, x: Float[AnyArray, "m d"]) -> Float[Array, " m"]:
        fit = self._fit
        points = jnp.asarray(x, fit.log_normalizer.dtype)
        return traced.log_raw(fit.density, points, self._normalize) - fit.log_divisor

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if self.batch_shape:
            keys = jax.random.split(key, self.batch_shape[0])
            each = jax.vmap(lambda law, key: law.sample(key, sample_shape), 0, len(sample_shape))
            return each(self, keys)
        draws = traced.sample(self._fit.density, key, math.prod(sample_shape))
        draws = draws.astype(int) if self.support.is_discrete else draws
        return draws.reshape((*sample_shape, *self.event_shape))

    @property
    def mean(self) -> Array:
        return self._moment(1)

    @property
    def variance(self) -> Array:
        square = self._moment(2)
        return jnp.where(square < jnp.inf, jnp.maximum(square - self.mean**2, 0), square)

    def _moment(self, power: int) -> Array:
        if self.batch_shape:
            return jax.vmap(lambda law: law._moment(power))(self)
        return traced.moment(self._fit.density, power).reshape(self.event_shape)

    def _cdf(self) -> Partial:
        return traced.cdf(self._fit.density)

    def _scalars(self, name: str, value: ArrayLike) -> Float[Array, "*batch"]:
        return super()._scalars(name, value).astype(self._leaves.log_normalizer.dtype)


def _limits_of(kernel: Kernel) -> tuple[float, float]:
    if isinstance(kernel, Beta):
        return kernel.low, kernel.high
    return HALF_LINE if (classes := getattr(kernel, "classes", None)) is None else (0, classes - 1)


@jax.jit
def _with_spare_axes(fit: TracedFit) -> TracedFit:
    """NumPyro's wrappers broadcast every leaf against their batch, which axes of length 1 allow."""
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape + (1,) * _SPARE_AXES), fit)


@jax.jit
def _without_spare_axes(fit: TracedFit) -> TracedFit:
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[:-_SPARE_AXES]), fit)
