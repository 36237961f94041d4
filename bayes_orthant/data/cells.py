"""What each observation says, and the step function of greatest likelihood for that."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from bayes_orthant.data.rows import collapse, tally

_MOST_STEPS = 5000
# Keeps a row whose cell lies past everyone else's from having no mass to share.
_HIGHEST_HAZARD = 1 - 1e-12


class OneColumnLaw(Protocol):
    """A margin, an estimate or a frozen SciPy distribution. `log_tails` is used if it has it."""

    def logpdf(self, x: Float[np.ndarray, " m"], /) -> Float[np.ndarray, " m"]: ...
    def cdf(self, x: Float[np.ndarray, " m"], /) -> Float[np.ndarray, " m"]: ...
    def sf(self, x: Float[np.ndarray, " m"], /) -> Float[np.ndarray, " m"]: ...


@dataclass(frozen=True, eq=False)
class Cells:
    """Row i lies in (lower, upper], and was seen only because it lies in (entry, top].

    A row whose ends are equal is exact. A `lower` or an `entry` of 0 takes in 0 itself. The
    top is the lesser of `high`, above which the law has no mass, and the row's `cutoff`, if any.
    """

    lower: Float[np.ndarray, " n"]
    upper: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    entry: Float[np.ndarray, " n"]
    high: float = np.inf
    cutoff: Float[np.ndarray, " n"] | None = None

    @cached_property
    def top(self) -> Float[np.ndarray, " n"]:
        return np.minimum(
            np.full(len(self), np.inf) if self.cutoff is None else self.cutoff, self.high
        )

    @property
    def is_truncated(self) -> bool:
        """Whether some row could have been seen only at some values."""
        return self.cutoff is not None or bool(self.entry.any())

    @cached_property
    def exact(self) -> Bool[np.ndarray, " n"]:
        return self.lower == self.upper

    @cached_property
    def are_values(self) -> bool:
        """Whether every row is exact, and none is truncated."""
        return bool(self.exact.all()) and not self.is_truncated

    @property
    def is_plain(self) -> bool:
        """Whether these are exact values that would have been seen wherever they lay."""
        return self.high == np.inf and self.are_values

    @cached_property
    def windows(self) -> tuple[Float[np.ndarray, "k 2"], Int[np.ndarray, " n"]]:
        """The distinct pairs of an entry and a top, and each row's."""
        pairs = np.empty(len(self), complex)  # They sort faster than rows do.
        pairs.real, pairs.imag = self.entry, self.top
        pairs, index = np.unique(pairs, return_inverse=True)
        return np.column_stack([pairs.real, pairs.imag]), index

    def __len__(self) -> int:
        return len(self.lower)

    def take(self, rows: Bool[np.ndarray, " n"] | Int[np.ndarray, " m"] | slice) -> "Cells":
        """Some of the rows."""
        parts = self.lower, self.upper, self.weights, self.entry
        lower, upper, weights, entry = (part[rows] for part in parts)
        cutoff = None if self.cutoff is None else self.cutoff[rows]
        return Cells(lower, upper, weights, entry, self.high, cutoff)

    def cutoffs_under(
        self, change: Callable[[np.ndarray], np.ndarray]
    ) -> Float[np.ndarray, " m"] | None:
        """A function of the cutoffs, if there are any."""
        return None if self.cutoff is None else change(self.cutoff)

    def weighty(self) -> "Cells":
        """The rows that have a weight, and say more than that they were seen."""
        top = np.inf if self.cutoff is None else self.cutoff
        says = (self.weights > 0) & ((self.lower > self.entry) | (self.upper < top) | self.exact)
        return self if says.all() else self.take(says)

    def distinct(self) -> "Cells":
        """Equal rows as one, in the order of their lower ends, without those of weight 0."""
        if self.is_plain:
            return exact_cells(*tally(self.lower, self.weights))
        limits = [
            self.lower,
            self.upper,
            self.entry,
            *([] if self.cutoff is None else [self.cutoff]),
        ]
        rows, weights, _ = collapse(np.stack(limits, 1), self.weights)
        lower, upper, entry, *cutoff = rows.T.copy()
        return Cells(lower, upper, weights, entry, self.high, *cutoff)

    def describe(self) -> str:
        """How many observations there are of each sort."""
        bounded = ~self.exact & (self.upper < np.inf)
        sorts = {
            "exact": self.exact,
            "missing": (self.upper == np.inf) & (self.lower == 0),
            "right-censored": (self.upper == np.inf) & (self.lower > 0),
            "left-censored": bounded & (self.lower == 0),
            "in intervals": bounded & (self.lower > 0),
            "with late entry": self.entry > 0,
            "with a cutoff": self.top < self.high,
        }
        counts = {sort: self.weights[rows].sum() for sort, rows in sorts.items()}
        return ", ".join(f"{count:,.0f} {sort}" for sort, count in counts.items() if count)

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def log_likelihoods(self, law: OneColumnLaw) -> Float[np.ndarray, "... n"]:
        """Each row's log density if exact, else its log probability, given that it was seen.

        A batch of laws, whose values at m points have shape (k, m), gives shape (k, n).
        """
        exact, (edges, lower, upper, entry, high) = self.exact, self._edges
        if exact.all() and not len(edges):
            return law.logpdf(self.lower)
        tails = _log_tails(law, edges)
        logs = np.empty((*tails[0].shape[:-1], len(exact)))
        logs[..., ~exact] = _log_between(*tails, lower, upper)
        if exact.any():
            logs[..., exact] = law.logpdf(self.lower[exact])
        is_open = self.high == np.inf and self.cutoff is None
        seen = tails[1][..., entry] if is_open else _log_between(*tails, entry, high)
        # A window whose probability underflows is no evidence in the law's favour.
        return np.where(seen > -np.inf, logs - seen, -np.inf)

    @cached_property
    def _edges(self) -> tuple[np.ndarray, ...]:
        """The distinct limits, and the places among them of cells' and windows' two ends.

        Place 0 is below all values, and the last place above all.
        """
        cut = ~self.exact
        lower, upper = self.lower[cut], np.minimum(self.upper[cut], self.high)
        ends = [
            lower,
            upper,
            self.entry,
            np.array([self.high]) if self.cutoff is None else self.top,
        ]
        edges = np.unique(np.concatenate([[0, np.inf], *ends]))
        return edges[1:-1], *(np.searchsorted(edges, end) for end in ends)


