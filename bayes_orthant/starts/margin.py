"""What a family for one column is: its edges and the checks of its fit are handled here."""

from abc import abstractmethod
from importlib import import_module
from typing import TYPE_CHECKING, ClassVar, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bayes_orthant.data.kinds import Kind
from bayes_orthant.errors import FitError
from bayes_orthant.numerics.arrays import Arr, Real, aligned, namespace, quiet
from bayes_orthant.starts.family import Family
from bayes_orthant.starts.observations import Observations

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

Shape: TypeAlias = int | tuple[int, ...]
Estimates: TypeAlias = tuple[Float[np.ndarray, " b"], ...]
"""A family's parameters in their order, for b samples."""
Pair: TypeAlias = tuple[Float[np.ndarray, "*shape"], Float[np.ndarray, "*shape"]]
ScipyTerms: TypeAlias = tuple[str, dict[str, Real]]

_REMEDIES = {
    "bad weights": "has negative or non-finite weights. Correct them.",
    "empty": "has no values to fit to. Give more rows, or use no start there.",
    "bad values": "has negative, missing or infinite values. Remove them.",
    "fractions": "has fractional values. Use a continuous start, such as gamma.",
    "only zeros": "is all zeros. Leave it out, or use no start there.",
    "zeros": "has zeros. Use the exponential family, or fit with zeros='atom'.",
    "constant": "has only one distinct value. Use the exponential start, or none.",
}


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
    _tolerates: ClassVar[tuple[str, ...]] = ()  # of the faults that `Observations` finds

    @classmethod
    @quiet
    def fit(
        cls, values: ArrayLike, weights: ArrayLike | None = None, *, column: str = "the column"
    ) -> Self:
        """Weighted maximum likelihood along the last axis, in time linear in its length.

        Leading axes are separate samples. A cell of weight 0 is ignored, whatever it holds.
        Raises `FitError`, naming `column`, if any sample has no fit: see `can_fit`.
        """
        data = Observations.of(values, weights)
        cls._check(data, cls.name, column)
        fitted = cls._estimate(data)
        for value, constraint in zip(fitted, cls.constraints.values(), strict=True):
            if not (np.isfinite(value) & ((value > 0) | (constraint != "positive"))).all():
                raise FitError(
                    f"The {cls.name} start cannot be fitted: {column} spans too many orders of "
                    "magnitude. Use the lognormal start, or none."
                )
        return cls(*(value.reshape(data.batch) for value in fitted))

    @classmethod
    @quiet
    def can_fit(cls, values: ArrayLike, weights: ArrayLike | None = None) -> Bool[np.ndarray, "*b"]:
        """Which samples of a batch `fit` accepts; shape `values.shape[:-1]`."""
        data = Observations.of(values, weights)
        return ~np.any(list(cls._obstacles(data).values()), axis=0).reshape(data.batch)

    def refit(self, values: ArrayLike, weights: ArrayLike | None = None) -> Self:
        """The same family, fitted to other data."""
        return self.fit(values, weights)

    @property
    def n_parameters(self) -> int:
        """How many free numbers the family has."""
        return len(self.constraints)

    @quiet
    def logpdf(self, x: Float[Arr, "..."]) -> Float[Arr, "..."]:
        """The log density or probability: its limit at 0, and -inf outside the support.

        NumPy input gives NumPy without compiling; JAX input gives JAX, with finite gradients.
        """
        law, x = aligned(self, x)
        xp, _ = namespace(x)
        if self.kind == "continuous":
            inside, stand_in = (x > 0) & (x < np.inf), law.stand_in()
            power, log_factor = law._near_zero()
            limit = xp.where(power == 0, log_factor, xp.where(power > 0, -np.inf, np.inf))
        else:
            inside, stand_in, limit = (x >= 0) & (x < np.inf) & (x == xp.floor(x)), 0.0, -np.inf
        value = law._logpdf(xp.where(inside, x, stand_in))
        return xp.where(inside & ~xp.isnan(value), value, xp.where(x == 0, limit, -np.inf))

    def cdf(self, x: ArrayLike) -> Float[np.ndarray, "..."]:
        """P(X ≤ x), with full relative accuracy in the lower tail."""
        return self._probabilities(x)[0]

    def sf(self, x: ArrayLike) -> Float[np.ndarray, "..."]:
        """P(X > x), with full relative accuracy in the upper tail."""
        return self._probabilities(x)[1]

    @abstractmethod
    def sample(self, rng: np.random.Generator, shape: Shape) -> np.ndarray:
        """Draws as floats; the parameters must broadcast to `shape`."""

    def moments(self) -> Pair:
        """The mean and the variance; inf where they diverge."""
        mean, variance = self.frozen().stats("mv")
        return np.where(np.isnan(mean), np.inf, mean), np.where(variance >= 0, variance, np.inf)

    def frozen(self) -> "rv_frozen":
        """The same law as a frozen `scipy.stats` distribution."""
        stats = import_module("scipy.stats")  # which is slow to import
        if terms := self._scipy_terms():
            return getattr(stats, terms[0])(**terms[1])
        continuous = self.kind == "continuous"
        methods = {
            "_pdf" if continuous else "_pmf": lambda _, x: np.exp(self.logpdf(x)),
            "_logpdf" if continuous else "_logpmf": lambda _, x: self.logpdf(x),
            "_cdf": lambda _, x: self.cdf(x),
            "_sf": lambda _, x: self.sf(x),
            "_stats": lambda _: (*self.moments(), None, None),
        }
        base = stats.rv_continuous if continuous else stats.rv_discrete
        return type(self.name, (base,), methods)(a=0, name=self.name)()

    def _scipy_terms(self) -> ScipyTerms | None:
        """The law's name in `scipy.stats` and its keywords. A family without has own `moments`."""
        return None

    @abstractmethod
    def _logpdf(self, x: Real) -> Real:
        """The log density inside the support."""

    @abstractmethod
    def _tails(self, x: np.ndarray) -> Pair:
        """P(X ≤ x) and P(X > x) inside the support."""

    @classmethod
    def _estimate(cls, data: Observations) -> Estimates:
        """The parameters, from samples that have passed the checks."""
        raise FitError(f"A {cls.name} start is given, not fitted. Name a family to have it fitted.")

    def stand_in(self) -> Real:
        """A harmless point to evaluate in place of one outside the support: no NaN in gradients."""
        return getattr(self, "scale", 1.0)

    def _near_zero(self) -> tuple[Real, Real]:
        """(k, c) such that the density is e^c x^k near 0; c matters only where k is 0."""
        if "zeros" in self._tolerates:
            return 0.0, self._logpdf(0 * next(iter(self.parameters.values())))
        return np.inf, 0.0

    @quiet
    def _probabilities(self, x: ArrayLike) -> Pair:
        law, x = aligned(self, np.asarray(x))
        inside = (x < np.inf) & (x > 0 if self.kind == "continuous" else x >= 0)
        safe = np.where(inside, x, 1.0)
        below, above = law._tails(safe if self.kind == "continuous" else np.floor(safe))
        return (
            np.where(inside, np.clip(below, 0, 1), x > 0),
            np.where(inside, np.clip(above, 0, 1), x <= 0),
        )

    @classmethod
    def _obstacles(cls, data: Observations) -> dict[str, Bool[np.ndarray, " b"]]:
        tolerated = (*cls._tolerates, "fractions") if cls.kind == "continuous" else cls._tolerates
        return {fault: found for fault, found in data.faults.items() if fault not in tolerated}

    @classmethod
    def _check(cls, data: Observations, start: str, column: str) -> None:
        for fault, found in cls._obstacles(data).items():
            if found.any():
                raise FitError(f"The {start} start cannot be fitted: {column} {_REMEDIES[fault]}")
