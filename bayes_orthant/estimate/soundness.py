"""Noticing a kernel that is no density, and rows that the kernel cannot reach."""

import jax
import numpy as np

from bayes_orthant.bandwidth.limits import column_centres
from bayes_orthant.errors import BayesOrthantWarning, DataWarning, warn
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.kernels import JointKernel, Kernel
from bayes_orthant.kernels.bounded import BoundedKernel
from bayes_orthant.kernels.conditions import has_unit_mass, summary_of
from bayes_orthant.sums.matrices import log_own_kernel

_NARROWER = 1e-3


def warn_if_unsound(estimate: KernelEstimate) -> None:
    """The cheap part of `kernels.check` for a user's kernels, and for all kernels their reach."""
    problem, h = estimate.problem, estimate.typical_bandwidths
    if problem.kernel.joint is not None:
        if _is_users(problem.kernel.joint):
            _warn_of_mass(problem.kernel.joint, column_centres(problem), h)
    else:
        for j, factor in enumerate(problem.kernel.factors):
            low, factor = (
                (factor.low, factor.kernel) if isinstance(factor, BoundedKernel) else (0, factor)
            )
            if _is_users(factor):
                _warn_of_mass(factor, column_centres(problem)[j] - low, h[j])
    _warn_of_reach(estimate)


def _is_users(kernel: Kernel | JointKernel) -> bool:
    return not type(kernel).__module__.startswith("bayes_orthant.")


def _warn_of_mass(kernel: Kernel | JointKernel, x: np.ndarray, h: np.ndarray) -> None:
    """At the bandwidth in use and at a narrow one, for which a symmetric kernel is not cut at 0."""
    low = kernel.bandwidth_range[0] if isinstance(kernel, Kernel) else 0
    both = np.array([h, low + _NARROWER * (h - low)])
    with jax.enable_x64(True):
        masses = np.asarray(summary_of(kernel, np.array([x, x]), both).mass)
        is_cut = (
            isinstance(kernel, Kernel)
            and kernel.logpdf(-1e-9 - (kernel.kind != "continuous"), x, h) > -np.inf
        )
    # A mass of 0 means that the kernel does not exist there, which the rows' reach will tell.
    faults = ~has_unit_mass(kernel, masses) & (masses != 0)
    faults[0] &= isinstance(kernel, Kernel) and not (is_cut and masses[0] < 1)
    for k in np.flatnonzero(faults)[:1]:
        size = f"h = {both[k]:.3g}" if both.ndim == 1 else "a small H"
        warn(
            f"The {kernel.name} kernel's mass is not 1: it is {masses[k]:.4g} at the median and "
            f"{size}. So its estimate and its bandwidths are wrong. Look for a missing term in its "
            "logpdf; kernels.check(kernel) says more.",
            BayesOrthantWarning,
        )


def _warn_of_reach(estimate: KernelEstimate) -> None:
    """A row is out of reach if its own kernel is 0 at its own value."""
    problem = estimate.problem
    lost = ~(log_own_kernel(problem.kernel, problem.data, estimate.selection.values) > -np.inf)
    if count := problem.weights[lost].sum():
        warn(
            f"{count:,.0f} of {problem.weights.sum():,.0f} rows are out of the kernel's reach "
            "under these bandwidths, so the estimate is 0 at their values; the first has "
            f"{estimate.schema.describe(problem.data[lost][0])}. Use a smaller bandwidth or "
            "another kernel, such as 'gamma'; zeros may need zeros='atom'.",
            DataWarning,
        )
