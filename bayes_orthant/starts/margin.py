"""What a family for one column is: its edges and the checks of its fit are handled here."""

from abc import abstractmethod
from importlib import import_module
from typing import Any, ClassVar, Self

import numpy as np

from bayes_orthant.data.kinds import Kind
from bayes_orthant.errors import FitError
from bayes_orthant.numerics.arrays import Numbers, aligned, namespace, quiet
from bayes_orthant.starts.family import Family

Shape = int | tuple[int, ...]
Arrays = tuple[np.ndarray, ...]


def stats() -> Any:
    """`scipy.stats`, which is slow to import."""
    return import_module("scipy.stats")


class Margin(Family):
    """A parametric law of one column. Its fields are its parameters, arrays that broadcast.

    A fit to values of shape (B, n) has parameters of shape (B,), so it is evaluated at points
    of shape (m, B) or (m, 1).

    >>> from bayes_orthant.starts import Exponential
    >>> Exponential.fit([1.0, 2.0, 3.0]).describe()
    'exponential(rate=0.5)'
    >>> Exponential.fit([[1.0, 3.0], [4.0, 99.0]], weights=[[1, 1], [1, 0]]).rate
    array([0.5 , 0.25])
    """

    name: ClassVar[str]
    kind: ClassVar[Kind] = "continuous"
    _fits_zeros: ClassVar[bool] = False
    _fits_constant: ClassVar[bool] = False

    @classmethod
    @quiet
    def fit(cls, values: Numbers, weights: Numbers = None, *, column: str = "the column") -> Self:
        """Weighted maximum likelihood along the last axis, in time linear in its length.

        Leading axes are separate samples. A cell of weight 0 is ignored, whatever it holds.
        Raises `FitError`, naming `column`, if any sample has no fit: see `can_fit`.
        """
        x, shares = cls._checked(values, weights, column)
        rows = (-1, x.shape[-1])
        fitted = cls._estimate(x.reshape(rows), shares.reshape(rows))
        for value, constraint in zip(fitted, cls.constraints.values(), strict=True):
            if not np.all(np.isfinite(value) & ((value > 0) | (constraint != "positive"))):
                raise FitError(
                    f"The {cls.name} start cannot be fitted: {column} spans too many orders of "
                    "magnitude. Use the lognormal start, or none."
                )
        return cls(*(value.reshape(x.shape[:-1]) for value in fitted))

    @classmethod
    @quiet
    def can_fit(cls, values: Numbers, weights: Numbers = None) -> np.ndarray:
        """Which samples of a batch `fit` accepts; shape `values.shape[:-1]`."""
        obstacles = cls._obstacles(*_weighted(values, weights))
        return ~np.any(list(obstacles.values()), axis=0)

    def refit(self, values: Numbers, weights: Numbers = None) -> Self:
        """The same family, fitted to other data."""
        return self.fit(values, weights)

    @property
    def n_parameters(self) -> int:
        """How many free numbers the family has."""
        return len(self.constraints)

    @quiet
    def logpdf(self, x: Numbers) -> Numbers:
        """The log density or probability: its limit at 0, and -inf outside the support.

        NumPy input gives NumPy without compiling; JAX input gives JAX, with finite gradients.
        """
        law, x = aligned(self, x)
        xp, _ = namespace(x)
        if self.kind != "continuous":
            inside = (x >= 0) & (x < np.inf) & (x == xp.floor(x))
            value = law._logpdf(xp.where(inside, x, 0.0))
            return xp.where(inside & ~xp.isnan(value), value, -np.inf)
        inside = (x > 0) & (x < np.inf)
        value = law._logpdf(xp.where(inside, x, law.stand_in()))
        power, log_factor = law._near_zero()
        limit = xp.where(power == 0, log_factor, xp.where(power > 0, -np.inf, np.inf))
        return xp.where(inside & ~xp.isnan(value), value, xp.where(x == 0, limit, -np.inf))

    def cdf(self, x: Numbers) -> np.ndarray:
        """P(X ≤ x), with full relative accuracy in the lower tail."""
        return self._probabilities(x)[0]

    def sf(self, x: Numbers) -> np.ndarray:
        """P(X > x), with full relative accuracy in the upper tail."""
        return self._probabilities(x)[1]

    @abstractmethod
    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        """Draws as floats; the parameters must broadcast to `shape`."""

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance; inf where they diverge."""
        mean, variance = self.frozen().stats("mv")
        return np.where(np.isnan(mean), np.inf, mean), np.where(variance >= 0, variance, np.inf)

    def frozen(self) -> Any:
        """The same law as a frozen `scipy.stats` distribution.

        This default wraps the margin's own functions, so a family that keeps it has `moments`.
        """
        continuous = self.kind == "continuous"
        methods = {
            "_pdf" if continuous else "_pmf": lambda _, x: np.exp(self.logpdf(x)),
            "_logpdf" if continuous else "_logpmf": lambda _, x: self.logpdf(x),
            "_cdf": lambda _, x: self.cdf(x),
            "_sf": lambda _, x: self.sf(x),
            "_stats": lambda _: (*self.moments(), None, None),
        }
        base = stats().rv_continuous if continuous else stats().rv_discrete
        return type(self.name, (base,), methods)(a=0, name=self.name)()

    @abstractmethod
    def _logpdf(self, x: Numbers) -> Numbers:
        """The log density inside the support."""

    @abstractmethod
    def _tails(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P(X ≤ x) and P(X > x) inside the support."""

    @classmethod
    def _estimate(cls, x: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, ...]:
        """The parameters, each (B,), from valid values (B, n) whose shares sum to 1 by row."""
        raise FitError(f"A {cls.name} start is given, not fitted. Name a family to have it fitted.")

    def stand_in(self) -> Numbers:
        """A harmless point to evaluate in place of one outside the support: no NaN in gradients."""
        return self.parameters.get("scale", 1.0)

    def _near_zero(self) -> tuple[Numbers, Numbers]:
        """(k, c) such that the density is e^c x^k near 0; c matters only where k is 0."""
        return np.inf, 0.0

    @quiet
    def _probabilities(self, x: Numbers) -> tuple[np.ndarray, np.ndarray]:
        law, x = aligned(self, np.asarray(x))
        inside = (x < np.inf) & (x > 0 if self.kind == "continuous" else x >= 0)
        safe = np.where(inside, x, 1.0)
        below, above = law._tails(safe if self.kind == "continuous" else np.floor(safe))
        return (
            np.where(inside, np.clip(below, 0, 1), x > 0),
            np.where(inside, np.clip(above, 0, 1), x <= 0),
        )

    @classmethod
    def _obstacles(cls, x: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """What can stand in the way of a fit, with its remedy, and in which samples it does."""
        used = weights > 0
        low = np.where(used, x, np.inf).min(-1, initial=np.inf)
        high = np.where(used, x, -np.inf).max(-1, initial=-np.inf)
        found = {
            "has negative or non-finite weights. Correct them.": ~np.all(
                (weights >= 0) & (weights < np.inf), axis=-1
            ),
            "has no values to fit to. Give more rows, or use no start there.": ~used.any(-1),
            "has negative, missing or infinite values. Remove them.": ~(low >= 0) | np.isinf(high),
        }
        if cls.kind != "continuous":
            fractional = np.any(used & (x != np.floor(x)), axis=-1)
            found["has fractional values. Use a continuous start, such as gamma."] = fractional
        if cls.kind != "categorical":
            found["is all zeros. Leave it out, or use no start there."] = high == 0
        if not cls._fits_zeros:
            found["has zeros. Use the exponential family, or fit with zeros='atom'."] = low == 0
        if not cls._fits_constant:
            constant = high - low <= 1e-12 * high
            found["has only one distinct value. Use the exponential start, or none."] = constant
        return found

    @classmethod
    def _check(cls, x: np.ndarray, weights: np.ndarray, start: str, column: str) -> None:
        for obstacle, found in cls._obstacles(x, weights).items():
            if found.any():
                raise FitError(f"The {start} start cannot be fitted: {column} {obstacle}")

    @classmethod
    def _checked(cls, values: Numbers, weights: Numbers, column: str) -> tuple[Any, Any]:
        """Values with ignored cells made harmless, and weights that sum to 1."""
        x, weights = _weighted(values, weights)
        cls._check(x, weights, cls.name, column)
        if not weights.all():
            x = np.where(weights > 0, x, np.where(weights > 0, x, 0).max(-1, keepdims=True))
        return x, weights / weights.sum(-1, keepdims=True)


def _weighted(values: Numbers, weights: Numbers) -> tuple[np.ndarray, ...]:
    x = np.atleast_1d(np.asarray(values, dtype=float))
    return np.broadcast_arrays(x, np.asarray(1.0 if weights is None else weights, dtype=float))
