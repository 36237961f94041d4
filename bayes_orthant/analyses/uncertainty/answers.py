"""The first questions about a column, answered with intervals for one estimate or for groups."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from bayes_orthant.analyses.uncertainty.draws import as_if_complete, has_holes
from bayes_orthant.analyses.uncertainty.intervals import hazard_of, intervals
from bayes_orthant.data.cells import Steps, turnbull
from bayes_orthant.data.options import listing
from bayes_orthant.errors import DataWarning, OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.numerics.axis import Vector

Groups = Mapping[str, Estimate]

MOST_GROUPS = 24
_LEVELS, _LIFETIME_LEVELS = (0.5, 0.9, 0.99), (0.25, 0.5, 0.75, 0.9)
_ROUND = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8])


def as_groups(given: Mapping[object, object]) -> dict[str, Estimate]:
    """Estimates by name, if they can stand side by side."""
    groups = {str(name): est for name, est in given.items() if isinstance(est, Estimate)}
    if len(groups) < len(given) or not 0 < len(groups) <= MOST_GROUPS:
        raise OptionError(
            f"Groups are a dict of 1 to {MOST_GROUPS} different names and their estimates, such "
            "as {'control': fit(a), 'treated': fit(b)}."
        )
    first = next(iter(groups.values()))
    for name, est in groups.items():
        if est.kinds != first.kinds or (len(est.columns) > 1 and est.columns != first.columns):
            raise OptionError(
                f"Group {name!r} has the columns {listing(est.columns)} of kinds "
                f"{listing(est.kinds)}, but the first has {listing(first.columns)} of "
                f"{listing(first.kinds)}. Fit the same columns, and give all the same kinds=."
            )
    if not numeric_columns(first):
        raise OptionError("Groups are compared on numbers. For categories, fit them as one table.")
    return groups


def numeric_columns(est: Estimate) -> list[int]:
    return [j for j, kind in enumerate(est.kinds) if kind != "categorical"]


class _Question(NamedTuple):
    """What is asked of a law, and of the data's step curve, which may not tell."""

    labels: list[str]
    of_law: Callable[[Estimate], float | Vector]
    of_data: Callable[[Steps], float | Vector]


@dataclass(frozen=True, eq=False)
class Scope:
    """The values of which every group's data can tell.

    Attributes:
        entry, cutoff: all answers are for what lies between them.
        last: the earliest end of a follow-up that leaves much to guess; else inf.
        reach: how far follow-up goes, if these are lifetimes; else inf.
    """

    entry: float
    cutoff: float
    last: float
    reach: float

    @staticmethod
    def of(columns: Sequence[Estimate]) -> "Scope":
        seen = [] if columns[0].is_conditional else [c._observed for c in columns if c._observed]
        entry = max((own.entry for own in seen if own.guesses_under), default=0.0)
        guessed = [own for own in seen if own.guesses_past]
        last = min((own.last for own in guessed if own.crowding is None), default=np.inf)
        cutoff = min((own.last for own in guessed if own.crowding is not None), default=np.inf)
        cells = [column.data.recording[0].stated for column in columns]
        ends = [np.where(c.upper < np.inf, c.upper, c.lower).max() for c in cells]
        are_lifetimes = any((c.upper == np.inf).any() for c in cells) and bool(seen)
        return Scope(entry, cutoff, last, min(ends) if are_lifetimes else np.inf)

    @property
    def is_conditional(self) -> bool:
        return self.entry > 0 or self.cutoff < np.inf

    def survival(self, law: Estimate, x: Vector) -> Vector:
        if not self.is_conditional:
            return law.sf(x)
        entering, leaving = law.sf([self.entry or -1, self.cutoff])
        return ((law.sf(x) - leaving) / (entering - leaving)).clip(0)

    def quantiles(self, levels: Vector, law: Estimate) -> Vector:
        if not self.is_conditional:
            return law.ppf(levels)
        return law.isf(np.interp(levels, [0, 1], law.sf([self.entry or -1, self.cutoff])))

    def mean(self, law: Estimate) -> float | np.ndarray:
        if not self.is_conditional and self.last == np.inf:
            return law.mean()
        low = np.nextafter(self.entry, np.inf) if self.entry else None
        return law.expect(partial(np.minimum, self.last), low, self.cutoff, conditional=True)

    def questions(self, columns: Sequence[Estimate]) -> list[_Question]:
        label = "mean" if self.last == np.inf else f"restricted mean to {self.last:g}"
        levels = np.array(_LEVELS if self.reach == np.inf else _LIFETIME_LEVELS)
        levels = levels[np.max([self.quantiles(levels, c) for c in columns], axis=0) <= self.last]
        names = ["median" if level == 0.5 else f"{level} quantile" for level in levels]
        times = self._times(columns) if self.reach < np.inf else np.empty(0)
        found = [
            _Question([label], self.mean, partial(_step_mean, self.last)),
            _Question(names, partial(self.quantiles, levels), partial(_step_quantiles, levels)),
            _Question(
                [f"survival at {t:g}" for t in times],
                partial(self.survival, x=times),
                partial(_step_survival, times),
            ),
            _Question(
                [f"hazard at {t:g}" for t in times],
                partial(hazard_of, times),
                lambda _: np.nan * times,
            ),
        ]
        return [question for question in found if question.labels]

    def steps(self, column: Estimate) -> Steps:
        """The data's own curve, of what lies between the entry and the cutoff."""
        steps = turnbull(column.data.recording[0].stated, tolerance=1e-6)
        kept = ((steps.upper > self.entry) | (self.entry == 0)) & (steps.lower <= self.cutoff)
        masses = steps.masses[kept]
        return Steps(steps.lower[kept], steps.upper[kept], masses / masses.sum())

    def _times(self, columns: Sequence[Estimate]) -> Vector:
        """Round times by which a quarter, a half and nine tenths of the rows had left."""
        cells = columns[0].data.recording[0].stated
        weights = cells.weights * ((cells.lower > self.entry) & (cells.lower <= self.reach))
        if not weights.any():
            return np.empty(0)
        times = np.quantile(cells.lower, [0.25, 0.5, 0.9], weights=weights, method="inverted_cdf")
        units = 10 ** np.floor(np.log10(times))
        times = units * _ROUND[np.searchsorted(_ROUND, times / units * (1 + 1e-9), "right") - 1]
        times = np.floor(times) if columns[0].kinds == ("count",) else times
        return np.unique(times[times > self.entry])


