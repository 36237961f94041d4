"""What a family for one column is: its edges and the checks of its fit are handled here."""

from abc import abstractmethod
from importlib import import_module
from typing import TYPE_CHECKING, ClassVar, Self, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from bayes_orthant.data.cells import Cells
from bayes_orthant.data.kinds import Kind
from bayes_orthant.errors import FitError
from bayes_orthant.laws.base import Moments, Outline, Points, least_where
from bayes_orthant.laws.families.family import Family
from bayes_orthant.laws.families.observations import Observations, Position
from bayes_orthant.laws.product_mixture import Block
from bayes_orthant.numerics.arrays import Arr, Real, aligned, namespace, quiet
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.numerics.tails import Tails

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

Shape: TypeAlias = int | tuple[int, ...]
Estimates: TypeAlias = tuple[Float[np.ndarray, " b"], ...]
"""A family's parameters in their order, for b samples."""
Pair: TypeAlias = tuple[Float[np.ndarray, "*shape"], Float[np.ndarray, "*shape"]]
ScipyTerms: TypeAlias = tuple[str, dict[str, Real]]

_TRIALS = 32  # draws that show where a law lies
_LAWS_A_RULE = 16  # of a batch, integrated together
_REMEDIES = {
    "bad weights": "has negative or non-finite weights. Correct them.",
    "empty": "has no values to fit to. Give more rows, or use no start there.",
    "out of bounds": "has values on or outside its bounds. Give wider ones with bounds=.",
    "bad values": "has negative, missing or infinite values. Remove them.",
    "fractions": "has fractional values. Use a continuous start, such as gamma.",
    "only zeros": "is all zeros. Leave it out, or use no start there.",
    "zeros": "has zeros. Use the exponential family, or fit with zeros='atom'.",
    "constant": "has only one distinct value. Use the exponential start, or none.",
    "one-sided": "is censored on the same side in every row, which places no law. Give more rows.",
}


