"""exp and log from a double's bits and a polynomial, for the inner loops.

On a CPU they are quicker than XLA's own, whose log does not vectorise. Other types
go to the ordinary functions.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayes_orthant.numerics.special import polynomial

_MANTISSA_BITS, _BIAS = 52, 1023
_EXP = tuple(1 / math.factorial(k) for k in range(13))
_LOG = tuple(2 / k for k in range(1, 19, 2))


def quick_exp(t: Array) -> Array:
    """eᵗ to a relative 3e-14; 0 below −708.7 and inf above 709.4. It has no derivative."""
    if t.dtype != jnp.float64:
        return jnp.exp(t)
    t = jnp.where(t < -709, -709, jnp.where(t > 710, 710, t))
    k = jnp.round(t * (1 / math.log(2)))
    # Adding 2⁵² leaves the integer in the low bits, from where it moves to the exponent's.
    bits = lax.bitcast_convert_type(k + (2.0**_MANTISSA_BITS + _BIAS), jnp.int64)
    power_of_two = lax.bitcast_convert_type(bits << _MANTISSA_BITS, jnp.float64)
    return power_of_two * polynomial(_EXP, t - k * math.log(2))


@jax.custom_jvp
def quick_log(y: Array) -> Array:
    """log y to a relative 2e-15, for finite y ≥ 1e-300."""
    if y.dtype != jnp.float64:
        return jnp.log(y)
    bits = lax.bitcast_convert_type(y, jnp.int64)
    # Write y = 2ᵏ m with m between √½ and √2; the constant is √½ read as an integer.
    k = (bits - 0x3FE6A09E667F3BCD) >> _MANTISSA_BITS
    m = lax.bitcast_convert_type(bits - (k << _MANTISSA_BITS), jnp.float64)
    s = (m - 1) * (1 / (m + 1))
    return k.astype(jnp.float64) * math.log(2) + s * polynomial(_LOG, s * s)


quick_log.defjvps(lambda change, _, y: change / y)
