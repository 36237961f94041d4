"""From candidates to the average that is returned: two checks keep it near its data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Protocol

import numpy as np
from jaxtyping import Float

from bayes_orthant.auto.average import Member
from bayes_orthant.auto.candidates import Candidate, heaviest
from bayes_orthant.auto.recording import with_heaps_spread
from bayes_orthant.auto.tuning import TUNING
from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.data.cells import Cells, exact_cells
from bayes_orthant.data.rows import tally
from bayes_orthant.data.sample import Sample
from bayes_orthant.laws.base import Law

# The 1% point of √n times Kolmogorov's distance, and the slack for what smoothing rightly moves.
KOLMOGOROV, _SLACK = 1.63, 0.02
_STRICT = 1.4  # under that point, since the probes may miss the worst place
_PROBES = 40
_ROUNDS = 3
_FINENESSES = (0.2, 0.6, 2.0)  # of the last resorts
# Past this many rows, draws from a table's estimate are quicker than its distribution functions.
_DRAWS = 4_000
# A score that is within √n times this many nats of its estimate's likelihood stands.
_TOLERANCE = 0.01

Weigh = Callable[[Sequence[Candidate]], Float[np.ndarray, " candidates"]]


class Source(Protocol):
    """What made one column's candidates."""

    @property
    def problem(self) -> Problem: ...
    @property
    def counts(self) -> Float[np.ndarray, " rows"]: ...
    def log_likelihoods(self, member: Member) -> Float[np.ndarray, " rows"]: ...
    def last_resort(self, fineness: float) -> Member | None: ...


def checked_average(
    candidates: Sequence[Candidate],
    weigh: Weigh,
    sample: Sample,
    source: Source | None = None,
    strict: bool = False,
) -> tuple[Float[np.ndarray, " members"], tuple[Member, ...], str | None]:
    """The weights and members, heaviest first, of the best average that the data do not reject.

    While some margin's cdf is plainly rejected, the members at fault give way to the next
    candidates, and at last to the source's last resorts. If none will do, the closest average is
    returned with a complaint. A `strict` check allows no slack before it moves on.
    """
    if source is not None and sample.censored is None:  # Its rows are already in order.
        sample = replace(sample, values=source.problem.data, weights=source.problem.weights)
    tests = [
        MarginTest.of(sample, column)
        for column, kind in enumerate(sample.schema.kinds)
        if kind != "categorical"
    ]
    by_draws = len(sample.schema.kinds) > 1 and len(sample.values) > _DRAWS
    limit = _SLACK + KOLMOGOROV * np.sqrt(1 / sample.size + by_draws / _DRAWS)
    aim = _STRICT / np.sqrt(sample.size) if strict else limit

    @cache
    def tails(member: Member) -> list[np.ndarray]:
        return _survival_functions(member.law, tests, by_draws)

    def distances(weights: np.ndarray, members: Sequence[Member]) -> list[float]:
        columns = zip(tests, *map(tails, members), strict=True)
        return [test.distance(weights @ np.array(each)) for test, *each in columns]

    built: dict[Candidate, Member] = {}
    attempts: list[tuple] = []
    remaining, finenesses, one = list(candidates), list(_FINENESSES), np.ones(1)
    while True:
        if remaining and len(attempts) < _ROUNDS:
            weights, chosen = _confirmed(remaining, weigh, built, source)
            members = tuple(built[candidate] for candidate in chosen)
        elif source and finenesses and (rough := source.last_resort(finenesses.pop(0))):
            weights, members = one, (rough,)
        else:
            break
        apart = distances(weights, members)
        if max(apart, default=0) <= aim:
            return weights, members, None
        attempts.append((max(apart), tests[np.argmax(apart)].column, weights, members))
        at_fault = [c for c in chosen if max(distances(one, [built[c]])) > aim] or chosen
        remaining = [candidate for candidate in remaining if candidate not in at_fault]

    distance, column, weights, members = min(attempts, key=lambda attempt: attempt[0])
    complaint = (
        f"No candidate fits column {sample.schema.names[column]!r}: the best cdf is "
        f"{distance:.2f} from the data's, where chance explains {limit:.2f}. Look at bo.plot(est) "
        "for codes, piles or mixed units."
    )
    return weights, members, complaint if distance > limit else None


