"""Bandwidths and plain arrays as users give them, checked."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.bandwidth.wishart import is_inverse_wishart
from bayes_orthant.data.censored import Censored
from bayes_orthant.data.options import PerColumn, per_column
from bayes_orthant.errors import DataError, OptionError
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.classical import Epanechnikov, Gaussian
from bayes_orthant.kernels.joint import Classical, JointKernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.kernels.registry import joint_kernel, resolve
from bayes_orthant.numerics.arrays import AnyArray, is_traced
from bayes_orthant.numerics.matrices import is_definite

KernelSpec = PerColumn[str | Kernel] | JointKernel


@dataclass(frozen=True, eq=False)
class BandwidthMatrix:
    """A given matrix H for a joint kernel, or the covariance of the Gaussian one.

    For a classical kernel, diag(h²) gives the product kernel with bandwidths h. It is a pytree, and
    the matrix may be traced.

    Attributes:
        matrix: symmetric and positive definite, shape (d, d); kept as a read-only copy.

    >>> BandwidthMatrix([[1, 0.5], [0.5, 2]]).matrix.shape
    (2, 2)
    """

    matrix: np.ndarray

    def __post_init__(self) -> None:
        try:
            matrix = (jnp if is_traced(self.matrix) else np).array(self.matrix, ndmin=2) * 1.0
        except (TypeError, ValueError):
            raise OptionError("a bandwidth matrix must be a square array of numbers") from None
        if matrix.shape != (len(matrix),) * 2:
            raise OptionError(f"a bandwidth matrix must be square, not of shape {matrix.shape}")
        matrix = _checked_matrices(matrix)
        if isinstance(matrix, np.ndarray):
            matrix.flags.writeable = False
        object.__setattr__(self, "matrix", matrix)


def _unchecked(_: None, leaves: list[np.ndarray]) -> BandwidthMatrix:
    given = object.__new__(BandwidthMatrix)  # JAX may put anything in a leaf
    vars(given).update(matrix=leaves[0])
    return given


jax.tree_util.register_pytree_node(
    BandwidthMatrix, lambda given: ([given.matrix], None), _unchecked
)


def _checked_matrices(matrices: Float[np.ndarray, "*n d d"]) -> Float[np.ndarray, "*n d d"]:
    """The matrices, made exactly symmetric; they are refused if they can be seen to be unfit."""
    if not is_traced(matrices):
        matrices = matrices.astype(float)
        for place in np.argwhere(np.atleast_1d(~is_definite(matrices)))[:1]:
            matrix = matrices[place[0]] if matrices.ndim > 2 else matrices
            if not np.isfinite(matrix).all() or (np.diag(matrix) <= 0).any():
                need = "finite, with a positive diagonal"
            elif is_definite((matrix + matrix.T) / 2):
                need = "symmetric, as a covariance matrix is"
            else:
                need = "symmetric and positive definite: shrink the entries off its diagonal"
            row = f"row {place[0]}: " if matrices.ndim > 2 else ""
            raise OptionError(f"{row}a bandwidth matrix must be {need}")
    return (matrices + matrices.mT) / 2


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


def kernel_under(kernel: KernelSpec, bandwidth: object, d: int) -> ProductKernel:
    """`kernels_for`, or the joint kernel that is named, or that the bandwidth calls for."""
    if (joint := joint_kernel(kernel)) is not None:
        return ProductKernel.of_joint(joint, (False,) * d)
    return with_matrix(kernels_for(kernel, d), bandwidth)


def with_matrix(kernel: ProductKernel, bandwidth: object) -> ProductKernel:
    """A classical kernel is joint under a `BandwidthMatrix` or an inverse-Wishart prior."""
    prior, first = getattr(bandwidth, "prior", None), kernel.factors[0]
    if not (isinstance(bandwidth, BandwidthMatrix) or is_inverse_wishart(prior)):
        return kernel
    if not isinstance(first, Gaussian | Epanechnikov) or any(k != first for k in kernel.factors):
        raise OptionError(
            "A full bandwidth matrix, or an inverse-Wishart prior, needs "
            "kernel='multivariate_lognormal', 'gaussian', 'epanechnikov' or a kernels.JointKernel, "
            "and no bounds; other kernels take one bandwidth a column."
        )
    return ProductKernel.of_joint(Classical(first), kernel.atoms)


def is_function(bandwidth: object) -> TypeGuard[Callable[..., ArrayLike]]:
    """Whether it is a selector of the user's: a function of the data."""
    return callable(bandwidth) and not isinstance(bandwidth, type)


def chosen_by(
    function: Callable[..., ArrayLike], data: AnyArray, weights: AnyArray | None
) -> ArrayLike:
    """What a user's function makes of the data (n, d). It gets copies, which it may change."""
    if weights is None:
        return function(data.copy())
    try:
        inspect.signature(function).bind(data, weights=weights)
    except TypeError:
        raise OptionError(
            "These data have weights, which the function must take: write it as "
            "lambda data, weights=None: ..."
        ) from None
    return function(data.copy(), weights=weights.copy())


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
    kernel: ProductKernel,
    n: int,
    h: ArrayLike | BandwidthMatrix,
    names: Sequence[str] = (),
    option: str = "h",
) -> Float[np.ndarray, "*n d"]:
    """h for each column, or for each cell of n rows; for a joint kernel, one matrix or n."""
    h, d = as_array(h.matrix if isinstance(h, BandwidthMatrix) else h, option), len(kernel.factors)
    if kernel.joint is not None:
        if h.shape not in ((d, d), (n, d, d)):
            raise OptionError(
                f"The bandwidth matrix has shape {h.shape}, but needs ({d}, {d}), or ({n}, {d}, "
                f"{d}) for one at each row. Give a BandwidthMatrix, or a selector."
            )
        return _checked_matrices(h)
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
