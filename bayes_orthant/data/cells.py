"""What each observation says: the cell in which its value is known to lie."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_orthant.data.rows import collapse, tally


class OneColumnLaw(Protocol):
    """A margin, an estimate or a frozen SciPy distribution. `log_tails` is used if it has it."""

    def logpdf(self, x: Float[np.ndarray, " m"], /) -> Float[np.ndarray, " m"]: ...
    def cdf(self, x: Float[np.ndarray, " m"], /) -> Float[np.ndarray, " m"]: ...
    def sf(self, x: Float[np.ndarray, " m"], /) -> Float[np.ndarray, " m"]: ...


@dataclass(frozen=True, eq=False)
class Cells:
    """Row i lies in (lower, upper], and was seen only because it lies in (entry, high].

    A row whose ends are equal is exact. A `lower` or an `entry` of 0 takes in 0 itself.
    """

    lower: Float[np.ndarray, " n"]
    upper: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    entry: Float[np.ndarray, " n"]
    high: float = np.inf

    @cached_property
    def exact(self) -> Bool[np.ndarray, " n"]:
        return self.lower == self.upper

    @cached_property
    def is_plain(self) -> bool:
        """Whether these are exact values that would have been seen wherever they lay."""
        return self.high == np.inf and bool(self.exact.all()) and not self.entry.any()

    def __len__(self) -> int:
        return len(self.lower)

    def take(self, rows: Bool[np.ndarray, " n"] | Int[np.ndarray, " m"] | slice) -> "Cells":
        """Some of the rows."""
        parts = self.lower, self.upper, self.weights, self.entry
        lower, upper, weights, entry = (part[rows] for part in parts)
        return Cells(lower, upper, weights, entry, self.high)

    def weighty(self) -> "Cells":
        """The rows that have a weight, and say more than that they were seen."""
        says = (self.weights > 0) & ((self.lower > self.entry) | (self.upper < np.inf))
        return self if says.all() else self.take(says)

    def distinct(self) -> "Cells":
        """Equal rows as one, in the order of their lower ends, without those of weight 0."""
        if self.is_plain:
            return exact_cells(*tally(self.lower, self.weights))
        rows, weights, _ = collapse(np.stack([self.lower, self.upper, self.entry], 1), self.weights)
        lower, upper, entry = rows.T.copy()
        return Cells(lower, upper, weights, entry, self.high)

    def describe(self) -> str:
        """How many observations there are of each sort."""
        bounded = ~self.exact & (self.upper < np.inf)
        sorts = {
            "exact": self.exact,
            "right-censored": self.upper == np.inf,
            "left-censored": bounded & (self.lower == 0),
            "in intervals": bounded & (self.lower > 0),
            "with late entry": self.entry > 0,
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
        seen = tails[1][..., entry] if self.high == np.inf else _log_between(*tails, entry, high)
        # A window whose probability underflows is no evidence in the law's favour.
        return np.where(seen > -np.inf, logs - seen, -np.inf)

    @cached_property
    def _edges(self) -> tuple[np.ndarray, ...]:
        """The distinct limits, and the places among them of cells' and windows' two ends.

        Place 0 is below all values, and the last place above all.
        """
        cut = ~self.exact
        lower, upper = self.lower[cut], np.minimum(self.upper[cut], self.high)
        ends = [lower, upper, self.entry, np.array([self.high])]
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
