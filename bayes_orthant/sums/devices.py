"""Spreading the targets of a sum over devices, and what size of tile suits them."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec, auto_axes
from jaxtyping import PyTree

from bayes_orthant.numerics.arrays import Parameters, Tree, full_precision
from bayes_orthant.sums.terms import Live


def on_one_cpu() -> bool:
    """Whether JAX's only device is the CPU."""
    return jax.device_count() == 1 and jax.default_backend() == "cpu"


def free_devices() -> int:
    """How many devices may share a job: one under `jax.default_device` or a caller's own mesh."""
    placed = jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty
    return 1 if placed else jax.device_count()


def outside_meshes() -> AbstractContextManager[object]:
    """Host code lays out its own work, so a mesh that the caller has set is put aside."""
    return nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


def on_any_device(function: Callable[Parameters, Tree]) -> Callable[Parameters, Tree]:
    """Make a traceable function ask for full precision, and take arrays on an explicit mesh.

    JAX then chooses the layout inside, and every device gets the whole result.
    """

    @full_precision
    @wraps(function)
    def placed(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Tree:
        leaves = jax.tree.leaves((arguments, keywords))
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves if isinstance(leaf, Array))
        if (mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None)) is None:
            return function(*arguments, **keywords)
        arrays, others = eqx.partition((arguments, keywords), lambda leaf: isinstance(leaf, Array))
        static = []

        def of_arrays(arrays: PyTree) -> PyTree:
            given, named = eqx.combine(arrays, others)
            result, rest = eqx.partition(function(*given, **named), eqx.is_array)
            static.append(rest)
            return result

        with jax.sharding.use_abstract_mesh(mesh):
            automatic = auto_axes(of_arrays, axes=mesh.explicit_axes, out_sharding=PartitionSpec())
            return eqx.combine(automatic(arrays), static[0])

    return placed


def tile_shape(m: int, n: int) -> tuple[int, int]:
    """Targets and sources in one tile, splitting m and n evenly.

    A CPU's tile stays in its cache; an accelerator's is large enough to hide a kernel launch.
    """
    side = 256 if jax.default_backend() == "cpu" else 2048
    rows = _even_part(m, max(side, side * side // 2 // n))
    return rows, _even_part(
        n, max(side // 2, side * side // 2 // rows), multiple=16 if n > 64 else 1
    )


def _even_part(total: int, most: int, multiple: int = 1) -> int:
    parts = -(-total // most)
    return -(-total // (parts * multiple)) * multiple


def in_tiles(tree: PyTree, size: int, fill: float | None = None) -> PyTree:
    """Reshape each leaf to (tiles, size, ...), padding with `fill` or else with its last row."""

    def split(leaf: Array) -> Array:
        if extra := -len(leaf) % size:
            last = leaf[-1:] if fill is None else jnp.full_like(leaf[-1:], fill)
            leaf = jnp.concatenate([leaf, jnp.broadcast_to(last, (extra, *leaf.shape[1:]))])
        return leaf.reshape(len(leaf) // size, size, *leaf.shape[1:])

    return jax.tree.map(split, tree)


def from_tiles(tree: PyTree, length: int) -> PyTree:
    """Undo `in_tiles`."""
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:length], tree)


def across_devices(
    function: Callable[..., PyTree], rows: PyTree, common: PyTree, live: Live
) -> PyTree:
    """`function(rows, common, live)`, with the rows dealt out in turn to the free devices.

    Only the first `live[0]` rows are needed. Every device and process gets the whole result.
    """
    if (count := free_devices()) == 1:
        return function(rows, common, live)
    mesh = Mesh(jax.devices(), ("rows",))
    dealt, whole = PartitionSpec(None, "rows"), PartitionSpec()
    arrays, structure = eqx.partition(common, eqx.is_array)

    def on_device(hand: PyTree, arrays: PyTree, live: Live) -> PyTree:
        hand = jax.tree.map(lambda leaf: leaf[:, 0], hand)
        result = function(hand, eqx.combine(arrays, structure), (-(-live[0] // count), live[1]))
        return jax.tree.map(lambda leaf: leaf[:, None], result)

    result = jax.shard_map(
        on_device, mesh=mesh, in_specs=(dealt, whole, whole), out_specs=dealt, check_vma=False
    )(in_tiles(rows, count), arrays, jax.tree.map(jnp.asarray, live))
    result = jax.lax.with_sharding_constraint(result, NamedSharding(mesh, whole))
    return from_tiles(result, len(jax.tree.leaves(rows)[0]))