def exact_cells(
    values: Float[np.ndarray, " n"], weights: Float[np.ndarray, " n"], high: float = np.inf
) -> Cells:
    return Cells(values, values, weights, np.zeros(len(values)), high)


def _log_tails(
    law: OneColumnLaw, x: Float[np.ndarray, " m"]
) -> tuple[Float[np.ndarray, "... m+2"], Float[np.ndarray, "... m+2"]]:
    """log P(X ≤ x) and log P(X > x), between their limits at the two ends of the support."""
    if hasattr(law, "log_tails"):
        below, above = law.log_tails(x)
    else:
        below, above = np.log(law.cdf(x)), np.log(law.sf(x))
    certain = np.zeros((*below.shape[:-1], 1))
    never = certain - np.inf
    return np.concatenate([never, below, certain], -1), np.concatenate([certain, above, never], -1)


def _log_between(
    below: Float[np.ndarray, "... m"],
    above: Float[np.ndarray, "... m"],
    lower: Int[np.ndarray, " n"],
    upper: Int[np.ndarray, " n"],
) -> Float[np.ndarray, "... n"]:
    """The log probability between two places, by the tail that keeps its digits."""
    right = above[..., lower] < below[..., upper]
    larger = np.where(right, above[..., lower], below[..., upper])
    smaller = np.where(right, above[..., upper], below[..., lower])
    return np.where(smaller < larger, larger + np.log(-np.expm1(smaller - larger)), -np.inf)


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
    """The nonparametric maximum-likelihood estimate, given that X could have been seen.

    EM shares each bounded cell among the intervals in it, then takes the product-limit estimate.
    Exact and right-censored rows need no sharing, so for them the first step is Kaplan–Meier's
    estimate. A step costs O(n), and the last moves the survival curve by under `tolerance`.
    Under cutoffs a step is Efron and Petrosian's: events over the weight that could have seen them.

    >>> times, ones = np.array([1.0, 2.0, 3.0]), np.ones(3)
    >>> turnbull(Cells(times, np.array([1, np.inf, 3]), ones, 0 * ones)).sf([1, 2, 3]).round(3)
    array([0.667, 0.667, 0.   ])
    """
    cells = cells.distinct()
    if cells.is_plain:
        return Steps(cells.lower, cells.upper, cells.weights / cells.weights.sum())
    lower, upper, first, past, entered = _innermost(cells)
    left = np.maximum(np.searchsorted(upper, cells.top, side="right"), past)
    k, weights, bounded = len(lower), cells.weights, cells.upper < np.inf
    bounded |= cells.cutoff is not None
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
        if cells.cutoff is None:
            at_risk = np.maximum(present - np.cumsum(events) + events, events + survivor)
            hazards = np.minimum(events / np.maximum(at_risk, 1e-300), _HIGHEST_HAZARD)
            survival = np.cumprod(np.append(1, 1 - hazards[:-1]))
            masses = survival * np.append(hazards[:-1], 1)
        else:
            # Like the survivor, one row that could have seen everything keeps the steps joined.
            shares = cells.weights / np.maximum(tails[entered] - tails[left], 1e-300)
            seeing = np.bincount(entered, shares, k + 1) - np.bincount(left, shares, k + 1)
            masses = events / (np.cumsum(seeing)[:k].clip(0) + min(cells.weights.min(), 1))
            masses /= masses.sum()
            survival = _tails(masses)[:-1]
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
