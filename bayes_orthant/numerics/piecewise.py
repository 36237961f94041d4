"""A function of a positive number as polynomials in log x, each checked on its own panel."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.polynomial import chebyshev, polynomial

from bayes_orthant.numerics.arrays import in_blocks, quiet
from bayes_orthant.numerics.axis import LogFunction, Vector
from bayes_orthant.numerics.masses import log_total

_TERMS = 12
# The end nodes lie just inside, so that no jump can hide beside an edge, or be met on one.
_NODES = chebyshev.chebpts2(_TERMS) * (1 - 1e-9)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1))
_TO_POWERS = np.linalg.inv(polynomial.polyvander(_NODES, _TERMS - 1)) @ np.linalg.inv(_TO_SERIES)

# A panel's error is taken to be its last two coefficients; a smooth function's is far less.
_AIM = 1e-11
_TOLERANCE = 1e-8
_MOST_NOISE = 1e-2
_ROUNDS, _MOST_SPLITS, _SPLITS_A_PANEL = 14, 4096, 16
_LOWEST = -1e4  # stands for -inf in a panel that no polynomial follows

_BRACKETS = np.linspace(-1, 1, 32)
_CELLS = 1 << 15
_CHUNK = 1 << 13  # points whose scratch arrays stay in the cache


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Panel p includes edges[p] but not edges[p + 1]; it has `values` at Chebyshev's nodes.

    Attributes:
        errors: each polynomial's estimated error, inf if a value is not finite.
        trusted: where that is within the tolerance, or within the rounding of x.
    """

    edges: Float[np.ndarray, " panels+1"]
    values: Float[np.ndarray, "panels terms"]
    errors: Float[np.ndarray, " panels"]
    trusted: Bool[np.ndarray, " panels"]

    @staticmethod
    @quiet
    def through(function: LogFunction, edges: Vector, floor: float = -np.inf) -> "Piecewise":
        """Split the panels until they follow the function to rounding, or gain no more.

        Panels on which function(x) + log x stays under `floor` are left as they are.
        """
        low, high, before = edges[:-1], edges[1:], np.full(len(edges) - 1, np.inf)
        finished, splits, parent = [], 0, np.arange(len(low))
        for rounds_left in reversed(range(_ROUNDS)):
            x = _place(low[:, None], high[:, None], _NODES)
            values = function(x.ravel()).reshape(x.shape)
            finite, lengths = np.isfinite(values).all(axis=1), _lengths(low, high)
            errors = np.where(finite, np.abs(_series(values)[:, -2:]).sum(axis=1), np.inf)
            noise = np.where(finite, _noise(values, lengths), 0)
            aim = _AIM * np.maximum(np.abs(values).max(axis=1) / 10, 1)
            trusted = errors <= _TOLERANCE + noise
            # At a corner, or in the function's own rounding, the error falls slowly.
            settled = trusted & ((errors <= aim + noise) | (errors > before / 30))
            # A small error that stays in several parts of a panel is noise, which no split mends.
            stays = (errors > before / 2) & (before < _MOST_NOISE)
            settled |= np.bincount(parent, stays)[parent] > 1
            rough = ~settled & ((values + np.log(x)).max(axis=1) > floor) & (lengths > 1e-13)
            rough &= ~np.isinf(values).all(axis=1)
            wanted = np.where(finite, np.ceil((errors / aim) ** 0.11), 8)
            parts = wanted[rough].clip(2, 8).astype(int)
            splits += parts.sum()
            if not rounds_left or splits > _MOST_SPLITS + _SPLITS_A_PANEL * len(edges):
                rough[:] = False
            finished.append([part[~rough] for part in (low, values, errors, trusted)])
            if not rough.any():
                break
            low, high = subdivided(low[rough], high[rough], parts)
            parent = np.repeat(np.arange(len(parts)), parts)
            before = errors[rough][parent]
        low, values, errors, trusted = map(np.concatenate, zip(*finished, strict=True))
        order = np.argsort(low)
        return Piecewise(
            np.append(low[order], edges[-1]), values[order], errors[order], trusted[order]
        )

    @cached_property
    @quiet
    def powers(self) -> Float[np.ndarray, "terms panels"]:
        """The coefficients of t⁰, t¹, …, where t runs from −1 to 1 across a panel.

        A panel that its polynomial does not follow at all has the log of its mean exponential.
        """
        level = np.nan_to_num(log_total(self.values) - np.log(_TERMS), nan=_LOWEST)
        followed = self.trusted | (self.errors < 1e-3)
        values = np.where(followed[:, None], self.values, level.clip(_LOWEST, -_LOWEST)[:, None])
        return _TO_POWERS @ _series(values).T

    @quiet
    def __call__(self, x: Vector) -> Vector:
        """The function at x; NaN outside the trusted panels."""
        find = finder(self.edges, x, "right")

        def at(x: Vector) -> Vector:
            panel = find(x) - 1
            return self.within(panel, x) + self._doubts.take(panel)

        return in_blocks(at, x, rows=_CHUNK)

    def within(self, panel: Int[np.ndarray, " *shape"], x: np.ndarray) -> np.ndarray:
        """The given panels' polynomials at x, trusted or not."""
        t = np.log(x / self.edges.take(panel)) * self._scales.take(panel, mode="clip") - 1
        return _horner((row.take(panel, mode="clip") for row in self.powers[::-1]), t)

    @quiet
    def solve(self, levels: Vector) -> Vector:
        """The least x at which a rising function reaches each level; NaN where that is in doubt."""
        find = finder(self._knots[1:-1], levels, "left")
        return in_blocks(lambda levels: self._newton(levels, find(levels) + 1), levels, rows=_CHUNK)

    def _newton(self, levels: Vector, above: Int[np.ndarray, " m"]) -> Vector:
        """Two steps, with one slope, from the chord below the knot `above`."""
        panel = above // len(_BRACKETS)
        knot = above - panel * len(_BRACKETS)
        lower, upper = self._knots.take(above - 1), self._knots.take(above)
        t = (_BRACKETS[1] - _BRACKETS[0]) * (knot - (upper - levels) / (upper - lower)) - 1
        powers = [row.take(panel) for row in self.powers[::-1]]
        value, slope = powers[0].copy(), np.zeros(len(t))
        for coefficient in powers[1:]:
            slope *= t
            slope += value
            value *= t
            value += coefficient
        t -= (value - levels) / slope
        step = (_horner(powers, t) - levels) / slope + self._doubts.take(panel)
        low, high = self.edges.take(panel), self.edges.take(panel + 1)
        x = low * np.exp((t - step + 1) / self._scales.take(panel))
        # Between one panel's end and the next one's start lies a jump, or only rounding.
        x, between = np.minimum(np.maximum(x, low), high), np.flatnonzero(knot == 0)
        sure = self.trusted[panel[between] - 1] & self.trusted[panel[between]]
        x[between], step[between] = low[between], np.where(sure, 0, np.nan)
        x[~((lower < levels) & (levels <= upper) & (np.abs(step) < 1e-7))] = np.nan
        return x

    @cached_property
    def _knots(self) -> Vector:
        values = polynomial.polyvander(_BRACKETS, _TERMS - 1) @ self.powers
        return np.maximum.accumulate(values.T.ravel())

    @cached_property
    def _scales(self) -> Float[np.ndarray, " panels"]:
        return 2 / _lengths(self.edges[:-1], self.edges[1:])

    @cached_property
    def _doubts(self) -> Float[np.ndarray, " panels+1"]:
        """0 for each panel that may answer, else NaN; the last entry is for beyond either end."""
        # Where the last digits of x move the function, as beside a pole at 1, it must speak itself.
        steep = _noise(self.values, _lengths(self.edges[:-1], self.edges[1:])) > _TOLERANCE
        return np.append(np.where(self.trusted & ~steep, 0, np.nan), np.nan)


