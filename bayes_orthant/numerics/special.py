"""Special functions that keep their digits where the plain formulas cancel or underflow.

Those that take `Real` serve NumPy and JAX alike. `deviance`, `gamma_logpdf` and `paired_log_ratio`
are arranged for sums over many pairs: logarithms and reciprocals are taken of each argument alone,
so that a pair costs only arithmetic, which vectorises. In double precision `log` and `gammaln`
would each cost more than all the rest.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, wraps

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from jaxtyping import Float

from bayes_orthant.numerics.arrays import Arr, Real, floats, namespace, quiet

Formula = Callable[..., Real]

LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)

# From this argument on, Stirling's series is good to 1e-14.
_LARGE = 8.0
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)

# Below it, log Γ(1 + a) = a (a − 1) P(a) / Q(a) to 3e-13. The ratio interpolates at the sixteen
# Chebyshev nodes in log(1 + a); its coefficients are positive, so nothing cancels.
_P = (
    0.5772156649015164,
    1.4334002056901898,
    1.3199343751672974,
    0.5622190525081293,
    0.11352021211481665,
    0.010092404164390962,
    0.0003263129432292165,
    2.3624652827893507e-06,
)
_Q = (
    1.0,
    2.9081878339101683,
    3.2530945880484508,
    1.7725774160976562,
    0.49415439972016706,
    0.0682890519775685,
    0.004216729043920621,
    9.313127231706355e-05,
    4.169378795030614e-07,
)

_ATANH = tuple(2 / k for k in range(1, 33, 2))  # 2 atanh(v)/v in powers of v²
_EXP_REMAINDER = tuple(1 / math.factorial(k) for k in range(2, 8))
# Above this shape the saddlepoint formula beats the libraries' incomplete gamma functions.
LARGE_SHAPE = 1e5


def polynomial(coefficients: Sequence[float], z: Float[Arr, "..."]) -> Float[Arr, "..."]:
    """Σ coefficients[k] zᵏ, of degree one or more, unrolled so that it fuses with its caller."""
    total = namespace(z)[0].multiply(coefficients[-1], z)
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * z
    return total + coefficients[0]


def _with_slopes(*slopes: Callable[..., Array]) -> Callable[[Formula], Formula]:
    """Give JAX a formula's plain partial derivatives: those of its branches are slow to compile."""

    def decorate(formula: Formula) -> Formula:
        def jvp(operands: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Real, Real]:
            value, pairs = traced(*operands), zip(slopes, tangents, strict=True)
            moves = (slope(*operands) * t for slope, t in pairs if not isinstance(t, SymbolicZero))
            return value, sum(moves, jnp.zeros_like(value))

        traced = jax.custom_jvp(formula)
        traced.defjvp(jvp, symbolic_zeros=True)

        @wraps(formula)
        def either(*operands: Real) -> Real:
            return (
                formula(*operands) if namespace(*operands)[0] is np else traced(*floats(*operands))
            )

        return either

    return decorate


@_with_slopes(lambda u, x: 1 / u, lambda u, x: -1 / x)
def log_ratio(u: Real, x: Real) -> Real:
    """log(u/x) for positive u and x, with full relative accuracy near 1 and no overflow."""
    xp, _ = namespace(u, x)
    near = xp.abs(u - x) < 0.5 * x
    return xp.where(near, xp.log1p(xp.where(near, u - x, 0.0) / x), xp.log(u) - xp.log(x))


def log_odds(s: Array) -> Array:
    """log((1 + s)/(1 − s)) for |s| ≤ 1/3, by its series."""
    return s * polynomial(_ATANH if s.dtype == jnp.float64 else _ATANH[:7], s * s)


def paired_log_ratio(u: Array, x: Array, gap: Array | None = None) -> Array:
    """`log_ratio`, quicker over pairs and slower to compile; `gap` is u − x, if known better."""
    s = (u - x if gap is None else gap) / (u + x)
    return jnp.where(jnp.abs(s) < 1 / 3, log_odds(s), jnp.log(u) - jnp.log(x))


