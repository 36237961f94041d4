"""An estimate as a NumPyro distribution."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, UInt32
from numpyro.distributions import Distribution, biject_to, constraints

from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Derived, Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import require_estimate
from bayes_orthant.interop.base import OrthantDistribution, between, side_by_side
from bayes_orthant.interop.tables import Traceable, traceable_cdf, traceable_log_density
from bayes_orthant.numerics.arrays import AnyArray, full_precision
from bayes_orthant.sums.devices import on_any_device

Result = TypeVar("Result")

__all__ = ["to_numpyro"]


def to_numpyro(est: Estimate) -> Distribution:
    """The normalised estimate as a NumPyro distribution, of a scalar or of a vector of d columns.

    It can be a likelihood, and a prior too if it is continuous and has no point masses.
    Categories are their codes, the positions in `est.schema.categories`. `log_prob` costs O(n) a
    point. It works under `jit`, `grad` and `vmap`, and in one column so do `cdf` and `icdf`, which
    read a table. `sample` draws on the host.

    >>> import bayes_orthant as bo
    >>> est = bo.fit([0.2, 0.5, 0.9, 1.4, 2.2, 3.1], kernel="gamma", bandwidth=0.3)
    >>> law = to_numpyro(est)
    >>> law.event_shape, bool(np.isclose(law.log_prob(1.0), est.logpdf(1.0)[0]))
    ((), True)
    """
    require_estimate(est)
    # An estimate that cannot be normalised says so now, and what it caches is made untraced.
    _untraced(lambda: est._coded_logpdf(est.data.values[:1], of_law=True))
    return EstimateDistribution(_Host(est))


def _untraced(function: Callable[..., Result], *arguments: object) -> Result:
    """Call host code from within any trace: JAX's tracing state belongs to the thread."""
    device = jax.default_device.value  # So does this, which is to be kept.

    def call() -> Result:
        with jax.default_device(device):
            return function(*arguments)

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call).result()


@dataclass(frozen=True)
class _Host:
    """The static part of the pytree, equal for the same estimate."""

    est: Estimate

    def __getstate__(self) -> dict[str, Estimate]:
        """A pickle leaves out the compiled functions."""
        return {"est": self.est}

    @cached_property
    def traceable(self) -> Traceable:
        """The log density of JAX points. A table spares a sampler the local bandwidths' cost."""
        if self.est.kinds == ("continuous",) and _is_local(self.est):
            return _untraced(traceable_log_density, self.est)
        return self.est.law.log_density

    @cached_property
    def cdf(self) -> Traceable:
        self.est._refuse_categories("cdf")
        return jax.jit(_untraced(lambda: traceable_cdf(self.est._columns[0])))

    def draw(self, size: int, dtype: np.dtype, seeds: UInt32[AnyArray, "... 4"]) -> np.ndarray:
        """`size` draws for each seed, shape (..., size, d)."""
        seeds, shape = np.asarray(seeds), (size, len(self.est.columns))
        draws = np.zeros((*seeds.shape[:-1], *shape))
        for index in np.ndindex(seeds.shape[:-1] if size else 0):
            draws[index] = self.est._draw(np.random.default_rng(seeds[index]), size)
        if np.issubdtype(dtype, np.integer):
            return draws.clip(max=np.iinfo(np.int32).max).astype(dtype)
        # Rounding to the caller's precision must not push a draw out of the support.
        limits = np.finfo(dtype)
        return np.where(draws > 0, draws.clip(limits.tiny, limits.max), 0).astype(dtype)


def _is_local(est: Estimate) -> bool:
    if isinstance(est, Derived):
        return _is_local(est.parent)
    return isinstance(est, KernelEstimate) and est.selection.scope == "local"


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision
def _traced_log_density(host: _Host, x: Array) -> Array:
    inside = host.est._in_support(x)
    logs = host.traceable(jnp.where(inside[:, None], x, 1))
    return jnp.where(inside, logs, -jnp.inf).astype(x.dtype)


@_traced_log_density.defjvp
@full_precision
def _finite_slopes(host: _Host, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The derivative, which is taken as 0 where there is none: at zeros, and without mass."""
    logs, pull_back = jax.vjp(partial(_traced_log_density.fun, host), *primals)
    (slopes,) = pull_back(jnp.ones_like(logs))
    usable = jnp.isfinite(slopes) & jnp.isfinite(logs)[:, None] & (primals[0] > 0)
    return logs, (jnp.where(usable, slopes, 0) * tangents[0]).sum(axis=1)


_compiled_log_density = on_any_device(jax.jit(_traced_log_density, static_argnums=0))


class _WithPointMasses(type(constraints.nonnegative)):  # type: ignore[misc]
    """Nonnegative numbers, some of which have a probability of their own."""

    def __repr__(self) -> str:
        return "NonnegativeWithPointMasses()"


@biject_to.register(_WithPointMasses)
def _refuse_as_latent(_: constraints.Constraint) -> NoReturn:
    raise OptionError(
        "An estimate with point masses (zeros, piles, counts or categories) cannot be a prior "
        "under a gradient-based sampler. Observe it with obs=, or fit the other values alone."
    )


def _support(est: Estimate, limits: list[tuple[float, float]]) -> constraints.Constraint:
    discrete = "continuous" not in est.kinds
    if not discrete and (len(set(est.kinds)) > 1 or any(est.points)):
        parts = [_WithPointMasses()]
    else:
        parts = [between(low, high, discrete) for low, high in limits]
    if len(est.kinds) == 1:
        return parts[0]
    return side_by_side(parts, len(parts) == 1 or len(set(limits)) == 1)


class EstimateDistribution(OrthantDistribution):
    """What `to_numpyro` returns. The estimate is static, so each one compiles once."""

    pytree_aux_fields = ("_host",)

    def __init__(self, host: _Host) -> None:
        self._host = host
        d = len(host.est.columns)
        super().__init__(batch_shape=(), event_shape=(d,) if d > 1 else ())

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return _support(self._host.est, self._limits)

    @property
    def _limits(self) -> list[tuple[float, float]]:
        pairs = zip(self._host.est.bounds, self._host.est.schema.categories, strict=True)
        return [bounds if labels is None else (0, len(labels) - 1) for bounds, labels in pairs]

    def _widened(self, x: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "m d"]:
        """What a point mass or a bound rounds to in single precision stands for it."""
        wide, est = x.astype(float), self._host.est
        for j, (points, bounds) in enumerate(zip(est.points, est.bounds, strict=True)):
            for point in (*bounds, *points) if x.dtype == np.float32 else ():
                wide[x[:, j] == np.float32(min(point, np.finfo(x.dtype).max)), j] = point
        return wide

    def _log_density(self, x: Float[AnyArray, "m d"]) -> Float[Array, " m"]:
        if not isinstance(x, np.ndarray):
            return _compiled_log_density(self._host, x)
        # Observed data are constants of a model: once, and in double precision, will do.
        logs = _untraced(lambda: self._host.est._coded_logpdf(x, of_law=True))
        dtype = jnp.result_type(float)
        return jnp.asarray(np.where(logs < np.finfo(dtype).min, -np.inf, logs), dtype)

    def _cdf(self) -> Partial:
        return Partial(self._host.cdf)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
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

    def entropy(self) -> Array:
        return jnp.asarray(_untraced(self._host.est.entropy))
