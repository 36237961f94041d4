"""The posterior mean of one or two global bandwidths, by the trapezoid rule, in NumPy or JAX.

The lattice grows outwards from the mode for as long as its points matter, and is halved until the
mean has settled. Its coordinates z are stretched, so that a few points cross a heavy tail.
"""

from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int

from bayes_orthant.bandwidth import tails
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.numerics.arrays import AnyArray, Real, namespace, quiet
from bayes_orthant.numerics.control import (
    assign,
    fixed,
    in_jax,
    log_sum_exp,
    mapped,
    repeat_while,
    select,
)

_DEPTH = 17.0  # the lattice ends where the integrand has fallen by this many factors of e
_KNEE, _EDGE = 4.0, 120
# A point is one integer: its coordinates, in units of the finest step, are digits to this base.
_UNIT, _BASE = 2**7, 2**15


class Posterior(Protocol):
    """A density of the priors' free coordinates t. In a trace it is a pytree."""

    @property
    def priors(self) -> tuple[Prior, ...]: ...

    @property
    def walls(self) -> list[float | None]: ...

    def bandwidths(self, t: AnyArray) -> np.ndarray: ...

    def log_density(self, t: AnyArray) -> float: ...


class Frame(NamedTuple):
    """The mode, each coordinate's deviation there, and other points that may matter."""

    mode: Float[np.ndarray, " d"]
    scales: Float[np.ndarray, " d"]
    seeds: Float[np.ndarray, "k d"]


class Nodes(NamedTuple):
    """Points t, and their shares of the mass; the mean of h and its error."""

    t: Float[np.ndarray, "k d"]
    shares: Float[np.ndarray, " k"]
    mean: Float[np.ndarray, " d"]
    error: Float[np.ndarray, " d"]


def far_field(posterior: Posterior, mode: AnyArray) -> tuple[list, Bool[np.ndarray, " d"]]:
    """Each coordinate's tails, or None if they are light; and whether its mean diverges."""
    xp, fits = namespace(mode)[0], []
    for column, prior in enumerate(posterior.priors):
        fits.append((None, False))
        if tails.may_be_heavy(prior, mode.dtype):
            own = np.arange(len(mode))[None] == column
            t = xp.where(own, tails.probes(mode.dtype)[:, None], mode[None])
            fits[-1] = tails.fit_tails(mapped(posterior.log_density, t), prior)
    return [far for far, _ in fits], xp.array([diverges for _, diverges in fits])


def integrate(posterior: Posterior, frame: Frame, budget: int) -> Nodes:
    """The mean of h, inf if it diverges, from about `budget` points at most."""
    far, diverges = far_field(posterior, frame.mode)
    run = _traced if in_jax(frame) else _nodes
    nodes = run((posterior, far), frame, budget)
    return nodes._replace(mean=namespace(frame.mode)[0].where(diverges, np.inf, nodes.mean))


