"""What every associated kernel is."""

import math
from abc import abstractmethod
from types import ModuleType
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from bayes_orthant.data.kinds import Kind
from bayes_orthant.errors import OptionError
from bayes_orthant.kernels.quadrature import summarise
from bayes_orthant.kernels.separated import Separated
from bayes_orthant.numerics.arrays import AnyArray, Arr, Real, floats, namespace, quiet
from bayes_orthant.numerics.control import repeat_while

_BLOCK = 64  # pairs (x, h) summarised by one compiled call


class _Bisection(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    log_h: np.ndarray


class Kernel(eqx.Module):
    """A density K_{x,h}(u) in the datum u, indexed by the target x and the bandwidth h.

    A subclass needs only `logpdf`, and `kind`, `bandwidth_range` and `support` where the defaults
    do not hold. The rest comes from quadrature, a few thousand evaluations for each (x, h).

    `logpdf`, `support`, `mean_shift`, `variance` and `squared_norm` are elementwise and traceable,
    and follow their arguments' dtype. So are `width`, `bandwidth_for` and `kinks` for JAX input;
    for other input they give NumPy.

    Attributes:
        name: the class's name, unless it gives one.
        kind: the kind of column that the kernel is for.
        bandwidth_range: the open interval of h.
        bandwidth_power: the power of the data's unit in h; None if unknown.

    >>> class Laplace(Kernel):
    ...     def logpdf(self, u, x, h):
    ...         return -jnp.abs(u - x) / h - jnp.log(2 * h)
    >>> round(float(Laplace().variance(50.0, 0.5)), 3)
    0.5
    """

    name: ClassVar[str]
    kind: ClassVar[Kind] = "continuous"
    bandwidth_range: ClassVar[tuple[float, float]] = (0.0, math.inf)
    bandwidth_power: ClassVar[int | None] = None
    _includes_largest_bandwidth: ClassVar[bool] = False
    _mean_is_target: ClassVar[bool] = False
    _power_law: ClassVar[tuple[float, float, float] | None] = None  # (c, a, b) of a width c xᵃ hᵇ

    # Equinox would wrap each method in a new pytree whenever it is looked up, which costs more
    # than most calls on the host do.
    __getattribute__ = object.__getattribute__

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        if "name" not in vars(cls):
            cls.name = cls.__name__
        if "logpdf" in vars(cls) and "separated" not in vars(cls):
            cls.separated = Kernel.separated  # type: ignore[method-assign]  # not the parent's

    @abstractmethod
    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        """log K_{x,h}(u), elementwise with broadcasting; -inf where the kernel has no mass."""

    def support(self, x: ArrayLike, h: ArrayLike) -> tuple[Array, Array]:
        """The least and the greatest u."""
        return self._support(*jnp.broadcast_arrays(*floats(x, h)))

    def mean_shift(self, x: ArrayLike, h: ArrayLike) -> Array:
        """A, the kernel's mean less x; inf if it diverges."""
        return self._mean_shift(*jnp.broadcast_arrays(*floats(x, h)))

    def variance(self, x: ArrayLike, h: ArrayLike) -> Array:
        """B, the kernel's variance; inf if it diverges."""
        return self._variance(*jnp.broadcast_arrays(*floats(x, h)))

    def squared_norm(self, x: ArrayLike, h: ArrayLike) -> Array:
        """‖K‖², the integral or sum of K_{x,h}(u)² over u; inf if it diverges."""
        return self._squared_norm(*jnp.broadcast_arrays(*floats(x, h)))

    @property
    def useful_bandwidths(self) -> tuple[float, float]:
        """The open interval of h in which selectors and priors stay."""
        return self.bandwidth_range

    @quiet
    def width(self, x: Float[Arr, "..."] | float, h: Real) -> Float[Arr, "..."]:
        """The size of the bump about x: like a standard deviation, but finite and positive."""
        xp, target, bandwidth = _operands(x, h)
        width = self._width(target, bandwidth)
        return xp.clip(xp.where(xp.isnan(width), abs(target), width), *_limits(target))

    @quiet
    def bandwidth_for(self, x: Float[Arr, "..."] | float, width: Real) -> Float[Arr, "..."]:
        """The h that gives the bump about x this width, kept inside `useful_bandwidths`."""
        xp, target, wanted = _operands(x, width)
        h = self._bandwidth_for(target, xp.clip(wanted, *_limits(target)))
        return xp.clip(h, *self._inner_bandwidths(target))

    def kinks(self, u: Float[Arr, "..."] | float, h: Real) -> Float[Arr, "..."]:
        """The targets at which K_{x,h}(u) is not smooth in x: 1-D, or (..., k) for JAX input."""
        xp, datum, bandwidth = _operands(u, h)
        found = xp.stack([datum, *self._kinks(datum, bandwidth)], axis=-1)[..., 1:]
        return xp.unique(found) if xp is np else found

    def separated(
        self, x: Float[np.ndarray, " m"], u: Float[np.ndarray, " n"], h: float
    ) -> Separated | None:
        """`logpdf` at all pairs of x and u, in a quicker form if one is accurate."""
        return None

    def check_bandwidth(self, h: npt.ArrayLike, column_name: str) -> None:
        """Raise `OptionError` unless every h is in the kernel's range."""
        values = np.asarray(h, float).ravel()
        low, high = self.bandwidth_range
        closed = self._includes_largest_bandwidth
        inside = (values > low) & ((values <= high) if closed else (values < high))
        if not inside.all():
            raise OptionError(
                f"column {column_name!r}: the {self.name} kernel needs a bandwidth in "
                f"({low:g}, {high:g}{']' if closed else ')'}, not {values[~inside][0]:.10g}"
            )

    # Closed forms override the next five, which get floats of one shape.
    def _support(self, x: Array, h: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(x), jnp.full_like(x, jnp.inf)

    def _mean_shift(self, x: Array, h: Array) -> Array:
        return jnp.zeros_like(x) if self._mean_is_target else summarise(self, x, h).mean_shift

    def _variance(self, x: Array, h: Array) -> Array:
        return summarise(self, x, h).variance

    def _squared_norm(self, x: Array, h: Array) -> Array:
        return summarise(self, x, h).squared_norm

    def _kinks(self, u: Arr, h: Arr) -> list[Real]:
        return []

    def _inner_bandwidths(self, x: AnyArray) -> tuple[float, float]:
        """A closed interval just inside `useful_bandwidths`."""
        (low, high), (tiny, huge) = self.useful_bandwidths, _limits(x)
        margin = 0.01 * (high - low)
        return max(low + min(0.01 * low, margin), tiny), min(low + 99 * margin, huge)

    def _width(self, x: Arr, h: Arr) -> Real:
        """`width` before clipping, NaN where there is no kernel; closed forms override this."""
        if self._power_law:
            factor, of_x, of_h = self._power_law
            return factor * x**of_x * h**of_h
        if isinstance(x, Array):
            return self._spread(x, h)
        pairs, inverse = np.unique(np.stack([x, h], -1).reshape(-1, 2), axis=0, return_inverse=True)
        blocks = np.resize(pairs, (len(pairs) // _BLOCK + 1, _BLOCK, 2))
        with jax.enable_x64(True):
            widths = np.concatenate([self._spread(*block.T) for block in blocks])
        return widths[inverse].reshape(x.shape)

    @eqx.filter_jit
    def _spread(self, x: AnyArray, h: AnyArray) -> Array:
        """The deviation of a Gaussian of equal entropy: unlike the variance, it always exists."""
        discrete = self.kind != "continuous"
        summary = summarise(self, *floats(jnp.round(x) if discrete else x, h))
        spread = jnp.exp(summary.entropy) / math.sqrt(2 * math.pi * math.e)
        if discrete:
            spread = jnp.where(summary.variance < np.inf, jnp.sqrt(summary.variance), spread)
        return jnp.where(summary.mass > 0, spread, np.nan)

    def _bandwidth_for(self, x: Arr, width: Arr) -> Real:
        """`bandwidth_for` before clipping, by bisection in log h; closed forms override this."""
        if self._power_law:
            factor, of_x, of_h = self._power_law
            return (width / (factor * x**of_x)) ** (1 / of_h)
        xp, _ = namespace(x)
        ends = np.array(self._inner_bandwidths(x))
        if self.kind != "continuous":  # such a kernel's width may level off at either end
            ends = np.clip([1e-6, 100.0], *ends)

        def excess(log_h: np.ndarray, x: Arr, width: Arr) -> Arr:
            return xp.log(self._width(x, xp.exp(log_h)) / width)

        def halve(bisection: _Bisection) -> _Bisection:
            low, high, log_h = bisection
            narrow = excess(log_h, *fixed) < 0
            low, high = xp.where(narrow, log_h, low), xp.where(narrow, high, log_h)
            # Short steps keep away from extreme h, at which a plain formula is only rounding.
            return _Bisection(low, high, xp.clip((low + high) / 2, log_h - 3, log_h + 3))

        fixed = (x, width) if xp is np else jax.lax.stop_gradient((x, width))
        low, high = (xp.full_like(fixed[0] + fixed[1], math.log(end)) for end in ends)
        first, tolerance = xp.clip(math.log(0.1), low, high), max(1e-9, 100 * xp.finfo(x.dtype).eps)
        whole = _Bisection(low, high, first)
        log_h = repeat_while(lambda b: (b.high - b.low > tolerance).any(), halve, whole).log_h
        if xp is not np:  # A Newton step of length 0 carries the implicit gradient.
            residual, slope = jax.jvp(lambda t: excess(t, x, width), [log_h], [xp.ones_like(log_h)])
            found = (abs(residual) < 1e-3) & (slope > 1e-6)
            change = xp.where(found, residual - jax.lax.stop_gradient(residual), 0)
            log_h = log_h - change / xp.where(found, slope, 1)
        return xp.exp(log_h)


def _operands(first: object, second: object) -> tuple[ModuleType, AnyArray, AnyArray]:
    """The library of two arguments, and both as floats of one shape."""
    xp, _ = namespace(first, second)
    dtype = float if xp is np else xp.result_type(xp.asarray(first), xp.asarray(second), float)
    one, other = xp.broadcast_arrays(xp.asarray(first, dtype), xp.asarray(second, dtype))
    return xp, one, other


def _limits(x: AnyArray) -> tuple[float, float]:
    """The sizes whose squares are still numbers of this type."""
    return (1e-150, 1e150) if x.dtype == np.float64 else (1e-18, 1e18)
