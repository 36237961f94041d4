"""Candidates that compete for the weights of an average, and what becomes of those at fault."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from jaxtyping import Float

from bayes_orthant.auto.average import Member
from bayes_orthant.auto.candidates import Candidate, heaviest
from bayes_orthant.auto.tuning import TUNING
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.starts import Start

# A score that is within √n times this many nats of its estimate's likelihood stands.
_TOLERANCE = 0.01
# After this many rejected averages the next candidates are no likelier to pass.
_MOST_REJECTIONS = 3


class Source(Protocol):
    """What makes the candidates for one column or for a table."""

    @property
    def binned(self) -> bool:
        """Whether kernel estimates evaluate many points by interpolation."""

    @property
    def counts(self) -> Float[np.ndarray, " rows"]:
        """How many observations each scored row is worth."""

    def candidates(self) -> list[Candidate]: ...

    def weigh(self, candidates: Sequence[Candidate]) -> Float[np.ndarray, " candidates"]: ...

    def log_likelihoods(self, member: Member) -> Float[np.ndarray, " rows"]:
        """What an approximate candidate's `logs` stand for."""

    def understudies(self) -> list[Candidate]:
        """Candidates that are worth their cost only once an average has been rejected."""

    def last_resort(self, attempt: int) -> Candidate | None:
        """A rough estimate that keeps close to the data, the closer the later the attempt."""

    def best_start(self) -> Start | None: ...

    def best_kernel(self) -> KernelEstimate: ...


@dataclass(frozen=True, eq=False)
class Contest:
    """The candidates that are still in the running."""

    source: Source
    candidates: list[Candidate]
    rejections: int = 0

    @cached_property
    def winners(self) -> dict[Candidate, float]:
        """Those that earn a weight, heaviest first."""
        order, weights = heaviest(self.source.weigh(self.candidates))
        return {self.candidates[k]: weight for k, weight in zip(order, weights, strict=True)}

    def rescored(self) -> "Contest | None":
        """With the true score of a winner whose estimate does not bear out its own, if any."""
        counts = self.source.counts
        for winner in (winner for winner in self.winners if winner.approximate):
            logs = self.source.log_likelihoods(winner.member)
            errors = logs.clip(-1e300, 1e300) - winner.logs.clip(-1e300, 1e300)
            error = errors.clip(-TUNING.worst_loss, TUNING.worst_loss) @ counts
            if not abs(error) <= _TOLERANCE * np.sqrt(counts.sum()):
                true = replace(winner, logs=logs, approximate=False)
                vars(true)["member"] = winner.member
                return replace(
                    self, candidates=[true if c is winner else c for c in self.candidates]
                )
        return None

    def without(self, at_fault: Sequence[Candidate]) -> "Contest | None":
        """The next to try after a rejection; None if nothing is left."""
        rest = [candidate for candidate in self.candidates if candidate not in at_fault]
        rest += [] if self.rejections else self.source.understudies()
        if rest and self.rejections + 1 < _MOST_REJECTIONS:
            return Contest(self.source, rest, self.rejections + 1)
        rejections = max(self.rejections + 1, _MOST_REJECTIONS)
        rough = self.source.last_resort(rejections - _MOST_REJECTIONS)
        return Contest(self.source, [rough], rejections) if rough else None
