"""The step function of greatest likelihood for cells: Turnbull's estimate, or Kaplan–Meier's."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from bayes_orthant.data.cells import Cells

_MOST_STEPS = 5000
# Keeps a row whose cell lies past everyone else's from having no mass to share.
_HIGHEST_HAZARD = 1 - 1e-12


@dataclass(frozen=True, eq=False)
class Steps:
    """Masses on disjoint intervals in order. The data do not say where in its interval one lies."""

    lower: Float[np.ndarray, " k"]
    upper: Float[np.ndarray, " k"]
    masses: Float[np.ndarray, " k"]

    def sf(self, x: ArrayLike) -> Float[np.ndarray, "..."]:
        """P(X > x), with each mass at its interval's upper end."""
        return _tails(self.masses)[np.searchsorted(self.upper, np.asarray(x), side="right")]

    def cdf(self, x: ArrayLike) -> Float[np.ndarray, "..."]:
        return 1 - self.sf(x)


def turnbull(cells: Cells, tolerance: float = 1e-8) -> Steps:
    """The nonparametric maximum-likelihood estimate, given that X exceeds the lowest entry.

    EM shares each bounded cell among the intervals in it, then takes the product-limit estimate.
    Exact and right-censored rows need no sharing, so for them the first step is Kaplan–Meier's
    estimate. A step costs O(n), and the last moves the survival curve by under `tolerance`.

    >>> times, ones = np.array([1.0, 2.0, 3.0]), np.ones(3)
    >>> turnbull(Cells(times, np.array([1, np.inf, 3]), ones, 0 * ones)).sf([1, 2, 3]).round(3)
    array([0.667, 0.667, 0.   ])
    """
    cells = cells.distinct()
    if cells.is_plain:
        return Steps(cells.lower, cells.upper, cells.weights / cells.weights.sum())
    lower, upper, first, past, entered = _innermost(cells)
    k, weights, bounded = len(lower), cells.weights, cells.upper < np.inf
    single, spread = bounded & (past - first == 1), bounded & (past - first > 1)
    known = np.bincount(first[single], weights[single], k)
    joining = np.bincount(entered, weights, k) - np.bincount(first[~bounded], weights[~bounded], k)
    present = np.cumsum(joining)
    # A few early rows that all fail would leave nothing for those that enter later. One of
    # those counts as their survivor.
    survivor = (np.arange(k) < entered.max()) * min(weights.min(), 1)
    first, past, weights = first[spread], past[spread], weights[spread]

    masses = np.full(k, 1 / k)
    for _ in range(_MOST_STEPS):
        tails = _tails(masses)
        shares = weights / np.maximum(tails[first] - tails[past], 1e-300)
        covering = np.bincount(first, shares, k + 1) - np.bincount(past, shares, k + 1)
        events = known + masses * np.maximum(np.cumsum(covering)[:k], 0)
        at_risk = np.maximum(present - np.cumsum(events) + events, events + survivor)
        hazards = np.minimum(events / np.maximum(at_risk, 1e-300), _HIGHEST_HAZARD)
        survival = np.cumprod(np.append(1, 1 - hazards[:-1]))
        masses = survival * np.append(hazards[:-1], 1)
        if np.abs(survival - tails[:-1]).max() < tolerance:
            break
    return Steps(lower, upper, masses)


def _tails(masses: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k+1"]:
    return np.append(np.cumsum(masses[::-1])[::-1], 0)


def _innermost(
    cells: Cells,
) -> tuple[
    Float[np.ndarray, " k"],
    Float[np.ndarray, " k"],
    Int[np.ndarray, " n"],
    Int[np.ndarray, " n"],
    Int[np.ndarray, " n"],
]:
    """The intervals that can hold mass, from a cell's start to the next end or entry.

    Also, for each row: the first interval in its cell, the first past it, and the first for which
    it is at risk.
    """
    points = np.unique(np.concatenate([cells.lower, cells.upper, cells.entry]))
    # Place 2j is point j, and place 2j + 1 the gap above it.
    lower, ends, entry = 2 * np.searchsorted(points, [cells.lower, cells.upper, cells.entry])
    starts = lower + (~cells.exact & (cells.lower > 0))
    entered = np.minimum(entry + (cells.entry > 0), starts)
    lefts, rights = np.unique(starts), np.unique(np.append(ends, entered - 1))
    rights = rights[rights >= lefts[0]]
    latest = lefts[np.searchsorted(lefts, rights, side="right") - 1]
    lefts, nearest = np.unique(latest, return_index=True)
    rights = rights[nearest]
    return (
        points[lefts // 2],
        points[(rights + 1) // 2],
        np.searchsorted(lefts, starts),
        np.searchsorted(rights, ends, side="right"),
        np.searchsorted(lefts, entered),
    )
