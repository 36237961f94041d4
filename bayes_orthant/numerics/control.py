"""Loops and updates that run as plain Python on NumPy, and can be traced on JAX.

With them a search or a quadrature is written once. On the host it compiles nothing and stops
where it likes; in a trace it has fixed shapes and no step on the host.
"""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from bayes_orthant.numerics.arrays import Arr, full_precision, namespace, quiet

Tree = TypeVar("Tree")


def in_jax(tree: PyTree) -> bool:
    """Whether a pytree holds a JAX array, traced or not."""
    return any(isinstance(leaf, Array) for leaf in jax.tree.leaves(tree))


def fixed(tree: Tree) -> Tree:
    """The same values without a gradient; NumPy stays NumPy."""
    return jax.tree.map(lambda a: lax.stop_gradient(a) if isinstance(a, Array) else a, tree)


def select(condition: PyTree, chosen: Tree, other: Tree) -> Tree:
    """One of two pytrees, by a single boolean or by one for each of their rows."""
    xp, _ = namespace(condition)
    if xp is np and (getattr(condition, "size", 1) == 1):
        return chosen if condition else other

    def rows(one: PyTree, another: PyTree) -> PyTree:
        axes = tuple(range(condition.ndim, np.ndim(one))) if condition.ndim else ()
        return xp.where(xp.expand_dims(condition, axes), one, another)

    return jax.tree.map(rows, chosen, other)


def assign(array: Tree, index: PyTree, values: PyTree) -> Tree:
    """The array with `values` at `index`. A NumPy array is changed in place."""
    if isinstance(array, np.ndarray):
        array[index] = values
        return array
    return jax.tree.map(lambda leaf: leaf.at[index].set(values), array)


def mapped(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """The function of each row in turn, stacked. A gradient holds one row's work at a time."""
    if in_jax(rows):
        return lax.map(jax.checkpoint(function), rows)
    return np.array([function(row) for row in rows])


def repeat_while(
    going: Callable[[Tree], PyTree], step: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """`lax.while_loop` if the state is JAX's, else a plain loop. It has no reverse gradient."""
    if not in_jax(state):
        while going(state):
            state = step(state)
        return state
    inputs: PyTree = state
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if axes and _marks(state) != _marks(lax.axis_index(axes)):
        inputs = state, jax.make_jaxpr(lambda: step(state))().consts
    return lax.while_loop(going, lambda s: varying(step(s), inputs), varying(state, inputs))


def varying(tree: Tree, like: PyTree) -> Tree:
    """The same values, marked as differing between the devices of a `shard_map` as `like` does.

    There a loop's state, and the two sides of a branch, must bear the same marks throughout.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    for source in {_marks(leaf): leaf for leaf in jax.tree.leaves(like) if _marks(leaf)}.values():

        def mark(leaf: Array, source: Array = source) -> Array:
            if _marks(source) <= _marks(leaf):
                return leaf
            return jnp.where(source.ravel()[:1].any(), leaf, leaf)

        tree = jax.tree.map(mark, tree)
    return tree


def _marks(tree: PyTree) -> frozenset:
    """The axes of a `shard_map` along which any leaf varies."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]
    return frozenset().union(*(kind.mat.varying for kind in types))


def moving_numbers(tree: Tree, tangents: PyTree) -> tuple[Array, Callable[[Array], Tree]]:
    """The numbers of a pytree that have a tangent, in one vector, and the way back."""
    moving = jax.tree.map(lambda t: t is not None, tangents, is_leaf=lambda t: t is None)
    numbers, others = eqx.partition(tree, moving, is_leaf=lambda leaf: leaf is None)
    flat, unravel = ravel_pytree(numbers)
    return flat, lambda flat: eqx.combine(unravel(flat), others)


def repeat(step: Callable[[PyTree, Tree], Tree], times: PyTree, state: Tree) -> Tree:
    """`state = step(k, state)` for k from 0, so many times; that number may be traced."""

    def counted(both: tuple[PyTree, Tree]) -> tuple[PyTree, Tree]:
        k, state = both
        return k + 1, step(k, state)

    return repeat_while(lambda both: both[0] < times, counted, (np.int32(0), state))[1]


def iterated(step: Callable[[Tree], Tree], times: int, state: Tree) -> Tree:
    """`state = step(state)`, a fixed number of times; unlike `repeat` it has a reverse gradient."""
    if in_jax(state):
        saving = jax.checkpoint(step)
        return lax.scan(lambda state, _: (saving(state), None), state, length=times)[0]
    for _ in range(times):
        state = step(state)
    return state


def with_partials(function: Callable[..., Array]) -> Callable[..., Array]:
    """Give `function(shared, *operands)` a gradient although it loops until it has converged.

    It must be elementwise in the operands, which broadcast against its result, and `shared` must
    hold few numbers that move. Each partial derivative is then taken forwards, through the loop.
    """
    differentiable = eqx.filter_custom_jvp(function)

    @differentiable.def_jvp
    @full_precision
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        moving, dtype = jax.tree.map(lambda _: 0, tangents[0]), primals[1].dtype
        moved = [k for k, tangent in enumerate(tangents[1:]) if tangent is not None]

        @with_partials  # so that the derivatives have derivatives too
        def value_and_partials(shared: PyTree, *operands: Array) -> Array:
            flat, rebuilt = moving_numbers(shared, moving)

            def shifted(shifts: Array) -> tuple[Array, Array]:
                points = (
                    point + shifts[moved.index(k)] if k in moved else point
                    for k, point in enumerate(operands)
                )
                value = function(rebuilt(flat + shifts[len(moved) :].astype(flat.dtype)), *points)
                return value, value

            origin = varying(jnp.zeros(len(moved) + len(flat), dtype), (shared, operands))
            partials, value = jax.jacfwd(shifted, has_aux=True)(origin)
            usable = jnp.isfinite(partials) & jnp.isfinite(value)[..., None]
            return jnp.concatenate(
                [value[None], jnp.moveaxis(jnp.where(usable, partials, 0), -1, 0)]
            )

        value, *partials = value_and_partials(*primals)
        changes = [*(tangents[1 + k] for k in moved), *ravel_pytree(tangents[0])[0].astype(dtype)]
        pairs = zip(partials, changes, strict=True)
        terms = (slope * jnp.broadcast_to(change, slope.shape) for slope, change in pairs)
        return value, sum(terms, jnp.zeros_like(value))

    return wraps(function)(lambda *arguments: differentiable(*arguments))


@quiet
def log_sum_exp(logs: Arr, axis: int = -1) -> Arr:
    """log Σ exp(logs) in either library; an empty sum is −inf with a gradient of zero."""
    xp, _ = namespace(logs)
    top = fixed(xp.max(logs, axis=axis, keepdims=True, initial=-np.inf))
    top = xp.where(xp.isfinite(top), top, 0)
    return log_or_nothing(xp.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def log_or_nothing(masses: Tree) -> Tree:
    """The log, which at 0 is −inf with a gradient of zero."""
    xp, _ = namespace(masses)
    return xp.where(masses == 0, -np.inf, xp.log(xp.where(masses == 0, 1, masses)))
