"""Bandwidths and plain arrays as users give them, checked."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.data.censored import Censored
from bayes_orthant.data.options import PerColumn, per_column
from bayes_orthant.errors import DataError, OptionError
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.kernels.registry import resolve
from bayes_orthant.numerics.arrays import is_traced

KernelSpec = PerColumn[str | Kernel]


@dataclass(frozen=True, eq=False)
class BandwidthMatrix:
    """The Gaussian kernel's covariance H; diag(h²) is the product kernel with bandwidths h.

    Attributes:
        matrix: symmetric and positive definite, shape (d, d); kept as a read-only copy.

    >>> BandwidthMatrix([[1, 0.5], [0.5, 2]]).matrix.shape
    (2, 2)
    """

    matrix: np.ndarray

    def __post_init__(self) -> None:
        try:
            matrix = np.array(self.matrix, float, ndmin=2)
        except (TypeError, ValueError):
            raise OptionError("a bandwidth matrix must be a square array of numbers") from None
        if matrix.shape != (len(matrix),) * 2:
            raise OptionError(f"a bandwidth matrix must be square, not of shape {matrix.shape}")
        if not np.isfinite(matrix).all() or (np.diag(matrix) <= 0).any():
            raise OptionError("a bandwidth matrix must be finite, with a positive diagonal")
        # Judged as correlations, so that the columns' units do not matter.
        scale = np.sqrt(np.diag(matrix))
        correlation = matrix / scale / scale[:, None]
        if np.abs(correlation - correlation.T).max() > 1e-6:
            raise OptionError("a bandwidth matrix must be symmetric, as a covariance matrix is")
        if np.linalg.eigvalsh(correlation)[0] < 1e-12:
            raise OptionError(
                "a bandwidth matrix must be positive definite: shrink the entries off its diagonal"
            )
        matrix = (matrix + matrix.T) / 2
        matrix.flags.writeable = False
        object.__setattr__(self, "matrix", matrix)


def as_array(value: ArrayLike, name: str) -> np.ndarray:
    """A JAX array if anything in the value is traced, and otherwise NumPy, which can be checked."""
    if isinstance(value, Censored):
        raise DataError(f"{name} must be exact values, and these are censored. Use bo.fit.")
    xp, dtype = (jnp, None) if is_traced(value) else (np, float)
    try:
        return xp.asarray(value, dtype)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be a rectangular array of numbers") from None


def float_type(*values: ArrayLike) -> np.dtype:
    """The arrays' common floating type, to which lists, integers and Python's numbers adapt."""
    arrays = [value for value in values if isinstance(value, Array | np.ndarray)]
    return jnp.result_type(*(a for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)), float)


def numbered(d: int) -> tuple[str, ...]:
    """What messages call the columns of an array."""
    return tuple(map(str, range(d)))


def kernels_for(kernel: KernelSpec, d: int) -> ProductKernel:
    """The product of one kernel d times, or of one for each column."""
    if isinstance(kernel, list | tuple) and len(kernel) != d:
        raise OptionError(f"kernel lists {len(kernel)} kernels for {d} column(s); give one, or {d}")
    return ProductKernel(tuple(map(resolve, per_column(kernel, numbered(d), "kernel", "gamma"))))


def as_targets(x: ArrayLike, d: int) -> Float[np.ndarray, "m d"]:
    """Rows of d columns; one column may have shape (m,), and one row shape (d,)."""
    x = as_array(x, "x")
    if x.shape[1:] != (d,) and not (x.ndim < 2 and d in (1, x.size)):
        raise DataError(f"x must have shape (m, {d}), like the data's {d} column(s), not {x.shape}")
    return x.reshape(-1, d)


def checked_data(data: ArrayLike, name: str = "data") -> Float[np.ndarray, "n d"]:
    """Rows of finite and nonnegative numbers."""
    data = as_array(data, name)
    if data.ndim not in (1, 2) or data.size == 0:
        raise DataError(f"{name} must have shape (n,) or (n, d) and hold a value, not {data.shape}")
    data = data.reshape(len(data), -1)
    for row, column in _first(~(data >= 0) | (data == np.inf)):
        raise DataError(
            f"column {column}, row {row}: {name} must be finite and nonnegative, not "
            f"{data[row, column]}; mend or drop the row"
        )
    return data


def check_whole(kernel: ProductKernel, rows: Float[np.ndarray, "n d"], name: str = "data") -> None:
    """Refuse a fraction under a discrete kernel."""
    for row, column in _first(~kernel.continuous[None] & (rows % 1 > 0)):
        raise DataError(
            f"{name} has the fraction {rows[row, column]:g} in row {row} of column {column}, but "
            f"the {kernel.factors[column].name} kernel is for whole numbers. Round the column, or "
            "give it a continuous kernel such as 'gamma'."
        )


def checked_weights(weights: ArrayLike | None, n: int) -> Float[np.ndarray, " n"]:
    """A frequency for each of n rows, 1 by default."""
    counts = np.ones(n) if weights is None else as_array(weights, "weights")
    if counts.shape not in ((n,), (n, 1)):
        raise DataError(f"weights has shape {counts.shape}; give one for each of {n} rows")
    if len(_first(~(counts >= 0) | (counts == np.inf) | ~counts.any())):
        raise DataError("weights must be finite and nonnegative, and not all 0")
    return counts.ravel()


def checked_bandwidths(
    kernel: ProductKernel, n: int, h: ArrayLike, names: Sequence[str] = (), option: str = "h"
) -> Float[np.ndarray, "*n d"]:
    """h for each column, or for each cell of n rows."""
    h, d = as_array(h, option), len(kernel.factors)
    if h.shape in ((), (1,), (d,)):
        h = h.reshape(-1).repeat(d // h.size)
    elif h.shape == (n, d) or (d == 1 and h.shape == (n,)):
        h = h.reshape(n, d)
    else:
        hint = " For a full matrix use BandwidthMatrix(H)." if h.shape == (d, d) else ""
        raise OptionError(
            f"{option} must be one number, one per column or one per cell: of shape ({d},) or "
            f"({n}, {d}), not {h.shape}.{hint}"
        )
    if not is_traced(h):
        for factor, values, name in zip(kernel.factors, h.T, names or numbered(d), strict=True):
            factor.check_bandwidth(values, name)
    return h


def _first(faults: np.ndarray) -> np.ndarray:
    """The index of the first fault, if there is one and it can be seen."""
    return np.empty(0) if is_traced(faults) else np.argwhere(faults)[:1]
