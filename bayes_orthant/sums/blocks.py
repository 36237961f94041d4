"""Running sums and replicates from host code, on a few padded shapes so that little is compiled."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from bayes_orthant.numerics.arrays import full_precision
from bayes_orthant.numerics.control import in_jax
from bayes_orthant.numerics.progress import available_cores, progress, warn_if_long
from bayes_orthant.sums.devices import (
    free_devices,
    from_tiles,
    in_tiles,
    on_one_cpu,
)
from bayes_orthant.sums.terms import LeftOut, Pair, length

SMALL_BLOCK = 256
_BLOCK = 4096
_FEW_TARGETS = 16
_WORTH_SHARING = 2**22
_LEAST_TARGETS, _MOST_WORKERS = 256, 8

Result = TypeVar("Result")
_CPU_NUMBERS, _ACCELERATOR_NUMBERS = 2**18, 2**26
_BYTES: dict[tuple, int] = {}


@full_precision
def compiled(function: Callable[..., Result], *arguments: PyTree, **keywords: PyTree) -> Result:
    """A call under `jit` from host code: in float64, with wide vectors, and outside any trace."""
    with jax.enable_x64(True), jax.core.eval_context():
        return _jitted(function)(*arguments, **keywords)


@full_precision
def bytes_needed(function: Callable[..., PyTree], *arguments: PyTree) -> int:
    """What each device holds while it runs `compiled(function, *arguments)`; 0 if unknown."""
    leaves, tree = jax.tree.flatten(arguments)
    key = function, tree, *(jax.typeof(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)
    if key not in _BYTES:  # Asking again takes as long as dozens of small calls.
        with jax.enable_x64(True), jax.core.eval_context():
            sizes = _jitted(function).lower(*arguments).compile().compiled.memory_analysis()  # type: ignore[attr-defined]
        _BYTES[key] = 0 if sizes is None else sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    return _BYTES[key]


@cache
def _jitted(function: Callable[..., Result]) -> Callable[..., Result]:
    options: dict = {"compiler_options": {"xla_cpu_prefer_vector_width": 512}}
    return eqx.filter_jit(function, **options)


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


def by_rows(function: Callable[..., PyTree], shared: tuple, rows: tuple, size: int) -> PyTree:
    """`compiled(function, *shared, *rows)` as NumPy, in blocks that are padded to one size."""
    count, parts = length(rows), []
    for first in progress(range(0, count, size), "Computing"):
        block = _block_of(rows, slice(first, first + size), size)
        parts.append(jax.device_get(compiled(function, *shared, *block)))
    return jax.tree.map(lambda *p: np.concatenate(p)[:count], *parts) if parts else np.empty(0)


def for_each(function: Callable[..., PyTree], shared: tuple, rows: tuple, numbers: int) -> PyTree:
    """`function(*shared, *row)` for each row, which holds so many numbers while it works.

    NumPy's rows give NumPy. JAX's can be traced, and a gradient holds one batch's work at a time.
    """
    width = int(np.clip(room() // numbers, 1, _BLOCK))
    if in_jax(rows):
        return _each(function, width, shared, *rows)
    width = 1 << width.bit_length() - 1
    return by_rows(_each, (function, width, shared), rows, max(width, _FEW_TARGETS))


def _each(function: Callable[..., PyTree], width: int, shared: tuple, *rows: Array) -> PyTree:
    one = jax.checkpoint(lambda row: function(*shared, *row))
    width = min(width, length(rows))
    if width == 1:
        return jax.lax.map(one, rows)
    return from_tiles(jax.lax.map(jax.vmap(one), in_tiles(rows, width)), length(rows))


def room() -> int:
    """The numbers that one vectorised batch may hold: a CPU's should stay in its cache."""
    return _CPU_NUMBERS if jax.default_backend() == "cpu" else _ACCELERATOR_NUMBERS


def _block_of(rows: PyTree, some: slice, size: int) -> PyTree:
    return jax.tree.map(lambda leaf: pad(leaf[some], size), rows)


def in_blocks(
    reduction: Callable[..., PyTree],
    pair: Pair,
    shared: PyTree,
    targets: PyTree,
    sources: PyTree,
    weights: LeftOut,
    columns: int = 1,
) -> PyTree:
    """`log_sum` or `weighted_means`, NumPy in and out, for at least one target and one source.

    `columns` is the number of kernel values in a pair, from which a long job is foreseen. If the
    weights are JAX's, so is the result, and the call can be traced.
    """
    log_weights, skip, own = weights
    if isinstance(log_weights, jax.Array):
        return reduction(pair, shared, targets, sources, log_weights, skip, own_log_weights=own)
    m, n = length(targets), len(log_weights)
    warn_if_long(float(m) * n * columns, f"An exact sum over {n:,} rows at {m:,} points")
    block, size = _block_shape(m, n)
    sources, log_weights = _block_of(sources, slice(n), size), pad(log_weights, size, -np.inf)

    def run(some: slice) -> PyTree:
        count = len(range(m)[some])
        points, skipped, kept = _block_of((targets, np.asarray(skip, int), own), some, block)
        live = None if size == SMALL_BLOCK else (np.asarray(count), np.asarray(n))
        arguments = pair, shared, points, sources, log_weights, skipped
        with _placement(m * n):
            result = compiled(reduction, *arguments, own_log_weights=kept, live=live)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], result)

    # A call cannot be interrupted, so it should last seconds at most.
    results = in_threads(run, m, n, step=min(block, max(SMALL_BLOCK, 2**31 // size)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *results)


def in_threads(run: Callable[[slice], Result], m: int, n: int, step: int) -> list[Result]:
    """`run` on slices of at most `step` of the m targets in a sum over n sources.

    They share out one CPU's cores if the job is large, since XLA's and NumPy's own use is poor.
    """
    if m * n < _WORTH_SHARING:
        return [run(slice(first, first + step)) for first in range(0, m, step)]
    workers = _workers(m // _LEAST_TARGETS)
    step = min(step, -(-m // workers))
    parts = [slice(first, first + step) for first in range(0, m, step)]
    return shared_out(run, parts, workers, "Summing over pairs")


def shared_out(
    run: Callable[[slice], Result], parts: list[slice], most: int, description: str
) -> list[Result]:
    """`run` on each part, in at most so many threads."""
    with ThreadPoolExecutor(workers := _workers(most)) as pool:
        done = map(run, parts) if workers == 1 else pool.map(run, parts)
        try:
            return list(progress(done, description, len(parts)))
        finally:
            pool.shutdown(cancel_futures=True)


def _workers(most: int) -> int:
    return max(min(available_cores(), _MOST_WORKERS, most), 1) if on_one_cpu() else 1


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


def _placement(pairs: int) -> AbstractContextManager[object]:
    """Keep a job on one device if sharing it out would take longer than doing it."""
    if pairs < _WORTH_SHARING and free_devices() > 1:
        return jax.default_device(jax.local_devices()[0])
    return nullcontext()
