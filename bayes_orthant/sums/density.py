"""The kernel estimator's sums, as pure functions."""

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
    cap: tuple[Any, Any, Any] | None = None,
) -> Array:
    """log Σ_j exp(log_weights[j]) K_{x,h}(data[j]) at each target.

    Args:
        kernel: one factor per column.
        x: targets, shape (m, d).
        data: shape (n, d).
        h: shape (d,); or (n, d) if `owner` is "datum", (m, d) if it is "target".
        log_weights: shape (n,), or (n, k) for k sums at once.
        owner: whose the rows of h are.
        skip: the datum that each target leaves out, −1 for none; shape (m,).
        cap: (log p(x), log p(data), log r) multiplies each term by min(p(x)/p(data[j]), r).

    Returns:
        Shape (m,) or (m, k).
    """
    shared: dict[str, Any] = {"kernel": kernel}
    targets, sources = {"x": x}, {"u": data}
    (shared if h.ndim == 1 else sources if owner == "datum" else targets)["h"] = h
    if cap is not None:
        targets["log_p_x"], sources["log_p_u"], shared["log_cap"] = cap
    return log_sum(_log_kernel, shared, targets, sources, log_weights, skip)


def _log_kernel(shared: dict, target: dict, source: dict) -> Array:
    pair = shared | target | source
    log_kernel = pair["kernel"].logpdf(pair["u"], pair["x"], pair["h"])
    if "log_cap" not in pair:
        return log_kernel
    log_ratio = jnp.minimum(pair["log_p_x"] - pair["log_p_u"], pair["log_cap"])
    return jnp.where(pair["log_p_x"] == -jnp.inf, -jnp.inf, log_kernel + log_ratio)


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
    rows = jnp.arange(len(data)) if rows is None else rows
    x, taken = data[rows], jnp.minimum(removed, weights[rows])
    log_weights = jnp.where(weights > 0, _log(weights) - log_start, -jnp.inf)
    others = log_kernel_sum(kernel, x, data, h, log_weights, owner=owner, skip=rows)
    # What remains of a row's own weight is added back: subtracting from a full sum would cancel.
    own_h = h[rows] if h.ndim == 2 and owner == "datum" else h
    remaining = weights[rows] - taken
    own = jnp.where(remaining > 0, kernel.logpdf(x, x, own_h) + _log(remaining), -jnp.inf)
    rest = weights.sum() - taken
    return _log_add(others + log_start[rows], own) - jnp.log(jnp.where(rest > 0, rest, 1))


def _log(value: Array) -> Array:
    """The logarithm, with a zero gradient at zero."""
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1)), -jnp.inf)


def _log_add(a: Array, b: Array) -> Array:
    """log(eᵃ + eᵇ), with finite derivatives where either is infinite."""
    finite = jnp.isfinite(a) & jnp.isfinite(b)
    both = jnp.logaddexp(jnp.where(finite, a, 0), jnp.where(finite, b, 0))
    return jnp.where(finite, both, jnp.where(b > a, b, a))
