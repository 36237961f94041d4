"""Posterior draws of an estimate's bandwidths, in ArviZ's container."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float

from bayes_orthant import __version__
from bayes_orthant.bandwidth.priors import (
    bandwidths_at,
    free_quantiles,
    log_priors_at,
    representable,
)
from bayes_orthant.bandwidth.wishart import matrix_at
from bayes_orthant.data.options import Seed, choice
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.posterior.arviz_versions import Container, Group, container
from bayes_orthant.posterior.chains import MOST_NUMBERS, Draws, draw
from bayes_orthant.posterior.knots import ByKnots
from bayes_orthant.posterior.observations import (
    MOST_UNITS,
    Observations,
    problem_rows,
    repeated,
    representative,
    spread_out,
    user_positions,
)
from bayes_orthant.posterior.predictive import ByBumps, Predictive, raw_leave_one_out

__all__ = ["sample_bandwidths", "to_arviz"]

_DRAWN = ("chain", "draw")
_USES = {
    "predictive": "For loo, compare and loo_pit. For psense, use to_arviz(likelihood='sampled').",
    "sampled": "For psense. For loo, compare and loo_pit, use to_arviz(likelihood='predictive').",
}
_POOLS: dict[str, Callable[..., np.ndarray]] = {
    "lp": np.sum,
    "energy": np.sum,
    "diverging": np.any,
    "n_steps": np.max,
    "acceptance_rate": np.mean,
    "step_size": np.mean,
}


def to_arviz(
    est: Estimate,
    draws: int = 1000,
    chains: int = 4,
    observations: Observations = None,
    seed: Seed = None,
    likelihood: str = "predictive",
) -> Container:
    """The bandwidths' posterior with all that ArviZ's plots and statistics need.

    At each draw h, the log likelihood of observation i is log f_{-i,h}(X_i)/C_{-i}(h): its density
    under the normalised estimate from the others. So `az.loo` estimates held-out likelihood, and
    `az.compare` can rank starts and kernels. The cost is up to twice that of `sample_bandwidths`.

    Args:
        est, draws, chains, seed: as for `sample_bandwidths`.
        observations: a count, or row positions. By default all, while rows² × columns is under
            250,000 (for a global bandwidth, up to 2,500 rows); beyond that an even sample of them,
            which is the same for every fit to these data.
        likelihood: "predictive", as above; or "sampled" for the raw terms log f_{-i,h}(X_i) that
            the draws came from, which `az.psense` needs and `az.loo` must not be given.

    Returns:
        The installed ArviZ's container. `bandwidth`, in the groups `posterior`, `prior` and
        `log_prior`, has the dims (chain, draw, observation, feature), without observation if
        global. `data` is in `log_likelihood`, `observed_data` and `posterior_predictive`, where a
        row of weight w appears w times, and a single column has no feature dim. A matrix has
        the further dim feature_bis. Of several columns each is also a variable of its own, which
        `az.loo_pit` takes by name.

    >>> import bayes_orthant as bo
    >>> est = bo.fit(bo.datasets.water_pumps(), bandwidth="adaptive", normalize=False)
    >>> to_arviz(est, draws=25, observations=[0, 7], seed=0).posterior_predictive["data"].shape
    (4, 25, 2, 3)
    """
    choice(likelihood, _USES, "likelihood")
    run = draw(est, draws, chains, partial(representative, observations=observations), seed)
    part, (chains, draws), d = run.estimate, run.t.shape[:2], len(run.estimate.columns)
    predictive, logs, notes = _log_likelihoods(run, sampled=likelihood == "sampled")
    if not predictive.has_mass:
        raise OptionError(
            "With these kernels the estimate has infinite mass, so it predicts nothing. Use a "
            "start that decays, such as start='exponential', or else sample_bandwidths."
        )
    most = min(MOST_UNITS, MOST_NUMBERS // (chains * draws * d))
    units, labels, thinned = repeated(part, run.indices, observations is not None, most)
    scored = np.isfinite(logs).all(axis=(0, 1))[units]
    units, coords = units[scored], {"observation": labels[scored], "feature": list(part.columns)}
    if likelihood == "sampled":  # However often a row appears, its entries add up to its term.
        counts = part.data.weights[run.indices] if run.is_global else 1
        logs = logs * counts / np.bincount(units, minlength=len(run.indices)).clip(1)

    rng, sets = np.random.default_rng([run.seed, 1]), 0 * units if run.is_global else units
    observed = part.data.values[run.indices[units]]
    replicates = predictive.sample(rng, sets).reshape(chains, draws, -1, d)
    if "continuous" not in part.kinds:
        observed, replicates = observed.astype(int), replicates.astype(int)
    dims: tuple[str, ...] = ("observation", "feature")
    if d == 1:
        dims, observed, replicates = dims[:1], observed[..., 0], replicates[..., 0]
    groups = sampler_groups(run, "feature") | {
        "prior": _bandwidths(run, "feature", _prior_draws(run)),
        "log_prior": _bandwidths(run, "feature", _log_priors(run)),
        "log_likelihood": Group({"data": ((*_DRAWN, "observation"), logs[..., units])}, coords),
        "observed_data": Group({"data": (dims, observed)}, coords),
        "posterior_predictive": Group({"data": (_DRAWN + dims, replicates)}, coords),
    }
    if d > 1:
        groups = _with_columns_apart(groups, part.columns)
    return packed(run, groups, (*notes, *thinned), likelihood)


def _with_columns_apart(groups: dict[str, Group], names: tuple[str, ...]) -> dict[str, Group]:
    """Each column also as a variable, since `az.loo_pit` needs the log likelihood's own shape."""
    taken = {"data", "observation", "feature", *_DRAWN}
    usable = not any(name in taken or "/" in name or not name for name in names)
    names, groups = names if usable else tuple(f"data_{j}" for j in range(len(names))), dict(groups)
    for group in ("observed_data", "posterior_predictive"):
        variables, coords, _ = groups[group]
        dims, values = variables["data"]
        apart = {name: (dims[:-1], values[..., j]) for j, name in enumerate(names)}
        groups[group] = Group({**variables, **apart}, coords)
    groups["log_likelihood"] = groups["log_likelihood"]._replace(aliases=names)
    return groups


