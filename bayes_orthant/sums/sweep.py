"""The loops over tiles: one for the sums, one for their derivatives."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from bayes_orthant.numerics.arrays import full_precision
from bayes_orthant.numerics.control import varying
from bayes_orthant.numerics.elementary import quick_exp
from bayes_orthant.sums.devices import from_tiles, in_tiles, tile_shape
from bayes_orthant.sums.terms import (
    Live,
    Sources,
    Summand,
    Targets,
    add_rows,
    length,
    normalise,
    product,
    row_sums,
    weigh,
)

_GUESS, _MAXIMUM, _REPEAT, _DONE = range(4)


@eqx.filter_custom_jvp
def sweep(targets: Targets, common: tuple[Summand, Sources], live: Live) -> tuple[Array, Array]:
    """Log totals (m,) and means (m, k). Tiles that hold only padding are not visited."""
    summand, sources = common
    target_tiles, source_tiles = _tiles(targets, sources)
    rows, width = tile_shape(length(targets), length(sources))
    count = (live[1] + (width - 1)) // width

    # Traced once, for the shapes and for the loop.
    tile = jax.jit(lambda t: _tile_sums(summand, t, source_tiles, count))
    shapes = jax.eval_shape(tile, _take(target_tiles, 0))
    blank = tuple(jnp.zeros((length(target_tiles), *s.shape), s.dtype) for s in shapes)

    def store(i: Array, results: tuple[Array, ...]) -> tuple[Array, ...]:
        new = tile(_take(target_tiles, i))
        return tuple(
            lax.dynamic_update_index_in_dim(old, part, i, 0)
            for old, part in zip(results, new, strict=True)
        )

    results = lax.fori_loop(0, -(-live[0] // rows), store, varying(blank, (targets, common)))
    return normalise(*from_tiles(results, length(targets)))


def _tile_sums(
    summand: Summand, targets: Targets, source_tiles: Sources, count: Array | int
) -> tuple[Array, Array]:
    """`row_sums` of exp(terms − shift) over the first `count` tiles of sources, and the shift.

    Finding each row's largest term first would double the work, so the shift is a guess. Only if a
    sum then leaves the safe range do two more passes run, for the maxima and with them. All three
    are one loop, so that the summand compiles once.
    """
    inputs = summand, targets, source_tiles
    summand_of = jax.jit(lambda targets, sources: summand(targets, sources))
    like, like_values = jax.eval_shape(summand_of, targets, _take(source_tiles, 0))
    zeros = jnp.zeros(like.shape, like.dtype)
    k = 0 if source_tiles.columns is None else source_tiles.columns.shape[-1]
    safe = float(jnp.finfo(like.dtype).tiny) ** 0.5

    def one_pass(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stage, old_sums, shift = state
        seeking = stage == _MAXIMUM

        # Adding whole tiles, and reducing once at the end, fuses with the summand.
        def add(j: Array, totals: PyTree) -> PyTree:
            total, weighted, by_column = totals
            sources = _stored(lambda: _take(source_tiles, j), j, inputs)

            def scale() -> tuple[Array, tuple[Array, ...]]:
                terms, values = summand_of(targets, sources)
                return jnp.where(seeking, terms, quick_exp(terms - shift[:, None])), values

            scaled, values = _stored(scale, j, inputs) if like_values or k else scale()
            return (
                jnp.where(seeking, jnp.where(scaled > total, scaled, total), total + scaled),
                [old + weigh(scaled, v) for old, v in zip(weighted, values, strict=True)],
                by_column + product(scaled, sources.columns) if k else by_column,
            )

        start = (
            jnp.where(seeking, -jnp.inf, zeros),
            [zeros] * len(like_values),
            zeros[:, :1] * jnp.zeros((1, k), like.dtype),
        )
        total, weighted, by_column = lax.fori_loop(0, count, add, varying(start, inputs))
        sums = jnp.column_stack([*map(add_rows, (total, *weighted)), by_column])
        top = lax.cond(seeking, lambda: total.max(axis=1), lambda: shift)
        sums = jnp.where(seeking, old_sums, sums)
        unsafe = (sums[:, 0] < safe) | (sums[:, 0] > 1 / safe)
        unsafe &= top > -jnp.inf
        stage = jnp.where(unsafe.any(), stage + 1, _DONE)
        return stage, sums, jnp.where(unsafe, top, shift)

    sums = jnp.zeros((len(zeros), 1 + len(like_values) + k), like.dtype)
    state = jnp.int32(_GUESS), sums, jnp.zeros(len(zeros), like.dtype)
    return lax.while_loop(lambda state: state[0] < _DONE, one_pass, varying(state, inputs))[1:]


@sweep.def_jvp
@full_precision
def _sweep_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    """With the log totals known, each term's share is too, and tiles can be recomputed at will."""
    log_total, means = sweep(*primals)
    shift = jnp.where(jnp.isfinite(log_total), log_total, jnp.inf)
    _, change = eqx.filter_jvp(partial(_shares, shift), primals[:2], tangents[:2])
    if change is None:
        change = jnp.zeros((len(means), 1 + means.shape[1]), means.dtype)
    return (log_total, means), (change[:, 0], change[:, 1:] - means * change[:, :1])


