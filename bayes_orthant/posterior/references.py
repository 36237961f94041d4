"""What draws of the bandwidths are set against: their posteriors, found without the sampler."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bayes_orthant.bandwidth.global_posterior import importance_sample
from bayes_orthant.bandwidth.likelihood import log_likelihood
from bayes_orthant.bandwidth.matrix_means import has_closed_matrices, matrix_means
from bayes_orthant.bandwidth.moments import has_closed_form, posterior_means
from bayes_orthant.bandwidth.priors import bandwidths_at, log_priors_at
from bayes_orthant.bandwidth.wishart import InverseWishartPrior
from bayes_orthant.numerics.matrices import diagonal, outer
from bayes_orthant.posterior.chains import Draws, targets
from bayes_orthant.posterior.matrices import global_sample, pointwise_samples
from bayes_orthant.posterior.mixture import Marginal, tabulate
from bayes_orthant.posterior.predictive import raw_leave_one_out

_FREEDOM = 4  # of the Student law that proposes a global reference: heavy enough for a vague prior
_MATRICES = 8192  # in the sample of each matrix's posterior
_NO_FORMULA = "This kernel and prior have no closed form, so closed_form repeats exact."


class References(NamedTuple):
    """For m posteriors, of k numbers each.

    Attributes:
        exact, error: the posterior means, and their standard errors.
        unit: what a gap from each mean is measured in: itself, or in a matrix the diagonal's.
        informed: whether any datum reaches each posterior.
        marginals: row by row.
        note: how the means were found, where they have no closed form.
    """

    closed_form: Float[np.ndarray, "m k"]
    exact: Float[np.ndarray, "m k"]
    error: Float[np.ndarray, "m k"]
    unit: Float[np.ndarray, "m k"]
    informed: Bool[np.ndarray, " m"]
    marginals: list[Marginal]
    note: str | None


def references(run: Draws) -> References:
    if run.matrix_prior is not None:
        return _of_matrices(run, run.matrix_prior)
    return _global(run) if run.is_global else _pointwise(run)


def _pointwise(run: Draws) -> References:
    problem = run.estimate.problem
    priors = run.priors
    x, rows = targets(run.estimate, run.indices)
    closed = exact = posterior_means(problem, priors, x, rows=rows, exact=True)
    if has_formula := has_closed_form(problem, priors):
        closed = posterior_means(problem, priors, x, rows=rows, exact=False)
    marginals: list[Marginal] = []
    informed: list[bool] = []
    for mixtures in tabulate(problem, priors, x, rows, fine=True):
        marginals += mixtures.marginals()
        informed += list(mixtures.informed)
    note = None if has_formula else _NO_FORMULA
    return References(closed, exact, np.zeros(x.shape), exact, np.array(informed), marginals, note)


def _global(run: Draws) -> References:
    problem, priors, fit = run.estimate.problem, run.priors, run.integral
    assert fit is not None
    likelihood = log_likelihood(problem)

    def log_density(t: Float[np.ndarray, "k d"]) -> Float[np.ndarray, " k"]:
        logs = log_priors_at(priors, t).sum(axis=1)
        if len(likelihood.rows):
            h = bandwidths_at(priors, t)[:, None]
            logs += raw_leave_one_out(problem, likelihood.rows, h) @ likelihood.weights
        return logs

    size = 1 << (int(np.clip(run.t[..., 0].size, 1024, 8192)) - 1).bit_length()
    rng = np.random.default_rng(0)
    points = importance_sample(log_density, fit.centre, fit.root, _FREEDOM, size, rng)
    marginals = [Marginal.sampled(prior, points, c) for c, prior in enumerate(priors)]
    how = "quadrature" if len(priors) <= 2 else "importance sampling"
    note, mean = f"A global bandwidth has no closed form; exact is by {how}.", fit.mean[None]
    return References(mean, mean, fit.error[None], mean, np.array([True]), marginals, note)


def _of_matrices(run: Draws, prior: InverseWishartPrior) -> References:
    problem, (x, rows) = run.estimate.problem, targets(run.estimate, run.indices)
    if run.is_global:
        samples = iter([global_sample(problem, prior, _MATRICES)])
    else:
        samples = pointwise_samples(problem, prior, x, rows, _MATRICES)
    # One observation adds one degree of freedom, and a variance needs d + 3.
    has_variance = run.is_global or prior.freedom > len(prior.scale) + 2
    each = [(s.mean, s.informed, s.marginals(bool(has_variance))) for s in samples]
    means, informed = (np.array([found[part] for found in each]) for part in (0, 1))
    marginals = [marginal for found in each for marginal in found[2]]
    errors = np.reshape([marginal.error for marginal in marginals], (len(means), -1))
    note: str | None = "These matrices have no closed form; exact is by importance sampling."
    if not run.is_global:
        means, largest = matrix_means(problem, prior, x, rows=rows, exact=True)
        errors = np.broadcast_to(largest[:, None], errors.shape)
        note = None if has_closed_matrices(problem) else note
    exact, unit = run.cells(means), run.cells(outer(np.sqrt(diagonal(means))))
    return References(exact, exact, errors * unit, unit, informed, marginals, note)