def finder(
    knots: Vector, x: Vector, side: Literal["left", "right"]
) -> Callable[[Vector], Int[np.ndarray, " m"]]:
    """`np.searchsorted` in the knots, made several times quicker for many points like x.

    An even grid is laid over most of x. Only points that share a cell with a knot are searched.
    """
    search: Callable = partial(knots.searchsorted, side=side)
    if len(x) < _CHUNK:
        return search
    low, high = np.sort(x[:: len(x) // 512])[[1, -2]]
    if not -1e300 < low < high < 1e300:
        return search

    def cell(values: Vector) -> Int[np.ndarray, " m"]:
        values, first, last = values.clip(low, high), low, high
        if low > 0:  # The bits of a positive double rise about as its log does.
            values, first, last = values.view(np.int64), low.view(np.int64), high.view(np.int64)
        return ((values - first) * (_CELLS / max(last - first, 1e-290))).astype(np.intp)

    counts = np.bincount(cell(knots), minlength=_CELLS + 1)
    places = np.where(counts > 0, -1, np.cumsum(counts))

    def find(x: Vector) -> Int[np.ndarray, " m"]:
        found = places.take(cell(x))
        shared = np.flatnonzero(found < 0)
        found[shared] = search(x[shared])
        return found

    return find


def subdivided(low: Vector, high: Vector, parts: Int[np.ndarray, " m"]) -> tuple[Vector, Vector]:
    """The lower and upper ends of each interval's parts, which are equal in log x."""
    index = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    low, high, parts = (np.repeat(array, parts) for array in (low, high, parts))
    starts = low + low * np.expm1(_lengths(low, high) * index / parts)
    return starts, np.where(index + 1 < parts, np.roll(starts, -1), high)


@quiet
def _noise(values: Float[np.ndarray, "panels terms"], lengths: Vector) -> Vector:
    """How far the rounding of x may move the function on each panel."""
    return 1e-14 * np.ptp(values, axis=1) / lengths


def _lengths(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.log1p((high - low) / low)


def _place(low: np.ndarray, high: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The point at t from −1 to 1, kept off the edges, where a point mass may sit."""
    x = low + low * np.expm1(_lengths(low, high) * (t + 1) / 2)
    return np.minimum(np.maximum(x, low * (1 + 2.3e-16)), high * (1 - 2.3e-16))


def _series(values: Float[np.ndarray, "panels terms"]) -> Float[np.ndarray, "panels terms"]:
    """Chebyshev coefficients. The level is taken out first, so that it adds no rounding."""
    series = (values - values[:, :1]) @ _TO_SERIES.T
    series[:, 0] += values[:, 0]
    return series


def _horner(coefficients: Iterable[np.ndarray], t: np.ndarray) -> np.ndarray:
    """From the highest power down; in place, because temporaries would double the time."""
    values = np.zeros(t.shape)
    for coefficient in coefficients:
        values *= t
        values += coefficient
    return values
