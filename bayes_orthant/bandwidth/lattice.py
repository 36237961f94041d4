"""The posterior mean of one or two global bandwidths, by the trapezoid rule, in NumPy or JAX.

The lattice grows outwards from the mode for as long as its points matter, and is halved until the
mean has settled. Its coordinates z are stretched, so that a few points cross a heavy tail.
"""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int

from bayes_orthant.bandwidth import tails
from bayes_orthant.numerics.arrays import AnyArray, Real, full_precision, namespace, quiet
from bayes_orthant.numerics.control import (
    assign,
    fixed,
    in_jax,
    log_sum_exp,
    mapped,
    moving_numbers,
    repeat,
    repeat_while,
    select,
)

if TYPE_CHECKING:
    from bayes_orthant.bandwidth.global_posterior import GlobalPosterior

Posterior: TypeAlias = "GlobalPosterior"

_DEPTH = 17.0  # the lattice ends where the integrand has fallen by this many factors of e
_KNEE, _EDGE = 4.0, 120
# A point is one integer: its coordinates, in units of the finest step, are digits to this base.
_UNIT, _BASE = 2**7, 2**15


class Frame(NamedTuple):
    """The mode, each coordinate's deviation there, and other points that may matter."""

    mode: Float[np.ndarray, " d"]
    scales: Float[np.ndarray, " d"]
    seeds: Float[np.ndarray, "k d"]


class Nodes(NamedTuple):
    """Points t, their shares of the mass and its log; the mean of h and its error."""

    t: Float[np.ndarray, "k d"]
    shares: Float[np.ndarray, " k"]
    log_total: Float[np.ndarray, ""]
    mean: Float[np.ndarray, " d"]
    error: Float[np.ndarray, " d"]


def far_field(posterior: Posterior) -> tuple[list, Bool[np.ndarray, " d"]]:
    """Each coordinate's tails, or None if they are light; and whether its mean diverges."""
    xp, mode, fits = namespace(posterior.mode)[0], posterior.mode, []
    for column, prior in enumerate(posterior.priors):
        fits.append((None, False))
        if tails.may_be_heavy(prior, mode.dtype):
            own = np.arange(len(mode))[None] == column
            t = xp.where(own, tails.probes(mode.dtype)[:, None], mode[None])
            fits[-1] = tails.fit_tails(mapped(posterior.log_density, t), prior)
    return [far for far, _ in fits], xp.array([diverges for _, diverges in fits])


def integrate(posterior: Posterior) -> Nodes:
    """The mean of h, inf if it diverges, from as many points as the passes over the pairs allow."""
    budget = int(np.clip(1e9 / posterior.terms, 512, 2048 if len(posterior.priors) == 1 else 16384))
    frame = posterior.frame._replace(scales=posterior.frame.scales.clip(max=1))
    far, diverges = far_field(posterior)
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


class _Lattice(NamedTuple):
    """The points' keys and log densities, how many there are and have been visited, their step."""

    keys: Int[np.ndarray, " room"]
    logs: Float[np.ndarray, " room"]
    size: Int[np.ndarray, ""]
    visited: Int[np.ndarray, ""]
    step: Int[np.ndarray, ""]
    is_final: Bool[np.ndarray, ""]


