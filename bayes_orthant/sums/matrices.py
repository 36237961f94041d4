"""A product kernel's values at blocks of pairs, for sums that are more than a weighted total."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.kernels.separated import Separated
from bayes_orthant.sums.blocks import SMALL_BLOCK, compiled, pad
from bayes_orthant.sums.dense import log_kernel_matrix

_MOST_LEVELS = 1024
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
        """One block, as a new array. The columns whose logs separate take one matrix product."""
        x, data, atoms = self.x[targets], self.data[sources], self.kernel.atoms
        at_x, at_data, lefts, rights, others = np.zeros(len(x)), np.zeros(len(data)), [], [], []
        for j, (factor, h) in enumerate(zip(self.kernel.factors, self.h, strict=True)):
            if j in self._tables:
                table, rows, columns = self._tables[j]
                others.append(table[rows[targets]].take(columns[sources], axis=1))
            elif (column := self._separated(j, x[:, j], data[:, j])) is None:
                others.append(log_kernel_matrix(factor, x[:, j], data[:, j], h, atom=atoms[j]))
            else:
                at_x, at_data = at_x + column.at_x, at_data + column.at_u
                lefts.append(column.left)
                rights.append(column.right)
        logs = np.stack([np.ones(len(x)), *lefts], axis=1) @ np.stack([at_data, *rights])
        for other in (at_x[:, None], *others):
            logs += other
        for j in np.flatnonzero(atoms):
            logs[(x[:, j, None] > 0) != (data[:, j] > 0)] = -np.inf
        return logs

    def _separated(
        self, j: int, x: Float[np.ndarray, " a"], u: Float[np.ndarray, " b"]
    ) -> Separated | None:
        """A column's separated form, in which a pair of atoms has the factor 1."""
        atom_x, atom_u = ((values == 0) & self.kernel.atoms[j] for values in (x, u))
        stand_in = u.max() or 1.0
        x, u = np.where(atom_x, stand_in, x), np.where(atom_u, stand_in, u)
        if (column := self.kernel.factors[j].separated(x, u, float(self.h[j]))) is None:
            return None
        parts = zip((atom_x, atom_x, atom_u, atom_u), column, strict=True)
        return Separated(*(np.where(atom, 0, part) for atom, part in parts))

    @cached_property
    def _tables(
        self,
    ) -> dict[int, tuple[Float[np.ndarray, "k k"], Int[np.ndarray, " m"], Int[np.ndarray, " n"]]]:
        """For each discrete column of few levels, its logs at them and each row's level."""
        tables = {}
        for j, factor in enumerate(self.kernel.factors):
            if factor.kind != "continuous":
                both = np.append(self.x[:, j], self.data[:, j])
                levels, index = np.unique(both, return_inverse=True)
                if len(levels) <= _MOST_LEVELS:
                    table = log_kernel_matrix(factor, levels, levels, self.h[j])
                    tables[j] = table, index[: len(self.x)], index[len(self.x) :]
        return tables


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