class Margin(Family, Block):
    """A parametric law of one column. Its fields are its parameters, arrays that broadcast.

    A fit to values of shape (B, n) has parameters of shape (B,), so it is evaluated at points
    of shape (m, B) or (m, 1). Such a batch is also one column of a mixture of B terms.

    >>> from bayes_orthant.starts import Exponential
    >>> Exponential.fit([1.0, 2.0, 3.0]).describe()
    'exponential(rate=0.5)'
    >>> Exponential.fit([[1.0, 3.0], [4.0, 99.0]], weights=[[1, 1], [1, 0]]).rate
    array([0.5 , 0.25])
    """

    name: ClassVar[str]
    kind: ClassVar[Kind] = "continuous"
    _tolerates: ClassVar[tuple[str, ...]] = ()  # of the faults that `Observations` finds
    _forms: ClassVar[tuple[float, ...]] = ()  # the range of `Position.form`, with guesses inside

    @classmethod
    @quiet
    def fit(
        cls, values: ArrayLike, weights: ArrayLike | None = None, *, column: str = "the column"
    ) -> Self:
        """Weighted maximum likelihood along the last axis, in time linear in its length.

        Leading axes are separate samples. A cell of weight 0 is ignored, whatever it holds.
        Raises `FitError`, naming `column`, if any sample has no fit: see `can_fit`.

        Traced values or weights are fitted inside the trace, in their dtype and with implicit
        gradients; a sample that has no fit then gets NaN parameters.
        """
        return cls.fit_observations(Observations.of(values, weights), column)

    @classmethod
    @quiet
    def fit_cells(cls, cells: Cells, *, column: str = "the column") -> Self:
        """Maximum likelihood on censored, grouped or truncated rows, in time linear in n.

        The law is that of all values, not only those inside the window in which rows were seen.
        """
        return cls.fit_observations(Observations.of_cells(cells, cls.kind != "continuous"), column)

    @classmethod
    def fit_observations(cls, data: Observations, column: str = "the column") -> Self:
        """`fit` and `fit_cells`, on samples that several families share."""
        if data.xp is not np:
            unfit = cls._unfit(data)
            fitted = (data.xp.where(unfit, np.nan, value) for value in cls._estimate(data))
            return cls._unchecked(*(value.reshape(data.batch) for value in fitted))
        cls._check(data, cls.name, column)
        parameters = cls._estimate(data) if data.cells is None else cls._search(data)
        for value, need in zip(parameters, cls.constraints.values(), strict=True):
            if not np.isfinite(np.log(value) if need == "positive" else value).all():
                raise FitError(
                    f"The {cls.name} start cannot be fitted: {column} spans too many orders of "
                    "magnitude. Use the lognormal start, or none."
                )
        return cls._unchecked(*(value.reshape(data.batch) for value in parameters))

    @classmethod
    @quiet
    def can_fit(cls, values: ArrayLike, weights: ArrayLike | None = None) -> Bool[np.ndarray, "*b"]:
        """Which samples of a batch `fit` accepts; shape `values.shape[:-1]`."""
        data = Observations.of(values, weights)
        return ~cls._unfit(data).reshape(data.batch)

    def refit(self, values: ArrayLike, weights: ArrayLike | None = None) -> Self:
        """The same family, fitted to other data."""
        return self.fit(values, weights)

    @property
    def n_parameters(self) -> int:
        """How many free numbers the family has."""
        return len(self.constraints)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """That of the laws side by side; () for a single one. Internal."""
        shape = max(map(np.shape, self.parameters.values()), key=len, default=())
        return shape[:-1] if self.kind == "categorical" else shape

    @quiet
    def logpdf(self, x: Float[Arr, "..."]) -> Float[Arr, "..."]:
        """The log density or probability: its limit at 0, and -inf outside the support.

        NumPy input gives NumPy without compiling; JAX input gives JAX, with finite gradients.
        """
        law, x = aligned(self, x)
        xp, _ = namespace(x)
        continuous = self.kind == "continuous"
        inside = (x < np.inf) & (x > 0 if continuous else (x >= 0) & (x == xp.floor(x)))
        if xp is np and inside.all():
            return xp.fmax(law._logpdf(x), -np.inf)
        value = law._logpdf(xp.where(inside, x, law.stand_in() if continuous else 0.0))
        limit = -np.inf
        if continuous:
            power, log_factor = law._near_zero()
            limit = xp.where(power == 0, log_factor, xp.where(power > 0, -np.inf, np.inf))
        return xp.where(inside & ~xp.isnan(value), value, xp.where(x == 0, limit, -np.inf))

    def cdf(self, x: ArrayLike) -> Float[np.ndarray, "..."]:
        """P(X ≤ x), with full relative accuracy in the lower tail."""
        return np.exp(self.logcdf(x))

    def sf(self, x: ArrayLike) -> Float[np.ndarray, "..."]:
        """P(X > x), with full relative accuracy in the upper tail."""
        return np.exp(self.logsf(x))

    def logcdf(self, x: ArrayLike) -> Float[np.ndarray, "..."]:
        """log P(X ≤ x), finite where the probability underflows."""
        return self.log_tails(x)[0]

    def logsf(self, x: ArrayLike) -> Float[np.ndarray, "..."]:
        """log P(X > x), finite where the probability underflows."""
        return self.log_tails(x)[1]

    @quiet
    def log_tails(self, x: ArrayLike) -> Tails:
        """`logcdf` and `logsf` in one pass."""
        law, x = aligned(self, np.asarray(x, float))
        continuous = self.kind == "continuous"
        inside = (x < np.inf) & (x > 0 if continuous else x >= 0)
        below, above = law._log_tails(np.where(inside, x if continuous else np.floor(x), 1.0))
        if inside.all():
            return below, above
        below = np.where(inside, below, np.log(1.0 * (x > 0)))
        return below, np.where(inside, above, np.log(1.0 * (x <= 0)))

    @quiet
    def ppf(self, q: ArrayLike) -> Float[np.ndarray, "..."]:
        """The least x at which the cdf reaches q, by bisection on the bits of x."""
        q = np.asarray(q, float)
        return np.where((q >= 0) & (q <= 1), self._quantile(np.log(q), np.log1p(-q)), np.nan)

    def _quantile(self, log_below: np.ndarray, log_above: np.ndarray) -> Float[np.ndarray, "..."]:
        """The least x with these log tails, of which the smaller keeps its digits."""

        def is_reached(x: np.ndarray) -> np.ndarray:
            below, above = self.log_tails(x)
            return np.where(log_below < log_above, below >= log_below, above <= log_above)

        return least_where(is_reached, np.shape(log_below + self.logcdf(1.0)))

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
            "_logcdf": lambda _, x: self.logcdf(x),
            "_logsf": lambda _, x: self.logsf(x),
            "_stats": lambda _: (*self.moments(), None, None),
        }
        base = stats.rv_continuous if continuous else stats.rv_discrete
        return type(self.name, (base,), methods)(a=0, name=self.name)()

    def log_terms(self, x: Float[Arr, "m 1"]) -> Float[Arr, "m n"]:
        return self.logpdf(x)

    def term_probabilities(self, x: Points, above: bool, terms: slice) -> Float[np.ndarray, "m t"]:
        return self.select(terms).sf(x) if above else self.select(terms).cdf(x)

    @quiet
    def term_moments(self) -> Moments:
        # Far from the origin the closed forms subtract two nearly equal numbers.
        bumps = self.outline(0)
        is_narrow = self.kind == "continuous" and np.any(bumps.widths < 1e-4 * bumps.centres)
        mean, variance = self._moments_within(0, np.inf) if is_narrow else self.moments()
        return mean.reshape(-1, 1), variance.reshape(-1, 1, 1)

    def draw(self, rng: np.random.Generator, terms: Int[np.ndarray, " s"]) -> Points:
        draws = self.select(terms).sample(rng, len(terms))
        rng.random(len(terms))  # As `Inflated` does, so that saved fits keep their seeded draws.
        return draws[:, None]

    def quantile(self, terms: Int[np.ndarray, " s"], levels: Float[np.ndarray, "s 1"]) -> Points:
        return self.select(terms).ppf(levels[:, 0])[:, None]

    def outline(self, column: int) -> Outline:
        draws = self.sample(np.random.default_rng(0), (_TRIALS, *self.batch_shape))
        return Outline.of_draws(draws.reshape(_TRIALS, -1))

    def select(self, terms: np.ndarray | tuple[np.ndarray, ...] | slice) -> Self:
        """Some of a batch of laws; a single law stands for every term. Internal."""
        return jax.tree.map(lambda leaf: leaf[terms], self) if self.batch_shape else self

    def _moments_within(self, low: float, high: float) -> Pair:
        """The mean and variance given that low ≤ X ≤ high, by integrating the density."""

        def integrated(laws: Margin) -> Pair:
            def logs(x: np.ndarray) -> np.ndarray:
                values = laws.logpdf(x.reshape(-1, *(1,) * len(laws.batch_shape)))
                return np.where((x >= low) & (x <= high), np.moveaxis(values, 0, -1), -np.inf)

            kind = "continuous" if self.kind == "continuous" else "count"
            axis = within(laws.outline(0), low, high, kind).axis(kind)
            return Axis.moments(*axis.tabulate(logs))

        if not self.batch_shape:
            return integrated(self)
        firsts = range(0, self.batch_shape[0], _LAWS_A_RULE)
        found = np.concatenate(
            [integrated(self.select(slice(k, k + _LAWS_A_RULE))) for k in firsts], 1
        )
        return found[0], found[1]

    def _scipy_terms(self) -> ScipyTerms | None:
        """The law's name in `scipy.stats` and its keywords. A family without has own `moments`."""
        return None

    def _logpdf(self, x: Real) -> Real:
        """The log density inside the support. A family gives this, or else `logpdf` itself."""
        raise NotImplementedError

    def _log_tails(self, x: np.ndarray) -> Tails:
        """`log_tails` inside the support. A family gives one of the two."""
        raise NotImplementedError

    @classmethod
    def _estimate(cls, data: Observations) -> Estimates:
        """`_search`, for exact values. A family overrides it to use closed forms."""
        return cls._search(data)

    @classmethod
    def _search(cls, data: Observations) -> Estimates:
        """The likeliest parameters, from samples that have passed the checks."""
        spreads = len(cls.constraints) == (3 if cls._forms else 2)
        found = data.likeliest(lambda at: cls._unchecked(*cls._placed(at)), spreads, cls._forms)
        return tuple(value[:, 0] for value in cls._placed(found))

    @classmethod
    def _placed(cls, at: Position) -> Estimates:
        """The parameters of the family's laws at these positions."""
        raise FitError(
            f"A {cls.name} start is given, or fitted only to exact values and not to censored or "
            "grouped ones. Name another family to have it fitted."
        )

    def stand_in(self) -> Real:
        """A harmless point to evaluate in place of one outside the support: no NaN in gradients."""
        return getattr(self, "scale", 1.0)

    def _near_zero(self) -> tuple[Real, Real]:
        """(k, c) such that the density is e^c x^k near 0; c matters only where k is 0."""
        if "zeros" in self._tolerates:
            return 0.0, self._logpdf(0 * next(iter(self.parameters.values())))
        return np.inf, 0.0

    @classmethod
    def _faults(cls, data: Observations) -> dict[str, Bool[np.ndarray, " b"]]:
        """Those that the family minds, in the order in which they are reported."""
        harmless = (*cls._tolerates, "fractions") if cls.kind == "continuous" else cls._tolerates
        return {f: data.faults[f] for f in _REMEDIES if f in data.faults and f not in harmless}

    @classmethod
    def _unfit(cls, data: Observations) -> Bool[np.ndarray, " b"]:
        return data.xp.stack(list(cls._faults(data).values())).any(0)

    @classmethod
    def _check(cls, data: Observations, start: str, column: str) -> None:
        for fault, samples in cls._faults(data).items():
            if samples.any():
                raise FitError(f"The {start} start cannot be fitted: {column} {_REMEDIES[fault]}")


def within(bumps: Outline, low: float, high: float, kind: str) -> Outline:
    """The outline of a law that is cut off at both ends, where its mass may then crowd."""
    ends = np.array([end for end in (low, high) if 0 < end < np.inf])
    whole = Outline.union(
        [bumps, Outline(ends, np.minimum(ends, high - low + (kind != "continuous")) / 16)]
    )
    return whole.cut_at((low, high if kind == "continuous" else high + 1))
