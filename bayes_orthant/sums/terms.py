"""The terms of a sum over pairs, for one tile of targets and sources."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from bayes_orthant.numerics.arrays import AnyArray

Pair = Callable[[PyTree, PyTree, PyTree], Array | tuple[Array, tuple[Array, ...]]]
# How many targets and sources are not padding.
Live = tuple[Array | int, Array | int]


class LeftOut(NamedTuple):
    """The weights of a sum in which row `skip[i]` has `own_log_weights[i]` for target i."""

    log_weights: Float[AnyArray, " n"]
    skip: Int[AnyArray, " m"]
    own_log_weights: Float[AnyArray, " m"]

    @staticmethod
    def of(
        m: int, log_weights: AnyArray, skip: AnyArray | None = None, own: AnyArray | None = None
    ) -> "LeftOut":
        """For m targets on the host. By default each skips no row, which is written −1."""
        skip = np.full(m, -1) if skip is None else np.asarray(skip, int)
        own = np.full(m, -np.inf) if own is None else np.asarray(own, float)
        return LeftOut(np.asarray(log_weights, float), skip, own)

    def within(self, targets: np.ndarray | slice, rows: Int[np.ndarray, " k"]) -> "LeftOut":
        """For some of the targets, in a sum over some sorted rows."""
        place = np.searchsorted(rows, self.skip[targets])
        skip = np.where(np.append(rows, -2)[place] == self.skip[targets], place, -1)
        return LeftOut(self.log_weights[rows], skip, self.own_log_weights[targets])


class Targets(NamedTuple):
    """Points to sum at. Source `skip[i]` enters target i's sum with `own_log_weights[i]`."""

    points: PyTree
    skip: Array | None
    own_log_weights: Array | None


class Sources(NamedTuple):
    """Points to sum over. `columns`, shape (n, k), are averaged under each target's terms."""

    points: PyTree
    position: Array
    log_weights: Array
    columns: Array | None


class Summand(eqx.Module):
    """A function of one target and one source, which gives a log term and values to average."""

    pair: Pair = eqx.field(static=True)
    shared: PyTree

    def __call__(self, targets: Targets, sources: Sources) -> tuple[Array, tuple[Array, ...]]:
        """The weighted log terms and the values, each of shape (T, S)."""
        column = jax.tree.map(lambda leaf: leaf[:, None], targets)
        row = jax.tree.map(lambda leaf: leaf[None], sources)
        result = self.pair(self.shared, column.points, row.points)
        terms, values = result if isinstance(result, tuple) else (result, ())
        log_weights = row.log_weights
        if column.skip is not None:
            own = -jnp.inf if column.own_log_weights is None else column.own_log_weights
            log_weights = jnp.where(column.skip == row.position, own, log_weights)
        # An infinite term becomes a huge one, which a weight of zero can still remove.
        terms = jnp.where(terms > _huge(terms), _huge(terms), terms) + log_weights
        shape = (length(targets), length(sources))
        return jnp.broadcast_to(terms, shape), tuple(jnp.broadcast_to(v, shape) for v in values)


def length(tree: PyTree) -> int:
    """The length of the leaves' common first axis."""
    return len(jax.tree.leaves(tree)[0])


def weigh(scaled: Array, value: Array) -> Array:
    """Their product, in which a term of zero cancels any value."""
    return scaled * jnp.where(scaled > 0, value, 0)


def row_sums(scaled: Array, values: tuple[Array, ...], columns: Array | None) -> Array:
    """Σ scaled, then Σ scaled · value for each value or column; shape (T, 1 + k)."""
    sums = [add_rows(scaled), *(add_rows(weigh(scaled, value)) for value in values)]
    return jnp.column_stack(sums if columns is None else [*sums, product(scaled, columns)])


def add_rows(tile: Array) -> Array:
    """The sum of each row, as a matrix product, which on a CPU beats a fused reduction."""
    return product(tile, jnp.ones(tile.shape[1], tile.dtype))


def product(left: Array, right: Array) -> Array:
    """A matrix product at full precision, which is not an accelerator's default."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def normalise(sums: Array, shift: Array) -> tuple[Array, Array]:
    """The log totals and the means, from `row_sums` of exp(terms − shift)."""
    empty = sums[:, 0] == 0
    total = jnp.where(empty, 1, sums[:, 0])
    log_total = jnp.where(shift > _huge(shift) / 2, jnp.inf, shift + jnp.log(total))
    return jnp.where(empty, -jnp.inf, log_total), sums[:, 1:] / total[:, None]


def _huge(like: Array) -> float:
    return float(jnp.finfo(jnp.result_type(like, float)).max) / 2
