"""Posterior draws of an estimate's bandwidths."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_orthant import __version__
from bayes_orthant.bandwidth.free_coordinate import at_free, free_quantiles
from bayes_orthant.bandwidth.global_posterior import GlobalPosterior, Integral
from bayes_orthant.bandwidth.likelihood import log_likelihood
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.data.options import Seed, generator, whole_number
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.parts import bayesian_part
from bayes_orthant.posterior.arviz_versions import Container, Variables, container
from bayes_orthant.posterior.observations import Observations, choose, user_positions
from bayes_orthant.sums.leave_one_out import leave_one_out

__all__ = ["sample_bandwidths"]

_MOST_NUMBERS = 50_000_000
_DRAWN = ("chain", "draw")


def sample_bandwidths(
    est: Estimate,
    draws: int = 1000,
    chains: int = 4,
    observations: Observations = None,
    seed: Seed = None,
) -> Container:
    """Sample the posterior of an estimate's bandwidths by NUTS, under the true kernel likelihood.

    A draw costs about four passes over the distinct rows for each observation, or over their
    pairs for a global bandwidth.

    Args:
        est: a fit with a Bayesian selector, or an automatic fit.
        draws: how many each chain keeps.
        chains: how many chains each posterior gets.
        observations: a count, or row positions in the data. By default all up to 100 rows, and
            beyond that 16 to 48 well-spread ones. For a global bandwidth they only say where the
            pointwise log likelihood is kept, by default at up to 256 rows.
        seed: the same seed gives the same draws.

    Returns:
        The installed ArviZ's container. `posterior["bandwidth"]` has the dims (chain, draw,
        observation, column), without observation if global. An exact zero under `zeros="atom"`
        has no posterior: its cell holds draws of the prior, and is 0 in
        `constant_data["has_posterior"]`.

    >>> import bayes_orthant as bo
    >>> est = bo.fit(bo.datasets.water_pumps(), bandwidth="adaptive")
    >>> sample_bandwidths(est, draws=100, observations=[0, 7], seed=0).posterior["bandwidth"].shape
    (4, 100, 2, 3)
    """
    return draw(est, draws, chains, observations, seed).posterior


@dataclass(frozen=True, eq=False)
class Drawn:
    """A container of draws, and what a check of them needs.

    Attributes:
        targets: the points x and the problem's rows that they leave out; None if global.
        integral: a global posterior's moments, found without the sampler.
    """

    estimate: KernelEstimate
    posterior: Container
    notes: tuple[str, ...]
    targets: tuple[np.ndarray, np.ndarray] | None
    integral: Integral | None


def draw(est: Estimate, draws: int, chains: int, observations: Observations, seed: Seed) -> Drawn:
    """`sample_bandwidths`, with its by-products."""
    from bayes_orthant.bandwidth.nuts import run_chains
    from bayes_orthant.posterior.guides import pointwise_posteriors

    draws, chains = whole_number(draws, "draws"), whole_number(chains, "chains")
    rng = generator(seed)
    part, refitted = bayesian_part(est, refit=False)
    problem, scope, priors = part.problem, part.selection.scope, part.selection.priors
    assert priors is not None
    default = 16 * int(np.clip(3000 // problem.data.size, 1, 3))
    limits = (256, 256) if scope == "global" else (100, default)
    indices, subset = choose(part, observations, *limits)
    if draws * chains * len(indices) * len(priors) > _MOST_NUMBERS:
        raise OptionError(
            f"At most {_MOST_NUMBERS:,} numbers are drawn at once: ask for fewer draws, chains or "
            "observations."
        )
    rows = _problem_rows(part, indices)
    if scope == "global":
        posterior = GlobalPosterior(log_likelihood(problem), priors)
        targets, integral = None, posterior.integrate()
        run = run_chains(posterior.for_sampler(integral), chains, draws, 50, rng)
        run = {name: values[:, :, 0] for name, values in run.items()}
        h, dims = at_free(priors, run.pop("t"))[0], ("column",)
        stats = {name: (_DRAWN, values) for name, values in run.items()}
        pointwise = _global_log_likelihood(part, h, rows)
        scored = np.isfinite(pointwise).all(axis=(0, 1))
        indices, pointwise = indices[scored], pointwise[..., scored]
        subset = subset and f"For the pointwise log likelihood, {subset}"
    else:
        local = scope == "local"
        x = part.data.values[indices] if local else problem.data[rows]
        targets, integral = (x, np.full(len(x), -1) if local else rows), None
        run = run_chains(pointwise_posteriors(problem, priors, *targets), chains, draws, 100, rng)
        h, log_prior, _ = at_free(priors, run.pop("t"))
        dims = ("observation", "column")  # type: ignore[assignment]
        stats, pointwise = _pooled(run), run["lp"] - log_prior.sum(axis=-1)

    values = part.data.values[indices]
    has_posterior = ~((values == 0) & np.array(part.atoms))
    groups: dict[str, Variables] = {
        "posterior": {"bandwidth": (_DRAWN + dims, h)},
        "sample_stats": stats,
        "prior": {"bandwidth": (_DRAWN + dims, _prior_draws(priors, (1, *h.shape[1:]), rng))},
        "constant_data": {"data": (("observation", "column"), values)},
    }
    if scope != "global":
        groups["constant_data"]["has_posterior"] = (dims, has_posterior.astype(np.int8))
    if scope != "local":  # a local bandwidth's likelihood predicts no observation
        groups["log_likelihood"] = {"data": ((*_DRAWN, "observation"), pointwise)}
    zeros = "Exact zeros have no bandwidth posterior." if any(part.atoms) and targets else None
    notes = tuple(note for note in (refitted, subset, zeros) if note)
    coords = {"observation": user_positions(part, indices), "column": list(part.columns)}
    attrs = {
        "inference_library": "numpyro",
        "created_by": f"bayes_orthant {__version__}",
        "scope": scope,
        "notes": " ".join(notes),
    }
    return Drawn(part, container(groups, coords, attrs), notes, targets, integral)


def _problem_rows(estimate: KernelEstimate, indices: np.ndarray) -> np.ndarray:
    """The problem's row of each observation: itself, or the nearest bin with its zeros."""
    if estimate.row_index is not None:
        return estimate.row_index[indices].astype(int)
    roots = np.sqrt(estimate.problem.data)
    scale = np.maximum(np.ptp(roots, axis=0), 1e-300)
    return np.array(
        [
            np.argmin((abs(roots - point) / scale + ((roots == 0) != (point == 0))).sum(axis=1))
            for point in np.sqrt(estimate.data.values[indices])
        ]
    )


