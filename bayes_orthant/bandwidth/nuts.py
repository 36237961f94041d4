"""Many small chains of NumPyro's NUTS at once, each on its own posterior.

Before each NUTS transition a chain is offered a jump to an independent point. The model's own
density accepts or refuses it, so a poor guide slows a chain but cannot change what it samples.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo
from scipy.special import chdtri

from bayes_orthant.bandwidth.global_posterior import GlobalPosterior
from bayes_orthant.bandwidth.joint_models import free_log_density
from bayes_orthant.bandwidth.matrix_posterior import MatrixPosterior
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.bandwidth.sources import Sources, Targets
from bayes_orthant.bandwidth.wishart import InverseWishartPrior
from bayes_orthant.errors import CostWarning, warn
from bayes_orthant.numerics.arrays import AnyArray, quiet
from bayes_orthant.numerics.masses import choose
from bayes_orthant.numerics.progress import progress
from bayes_orthant.numerics.splitmix import light_key
from bayes_orthant.sums.blocks import compiled, pad

_CHUNK = 25  # transitions made by one compiled call
_FREEDOM = 6  # of the guide's Student components
_STEPS = 0.1, 1.3  # against a wall of the support, acceptance would drive the step to nothing
_SECONDS_A_TERM = 1e-8  # roughly, for one column of one pair, with its gradient

Priors = Sequence[Prior] | InverseWishartPrior


class Guide(NamedTuple):
    """For each of m posteriors, a mixture of Student laws that resembles it.

    Chains run in z, where the free coordinates are t = root @ z, and start at a centre.

    Attributes:
        root: a root of one typical component's covariance.
        centres, widths, shares: each component's location and scales in z, and its weight.
        frame: for a bandwidth matrix, the root about which `matrix_at` reads t.
    """

    root: Float[AnyArray, "m d d"]
    centres: Float[AnyArray, "m k d"]
    widths: Float[AnyArray, "m k d"]
    shares: Float[AnyArray, "m k"]
    frame: Float[AnyArray, "m columns columns"] | None = None


class Posteriors(NamedTuple):
    """m posteriors, each with its own row of `targets` and of `guide`."""

    sources: Sources
    priors: Priors
    targets: Targets
    guide: Guide

    @staticmethod
    def joint(posterior: GlobalPosterior, centre: np.ndarray, root: np.ndarray) -> "Posteriors":
        """The one posterior of global bandwidths, given a normal law of t like it."""
        z = np.linalg.solve(root, centre)[None, None]
        guide = Guide(root[None], z, np.ones_like(z), np.ones((1, 1)))
        targets = jax.tree.map(lambda leaf: leaf[None], Targets.of(posterior.likelihood))
        return Posteriors(
            Sources.of(posterior.likelihood.problem), posterior.priors, targets, guide
        )

    @property
    def seconds(self) -> float:
        """A rough time for one transition of one chain."""
        return 4 * _SECONDS_A_TERM * self.sources.data.size * self.targets.rows.shape[1]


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
        sizes = [effective_sizes(v) for v in (t, abs(t - np.median(t, axis=(0, 1))))]
        efficiency = np.min(sizes, axis=(0, 2)) / (chains * draws)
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


@quiet
def effective_sizes(draws: Float[np.ndarray, "chain draw *k"]) -> Float[np.ndarray, "*k"]:
    """How many independent draws each series is worth; all of them if it is constant."""
    # A negative size marks draws that alternate, which is better than independence.
    sizes = abs(effective_sample_size(draws * 1.0))
    return np.where(np.isfinite(sizes), sizes, draws.shape[0] * draws.shape[1])


def r_hat_limit(chains: int, draws: int, cells: int) -> float:
    """1.01; or up to 1.1 for chains so short that one of so many sound ones would pass 1.01."""
    freedom = 2 * max(chains, 2) - 1
    excess = chdtri(freedom, 5e-4 / cells) / freedom - 1
    effective = chains * draws / (freedom + 1) / 2
    return float(np.clip(math.sqrt(1 + excess / effective), 1.01, 1.1))


class _State(NamedTuple):
    """A chain at z, its step size, and how many transitions it has made."""

    z: AnyArray
    potential: AnyArray
    gradient: AnyArray
    step: AnyArray
    age: AnyArray


class _Chances(NamedTuple):
    """What is random in a transition, drawn on the host because that compiles nothing."""

    proposal: AnyArray
    log_uniform: AnyArray
    seed: AnyArray


def _run(
    posteriors: Posteriors,
    which: Int[np.ndarray, " k"],
    chains: int,
    draws: int,
    warmup: int,
    thin: int,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    sources, priors, targets, guides = posteriors
    # Vectorised chains all wait for the longest tree, which only cheap densities can afford.
    width = 32 if targets.rows.shape[1] == 1 and len(sources.data) <= 2048 else 4
    width = 1 if posteriors.seconds > 2e-3 and width == 4 else width
    lanes = np.tile(which, chains)
    burn, kept = -(-warmup // _CHUNK), -(-draws * thin // _CHUNK)
    jobs = [(first, i) for first in range(0, len(lanes), width) for i in range(burn + kept)]
    outputs = []
    for first, chunk in progress(jobs, "NUTS"):
        if chunk == 0:
            block = pad(lanes[first : first + width], width)
            own, guide = jax.tree.map(lambda array, block=block: array[block], (targets, guides))
            z, ones = np.zeros_like(guide.centres[:, 0]), np.ones(width)
            state = _State(z, np.inf * ones, z, 0.8 * ones, 0 * ones)
        chances, adapting = _chances(guide, chunk == 0, rng), np.asarray(chunk < burn)
        advanced = compiled(_advance, sources, priors, adapting, own, guide, state, chances)
        state, out = jax.device_get(advanced)
        if chunk >= burn:
            skipped = (thin - 1 - (chunk - burn) * _CHUNK) % thin
            outputs.append({name: values[:, skipped::thin] for name, values in out.items()})
    run = {"thinning": np.full((chains, draws, len(which)), thin)}
    for name in outputs[0]:
        parts = [out[name] for out in outputs]
        blocks = [np.hstack(parts[first : first + kept]) for first in range(0, len(parts), kept)]
        values = np.vstack(blocks)[: len(lanes), :draws]
        run[name] = values.reshape(chains, len(which), *values.shape[1:]).swapaxes(1, 2).copy()
    return run


def _chances(guide: Guide, starting: bool, rng: np.random.Generator) -> _Chances:
    lanes, _, d = guide.centres.shape
    lane = np.repeat(np.arange(lanes), _CHUNK)
    picks = lane, choose(np.asarray(guide.shares), lane, rng.random(len(lane)))[0]
    spread = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (len(lane), 1)))
    noise = spread * rng.standard_normal((len(lane), d))
    if starting:  # from an infinite potential the first jump is certain
        noise[::_CHUNK] = 0
    proposals = (guide.centres[picks] + guide.widths[picks] * noise).reshape(lanes, _CHUNK, d)
    seeds = rng.integers(2**32, size=(lanes, _CHUNK, 2), dtype=np.uint32)
    return _Chances(proposals, -rng.exponential(size=(lanes, _CHUNK)), seeds)


def _advance(
    sources: Sources,
    priors: Priors,
    adapting: AnyArray,
    targets: Targets,
    guide: Guide,
    state: _State,
    chances: _Chances,
) -> tuple[_State, dict[str, Array]]:
    """A chunk of transitions of every chain."""
    transition = jax.vmap(partial(_transition, sources, priors, adapting))
    by_turn = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), chances)
    state, out = jax.lax.scan(partial(transition, targets, guide), state, by_turn)
    return state, {name: values.swapaxes(0, 1) for name, values in out.items()}


def _transition(
    sources: Sources,
    priors: Priors,
    adapting: AnyArray,
    targets: Targets,
    guide: Guide,
    state: _State,
    chances: _Chances,
) -> tuple[_State, dict[str, Array]]:
    """A jump, if it is accepted, and then a transition of NUTS."""
    d = len(guide.root)
    log_density: Callable[[Array], tuple[Array, Array]]
    if isinstance(priors, InverseWishartPrior):
        assert guide.frame is not None
        matrix = MatrixPosterior(sources, targets, guide.frame, priors)
        log_density = jax.value_and_grad(matrix.log_density)
    else:
        log_density = partial(free_log_density, sources, priors, targets)

    @jax.jit  # traced once, for the jump and for the leapfrog
    def potential_and_gradient(z: Array) -> tuple[Array, Array]:
        value, gradient = log_density(jnp.dot(guide.root, z))
        return -value, -gradient @ guide.root

    potential = jax.custom_vjp(lambda z: potential_and_gradient(z)[0])
    potential.defvjp(potential_and_gradient, lambda gradient, change: (change * gradient,))

    value, gradient = potential_and_gradient(chances.proposal)
    there = state._replace(z=chances.proposal, potential=value, gradient=gradient)
    gaps = (jnp.stack([state.z, there.z])[:, None] - guide.centres) / guide.widths
    students = jax.lax.rsqrt(1 + (gaps**2).sum(axis=2) / _FREEDOM) ** (_FREEDOM + d)
    guide_here, guide_there = students @ (guide.shares / guide.widths.prod(axis=1))
    gain = state.potential - there.potential + jnp.log(guide_here / guide_there)
    jumped = (chances.log_uniform < gain) | (state.potential == jnp.inf)
    state = jax.tree.map(partial(jnp.where, jumped), there, state)

    begin, nuts = hmc(potential, algo="NUTS")
    here = begin(
        ParamInfo(*state[:3]),
        0,
        step_size=state.step,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=2 if d <= 12 else 3,  # whitened, a posterior is a few steps wide
        rng_key=light_key(jnp.asarray(chances.seed)),
    )
    new = nuts(here)
    factor = jnp.exp(adapting * (new.accept_prob - 0.8) / (state.age + 2) ** 0.6)
    step = jnp.clip(state.step * factor, *_STEPS)
    return _State(new.z, new.potential_energy, new.z_grad, step, state.age + 1), {
        "t": guide.root @ new.z,
        "lp": -new.potential_energy,
        "energy": new.energy,
        "acceptance_rate": new.accept_prob,
        "step_size": state.step,
        "n_steps": new.num_steps,
        "diverging": new.diverging,
        "jumped": jumped,
    }
