"""What a summary or a report says about an estimate, computed once."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from bayes_orthant.data.options import generator
from bayes_orthant.diagnostic.diagnosis import Diagnosis
from bayes_orthant.diagnostic.goodness_of_fit import diagnose
from bayes_orthant.diagnostic.null import subsample, whole_counts
from bayes_orthant.errors import BandwidthWarning, OptionError
from bayes_orthant.estimate.base import Derived, Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import fit_named, paper_selector, pose
from bayes_orthant.estimate.parts import bayesian_part, kernel_part, require_estimate
from bayes_orthant.numerics.arrays import FAILURES
from bayes_orthant.posterior.check import BandwidthCheck, check_bandwidths
from bayes_orthant.variability import Indexes, indexes

T = TypeVar("T")

# A check of this size takes seconds.
_DRAWS, _OBSERVATIONS, _CELLS, _GLOBAL_ROWS = 500, 8, 3000, 200


@dataclass(frozen=True, eq=False)
class Findings:
    """The answers to the usual questions about an estimate.

    Attributes:
        diagnosis, indexes, check: each None if it could not be had, or was not asked for.
        reasons: for each of those three names that is None, a sentence that says why.
        seed: the seed that each was given.
    """

    diagnosis: Diagnosis | None
    indexes: Indexes | None
    check: BandwidthCheck | None
    reasons: Mapping[str, str]
    seed: int | None = None


def gather(est: Estimate, *, seed: Any = None, check: bool | BandwidthCheck = True) -> Findings:
    """Diagnose the estimate's start, find its data's indexes, and check its bandwidths.

    Args:
        check: True for a short check of a few observations, False for none, or one already made.

    >>> import bayes_orthant as bo
    >>> found = gather(bo.fit([0.2, 0.5, 0.9, 1.4, 2.2, 3.1], bandwidth=0.3), check=False)
    >>> found.diagnosis, found.reasons["diagnosis"]
    (None, 'The estimate has no parametric start, so there is no simple model to test.')
    """
    require_estimate(est)
    rng = generator(seed)
    # Always a number, so that the report can say how to make it again.
    seed = int(seed if isinstance(seed, int | np.integer) else rng.integers(10**6))
    reasons: dict[str, str] = {}

    def attempt(name: str, lead: str, find: Callable[[], T]) -> T | None:
        try:
            return find()
        except FAILURES as error:
            reasons[name] = str(error) if isinstance(error, _Absent) else f"{lead} {error}"
            return None

    return Findings(
        attempt("diagnosis", "The simple model could not be tested.", lambda: _diagnose(est, seed)),
        attempt("indexes", "The indexes could not be computed.", lambda: _indexes(est, seed)),
        attempt("check", "The bandwidths could not be checked.", lambda: _check(est, seed, check)),
        reasons,
        seed,
    )


class _Absent(OptionError):
    """A part that does not apply to this estimate; its message needs no preface."""


def _diagnose(est: Estimate, seed: Any) -> Diagnosis:
    _require_sample(est)
    if est.start is None or not any(est.start.kinds):
        raise _Absent("The estimate has no parametric start, so there is no simple model to test.")
    diagnosis = diagnose(est, seed=seed)
    _ = diagnosis.gain  # It is found on first use, and may fail.
    return diagnosis


def _indexes(est: Estimate, seed: Any) -> Indexes:
    _require_sample(est)
    numeric = [j for j, kind in enumerate(est.kinds) if kind != "categorical"]
    if not numeric:
        raise _Absent("The indexes measure the spread of numbers, and these data are categories.")
    columns = {est.columns[j]: est.data.values[:, j] for j in numeric}
    weights = None if (est.data.weights == 1).all() else est.data.weights
    return indexes(columns, seed=seed, weights=weights, kinds=[est.kinds[j] for j in numeric])


def _require_sample(est: Estimate) -> None:
    if isinstance(est, Derived) and est.is_conditional:
        raise _Absent("A conditional estimate has no sample of its own to compare with a model.")


def _check(est: Estimate, seed: Any, check: bool | BandwidthCheck) -> BandwidthCheck:
    if isinstance(check, BandwidthCheck):
        return check
    if not check:
        raise _Absent("The bandwidths were not checked.")
    part = kernel_part(est)
    joint = part.selection.priors is not None and part.selection.scope == "global"
    most = _GLOBAL_ROWS if joint else _CELLS // len(part.columns)
    with warnings.catch_warnings():
        # These would be about the check's own refit, not about the user's estimate.
        warnings.simplefilter("ignore", BandwidthWarning)
        if len(part.problem.data) > most:
            part, note = _on_fewer_rows(part, most, generator(seed))
        else:
            part, note = bayesian_part(est, refit=True)
    observations = min(_OBSERVATIONS, int(np.count_nonzero(part.data.weights)))
    result = check_bandwidths(part, draws=_DRAWS, observations=observations, seed=seed)
    return replace(result, notes=(note, *result.notes)) if note else result


def _on_fewer_rows(
    part: KernelEstimate, most: int, rng: np.random.Generator
) -> tuple[KernelEstimate, str | None]:
    """The same kernel and start with Bayesian bandwidths, on a random part of the data."""
    chosen = subsample(whole_counts(part.data.weights, rng), most, rng)
    data = replace(part.data, weights=np.bincount(chosen, minlength=len(part.data.values)) * 1.0)
    start = None if part.start is None else part.start.as_known()
    problem = replace(pose(data, part.problem.kernel, start), start=part.start)
    selector = paper_selector(data) if part.selection.priors is None else part.selector
    return replace(fit_named(data, problem, selector, "exact"), normalize=False), (
        f"To save time, the kernel part was refitted with {type(selector).__name__} to "
        f"{data.size:,.0f} random observations; check_bandwidths uses them all."
    )