def _step_mean(last: float, steps: Steps) -> float:
    """NaN unless the data place all of it."""
    low, high = (steps.masses @ np.minimum(ends, last) for ends in (steps.lower, steps.upper))
    return low if high <= low * (1 + 1e-3) else np.nan


def _step_quantiles(levels: Vector, steps: Steps) -> Vector:
    k = np.searchsorted(np.cumsum(steps.masses)[:-1], levels - 1e-9)
    return np.where(steps.lower[k] == steps.upper[k], steps.lower[k], np.nan)


def _step_survival(t: Vector, steps: Steps) -> Vector:
    straddled = (steps.lower < t[:, None]) & (t[:, None] < steps.upper) & (steps.masses > 1e-6)
    return np.where(straddled.any(axis=1), np.nan, steps.sf(t))


@dataclass(frozen=True, eq=False)
class Answers:
    """The estimates' answers with their 95% intervals.

    Attributes:
        table: a row for each column, answer and group; `data` is the data's own value, or NaN.
        differences: the same for each later group less the first.
        notes: what the answers are conditional on, and what is left out.
    """

    table: pd.DataFrame
    differences: pd.DataFrame
    notes: tuple[str, ...]


def answers(groups: Groups, seed: int) -> Answers:
    """The mean and quantiles of each column of numbers; for lifetimes, survival and hazard too."""
    names, first = list(groups), next(iter(groups.values()))
    rows, differences, notes = [], [], []
    for j in numeric_columns(first):
        columns = [est.marginal(j) for est in groups.values()]
        # The scope keeps to what the data can tell, and the notes say so.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            scope = Scope.of(columns)
            questions = scope.questions(columns)
            found = _with_limits(questions, columns, seed)
        labels = [label for question in questions for label in question.labels]
        own = np.transpose(
            [
                np.hstack([q.of_data(steps) for q in questions])
                for steps in map(scope.steps, columns)
            ]
        )
        own[:, [column.is_conditional for column in columns]] = np.nan
        for label, values, of_data in zip(labels, found, own, strict=True):
            key = first.columns[j], label
            rows += [
                (*key, name, *value, datum)
                for name, value, datum in zip(names, values, of_data, strict=False)
            ]
            later = zip(names[1:], values[len(names) :], strict=True)
            differences += [(*key, name, *value) for name, value in later]
        notes += _notes(scope, columns)
    heads = ["column", "answer", "group", "estimate", "lower", "upper"]
    tables = pd.DataFrame(rows, columns=[*heads, "data"]), pd.DataFrame(differences, columns=heads)
    return Answers(*tables, tuple(dict.fromkeys(notes)))


def _with_limits(
    questions: Sequence[_Question], columns: Sequence[Estimate], seed: int
) -> Float[np.ndarray, "questions groups+differences 3"]:
    def answer(*laws: Estimate) -> np.ndarray:
        values = np.transpose([np.hstack([q.of_law(law) for q in questions]) for law in laws])
        # A named estimator's mean may be infinite.
        return np.hstack([values, values[:, 1:] - np.minimum(values[:, :1], 1e308)])

    if any(column.is_conditional for column in columns):
        return answer(*columns)[..., None] * [1, np.nan, np.nan]
    stand_ins = [as_if_complete(column) if has_holes(column) else column for column in columns]
    found, value = intervals(stand_ins, of=answer, seed=seed), answer(*columns)
    return np.stack([value, np.fmin(found.lower, value), np.fmax(found.upper, value)], axis=-1)


def _notes(scope: Scope, columns: Sequence[Estimate]) -> list[str]:
    notes = []
    if scope.entry:
        notes.append(
            f"No value up to {scope.entry:g} could be seen, so all answers are for those above it."
        )
    if scope.cutoff < np.inf:
        notes.append(
            f"No value over {scope.cutoff:g} could be seen, so all answers are for those up to it."
        )
    if scope.last < np.inf:
        notes.append(
            f"The data say nothing past {scope.last:g}, so the mean and later quantiles would be "
            f"guesses. The restricted mean counts greater values as {scope.last:g}."
        )
    if any(column.is_conditional for column in columns):
        notes.append("A conditional's intervals take many refits: ask bo.intervals for them.")
    elif any(map(has_holes, columns)):
        notes.append(
            "Where cells are missing, the data's own figures are of those that were seen, and the "
            "intervals are rough. bo.intervals gives sounder ones, by many refits."
        )
    return notes
