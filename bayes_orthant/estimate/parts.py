"""The kernel estimator behind an estimate, for questions about its bandwidths."""

from dataclasses import replace

from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import fit_named, paper_selector, pose


def require_estimate(thing: object) -> Estimate:
    """The argument, if it is an estimate."""
    if not isinstance(thing, Estimate):
        raise OptionError(f"Expected an estimate from fit(data), not {type(thing).__name__}.")
    return thing


def kernel_part(estimate: Estimate) -> KernelEstimate:
    """A named estimate itself, or an automatic fit's heaviest kernel component."""
    part = getattr(require_estimate(estimate), "kernel_component", estimate)
    if not isinstance(part, KernelEstimate):
        raise OptionError(
            "This needs a kernel estimate as fit returns it, not a marginal, a conditional or a "
            "parametric component. Fit the columns that you want on their own."
        )
    return part


def bayesian_part(estimate: Estimate, refit: bool = False) -> tuple[KernelEstimate, str | None]:
    """The kernel part with a prior on its bandwidths, and a sentence if it had to be refitted.

    A named estimate without a prior is refused, unless `refit`.
    """
    if require_estimate(estimate).data.limits:
        raise OptionError(
            "Bandwidths have a posterior only given exact values, and these data are censored. "
            "For the uncertainty of this estimate, use intervals."
        )
    part = kernel_part(estimate)
    if part.selection.priors is not None:
        return part, None
    if part is estimate and not refit and part.log_damping is None:
        raise OptionError(
            "These bandwidths have no prior, so they have no posterior. Fit with a Bayesian "
            "selector: bandwidth='adaptive', 'local' or 'global'."
        )
    selector = paper_selector(part.data)
    problem = pose(part.data, part.problem.kernel, None).with_start(part.start)
    method = "binned" if part.binned and len(part.columns) <= 3 else "exact"
    refitted = replace(fit_named(part.data, problem, selector, method), normalize=False)
    which = "estimate" if part is estimate else "average's heaviest kernel component"
    return refitted, (
        f"This is the posterior of the {which} ({part.label}), refitted with "
        f"{type(selector).__name__} because it has no prior."
    )
