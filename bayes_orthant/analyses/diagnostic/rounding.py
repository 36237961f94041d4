"""How a column was recorded, so that samples from the start can be recorded in the same way."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_orthant.data.recording.steps import lattice
from bayes_orthant.data.rows import tally
from bayes_orthant.errors import FitError
from bayes_orthant.starts import Margin

_EM_STEPS = 40


class Rounding(NamedTuple):
    """Values are recorded as the nearest of first, first + step, ...; a step of 0 is exact.

    Those below `cut` are not recorded as positive at all, as when they round to a zero that is
    counted in a point mass.
    """

    step: float = 0.0
    first: float = 0.0
    cut: float = 0.0

    def record(self, x: Float[np.ndarray, "*m"]) -> Float[np.ndarray, "*m"]:
        """What is written down for x."""
        if not self.step:
            return np.maximum(x, np.finfo(float).tiny)
        return self.first + self.step * np.rint((x - self.first) / self.step).clip(0)

    def bounds(
        self, x: Float[np.ndarray, "*m"]
    ) -> tuple[Float[np.ndarray, "*m"], Float[np.ndarray, "*m"]]:
        """The interval (low, high] that a recorded x stands for."""
        if not self.step:
            return x, x
        half = self.step / 2
        return np.where(x < self.first + half, self.cut, x - half), x + half


WHOLE_NUMBERS = Rounding(1.0, 0.0, -0.5)


def infer_rounding(
    x: Float[np.ndarray, " n"], weights: Float[np.ndarray, " n"], margin: Margin, atom: bool
) -> Rounding:
    """The rounding of one column, in whatever unit it comes."""
    if margin.kind != "continuous":
        return WHOLE_NUMBERS
    levels, counts = tally(x, weights * (x > 0) if atom else weights)
    step, first = lattice(levels, counts)
    if not step:
        return Rounding()
    if 0.01 < first / step < 0.99:
        return Rounding(step, first)
    if levels[0] == 0:
        return Rounding(step)
    # With no zeros to be seen, what would round to 0 was either left out or written as one step.
    lost, least = margin.cdf(np.array([0.5, 1.5]) * step)
    share = counts[levels < 1.5 * step].sum() / counts.sum()
    raised = not atom and 2 * share > least + (least - lost) / max(1 - lost, 1e-12)
    return Rounding(step, step, 0.0 if raised else step / 2)


def before_rounding(margin: Margin, x: np.ndarray, weights: np.ndarray, how: Rounding) -> Margin:
    """The family's fit to the intervals that x stands for, by EM.

    A fit to the rounded values themselves is biased, and so would be the samples drawn from it.
    """
    levels, counts = tally(x, weights)
    if margin.kind != "continuous" or not how.step or not 1 < len(levels) <= 4096:
        return margin
    low, high = how.bounds(levels)
    if how.cut:
        low, high = np.append(low, 0), np.append(high, how.cut)
    edges = np.linspace(low, high, int(np.clip(2048 // len(low), 2, 64)) + 1, axis=1)
    middles = (edges[:, 1:] + edges[:, :-1]).ravel() / 2
    shares = np.zeros(len(middles))
    with suppress(FitError):
        for _ in range(_EM_STEPS):
            masses = np.diff(margin.cdf(edges)).clip(0) + 1e-14
            totals = masses.sum(axis=1)
            lost = [counts.sum() * totals[-1] / max(1 - totals[-1], 0.01)] if how.cut else []
            last, shares = shares, (masses * (np.append(counts, lost) / totals)[:, None]).ravel()
            if np.abs(shares - last).sum() < 0.01 * np.sqrt(counts.sum()):
                break
            margin = margin.refit(middles, shares)
    return margin
