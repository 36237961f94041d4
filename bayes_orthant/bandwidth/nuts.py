"""Many small NUTS chains at once, each on its own posterior.

Before each NUTS transition a chain is offered a jump to an independent point. The model's own
density accepts or refuses it, so a poor guide slows a chain but cannot change what it samples.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo
from scipy.special import chdtri

from bayes_orthant.bandwidth.joint_models import Sources, free_log_density
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.errors import CostWarning, warn
from bayes_orthant.numerics.arrays import AnyArray
from bayes_orthant.numerics.progress import progress
from bayes_orthant.sums.blocks import pad

_CHUNK = 25  # draws made by one compiled call
_FREEDOM = 6  # of the guide's Student components
_STEPS = 0.1, 1.3  # against a wall of the support, acceptance would drive the step to nothing
_SECONDS_A_TERM = 1e-8  # roughly, for one column of one pair, with its gradient


class Guide(NamedTuple):
    """For each of m posteriors, a mixture that resembles it in the free coordinates.

    Attributes:
        centres: points of positive density.
        shares: the components' weights.
        root: a lower triangular root of one component's covariance.
        shift: from a centre to the middle of its component.
    """

    centres: Float[AnyArray, "m k d"]
    shares: Float[AnyArray, "m k"]
    root: Float[AnyArray, "m d d"]
    shift: Float[AnyArray, "m d"]


class Posteriors(NamedTuple):
    """m posteriors under one model: `model(sources, priors, *own)`, `own` having m rows."""

    model: Callable[..., None]
    sources: Sources
    priors: Sequence[Prior]
    own: tuple[np.ndarray, ...]
    guide: Guide

    @property
    def seconds(self) -> float:
        """A rough time for one transition of one chain."""
        return 6 * _SECONDS_A_TERM * self.sources.data.size * self.own[-1].shape[1]


def run_chains(
    posteriors: Posteriors, chains: int, draws: int, warmup: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Draws "t" of shape (chain, draw, m, d), and the sampler's statistics, (chain, draw, m).

    A posterior whose chains mix slowly is sampled again with thinning, if that is affordable.
    """
    count = len(posteriors.guide.root)
    seconds = posteriors.seconds * chains * (warmup + draws)
    if seconds * count > 120:
        warn(
            f"Sampling will take roughly {seconds * count / 60:.0f} minutes. Fewer rows or draws, "
            "or a fit with method='binned', would be quicker.",
            CostWarning,
        )
    run = _run(posteriors, np.arange(count), chains, draws, warmup, 1, rng)
    for _ in range(2 if draws >= 50 else 0):
        t = run["t"]
        with np.errstate(all="ignore"):
            sizes = [effective_sample_size(v) for v in (t, abs(t - np.median(t, axis=(0, 1))))]
        # A negative size marks draws that alternate, which is better than independence.
        efficiency = np.nan_to_num(np.abs(sizes)).min(axis=(0, 2)) / (chains * draws)
        slow = np.flatnonzero(efficiency < 0.3)
        if not len(slow):
            break
        wanted = run["thinning"][0, 0, slow] * 0.7 / np.maximum(efficiency[slow], 0.02)
        thin = int(min(wanted.max() + 1, 30, 60 / (seconds * len(slow))))
        if thin <= run["thinning"][0, 0, slow].min():
            break
        for name, values in _run(posteriors, slow, chains, draws, warmup, thin, rng).items():
            run[name][:, :, slow] = values
    return run


def r_hat_limit(chains: int, draws: int, cells: int) -> float:
    """1.01; or up to 1.1 for chains so short that one of so many sound ones would pass 1.01."""
    freedom = 2 * max(chains, 2) - 1
    excess = chdtri(freedom, 5e-4 / cells) / freedom - 1
    effective = chains * draws / (freedom + 1) / 2
    return float(np.clip(math.sqrt(1 + excess / effective), 1.01, 1.1))


