"""What the selectors do under a joint kernel, whose bandwidths are matrices."""

import numpy as np
from jaxtyping import Float

from bayes_orthant.bandwidth.base import Problem, Scope, Selection
from bayes_orthant.bandwidth.bayesian import BayesianSelector
from bayes_orthant.bandwidth.likelihood import log_likelihood, target_rows
from bayes_orthant.bandwidth.limits import (
    MatrixScale,
    reference_bandwidths,
    search_range,
    warn_at_floor,
)
from bayes_orthant.bandwidth.matrix_means import has_closed_matrices, matrix_means
from bayes_orthant.bandwidth.matrix_posterior import MatrixPosterior
from bayes_orthant.bandwidth.pilot import pilot_bandwidths
from bayes_orthant.bandwidth.wishart import InverseWishartPrior, from_numpyro
from bayes_orthant.errors import ConvergenceWarning, FitError, OptionError, warn
from bayes_orthant.kernels.joint import MultivariateLognormal
from bayes_orthant.numerics.arrays import is_traced, namespace
from bayes_orthant.numerics.control import in_jax, iterated
from bayes_orthant.numerics.matrices import diagonal, inverse, relative_gaps

_PILOT_ROWS, _PILOT_STEPS = 256, 12
_NEARLY_FIXED = 100.0  # degrees of freedom at which a prior all but fixes the matrix
_TOLERANCE = 0.1  # of a sampled mean, relative to the diagonal


def pointwise_matrices(
    selector: BayesianSelector, problem: Problem, scope: Scope, exact: bool
) -> Selection:
    """Posterior means at the data, with or without the datum itself."""
    (n, d), prior = problem.data.shape, matrix_prior(selector, problem)
    if not is_traced(prior.freedom) and prior.freedom <= d:
        raise FitError(
            f"The posterior mean of a bandwidth matrix is infinite under {prior.freedom:g} degrees "
            f"of freedom in {d} column(s). Give the prior more than {d}, or use 'global'."
        )
    rows = np.arange(n) if scope == "adaptive" else None
    matrices, errors = matrix_means(problem, prior, problem.data, rows=rows, exact=exact)
    sound = (prior.freedom > d) & (errors < _TOLERANCE).all()
    if in_jax(matrices):
        return Selection(scope, matrices, exact=exact, converged=sound, matrix_prior=prior)
    notes = [f"Prior: inverse-Wishart, {prior.freedom:.3g} degrees of freedom."]
    if errors.any():
        worst = max(errors.max(), 1e-6)
        notes.append(f"Posterior means by sampling, with relative errors under {worst:.1g}.")
    if not sound:
        warn(
            f"The bandwidth matrices are imprecise. {notes[-1]} Give the selector exact=True, or "
            "the prior more degrees of freedom.",
            ConvergenceWarning,
        )
    return Selection(scope, matrices, notes=tuple(notes), exact=exact, matrix_prior=prior)


def global_matrix(selector: BayesianSelector, problem: Problem) -> Selection:
    """The mean of π(H) Π_i f_{-i,H}(X_i), by importance sampling."""
    prior, likelihood = matrix_prior(selector, problem), log_likelihood(problem)
    guess = reference_bandwidths(problem)
    posterior = MatrixPosterior.of(likelihood, guess, prior)
    xp, (t, shares) = namespace(guess)[0], posterior.sample()
    matrices = posterior.matrix(t)
    mean = xp.tensordot(shares, matrices, 1)
    # As if the points were independent; being Sobol's, they do better.
    error = xp.sqrt(xp.tensordot(shares**2, relative_gaps(matrices, mean[None]) ** 2, 1)).max()
    if xp is not np:
        return Selection("global", mean, converged=error < _TOLERANCE, matrix_prior=prior)
    note = f"Posterior mean by importance sampling, with a relative error under {error:.1g}."
    if not error < _TOLERANCE:
        warn(
            f"The global bandwidth matrix is imprecise. {note} A tighter prior or "
            "bandwidth='adaptive' would do better.",
            ConvergenceWarning,
        )
    _warn_if_resting(problem, mean)
    return Selection("global", mean, notes=(note,), matrix_prior=prior)


