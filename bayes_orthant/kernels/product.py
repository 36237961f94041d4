"""One kernel per column, multiplied."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.numerics.arrays import AnyArray, namespace


class ProductKernel(eqx.Module):
    """The product Π_l K_{x_l,h_l}(u_l) over columns.

    In a column marked in `atoms` an exact zero is a class of its own: it meets other zeros with
    factor 1, whatever h, and positive values with factor 0.
    """

    factors: tuple[Kernel, ...]
    atoms: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, factors: tuple[Kernel, ...], atoms: tuple[bool, ...] | None = None):
        self.factors = tuple(factors)
        self.atoms = (False,) * len(factors) if atoms is None else tuple(map(bool, atoms))

    @property
    def continuous(self) -> Bool[np.ndarray, " d"]:
        return np.array([factor.kind == "continuous" for factor in self.factors])

    def in_support(self, x: Float[AnyArray, "m d"]) -> Bool[AnyArray, " m"]:
        """Which targets are finite, nonnegative, and whole where the column is discrete."""
        whole = x == namespace(x)[0].floor(x)
        return ((x >= 0) & (x < np.inf) & (whole | self.continuous[None])).all(axis=1)

    def column_logpdf(self, column: int, u: Array, x: Array, h: Array) -> Array:
        """The log of one column's factor, elementwise with broadcasting."""
        factor = self.factors[column]
        if not self.atoms[column]:
            return factor.logpdf(u, x, h)
        positive = factor.logpdf(jnp.where(u > 0, u, 1), jnp.where(x > 0, x, 1), h)
        return jnp.where((u > 0) == (x > 0), jnp.where(u > 0, positive, 0), -jnp.inf)

    def logpdf(
        self, u: Float[Array, "*#m d"], x: Float[Array, "*#m d"], h: Float[Array, "*#m d"]
    ) -> Float[Array, "*m"]:
        """The log product; the last axis of each argument runs over columns, others broadcast."""
        logs = [
            self.column_logpdf(column, u[..., column], x[..., column], h[..., column])
            for column in range(len(self.factors))
        ]
        return sum(logs[1:], logs[0])
