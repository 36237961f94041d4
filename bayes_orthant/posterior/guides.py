"""The posteriors of adaptive and local bandwidths, set up for the sampler."""

import numpy as np
from scipy.special import softmax

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.closed_forms import closed_form
from bayes_orthant.bandwidth.free_coordinate import free_quantiles
from bayes_orthant.bandwidth.joint_models import Sources, Targets
from bayes_orthant.bandwidth.nuts import Guide, Posteriors
from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.bandwidth.quadrature import integrated_moments
from bayes_orthant.numerics.masses import blocks
from bayes_orthant.sums.leave_one_out import leave_out

_COMPONENTS = 48


def pointwise_posteriors(
    problem: Problem, priors: tuple[Prior, ...], x: np.ndarray, rows: np.ndarray
) -> Posteriors:
    """The posterior at each target x, which leaves a unit out of `rows` (−1 for none).

    Each is a mixture with a term for every datum. Its guide has a component at the mean of some
    of those terms, the light ones overrepresented, so that chains find the minor modes too.
    """
    parts = [
        _components(problem, priors, x[some], rows[some])
        for some in blocks(len(x), problem.data.size)
    ]
    centres, shares, informed = map(np.concatenate, zip(*parts, strict=True))
    # One datum says little about h, so that a term is about as wide as the prior.
    low, high = free_quantiles(priors, np.array([[0.16], [0.84]]))
    scale = np.minimum((high - low) / 2, 2) * np.ones_like(x)
    shift = -np.minimum(scale**2 / 2, 1)  # from the log of a mean to the mean of a log
    z = (centres + shift[:, None]) / scale[:, None]
    guide = Guide(scale[:, None] * np.eye(len(priors)), z, np.ones_like(z), shares)
    targets = Targets(x[:, None], rows[:, None], informed[:, None] * 1.0)
    return Posteriors(Sources.of(problem), priors, targets, guide)


def _components(
    problem: Problem, priors: tuple[Prior, ...], x: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centres (m, k, d), their shares (m, k), and whether any datum has weight (m,)."""
    (log_weights, _, own), _ = leave_out(problem.weights, problem.log_start, rows)
    logs = np.where(np.arange(len(log_weights)) == rows[:, None], own[:, None], log_weights)
    centres = []
    for column, prior in enumerate(priors):
        log_mass, t = _column_terms(problem, column, prior, x[:, column])
        logs = logs + log_mass
        centres.append(t)
    informed = logs.max(axis=1) > -np.inf
    logs[~informed] = 0
    weights = softmax(logs, axis=1)
    chances = (weights + softmax(logs / 3, axis=1)) / 2
    levels = (np.arange(_COMPONENTS) + 0.5) / _COMPONENTS
    picks = np.array([np.searchsorted(np.cumsum(row), levels) for row in chances])
    at = np.arange(len(x))[:, None], picks
    shares = weights[at] / chances[at]
    shares = 0.9 * shares / shares.sum(axis=1, keepdims=True) + 0.1 / _COMPONENTS
    middle = np.array([prior.to_free(prior.mean) for prior in priors])
    t = np.stack([column[at] for column in centres], axis=-1)
    return np.where(informed[:, None, None] & np.isfinite(t), t, middle), shares, informed


def _column_terms(
    problem: Problem, column: int, prior: Prior, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's log mass and the t of its mean h, both of shape (m, n); NaN for no mean."""
    kernel = problem.kernel.factors[column]
    u, codes = np.unique(problem.data[:, column], return_inverse=True)
    formula = closed_form(kernel, prior, exact=False)
    log_mass, mean = (
        formula(kernel, prior, x[:, None], u)
        if formula
        else integrated_moments(kernel, prior, x, u)
    )
    if problem.kernel.atoms[column]:
        zero = x[:, None] == 0
        log_mass = np.where(zero == (u == 0), np.where(zero, 0, log_mass), -np.inf)
        mean = np.where(zero, np.nan, mean)
    with np.errstate(all="ignore"):
        return log_mass[:, codes], prior.to_free(mean)[:, codes]