def softplus(t: Real) -> Real:
    """log(1 + eᵗ). NumPy's own `logaddexp` is several times slower."""
    xp, _ = namespace(t)
    return xp.maximum(t, 0) + xp.log1p(xp.exp(-xp.abs(t))) if xp is np else xp.logaddexp(0.0, t)


def exp_remainder(t: Real) -> Real:
    """(eᵗ − 1 − t)/t², which is ½ at 0."""
    xp, _ = namespace(t)
    small = xp.abs(t) < 0.03
    near, far = xp.where(small, t, 0.0), xp.where(small, 1.0, t)
    return xp.where(small, polynomial(_EXP_REMAINDER, near), (xp.expm1(far) - far) / (far * far))


@_with_slopes(jnp.expm1)
def exp_excess(t: Real) -> Real:
    """eᵗ − 1 − t."""
    return t * t * exp_remainder(t)


def stirling_series(inverse: Float[Arr, "..."]) -> Float[Arr, "..."]:
    """`stirling_remainder` of a large argument, from its reciprocal."""
    return namespace(inverse)[0].multiply(inverse, polynomial(_STIRLING, inverse * inverse))


def stirling_remainder(a: Real) -> Real:
    """log Γ(a) − (a − ½) log a + a − ½ log 2π, for a > 0."""
    xp, _ = namespace(a)
    # Small arguments climb by Γ(a + 8) = a(a + 1)…(a + 7) Γ(a): `gammaln` is slow to compile.
    small = a < 15
    low = xp.where(small, a, 1.0)
    p = low * (low + 7)
    rising = xp.log(p * (p + 6) * (p + 10) * (p + 12))
    climb = (low + 7.5) * xp.log(low + 8) - (low - 0.5) * xp.log(low) - 8 - rising
    return stirling_series(1 / xp.where(small, a + 8, a)) + xp.where(small, climb, 0.0)


def deviance(x: ArrayLike, u: ArrayLike, gap: Array | None = None) -> Array:
    """x log(x/u) + u − x for positive x and u, without cancellation where they are close."""
    x, u = floats(x, u)
    gap = u - x if gap is None else gap
    # XLA writes a quotient to memory if it is used twice; a product it keeps in registers.
    v = gap * (1 / (u + x))
    near = v * (gap - x * (v * v) * polynomial(_ATANH[1:7], v * v))
    far = x * (jnp.log(x) - jnp.log(u)) + gap
    series_reach = 0.1 if x.dtype == jnp.float64 else 1 / 3
    return lax.select(v * v < series_reach**2, near, far)


