"""Where one column of a law has its bumps, corners and point masses."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_orthant.numerics.axis import Axis

_NONE = np.empty(0)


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
