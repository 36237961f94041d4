"""One Bayesian bandwidth for each column."""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from bayes_orthant.bandwidth import lattice
from bayes_orthant.bandwidth.base import Problem, Selection
from bayes_orthant.bandwidth.bayesian import BayesianSelector, check_finite, resolve_priors
from bayes_orthant.bandwidth.global_posterior import GlobalPosterior
from bayes_orthant.bandwidth.likelihood import LogLikelihood, log_likelihood
from bayes_orthant.bandwidth.limits import search_range, warn_at_floor
from bayes_orthant.bandwidth.matrix_selectors import global_matrix
from bayes_orthant.bandwidth.priors import InverseGammaPrior
from bayes_orthant.data.options import Seed, generator, per_column
from bayes_orthant.errors import ConvergenceWarning, OptionError, warn
from bayes_orthant.numerics.arrays import namespace
from bayes_orthant.numerics.control import in_jax

_CHAINS = 4
_TOLERANCE = 1e-4
_WIDE_SHAPE = 3.0  # the least whole α whose inverse-gamma prior has a variance
_TOO_FEW = "No observation can be predicted from the others, so the bandwidths are the prior's."


@dataclass(frozen=True)
class GlobalBayes(BayesianSelector):
    """One bandwidth per column: the mean of the posterior π(h) Π_i f_{-i,h}(X_i).

    In one or two columns it comes from quadrature, about 60 or 250 passes over the pairs of
    distinct rows. Beyond, four NUTS chains make 50 to 1,000 draws each, fewer as n grows, and the
    estimate's summary says how well they converged.

    Attributes:
        alpha, beta, prior: as for `BayesianSelector`.
        seed: of the chains.

    >>> import bayes_orthant as bo
    >>> volume = bo.datasets.water_pumps()["volume_m3"]
    >>> bo.fit(volume, bandwidth=GlobalBayes(beta=1)).bandwidths.round(6)
    array([0.795595])
    """

    name: ClassVar[str] = "global"
    seed: Seed = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        generator(self.seed)

    def select(self, problem: Problem) -> Selection:
        if problem.kernel.joint is not None:
            return global_matrix(self, problem)
        traced = in_jax(problem.data)
        if traced and len(problem.names) > 2:
            raise OptionError(
                f"Global Bayes in {len(problem.names)} columns needs a sampler on the host, so it "
                "cannot be traced. Use bandwidth='likelihood_cv' or 'adaptive', or bo.fit."
            )
        priors, likelihood = resolve_priors(self, problem), log_likelihood(problem)
        prior_means = namespace(problem.data)[0].array([p.mean for p in priors], problem.data.dtype)
        if not len(likelihood.rows):
            check_finite(problem, priors, prior_means)
            return Selection("global", prior_means, priors, (_TOO_FEW,))
        posterior = self._above_floor(GlobalPosterior(likelihood, priors))
        if traced:
            *_, h, error = lattice.integrate(posterior)
            return Selection("global", h, priors, converged=(error < 10 * _TOLERANCE * h).all())
        if len(priors) > 2:
            h, note, sound = self._sampled(posterior)
        else:
            h, error, *_ = posterior.integrate()
            worst = max(np.max(error / h), 1e-6)
            note = f"Posterior mean by quadrature, with a relative error under {worst:.1g}."
            sound = worst < _TOLERANCE
        if not sound:
            warn(
                f"The global bandwidths are imprecise. {note} A smoother kernel, a tighter prior "
                "or bandwidth='adaptive' would do better.",
                ConvergenceWarning,
            )
        return Selection("global", h, posterior.priors, (note,))

    def from_likelihood(self, likelihood: LogLikelihood, peak: np.ndarray) -> Selection:
        """The mean of h. A prior that is left open is a wide one about the peak, or else flat."""
        problem = likelihood.problem
        alphas, betas, laws = (
            per_column(getattr(self, option), problem.names, option)
            for option in self.traced_options
        )
        for j, kernel in enumerate(problem.kernel.factors):
            if laws[j] is None:
                bounded = kernel.useful_bandwidths[1] < math.inf
                alphas[j] = alphas[j] or (1.0 if bounded else _WIDE_SHAPE)
                betas[j] = betas[j] or (1.0 if bounded else peak[j] * max(alphas[j] - 1, 0.5))
        priors = resolve_priors(replace(self, alpha=alphas, beta=betas, prior=laws), problem)
        mean, error, *_ = GlobalPosterior(likelihood, priors).integrate()
        if (worst := np.max(error / mean)) > 0.1:
            warn(
                f"The posterior mean of the bandwidths may be off by {worst:.0%}. A tighter prior "
                "or bandwidth='lscv' would do better.",
                ConvergenceWarning,
            )
        return Selection("global", mean, priors, ("the posterior mean",))

    def _above_floor(self, posterior: GlobalPosterior) -> GlobalPosterior:
        """Where ties pull h under its floor, make a prior that the data chose begin there."""
        problem, priors = posterior.likelihood.problem, list(posterior.priors)
        laws, betas = (per_column(v, problem.names, "prior") for v in (self.prior, self.beta))
        chosen = [
            law is None and beta is None and isinstance(prior, InverseGammaPrior)
            for law, beta, prior in zip(laws, betas, priors, strict=True)
        ]
        if not any(chosen):
            return posterior
        floor = search_range(problem)[0]
        resting = (posterior.bandwidths(posterior.mode) < floor) & np.array(chosen)
        if in_jax(resting):
            lows = np.array([prior.bounds[0] for prior in priors], floor.dtype)
            return replace(posterior, shifts=(floor - lows) * resting)
        warn_at_floor(problem, floor, resting)
        for column, prior in enumerate(priors):
            if resting[column] and isinstance(prior, InverseGammaPrior):
                priors[column] = replace(prior, bounds=(float(floor[column]), math.inf))
        return replace(posterior, priors=tuple(priors)) if resting.any() else posterior

    def _sampled(self, posterior: GlobalPosterior) -> tuple[np.ndarray, str, bool]:
        from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

        from bayes_orthant.bandwidth.nuts import Posteriors, r_hat_limit, run_chains

        posterior.check_finite()
        # The posterior narrows as n grows, so that fewer draws give the same relative error.
        draws = 25 * int(np.clip(2e6 / posterior.terms, 2, 40))
        warmup = 25 if draws < 250 else 100
        posteriors = Posteriors.joint(posterior, posterior.mode, posterior.root)
        run = run_chains(posteriors, _CHAINS, draws, warmup, generator(self.seed))
        t = run["t"][:, :, 0]
        h = posterior.bandwidths(t)
        with np.errstate(all="ignore"):
            r_hat = np.nan_to_num(split_gelman_rubin(t), nan=np.inf).max()
            sizes = np.nan_to_num(np.abs(effective_sample_size(t))).clip(1, _CHAINS * draws)
        mean = h.mean(axis=(0, 1))
        error = np.max((h / mean).std(axis=(0, 1)) / np.sqrt(sizes))
        note = (
            f"Posterior mean by NUTS, {_CHAINS} chains of {draws} draws: largest R-hat "
            f"{r_hat:.3f}, least effective sample size {sizes.min():.0f}, Monte Carlo error "
            f"{error:.1%}, {run['diverging'].sum()} divergences."
        )
        return mean, note, bool(r_hat < r_hat_limit(_CHAINS, draws, len(mean)) and error < 0.1)
