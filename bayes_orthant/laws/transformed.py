"""Laws whose columns are reordered, shifted to a lower bound, or given thin tails at edges."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bayes_orthant.data.boxes import Boxes
from bayes_orthant.data.schema import Schema
from bayes_orthant.data.support import Support
from bayes_orthant.laws.base import Along, Columns, Law, Moments, Outline, Points, joined
from bayes_orthant.numerics.arrays import Arr, add_logs, namespace, quiet
from bayes_orthant.numerics.axis import Vector
from bayes_orthant.numerics.quadrature import gauss

_TAIL_GRID = np.append(0, np.geomspace(0.3, 400, 8))  # in scales of a tail


def marginal_in_order(law: Law, columns: Columns) -> Law:
    """The law of some columns, in any order."""
    keep = tuple(sorted(columns))
    marginal = law if len(keep) == law.dimension else law.marginal(keep)
    return marginal if keep == columns else Permuted(marginal, tuple(map(keep.index, columns)))


@dataclass(frozen=True, eq=False)
class Permuted(Law):
    """Column k is column `order[k]` of `law`."""

    law: Law
    order: Columns

    @property
    def dimension(self) -> int:
        return len(self.order)

    def log_density(self, x: Float[Arr, "m d"]) -> Float[Arr, " m"]:
        return self.law.log_density(namespace(x)[0].take(x, np.argsort(self.order), axis=1))

    def probability(self, x: Points, above: bool) -> Float[np.ndarray, " m"]:
        anything = np.full(self.law.dimension - self.dimension, -1.0 if above else np.inf)
        return self.law.probability(joined(self.order, x, anything), above)

    def moments(self) -> Moments:
        mean, covariance = self.law.moments()
        return mean[list(self.order)], covariance[np.ix_(self.order, self.order)]

    def sample(self, rng: np.random.Generator, size: int) -> Points:
        return self.law.sample(rng, size)[:, self.order]

    def log_boxes(self, boxes: Boxes) -> Float[np.ndarray, " m"]:
        return self.law.log_boxes(boxes.columns(np.argsort(self.order).tolist()))

    def complete(self, rng: np.random.Generator, boxes: Boxes) -> Points:
        return self.law.complete(rng, boxes.columns(np.argsort(self.order).tolist()))[:, self.order]

    def outline(self, column: int) -> Outline:
        return self.law.outline(self.order[column])

    def along(self, column: int, given: Points, log_factors: Vector) -> Along:
        rest = np.delete(self.order, column)
        return self.law.along(self.order[column], given[:, np.argsort(rest)], log_factors)

    def marginal(self, keep: Columns) -> Law:
        return marginal_in_order(self.law, tuple(self.order[k] for k in keep))

    def conditional(self, fixed: Columns, values: np.ndarray) -> Law:
        held = [self.order[k] for k in fixed]
        law = self.law.conditional(tuple(sorted(held)), values[np.argsort(held)])
        rest = self.law.others(tuple(held))
        return marginal_in_order(law, tuple(rest.index(c) for c in self.order if c in rest))


@dataclass(frozen=True, eq=False)
class Mapped(Law):
    """The law of a draw from `law` with each column put through a rising map of its own."""

    law: Law

    @abstractmethod
    def _inward(self, column: int, x: Float[Arr, " m"]) -> tuple[Arr, Arr]:
        """Values of the inner law, and the log of the map's slope: -inf where there is none."""

    @abstractmethod
    def _outward(self, column: int, y: Vector) -> Vector:
        """The inverse of `_inward`."""

    @abstractmethod
    def _outline(self, column: int, inner: Outline) -> Outline:
        """A column's outline, from the inner law's."""

    @abstractmethod
    def _of(self, law: Law, columns: Columns) -> Law:
        """A law of some of the columns under their maps."""

    def _limit(self, column: int, x: Vector) -> Vector:
        """The inner values that have the same probabilities below them, for any numbers."""
        return self._inward(column, x)[0]

    @property
    def dimension(self) -> int:
        return self.law.dimension

    def log_density(self, x: Float[Arr, "m d"]) -> Float[Arr, " m"]:
        y, log_slopes = self._rows_inward(self.others(()), x)
        return add_logs([self.law.log_density(y), log_slopes])

    def probability(self, x: Points, above: bool) -> Float[np.ndarray, " m"]:
        limits = [self._limit(j, own) for j, own in enumerate(x.T)]
        return self.law.probability(np.stack(limits, axis=1), above)

    def sample(self, rng: np.random.Generator, size: int) -> Points:
        y = self.law.sample(rng, size)
        return np.stack([self._outward(j, own) for j, own in enumerate(y.T)], axis=1)

    def log_boxes(self, boxes: Boxes) -> Float[np.ndarray, " m"]:
        inner, log_slopes = self._boxes_inward(boxes)
        return add_logs([self.law.log_boxes(inner), log_slopes])

    def complete(self, rng: np.random.Generator, boxes: Boxes) -> Points:
        y = self.law.complete(rng, self._boxes_inward(boxes)[0])
        x = np.stack([self._outward(j, own) for j, own in enumerate(y.T)], axis=1)
        return x.clip(*boxes)

    def _boxes_inward(self, boxes: Boxes) -> tuple[Boxes, Vector]:
        (lower, upper), exact = (end.copy() for end in boxes), boxes.exact
        log_slopes = np.zeros(len(lower))
        for j, seen in enumerate(exact.T):
            for end in (lower, upper):
                limited = ~seen & (end[:, j] >= 0) & (end[:, j] < np.inf)
                end[limited, j] = self._limit(j, end[limited, j])
            y, log_slope = self._inward(j, lower[seen, j])
            lower[seen, j] = upper[seen, j] = y
            log_slopes[seen] += log_slope
        return Boxes(lower, upper), log_slopes

    def marginal(self, keep: Columns) -> Law:
        return self._of(self.law.marginal(keep), keep)

    def conditional(self, fixed: Columns, values: Float[np.ndarray, " f"]) -> Law:
        given = self._rows_inward(fixed, values[None])[0][0]
        return self._of(self.law.conditional(fixed, given), self.others(fixed))

    def outline(self, column: int) -> Outline:
        return self._outline(column, self.law.outline(column))

    def along(self, column: int, given: Points, log_factors: Vector) -> Along:
        y, at_rows = self._rows_inward(self.others((column,)), given)
        inner = self.law.along(column, y, log_factors + at_rows)

        def densities(values: Vector) -> Float[np.ndarray, "m g"]:
            y, at_values = self._inward(column, values)
            return np.where(at_values > -np.inf, inner.densities(y) * np.exp(at_values), 0)

        return Along(densities, self._outline(column, inner.outline))

    def _rows_inward(
        self, columns: Columns, x: Float[Arr, "m k"]
    ) -> tuple[Float[Arr, "m k"], Float[Arr, " m"]]:
        xp = namespace(x)[0]
        moved = [self._inward(j, own) for j, own in zip(columns, x.T, strict=True)]
        log_slopes = sum((slope for _, slope in moved), x[:, :0].sum(axis=1))
        return xp.stack([y for y, _ in moved], axis=1) if moved else x, xp.asarray(log_slopes)


