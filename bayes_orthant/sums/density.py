"""The kernel estimator's sum, as a pure function."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float, Int

from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.arrays import AnyArray
from bayes_orthant.sums.terms import Pair
from bayes_orthant.sums.tiles import log_sum

Cap = tuple[Float[AnyArray, " m"], Float[AnyArray, " n"], ArrayLike]


def log_kernel_sum(
    kernel: ProductKernel,
    x: Float[AnyArray, "m d"],
    data: Float[AnyArray, "n d"],
    h: Float[AnyArray, "*owner d"],
    log_weights: Float[AnyArray, "n ..."],
    *,
    owner: str = "datum",
    skip: Int[AnyArray, " m"] | None = None,
    own_log_weights: Float[AnyArray, " m"] | None = None,
    cap: Cap | None = None,
) -> Float[Array, "m ..."]:
    """log Σ_j exp(log_weights[j]) K_{x,h}(data[j]) at each target, in time m n d.

    Args:
        h: shape (d,); or (n, d) if `owner` is "datum", (m, d) if it is "target".
        log_weights: with k columns for k sums at once.
        owner: whose the rows of h are.
        skip: the datum that each target leaves out, −1 for none.
        own_log_weights: the weight with which that datum enters after all.
        cap: (log p(x), log p(data), log r) multiplies each term by min(p(x)/p(data[j]), r).
    """
    parts = kernel_pairs(kernel, x, data, h, owner, cap)
    return log_sum(*parts, log_weights, skip, own_log_weights=own_log_weights)


def kernel_pairs(
    kernel: ProductKernel, x: AnyArray, data: AnyArray, h: AnyArray, owner: str, cap: Cap | None
) -> tuple[Pair, dict, dict, dict]:
    """The pair function, shared values, targets and sources of a kernel sum."""
    shared: dict[str, object] = {"kernel": kernel}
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