def _shares(shift: Array, targets: Targets, common: tuple[Summand, Sources]) -> Array:
    """`row_sums` of exp(terms − shift), in a form whose gradient stores no tile."""
    summand, sources = common
    target_tiles, source_tiles = _tiles(targets, sources)
    numbered = jnp.arange(length(source_tiles)), source_tiles

    @jax.checkpoint
    def one_tile(targets: Targets, shift: Array, j: Array, sources: Sources) -> Array:
        terms, values = summand(targets, _stored(lambda: sources, j, sources))
        log_shares = terms - shift[:, None]
        # Rounding can put the share of a term of astronomical size above 1.
        return row_sums(jnp.exp(jnp.where(log_shares > 1, 1, log_shares)), values, sources.columns)

    @jax.checkpoint
    def one_band(band: tuple[Targets, Array]) -> Array:
        like = jax.eval_shape(one_tile, *band, *_take(numbered, 0))
        return lax.scan(
            lambda sums, tile: (sums + one_tile(*band, *tile), None),
            varying(jnp.zeros(like.shape, like.dtype), (band, common)),
            numbered,
        )[0]

    rows, _ = tile_shape(length(targets), length(sources))
    return from_tiles(lax.map(one_band, (target_tiles, in_tiles(shift, rows))), len(shift))


def _tiles(targets: Targets, sources: Sources) -> tuple[Targets, Sources]:
    rows, width = tile_shape(length(targets), length(sources))
    return in_tiles(targets, rows), Sources(
        in_tiles(sources.points, width),
        in_tiles(sources.position, width, fill=length(sources)),
        in_tiles(sources.log_weights, width, fill=-jnp.inf),
        in_tiles(sources.columns, width),
    )


def _take(tiles: PyTree, i: Array | int) -> PyTree:
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(
            leaf, i, keepdims=False, allow_negative_indices=False
        ),
        tiles,
    )


def _stored(compute: Callable[[], PyTree], step: Array, inputs: PyTree) -> PyTree:
    """`compute()`, which XLA will run once and store; `step` is a loop's counter.

    XLA's CPU compiler repeats cheap operations inside each consumer, and a repeated slice stops the
    loop over pairs from vectorising, at six times the cost. Some releases ignore
    `optimization_barrier`, but none fuses across a branch, here one that is always taken.
    """
    if jax.default_backend() != "cpu":
        return compute()
    like = jax.eval_shape(compute)

    def nothing() -> PyTree:
        return varying(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like), inputs)

    return lax.cond(step >= 0, lambda: varying(compute(), inputs), nothing)
