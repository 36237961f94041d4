"""The global bandwidth with the least squared error, which only a simulation can know."""

import warnings
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from bayes_orthant.analyses.simulation.truth import Truth
from bayes_orthant.bandwidth.limits import scaled_bandwidths, search_range
from bayes_orthant.errors import BayesOrthantWarning, OptionError
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.fitting import fit
from bayes_orthant.kernels.registry import joint_kernel

_RUNGS, _SECTIONS, _SWEEPS = 24, 10, 3
_GOLDEN = (3 - 5**0.5) / 2

Errors = Callable[[Float[np.ndarray, "k d"]], Float[np.ndarray, " k"]]


def ladder_for(options: Mapping[str, object], truth: Truth, n: int) -> Float[np.ndarray, "rungs d"]:
    """Bandwidths from a twelfth of the rule of thumb's width to wider than the data."""
    if joint_kernel(options.get("kernel")) is not None:
        raise OptionError("The oracle chooses one bandwidth a column, not a matrix.")
    sample = truth.sample(np.random.default_rng(0), n)
    kept = {
        name: options[name] for name in ("kernel", "kinds", "bounds", "zeros") if name in options
    }
    plain = {"kinds": list(truth.kinds), **kept, "bandwidth": 1e-3, "normalize": False}
    with warnings.catch_warnings(action="ignore", category=BayesOrthantWarning):
        estimate = fit(sample, **plain)  # type: ignore[arg-type]
    assert isinstance(estimate, KernelEstimate)
    problem = estimate.problem
    (low, high), narrow = search_range(problem), scaled_bandwidths(problem, np.array([1 / 12]))[0]
    return np.geomspace(np.where(problem.kernel.continuous, narrow, low), high, _RUNGS)


def least(
    errors: Errors, ladder: Float[np.ndarray, "rungs d"], count: int
) -> Float[np.ndarray, "k d"]:
    """For each of so many samples, the h of least error: the best rung, then column by column."""
    logs, d = np.log(ladder), ladder.shape[1]

    def at(t: np.ndarray) -> np.ndarray:
        return np.fmin(errors(np.exp(t)), np.inf)

    scan = np.array([at(np.tile(rung, (count, 1))) for rung in logs])
    best, value, step = logs[scan.argmin(axis=0)], scan.min(axis=0), logs[1] - logs[0]
    # In several columns the rung is only a compromise, so the first sweep looks further.
    for reach in [1] if d == 1 else 4.0 / 2 ** np.arange(_SWEEPS):
        for c in range(d):
            low, high = (
                np.clip(best[:, c] + side * reach * step[c], *logs[[0, -1], c]) for side in (-1, 1)
            )
            for _ in range(_SECTIONS):
                here, trial = best[:, c].copy(), best.copy()
                upward = high - here > here - low
                trial[:, c] += _GOLDEN * (np.where(upward, high, low) - here)
                better = (found := at(trial)) < value
                worse = np.where(better, here, trial[:, c])
                low, high = np.where(better == upward, (worse, high), (low, worse))
                best, value = np.where(better[:, None], trial, best), np.minimum(found, value)
    return np.exp(best)
