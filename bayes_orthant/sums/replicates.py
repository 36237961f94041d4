"""Running one program on many replicates: even shares for the devices, in batches that fit."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from bayes_orthant.sums.blocks import by_rows, bytes_needed, pad, room, shared_out
from bayes_orthant.sums.devices import across_devices, free_devices
from bayes_orthant.sums.terms import length

Program = Callable[[PyTree, PyTree], PyTree]

_UNKNOWN_MEMORY = 2**31  # bytes that the devices of a host may use, if they do not say
_WIDEST_ON_CPU, _WIDEST = 8, 1024


def width_for(numbers: int, replicates: int) -> int:
    """How many of so many replicates a device should vectorise, if each needs so many numbers."""
    if jax.default_backend() == "cpu":
        return int(np.clip(room() // numbers, 1, _WIDEST_ON_CPU))
    return min(-(-replicates // free_devices()), _WIDEST)


def width_that_fits(
    function: Program, replicates: PyTree[np.ndarray], common: PyTree, width: int
) -> int:
    """This width for `map_replicates`, or less if the compiled program would not fit in memory."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0) // 2
    limit = limit or _UNKNOWN_MEMORY // jax.local_device_count()
    while width > 1:
        size = width * free_devices()
        block = jax.tree.map(lambda leaf, size=size: pad(leaf[:1], size), replicates)
        if (needed := bytes_needed(_dealt_out, function, common, block)) <= limit:
            break
        width = max(min(width * limit // needed, width // 2), 1)
    return width


def map_replicates(
    function: Program, replicates: PyTree[np.ndarray], common: PyTree = (), *, width: int = 8
) -> PyTree[np.ndarray]:
    """`function(replicate, common)` for each row of `replicates`, in double precision.

    A call gives each device `width` replicates, so one compilation serves any number of them, and
    a replicate's arithmetic is the same on any number of devices. Under `jax.distributed` every
    process must make the same call, and each gets the whole result.

    >>> map_replicates(lambda row, shift: row.sum() + shift, np.ones((3, 2)), 0.5)
    array([2.5, 2.5, 2.5])
    """
    size, count = width * free_devices(), length(replicates)

    def run(some: slice) -> PyTree:
        rows = jax.tree.map(lambda leaf: leaf[some], replicates)
        return by_rows(_dealt_out, (function, common), (rows,), size)

    # The first batch compiles the program. XLA then keeps about one core busy with each.
    batches = [slice(first, first + size) for first in range(0, count, size)]
    results = [run(batches[0]), *shared_out(run, batches[1:], len(batches), "Replicates")]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def _dealt_out(function: Program, common: PyTree, replicates: PyTree) -> PyTree:
    def on_device(hand: PyTree, common: PyTree, _: object) -> PyTree:
        return jax.vmap(lambda replicate: function(replicate, common))(hand)

    return across_devices(on_device, replicates, common, (length(replicates), 0))
