"""The raw estimator as pure functions, for `jit`, `grad` and `vmap`."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from bayes_orthant import kernels, starts
from bayes_orthant.inputs.errors import DataError, OptionError
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.sums.density import leave_one_out, log_kernel_sum

KernelSpec = str | Kernel | Sequence[str | Kernel]


def log_density(
    x: Any, data: Any, h: Any, *, kernel: KernelSpec = "gamma", start: Any = None
) -> Array:
    """The raw log estimate."""
    x, data, h = map(jnp.asarray, (x, data, h))
    dtype = jnp.result_type(x, data, h, float)
    data = data.astype(dtype).reshape(len(data), -1)
    x = x.astype(dtype).reshape(-1, data.shape[1])
    h = _h(h.astype(dtype), data)
    lw = -_start(start, data) - math.log(len(data))
    return _start(start, x) + eqx.filter_jit(log_kernel_sum)(
        _kernel(kernel, data.shape[1]), x, data, h, lw
    )


def loo_log_likelihood(
    data: Any, h: Any, *, kernel: KernelSpec = "gamma", start: Any = None, owner: str = "datum"
) -> Array:
    """Leave-one-out log estimates."""
    data, h = map(jnp.asarray, (data, h))
    dtype = jnp.result_type(data, h, float)
    data = data.astype(dtype).reshape(len(data), -1)
    return eqx.filter_jit(leave_one_out)(
        _kernel(kernel, data.shape[1]),
        data,
        _h(h.astype(dtype), data),
        jnp.ones(len(data), dtype),
        _start(start, data),
        owner=owner,
    )


def _h(h: Array, data: Array) -> Array:
    return h.reshape(data.shape) if h.size == data.size else jnp.broadcast_to(h, data.shape[1:])


def _start(start: Any, x: Array) -> Array:
    return (
        jnp.zeros(len(x), x.dtype) if start is None else starts.known(start, x.shape[1]).logpdf(x)
    )


def _kernel(kernel: Any, d: int) -> ProductKernel:
    each = [kernel] * d if isinstance(kernel, str | Kernel) else kernel
    return ProductKernel(tuple(kernels.get(k) if isinstance(k, str) else k for k in each))