def sample_bandwidths(
    est: Estimate,
    draws: int = 1000,
    chains: int = 4,
    observations: Observations = None,
    seed: Seed = None,
) -> Container:
    """Sample the posterior of an estimate's bandwidths by NUTS, under the true kernel likelihood.

    A draw costs about four passes over the distinct rows for each observation, or over their
    pairs for a global bandwidth. `to_arviz` has the same draws, and more groups.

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
    >>> est = bo.fit(bo.datasets.water_pumps(), bandwidth="adaptive", normalize=False)
    >>> sample_bandwidths(est, draws=25, observations=[0, 7], seed=0).posterior["bandwidth"].shape
    (4, 25, 2, 3)
    """
    return by_row(draw(est, draws, chains, partial(spread_out, observations=observations), seed))


def by_row(run: Draws) -> Container:
    """The container of `sample_bandwidths`, with one log likelihood for all the units of a row."""
    groups = sampler_groups(run) | {"prior": _bandwidths(run, "column", _prior_draws(run))}
    if run.estimate.selection.scope == "local":  # its likelihood has seen the observation
        return packed(run, groups)
    _, logs, notes = _log_likelihoods(run)
    scored = np.isfinite(logs).all(axis=(0, 1))
    logs = logs[..., scored] * run.estimate.data.weights[run.indices[scored]]
    coords = {"observation": user_positions(run.estimate, run.indices[scored])}
    groups["log_likelihood"] = Group({"data": ((*_DRAWN, "observation"), logs)}, coords)
    return packed(run, groups, notes)


