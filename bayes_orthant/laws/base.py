"""What a distribution is: a start, a mixture or a kernel estimate, over numbered columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from itertools import product
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_orthant.data.boxes import Boxes
from bayes_orthant.data.cells import Cells
from bayes_orthant.numerics.arrays import AnyArray, Arr, namespace, quiet
from bayes_orthant.numerics.axis import Axis, Vector
from bayes_orthant.numerics.masses import blocks, safe_log

_NONE = np.empty(0)
_TRIES = 200  # draws, before a box counts as too unlikely to be hit
Columns = tuple[int, ...]
Moments = tuple[Float[np.ndarray, "*terms d"], Float[np.ndarray, "*terms d d"]]
Points = Float[np.ndarray, "m d"]


class Outline(NamedTuple):
    """What a rule or a table must not step over. Refinement finds the rest.

    Attributes:
        kinks: where the density is not smooth.
        points: the point masses of a continuous column.
        costly: whether each value of the density is itself an integral.
    """

    centres: Float[np.ndarray, " bumps"] = _NONE
    widths: Float[np.ndarray, " bumps"] = _NONE
    kinks: Float[np.ndarray, " kinks"] = _NONE
    points: Float[np.ndarray, " points"] = _NONE
    costly: bool = False

    @staticmethod
    def of_draws(draws: Float[np.ndarray, "size terms"]) -> "Outline":
        """A bump for each term, from draws of it."""
        low, middle, high = np.quantile(draws, [0.2, 0.5, 0.8], axis=0, method="lower")
        return Outline(middle, (high - low) / 1.7)

    @staticmethod
    def of_axis(axis: Axis) -> "Outline":
        """A bump for each panel but the very long ones of the far tails."""
        low, high = axis.edges[:-1], axis.edges[1:]
        near = high <= 2.5 * (low if axis.kind == "continuous" else low + 12)
        return Outline((low / 2 + high / 2)[near], (high - low)[near] / 3, axis.kinks)

    @staticmethod
    def union(outlines: Iterable["Outline"]) -> "Outline":
        centres, widths, kinks, points, costly = zip(*outlines, strict=True)
        bumps = np.concatenate(centres), np.concatenate(widths)
        marks = np.unique(np.concatenate(kinks)), np.unique(np.concatenate(points))
        return Outline(*bumps, *marks, any(costly))

    def cut_at(self, bounds: tuple[float, float]) -> "Outline":
        return self._replace(kinks=np.union1d(self.kinks, bounds))

    def of_column(self, kind: str, bounds: tuple[float, float]) -> "Outline":
        """Cut at the bounds. A count's point mass is a probability like its others: a bump."""
        if kind == "continuous":
            return self.cut_at(bounds)
        bumps = Outline(self.points, np.ones(len(self.points)))
        return Outline.union([self._replace(points=_NONE), bumps])

    def axis(self, kind: str) -> Axis:
        """A rule for a continuous or count column, with an edge at each kink and point mass."""
        marks = np.union1d(self.kinks, self.points)
        usable = (self.centres >= 0) & (self.centres + self.widths < 1e300)
        if kind == "continuous":
            usable &= self.centres + self.widths > 1e-300
        if usable.any():
            return Axis.covering(kind, self.centres[usable], self.widths[usable], marks)
        scale = self.points.max(initial=0) or 1.0
        return Axis.covering(kind, [scale], [scale], marks)


class Along(NamedTuple):
    """A density along one column, at m rows of the others.

    Attributes:
        densities: at each of g values of the column, joined to each row.
        outline: of those rows' densities, which may be far narrower than the column's own.
    """

    densities: Callable[[Float[np.ndarray, " g"]], Float[np.ndarray, "m g"]]
    outline: Outline


