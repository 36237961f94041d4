"""What a summary or a report says about an estimate, computed once."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayes_orthant.analyses.diagnostic.diagnosis import Diagnosis
from bayes_orthant.analyses.diagnostic.goodness_of_fit import diagnose, untestable
from bayes_orthant.analyses.diagnostic.null import thinned
from bayes_orthant.analyses.ranking.table import Families, rank
from bayes_orthant.analyses.uncertainty.answers import Answers, answers, numeric_columns
from bayes_orthant.analyses.variability.table import Indexes, indexes
from bayes_orthant.data.weights import SurveyWeights, Weights
from bayes_orthant.errors import BandwidthWarning, OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import fit_named, paper_selector, pose
from bayes_orthant.numerics.arrays import FAILURES
from bayes_orthant.numerics.progress import stage
from bayes_orthant.posterior.check import BandwidthCheck, check_bandwidths

# A check of this size takes seconds.
_DRAWS, _OBSERVATIONS, _CELLS, _GLOBAL_ROWS = 500, 8, 3000, 200


class _Absent(OptionError):
    """A part that does not apply to this estimate; its message needs no preface."""


@dataclass(eq=False)
class Findings:
    """The answers to the usual questions about an estimate, each found when first asked for.

    An answer that cannot be had is None, and `reasons` then has a sentence under its name; so has
    `failures`, unless it simply does not apply. A command that has an answer of its own assigns it.

    >>> import bayes_orthant as bo
    >>> found = Findings(bo.fit([0.2, 0.5, 0.9, 1.4, 2.2, 3.1], bandwidth=0.3), seed=0)
    >>> found.diagnosis, found.reasons["diagnosis"]
    (None, "The estimate has no parametric start, so there is no simple model to test. ...")
    """

    estimate: Estimate
    seed: int
    reasons: dict[str, str] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)

    @cached_property
    def answers(self) -> Answers | None:
        with self._attempt("answers", "Finding the answers"):
            if not numeric_columns(self.estimate):
                raise _Absent("Categories have no mean or quantiles.")
            return answers({"": self.estimate}, self.seed)
        return None

    @cached_property
    def diagnosis(self) -> Diagnosis | None:
        with self._attempt("diagnosis", "Testing the simple model"):
            _require_sample(self.estimate)
            if reason := untestable(self.estimate.data):
                raise _Absent(reason)
            if self.estimate.start is None or not any(self.estimate.start.kinds):
                raise _Absent(
                    "The estimate has no parametric start, so there is no simple model to test. "
                    "Name one, as in start='exponential'."
                )
            diagnosis = diagnose(self.estimate, seed=self.seed)
            _ = diagnosis.gain  # It is found on first use, and may fail.
            return diagnosis
        return None

    @cached_property
    def indexes(self) -> Indexes | None:
        with self._attempt("indexes", "Computing the indexes"):
            _require_sample(est := self.estimate)
            _require_values(est, "The indexes need")
            if not (numeric := numeric_columns(est)):
                raise _Absent("The indexes measure the spread of numbers, not of categories.")
            columns = {est.columns[j]: est.data.values[:, j] for j in numeric}
            weights: Weights
            weights = None if (est.data.weights == 1).all() else est.data.weights
            weights = SurveyWeights(est.data.weights) if est.data.survey else weights
            kinds = [est.kinds[j] for j in numeric]
            return indexes(columns, seed=self.seed, weights=weights, kinds=kinds)
        return None

    @cached_property
    def rankings(self) -> dict[str, Families] | None:
        """The textbook laws of each column of numbers; those of an only one beside the estimate."""
        with self._attempt("rankings", "Ranking the textbook laws"):
            _require_sample(est := self.estimate)
            if len(est.columns) == 1 and numeric_columns(est):
                return {est.columns[0]: rank(est.data, est)}
            found = {}
            for j in numeric_columns(est):
                with suppress(*FAILURES):  # A constant column has no law.
                    found[est.columns[j]] = rank(est.marginal(j).data, None)
            if not found:
                raise _Absent("The textbook laws are for columns of numbers that vary.")
            return found
        return None

    @cached_property
    def check(self) -> BandwidthCheck | None:
        """A short check of a few observations."""
        with self._attempt("check", "Checking the bandwidths"):
            _require_values(self.estimate, "The bandwidths' posterior needs")
            whole = self.estimate.whole
            if not (isinstance(whole, KernelEstimate) and whole.selection.has_prior):
                raise _Absent("The estimate has no Bayesian bandwidths.")
            # These would be about the check's own refit, not about the user's estimate.
            with warnings.catch_warnings(action="ignore", category=BandwidthWarning):
                part, note = _part_to_check(whole, np.random.default_rng(self.seed))
            observations = min(_OBSERVATIONS, int(np.count_nonzero(part.data.weights)))
            result = check_bandwidths(part, _DRAWS, observations=observations, seed=self.seed)
            return replace(result, notes=(note, *result.notes)) if note else result
        return None

    @contextmanager
    def _attempt(self, name: str, work: str) -> Iterator[None]:
        stage(work)
        try:
            yield
        except _Absent as error:
            self.reasons[name] = str(error)
        except FAILURES as error:
            self.reasons[name] = self.failures[name] = f"{work} failed. {error}"


def _require_sample(est: Estimate) -> None:
    if est.is_conditional:
        raise _Absent("A conditional estimate has no sample of its own to compare with a model.")


def _require_values(est: Estimate, who_needs: str) -> None:
    if est.data.limits:
        raise _Absent(f"{who_needs} every value, and some of these are censored or missing.")


def _part_to_check(
    part: KernelEstimate, rng: np.random.Generator
) -> tuple[KernelEstimate, str | None]:
    """The estimate, or its refit to a random part of many rows; and a note."""
    joint = part.selection.scope == "global"
    most = _GLOBAL_ROWS if joint else _CELLS // len(part.columns)
    if len(part.problem.data) <= most:
        return part, None
    data = replace(part.data, weights=thinned(part.data.weights, most, rng))
    problem = pose(data, part.problem.kernel, None).with_start(part.start)
    selector = part.selector or paper_selector(data)
    return replace(fit_named(data, problem, selector, "exact"), normalize=False), (
        f"To save time, the estimate was refitted with {type(selector).__name__} to "
        f"{data.size:,.0f} random observations; check_bandwidths uses them all."
    )
