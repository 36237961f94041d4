"""Where a column's mass lies: its bounds, its point masses, and the edges of the smooth rest."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:  # Reading a table does not wait for JAX to load.
    from bayes_orthant.numerics.arrays import AnyArray, Arr

Interval = tuple[float, float]
HALF_LINE: Interval = (0.0, math.inf)


@dataclass(frozen=True)
class Support:
    """One column's point masses, and the interval of its smooth part.

    The smooth part is fitted on `window`, which passes a sharp edge by about one gap between rows.
    That short stretch is then drawn out into a thin tail, so that no new row is impossible.

    Attributes:
        bounds: no mass lies outside.
        piles: the values that have a point mass, apart from the zeros of a continuous column.
        edges: where the smooth part stops: at a bound, a cap or a sharp edge.
        tails: at each sharp edge, the scale of the tail beyond it; 0 at other ends.
    """

    bounds: Interval = HALF_LINE
    piles: tuple[float, ...] = ()
    edges: Interval = HALF_LINE
    tails: Interval = (0.0, 0.0)

    @property
    def plain(self) -> bool:
        """Whether this is all of [0, ∞), with no point mass unless at 0."""
        return self == Support()

    @property
    def window(self) -> Interval:
        """The interval on which kernels, starts and other candidates live."""
        ends = self.squeeze(np.array([self.bounds[0], min(self.bounds[1], 1e300)]))[0]
        low, high = np.where(self.tails, ends, self.edges).tolist()
        return low, high

    def squeeze(self, x: 'Float[Arr, " m"]') -> 'tuple[Float[Arr, " m"], Float[AnyArray, " m"]]':
        """The points of the window that stand for x, and the log of that map's slope.

        At t scales past an edge, a share exp(2 − 2√(1 + t)) of the tail's mass is left.
        """
        xp, log_slope = x.__array_namespace__(), 0 * x
        for side, edge, scale in zip((-1, 1), self.edges, self.tails, strict=True):
            if scale:
                beyond = side * (x - edge) > 0
                root = xp.sqrt(1 + xp.clip(side * (x - edge), 0, 1e26 * scale) / scale)
                x = xp.where(beyond, edge - side * scale * xp.expm1(2 - 2 * root), x)
                log_slope = log_slope + 2 - 2 * root - xp.log(root)
        return x, log_slope

    def stretch(self, y: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        """The inverse of `squeeze`."""
        for side, edge, scale in zip((-1, 1), self.edges, self.tails, strict=True):
            if scale:
                used = np.clip(side * (y - edge) / scale, 0, 1 - 1e-16)
                distance = (1 - np.log1p(-used) / 2) ** 2 - 1
                y = np.where(used > 0, np.clip(edge + side * scale * distance, *self.bounds), y)
        return y

    def describe(self) -> list[str]:
        """Phrases for the bounds and the sharp edges."""
        (low, high), phrases = self.bounds, []
        if high < math.inf:
            phrases.append(f"bounded by {low:g} and {high:g}")
        elif low > 0:
            phrases.append(f"at least {low:g}")
        for word, edge, bound, tail in zip(
            ("lower", "upper"), self.edges, self.bounds, self.tails, strict=True
        ):
            if tail:
                phrases.append(f"with a sharp {word} edge at {edge:g}")
            elif edge != bound and edge in self.piles:
                phrases.append(f"{'capped' if word == 'upper' else 'with a floor'} at {edge:g}")
            elif edge != bound and not self.piles:  # Counts have no tail.
                phrases.append(f"ending at {edge:g}")
        return phrases