def _confirmed(
    candidates: list[Candidate], weigh: Weigh, built: dict[Candidate, Member], source: Source | None
) -> tuple[Float[np.ndarray, " members"], list[Candidate]]:
    """Build the candidates that earn a weight, each with the score of the estimate that it built.

    Scores come from quick quadratures. One that its estimate does not bear out is corrected in
    `candidates`, and the weights are found again.
    """
    while True:
        order, weights = heaviest(weigh(candidates))
        for k in order:
            if (candidate := candidates[k]) in built:
                continue
            built[candidate] = member = candidate.build()
            if source is None or candidate.form == "start":  # A family is scored by its own law.
                continue
            logs = source.log_likelihoods(member)
            errors = (logs.clip(-1e300, 1e300) - candidate.logs.clip(-1e300, 1e300)).clip(
                -TUNING.worst_loss, TUNING.worst_loss
            )
            if not abs(errors @ source.counts) <= _TOLERANCE * np.sqrt(source.counts.sum()):
                candidates[k] = replace(candidate, logs=logs)
                built[candidates[k]] = member
                break
        else:
            return weights, [candidates[k] for k in order]


@dataclass(frozen=True, eq=False)
class MarginTest:
    """Kolmogorov's distance for one column's cells, at values x of evenly spread rank.

    It compares the share of rows above x, with a cell that straddles x shared out by the law, to
    the share that the law expects given the rows' entries. For exact values that is the distance
    of the cdf from [F_n(x−), F_n(x)].
    """

    column: int
    x: Float[np.ndarray, " probes"]
    cells: Cells

    @staticmethod
    def of(sample: Sample, column: int) -> "MarginTest":
        if sample.censored is not None:
            cells = sample.cells().distinct()
        else:
            cells = exact_cells(*tally(sample.values[:, column], sample.weights))
        if sample.censored is None and sample.schema.kinds[column] == "continuous":
            x, counts, cells = cells.lower, cells.weights, with_heaps_spread(cells)
        else:
            limits = np.append(cells.lower, cells.upper)
            x, counts = tally(limits, np.tile(cells.weights, 2) * (limits < np.inf))
        through = np.cumsum(counts) / counts.sum()
        probes = x[np.searchsorted(through, (np.arange(_PROBES) + 0.5) / _PROBES)]
        return MarginTest(column, np.union1d(probes, [cells.entry.min(), x[0], x[-1]]), cells)

    def distance(self, survival: Float[np.ndarray, " probes"]) -> float:
        cells, x, cut = self.cells, self.x, ~self.cells.exact

        def at(limits: np.ndarray) -> np.ndarray:
            known = np.where(limits > 0, np.interp(limits, x, survival), 1)
            return np.where(limits < np.inf, known, 0)

        # The exact rows are in order.
        values, counts = cells.lower[~cut], cells.weights[~cut]
        beyond = np.append(np.cumsum(counts[::-1])[::-1], 0)
        least, most = (beyond[np.searchsorted(values, x, side)] for side in ("right", "left"))
        expected = survival * cells.weights.sum()
        if cells.entry.any():
            seen = np.maximum(at(cells.entry), 1e-300)
            expected = np.minimum(survival[:, None] / seen, 1) @ cells.weights
        if cut.any():
            lower, upper = at(cells.lower[cut]), at(cells.upper[cut])
            above = ((survival[:, None] - upper) / np.maximum(lower - upper, 1e-300)).clip(0, 1)
            above = np.where(
                x[:, None] <= cells.lower[cut], 1, above * (x[:, None] < cells.upper[cut])
            )
            expected = expected - above @ cells.weights[cut]
        outside = np.maximum(least - expected, expected - most) / cells.weights.sum()
        return float(np.nan_to_num(outside, nan=1.0).max(initial=0))


def _survival_functions(law: Law, tests: list[MarginTest], by_draws: bool) -> list[np.ndarray]:
    if by_draws:
        draws = law.sample(np.random.default_rng(0), _DRAWS)
        return [np.mean(draws[:, test.column, None] > test.x, axis=0) for test in tests]
    margins = [law if law.dimension == 1 else law.marginal((test.column,)) for test in tests]
    return [
        margin.probability(test.x[:, None], above=True)
        for margin, test in zip(margins, tests, strict=True)
    ]
