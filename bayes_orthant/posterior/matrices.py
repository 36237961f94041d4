"""The posterior of bandwidth matrices, found without the sampler: weighted samples of them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.likelihood import log_likelihood
from bayes_orthant.bandwidth.limits import reference_bandwidths
from bayes_orthant.bandwidth.matrix_posterior import MatrixPosterior
from bayes_orthant.bandwidth.matrix_sampling import bartlett, sampled_posterior
from bayes_orthant.bandwidth.sources import Sources, Targets
from bayes_orthant.bandwidth.wishart import InverseWishartPrior, free_coordinates, matrix_at
from bayes_orthant.numerics.masses import blocks
from bayes_orthant.numerics.matrices import diagonal, lower_entries, outer
from bayes_orthant.posterior.mixture import Marginal
from bayes_orthant.sums.blocks import for_each

if TYPE_CHECKING:
    from bayes_orthant.bandwidth.nuts import Guide, Posteriors

_GUIDING_DRAWS = 512
_PARTS = 4  # of a guide, so that an isolated row's several modes each get one


class WeightedMatrices(NamedTuple):
    """A sample of one posterior; of the prior, if no datum has `informed` it."""

    matrices: Float[np.ndarray, "k d d"]
    shares: Float[np.ndarray, " k"]
    informed: bool = True

    @property
    def mean(self) -> Float[np.ndarray, "d d"]:
        return np.tensordot(self.shares, self.matrices, 1)

    def marginals(self, has_variance: bool) -> list[Marginal]:
        """The law of each of the `lower_entries`, with errors relative to the diagonal."""
        entries, found = lower_entries(self.matrices.shape[1]), []
        units = outer(np.sqrt(diagonal(self.mean)))[entries]
        for values, unit in zip(self.matrices[:, *entries].T, units, strict=True):
            order, mean = np.argsort(values), self.shares @ values
            cdf = np.cumsum(self.shares[order]) - self.shares[order] / 2
            squares = (values - mean) ** 2 if has_variance else np.full(len(values), np.inf)
            deviation, error = np.sqrt(
                [(self.shares + 1e-300) @ squares, (self.shares**2 + 1e-300) @ squares]
            )
            size = 1 / (self.shares @ self.shares)
            found.append(Marginal(values[order], cdf, mean, deviation, error / unit, size))
        return found


def pointwise_samples(
    problem: Problem,
    prior: InverseWishartPrior,
    x: Float[np.ndarray, "m d"],
    rows: Int[np.ndarray, " m"],
    size: int,
) -> Iterator[WeightedMatrices]:
    """So many matrices, a power of 2, at each target, which leaves out a unit of its row."""
    rng, shared = np.random.default_rng(0), (Sources.of(problem), prior, bartlett(prior, size))
    for some in blocks(len(x), size * x.shape[1] ** 2):
        samples = for_each(sampled_posterior, shared, (x[some], rows[some]), numbers=2**30)
        found = map(WeightedMatrices, samples.matrices, samples.shares)
        for sample in found:
            if sample.shares.sum() > 0.5:
                yield sample
            else:
                draws = matrix_at(prior.root, prior.free_draws(rng, size))
                yield WeightedMatrices(draws, np.full(size, 1 / size), informed=False)


def global_sample(problem: Problem, prior: InverseWishartPrior, most: int) -> WeightedMatrices:
    """The one matrix's posterior, in as many points up to `most` as its cost allows."""
    posterior = MatrixPosterior.of(log_likelihood(problem), reference_bandwidths(problem), prior)
    t, shares = posterior.sample(most)
    return WeightedMatrices(posterior.matrix(t), shares)


def matrix_posteriors(
    problem: Problem, prior: InverseWishartPrior, at: tuple[np.ndarray, np.ndarray] | None
) -> "Posteriors":
    """What the sampler needs, for the posteriors `at` some targets and rows, or the global one."""
    from bayes_orthant.bandwidth.nuts import Guide, Posteriors

    if at is None:
        samples = [global_sample(problem, prior, _GUIDING_DRAWS)]
        targets = jax.tree.map(lambda leaf: leaf[None], Targets.of(log_likelihood(problem)))
    else:
        samples = list(pointwise_samples(problem, prior, *at, _GUIDING_DRAWS))
        informed = np.array([[sample.informed] for sample in samples], float)
        targets = Targets(at[0][:, None], at[1][:, None], informed)
    guide = Guide(*map(np.array, zip(*map(_guide, samples), strict=True)))
    return Posteriors(Sources.of(problem), prior, targets, guide)


def _guide(sample: WeightedMatrices) -> "Guide":
    """Student laws for the parts of a sample along its longest axis."""
    from bayes_orthant.bandwidth.nuts import Guide

    matrices, shares = sample.matrices[sample.shares > 0], sample.shares[sample.shares > 0]
    frame = np.linalg.cholesky(np.linalg.inv(np.tensordot(shares, np.linalg.inv(matrices), 1)))
    t = free_coordinates(frame, matrices)
    centred, count = t - shares @ t, t.shape[1]
    # Where a few points hold all the weight, the spread of all keeps the covariance in shape.
    covariance = (shares * centred.T) @ centred + shares @ shares * np.diag(t.var(axis=0))
    root = np.linalg.cholesky(covariance)
    z = np.linalg.solve(root, t.T).T
    order = np.argsort(centred @ np.linalg.eigh(covariance)[1][:, -1])
    levels = (np.arange(64 * _PARTS) + 0.5) / (64 * _PARTS)
    parts = z[order[np.searchsorted(np.cumsum(shares[order]), levels)]].reshape(_PARTS, -1, count)
    centres = np.vstack([shares @ z, parts.mean(axis=1)])
    widths = np.vstack([np.ones(count), parts.std(axis=1).clip(0.3)])
    return Guide(root, centres, widths, np.append(0.5, np.full(_PARTS, 0.5 / _PARTS)), frame)
