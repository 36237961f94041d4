"""What the package's NumPyro distributions share: shapes, refusals and the inverse of the cdf."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, constraints

from bayes_orthant.errors import DataError, OptionError
from bayes_orthant.numerics.arrays import AnyArray, is_traced
from bayes_orthant.numerics.control import varying
from bayes_orthant.sums.devices import on_any_device

_DERIVATIVES = 3  # of `icdf` that are right


class OrthantDistribution(Distribution):
    """A distribution of a nonnegative scalar or vector.

    A subclass gives `_log_density`, `_cdf`, `_limits`, `support` and `sample`. Values outside the
    support have a `log_prob` of −inf, whether or not NumPyro validates arguments.
    """

    def _log_density(self, x: Float[AnyArray, "m d"]) -> Float[Array, " m"]:
        """At any points. They are NumPy's float64 unless they are traced."""
        raise NotImplementedError

    def _cdf(self) -> Partial:
        """For one column, P(X ≤ x) at any numbers (m,). It holds its table, which is built once."""
        raise NotImplementedError

    @property
    def _limits(self) -> list[tuple[float, float]]:
        """The least and the greatest value of each column."""
        raise NotImplementedError

    def _widened(self, x: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m d"]:
        """Concrete points of any precision, in float64."""
        return x.astype(float)

    @property
    def has_enumerate_support(self) -> bool:  # type: ignore[override]
        return not self.event_shape and self.is_discrete and self._limits[0][1] < math.inf

    def enumerate_support(self, expand: bool = True) -> Array:
        """The values of one column of categories, or of bounded counts."""
        if not self.has_enumerate_support:
            raise NotImplementedError(
                "Only one column with finitely many values can be enumerated."
            )
        ((low, high),) = self._limits
        values = jnp.arange(math.ceil(low), math.floor(high) + 1)
        values = values.reshape(-1, *(1,) * len(self.batch_shape))
        return jnp.broadcast_to(values, (len(values), *self.batch_shape)) if expand else values

    @property
    def has_rsample(self) -> bool:
        return False

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "*batch"]:
        x = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        if x.dtype.kind not in "biufV" or (self.event_shape and x.shape[-1:] != self.event_shape):
            raise DataError(
                f"log_prob takes numbers, categories as codes, of shape (..., *{self.event_shape});"
                f" not {x.dtype} of shape {x.shape}."
            )
        batch = x.shape[: x.ndim - len(self.event_shape)]
        if not x.size:
            return jnp.zeros(batch)
        x = x.reshape(math.prod(batch), -1)
        x = self._widened(x) if isinstance(x, np.ndarray) else x.astype(jnp.result_type(x, float))
        return self._log_density(x).reshape(batch)

    def cdf(self, value: ArrayLike) -> Float[Array, "*batch"]:
        """P(X ≤ value), for one column."""
        x = self._scalars("cdf", value)
        return self._cdf()(x.ravel()).reshape(x.shape)

    def icdf(self, q: ArrayLike) -> Float[Array, "*batch"]:
        """The least x with cdf(x) ≥ q, for one column; NaN unless 0 ≤ q ≤ 1.

        Its derivatives are implicit, and 0 where x is a count or a point mass.
        """
        levels, cdf = self._scalars("icdf", q), self._cdf()
        return _quantiles(cdf, self._limits[0], varying(levels.ravel(), cdf)).reshape(levels.shape)

    def _scalars(self, name: str, value: ArrayLike) -> Float[Array, "*batch"]:
        if math.prod(self.event_shape) > 1:
            raise OptionError(f"{name} is for one column: take that column's marginal first.")
        x = jnp.asarray(value)
        return x.astype(jnp.result_type(x, float))


def between(low: float, high: float, discrete: bool) -> constraints.Constraint:
    """The support of one column."""
    if discrete:
        first = math.ceil(low)
        if high < math.inf:
            return constraints.integer_interval(first, math.floor(high))
        return constraints.integer_greater_than(first) if low else constraints.nonnegative_integer
    if high < math.inf:
        return constraints.interval(low, high)
    return constraints.greater_than(low) if low else constraints.positive


def side_by_side(parts: list[constraints.Constraint], alike: bool) -> constraints.Constraint:
    """The support of a vector, from those of its columns."""
    return constraints.independent(parts[0] if alike else constraints.cat(parts, dim=-1), 1)


@on_any_device
@partial(jax.jit, static_argnums=1)
def _quantiles(cdf: Partial, bounds: tuple[float, float], levels: Float[Array, " m"]) -> Array:
    limits = jnp.finfo(levels.dtype)
    whole = jnp.dtype(f"int{limits.bits}")
    # The slack lets a level that is a step of the distribution function, rounded, find that step.
    goal = levels * (1 - 2 * limits.eps)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = low + (high - low + 1) // 2
        reached = cdf(jax.lax.bitcast_convert_type(middle, levels.dtype)) >= goal
        return jnp.where(reached, low, middle), jnp.where(reached, middle, high)

    # Positive floats have the order of their bits, so halving those finds one at any scale.
    ends = (jnp.full_like(levels, end, whole) for end in (-1, np.array(limits.max).view(whole)))
    _, bits = jax.lax.fori_loop(0, limits.bits - 1, halve, tuple(ends))
    inside = (levels > 0) & (levels < 1)
    x = jnp.where(inside, jax.lax.bitcast_convert_type(bits, levels.dtype), 1)

    # Each Newton step of length 0 carries one more order of the root's derivatives.
    value, slope = jax.jvp(cdf, (x,), (jnp.ones_like(x),))
    miss, slope = jax.lax.stop_gradient((value - levels, slope))
    smooth = (slope > 0) & (slope < jnp.inf) & (miss < 64 * limits.eps * (1 + slope * x))
    for _ in range(_DERIVATIVES):
        gap = cdf(x) - levels
        x -= jnp.where(smooth, (gap - jax.lax.stop_gradient(gap)) / jnp.where(smooth, slope, 1), 0)
    cases = [jnp.isnan(value), inside, levels == 0, levels == 1]
    return jnp.select(cases, [value, x, *bounds], jnp.nan)
