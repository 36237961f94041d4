"""What every associated kernel is."""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bayes_orthant.data.kinds import Kind
from bayes_orthant.errors import OptionError
from bayes_orthant.kernels.quadrature import Summary, summarise
from bayes_orthant.kernels.separated import Separated
from bayes_orthant.numerics.logs import floats

_TINY, _HUGE = 1e-150, 1e150  # their squares are still doubles
_BLOCK = 64  # pairs (x, h) summarised by one compiled call


class Kernel(eqx.Module):
    """A density K_{x,h}(u) in the datum u, indexed by the target x and the bandwidth h.

    A subclass needs only `logpdf`, and `kind`, `bandwidth_range` and `support` where the defaults
    do not hold. The rest comes from quadrature, a few thousand evaluations for each (x, h).

    `logpdf`, `support`, `mean_shift`, `variance` and `squared_norm` are elementwise and traceable,
    and follow their arguments' dtype. The other methods take and return NumPy.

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

    def __init_subclass__(cls, **options: Any) -> None:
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
        zero = jnp.zeros_like(jnp.add(*floats(x, h)))
        return zero, zero + jnp.inf

    def mean_shift(self, x: ArrayLike, h: ArrayLike) -> Array:
        """A, the kernel's mean less x; inf if it diverges."""
        return summarise(self, *floats(x, h)).mean_shift

    def variance(self, x: ArrayLike, h: ArrayLike) -> Array:
        """B, the kernel's variance; inf if it diverges."""
        return summarise(self, *floats(x, h)).variance

    def squared_norm(self, x: ArrayLike, h: ArrayLike) -> Array:
        """‖K‖², the integral or sum of K_{x,h}(u)² over u; inf if it diverges."""
        return summarise(self, *floats(x, h)).squared_norm

    @property
    def useful_bandwidths(self) -> tuple[float, float]:
        """The open interval of h in which selectors and priors stay."""
        return self.bandwidth_range

    def width(self, x: Any, h: Any) -> np.ndarray:
        """The size of the bump about x: like a standard deviation, but finite and positive."""
        x, h = np.broadcast_arrays(np.asarray(x, float), np.asarray(h, float))
        with np.errstate(all="ignore"):
            width = self._width(x, h)
        return np.clip(np.where(np.isnan(width), np.abs(x), width), _TINY, _HUGE)

    def bandwidth_for(self, x: Any, width: Any) -> np.ndarray:
        """The h that gives the bump about x this width, kept inside `useful_bandwidths`."""
        x, width = np.broadcast_arrays(np.asarray(x, float), np.asarray(width, float))
        with np.errstate(all="ignore"):
            h = self._bandwidth_for(x, np.clip(width, _TINY, _HUGE))
        return np.clip(h, *self._inner_bandwidths())

    def kinks(self, u: Any, h: Any) -> np.ndarray:
        """The targets at which K_{x,h}(u) is not smooth in x, as a 1-D array."""
        return np.empty(0)

    def separated(self, x: np.ndarray, u: np.ndarray, h: float) -> Separated | None:
        """`logpdf` at all pairs of x (m,) and u (n,), in a quicker form if one is accurate."""
        return None

    def check_bandwidth(self, h: Any, column_name: str) -> None:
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

    def _inner_bandwidths(self) -> tuple[float, float]:
        """A closed interval just inside `useful_bandwidths`."""
        low, high = self.useful_bandwidths
        margin = 0.01 * (high - low)
        return max(low + min(0.01 * low, margin), _TINY), min(low + 99 * margin, _HUGE)

    def _width(self, x: np.ndarray, h: np.ndarray) -> np.ndarray:
        """`width` before clipping, NaN where there is no kernel; closed forms override this."""
        discrete = self.kind != "continuous"
        pairs = np.stack([np.round(x) if discrete else x, h], axis=-1).reshape(-1, 2)
        pairs, inverse = np.unique(pairs, axis=0, return_inverse=True)
        widths = np.empty(len(pairs))
        with jax.enable_x64(True):
            for first in range(0, len(pairs), _BLOCK):
                rows = np.minimum(first + np.arange(_BLOCK), len(pairs) - 1)
                summary = Summary(*map(np.asarray, summarise(self, *pairs[rows].T)))
                # Match a Gaussian's entropy: unlike the variance, it survives heavy tails.
                spread = np.exp(summary.entropy) / math.sqrt(2 * math.pi * math.e)
                if discrete:
                    spread = np.where(summary.variance < np.inf, np.sqrt(summary.variance), spread)
                widths[rows] = np.where(summary.mass > 0, spread, np.nan)
        return widths[inverse].reshape(x.shape)

    def _bandwidth_for(self, x: np.ndarray, width: np.ndarray) -> np.ndarray:
        """`bandwidth_for` before clipping, by bisection in log h; closed forms override this."""
        least, most = self._inner_bandwidths()
        if self.kind != "continuous":  # such a kernel's width may level off at either end
            least, most = np.clip([1e-6, 100.0], least, most)
        low, high = (np.full(x.shape, math.log(end)) for end in (least, most))
        log_h = np.clip(math.log(0.1), low, high)
        while np.any(high - low > 1e-9):
            narrow = self._width(x, np.exp(log_h)) < width
            low, high = np.where(narrow, log_h, low), np.where(narrow, high, log_h)
            # Short steps keep away from extreme h, at which a plain formula is only rounding.
            log_h = np.clip((low + high) / 2, log_h - 3, log_h + 3)
        return np.exp(log_h)