def cross_validated_matrix(problem: Problem) -> Selection:
    """The widest local maximum of the leave-one-out likelihood, over the floor of rounding."""
    floor, guess = search_range(problem)[0], reference_bandwidths(problem)
    likelihood = MatrixPosterior.of(log_likelihood(problem), guess, floor=floor)
    t, converged = likelihood.peak()
    matrix = likelihood.matrix(t)
    resting = _warn_if_resting(problem, matrix)
    if not in_jax(matrix) and not (converged or resting):
        warn(
            "The search for a bandwidth matrix has not converged. Use bandwidth='adaptive', or "
            "fewer columns.",
            ConvergenceWarning,
        )
    return Selection("global", matrix, converged=converged | resting)


def _warn_if_resting(problem: Problem, matrix: Float[np.ndarray, "d d"]) -> bool:
    """Whether some column's width, given the other columns, is about its floor or less."""
    floor = search_range(problem)[0]
    resting = diagonal(inverse(floor)) < 1.1 * diagonal(inverse(matrix))
    warn_at_floor(problem, diagonal(matrix), resting)
    return resting.any()


def matrix_prior(selector: BayesianSelector, problem: Problem) -> InverseWishartPrior:
    """The selector's prior, or one whose mean is the pilot matrix."""
    (xp, _), d = namespace(problem.data), len(problem.names)
    if selector.alpha is not None or selector.beta is not None:
        raise OptionError(
            "alpha and beta are for one bandwidth a column. For a bandwidth matrix give "
            "prior=numpyro.distributions.InverseWishart(freedom, scale), or leave the prior open."
        )
    if selector.prior is not None:
        freedom, scale = (
            xp.asarray(a, problem.data.dtype) for a in from_numpyro(selector.prior, d)
        )
        return InverseWishartPrior(freedom, scale)
    mean = _normal_pilot(problem) if has_closed_matrices(problem) else pilot_bandwidths(problem)
    if selector.scope != "global":
        _warn_if_resting(problem, mean)
    excess = xp.maximum(problem.weights.sum(), 1) ** (2 / (d + 4))
    if isinstance(problem.kernel.joint, MultivariateLognormal):
        # The raw likelihood gains 1ᵀH1/2 a row from the kernel's mass, which a prior must outweigh.
        pull = 2 * problem.weights.sum() * mean.sum() * (selector.scope == "global")
        excess = xp.maximum(excess, xp.maximum(pull, _farthest_size(problem) ** 2))
    return InverseWishartPrior(xp.asarray(d + 1 + excess), excess * mean)


def _normal_pilot(problem: Problem) -> Float[np.ndarray, "d d"]:
    """Some steps of EM from the rule of thumb up the normalised leave-one-out likelihood.

    The start is left out. Equal rows predict each other, as they do for one bandwidth a column.
    """
    (xp, _), d, scale = namespace(problem.data), len(problem.names), MatrixScale.of(problem)
    plain = problem.with_start(None)
    rows, counts = target_rows(plain, _PILOT_ROWS)

    def step(matrix: np.ndarray) -> np.ndarray:
        prior = InverseWishartPrior(
            xp.asarray(_NEARLY_FIXED + d, matrix.dtype), (_NEARLY_FIXED - 1) * matrix
        )
        means = matrix_means(plain, prior, plain.data[rows], rows=rows)[0]
        each = _NEARLY_FIXED * means - prior.scale[None]
        # A gross outlier gets a wide matrix of its own, and must not widen all the others.
        distances = (inverse(matrix)[None] * each).sum(axis=(1, 2))
        most = xp.maximum(plain.weights.sum() / 4, 5 * d)
        squares = xp.tensordot(counts * most / xp.maximum(distances, most), each, 1)
        # One row's worth of the rule of thumb, and d rows' of independence, keep few rows in shape.
        squares += scale.covariance + d * xp.diag(diagonal(squares)) / counts.sum()
        return scale.matrices(squares[None] / (counts.sum() + 1 + d))[0]

    return iterated(step, _PILOT_STEPS, scale.matrices(scale.covariance[None])[0])


def _farthest_size(problem: Problem) -> Float[np.ndarray, ""]:
    """The greatest distance of a row's Σ log x from their mean.

    A row so far from the others adds its square over ν − d to 1ᵀH1, which is twice the log of its
    bump's mass.
    """
    xp, used = namespace(problem.data)[0], (problem.data > 0) & (problem.weights > 0)[:, None]
    cells, logs = used * problem.weights[:, None], xp.log(xp.where(used, problem.data, 1))
    means = (cells * logs).sum(axis=0) / xp.maximum(cells.sum(axis=0), 1e-30)
    return abs(((logs - means[None]) * used).sum(axis=1)).max()
