"""Candidates for the average, and their contest for its weights."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_orthant.auto.average import Member
from bayes_orthant.auto.tails import Tail
from bayes_orthant.auto.tuning import TUNING, Tuning
from bayes_orthant.data.cells import Cells
from bayes_orthant.data.sample import Sample
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.starts import Start

FAMILIAR = {
    "continuous": ("exponential", "gamma", "lognormal", "weibull"),
    "count": ("poisson", "negative_binomial"),
}
_STACKING_STEPS = 300
# A score that is within √n times this many nats of its estimate's likelihood stands.
_TOLERANCE = 0.01
# After this many rejected averages the next candidates are no likelier to pass.
_MOST_REJECTIONS = 3


@dataclass(frozen=True, eq=False)
class Candidate:
    """An estimate that is made only if it earns a weight.

    Attributes:
        logs: its log likelihood of each scored row; in a table, with that row left out.
        penalty: nats for what `logs` overstates, such as parameters fitted to all rows.
        has_pole: whether its density is infinite at 0.
        optimism: how much lower each of `logs` is with its row left out.
        charges: further nats, as multiples of the fields of `Tuning`, which is tuned from them.
        follows_peaks: whether it keeps a share of the weight when another wins on the tails.
        approximates: the cells of `logs`, if those come from a quick quadrature and not from the
            estimate itself.
    """

    logs: Float[np.ndarray, " rows"]
    build: Callable[[], Member]
    penalty: float = 0.0
    has_pole: bool = False
    optimism: Float[np.ndarray, " rows"] | float = 0.0
    charges: Mapping[str, float] = field(default_factory=dict)
    follows_peaks: bool = False
    approximates: Cells | None = None

    @cached_property
    def cost(self) -> float:
        """The penalty and the charges together."""
        return self.penalty + sum(getattr(TUNING, name) * n for name, n in self.charges.items())

    @cached_property
    def member(self) -> Member:
        return self.build()


def best(candidates: Sequence[Candidate], counts: Float[np.ndarray, " rows"]) -> Candidate:
    """The highest score; the first of those that differ only in their last digits."""
    return candidates[int(np.argmax(scores(candidates, counts).round(6)))]


def scores(
    candidates: Sequence[Candidate], counts: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " candidates"]:
    """Penalised log likelihoods, where each row is seen `counts` times."""
    return _relative_logs(candidates, counts) @ counts


def _relative_logs(
    candidates: Sequence[Candidate], counts: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, "candidates rows"]:
    """Log likelihoods with the penalties spread over the rows.

    Each is taken relative to the best on its row, and bounded below: that one lone point is far
    from the rest counts against a candidate, but not without limit.
    """
    logs = np.array([candidate.logs - candidate.optimism for candidate in candidates])
    logs = np.where(logs < np.inf, logs, -np.inf).clip(-1e300)
    logs = np.maximum(logs - logs.max(axis=0), -TUNING.worst_loss)
    return logs - np.array([candidate.cost for candidate in candidates])[:, None] / counts.sum()


def stacking_weights(
    candidates: Sequence[Candidate], counts: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " candidates"]:
    """The weights whose average has the best penalised likelihood, by EM."""
    densities = np.exp(_relative_logs(candidates, counts))
    weights = np.full(len(candidates), 1 / len(candidates))
    for _ in range(_STACKING_STEPS):
        weights *= densities @ (counts / (weights @ densities)) / counts.sum()
    return weights


def tempered_weights(
    candidates: Sequence[Candidate], counts: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " candidates"]:
    """Weights in proportion to exp(score / temperature), with a share for the splines."""
    poles = np.array([candidate.has_pole for candidate in candidates])
    splines = np.array([candidate.follows_peaks for candidate in candidates])
    return temper(scores(candidates, counts), poles, splines, TUNING)


def temper(
    values: Float[np.ndarray, "*samples k"],
    poles: Bool[np.ndarray, "*samples k"],
    splines: Bool[np.ndarray, "*samples k"],
    tuning: Tuning,
) -> Float[np.ndarray, "*samples k"]:
    """`tempered_weights` from the candidates' scores and poles.

    However small its weight, a pole at 0 makes the whole average infinite there. So such
    candidates count only if one of them wins.
    """

    def top(some: np.ndarray | bool) -> np.ndarray:
        return np.max(values, axis=-1, keepdims=True, where=some, initial=-1e300)

    def softmax(some: np.ndarray | bool) -> np.ndarray:
        weights = np.exp(np.where(some, values - top(some), -np.inf) / tuning.temperature)
        return weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1)

    values = np.where(poles & (top(poles) < top(~poles)), -np.inf, values)
    share = tuning.spline_share * np.exp((top(splines) - top(True)) / tuning.spline_lag)
    weights = softmax(True) + share * softmax(splines)
    return weights / weights.sum(axis=-1, keepdims=True)


def heaviest(
    weights: Float[np.ndarray, " candidates"],
) -> tuple[Int[np.ndarray, " members"], Float[np.ndarray, " members"]]:
    """The positions of the weights that matter, heaviest first, and those weights summing to 1."""
    order = np.argsort(-weights.round(9), kind="stable")[: TUNING.most_components]
    order = order[weights[order] >= min(TUNING.least_weight, weights.max())]
    shares = np.minimum.accumulate(weights[order])  # Ties may differ in their last digits.
    return order, shares / shares.sum()


class Source(ABC):
    """What makes the candidates for one column or for a table.

    Attributes:
        binned: whether kernel estimates evaluate many points by interpolation.
    """

    binned: bool

    @property
    @abstractmethod
    def counts(self) -> Float[np.ndarray, " rows"]:
        """How many observations each scored row is worth."""

    @property
    @abstractmethod
    def tails(self) -> Sequence[Tail | None]:
        """Each column's largest values, if it is continuous and has no upper end."""

    @abstractmethod
    def candidates(self) -> list[Candidate]: ...

    @abstractmethod
    def best_start(self) -> Start | None: ...

    @abstractmethod
    def best_kernel(self) -> KernelEstimate: ...

    @property
    def completed(self) -> Sample | None:
        """Where cells are hidden, the table with them filled in."""
        return None

    def weigh(self, candidates: Sequence[Candidate]) -> Float[np.ndarray, " candidates"]:
        return stacking_weights(candidates, self.counts)

    def understudies(self) -> list[Candidate]:
        """Candidates that are worth their cost only once an average has been rejected."""
        return []

    def last_resort(self, attempt: int) -> Candidate | None:
        """A rough estimate that keeps close to the data, the closer the later the attempt."""
        return None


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
        for winner in self.winners:
            if winner.approximates is None:
                continue
            logs = winner.member.law.log_likelihoods(replace(winner.approximates, high=np.inf))
            logs = np.where(np.isnan(logs), -np.inf, logs)
            errors = logs.clip(-1e300, 1e300) - winner.logs.clip(-1e300, 1e300)
            error = errors.clip(-TUNING.worst_loss, TUNING.worst_loss) @ counts
            if not abs(error) <= _TOLERANCE * np.sqrt(counts.sum()):
                true = replace(winner, logs=logs, approximates=None)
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
