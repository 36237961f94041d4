"""One function of many replicates, as one compiled program on all of JAX's devices."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from bayes_orthant.sums.blocks import compiled, pad

# The numbers that one vectorised batch may hold: a CPU's should stay in its cache.
_CPU_NUMBERS, _ACCELERATOR_NUMBERS = 2**18, 2**26


def width_for(numbers: int) -> int:
    """How many replicates to vectorise, if each needs so many numbers at once."""
    on_cpu = jax.default_backend() == "cpu"
    room, most = (_CPU_NUMBERS, 8) if on_cpu else (_ACCELERATOR_NUMBERS, 1024)
    return int(np.clip(room // numbers, 1, most))


def map_replicates(
    function: Callable[[PyTree, PyTree], PyTree],
    replicates: PyTree[np.ndarray],
    common: PyTree = (),
    *,
    width: int = 8,
) -> PyTree[np.ndarray]:
    """`function(replicate, common)` for each row of `replicates`, in double precision.

    A call gives each device `width` replicates, so one compilation serves any number of them, and
    a replicate's arithmetic is the same on any number of devices. Under `jax.distributed` every
    process must make the same call, and each gets the whole result.

    >>> map_replicates(lambda row, shift: row.sum() + shift, np.ones((3, 2)), 0.5)
    array([2.5, 2.5, 2.5])
    """
    count = len(jax.tree.leaves(replicates)[0])
    dealt = jax.device_count() > 1 and jax.default_device.value is None
    mesh = Mesh(jax.devices(), ("replicates",)) if dealt else None
    size = width * (jax.device_count() if dealt else 1)
    results = []
    for first in range(0, count, size):
        chunk = jax.tree.map(partial(_chunk, first, size), replicates)
        results.append(jax.device_get(_run(function, mesh, chunk, common)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def _chunk(first: int, size: int, array: np.ndarray) -> np.ndarray:
    return pad(array[first : first + size], size)


@compiled
def _run(
    function: Callable[[PyTree, PyTree], PyTree], mesh: Mesh | None, chunk: PyTree, common: PyTree
) -> PyTree:
    arrays, structure = eqx.partition(common, eqx.is_array)

    def on_device(hand: PyTree, arrays: PyTree) -> PyTree:
        return jax.vmap(lambda replicate: function(replicate, eqx.combine(arrays, structure)))(hand)

    if mesh is None:
        return on_device(chunk, arrays)
    dealt, whole = PartitionSpec("replicates"), PartitionSpec()
    on_all = jax.shard_map(
        on_device, mesh=mesh, in_specs=(dealt, whole), out_specs=dealt, check_vma=False
    )
    return jax.lax.with_sharding_constraint(on_all(chunk, arrays), NamedSharding(mesh, whole))