@quiet
def _flood(model: tuple[Posterior, list], frame: Frame, budget: int) -> _Lattice:
    xp, d, room = namespace(frame.mode)[0], len(frame.mode), 2 * budget
    digits = xp.array([1, _BASE][:d], np.int32)
    tolerance = 1e-6 if frame.mode.dtype == np.float64 else 1e-4
    log_h_at_mode = xp.log(model[0].bandwidths(frame.mode))

    def admit(lattice: _Lattice, new: AnyArray, wanted: AnyArray) -> _Lattice:
        """Queue the new points that are not yet there; the last slot takes the rest."""
        keys, size = lattice.keys, lattice.size
        known = keys[:size] if xp is np else keys[:-1]  # unused slots hold the mode's key, 0
        repeated = xp.tril(new[:, None] == new[None], -1).any(axis=1)
        fresh = wanted & ~repeated & ~(new[:, None] == known[None]).any(axis=1)
        slots = xp.minimum(xp.where(fresh, size + xp.cumsum(fresh) - 1, room), room)
        size = xp.minimum(size + fresh.sum(dtype=np.int32), room)
        return lattice._replace(keys=assign(keys, slots, new), size=size)

    def visit(lattice: _Lattice) -> _Lattice:
        key, logs, i = lattice.keys[lattice.visited], lattice.logs, lattice.visited
        t, log_h, stretched, _ = _place(model[0], frame, key[None])
        if xp is not np or np.isnan(logs[i]):
            logs = assign(logs, i, _log_density(model, t[0]))
        # The mean's integrand, h times the density, reaches further to the right.
        level = logs[i] + stretched[0] + xp.maximum(log_h[0] - log_h_at_mode, 0).max()
        neighbours = key + lattice.step * xp.append(digits, -digits)
        return admit(
            lattice._replace(logs=logs, visited=i + 1), neighbours, level > logs[0] - _DEPTH
        )

    def refine(coarse: _Lattice) -> _Lattice:
        fine = coarse._replace(step=coarse.step // 2, visited=0 * coarse.size)
        fine = repeat_while(lambda lattice: lattice.visited < lattice.size, visit, fine)
        # A lattice that has outgrown its room has holes, so the one before it stands.
        full = (fine.size == room) & (fine.step < _UNIT)
        fine = select(full, fine._replace(size=coarse.size, step=coarse.step), fine)
        nodes = _estimate(model[0], frame, fine)
        settled = ~(nodes.error > tolerance * nodes.mean).any()
        return fine._replace(
            is_final=settled | full | (fine.size * 2**d > budget) | (fine.step == 1)
        )

    z = _KNEE * xp.arcsinh((frame.seeds - frame.mode[None]) / frame.scales[None] / _KNEE)
    seeds = (xp.round(z).astype(np.int32) * _UNIT * digits[None]).sum(axis=1, dtype=np.int32)
    keys, logs, one = xp.zeros(room + 1, np.int32), xp.full(room + 1, np.nan, z.dtype), xp.int32(1)
    mode = _Lattice(keys, logs, size=one, visited=0 * one, step=2 * _UNIT * one, is_final=one < 0)
    return repeat_while(lambda lattice: ~lattice.is_final, refine, admit(mode, seeds, one > 0))


@quiet
def _estimate(posterior: Posterior, frame: Frame, lattice: _Lattice) -> Nodes:
    xp, step = namespace(lattice.logs)[0], lattice.step
    used = slice(lattice.size if xp is np else None)
    keys, logs = lattice.keys[used], lattice.logs[used]
    t, log_h, stretched, log_crowding = _place(posterior, frame, keys)
    logs = xp.where(xp.arange(len(keys)) < lattice.size, logs + stretched + log_crowding, -np.inf)
    means = []
    for spacing in (4 * step, 2 * step, step):
        on = (keys % spacing == 0) & ((keys + _BASE // 2) // _BASE % spacing == 0)
        some = xp.where(on, logs, -np.inf)
        means.append(xp.exp(log_sum_exp(some[:, None] + log_h, axis=0) - log_sum_exp(some)))
    earlier, latest = (xp.nan_to_num(abs(mean - means[2]), nan=np.inf) for mean in means[:2])
    # The error falls at least as fast as it last did.
    error = latest * xp.where((latest < earlier) & (earlier < means[2]), latest / earlier, 1)
    log_total = log_sum_exp(logs)
    return Nodes(xp.asarray(t), xp.exp(logs - log_total), log_total, means[2], error)


def _nodes(model: tuple[Posterior, list], frame: Frame, budget: int) -> Nodes:
    return _estimate(model[0], frame, _flood(model, frame, budget))


_traced = eqx.filter_custom_jvp(_nodes)


@_traced.def_jvp
@full_precision
def _(primals: tuple, tangents: tuple) -> tuple[Nodes, Nodes]:
    """The mean's derivative is a covariance, which is summed a point at a time."""
    model, frame, _ = primals
    lattice = _flood(*fixed(primals))
    nodes = _estimate(*fixed((model[0], frame)), lattice)
    flat, rebuilt = moving_numbers(model, tangents[0])

    def excess(flat: jax.Array, key: jax.Array) -> jax.Array:
        """A point's share of h − E[h]."""
        moved = rebuilt(flat)
        t, log_h, stretched, log_crowding = (part[0] for part in _place(moved[0], frame, key[None]))
        log_share = _log_density(moved, t) + stretched + log_crowding - nodes.log_total
        return jnp.exp(log_share + log_h) - jnp.exp(log_share) * nodes.mean

    def add(k: jax.Array, total: jax.Array) -> jax.Array:
        rows = jax.jacrev(excess)(flat, jnp.asarray(lattice.keys)[k])
        return total + jnp.where(jnp.isfinite(rows), rows, 0)

    jacobian = repeat(add, lattice.size, jnp.zeros((len(nodes.mean), len(flat)), flat.dtype))
    change = (jacobian @ ravel_pytree(tangents[0])[0]).astype(nodes.mean.dtype)
    return nodes, jax.tree.map(jnp.zeros_like, nodes)._replace(mean=change)
