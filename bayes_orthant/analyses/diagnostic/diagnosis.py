"""The result of `diagnose`, and its reading in plain words."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bayes_orthant.data.sample import Sample
from bayes_orthant.starts import Start

Verdict = Literal["parametric", "semiparametric", "nonparametric"]

LEVEL = 0.05
PAPER_LIMIT = 1.96


class Departure(NamedTuple):
    """A range of one column in which the data and the start disagree.

    Attributes:
        column: its name.
        where: the range, in words, such as "from 2 to 5".
        observed, expected: how many observations lie there, and how many the start expects.
    """

    column: str
    where: str
    observed: float
    expected: float


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """Whether a parametric start describes the data, and where it does not.

    Attributes:
        data: the sample.
        start: the start that was tested.
        log_weight: the log of the raw estimate over the start at each observation.
        band: lower and upper limits for `log_weight`. If the start is right, all
            the observations lie within them in 95% of samples.
        p_value: of the hypothesis that the start is right, by parametric bootstrap.
        replicates: how many bootstrap samples stand behind `p_value` and `band`.
        departures: the ranges of single columns where the start fails most, worst first.
        notes: sentences on how the test was made.
    """

    data: Sample
    start: Start
    log_weight: Float[np.ndarray, " n"]
    band: Float[np.ndarray, "n 2"]
    p_value: float
    _find_gain: Callable[[], float]
    replicates: int
    departures: tuple[Departure, ...] = ()
    notes: tuple[str, ...] = ()

    @cached_property
    def gain(self) -> float:
        """The leave-one-out log likelihood, in nats, that the start adds to a kernel estimate."""
        return self._find_gain()

    @property
    def outside(self) -> Bool[np.ndarray, " n"]:
        """Whether each observation's log weight is outside the band."""
        beyond = (self.log_weight < self.band[:, 0]) | (self.log_weight > self.band[:, 1])
        return beyond & (self.data.weights > 0)

    @property
    def verdict(self) -> Verdict:
        """Parametric unless rejected at 5%; then semiparametric if the start has a gain."""
        if self.p_value > LEVEL:
            return "parametric"
        return "semiparametric" if self.gain > 0 else "nonparametric"

    @property
    def percent_inside(self) -> float:
        """The percentage of observations whose log weight is within ±1.96."""
        inside = np.abs(self.log_weight) <= PAPER_LIMIT
        return float(100 * np.average(inside, weights=self.data.weights))

    @property
    def paper_verdict(self) -> Verdict:
        """The paper's rule: nonparametric under 5% inside, parametric over 95%."""
        if self.percent_inside < 5:
            return "nonparametric"
        return "parametric" if self.percent_inside > 95 else "semiparametric"

    def finding(self) -> str:
        """Two or three plain sentences: whether the simple model would do, and where it fails."""
        model, p = f"The simple {self.start.name} model", f"p = {self.p_value:.2g}"
        if self.verdict == "parametric":
            return (
                f"{model} would do: the data differ from it no more than chance explains ({p}). "
                f"Any misfit is too small for {self.data.size:,.0f} observations to reveal."
            )
        advice = {
            "semiparametric": "It still helps as a first guess for the data to correct",
            "nonparametric": "It is no help even as a first guess, so let the data set the shape",
        }
        return f"{model} does not fit these data ({p}). {self._where()} {advice[self.verdict]}."

    def __repr__(self) -> str:
        rows = (f"  {label}: {value}" for label, value in self._rows())
        notes = (f"  {note}" for note in self.notes)
        return "\n".join([f"Verdict: {self.verdict}", self.finding(), *rows, *notes])

    def _repr_html_(self) -> str:
        rows = "".join(f"<tr><th>{k}</th><td>{escape(v)}</td></tr>" for k, v in self._rows())
        return (
            f"<div><p><b>Verdict: {self.verdict}.</b> {escape(self.finding())}</p>"
            f"<table>{rows}</table><p>{'<br>'.join(map(escape, self.notes))}</p></div>"
        )

    def _rows(self) -> list[tuple[str, str]]:
        outside = self.data.weights[self.outside].sum()
        return [
            ("Start", self.start.describe()),
            ("p-value", f"{self.p_value:.3g}, from {self.replicates:,} bootstrap samples"),
            ("Outside the 95% band", f"{outside:,.0f} of {self.data.size:,.0f} observations"),
            ("Gain from the start", f"{self.gain:+.1f} nats, leaving one out"),
            ("By the paper", f"{self.paper_verdict}, {self.percent_inside:.1f}% within ±1.96"),
        ]

    def _where(self) -> str:
        places = [
            f"too {'many' if place.observed > place.expected else 'few'} observations with "
            f"{place.column} {place.where} ({place.observed:,.0f}, where it expects "
            f"{place.expected:,.{1 if place.expected < 10 else 0}f})"
            for place in self.departures[:2]
        ]
        if places:
            return f"There are {', and '.join(places)}."
        if len(self.data.schema.names) > 1:
            return "No column stands out alone, which points to the way they vary together."
        return "The misfit is spread out, and no one range stands out."