def _global_log_likelihood(estimate: KernelEstimate, h: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """log f_{-i}(X_i) at the rows, for draws h; shape (chain, draw, rows)."""
    problem = estimate.problem
    kernel, data, weights, log_start = (
        problem.kernel,
        problem.data,
        problem.weights,
        problem.log_start,
    )
    each = np.repeat(h.reshape(-1, h.shape[-1]), len(rows), axis=0)
    rows = np.tile(rows, h[..., 0].size)
    logs = leave_one_out(kernel, data, each, weights, log_start, owner="target", rows=rows)
    return logs.reshape(*h.shape[:2], -1)


def _pooled(run: dict[str, np.ndarray]) -> Variables:
    """The observations' statistics, and under ArviZ's names those of all of them together."""
    pools: dict[str, Callable] = {
        "lp": np.sum,
        "energy": np.sum,
        "diverging": np.any,
        "n_steps": np.max,
    }
    pools |= {"acceptance_rate": np.mean, "step_size": np.mean}
    each = ("diverging", "jumped", "thinning")
    return {name: (_DRAWN, pool(run[name], axis=2)) for name, pool in pools.items()} | {
        f"{name}_by_observation": ((*_DRAWN, "observation"), run[name]) for name in each
    }


def _prior_draws(priors: tuple[Prior, ...], shape: tuple, rng: np.random.Generator) -> np.ndarray:
    return at_free(priors, free_quantiles(priors, rng.random(shape)))[0]
