"""The raw estimator as pure functions, for `jit`, `grad` and `vmap`."""

import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.bandwidth.arguments import (
    KernelSpec,
    as_targets,
    checked_bandwidths,
    checked_data,
    float_type,
    kernel_under,
)
from bayes_orthant.data.options import choice
from bayes_orthant.errors import DataError
from bayes_orthant.estimate.density import KernelDensity
from bayes_orthant.numerics.arrays import is_traced
from bayes_orthant.starts import known
from bayes_orthant.sums.devices import on_any_device
from bayes_orthant.sums.leave_one_out import leave_one_out


@on_any_device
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
        h: a number, one per column, or one per datum in the shape of the data. For a joint
            kernel, a matrix (d, d) or one per datum.
        kernel: a name or a kernel object, or a list with one per column.
        start: p, a NumPyro distribution or a list with one per column; 1 if None.

    >>> y = [0.2, 0.5, 0.9, 1.4, 2.2, 3.1]
    >>> [round(math.exp(value), 4) for value in log_density([0.0, 1.0], y, 0.3)]
    [0.4234, 0.317]
    """
    f, targets = _density(kernel, data, h, start, x)
    return jax.device_put(f.log_density(targets))


@on_any_device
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
    f, _ = _density(kernel, data, h, start, data)
    if len(f.data) < 2:
        raise DataError("leaving one observation out needs at least 2 rows of data, not 1")
    weights = 1 + 0 * f.log_start
    return jax.device_put(leave_one_out(f.kernel, f.data, f.h, weights, f.log_start, owner=owner))


def _density(
    kernel: KernelSpec, data: ArrayLike, h: ArrayLike, start: object, x: ArrayLike
) -> tuple[KernelDensity, np.ndarray]:
    """The checked estimate, and the targets in its library."""
    rows, h_array = checked_data(data), getattr(h, "matrix", h) if is_traced(h) else h
    dtype = float_type(x, data, h_array)
    (n, d), product = rows.shape, kernel_under(kernel, h, rows.shape[1])
    h, law = checked_bandwidths(product, n, h), None if start is None else known(start, d)
    # A plain call in float64 takes the host's route, which is faster and seldom compiles. Inside
    # `jit` even an operation on constants is traced.
    plain = dtype == np.float64 and not is_traced((x, rows, h, law, jax.device_put(0)))
    xp: ModuleType = np if plain else jnp
    targets, rows, h = (xp.asarray(array, dtype) for array in (as_targets(x, d), rows, h))
    log_start = xp.zeros(n, dtype) if law is None else law.logpdf(rows)
    for row in [] if is_traced(log_start) else np.flatnonzero(~np.isfinite(log_start))[:1]:
        raise DataError(
            f"row {row}: the start is 0 or infinite there, so it cannot be corrected; "
            "choose a start that is finite and positive at every datum"
        )
    log_weights = xp.full(n, -math.log(n), dtype)
    return KernelDensity(product, rows, h, log_weights, law, log_start), targets
