"""A kernel confined to an interval, beside point masses."""

from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from bayes_orthant.data.kinds import Kind
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.separated import Separated
from bayes_orthant.numerics.arrays import AnyArray, Arr, Real, floats, namespace


class BoundedKernel(Kernel):
    """K_{x−low,h}(u − low) for targets from `low` to `high`, and 0 for the others.

    A value among `piles` is a class of its own, as a zero is in a `ProductKernel`.
    """

    kernel: Kernel
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)
    piles: tuple[float, ...] = eqx.field(static=True, default=())

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.kernel.name

    @property
    def kind(self) -> Kind:  # type: ignore[override]
        return self.kernel.kind

    @property
    def bandwidth_range(self) -> tuple[float, float]:  # type: ignore[override]
        return self.kernel.bandwidth_range

    @property
    def bandwidth_power(self) -> int | None:  # type: ignore[override]
        return self.kernel.bandwidth_power

    @property
    def useful_bandwidths(self) -> tuple[float, float]:
        return self.kernel.useful_bandwidths

    def check_bandwidth(self, h: np.typing.ArrayLike, column_name: str) -> None:
        self.kernel.check_bandwidth(h, column_name)

    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        u, x, h = floats(u, x, h)
        logs = self.kernel.logpdf(self._shifted(u), self._shifted(x), h)
        on_pile = jnp.isin(x, jnp.array(self.piles, x.dtype)) & (u == x)
        return jnp.where(self._free(u) & self._free(x), logs, jnp.where(on_pile, 0, -jnp.inf))

    def separated(
        self, x: Float[np.ndarray, " m"], u: Float[np.ndarray, " n"], h: float
    ) -> Separated | None:
        inside = self._free(x)
        if not self._free(u).all():
            return None
        form = self.kernel.separated(np.where(inside, x, u[0]) - self.low, u - self.low, h)
        return form and form._replace(at_x=np.where(inside, form.at_x, -np.inf))

    def width(self, x: Float[Arr, "..."] | float, h: Real) -> Float[Arr, "..."]:
        return self.kernel.width(self._shifted(x), h)

    def bandwidth_for(self, x: Float[Arr, "..."] | float, width: Real) -> Float[Arr, "..."]:
        return self.kernel.bandwidth_for(self._shifted(x), width)

    def _kinks(self, u: Arr, h: Arr) -> list[Real]:
        own = [self.low + kink for kink in self.kernel._kinks(self._shifted(u), h)]
        return own + [0 * u + end for end in (self.low, self.high) if end < np.inf]

    def _support(self, x: Array, h: Array) -> tuple[Array, Array]:
        least, greatest = self.kernel.support(self._shifted(x), h)
        return self.low + least, jnp.minimum(self.low + greatest, self.high)

    def _free(self, x: Real) -> AnyArray:
        free = (x >= self.low) & (x <= self.high)
        for pile in self.piles:
            free &= x != pile
        return cast(AnyArray, free)

    def _shifted(self, x: Arr | float) -> Arr:
        """x − low, and a harmless value in place of one that is outside or on a pile."""
        stand_in = (
            1.0 if self.kind != "continuous" else min((self.high - self.low) / 2, self.low or 1)
        )
        return namespace(x)[0].where(self._free(x), x - self.low, stand_in)
