"""Truncation: a margin confined to an interval, beside point masses."""

from contextlib import suppress
from dataclasses import replace
from typing import cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import ndtri_exp

from bayes_orthant.data.cells import exact_cells
from bayes_orthant.data.kinds import Kind
from bayes_orthant.data.support import Support
from bayes_orthant.errors import FitError
from bayes_orthant.laws.base import Outline
from bayes_orthant.laws.families.continuous import ScoredMargin
from bayes_orthant.laws.families.margin import Margin, Pair, Shape, within
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.numerics.arrays import AnyArray, Arr, Real, aligned, namespace, quiet
from bayes_orthant.numerics.masses import log_total
from bayes_orthant.numerics.tails import Tails, from_smaller, log_complement

_REDRAWS = 8


class BoundedMargin(ScoredMargin):
    """The law of origin + Y, given that this lies from `low` to `high`; Y follows `margin`.

    As with the zeros of a column that has an atom, the log density is 0 on `piles`, and they take
    no part in a fit. Normal scores need a margin that has them, with its origin at `low`.
    """

    margin: Margin
    log_mass: Real
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)
    origin: float = eqx.field(static=True)
    piles: tuple[float, ...] = eqx.field(static=True, default=())

    @staticmethod
    def on(support: Support, margin: Margin, shifted: bool = True) -> "BoundedMargin":
        """The margin on a column's window; if `shifted`, it is the law of the distance from low."""
        low, high = support.window
        return BoundedMargin(margin, 0.0, low, high, low * shifted, support.piles)._of(margin)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.margin.name

    @property
    def kind(self) -> Kind:  # type: ignore[override]
        return self.margin.kind

    @property
    def parameters(self) -> dict[str, Float[AnyArray, "..."]]:
        return self.margin.parameters

    @property
    def n_parameters(self) -> int:
        return self.margin.n_parameters

    def describe(self) -> str:
        shift = f"{self.origin:g} + " if self.origin else ""
        cut = f", cut to [{self.low:g}, {self.high:g}]" if np.any(self.log_mass < 0) else ""
        return shift + self.margin.describe() + cut

    def refit(self, values: ArrayLike, weights: ArrayLike | None = None) -> "BoundedMargin":
        x = np.asarray(values, float)
        free = (x >= self.low) & (x <= self.high) & ~np.isin(x, self.piles)
        y, weights = x - self.origin, free * np.asarray(1.0 if weights is None else weights)
        if self.high == np.inf or self.name in ("beta", "categorical"):
            return self._of(self.margin.refit(y, weights))
        fits = list(map(self._truncated_fit, np.atleast_2d(y), np.atleast_2d(weights)))
        return self._of(jax.tree.map(lambda *p: np.reshape(p, y.shape[:-1]), *fits))

    @quiet
    def logpdf(self, x: Float[Arr, "..."]) -> Float[Arr, "..."]:
        law, x = aligned(self, x)
        xp, inside = namespace(x)[0], (x >= self.low) & (x <= self.high)
        logs = law.margin.logpdf(xp.where(inside, x - self.origin, -1)) - law.log_mass
        for pile in self.piles:
            logs = xp.where(x == pile, 0.0, logs)
        return logs

    @quiet
    def _log_tails(self, x: np.ndarray) -> Tails:
        x = x.clip(self._before, self.high)
        below, above = self._log_between(self._before, x), self._log_between(x, self.high)
        return from_smaller(below - self.log_mass, above - self.log_mass)

    def _quantile(self, log_below: np.ndarray, log_above: np.ndarray) -> np.ndarray:
        below = np.logaddexp(
            self.margin.logcdf(self._before - self.origin), log_below + self.log_mass
        )
        above = np.logaddexp(self.margin.logsf(self.high - self.origin), log_above + self.log_mass)
        return np.clip(self.origin + self.margin._quantile(below, above), self.low, self.high)

    @quiet
    def score(self, x: Real) -> Real:
        xp, special = namespace(x)
        inside, margin = (x > self.low) & (x < self.high), cast(ScoredMargin, self.margin)
        y = xp.where(inside, x, self.stand_in())
        z = xp.asarray(margin.score(y - self.low))
        if self.high < np.inf:
            top = margin.score(xp.asarray(self.high - self.low, z.dtype))
            log_share = special.log_ndtr(z) - special.log_ndtr(top)
            # Next to the end the two scores differ only by rounding. There the midpoint rule holds.
            gap, precision = self.high - y, xp.finfo(z.dtype)
            sliver = gap * xp.exp(margin.logpdf(y - self.low + gap / 2) - special.log_ndtr(top))
            above = xp.where(top - z < precision.eps ** (1 / 3), sliver, -xp.expm1(log_share))
            smaller = xp.minimum(xp.exp(log_share), above).clip(precision.tiny)
            z = xp.where(log_share < np.log(0.5), 1, -1) * special.ndtri(smaller)
        return xp.where(inside, z, xp.where(x > self.low, np.inf, -np.inf))

    @quiet
    def from_score(self, z: np.ndarray) -> np.ndarray:
        if self.high < np.inf:
            z = ndtri_exp(namespace(z)[1].log_ndtr(z) + self.log_mass)
        return np.minimum(self.low + cast(ScoredMargin, self.margin).from_score(z), self.high)

    def stand_in(self) -> Real:
        return (self.low + self.high) / 2 if self.high < np.inf else 2 * self.low or 1.0

    @quiet
    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        draws = self.origin + self.margin.sample(rng, shape)
        # Redrawing is quick where the window holds much of the mass; inverting finishes the job.
        for _ in range(_REDRAWS):
            if not (outside := self._is_outside(draws)).any():
                return draws
            draws = np.where(outside, self.origin + self.margin.sample(rng, shape), draws)
        if (outside := self._is_outside(draws)).any():
            laws = tuple(np.broadcast_to(k, shape)[outside] for k in np.indices(self.batch_shape))
            draws[outside] = self.select(laws).ppf(np.asarray(rng.random(shape))[outside])
        return draws

    def moments(self) -> Pair:
        window = self.low - self.origin, self.high - self.origin
        is_cut = np.any(self.log_mass < 0)
        mean, variance = self.margin._moments_within(*window) if is_cut else self.margin.moments()
        return self.origin + mean, variance

    def outline(self, column: int) -> Outline:
        bumps = self.margin.outline(column)
        moved = bumps._replace(centres=bumps.centres + self.origin)
        return within(moved, self.low, self.high, self.kind)

    def _is_outside(self, x: np.ndarray) -> np.ndarray:
        return (x < self.low) | (x > self.high)

    @property
    def _before(self) -> float:
        """The greatest value at which the cdf is 0."""
        return self.low if self.kind == "continuous" else self.low - 1

    def _of(self, margin: Margin) -> "BoundedMargin":
        moved = replace(self, margin=margin)
        return replace(moved, log_mass=moved._log_between(self._before, self.high))

    @quiet
    def _log_between(self, a: Real, b: Real) -> np.ndarray:
        """log P(a < origin + Y ≤ b), by the tail that keeps its digits."""
        (below_a, above_a), (below_b, above_b) = (
            self.margin.log_tails(end - self.origin) for end in (a, b)
        )
        left = below_a < above_b
        larger, smaller = np.where(left, below_b, above_a), np.where(left, below_a, above_b)
        return np.where(larger > smaller, larger + log_complement(smaller - larger), -np.inf)

    def _truncated_fit(
        self, y: Float[np.ndarray, " n"], weights: Float[np.ndarray, " n"]
    ) -> Margin:
        y, weights = y[weights > 0], weights[weights > 0]
        with suppress(FitError):
            return self.margin.fit_cells(exact_cells(y, weights, self.high - self.origin))
        return self.margin.refit(y, weights)


def truncated(law: ProductMixture, high: float) -> ProductMixture:
    """A mixture of one margin's laws, given that the value is at most `high`."""
    (margin,) = law.parts
    assert isinstance(margin, Margin)
    cut = BoundedMargin.on(Support(edges=(0.0, high)), margin)
    logs = law.log_weights + cut.log_mass
    return ProductMixture(logs - log_total(logs), law.columns, (cut,))
