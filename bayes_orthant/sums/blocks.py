"""Running sums and replicates from host code, on a few padded shapes so that little is compiled."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial, wraps
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float, Int, PyTree
from numpy.typing import ArrayLike

from bayes_orthant.numerics.arrays import AnyArray
from bayes_orthant.numerics.progress import progress, warn_if_long
from bayes_orthant.sums.devices import on_one_cpu
from bayes_orthant.sums.terms import Pair, length

SMALL_BLOCK = 256
_BLOCK = 4096
_FEW_TARGETS = 16
_WORTH_SHARING = 2**22
_LEAST_TARGETS, _MOST_WORKERS = 256, 8

Result = TypeVar("Result")
# The numbers that one vectorised batch may hold: a CPU's should stay in its cache.
_CPU_NUMBERS, _ACCELERATOR_NUMBERS = 2**18, 2**26


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jit` for host code: in float64, with the CPU's widest vectors, and outside any trace."""
    options: dict = {"compiler_options": {"xla_cpu_prefer_vector_width": 512}}
    jitted = eqx.filter_jit(function, **options)

    @wraps(function)
    def call(*arguments: object, **keywords: object) -> Result:
        with jax.enable_x64(True), jax.core.eval_context():
            return jitted(*arguments, **keywords)

    return call


def padded_size(n: int) -> int:
    """The size that an axis of length n is padded to, so that a new n rarely compiles again."""
    if n <= 256:
        return 64 if n <= 64 else 256
    power = 1 << (int(n) - 1).bit_length()
    return 3 * power // 4 if 1024 < n <= 3 * power // 4 else power


def pad(array: ArrayLike, size: int | None = None, fill: float | None = None) -> np.ndarray:
    """Lengthen the first axis to `size` with `fill`, or else with copies of the last row."""
    array = np.asarray(array)
    size = padded_size(len(array)) if size is None else size
    padded = np.empty((size, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    padded[len(array) :] = array[-1:] if fill is None else fill
    return padded


def in_blocks(
    reduction: Callable[..., PyTree],
    pair: Pair,
    shared: PyTree,
    targets: PyTree,
    sources: PyTree,
    log_weights: Float[AnyArray, "n ..."],
    skip: Int[AnyArray, " m"] | None = None,
    own_log_weights: Float[AnyArray, " m"] | None = None,
    *,
    columns: int = 1,
) -> PyTree:
    """`log_sum` or `weighted_means`, NumPy in and out, for at least one target and one source.

    `columns` is the number of kernel values in a pair, from which a long job is foreseen. If the
    weights are JAX's, so is the result, and the call can be traced.
    """
    if isinstance(log_weights, jax.Array):
        sides = targets, sources, log_weights, skip
        return reduction(pair, shared, *sides, own_log_weights=own_log_weights)
    m, n = length(targets), len(log_weights)
    warn_if_long(float(m) * n * columns, f"An exact sum over {n:,} rows at {m:,} points")
    block, size = _block_shape(m, n)
    sources = jax.tree.map(lambda leaf: pad(leaf, size), sources)
    log_weights = pad(log_weights, size, -np.inf)
    # Always passing these lets sums with and without them share a compilation.
    skip = np.full(m, -1) if skip is None else np.asarray(skip, int)
    if own_log_weights is None and log_weights.ndim == 1:
        own_log_weights = np.full(m, -np.inf)
    # A call cannot be interrupted, so it should last seconds at most.
    step = min(block, max(SMALL_BLOCK, 2**31 // size))

    def run(start: int) -> PyTree:
        count = min(step, m - start)
        points, skipped, own = jax.tree.map(
            lambda leaf: pad(leaf[start : start + count], block), (targets, skip, own_log_weights)
        )
        live = None if size == SMALL_BLOCK else (np.asarray(count), np.asarray(n))
        with _placement(m * n):
            result = _call(
                reduction, pair, shared, points, sources, log_weights, skipped, own, live
            )
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], result)

    workers = _workers(m, n)
    step = min(step, -(-m // workers))
    starts = range(0, m, step)
    with ThreadPoolExecutor(workers) as pool:
        done = map(run, starts) if workers == 1 else pool.map(run, starts)
        try:
            results = list(progress(done, "Summing over pairs", len(starts)))
        finally:
            pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *results)


def _block_shape(m: int, n: int) -> tuple[int, int]:
    """The padded numbers of targets in a call and of sources.

    A small block needs no loop, and compiles in half the time. In a large one the loops stop where
    the padding starts, so that coarse sizes cost nothing.
    """
    if n <= SMALL_BLOCK and m <= 2**17:
        return SMALL_BLOCK, SMALL_BLOCK
    size = _BLOCK
    while size < n:
        size *= 8 if size < 2**18 else 2
    return _FEW_TARGETS if m <= 4 * _FEW_TARGETS and n > 8 * _BLOCK else _BLOCK, size


def _workers(m: int, n: int) -> int:
    """Threads for a job on one CPU device, where XLA's own use of the cores is poor."""
    if m * n < _WORTH_SHARING or not on_one_cpu():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min(cores or 1, m // _LEAST_TARGETS, _MOST_WORKERS), 1)


def _placement(pairs: int) -> AbstractContextManager[object]:
    """Keep a job on one device if sharing it out would take longer than doing it."""
    if pairs < _WORTH_SHARING and jax.device_count() > 1 and jax.default_device.value is None:
        return jax.default_device(jax.local_devices()[0])
    return nullcontext()


@compiled
def _call(reduction: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    *arguments_of_sum, own_log_weights, live = arguments
    return reduction(*arguments_of_sum, own_log_weights=own_log_weights, live=live)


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