def _place(posterior: Posterior, frame: Frame, keys: Int[AnyArray, " k"]) -> tuple[AnyArray, ...]:
    """Each point's t, log h, and the log slopes of the stretch and of the crowding at any walls."""
    xp, d = namespace(frame.mode)[0], len(frame.mode)
    second = (keys + _BASE // 2) // _BASE
    z = xp.stack([keys - second * _BASE, second][:d], axis=1).astype(frame.mode.dtype) / _UNIT
    offsets, log_slopes = tails.stretch(z, _KNEE)
    columns, log_crowding = list((frame.mode[None] + frame.scales[None] * offsets).T), 0 * z[:, 0]
    for c, wall in enumerate(posterior.walls):
        if wall is not None:
            columns[c], log_slope = tails.crowd(columns[c], wall, 2 * frame.scales[c])
            log_crowding = log_crowding + log_slope
    t, reach = xp.stack(columns, axis=1), tails.reach(z.dtype)
    unbounded = np.array([[prior.bounds[1] == np.inf for prior in posterior.priors]])
    log_h = xp.log(posterior.bandwidths(xp.clip(t, -reach, reach)))
    log_h = log_h + xp.maximum(t - reach, 0) * unbounded
    stretched = xp.where(abs(z).max(axis=1) < _EDGE, log_slopes.sum(axis=1), -np.inf)
    return t, log_h, stretched, log_crowding


def _log_density(model: tuple[Posterior, list], t: Float[AnyArray, " d"]) -> Real:
    (posterior, far), reach = model, tails.reach(t.dtype)
    near = namespace(t)[0].clip(t, -reach, reach)
    log = posterior.log_density(near)
    for fit, there, here in zip(far, t, near, strict=True):
        log += select(there == here, 0, -np.inf) if fit is None else tails.beyond(fit, there)
    return log


@quiet
def _flood(
    model: tuple[Posterior, list], frame: Frame, budget: int
) -> tuple[AnyArray, AnyArray, int, int]:
    """The points' keys and log densities, how many there are, and their step."""
    xp, d, room = namespace(frame.mode)[0], len(frame.mode), 2 * budget
    digits = xp.array([1, _BASE][:d], np.int32)
    log_h_at_mode = xp.log(model[0].bandwidths(frame.mode))

    def admit(keys: AnyArray, count: AnyArray, new: AnyArray, wanted: AnyArray) -> tuple:
        """Queue the new points that are not yet there; the last slot takes the rest."""
        known = keys[:count] if xp is np else keys[:-1]  # unused slots hold the mode's key, 0
        repeated = xp.tril(new[:, None] == new[None], -1).any(axis=1)
        fresh = wanted & ~repeated & ~(new[:, None] == known[None]).any(axis=1)
        slots = xp.minimum(xp.where(fresh, count + xp.cumsum(fresh) - 1, room), room)
        return assign(keys, slots, new), xp.minimum(count + fresh.sum(dtype=np.int32), room)

    def visit(state: tuple) -> tuple:
        keys, logs, count, step, i = state
        t, log_h, stretched, _ = _place(model[0], frame, keys[i][None])
        if xp is not np or np.isnan(logs[i]):
            logs = assign(logs, i, _log_density(model, t[0]))
        # The mean's integrand, h times the density, reaches further to the right.
        level = logs[i] + stretched[0] + xp.maximum(log_h[0] - log_h_at_mode, 0).max()
        neighbours = keys[i] + step * xp.append(digits, -digits)
        keys, count = admit(keys, count, neighbours, level > logs[0] - _DEPTH)
        return keys, logs, count, step, i + 1

    def refine(state: tuple) -> tuple:
        keys, logs, before, coarser, _ = state
        state = keys, logs, before, coarser // 2, 0 * before
        keys, logs, count, step, _ = repeat_while(lambda s: s[4] < s[2], visit, state)
        # A lattice that has outgrown its room has holes, so the one before it stands.
        full = (count == room) & (step < _UNIT)
        count, step = select(full, (before, coarser), (count, step))
        mean, error = _estimate(model[0], frame, keys, logs, count, step)[2:]
        spent = full | (count * 2**d > budget) | (step == 1)
        return keys, logs, count, step, spent | ~(error > _tolerance(mean) * mean).any()

    z = _KNEE * xp.arcsinh((frame.seeds - frame.mode[None]) / frame.scales[None] / _KNEE)
    seeds = (xp.round(z).astype(np.int32) * _UNIT * digits[None]).sum(axis=1, dtype=np.int32)
    keys, count = admit(xp.zeros(room + 1, np.int32), xp.int32(1), seeds, xp.array(True))
    state = keys, xp.full(room + 1, np.nan, z.dtype), count, xp.int32(2 * _UNIT), xp.array(False)
    return repeat_while(lambda state: ~state[4], refine, state)[:4]


def _tolerance(like: AnyArray) -> float:
    return 1e-6 if like.dtype == np.float64 else 1e-4


@quiet
def _estimate(
    posterior: Posterior, frame: Frame, keys: AnyArray, logs: AnyArray, count: int, step: int
) -> Nodes:
    xp, _ = namespace(logs)
    keys, logs = (keys[:count], logs[:count]) if xp is np else (keys, logs)
    t, log_h, stretched, log_crowding = _place(posterior, frame, keys)
    logs = xp.where(xp.arange(len(keys)) < count, logs + stretched + log_crowding, -np.inf)
    means = []
    for spacing in (4 * step, 2 * step, step):
        on = (keys % spacing == 0) & ((keys + _BASE // 2) // _BASE % spacing == 0)
        some = xp.where(on, logs, -np.inf)
        means.append(xp.exp(log_sum_exp(some[:, None] + log_h, axis=0) - log_sum_exp(some)))
    earlier, latest = (xp.nan_to_num(abs(mean - means[2]), nan=np.inf) for mean in means[:2])
    # The error falls at least as fast as it last did.
    error = latest * xp.where((latest < earlier) & (earlier < means[2]), latest / earlier, 1)
    return Nodes(xp.asarray(t), xp.exp(logs - log_sum_exp(logs)), means[2], error)


def _nodes(model: tuple[Posterior, list], frame: Frame, budget: int) -> Nodes:
    return _estimate(model[0], frame, *_flood(model, frame, budget))


_traced = eqx.filter_custom_jvp(_nodes)


@_traced.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Nodes, Nodes]:
    """The mean's derivative is a covariance, which is summed a point at a time."""
    model, frame, _ = primals
    keys, logs, count, step = _flood(*fixed(primals))
    nodes = _estimate(*fixed((model[0], frame)), keys, logs, count, step)
    _, _, stretched, log_crowding = _place(*fixed((model[0], frame)), keys[:-1])
    live = jnp.arange(len(stretched)) < count
    log_total = log_sum_exp(jnp.where(live, logs[:-1] + stretched + log_crowding, -jnp.inf))
    moving = jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=lambda t: t is None)
    numbers, others = eqx.partition(model, moving, is_leaf=lambda t: t is None)
    flat, unravel = ravel_pytree(numbers)

    def excess(flat: jax.Array, key: jax.Array) -> jax.Array:
        """A point's share of h − E[h]."""
        moved = eqx.combine(unravel(flat), others)
        t, log_h, stretched, log_crowding = (part[0] for part in _place(moved[0], frame, key[None]))
        log_share = _log_density(moved, t) + stretched + log_crowding - log_total
        return jnp.exp(log_share + log_h) - jnp.exp(log_share) * nodes.mean

    def add(state: tuple) -> tuple:
        rows = jax.jacrev(excess)(flat, keys[state[0]])
        return state[0] + 1, state[1] + jnp.where(jnp.isfinite(rows), rows, 0)

    nothing = jnp.zeros((len(nodes.mean), len(flat)), flat.dtype)
    _, jacobian = repeat_while(lambda state: state[0] < count, add, (0 * count, nothing))
    change = (jacobian @ ravel_pytree(tangents[0])[0]).astype(nodes.mean.dtype)
    return nodes, jax.tree.map(jnp.zeros_like, nodes)._replace(mean=change)
