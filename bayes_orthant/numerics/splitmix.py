"""JAX keys that draw from Steele, Lea and Flood's SplitMix64, in double precision.

On a CPU every use of JAX's own generator compiles a loop, and those in a NUTS transition take
longer to compile than all the rest of it. SplitMix64 is eight integer operations. A key is meant
for a few dozen numbers, and its seed should come from a stronger generator.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl
from jaxtyping import UInt32, UInt64

_GOLDEN, _FIRST, _SECOND = np.array(
    [0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64
)


def _stream(key: UInt32[Array, "2"], shape: tuple[int, ...]) -> UInt64[Array, "..."]:
    steps = np.arange(1, math.prod(shape) + 1, dtype=np.uint64).reshape(shape)
    z = (key[0].astype(jnp.uint64) << 32 | key[1].astype(jnp.uint64)) + steps * _GOLDEN
    z = (z ^ (z >> 30)) * _FIRST
    z = (z ^ (z >> 27)) * _SECOND
    return z ^ (z >> 31)


def _split(key: UInt32[Array, "2"], shape: tuple[int, ...]) -> UInt32[Array, "... 2"]:
    return lax.bitcast_convert_type(_stream(key, shape), jnp.uint32)


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: lax.bitcast_convert_type(seed.astype(jnp.uint64), jnp.uint32),
    split=_split,
    random_bits=lambda key, width, shape: _stream(key, shape).astype(f"uint{width}"),
    fold_in=lambda key, data: _split(key ^ data, ()),
    name="splitmix64",
)


def light_key(seed: UInt32[Array, "2"]) -> Array:
    """The key whose state has these two words, the high one first."""
    return jax.random.wrap_key_data(seed, impl=_SPLITMIX)
