"""A kernel density's law on the host, by adaptive quadrature."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_orthant.estimate.density import KernelDensity
from bayes_orthant.laws.base import Law
from bayes_orthant.laws.kernel_block import KernelBlock, axis_for
from bayes_orthant.laws.numeric import Integrand, tensor_points
from bayes_orthant.laws.particles import numeric_law
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.numerics.arrays import add_logs
from bayes_orthant.numerics.masses import log_total
from bayes_orthant.sums.eager import grid_sum


class Normalised(NamedTuple):
    """A density's law, the log of the mass divided out, and that mass's relative error."""

    law: Law
    log_mass: float
    error: float


def normalised(density: KernelDensity) -> Normalised:
    """The law. Its log mass is inf or -inf, and the law unusable, if there is none."""
    d, start = len(density.kernel.factors), density.start
    if d == 0 or (d > 1 and density.is_mixture):
        blocks = kernel_blocks(density)
        logs = add_logs([density.log_weights - density.log_start, *(b.log_sizes for b in blocks)])
        return Normalised(_mixture(logs, blocks), float(log_total(logs)), 1e-9 * d)
    integrand = Integrand(
        density.log_density,
        tuple(axis_for(column.kernel, column.data, column.h) for column in density.columns),
        partial(_guide, density),
        partial(_on_grid, density) if density.is_separable else None,
        jumps=start is not None and start.jumps_on_diagonal,
        cost=len(density.data) * (1 if density.local is None else 8),
    )
    law = numeric_law(integrand)
    if d > 2 and start is None and log_total(_guide(density).log_weights) == -np.inf:
        return Normalised(law, np.inf, 0.0)
    return Normalised(law, law.log_mass, law.error if np.isfinite(law.log_mass) else 0.0)


def kernel_blocks(density: KernelDensity) -> list[KernelBlock]:
    """Each column's bumps, ready to be integrated."""
    return [KernelBlock(*column) for column in density.columns]


def _guide(density: KernelDensity) -> ProductMixture:
    """A product law like the density, in which each datum keeps its own weight."""
    blocks = kernel_blocks(density)
    usable = np.isfinite([block.log_sizes for block in blocks]).all(axis=0)
    return _mixture(np.where(usable, density.log_weights, -np.inf), blocks)


def _on_grid(density: KernelDensity, nodes: list[np.ndarray]) -> np.ndarray:
    log_weights = density.log_weights - density.log_start
    sums = grid_sum(density.kernel, nodes, density.data, density.h, log_weights, tails=False)
    if density.start is None:
        return sums
    return add_logs([sums, density.start.logpdf(tensor_points(nodes)).reshape(sums.shape)])


def _mixture(logs: Float[np.ndarray, " n"], blocks: list[KernelBlock]) -> ProductMixture:
    total = log_total(logs)
    columns = tuple((column,) for column in range(len(blocks)))
    return ProductMixture(logs - total if np.isfinite(total) else logs, columns, tuple(blocks))
