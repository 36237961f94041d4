"""Selectors, their priors and their choices, as format 1 names them."""

from bayes_orthant.bandwidth.base import Problem, Selection
from bayes_orthant.bandwidth.cross_validation import LSCV, LikelihoodCV
from bayes_orthant.bandwidth.global_bayes import GlobalBayes
from bayes_orthant.bandwidth.pointwise import AdaptiveBayes, LocalBayes
from bayes_orthant.bandwidth.priors import BetaPrior, InverseGammaPrior, NumPyroPrior
from bayes_orthant.io.saved.part import Part

PARTS = {
    "bandwidth.problem": Part(
        Problem,
        lambda kernel, data, weights, start, log_start, names, resolution, binned, pilot: Problem(
            kernel, data, weights, start, log_start, names, resolution, binned, pilot
        ),
    ),
    "bandwidth.selection": Part(
        Selection,
        lambda scope, values, priors, notes, exact=False: Selection(
            scope, values, priors, notes, exact
        ),
        # `converged` is for traces; a fit on the host warns instead.
        lambda selection: {k: v for k, v in vars(selection).items() if k != "converged"},
    ),
    "selector.adaptive": Part(
        AdaptiveBayes,
        lambda alpha, beta, prior, exact: AdaptiveBayes(alpha, beta, exact, prior=prior),
    ),
    "selector.local": Part(
        LocalBayes,
        lambda alpha, beta, prior, exact=False: LocalBayes(alpha, beta, exact, prior=prior),
    ),
    "selector.global": Part(
        GlobalBayes,
        lambda alpha, beta, prior, seed: GlobalBayes(alpha, beta, prior=prior, seed=seed),
    ),
    "selector.lscv": Part(LSCV, lambda: LSCV()),
    "selector.likelihood_cv": Part(LikelihoodCV, lambda: LikelihoodCV()),
    "prior.inverse_gamma": Part(
        InverseGammaPrior, lambda alpha, beta, bounds: InverseGammaPrior(alpha, beta, bounds)
    ),
    "prior.beta": Part(BetaPrior, lambda alpha, beta, bounds: BetaPrior(alpha, beta, bounds)),
    "prior.numpyro": Part(
        NumPyroPrior, lambda law, centre, bounds: NumPyroPrior(law, centre, bounds)
    ),
}
