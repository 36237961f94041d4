"""A product kernel's values at blocks of pairs, for sums that are more than a weighted total."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jax import Array
from jaxtyping import Float

from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.sums.blocks import SMALL_BLOCK, compiled, pad
from bayes_orthant.sums.dense import log_kernel_matrix
from bayes_orthant.sums.tabulated import NOTHING, column_factors

_MANY_POINTS = 2**13
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class KernelMatrix:
    """log K_{x_i,h}(data_j), a block at a time. For the usual kernels nothing is compiled."""

    kernel: ProductKernel
    x: Float[np.ndarray, "m d"]
    data: Float[np.ndarray, "n d"]
    h: Float[np.ndarray, " d"]

    def logs(self, targets: slice = _ALL, sources: slice = _ALL) -> Float[np.ndarray, "a b"]:
        """One block, as a new array. The columns of low rank take one matrix product."""
        left, right, others = self._factors
        logs = left[targets] @ right[sources].T
        if self._has_zeros:
            logs[logs < NOTHING / 2] = -np.inf
        for j in others:
            factor, atom, h = self.kernel.factors[j], self.kernel.atoms[j], self.h[j]
            x, data = self.x[targets, j], self.data[sources, j]
            # A column may be of low rank in this block although it is not in all of them.
            if (form := column_factors(factor, atom, x, data, h)) is None:
                logs += log_kernel_matrix(factor, x, data, h, atom=atom)
            else:
                part = form[0] @ form[1].T
                logs += np.where(part < NOTHING / 2, -np.inf, part)
        return logs

    @cached_property
    def _factors(
        self,
    ) -> tuple[Float[np.ndarray, "m rank"], Float[np.ndarray, "n rank"], list[int]]:
        """Matrices whose product is the log over the columns of low rank, and the other columns."""
        forms, others = [(self.x[:, :0], self.data[:, :0])], []
        for j, (factor, atom) in enumerate(
            zip(self.kernel.factors, self.kernel.atoms, strict=True)
        ):
            if (
                form := column_factors(factor, atom, self.x[:, j], self.data[:, j], self.h[j])
            ) is None:
                others.append(j)
            else:
                forms.append(form)
        left, right = (np.hstack(side) for side in zip(*forms, strict=True))
        return left, right, others

    @cached_property
    def _has_zeros(self) -> bool:
        return bool((self._factors[0] < NOTHING / 2).any())


def scaled_weights(
    logs: Float[np.ndarray, "m n"],
) -> tuple[Float[np.ndarray, "m n"], Float[np.ndarray, " m"]]:
    """exp(logs) over each row's largest, in the place of `logs`, and the log of that largest."""
    peaks = logs.max(axis=1)
    logs -= np.where(peaks > -np.inf, peaks, 0)[:, None]
    # The floor keeps clear of subnormal numbers, which are slow.
    return np.exp(np.maximum(logs, -500, out=logs), out=logs), peaks


def log_own_kernel(
    kernel: ProductKernel, x: Float[np.ndarray, "m d"], h: Float[np.ndarray, " d"]
) -> Float[np.ndarray, " m"]:
    """log K_{x,h}(x) at each of the rows x. Only many rows are worth a compilation."""
    if len(x) < _MANY_POINTS:
        matrix = KernelMatrix(kernel, x, x, h)
        parts = (slice(i, i + SMALL_BLOCK) for i in range(0, len(x), SMALL_BLOCK))
        return np.concatenate([matrix.logs(part, part).diagonal() for part in parts])
    parts = (slice(i, i + _MANY_POINTS) for i in range(0, len(x), _MANY_POINTS))
    return np.concatenate([_own(kernel, pad(x[part], _MANY_POINTS), h) for part in parts])[: len(x)]


@compiled
def _own(kernel: ProductKernel, x: Float[Array, "m d"], h: Float[Array, " d"]) -> Array:
    return kernel.logpdf(x, x, h[None])