@dataclass(frozen=True, eq=False)
class Transformed(Mapped):
    """X such that `squeeze`(X) − origin follows `law`, column by column."""

    supports: tuple[Support, ...]
    origins: tuple[float, ...]

    def moments(self) -> Moments:
        """The tails move a few rows' mass by a few gaps; that is ignored between two columns."""
        mean, covariance = self.law.moments()
        mean, covariance = mean + self.origins, covariance.copy()
        for j, support in enumerate(self.supports):
            if not np.isfinite(mean[j]) or not support.drawn_out:
                continue
            # By parts, the map adds ∫ P(beyond x) d(g(x) − g(squeeze x)) to E g(X).
            upper = [thin.side > 0 for thin, _ in support.drawn_out]
            ends = np.sort(_tail_points(support).reshape(len(upper), -1))
            x, weights = (
                part.reshape(len(ends), -1) for part in gauss(ends[:, :-1], ends[:, 1:], 3)
            )
            y, log_slopes = support.squeeze(x)
            inner = y.reshape(-1, 1) - self.origins[j]
            cdf = self.law.marginal((j,)).probability(inner, above=False).reshape(x.shape)
            beyond, slopes = weights * (np.array(upper)[:, None] - cdf), np.exp(log_slopes)
            shift = np.sum(beyond * (1 - slopes))
            square = 2 * np.sum(beyond * (x - mean[j] - (y - mean[j]) * slopes))
            mean[j] += shift
            covariance[j, j] += square - shift**2
        return mean, covariance

    def _limit(self, column: int, x: Vector) -> Vector:
        return self.supports[column].squeeze(x)[0] - self.origins[column]

    def _outward(self, column: int, y: Vector) -> Vector:
        return self.supports[column].stretch(y + self.origins[column])

    @quiet
    def _outline(self, column: int, inner: Outline) -> Outline:
        support, origin = self.supports[column], self.origins[column]
        centres, widths, kinks, points, costly = inner
        tails, centres = _tail_points(support), support.stretch(centres + origin)
        # A bump in a tail is drawn out with it, though to no more than its distance from the edge.
        beyond = abs(centres - centres.clip(*support.edges))
        starts = [tail.start for pair in support.drawn_out for tail in pair]
        drawn_out = widths / np.exp(support.squeeze(centres)[1])
        widths = np.maximum(widths, np.minimum(drawn_out, beyond))
        steps = np.diff(tails)
        return Outline(
            np.append(centres, (tails[..., :-1] + steps / 2)[steps != 0]),
            np.append(widths, abs(steps[steps != 0])),
            np.append(support.stretch(kinks + origin), [origin, *starts]),
            points + origin,
            costly,
        )

    def _inward(self, column: int, x: Float[Arr, " m"]) -> tuple[Arr, Arr]:
        xp, support, origin = namespace(x)[0], self.supports[column], self.origins[column]
        y, log_slope = support.squeeze(x)
        # Far out in a tail the map rounds to the window's end, where a density may be 0 or inf.
        (low, high), (left, right) = support.window, support.tails
        if left or right:
            slack = 4 * xp.finfo(y.dtype).eps
            least = low + max(1e-9 * left, slack * low) if left else 0
            y = xp.clip(y, least, high - max(1e-9 * right, slack * high) if right else None)
        inside = (x >= support.bounds[0]) & (x <= support.bounds[1]) & (y >= origin)
        return xp.where(y >= origin, y - origin, 1), xp.where(inside, log_slope, -np.inf)

    def _of(self, law: Law, columns: Columns) -> Law:
        origins = [self.origins[j] for j in columns]
        return transformed(law, [self.supports[j] for j in columns], origins)


def transformed(law: Law, supports: list[Support], origins: list[float]) -> Law:
    """`Transformed`, or the law itself if nothing moves."""
    if any(origins) or any(any(support.tails) for support in supports):
        return Transformed(law, tuple(supports), tuple(origins))
    return law


def with_tails(law: Law, schema: Schema, columns: Columns) -> Law:
    """A law of some columns on their windows, with thin tails beyond their sharp edges."""
    return transformed(law, [schema.supports[j] for j in columns], [0.0] * len(columns))


def _tail_points(support: Support) -> Float[np.ndarray, "sides 2 points"]:
    """For the two tails of each sharp edge, points from their start outwards that resolve them."""
    rows = [
        [tail.start + tail.side * tail.scale * _TAIL_GRID for tail in pair]
        for pair in support.drawn_out
    ]
    return np.reshape(rows, (-1, 2, len(_TAIL_GRID))).clip(*support.bounds)
