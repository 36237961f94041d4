"""The kernel for unordered categories."""

from numbers import Integral

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bayes_orthant.errors import OptionError
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.numerics.arrays import floats, positive, whole


class DiracUniform(Kernel):
    """Mass 1 − h at x and h/(c − 1) on each other code of 0, ..., c − 1, for h in (0, 1].

    Attributes:
        classes: c, at least 2. With None, a fit takes it from the data.

    >>> round(float(jnp.exp(DiracUniform(classes=4).logpdf(0, 2, 0.3))), 4)
    0.1
    """

    name = "dirac_uniform"
    kind = "categorical"
    bandwidth_range = (0.0, 1.0)
    bandwidth_power = 0
    _includes_largest_bandwidth = True
    _power_law = (1, 0, 0.5)  # any two classes count as one apart

    classes: int | None = eqx.field(static=True)

    def __init__(self, classes: int | None = None):
        if classes is not None and not (isinstance(classes, Integral) and int(classes) >= 2):
            raise OptionError(f"classes must be a whole number of at least 2, not {classes!r}")
        self.classes = None if classes is None else int(classes)

    def with_classes(self, classes: int) -> "DiracUniform":
        """This kernel on the given number of classes."""
        return type(self)(classes)

    @property
    def useful_bandwidths(self) -> tuple[float, float]:
        """Up to the uniform kernel; a larger h would favour every class over x."""
        return 0.0, 1.0 if self.classes is None else 1 - 1 / self.classes

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        u, x, h = floats(u, x, h)
        (u_valid, u), (x_valid, x), (h_valid, h) = whole(u), whole(x), positive(h)
        same = jnp.where(h < 1, jnp.log1p(-jnp.where(h < 1, h, 0)), -jnp.inf)
        log = jnp.where(u == x, same, jnp.log(h / self._last))
        valid = u_valid & x_valid & h_valid & (u <= self._last) & (x <= self._last) & (h <= 1)
        return jnp.where(valid, log, -jnp.inf)

    def _support(self, x: Array, h: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(x), jnp.full_like(x, self._last)

    def _mean_shift(self, x: Array, h: Array) -> Array:
        return h * (1 + 1 / self._last) * (self._last / 2 - x)

    def _variance(self, x: Array, h: Array) -> Array:
        uniform_square = self._last * (self._last + 2) / 12 + (self._last / 2 - x) ** 2
        return h * (1 + 1 / self._last) * uniform_square - self._mean_shift(x, h) ** 2

    def _squared_norm(self, x: Array, h: Array) -> Array:
        return (1 - h) ** 2 + h**2 / self._last

    @property
    def _last(self) -> int:
        """The greatest code, c − 1."""
        if self.classes is None:
            raise OptionError(
                "the dirac_uniform kernel needs its number of classes here: "
                "use kernels.get('dirac_uniform', classes=...)"
            )
        return self.classes - 1
