"""Laws moved along their columns: shifted to a lower bound, or given thin tails at sharp edges."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from bayes_orthant.data.schema import Schema
from bayes_orthant.data.support import Support
from bayes_orthant.laws.base import Along, Columns, Law, Moments, Points
from bayes_orthant.laws.outline import Outline
from bayes_orthant.numerics.arrays import Arr, add_logs, namespace
from bayes_orthant.numerics.axis import Vector

_TAIL_GRID = np.append(0, np.geomspace(0.02, 400, 48))  # in scales of a tail


@dataclass(frozen=True, eq=False)
class Transformed(Law):
    """X such that `squeeze`(X) − origin follows `law`, column by column."""

    law: Law
    supports: tuple[Support, ...]
    origins: tuple[float, ...]

    @property
    def dimension(self) -> int:
        return len(self.supports)

    def log_density(self, x: Float[Arr, "m d"]) -> Float[Arr, " m"]:
        y, log_slopes = self._inward(self.others(()), x)
        return add_logs([self.law.log_density(y), log_slopes])

    def probability(self, x: Points, above: bool) -> Float[np.ndarray, " m"]:
        columns = [support.squeeze(own)[0] for support, own in zip(self.supports, x.T, strict=True)]
        return self.law.probability(np.stack(columns, axis=1) - self.origins, above)

    def moments(self) -> Moments:
        """The tails move one row's mass by a few gaps; that is ignored between two columns."""
        mean, covariance = self.law.moments()
        mean, covariance = mean + self.origins, covariance.copy()
        for j, support in enumerate(self.supports):
            x = _tail_points(support)
            if x.size:
                y = support.squeeze(x.ravel())[0][:, None] - self.origins[j]
                cdf = self.law.marginal((j,)).probability(y, above=False).reshape(x.shape)
                masses, new = abs(np.diff(cdf)), (x[:, 1:] + x[:, :-1]).ravel() / 2
                new, old = new - mean[j], support.squeeze(new)[0] - mean[j]
                shift, square = masses.ravel() @ (new - old), masses.ravel() @ (new**2 - old**2)
                if np.isfinite(mean[j]):
                    mean[j], covariance[j, j] = (
                        mean[j] + shift,
                        covariance[j, j] + square - shift**2,
                    )
        return mean, covariance

    def sample(self, rng: np.random.Generator, size: int) -> Points:
        y = self.law.sample(rng, size) + self.origins
        return np.stack([s.stretch(own) for s, own in zip(self.supports, y.T, strict=True)], axis=1)

    def marginal(self, keep: Columns) -> Law:
        return self._of(self.law.marginal(keep), keep)

    def conditional(self, fixed: Columns, values: Float[np.ndarray, " f"]) -> Law:
        given = self._inward(fixed, values[None])[0][0]
        return self._of(self.law.conditional(fixed, given), self.others(fixed))

    def outline(self, column: int) -> Outline:
        return self._outward(column, self.law.outline(column))

    def along(self, column: int, given: Points, log_factors: Vector) -> Along:
        y, at_rows = self._inward(self.others((column,)), given)
        inner = self.law.along(column, y, log_factors + at_rows)

        def densities(values: Vector) -> Float[np.ndarray, "m g"]:
            y, at_values = self._inward((column,), values[:, None])
            return np.where(at_values > -np.inf, inner.densities(y[:, 0]) * np.exp(at_values), 0)

        return Along(densities, self._outward(column, inner.outline))

    def _outward(self, column: int, inner: Outline) -> Outline:
        support, origin = self.supports[column], self.origins[column]
        centres, widths, kinks, points, costly = inner
        tails = _tail_points(support)[:, ::4]
        return Outline(
            np.append(support.stretch(centres + origin), tails[:, 1:]),
            np.append(widths, abs(np.diff(tails))),
            np.append(support.stretch(kinks + origin), [origin, *tails[:, 0]]),
            points + origin,
            costly,
        )

    def _inward(
        self, columns: Columns, x: Float[Arr, "m k"]
    ) -> tuple[Float[Arr, "m k"], Float[Arr, " m"]]:
        """Points of the inner law, and the log of the map's slope: -inf where there is none."""
        xp, points, log_slopes = namespace(x)[0], [], x[:, :0].sum(axis=1)
        for j, own in zip(columns, x.T, strict=True):
            support, origin = self.supports[j], self.origins[j]
            y, log_slope = support.squeeze(own)
            # Far out in a tail the map rounds to the window's end, where a density may be 0 or inf.
            (low, high), (left, right) = support.window, support.tails
            if left or right:
                slack = 4 * xp.finfo(y.dtype).eps
                least = low + max(1e-9 * left, slack * low) if left else 0
                y = y.clip(least, high - max(1e-9 * right, slack * high) if right else None)
            inside = (own >= support.bounds[0]) & (own <= support.bounds[1]) & (y >= origin)
            points.append(xp.where(y >= origin, y - origin, 1))
            log_slopes = log_slopes + xp.where(inside, log_slope, -np.inf)
        return xp.stack(points, axis=1) if points else x, xp.asarray(log_slopes)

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


def _tail_points(support: Support) -> Float[np.ndarray, "tails points"]:
    """For each sharp edge, points from it outwards that resolve its tail."""
    ends = zip((-1, 1), support.edges, support.tails, strict=True)
    rows = [edge + side * scale * _TAIL_GRID for side, edge, scale in ends if scale]
    return np.reshape(rows, (-1, len(_TAIL_GRID))).clip(*support.bounds)
