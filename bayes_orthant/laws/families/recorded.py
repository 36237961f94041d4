"""Maximum likelihood on cells: censored, grouped and truncated observations of one column."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_orthant.data.cells import Cells, OneColumnLaw
from bayes_orthant.laws.families.observations import Observations
from bayes_orthant.numerics.arrays import in_blocks
from bayes_orthant.numerics.newton import maximise

# A cell narrower than this, in spreads, has its midpoint's density to about 1e-6.
_THIN = 5e-3
_FURTHEST_SHIFT = 14.0
_WIDEST_SPREAD = 75.0
_BLOCK = 2**17


class Position(NamedTuple):
    """Where a law stands in its family, in terms that mean much the same in every family.

    Attributes:
        centre: a typical value of the data.
        shift: the law's distance from it, in the log, as a multiple of the law's own width.
        spread: about the standard deviation of log X.
        form: the coordinate of its tail or skewness, if the family has one.
    """

    centre: Float[np.ndarray, "k 1"] | float
    shift: Float[np.ndarray, "k 1"]
    spread: Float[np.ndarray, "k 1"]
    form: Float[np.ndarray, "k 1"]

    def location(self, offset: float | np.ndarray = 0.0) -> Float[np.ndarray, "k 1"]:
        """A typical value of a law whose log is of a location–scale family."""
        return self.centre * np.exp((self.shift + offset) * self.spread)

    @property
    def bulk(self) -> Float[np.ndarray, "k 1"]:
        """A typical value of a law with one tail that stays light, however wide it is."""
        return self.centre * np.exp(self.shift * self.spread / np.hypot(1, self.spread))


@dataclass(frozen=True, eq=False)
class Recorded:
    """Cells made ready for the fits of several families of one kind."""

    given: Cells
    counts: bool
    least_gain: float = 1e-9

    @cached_property
    def stand_ins(self) -> Observations:
        """A point in each cell that says something, for the checks and the first guesses."""
        cells = self.given
        if self.is_plain:
            return Observations.of(cells.lower, cells.weights, self.least_gain)
        lower, upper = np.maximum(cells.lower, cells.entry), np.minimum(cells.upper, cells.high)
        open_above, open_below = ~cells.exact & (upper == np.inf), ~cells.exact & (lower == 0)
        x = np.where(
            open_above, lower + self.counts, np.where(open_below, upper, lower / 2 + upper / 2)
        )
        x = np.where(cells.exact, cells.lower, np.ceil(x) if self.counts else x)
        used = (cells.weights != 0) & ~(open_above & open_below)
        # A limit far short of the other values says little of where its own value lies.
        if (closed := used & ~open_above & ~open_below & (x > 0)).any():
            middle = np.median(x[closed]) // 1 if self.counts else np.median(x[closed])
            x = np.where(
                open_above, np.maximum(x, middle), np.where(open_below, np.minimum(x, middle), x)
            )
        data = Observations.of(x, np.where(used, cells.weights, 0), self.least_gain)
        capped = cells.exact | (upper < cells.high)
        floored = cells.exact | (lower > cells.entry)
        data.faults["one-sided"] = ~np.array([capped[used].any() & floored[used].any()])
        return data

    @cached_property
    def is_plain(self) -> bool:
        """Whether these are exact values that would have been seen wherever they lay."""
        return (
            bool(self.given.exact.all())
            and self.given.high == np.inf
            and not self.given.entry.any()
        )

    @cached_property
    def _summary(self) -> tuple[float, ...]:
        """The stand-ins' centre and spread, and the logs of their two means over the centre."""
        data = self.stand_ins
        x = data.x + 0.5 if self.counts else np.where(data.x > 0, data.x, data.x[data.x > 0].min())
        _, (centre,), (spread,) = replace(data, x=x).standard_logs
        least = (1 + centre) ** -0.5 if self.counts else 0.0
        harmonic, arithmetic = np.log([1 / data.average(centre / x), data.average(x / centre)])
        return centre, max(spread, least) if spread > 1e-13 else 1.0, *harmonic, *arithmetic

    @cached_property
    def _cells(self) -> Cells:
        cells = self.given.distinct()
        width = (cells.upper - cells.lower) / cells.lower
        thin = (width < _THIN * min(self._summary[1], 1)) & (cells.upper <= cells.high)
        if self.counts or not thin.any():
            return cells
        middle = cells.lower / 2 + cells.upper / 2
        lower, upper = np.where(thin, middle, [cells.lower, cells.upper])
        return replace(cells, lower=lower, upper=upper)

    def likeliest(
        self, law_at: Callable[[Position], OneColumnLaw], spreads: bool, forms: Sequence[float]
    ) -> Position | None:
        """The maximum of the likelihood; None if no law of the family could give these cells.

        Args:
            law_at: a batch of the family's laws.
            spreads: whether they differ in spread.
            forms: rising values of the form. The two ends bound it, and the rest are guesses.
        """
        cells, (centre, spread, harmonic, arithmetic) = self._cells, self._summary
        shares, possible = cells.weights / cells.weights.sum(), False

        def position(theta: Float[np.ndarray, "k 1 p"]) -> Position:
            stretch = np.exp(theta[..., 1]) if spreads else np.ones(theta.shape[:-1])
            return Position(centre, theta[..., 0], spread * stretch, theta[..., -1])

        def block(theta: Float[np.ndarray, "k 1 p"]) -> Float[np.ndarray, "k 1"]:
            return cells.log_likelihoods(law_at(position(theta))) @ shares[:, None]

        def likelihood(theta: Float[np.ndarray, "k 1 p"]) -> Float[np.ndarray, "k 1"]:
            nonlocal possible
            values = in_blocks(block, theta, rows=max(_BLOCK // len(shares), 1))
            possible = possible or np.isfinite(values).any()
            return values

        # Censored values lie beyond their stand-ins, and are more spread.
        beyond, under = shares @ (cells.upper == np.inf), shares @ (cells.lower == 0)
        shift = 1.5 * (beyond - under)
        shifts = [shift] if forms and spreads else [shift, shift + harmonic, shift + arithmetic]
        guesses, bounds = [shifts], [(harmonic - _FURTHEST_SHIFT, arithmetic + _FURTHEST_SHIFT)]
        if spreads:
            guesses.append([beyond + under])
            bounds.append((-8, np.log(max(_WIDEST_SPREAD / spread, 3))))
        if forms:
            guesses.append(list(forms[1:-1]))
            bounds.append((forms[0], forms[-1]))
        theta = maximise(likelihood, list(product(*guesses)), bounds, least_gain=self.least_gain)[
            None
        ]
        return position(theta) if possible else None
