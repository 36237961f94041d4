"""The raw kernel estimate of one pattern of zeros, and its normalised law."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_orthant.errors import OptionError
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.laws.base import Law
from bayes_orthant.laws.kernel_block import KernelBlock, axis_for
from bayes_orthant.laws.numeric import Integrand, tensor_points
from bayes_orthant.laws.particles import numeric_law
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.numerics.arrays import AnyArray, add_logs
from bayes_orthant.numerics.masses import log_total
from bayes_orthant.starts import Margin, Start
from bayes_orthant.sums.eager import grid_sum, kernel_sum


class Normalised(NamedTuple):
    """A raw density's law, the log of the mass divided out, and that mass's relative error."""

    law: Law
    log_mass: float
    error: float


@dataclass(frozen=True, eq=False)
class RawDensity:
    """x ↦ Σ_j exp(log_weights[j]) min(p(x)/p(X_j), max_ratio) K_{x,h}(X_j).

    Attributes:
        h: shape (d,) or (n, d). With `local` or `matrix` it only guides the quadrature.
        local: the bandwidths at targets, (m, d) to (m, d).
        matrix: a full bandwidth matrix, for a classical kernel.
    """

    kernel: ProductKernel
    data: np.ndarray
    h: np.ndarray
    log_weights: np.ndarray
    start: Start | None = None
    max_ratio: float | None = None
    local: Callable[[np.ndarray], np.ndarray] | None = None
    matrix: np.ndarray | None = None

    def __call__(self, x: Float[AnyArray, "m d"]) -> Float[AnyArray, " m"]:
        """The log of the function at points (m, d)."""
        if not self.kernel.factors:
            return x.sum(axis=1) + log_total(self.log_weights)
        targets, data, h, log_weights = x, self.data, self.h, self.log_weights
        options: dict = {}
        if self.local is not None:
            if not isinstance(x, np.ndarray):
                raise OptionError("Local bandwidths cannot be traced: fit adaptive or global ones.")
            h, options["owner"] = self.local(x), "target"
        if self.matrix is not None:
            variances, directions = np.linalg.eigh(self.matrix)
            whiten = directions / np.sqrt(variances) @ directions.T
            targets, data, h = x @ whiten, data @ whiten, np.ones(len(whiten))
            log_weights = log_weights - np.log(variances).sum() / 2
        factors = [] if self.start is None else [self.start.logpdf(x)]
        if factors and self.max_ratio is not None:
            options["cap"] = (factors.pop(), self.log_start, np.log(self.max_ratio))
        else:
            log_weights = log_weights - self.log_start
        return add_logs(
            [kernel_sum(self.kernel, targets, data, h, log_weights, **options), *factors]
        )

    @cached_property
    def log_start(self) -> np.ndarray:
        return np.zeros(len(self.data)) if self.start is None else self.start.logpdf(self.data)

    @cached_property
    def normalised(self) -> Normalised:
        """The law. Its log mass is inf or -inf, and the law unusable, if there is none."""
        d = len(self.kernel.factors)
        independent = self.start is None or self.start.margins is not None
        if d == 0 or (d > 1 and independent and self._plain_sum):
            blocks = self.blocks()
            logs = add_logs([self.log_weights - self.log_start, *(b.log_sizes for b in blocks)])
            return Normalised(self._terms(logs, blocks), float(log_total(logs)), 1e-9 * d)
        integrand = Integrand(
            self,  # type: ignore[arg-type]
            tuple(axis_for(block.kernel, block.data, block.h) for block in self.blocks()),
            self.guide,
            self._on_grid if self._plain_sum else None,
            jumps=self.start is not None and self.start.jumps_on_diagonal,
            cost=len(self.data) * (1 if self.local is None else 8),
        )
        law = numeric_law(integrand)
        if d > 2 and self.start is None and log_total(self.guide().log_weights) == -np.inf:
            return Normalised(law, np.inf, 0.0)
        return Normalised(law, law.log_mass, law.error if np.isfinite(law.log_mass) else 0.0)

    def blocks(self) -> list[KernelBlock]:
        """Each column's bumps, under the start's margins or independent ones like them."""
        margins: tuple[Margin | None, ...] = (None,) * len(self.kernel.factors)
        if self.start is not None:
            margins = self.start.independent().margins or margins
        return [
            KernelBlock(kernel, self.data[:, column], self.h[..., column], margins[column])
            for column, kernel in enumerate(self.kernel.factors)
        ]

    def guide(self) -> ProductMixture:
        """A product law like this one, in which each datum keeps its own weight."""
        blocks = self.blocks()
        usable = np.isfinite([block.log_sizes for block in blocks]).all(axis=0)
        return self._terms(np.where(usable, self.log_weights, -np.inf), blocks)

    @property
    def _plain_sum(self) -> bool:
        uncapped = self.start is None or self.max_ratio is None
        return uncapped and self.local is None and self.matrix is None

    def _on_grid(self, nodes: list[np.ndarray]) -> np.ndarray:
        log_weights = self.log_weights - self.log_start
        sums = grid_sum(self.kernel, nodes, self.data, self.h, log_weights, tails=False)
        if self.start is None:
            return sums
        return add_logs([sums, self.start.logpdf(tensor_points(nodes)).reshape(sums.shape)])

    @staticmethod
    def _terms(logs: np.ndarray, blocks: list[KernelBlock]) -> ProductMixture:
        total = log_total(logs)
        columns = tuple((column,) for column in range(len(blocks)))
        return ProductMixture(logs - total if np.isfinite(total) else logs, columns, tuple(blocks))
