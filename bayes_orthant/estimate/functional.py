"""The raw estimator as pure functions, for `jit`, `grad` and `vmap`."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant import starts
from bayes_orthant.data.options import choice, per_column
from bayes_orthant.errors import DataError, OptionError
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.kernels.registry import resolve
from bayes_orthant.numerics.arrays import AnyArray, is_traced
from bayes_orthant.sums.eager import kernel_sum
from bayes_orthant.sums.leave_one_out import leave_one_out

KernelSpec = str | Kernel | Sequence[str | Kernel]


def log_density(
    x: ArrayLike,
    data: ArrayLike,
    h: ArrayLike,
    *,
    kernel: KernelSpec = "gamma",
    start: object = None,
) -> Float[Array, " m"]:
    """The log of the raw estimate p(x)/n Σ_i K_{x,h_i}(X_i)/p(X_i), which is not normalised.

    It follows the arguments' dtype, and is differentiable in x, the data, h and the parameters of
    the start. Time is m n d and memory (m + n) d, for gradients too. Shapes are always checked,
    and values where they are not traced.

    Args:
        x: targets, shape (m, d); one column may have shape (m,), and one target shape (d,).
        data: shape (n, d), or (n,) for one column.
        h: a number, one per column, or one per datum in the shape of the data.
        kernel: a name or a kernel object, or a list with one per column.
        start: p, a NumPyro distribution or a list with one per column; 1 if None.

    >>> y = [0.2, 0.5, 0.9, 1.4, 2.2, 3.1]
    >>> [round(math.exp(value), 4) for value in log_density([0.0, 1.0], y, 0.3)]
    [0.4234, 0.317]
    """
    dtype = float_type(x, data, h)
    product, data, h = _arguments(kernel, data, h, dtype)
    x = _targets(as_array(x, "x"), data.shape[1]).astype(dtype)
    log_weights = -_log_start_at_data(start, data) - math.log(len(data))
    sums = jax.device_put(kernel_sum(product, *_for_sums(x, data, h, log_weights)))
    if start is None:
        return sums
    log_p = starts.known(start, data.shape[1]).logpdf(jnp.asarray(x))
    return jnp.where((sums == -jnp.inf) | (log_p == -jnp.inf), -jnp.inf, sums + log_p)


def loo_log_likelihood(
    data: ArrayLike,
    h: ArrayLike,
    *,
    kernel: KernelSpec = "gamma",
    start: object = None,
    owner: str = "datum",
) -> Float[Array, " n"]:
    """Each observation's log raw estimate from the others: log f₋ᵢ(X_i), shape (n,).

    The arguments and the costs are those of `log_density` at x = data. An h in the shape of the
    data belongs to the data that are summed; with `owner="target"` it belongs to the observation
    left out, as in the posterior of adaptive bandwidths.

    >>> y = [0.2, 0.5, 0.9, 1.4, 2.2, 3.1]
    >>> round(float(loo_log_likelihood(y, 0.3).sum()), 3)
    -10.437
    """
    choice(owner, ("datum", "target"), "owner")
    product, data, h = _arguments(kernel, data, h, float_type(data, h))
    if len(data) < 2:
        raise DataError("leaving one observation out needs at least 2 rows of data, not 1")
    weights = np.ones(len(data), data.dtype)
    log_start = _log_start_at_data(start, data)
    return jax.device_put(
        leave_one_out(product, *_for_sums(data, h, weights, log_start), owner=owner)
    )


def _for_sums(*arrays: AnyArray) -> list[AnyArray]:
    """NumPy for a plain call in float64: the host's route is faster and seldom compiles."""
    # Inside `jit` even an operation on constants is traced.
    plain = arrays[0].dtype == np.float64 and not is_traced((arrays, jax.device_put(0)))
    return [np.asarray(array) if plain else jnp.asarray(array) for array in arrays]


def _arguments(
    kernel: KernelSpec, data: ArrayLike, h: ArrayLike, dtype: np.dtype
) -> tuple[ProductKernel, AnyArray, AnyArray]:
    product, rows = checked_data(kernel, data)
    return product, rows.astype(dtype), checked_bandwidths(product, len(rows), h).astype(dtype)


def checked_data(
    kernel: KernelSpec, data: ArrayLike
) -> tuple[ProductKernel, Float[AnyArray, "n d"]]:
    """The product kernel and the rows. Values are checked if they are not traced."""
    data = as_array(data, "data")
    if data.ndim not in (1, 2) or data.size == 0:
        raise DataError(f"data must have shape (n,) or (n, d) and hold a value, not {data.shape}")
    data = data.reshape(len(data), -1)
    d = data.shape[1]
    if isinstance(kernel, list | tuple) and len(kernel) != d:
        raise OptionError(f"kernel lists {len(kernel)} kernels for {d} column(s); give one, or {d}")
    specs = per_column(kernel, [str(column) for column in range(d)], "kernel", "gamma")
    product = ProductKernel(tuple(map(resolve, specs)))
    if isinstance(data, np.ndarray):
        for row, column in np.argwhere(~np.isfinite(data) | (data < 0))[:1]:
            raise DataError(
                f"column {column}, row {row}: data must be finite and nonnegative, not "
                f"{data[row, column]}; mend or drop the row"
            )
    return product, data


def checked_bandwidths(kernel: ProductKernel, n: int, h: ArrayLike) -> Float[AnyArray, "*n d"]:
    """h for each column, or for each cell of n rows."""
    h, d = as_array(h, "h"), len(kernel.factors)
    if h.shape == (n, d) or (d == 1 and h.shape == (n,)):
        h = h.reshape(n, d)
    elif h.shape in ((), (1,), (d,)):
        h = h.reshape(-1).repeat(d // h.size)
    else:
        raise OptionError(f"h must be a number, or have shape ({d},) or ({n}, {d}), not {h.shape}")
    if isinstance(h, np.ndarray):
        for column, factor in enumerate(kernel.factors):
            factor.check_bandwidth(h[..., column], str(column))
    return h


def as_array(value: ArrayLike, name: str) -> AnyArray:
    """A JAX array if anything in the value is traced, and otherwise NumPy, which can be checked."""
    if is_traced(value):
        return jnp.asarray(value)
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be a rectangular array of numbers") from None


def float_type(*values: ArrayLike) -> np.dtype:
    """The arrays' common floating type, to which lists, integers and Python's numbers adapt."""
    arrays = [value for value in values if isinstance(value, Array | np.ndarray)]
    return jnp.result_type(*(a for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)), float)


def _targets(x: AnyArray, d: int) -> Float[AnyArray, "m d"]:
    if x.shape[1:] != (d,) and not (x.ndim < 2 and d in (1, x.size)):
        raise DataError(f"x must have shape (m, {d}), like the data's {d} column(s), not {x.shape}")
    return x.reshape(-1, d)


def _log_start_at_data(start: object, data: Float[AnyArray, "n d"]) -> Float[AnyArray, " n"]:
    if start is None:
        return np.zeros(len(data), data.dtype)
    log_p = starts.known(start, data.shape[1]).logpdf(jnp.asarray(data))
    if not isinstance(log_p, jax.core.Tracer):
        for row in np.flatnonzero(~np.isfinite(log_p))[:1]:
            raise DataError(
                f"row {row}: the start is 0 or infinite there, so it cannot be corrected; "
                "choose a start that is finite and positive at every datum"
            )
    return log_p
