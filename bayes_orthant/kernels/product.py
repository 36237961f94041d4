"""The kernel of a whole row: one for each column, multiplied, or a joint one."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.joint import JointKernel
from bayes_orthant.numerics.arrays import AnyArray, Arr, namespace


class ProductKernel(eqx.Module):
    """The product Π_l K_{x_l,h_l}(u_l) over columns.

    In a column marked in `atoms` an exact zero is a class of its own: it meets other zeros with
    factor 1, whatever h, and positive values with factor 0.

    A `joint` kernel takes the product's place, and h is then a matrix. The factors only resemble
    it, which is enough to guide quadrature.
    """

    factors: tuple[Kernel, ...]
    atoms: tuple[bool, ...] = eqx.field(static=True)
    joint: JointKernel | None

    def __init__(
        self,
        factors: tuple[Kernel, ...],
        atoms: tuple[bool, ...] | None = None,
        joint: JointKernel | None = None,
    ):
        self.factors, self.joint = tuple(factors), joint
        self.atoms = (False,) * len(factors) if atoms is None else tuple(map(bool, atoms))

    @staticmethod
    def of_joint(joint: JointKernel, atoms: tuple[bool, ...]) -> "ProductKernel":
        return ProductKernel((joint._counterpart,) * len(atoms), atoms, joint)

    @property
    def product(self) -> "ProductKernel":
        """The factors alone."""
        return ProductKernel(self.factors, self.atoms)

    @property
    def rank(self) -> int:
        """How many axes one set of bandwidths has."""
        return 1 if self.joint is None else 2

    def among(self, h: Arr, columns: Sequence[int]) -> Arr:
        """The bandwidths of some columns."""
        xp, kept = namespace(h)[0], np.array(columns, int)
        h = xp.take(h, kept, axis=-1)
        return h if self.joint is None else xp.take(h, kept, axis=-2)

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
        if self.joint is not None:
            return self.joint._log_pairs(u, x, h, self.atoms)
        logs = [
            self.column_logpdf(column, u[..., column], x[..., column], h[..., column])
            for column in range(len(self.factors))
        ]
        return sum(logs[1:], logs[0])