@jax.jit
def gamma_logpdf(u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
    """The log density at u of the gamma law with shape 1 + x/h and scale h.

    It is −inf where u or x is negative or infinite. Derivatives are finite at zeros.
    """
    slopes = (partial(_gamma_slope, k) for k in range(3))
    return jnp.asarray(_with_slopes(*slopes)(_gamma_logpdf)(*floats(u, x, h)))


def _gamma_logpdf(u: Array, x: Array, h: Array) -> Array:
    bad_u, bad_x = (u < 0) | (u == jnp.inf), (x < 0) | (x == jnp.inf)
    outside = bad_u | bad_x | ((u == 0) & (x > 0))
    # Each branch gets harmless arguments where it is not taken, or its derivatives would be NaN.
    u, x = jnp.where(bad_u, 1, u), jnp.where(bad_x, 1, x)
    positive_u, positive_x = jnp.where(u == 0, 1, u), jnp.where(x == 0, 1, x)
    rate, log_h = 1 / h, jnp.log(h)
    small = x * rate < _LARGE

    a = jnp.where(small, x * rate, 0)
    log_gamma_over_a = (a - 1) * polynomial(_P, a) / polynomial(_Q, a)
    plain = a * (jnp.log(positive_u) - log_h - log_gamma_over_a) - (u * rate + log_h)

    r = jnp.where(small, 0, h * (1 / positive_x))
    log_peak = -0.5 * (math.log(2 * math.pi) + jnp.log(positive_x) + log_h)
    saddle = log_peak - stirling_series(r) - deviance(positive_x, positive_u) * rate
    return jnp.where(outside, -jnp.inf, jnp.where(small, plain, saddle))


def _gamma_slope(k: int, *operands: Array) -> Array:
    """The derivative in operand k, taken forwards so that reverse mode stores no intermediate."""

    def along(moved: Array) -> Array:
        return _gamma_logpdf(*(moved if i == k else each for i, each in enumerate(operands)))

    return jax.jvp(along, (operands[k],), (jnp.ones_like(operands[k]),))[1]


def log_gamma_density(shape: Real, t: Real) -> Real:
    """The log density of T = log(G/shape), for G gamma with unit scale."""
    xp, _ = namespace(shape, t)
    constant = 0.5 * xp.log(shape) - LOG_ROOT_TAU - stirling_remainder(shape)
    return constant - shape * exp_excess(t)


@quiet
def gamma_score(shape: Real, t: Real) -> Real:
    """The normal score Φ⁻¹(P(T ≤ t)) of that T, finite even where the probability underflows.

    Huge shapes and such far tails use Barndorff-Nielsen's saddlepoint formula r + log(u/r)/r.
    """
    xp, special = namespace(shape, t)
    limits = xp.finfo(xp.result_type(t))
    shape, t = xp.asarray(shape, limits.dtype), xp.minimum(t, 0.25 * math.log(limits.max))
    root = xp.sqrt(2 * shape * exp_remainder(t))
    r = t * root
    far = 0.5 * r * r > -0.85 * math.log(limits.tiny)
    central = xp.abs(t) < 1e-4
    outer = xp.where(central, 1.0, t)
    log_u_over_r = xp.log(xp.sqrt(shape) * xp.expm1(outer) / (outer * root))
    shift = (log_u_over_r + xp.where(far, stirling_remainder(shape), 0.0)) / (outer * root)
    saddlepoint = r + xp.where(central, (1 / 3 - t / 36) / xp.sqrt(shape), shift)

    replaced = far | (shape > LARGE_SHAPE)
    a, t = xp.where(replaced, 1.0, shape), xp.where(replaced, 0.0, t)
    # At small shapes e^t underflows long before the probability, which is then (a e^t)^a / a!.
    floor = 0.5 * math.log(limits.tiny)
    y = a * xp.exp(xp.maximum(t, floor))
    below = special.gammainc(a, y) * xp.exp(a * xp.minimum(t - floor, 0.0))
    lower, upper = below < 0.5, (below > 0.99) & (t > floor)
    # The complement is slow to compute, and needed only where 1 − below loses digits.
    above = special.gammaincc(xp.where(upper, a, 1.0), xp.where(upper, y, 9.0))
    above = xp.where(upper, above, 1 - below)
    exact = xp.where(lower, 1.0, -1.0) * special.ndtri(xp.where(lower, below, above))
    return xp.where(replaced, saddlepoint, exact)


def gamma_shape(gap: Float[Arr, " b"]) -> Float[Arr, " b"]:
    """The a at which log a − ψ(a) = gap: the gamma law's maximum-likelihood shape."""
    xp, special = namespace(gap)
    a = (3 - gap + xp.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    for step in range(3):  # Newton's method in 1/a, in which the equation is nearly linear.
        if step == 2 and xp is not np:  # From the root, the last step gives implicit derivatives.
            a = lax.stop_gradient(a)
        b = 1 / a
        value, slope = xp.log(a) - special.digamma(a), a * a * special.zeta(2.0, a) - a
        if xp is not np or np.count_nonzero(a > 30):  # Those differences cancel.
            series = b / 2 + b * b * polynomial((1 / 12, -1 / 120, 1 / 252, -1 / 240), b * b)
            value = xp.where(a > 30, series, value)
            slope = xp.where(a > 30, 0.5 + b * polynomial((1 / 6, -1 / 30, 1 / 42), b * b), slope)
        a = 1 / (b - (value - gap) / slope)
    return a
