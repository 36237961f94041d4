"""The beta family, for a column with two bounds."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.data.cells import Cells
from bayes_orthant.kernels.beta import two_bounds
from bayes_orthant.laws.families.family import Positive
from bayes_orthant.laws.families.margin import Estimates, Margin, ScipyTerms, Shape
from bayes_orthant.laws.families.observations import Observations, Position, as_floats
from bayes_orthant.numerics.arrays import Real, namespace, quiet
from bayes_orthant.numerics.special import log_gamma_density, log_ratio
from bayes_orthant.numerics.tails import Tails, beta_tails

Bounds = tuple[float, float]


class Beta(Margin):
    """f(x) ∝ (x − low)^(a − 1) (high − x)^(b − 1) between the bounds, which are never fitted.

    >>> Beta.fit([12.0, 35.0, 41.0, 58.0, 77.0], bounds=(0, 100)).describe()
    'beta(a=1.955, b=2.458) on (0, 100)'
    """

    a: Positive
    b: Positive
    low: float = eqx.field(static=True, default=0.0)
    high: float = eqx.field(static=True, default=1.0)
    name = "beta"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.low, self.high = two_bounds(self.low, self.high, "beta")

    @classmethod
    @quiet
    def fit(
        cls,
        values: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        column: str = "the column",
        bounds: Bounds = (0.0, 1.0),
    ) -> Self:
        """`Margin.fit`, for values strictly between the bounds."""
        odds = _odds(as_floats(values, weights), bounds)
        return cls._fit_odds(Observations.of(odds, weights), column, bounds)

    @classmethod
    @quiet
    def fit_cells(
        cls, cells: Cells, *, column: str = "the column", bounds: Bounds = (0.0, 1.0)
    ) -> Self:
        """`Margin.fit_cells`. Cells that reach past a bound end there."""
        lower, upper, entry = _odds(np.array([cells.lower, cells.upper, cells.entry]), bounds)
        odds = Cells(lower, upper, cells.weights, entry, float(_odds(np.array(cells.high), bounds)))
        odds = replace(odds, cutoff=cells.cutoffs_under(lambda cutoff: _odds(cutoff, bounds)))
        return cls._fit_odds(Observations.of_cells(odds, counts=False), column, bounds)

    @classmethod
    def _fit_odds(cls, odds: Observations, column: str, bounds: Bounds) -> Self:
        odds.faults["out of bounds"] = ((odds.x == 0) | (odds.x == np.inf)).any(-1)
        law = cls._unchecked(*_Odds.fit_observations(odds, column).parameters.values())
        vars(law).update(low=float(bounds[0]), high=float(bounds[1]))
        return law

    def refit(self, values: ArrayLike, weights: ArrayLike | None = None) -> Self:
        return self.fit(values, weights, bounds=(self.low, self.high))

    def describe(self) -> str:
        return f"{super().describe()} on ({self.low:g}, {self.high:g})"

    def _logpdf(self, x: Real) -> Real:
        xp, _ = namespace(x)
        left, right = x - self.low, self.high - x
        inside = (left > 0) & (right > 0)
        left, right = xp.where(inside, left, 1.0), xp.where(inside, right, 1.0)
        stretch = np.log(self.high - self.low).item() - xp.log(left) - xp.log(right)
        value = _log_density_of_logit(self.a, self.b, left, right) + stretch
        at_low, at_high = (self._at_bound(*pair) for pair in ((self.a, self.b), (self.b, self.a)))
        edge = xp.where(x == self.low, at_low, xp.where(x == self.high, at_high, -np.inf))
        return xp.where(inside, value, edge)

    def _at_bound(self, own: Real, other: Real) -> Real:
        xp, _ = namespace(own, other)
        level = xp.log(other / (self.high - self.low))
        return xp.where(own == 1, level, xp.where(own > 1, -np.inf, np.inf))

    def _near_zero(self) -> tuple[Real, Real]:
        level = namespace(self.b)[0].log(self.b / self.high)
        return (np.inf, 0.0) if self.low else (self.a - 1, level)

    def _log_tails(self, x: np.ndarray) -> Tails:
        x = np.clip(x, self.low, self.high)
        return beta_tails(self.a, self.b, log_ratio(x - self.low, self.high - x))

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        draws = self.low + (self.high - self.low) * rng.beta(self.a, self.b, shape)
        least = max(np.nextafter(self.low, np.inf), np.finfo(float).tiny)
        return np.clip(draws, least, np.nextafter(self.high, 0))

    def _scipy_terms(self) -> ScipyTerms:
        return "beta", {"a": self.a, "b": self.b, "loc": self.low, "scale": self.high - self.low}


class _Odds(Margin):
    """The law of (X − low)/(high − X), which is fitted like any other on the half-line."""

    a: Positive
    b: Positive
    name = "beta"

    @classmethod
    def _placed(cls, at: Position) -> Estimates:
        odds, size = at.bulk, namespace(at.spread)[0].hypot(1, at.spread) / at.spread**2
        return (1 + odds) * size, (1 + 1 / odds) * size

    def _logpdf(self, x: Real) -> Real:
        return _log_density_of_logit(self.a, self.b, x, 1.0) - namespace(x)[0].log(x)

    def _log_tails(self, x: np.ndarray) -> Tails:
        return beta_tails(self.a, self.b, np.log(x))

    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        return rng.gamma(self.a, size=shape) / rng.gamma(self.b, size=shape)


def _odds(x: Float[np.ndarray, "..."], bounds: Bounds) -> Float[np.ndarray, "..."]:
    """0 up to the lower bound, and inf from the upper one on."""
    low, high = two_bounds(*bounds, "beta")
    inside = x.clip(low, high)
    return (inside - low) / (high - inside)


def _log_density_of_logit(a: Real, b: Real, left: Real, right: Real) -> Real:
    """That of log(left/right), from two gamma variables given their total: nothing cancels."""
    size, span = a + b, left + right
    parts = (
        log_gamma_density(k, log_ratio(y / span, k / size)) for k, y in ((a, left), (b, right))
    )
    return sum(parts) - log_gamma_density(size, 0 * size)
