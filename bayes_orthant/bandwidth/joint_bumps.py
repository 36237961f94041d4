"""Integrals over the target under a joint kernel: weighted points about each datum."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PyTree

from bayes_orthant.kernels.joint import Matrix, MultivariateLognormal, Point
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.arrays import AnyArray, Arr, namespace
from bayes_orthant.numerics.control import fixed, log_sum_exp
from bayes_orthant.numerics.matrices import decoupled
from bayes_orthant.numerics.quadrature import sobol, student_quantiles
from bayes_orthant.starts import Start
from bayes_orthant.sums.blocks import for_each

_TABLE = 2**16  # Sobol points, which the data share out in runs


class JointBumps(NamedTuple):
    """The functions x ↦ K_{x,H}(u) min(p(x)/p(u), max_ratio). Costs are linear in the data.

    A zero that has an atom stays where it is.

    Attributes:
        typical: a matrix at which bumps are measured, if measuring them at each would take long.
    """

    kernel: ProductKernel
    start: Start | None = None
    max_ratio: float | None = None
    typical: Float[AnyArray, "d d"] | None = None

    @property
    def is_lognormal(self) -> bool:
        """Whether each bump is a multiple of a multivariate lognormal density."""
        return type(self.kernel.joint) is MultivariateLognormal and self.start is None

    def log_masses(
        self, data: Float[Arr, "n d"], matrices: Float[AnyArray, "#n d d"], points: int
    ) -> Float[Arr, " n"]:
        """Each bump's log mass, from so many points, a power of 2, unless it has a closed form."""
        xp, joint = namespace(data, matrices)[0], self.kernel.joint
        if self.is_lognormal and isinstance(joint, MultivariateLognormal):
            free = (data > 0) | ~np.array([self.kernel.atoms])
            on_free = matrices * free[:, :, None] * free[:, None]
            return joint._bumps(xp.where(free, data, 1), on_free)[1]
        return self._each(_log_mass, data, matrices, points)

    def cloud(
        self, data: Float[AnyArray, "n d"], matrices: Float[AnyArray, "#n d d"], points: int
    ) -> tuple[Float[np.ndarray, "n k d"], Float[np.ndarray, "n k"]]:
        """So many points for each datum, and the log of the part of its mass that each holds."""
        return self._each(_points, data, matrices, points)

    def offers(
        self, u: Point, H: Matrix, levels: Float[Array, "k d"]
    ) -> tuple[Float[Array, "k d"], Float[Array, " k"]]:
        """Points from uniform numbers, and the log of the bump over their density there."""
        kernel, joint = self.kernel, self.kernel.joint
        assert joint is not None
        free = (u > 0) | ~np.array(kernel.atoms)
        z, log_q = student_quantiles(levels)
        typical = decoupled(H if self.typical is None else jnp.asarray(self.typical), free)
        x, log_slopes = joint._offer(
            jnp.where(free, u, 1), decoupled(H, free), z * free[None], typical
        )
        inside = ((x > 0) & (x < jnp.inf)).all(axis=1)
        x = jnp.where(inside[:, None] & free[None], x, u[None])
        logs = kernel.logpdf(u[None], x, H[None]) + ((log_slopes - log_q) * free[None]).sum(axis=1)
        if self.start is not None:
            at_points, at_datum = (self.start.logpdf(v, kernel.atoms) for v in (x, u[None]))
            logs += jnp.minimum(at_points - at_datum, jnp.log(self.max_ratio or jnp.inf))
        return x, jnp.where(inside & (logs < jnp.inf), logs, -jnp.inf)

    def _each(
        self, function: Callable[..., PyTree], data: AnyArray, matrices: AnyArray, points: int
    ) -> PyTree:
        (n, d), xp = data.shape, namespace(data, matrices)[0]
        table = _levels(d).reshape(-1, points, d)
        table = table[:n] if xp is jnp else table
        rows = xp.asarray(data), xp.broadcast_to(matrices, (n, d, d)), xp.arange(n) % len(table)
        return for_each(function, (self, table.astype(data.dtype)), rows, numbers=8 * points * d)


def column_bandwidths(
    kernel: ProductKernel, data: Float[Arr, "n d"], matrices: Float[AnyArray, "#n d d"]
) -> Float[Arr, "n d"]:
    """The bandwidths under which the kernel's factors are as wide as its joint bumps."""
    (n, d), xp = data.shape, namespace(data, matrices)[0]
    rows = fixed((xp.asarray(data), xp.broadcast_to(matrices, (n, d, d))))
    return for_each(_like_joint, (fixed(kernel),), rows, numbers=256 * d * d)


def _like_joint(kernel: ProductKernel, u: Point, H: Matrix) -> Point:
    assert kernel.joint is not None
    return kernel.factors[0].bandwidth_for(u, kernel.joint._widths(u, H))


def points_for(n: int) -> int:
    """How many points each of n data gets for a normalising constant."""
    return max(_TABLE >> (n - 1).bit_length(), 64)


def _points(
    bumps: JointBumps, table: Array, u: Point, H: Matrix, run: Int[Array, ""]
) -> tuple[Array, Array]:
    x, logs = bumps.offers(u, H, jnp.asarray(table)[run])
    return x, logs - np.log(len(x)).item()


def _log_mass(bumps: JointBumps, table: Array, u: Point, H: Matrix, run: Int[Array, ""]) -> Array:
    return log_sum_exp(_points(bumps, table, u, H, run)[1])


@cache
def _levels(d: int) -> Float[np.ndarray, "k d"]:
    return sobol(_TABLE, d)
