"""Running the sampler on an estimate's bandwidths."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.global_posterior import GlobalPosterior, Integral
from bayes_orthant.bandwidth.likelihood import log_likelihood
from bayes_orthant.bandwidth.priors import Prior, bandwidths_at
from bayes_orthant.bandwidth.sources import Sources, Targets
from bayes_orthant.bandwidth.wishart import InverseWishartPrior, matrix_at
from bayes_orthant.data.options import Seed, generator, whole_number
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import bayesian_part
from bayes_orthant.numerics.arrays import AnyArray
from bayes_orthant.numerics.matrices import lower_entries
from bayes_orthant.posterior.matrices import matrix_posteriors
from bayes_orthant.posterior.mixture import tabulate
from bayes_orthant.posterior.observations import Indices, on_point_masses, problem_rows

if TYPE_CHECKING:
    from bayes_orthant.bandwidth.nuts import Posteriors

MOST_NUMBERS = 50_000_000
_NO_POSTERIOR = "Exact zeros and other point masses have no bandwidth posterior."


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws of the free coordinates t: at each chosen observation, or one set if global.

    Attributes:
        estimate: the kernel estimate whose posterior this is.
        indices: the chosen rows of its sample.
        statistics: the sampler's, under ArviZ's names.
        integral: a global posterior's moments, found without the sampler.
        seed: for whatever else is drawn beside these.
        frames: for bandwidth matrices, the root about which each posterior's t is read.
    """

    estimate: KernelEstimate
    indices: Indices
    t: Float[np.ndarray, "chain draw m d"]
    statistics: dict[str, Float[np.ndarray, "chain draw m"]]
    integral: Integral | None
    notes: tuple[str, ...]
    seed: int
    frames: Float[AnyArray, "m d d"] | None = None

    @property
    def priors(self) -> tuple[Prior, ...]:
        """One for each column; none for matrices."""
        return self.estimate.selection.priors or ()

    @property
    def matrix_prior(self) -> InverseWishartPrior | None:
        return self.estimate.selection.matrix_prior

    @property
    def is_global(self) -> bool:
        return self.estimate.selection.scope == "global"

    @cached_property
    def h(self) -> Float[np.ndarray, "chain draw m *matrix d"]:
        if self.frames is None:
            return bandwidths_at(self.priors, self.t)
        return matrix_at(self.frames, self.t)

    @property
    def labels(self) -> list[str]:
        """The name of each number in a set of bandwidths: a column's, or in a matrix two."""
        names = self.estimate.columns
        if self.frames is None:
            return list(names)
        pairs = zip(*lower_entries(len(names)), strict=True)
        return [names[k] if k == c else f"{names[c]} × {names[k]}" for k, c in pairs]

    def cells(self, h: Float[np.ndarray, "*sets d"]) -> Float[np.ndarray, "*k labels"]:
        """Sets of bandwidths as the numbers that `labels` names."""
        return h if self.frames is None else h[..., *lower_entries(h.shape[-1])]

    @property
    def has_posterior(self) -> Bool[np.ndarray, "m d"]:
        """False in a cell on a point mass, whose draws are the prior's."""
        if self.is_global:
            return np.ones((1, len(self.estimate.columns)), bool)
        return ~on_point_masses(self.estimate, targets(self.estimate, self.indices)[0])


def draw(
    est: Estimate,
    draws: int,
    chains: int,
    choose: Callable[[KernelEstimate], tuple[Indices, str | None]],
    seed: Seed,
) -> Draws:
    """Run NUTS at the observations that `choose` gives, with its sentence about them."""
    draws, chains = whole_number(draws, "draws"), whole_number(chains, "chains")
    rng = generator(seed)
    part, refitted = bayesian_part(est, refit=False)
    problem = part.problem
    priors = part.selection.priors or ()
    of_matrix = part.selection.matrix_prior
    indices, subset = choose(part)
    if draws * chains * len(indices) * len(part.columns) ** problem.kernel.rank > MOST_NUMBERS:
        raise OptionError(
            f"At most {MOST_NUMBERS:,} numbers are drawn at once: ask for fewer draws, chains or "
            "observations."
        )
    from bayes_orthant.bandwidth.nuts import Posteriors, run_chains

    at = None if part.selection.scope == "global" else targets(part, indices)
    integral = None
    if of_matrix is not None:
        posteriors = matrix_posteriors(problem, of_matrix, at)
    elif at is None:
        posterior = GlobalPosterior(log_likelihood(problem), priors)
        integral = posterior.integrate()
        posteriors = Posteriors.joint(posterior, integral.centre, integral.root)
    else:
        posteriors = _pointwise_posteriors(problem, priors, *at)
    if at is None and subset:
        subset = f"For the pointwise log likelihood, {subset}"
    zeros = _NO_POSTERIOR if at is not None and any(part.points) else None
    run = run_chains(posteriors, chains, draws, 50, rng)
    notes = tuple(note for note in (refitted, subset, zeros) if note)
    later_seed, frames = int(rng.integers(2**63)), posteriors.guide.frame
    return Draws(part, indices, run.pop("t"), run, integral, notes, later_seed, frames)


def targets(
    estimate: KernelEstimate, indices: Indices
) -> tuple[Float[np.ndarray, "m d"], Int[np.ndarray, " m"]]:
    """Where these observations' posteriors are, and the problem's rows that they leave out."""
    if estimate.selection.scope == "local":
        return estimate.data.values[indices], np.full(len(indices), -1)
    rows = problem_rows(estimate, indices)
    return estimate.problem.data[rows], rows


def _pointwise_posteriors(
    problem: Problem, priors: tuple[Prior, ...], x: np.ndarray, rows: np.ndarray
) -> "Posteriors":
    from bayes_orthant.bandwidth.nuts import Guide, Posteriors

    parts = [(*m.components(), m.informed) for m in tabulate(problem, priors, x, rows, fine=False)]
    means, deviations, shares, informed = map(np.concatenate, zip(*parts, strict=True))
    scales = np.exp(shares[:, None] @ np.log(deviations))
    guide = Guide(scales * np.eye(len(priors)), means / scales, deviations / scales, shares)
    own = Targets(x[:, None], rows[:, None], informed[:, None] * 1.0)
    return Posteriors(Sources.of(problem), priors, own, guide)