def _run(
    posteriors: Posteriors,
    which: np.ndarray,
    chains: int,
    draws: int,
    warmup: int,
    thin: int,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    model, sources, priors, own, guide = posteriors
    # Vectorised chains all wait for the longest tree, which only cheap densities can afford.
    width = 64 if own[-1].shape[1] == 1 and len(sources.data) <= 2048 else 4
    width = 1 if posteriors.seconds > 2e-3 and width == 4 else width
    lanes = np.tile(which, chains)
    burn, kept = -(-warmup // _CHUNK), -(-draws // _CHUNK)
    jobs = [(first, i) for first in range(0, len(lanes), width) for i in range(burn + kept)]
    blocks: list[list[dict]] = []
    with jax.enable_x64(True):
        for first, chunk in progress(jobs, "NUTS"):
            if chunk == 0:
                block = pad(lanes[first : first + width], width)
                mine = jax.tree.map(lambda array, block=block: array[block], (own, guide))
                state = _first_state(mine[1], rng)
                blocks.append([])
            seeds = rng.integers(2**32, size=(width, 2), dtype=np.uint32)
            plan = np.array([thin, chunk < burn])
            state, out = _advance(model, sources, priors, plan, *mine, state, seeds)
            out = jax.device_get(out)
            if chunk >= burn:
                blocks[-1].append(out)
    run = {"thinning": np.full((chains, draws, len(which)), thin)}
    for name in blocks[0][0]:
        values = np.concatenate([np.concatenate([out[name] for out in b], 1) for b in blocks])
        values = values[: len(lanes), :draws]
        run[name] = values.reshape(chains, len(which), *values.shape[1:]).swapaxes(1, 2).copy()
    return run


class _State(NamedTuple):
    """A chain at t = root @ z."""

    z: AnyArray
    potential: AnyArray
    gradient: AnyArray
    step: AnyArray
    age: AnyArray


def _first_state(guide: Guide, rng: np.random.Generator) -> _State:
    t = np.array([rng.choice(c, p=p) for c, p in zip(guide.centres, guide.shares, strict=True)])
    z, ones = np.linalg.solve(guide.root, t[..., None])[..., 0], np.ones(len(t))
    return _State(z, np.inf * ones, np.zeros_like(z), 0.8 * ones, 0 * ones)


@eqx.filter_jit
def _advance(
    model: Callable[..., None],
    sources: Sources,
    priors: Sequence[Prior],
    plan: Array,
    *lanes: PyTree,
) -> PyTree:
    return jax.vmap(partial(_chain, model, sources, priors, plan))(*lanes)


def _chain(
    model: Callable[..., None],
    sources: Sources,
    priors: Sequence[Prior],
    plan: Array,
    own: tuple,
    guide: Guide,
    state: _State,
    seed: Array,
) -> tuple[_State, dict[str, Array]]:
    """One chunk of draws; `plan` holds the thinning, and whether the step size still adapts."""
    d = len(priors)

    @jax.jit  # traced once, for the jump and for the leapfrog
    def potential(z: Array) -> Array:
        return -free_log_density(model, sources, priors, own, guide.root @ z)

    begin, nuts = hmc(potential, algo="NUTS")
    shifted = guide.centres + guide.shift
    middles = jax.scipy.linalg.solve_triangular(guide.root, shifted.T, lower=True).T
    levels = jnp.cumsum(guide.shares)

    def log_guide(z: Array) -> Array:
        spread = 1 + sum((z[c] - middles[:, c]) ** 2 for c in range(d)) / _FREEDOM
        return jnp.log(guide.shares @ jax.lax.rsqrt(spread) ** (_FREEDOM + d))

    def jump(state: _State, key: Array) -> tuple[_State, Array]:
        u = jax.random.uniform(key, (2 + _FREEDOM // 2 + d,), minval=1e-300)
        chi_square = -2 * jnp.log(u[2:-d].prod())
        noise = jax.scipy.special.ndtri(u[-d:]) * jnp.sqrt(_FREEDOM / chi_square)
        # The first jump, to where the chain already is, fills in its potential.
        z = jnp.where(state.age == 0, state.z, middles[jnp.argmax(levels > u[0])] + noise)
        value, gradient = jax.value_and_grad(potential)(z)
        accept = jnp.log(u[1]) < state.potential - value + log_guide(state.z) - log_guide(z)
        there = state._replace(z=z, potential=value, gradient=gradient)
        return jax.tree.map(partial(jnp.where, accept), there, state), accept

    def transition(_: Array, carry: tuple) -> tuple:
        key, for_jump, for_nuts = jax.random.split(carry[1], 3)
        state, jumped = jump(carry[0], for_jump)
        here = begin(
            ParamInfo(*state[:3]),
            0,
            step_size=state.step,
            adapt_step_size=False,
            adapt_mass_matrix=False,
            max_tree_depth=2 if d <= 3 else 3,  # whitened, a posterior is a few steps wide
            rng_key=for_nuts,
        )
        new = nuts(here)
        factor = jnp.exp(plan[1] * (new.accept_prob - 0.8) / (state.age + 2) ** 0.6)
        step = jnp.clip(state.step * factor, *_STEPS)
        values = new.energy, new.accept_prob, state.step, new.num_steps, new.diverging, jumped
        state = _State(new.z, new.potential_energy, new.z_grad, step, state.age + 1)
        return state, key, jnp.array(values, float)

    def draw(carry: tuple, _: None) -> tuple:
        state, key, values = jax.lax.fori_loop(0, plan[0], transition, (*carry, jnp.zeros(6)))
        out: dict[str, Array] = dict(
            zip(("energy", "acceptance_rate", "step_size"), values[:3], strict=True)
        )
        out |= {"n_steps": values[3].astype(int), "diverging": values[4] > 0}
        out |= {"jumped": values[5] > 0, "lp": -state.potential, "t": guide.root @ state.z}
        return (state, key), out

    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    (state, _), out = jax.lax.scan(draw, (state, key), length=_CHUNK)
    return state, out
