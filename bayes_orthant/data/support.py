"""Where a column's mass lies: its bounds, its point masses, and the edges of the smooth rest."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:  # Reading a table does not wait for JAX to load.
    from bayes_orthant.numerics.arrays import AnyArray, Arr

Interval = tuple[float, float]
HALF_LINE: Interval = (0.0, math.inf)
_DOUBT = 0.15  # the weight of the chance that a sharp edge is none
_HALVINGS = 52


class DrawnOut(NamedTuple):
    """A stretch of one `scale` past `start`, drawn out into a tail on the lower or upper `side`.

    At t scales past the start, a share exp(2 − 2√(1 + t)) of the stretch's mass is left.
    """

    side: int
    start: float
    scale: float

    def squeeze(self, x: 'Float[Arr, " m"]') -> 'tuple[Float[Arr, " m"], Float[AnyArray, " m"]]':
        xp, (side, start, scale) = x.__array_namespace__(), self
        root = xp.sqrt(1 + xp.clip(side * (x - start), 0, 1e26 * scale) / scale)
        y = xp.where(side * (x - start) > 0, start - side * scale * xp.expm1(2 - 2 * root), x)
        return y, 2 - 2 * root - xp.log(root)

    def stretch(self, y: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        side, start, scale = self
        used = np.clip(side * (y - start) / scale, 0, 1 - 1e-16)
        return np.where(used > 0, start + side * scale * ((1 - np.log1p(-used) / 2) ** 2 - 1), y)


@dataclass(frozen=True)
class Support:
    """One column's point masses, and the interval of its smooth part.

    The smooth part is fitted on `window`, which passes a sharp edge by about one gap between rows.
    That short stretch is then drawn out into a thin tail, so that no new row is impossible.
    An edge is only a guess, so with a small weight a much longer stretch is drawn out instead.

    Attributes:
        bounds: no mass lies outside.
        piles: the values that have a point mass, apart from the zeros of a continuous column.
        edges: where the smooth part stops: at a bound, a cap or a sharp edge.
        tails: at each sharp edge, the scale of the tail beyond it; 0 at other ends.
        doubts: the scale of that longer stretch, or 0.
    """

    bounds: Interval = HALF_LINE
    piles: tuple[float, ...] = ()
    edges: Interval = HALF_LINE
    tails: Interval = (0.0, 0.0)
    doubts: Interval = (0.0, 0.0)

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
        """The points of the window that stand for x, and the log of that map's slope."""
        xp, log_slopes = x.__array_namespace__(), 0 * x
        for thin, long in self.drawn_out:
            y, log_slope = thin.squeeze(x)
            if long != thin:
                other, log_other = long.squeeze(x)
                y = xp.asarray(y + _DOUBT * (other - y))
                log_slope = xp.logaddexp(log_slope + math.log(1 / _DOUBT - 1), log_other)
                log_slope = xp.where(
                    long.side * (x - long.start) > 0, log_slope + math.log(_DOUBT), 0
                )
            x, log_slopes = y, log_slopes + log_slope
        return x, log_slopes

    def stretch(self, y: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        """The inverse of `squeeze`."""
        x = np.array(y, float)
        for thin, long in self.drawn_out:
            moved = long.side * (y - long.start) > 0
            # The point lies between those that each tail would give by itself.
            low, high = np.sort([thin.stretch(y[moved]), long.stretch(y[moved])], axis=0)
            for _ in range(_HALVINGS * (long != thin)):
                middle = (low + high) / 2
                under = self.squeeze(middle)[0] < y[moved]
                low, high = np.where(under, middle, low), np.where(under, high, middle)
            x[moved] = high.clip(*self.bounds)
        return x

    @property
    def drawn_out(self) -> list[tuple["DrawnOut", "DrawnOut"]]:
        """For each sharp edge, its thin tail and its long one. Both end at the window's end."""
        found = []
        for side, edge, gap, doubt in zip(
            (-1, 1), self.edges, self.tails, self.doubts, strict=True
        ):
            if gap:
                scale = doubt or gap
                found.append(
                    (DrawnOut(side, edge, gap), DrawnOut(side, edge + side * (gap - scale), scale))
                )
        return found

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