class Law(ABC):
    """A distribution of mass 1. Points lie in the support."""

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The number of columns, which may be 0."""

    @abstractmethod
    def log_density(self, x: Float[Arr, "m d"]) -> Float[Arr, " m"]:
        """The log density, which at counts, categories and point masses is a log probability."""

    @abstractmethod
    def probability(self, x: Points, above: bool) -> Float[np.ndarray, " m"]:
        """P(all columns > x) if `above`, else P(all columns ≤ x). Here x may be any number."""

    @abstractmethod
    def moments(self) -> Moments:
        """The mean and covariance, inf where they diverge."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int) -> Points:
        """Independent draws."""

    @abstractmethod
    def marginal(self, keep: Columns) -> "Law":
        """The law of some columns, which are given in rising order."""

    @abstractmethod
    def conditional(self, fixed: Columns, values: np.ndarray) -> "Law":
        """The law of the other columns, at values of positive marginal density."""

    def log_likelihoods(self, cells: Cells) -> Float[np.ndarray, " n"]:
        """Each row's log density if exact, else its log probability, given that it was seen."""
        column = SimpleNamespace(
            logpdf=lambda x: self.log_density(x[:, None]),
            cdf=lambda x: self.probability(x[:, None], above=False),
            sf=lambda x: self.probability(x[:, None], above=True),
        )
        return cells.log_likelihoods(column)

    def log_boxes(self, boxes: Boxes) -> Float[np.ndarray, " m"]:
        """The log density of each row's exact cells, times the chance of its limits given them.

        Sums of products have a way whose cost does not grow with the patterns of missing cells.
        """
        exact, logs = boxes.exact, np.zeros(len(boxes.lower))
        for rows, seen in patterns(exact):
            if seen:
                logs[rows] = self.marginal(seen).log_density(boxes.lower[rows][:, seen])
        for row in np.flatnonzero((~exact & ~boxes.missing).any(axis=1) & (logs > -np.inf)):
            rest, box = self._given_exact(boxes.rows([row]))
            logs[row] += safe_log(rest._chance(box))
        return logs

    def complete(self, rng: np.random.Generator, boxes: Boxes) -> Points:
        """The rows, with each hidden cell drawn given the rest of its row, which is possible."""
        x = boxes.lower.copy()
        for row in np.flatnonzero(~boxes.exact.all(axis=1)):
            rest, box = self._given_exact(boxes.rows([row]))
            x[row, ~boxes.exact[row]] = rest._draw_within(rng, box)
        return x

    def _given_exact(self, row: Boxes) -> tuple["Law", Boxes]:
        seen = tuple(np.flatnonzero(row.exact[0]).tolist())
        law = self.conditional(seen, row.lower[row.exact]) if seen else self
        return law, row.columns(~row.exact[0])

    def _chance(self, box: Boxes) -> Float[np.ndarray, ""]:
        """Of one box, by inclusion and exclusion over its finite upper limits."""
        limited = tuple(np.flatnonzero(~box.missing[0]).tolist())
        lower, upper = (end[~box.missing] for end in box)
        ends = [(False, True) if end < np.inf else (False,) for end in upper]
        at_upper = np.array(list(product(*ends)))
        chances = self.marginal(limited).probability(np.where(at_upper, upper, lower), above=True)
        return np.maximum((-1) ** at_upper.sum(axis=1) @ chances, 0)

    def _draw_within(self, rng: np.random.Generator, box: Boxes) -> Vector:
        """By rejection. Where that fails, a column at a time by inversion, and then the rest."""
        draws = self.sample(rng, _TRIES)
        if (inside := box.hold(draws).all(axis=1)).any():
            return draws[inside.argmax()]
        first = int(np.argmin(box.missing[0]))
        margin, ends = self.marginal((first,)), np.array([box.lower[0, first], box.upper[0, first]])
        above = margin.probability(ends[:, None].clip(max=1e300), above=True)
        level = above[1] + rng.random() * (above[0] - above[1])
        value = least_where(
            lambda x: margin.probability(x[:, None], above=True) <= level, (1,), 1e300
        )
        lower, upper = box.lower.copy(), box.upper.copy()
        lower[0, first] = upper[0, first] = value[0].clip(np.nextafter(ends[0], np.inf), ends[1])
        return self.complete(rng, Boxes(lower, upper))[0]

    def outline(self, column: int) -> Outline:
        """Where a column has its bumps and corners. Laws that know it override this guess."""
        draws = np.sort(self.sample(np.random.default_rng(0), 512)[:, column])
        return Outline.of_draws(draws.reshape(16, -1).T)

    def along(self, column: int, given: Points, log_factors: Vector) -> Along:
        """The density along one column at rows of the others, times a factor for each row.

        The factors bring it into the range of doubles. Sums of products have quicker ways.
        """

        def densities(values: Vector) -> Float[np.ndarray, "m g"]:
            some = (given[rows, None] for rows in blocks(len(given), 8 * len(values)))
            logs = [self.log_density(joined((column,), values[:, None], rows)) for rows in some]
            return np.exp(np.concatenate(logs).reshape(len(given), -1) + log_factors[:, None])

        return Along(densities, self.outline(column))

    def others(self, columns: Columns) -> Columns:
        return tuple(column for column in range(self.dimension) if column not in columns)


def patterns(marked: Bool[np.ndarray, "m d"]) -> list[tuple[Int[np.ndarray, " rows"], Columns]]:
    """Each set of marked columns that occurs, after the rows that have it."""
    sets, which = np.unique(marked, axis=0, return_inverse=True)
    which = which.ravel()
    groups = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    marks = (tuple(np.flatnonzero(own).tolist()) for own in sets)
    return list(zip(groups, marks, strict=False))


def joined(
    columns: Columns, given: Float[Arr, "... k"], rest: Float[AnyArray, "... d-k"]
) -> Float[Arr, "m d"]:
    """Points with `given` in the columns named and `rest` in the others; leading axes broadcast."""
    xp = namespace(given, rest)[0]
    shape = np.broadcast_shapes(given.shape[:-1], rest.shape[:-1])
    parts = [xp.broadcast_to(part, (*shape, part.shape[-1])) for part in (given, rest)]
    d = given.shape[-1] + rest.shape[-1]
    order = np.argsort([*columns, *(column for column in range(d) if column not in columns)])
    return xp.concatenate(parts, axis=-1)[..., order].reshape(-1, d)


@quiet
def mixed_moments(weights: np.ndarray, means: np.ndarray, within: np.ndarray) -> Moments:
    """Moments of a mixture, from its terms' means (k, d) and their averaged covariance."""
    used = weights > 0
    mean = weights[used] @ means[used]
    finite = np.isfinite(mean)
    spread = np.where(finite, means[used], 0) - np.where(finite, mean, 0)
    covariance = within + (weights[used] * spread.T) @ spread
    return mean, np.where(np.outer(finite, finite) & np.isfinite(covariance), covariance, np.inf)


def least_where(
    holds: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...], greatest: float = np.inf
) -> Float[np.ndarray, "*shape"]:
    """The least x ≥ 0 from which each of an array of conditions holds, or else `greatest`."""
    # Positive doubles have the order of their bits, so 63 halvings find one at any scale.
    low, high = np.full(shape, -1), np.full(shape, greatest).view(np.int64)
    for _ in range(63):
        middle = np.asarray(high - (high - low) // 2)
        reached = holds(middle.view(float))
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high.view(float)
