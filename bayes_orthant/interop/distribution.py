"""An estimate as a NumPyro distribution."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints

from bayes_orthant.errors import DataError, OptionError
from bayes_orthant.estimate.base import Derived, Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.parts import require_estimate
from bayes_orthant.interop.density_table import tabulate

__all__ = ["to_numpyro"]


def to_numpyro(est: Estimate) -> Distribution:
    """The normalised estimate as a NumPyro distribution, of a scalar or of a vector of d columns.

    It can be a likelihood, and a prior too if it is continuous and has no point masses.
    Categories are their codes, the positions in `est.schema.categories`. `log_prob` costs O(n) a
    point and works under `jit`, `grad` and `vmap`; `sample` draws on the host.

    >>> import bayes_orthant as bo
    >>> est = bo.fit([0.2, 0.5, 0.9, 1.4, 2.2, 3.1], kernel="gamma", bandwidth=0.3)
    >>> law = to_numpyro(est)
    >>> law.event_shape, bool(np.isclose(law.log_prob(1.0), est.logpdf(1.0)[0]))
    ((), True)
    """
    host = _Host(require_estimate(est))
    # An estimate that cannot be normalised says so now, and what it caches is made untraced.
    _untraced(host.log_density, est.data.values[:1])
    return EstimateDistribution(host)


def _untraced(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call host code from within any trace: JAX's tracing state belongs to the thread."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


@dataclass(frozen=True)
class _Host:
    """The static part of the pytree, equal for the same estimate."""

    est: Estimate

    def inside(self, x: Any) -> Any:
        """Which points (..., d) are in the support, in NumPy or JAX."""
        schema = self.est.schema
        continuous = np.array([kind == "continuous" for kind in schema.kinds])
        ends = np.array([math.inf if names is None else len(names) for names in schema.categories])
        return ((x >= 0) & (x < ends) & (continuous | (x == x.round()))).all(axis=-1)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        logs, inside = np.full(len(x), -np.inf), self.inside(x) & (x < 1e300).all(axis=1)
        if inside.any():
            logs[inside] = self.est.law.log_density(x[inside])
        return logs

    @cached_property
    def traceable(self) -> Callable[[Array], Array]:
        """The log density of JAX points in the support."""
        return _untraced(tabulate, self.est) if _is_local(self.est) else self.est.law.log_density

    def draw(self, size: int, dtype: Any, seeds: Any) -> np.ndarray:
        """`size` draws for each seed, shape (..., size, d)."""
        seeds, shape = np.asarray(seeds), (size, len(self.est.columns))
        draws = np.zeros((*seeds.shape[:-1], *shape))
        for index in np.ndindex(seeds.shape[:-1] if size else 0):
            draws[index] = self.est.law.sample(np.random.default_rng(seeds[index]), size)
        if np.issubdtype(dtype, np.integer):
            return draws.clip(max=np.iinfo(np.int32).max).astype(dtype)
        # Rounding to the caller's precision must not push a draw out of the support.
        limits = np.finfo(dtype)
        return np.where(draws > 0, draws.clip(limits.tiny, limits.max), 0).astype(dtype)


def _is_local(est: Estimate) -> bool:
    if isinstance(est, Derived):
        return _is_local(est.parent)
    parts = [part for _, part in est.components if isinstance(part, KernelEstimate)]
    return any(part.selection.scope == "local" for part in parts)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _traced_log_density(host: _Host, x: Array) -> Array:
    inside = host.inside(x)
    logs = host.traceable(jnp.where(inside[:, None], x, 1))
    return jnp.where(inside, logs, -jnp.inf).astype(x.dtype)


@_traced_log_density.defjvp
def _finite_slopes(host: _Host, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The derivative, which is taken as 0 where there is none: at zeros, and without mass."""
    logs, pull_back = jax.vjp(partial(_traced_log_density.fun, host), *primals)
    (slopes,) = pull_back(jnp.ones_like(logs))
    usable = jnp.isfinite(slopes) & jnp.isfinite(logs)[:, None] & (primals[0] > 0)
    return logs, (jnp.where(usable, slopes, 0) * tangents[0]).sum(axis=1)


