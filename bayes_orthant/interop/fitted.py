"""`fit_jax`: the named estimator as a JAX function, whose result is a NumPyro distribution."""

import math

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Bool, Float
from numpyro.distributions import constraints

from bayes_orthant.bandwidth.arguments import KernelSpec, as_array
from bayes_orthant.bandwidth.base import Selector
from bayes_orthant.data.options import choice
from bayes_orthant.errors import ConvergenceWarning, OptionError, warn
from bayes_orthant.estimate import traced
from bayes_orthant.estimate.density import KernelDensity
from bayes_orthant.estimate.traced import TracedFit, fit_traced
from bayes_orthant.interop.base import OrthantDistribution
from bayes_orthant.numerics.arrays import AnyArray, is_traced

__all__ = ["FittedDistribution", "fit_jax"]


def fit_jax(
    data: ArrayLike,
    *,
    kernel: KernelSpec = "gamma",
    start: object = None,
    bandwidth: ArrayLike | str | Selector = "adaptive",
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
        kernel: a name or a `kernels.Kernel`, or one per column.
        start: None, a family's name, a NumPyro distribution, or one per column.
        bandwidth: a number, one per column, an array like the data, or a selector or its name.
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
    of points. Draws have no gradient.
    """

    pytree_data_fields = ("_fit",)
    pytree_aux_fields = ("_normalize",)

    def __init__(self, fit: TracedFit, normalize: bool, event_shape: tuple[int, ...]) -> None:
        self._fit, self._normalize = fit, normalize
        super().__init__(batch_shape=(), event_shape=event_shape)

    @property
    def bandwidths(self) -> Float[Array, "*n d"]:
        """One for each column, or else for each cell of the data."""
        return self._fit.bandwidths

    @property
    def log_normalizer(self) -> Float[Array, ""]:
        """log C_n, the log of the raw estimate's mass."""
        return self._fit.log_normalizer

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the input was usable, and every search and quadrature met its tolerance."""
        return self._fit.converged

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        continuous = self._fit.density.kernel.continuous.any()
        each = constraints.nonnegative if continuous else constraints.nonnegative_integer
        return constraints.independent(each, 1) if self.event_shape else each

    @property
    def _density(self) -> KernelDensity:
        if jnp.ndim(self.log_normalizer):
            raise OptionError(
                "This holds a batch of fits. Map over it too: "
                "jax.vmap(lambda law: law.log_prob(x))(laws)."
            )
        return self._fit.density

    def _log_density(self, x: Float[AnyArray, "m d"]) -> Float[Array, " m"]:
        points = jnp.asarray(x, self.log_normalizer.dtype)
        logs = traced.log_raw(self._density, points, self._normalize)
        return logs - self._fit.log_divisor

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        draws = traced.sample(self._density, key, math.prod(sample_shape))
        draws = draws.astype(int) if self.support.is_discrete else draws
        return draws.reshape((*sample_shape, *self.event_shape))

    @property
    def mean(self) -> Array:
        return traced.mean(self._density).reshape(self.event_shape)

    def _cdf(self) -> Partial:
        return traced.cdf(self._density)

    def _scalars(self, name: str, value: ArrayLike) -> Float[Array, "*batch"]:
        return super()._scalars(name, value).astype(self.log_normalizer.dtype)
