"""The kernel estimator's sums, as pure functions."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array

from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.sums.tiles import log_sum


def log_kernel_sum(
    kernel: ProductKernel,
    x: Array,
    data: Array,
    h: Array,
    log_weights: Array,
    *,
    owner: str = "datum",
    skip: Array | None = None,
    own_log_weights: Array | None = None,
    cap: tuple[Any, Any, Any] | None = None,
) -> Array:
    """log Σ_j exp(log_weights[j]) K_{x,h}(data[j]) at each target, in time m n d.

    Args:
        kernel: one factor per column.
        x: targets, shape (m, d).
        data: shape (n, d).
        h: shape (d,); or (n, d) if `owner` is "datum", (m, d) if it is "target".
        log_weights: shape (n,), or (n, k) for k sums at once.
        owner: whose the rows of h are.
        skip: the datum that each target leaves out, −1 for none; shape (m,).
        own_log_weights: the weight with which that datum enters after all; shape (m,).
        cap: (log p(x), log p(data), log r) multiplies each term by min(p(x)/p(data[j]), r).

    Returns:
        Shape (m,) or (m, k).
    """
    parts = kernel_pairs(kernel, x, data, h, owner, cap)
    return log_sum(*parts, log_weights, skip, own_log_weights=own_log_weights)


def leave_one_out(
    kernel: ProductKernel,
    data: Array,
    h: Array,
    weights: Array,
    log_start: Array,
    *,
    owner: str = "datum",
    rows: Array | None = None,
    removed: Any = 1.0,
) -> Array:
    """The log of the raw estimate at data[i], made without `removed` units of row i.

    Args:
        kernel: one factor per column.
        data: shape (n, d).
        h: shape (d,); or (n, d) if `owner` is "datum", one row for each of `rows` if "target".
        weights: frequencies, shape (n,). Rows of weight 0 are padding.
        log_start: log p at the data, shape (n,).
        owner: whose the rows of h are.
        rows: the rows i to evaluate, all by default.
        removed: how much of a row's weight to leave out, at most.
    """
    data, h, weights, log_start = map(jnp.asarray, (data, h, weights, log_start))
    return leave_out_with(
        jnp, log_kernel_sum, kernel, data, h, weights, log_start, owner, rows, removed
    )


def leave_out_with(
    xp: ModuleType,
    kernel_sum: Callable[..., Any],
    kernel: ProductKernel,
    data: Any,
    h: Any,
    weights: Any,
    log_start: Any,
    owner: str,
    rows: Any,
    removed: Any,
) -> Any:
    """`leave_one_out` from an array module, NumPy or JAX's, and its form of the kernel sum."""

    def log_ratio(weight: Any, log_p: Any) -> Any:
        return xp.where(weight > 0, xp.log(xp.where(weight > 0, weight, 1)) - log_p, -xp.inf)

    chosen = slice(None) if rows is None else rows
    taken = xp.minimum(removed, weights[chosen])
    # A row meets itself with what is left of its weight: subtracting from a full sum would cancel.
    total = kernel_sum(
        kernel,
        data[chosen],
        data,
        h,
        log_ratio(weights, log_start),
        owner=owner,
        skip=xp.arange(len(data))[chosen],
        own_log_weights=log_ratio(weights[chosen] - taken, log_start[chosen]),
    )
    rest = weights.sum() - taken
    return total + log_start[chosen] - xp.log(xp.where(rest > 0, rest, 1))


def kernel_pairs(
    kernel: ProductKernel, x: Any, data: Any, h: Any, owner: str, cap: Any
) -> tuple[Callable[..., Array], dict, dict, dict]:
    """The pair function, shared values, targets and sources of a kernel sum."""
    shared: dict[str, Any] = {"kernel": kernel}
    targets, sources = {"x": x}, {"u": data}
    (shared if h.ndim == 1 else sources if owner == "datum" else targets)["h"] = h
    if cap is not None:
        targets["log_p_x"], sources["log_p_u"], shared["log_cap"] = cap
    return _log_kernel, shared, targets, sources


def _log_kernel(shared: dict, target: dict, source: dict) -> Array:
    pair = shared | target | source
    h = pair["h"] if pair["h"].ndim > 1 else pair["h"][None, None]
    log_kernel = pair["kernel"].logpdf(pair["u"], pair["x"], h)
    if "log_cap" not in pair:
        return log_kernel
    log_ratio = jnp.minimum(pair["log_p_x"] - pair["log_p_u"], pair["log_cap"])
    return jnp.where(pair["log_p_x"] == -jnp.inf, -jnp.inf, log_kernel + log_ratio)