_compiled_log_density = jax.jit(_traced_log_density, static_argnums=0)


class _WithPointMasses(type(constraints.nonnegative)):  # type: ignore[misc]
    """Nonnegative numbers, some of which have a probability of their own."""

    def __repr__(self) -> str:
        return "NonnegativeWithPointMasses()"


@biject_to.register(_WithPointMasses)
def _refuse_as_latent(_: Any) -> None:
    raise OptionError(
        "An estimate with point masses (exact zeros, counts or categories) cannot be a prior under "
        "a gradient-based sampler. Observe it with obs=, or fit the positive continuous values."
    )


def _support(est: Estimate) -> Any:
    kinds, categories = set(est.kinds), est.schema.categories
    if "continuous" in kinds:
        smooth = len(kinds) == 1 and not any(est.atoms)
        each = constraints.positive if smooth else _WithPointMasses()
    elif "count" in kinds:
        each = constraints.nonnegative_integer
    else:
        last = np.array([len(names or ()) - 1 for names in categories])
        each = constraints.integer_interval(0, last if len(last) > 1 else int(last[0]))
    return each if len(categories) == 1 else constraints.independent(each, 1)


class EstimateDistribution(Distribution):
    """What `to_numpyro` returns. The estimate is static, so each one compiles once."""

    pytree_aux_fields = ("_host",)

    def __init__(self, host: _Host) -> None:
        self._host = host
        d = len(host.est.columns)
        super().__init__(batch_shape=(), event_shape=(d,) if d > 1 else ())

    @property
    def support(self) -> Any:  # type: ignore[override]
        return _support(self._host.est)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
        x: Any = jnp.asarray(value) if traced else np.asarray(value)
        if x.dtype.kind not in "biufV" or (self.event_shape and x.shape[-1:] != self.event_shape):
            raise DataError(
                f"log_prob takes numbers, categories as codes, of shape (..., *{self.event_shape}) "
                f"for the columns {self._host.est.columns}; not {x.dtype} of shape {x.shape}."
            )
        dtype = jnp.result_type(x if traced else float, float)
        batch = x.shape[: x.ndim - len(self.event_shape)]
        points = x.reshape(math.prod(batch), len(self._host.est.columns))
        if traced and len(points):
            return _compiled_log_density(self._host, points.astype(dtype)).reshape(batch)
        # Observed data are constants of a model: once, and in double precision, will do.
        points = np.asarray(points, float) if len(points) else np.empty(points.shape)
        logs = _untraced(self._host.log_density, points)
        return jnp.asarray(np.where(logs < np.finfo(dtype).min, -np.inf, logs), dtype).reshape(
            batch
        )

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        size, d = math.prod(sample_shape), len(self._host.est.columns)
        dtype = jnp.result_type(int if self.support.is_discrete else float)
        draw, seeds = partial(self._host.draw, size, dtype), jax.random.bits(key, (4,), "uint32")
        if isinstance(seeds, jax.core.Tracer):
            # As 32-bit words, because the callback's thread does not inherit `enable_x64`.
            words = jax.pure_callback(
                lambda seeds: draw(seeds)[..., None].view(np.uint32),
                jax.ShapeDtypeStruct((size, d, dtype.itemsize // 4), np.uint32),
                seeds,
                vmap_method="expand_dims",
            )
            draws = jax.lax.bitcast_convert_type(words, dtype)
        else:
            draws = jnp.asarray(_untraced(draw, seeds))
        return draws.reshape((*sample_shape, *self.event_shape))

    @property
    def mean(self) -> Array:
        return jnp.asarray(_untraced(self._host.est.mean).reshape(self.event_shape))

    @property
    def variance(self) -> Array:
        return jnp.asarray(np.diag(_untraced(self._host.est.cov)).reshape(self.event_shape))