def sampler_groups(run: Draws, column: str = "column") -> dict[str, Group]:
    """The groups that cost nothing more; `column` names the dim of the columns."""
    posterior, cells = _bandwidths(run, column, run.h), ("observation", column)
    constants = {"data": (cells, run.estimate.data.values[run.indices])}
    statistics: dict[str, tuple[tuple[str, ...], np.ndarray]]
    if run.is_global:
        statistics = {name: (_DRAWN, values[..., 0]) for name, values in run.statistics.items()}
    else:
        constants["has_posterior"] = (cells, run.has_posterior.astype(np.int8))
        statistics = {name: (_DRAWN, f(run.statistics[name], axis=2)) for name, f in _POOLS.items()}
        for name in ("diverging", "jumped", "thinning"):
            statistics[f"{name}_by_observation"] = ((*_DRAWN, "observation"), run.statistics[name])
    return {
        "posterior": posterior,
        "sample_stats": Group(statistics, posterior.coords),
        "constant_data": Group(constants, posterior.coords),
    }


def packed(
    run: Draws,
    groups: dict[str, Group],
    notes: tuple[str, ...] = (),
    likelihood: str = "predictive",
) -> Container:
    """The groups in a container that says where they came from."""
    import numpyro

    attrs = {
        "inference_library": "numpyro",
        "inference_library_version": numpyro.__version__,
        "created_by": f"bayes_orthant {__version__}",
        "scope": run.estimate.selection.scope,
        "notes": " ".join(run.notes + notes),
    }
    if "log_likelihood" in groups:
        attrs |= {"likelihood": likelihood, "likelihood_use": _USES[likelihood]}
    return container(groups, attrs)


def _bandwidths(run: Draws, column: str, values: Float[np.ndarray, "chain draw m *set"]) -> Group:
    """Values for each posterior: one, one for each column, or a matrix."""
    part, dims = run.estimate, (column, f"{column}_bis")[: values.ndim - 3]
    coords: dict = {dim: list(part.columns) for dim in dims}
    coords["observation"] = user_positions(part, run.indices)
    if run.is_global:
        return Group({"bandwidth": ((*_DRAWN, *dims), values[:, :, 0])}, coords)
    return Group({"bandwidth": ((*_DRAWN, "observation", *dims), values)}, coords)


def _prior_draws(run: Draws) -> Float[np.ndarray, "1 draw m *set"]:
    rng, prior = np.random.default_rng([run.seed, 0]), run.matrix_prior
    if prior is not None:
        return matrix_at(prior.root, prior.free_draws(rng, 1, *run.t.shape[1:3]))
    return bandwidths_at(run.priors, free_quantiles(run.priors, rng.random((1, *run.t.shape[1:]))))


def _log_priors(run: Draws) -> Float[np.ndarray, "chain draw m *d"]:
    """log π(h), which is the log density of t less that of dh/dt."""
    if run.matrix_prior is not None:
        return run.matrix_prior.log_prob(run.h)
    t = run.t.clip(*representable(run.priors))
    slopes = [prior.log_slope(t[..., c]) for c, prior in enumerate(run.priors)]
    return log_priors_at(run.priors, t) - np.stack(slopes, axis=-1)


def _log_likelihoods(
    run: Draws, sampled: bool = False
) -> tuple[Predictive, Float[np.ndarray, "chain draw m"], tuple[str, ...]]:
    """The estimate at each draw, a unit's log likelihood at each chosen row, and any caveats."""
    problem, rows = run.estimate.problem, problem_rows(run.estimate, run.indices)
    t, h = (values.reshape(-1, *values.shape[2:]) for values in (run.t, run.h))
    predictive = ByKnots(run.estimate, t) if run.frames is None else ByBumps(run.estimate, h)
    whole = sampled and run.estimate.selection.scope == "local"
    logs, notes = raw_leave_one_out(problem, rows, h, removed=0.0 if whole else 1.0), []
    if sampled:
        notes.append("The log likelihood is the sampled one, which is not normalised.")
    elif predictive.has_mass:
        logs = np.where(logs > -np.inf, logs - predictive.log_masses(rows).clip(-1e300), -np.inf)
    else:
        notes.append("The log likelihood is not normalised, since the estimate has infinite mass.")
    if lost := np.count_nonzero(~np.isfinite(logs).all(axis=0)):
        notes.append(
            f"{lost:,} observation(s) can have density 0 under the estimate from the others, and "
            "are left out of the log likelihood."
        )
    return predictive, logs.reshape(*run.t.shape[:2], -1), tuple(notes)
