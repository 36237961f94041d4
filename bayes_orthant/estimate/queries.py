"""What can be asked of a distribution over named columns, in SciPy's words."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bayes_orthant.data.boxes import Boxes
from bayes_orthant.data.kinds import Kind
from bayes_orthant.data.options import Seed, choice, generator, listing, whole_number
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.schema import Schema
from bayes_orthant.data.table import TableLike
from bayes_orthant.errors import DataError, DataWarning, OptionError, warn
from bayes_orthant.estimate.arguments import elementwise, probabilities, query_points, real_number
from bayes_orthant.estimate.regions import HighestDensityRegion, highest_density_region
from bayes_orthant.laws.base import Law, Moments, Points
from bayes_orthant.laws.univariate import Univariate
from bayes_orthant.numerics.answers import answer
from bayes_orthant.numerics.arrays import Arr, namespace
from bayes_orthant.numerics.axis import Vector
from bayes_orthant.numerics.masses import safe_log
from bayes_orthant.numerics.threads import one_blas_thread

if TYPE_CHECKING:
    from pandas import DataFrame

PerColumnValue: TypeAlias = float | Float[np.ndarray, " d"]
"""A number for one column, else one for each."""

MANY_POINTS = 4096
"""From so many points on, filling one column's table costs less than summing at each."""

_MAX_DRAWS = 200_000_000
_AVERAGED_DRAWS = 1 << 16


@dataclass(frozen=True, eq=False, repr=False)
class Queries(ABC):
    """The verbs of an `Estimate`. They compute in float64 and return NumPy."""

    data: Sample

    @property
    def schema(self) -> Schema:
        return self.data.schema

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns' names."""
        return self.schema.names

    @property
    def kinds(self) -> tuple[Kind, ...]:
        """For each column, "continuous", "count" or "categorical"."""
        return self.schema.kinds

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        """For each column, the values outside which there is no mass."""
        return tuple(support.bounds for support in self.schema.supports)

    @property
    @abstractmethod
    def law(self) -> Law:
        """The normalised distribution over numbered columns. Internal."""

    @abstractmethod
    def _log_density_inside(self, points: Points) -> Vector:
        """`log_density` of NumPy points, by the quickest way."""

    @abstractmethod
    def _warn_if_unobserved(self, values: np.ndarray) -> None:
        """Warn if an answer is for values about which the data say nothing."""

    @abstractmethod
    def _warn_if_guessed(
        self,
        name: str,
        function: Callable[[Vector], Vector],
        low: float = 0,
        high: float = math.inf,
        conditional: bool = False,
    ) -> None:
        """Warn if much of an expectation comes from values about which the data say nothing."""

    def log_density(self, points: Float[Arr, "m d"]) -> Float[Arr, " m"]:
        """`logpdf` of coded points in the support; traceable for JAX arrays. Internal."""
        return self.law.log_density(points)

    @answer
    def logpdf(self, x: TableLike, missing: str = "raise") -> Float[np.ndarray, "*points"]:
        """The log density, or log probability for counts, categories and atoms; shape (m,).

        With missing="keep", a missing cell is integrated out, and a censored one over its limits.
        """
        if choice(missing, ("raise", "keep"), "missing") == "keep":
            return self._log_boxes(self.schema.boxes(x))
        points, shape = self._points(x)
        return self._coded_logpdf(points).reshape(shape or (1,))

    @answer
    def pdf(self, x: TableLike) -> Float[np.ndarray, "*points"]:
        """The density, or probability for counts, categories and atoms; 0 outside the support."""
        return np.exp(self.logpdf(x))

    @answer
    def cdf(self, x: TableLike) -> Float[np.ndarray, "*points"]:
        """P(all columns ≤ x), shape (m,)."""
        return np.atleast_1d(self._probability("cdf", x, above=False))

    @answer
    def sf(self, x: TableLike) -> Float[np.ndarray, "*points"]:
        """P(all columns > x), shape (m,)."""
        return np.atleast_1d(self._probability("sf", x, above=True))

    @answer
    def logcdf(self, x: TableLike) -> Float[np.ndarray, "*points"]:
        """log `cdf`; in one column it stays right where `cdf` underflows."""
        return self._probability("logcdf", x, above=False, log=True)

    @answer
    def logsf(self, x: TableLike) -> Float[np.ndarray, "*points"]:
        """log `sf`; in one column it stays right where `sf` underflows."""
        return self._probability("logsf", x, above=True, log=True)

    @answer
    def ppf(self, q: ArrayLike) -> Float[np.ndarray, "*levels"]:
        """The least x with cdf(x) ≥ q, for one column; at least one-dimensional."""
        return np.atleast_1d(self._quantile("ppf", q, above=False))

    @answer
    def isf(self, q: ArrayLike) -> Float[np.ndarray, "*levels"]:
        """The least x with sf(x) ≤ q, for one column. Unlike ppf(1 − q), it keeps a tiny q."""
        return self._quantile("isf", q, above=True)

    @answer
    def median(self) -> PerColumnValue:
        """Each column's median."""
        medians = self._each_column("median", lambda column: column.quantile(np.array([0.5]))[0])
        self._warn_if_unobserved(np.asarray(medians))
        return medians

    @answer
    def interval(self, confidence: ArrayLike) -> tuple[PerColumnValue, PerColumnValue]:
        """The ends of each column's interval that has equal tails and this probability."""
        tail = (1 - probabilities(confidence, "interval")) / 2

        def end(above: bool) -> PerColumnValue:
            return self._each_column(
                "interval", lambda column: column.quantile(tail.ravel(), above).reshape(tail.shape)
            )

        ends = end(above=False), end(above=True)
        self._warn_if_unobserved(np.array(ends))
        return ends

    def support(self) -> tuple[PerColumnValue, PerColumnValue]:
        """The least and the greatest value that each column is allowed."""
        low = self._each_column("support", lambda column: column.bounds[0])
        return low, self._each_column("support", lambda column: column.bounds[1])

    @answer
    def mean(self) -> Float[np.ndarray, " d"]:
        """The mean, shape (d,); inf where it diverges."""
        self._refuse_categories("mean")
        self._warn_if_guessed("mean", np.positive)
        return self._means.copy()

    @answer
    def cov(self) -> Float[np.ndarray, "d d"]:
        """The covariance matrix, shape (d, d); inf where it diverges."""
        return self._covariance("cov").copy()

    @answer
    def var(self) -> PerColumnValue:
        """Each column's variance; inf where it diverges."""
        return np.diag(self._covariance("var")).copy().squeeze()[()]

    @answer
    def std(self) -> PerColumnValue:
        """Each column's standard deviation; inf where it diverges."""
        if not self._squares_are_doubles:
            return self._each_column("std", lambda column: column.rule.mean_and_deviation()[1])
        return np.sqrt(np.diag(self._covariance("std"))).squeeze()[()]

    @answer
    def moment(self, order: float) -> PerColumnValue:
        """Each column's E X^order; inf where it diverges."""
        order = real_number(order, "order")
        self._warn_if_guessed("moment", lambda x: x**order)
        return self._each_column("moment", lambda column: column.rule.moments(order))

    @answer
    def entropy(self) -> float:
        """−E log f(X) in nats, where f is the normalised `pdf`.

        In several columns it is a mean over 65,536 fixed draws, good to about 0.005.
        """
        if self._is_one_number:
            column = self._columns[0]
            return -column.expect(column.log_density, 0, math.inf)
        return float(-self._cloud[1] @ self._cloud_logs)

    @answer
    def expect(
        self,
        func: Callable | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
    ) -> float:
        """E[func(X); lb ≤ X ≤ ub], divided by P(lb ≤ X ≤ ub) if `conditional`.

        `func` defaults to X itself. It takes one number or an array of them. In several columns
        it takes points as `sample` gives them, there are no limits, and the result is a mean over
        65,536 fixed draws.

        >>> import bayes_orthant as bo
        >>> est = bo.fit([0.2, 0.5, 0.9, 1.4, 2.2, 3.1], kernel="gamma", bandwidth=0.3)
        >>> round(est.expect(lambda x: max(x - 2, 0)), 4)
        0.2936
        """
        if func is not None and not callable(func):
            raise OptionError(f"expect takes a function, such as np.log; not {func!r:.50}.")
        if not self._is_one_number:
            if func is None or lb is not None or ub is not None:
                raise OptionError(
                    "In several columns, or for categories, expect takes a function of the points "
                    "and no limits. Take a marginal first, or put the limits into the function."
                )
            points, weights = self._cloud
            return float(weights @ elementwise(func, self.schema.decode(points)))
        column = self._columns[0]
        low = 0.0 if lb is None else real_number(lb, "lb", finite=False)
        high = math.inf if ub is None else real_number(ub, "ub", finite=False)
        function = np.positive if func is None else partial(elementwise, func)
        total = column.expect(function, low, high)
        mass = column.expect(np.ones_like, low, high) if conditional else 1.0
        if mass == 0:
            raise DataError(f"There is no mass from {low:g} to {high:g}. Widen the limits.")
        if math.isnan(total):
            raise DataError("The expectation is undefined: func is NaN, or unbounded both ways.")
        self._warn_if_guessed("expectation", function, low, high, conditional)
        return total / mass

    @answer
    def sample(self, size: int, seed: Seed = None) -> "np.ndarray | DataFrame":
        """Independent draws: shape (size,), or (size, d); a frame for several named columns."""
        size = whole_number(size, "size", least=0)
        if size * len(self.columns) > _MAX_DRAWS:
            raise OptionError(f"At most {_MAX_DRAWS:,} numbers are drawn at once: use batches.")
        return self.schema.decode(self._draw(generator(seed), size))

    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: Seed = None
    ) -> "np.ndarray | DataFrame":
        """`sample` under SciPy's name, for which `size` may be a shape, or None for one draw."""
        if size is not None and not isinstance(size, Iterable):
            return self.sample(size, random_state)
        shape = [whole_number(length, "size", least=0) for length in np.ravel(size or ())]
        draws = np.asarray(self.sample(math.prod(shape), random_state))
        return draws.reshape((*shape, *draws.shape[1:]))[()]

    @answer
    def hdr(self, level: float = 0.95) -> HighestDensityRegion:
        """The smallest region that holds this probability: {x : f(x) ≥ threshold}.

        >>> import bayes_orthant as bo
        >>> est = bo.fit([1.8, 2.0, 2.2, 7.8, 8.0, 8.2], kernel="gaussian", bandwidth=0.3)
        >>> est.hdr(0.9).intervals.round(2)
        array([[1.44, 2.56],
               [7.44, 8.56]])
        """
        return highest_density_region(self, real_number(level, "level"))

    @cached_property
    def _columns(self) -> list[Univariate]:
        d = len(self.columns)
        laws = [self.law.marginal((j,)) for j in range(d)] if d > 1 else [self.law]
        return list(map(Univariate, laws, self.kinds, self.bounds))

    @cached_property
    @one_blas_thread()
    def _moments(self) -> Moments:
        return self.law.moments()

    @cached_property
    def _squares_are_doubles(self) -> bool:
        largest = self.data.values.max(axis=0)
        return bool(((largest == 0) | ((largest > 1e-140) & (largest < 1e140))).all())

    @cached_property
    def _means(self) -> Float[np.ndarray, " d"]:
        if self._squares_are_doubles:
            return self._moments[0]
        return np.array([column.rule.mean_and_deviation()[0] for column in self._columns])

    def _covariance(self, name: str) -> Float[np.ndarray, "d d"]:
        self._refuse_categories(name)
        if not self._squares_are_doubles:
            warn(
                f"{name} needs values between 1e-140 and 1e140, or their squares leave the range "
                "of doubles and become 0 or inf. Use std(), or rescale the columns.",
                DataWarning,
            )
        self._warn_if_guessed("variance", lambda x: (x - self._means[0]) ** 2)
        return self._moments[1]

    @cached_property
    def _cloud(self) -> tuple[Points, Vector]:
        """Points and weights that stand for the law where no rule does: fixed draws."""
        if self.kinds == ("categorical",):
            codes = np.arange(float(len(self.schema.categories[0] or ())))[:, None]
            masses = np.exp(self.law.log_density(codes))
            return codes[masses > 0], masses[masses > 0]
        draws = self.law.sample(np.random.default_rng(0), _AVERAGED_DRAWS)
        return draws, np.full(len(draws), 1 / len(draws))

    @cached_property
    def _cloud_logs(self) -> Vector:
        return self.law.log_density(self._cloud[0])

    @property
    def _is_one_number(self) -> bool:
        return self.kinds in (("continuous",), ("count",))

    def _points(self, x: TableLike) -> tuple[Points, tuple[int, ...]]:
        points, shape = query_points(self.schema, x)
        self._warn_if_unobserved(points)
        return points, shape

    def _coded_logpdf(self, points: Points, of_law: bool = False) -> Vector:
        """`logpdf` of coded points, or else the normalised law's own; -inf outside the support."""
        inside = self._in_support(points)
        log_density = self.law.log_density if of_law else self._log_density_inside
        if len(points) and inside.all():
            return log_density(points)
        logs = np.full(len(points), -np.inf)
        if inside.any():
            logs[inside] = log_density(points[inside])
        return logs

    @one_blas_thread()
    def _log_boxes(self, boxes: Boxes) -> Vector:
        """`logpdf` of rows with hidden cells; -inf if an exact one is outside the support."""
        typical = self.data.values[self.data.weights.argmax()]
        inside = self._in_support(np.where(boxes.exact, boxes.lower, typical))
        whole, logs = boxes.exact.all(axis=1), np.full(len(inside), -np.inf)
        logs[whole] = self._coded_logpdf(boxes.lower[whole])
        if (rows := inside & ~whole).any():
            logs[rows] = self.law.log_boxes(boxes.rows(rows))
        return logs

    def _in_support(self, points: Float[Arr, "m d"]) -> Bool[Arr, " m"]:
        xp, _ = namespace(points)
        inside, largest = xp.ones(len(points), bool), min(float(xp.finfo(points.dtype).max), 1e300)
        for j, (low, high) in enumerate(self.bounds):
            x, labels = points[:, j], self.schema.categories[j]
            inside &= (x >= low) & (x <= min(high, largest if labels is None else len(labels) - 1))
            if self.kinds[j] != "continuous":
                inside &= x == xp.floor(x)
        return inside

    def _probability(self, name: str, x: TableLike, above: bool, log: bool = False) -> np.ndarray:
        self._refuse_categories(name)
        points, shape = self._points(x)
        points = points.clip(-1, 1e300)
        if not len(points):
            values = np.empty(0)
        elif not self._is_one_number:
            values = self.law.probability(points, above).clip(0, 1)
            values = safe_log(values) if log else values
        elif log:
            values = self._columns[0].log_probability(points[:, 0], above)
        else:
            values = self._columns[0].probability(points, above)
        return values.reshape(shape)[()]

    def _quantile(self, name: str, q: ArrayLike, above: bool) -> np.ndarray:
        self._refuse_categories(name)
        if not self._is_one_number:
            first = self.columns[0]
            raise OptionError(f"{name} is for one column: use marginal({first!r}).{name}(q).")
        levels = probabilities(q, name)
        values = self._columns[0].quantile(levels.ravel(), above)
        self._warn_if_unobserved(values)
        return values.reshape(levels.shape)[()]

    def _draw(self, rng: np.random.Generator, size: int) -> Points:
        if size >= MANY_POINTS and self._is_one_number and self._columns[0].table is not None:
            return self._columns[0].quantile(rng.random(size) + 1e-17)[:, None]
        return self.law.sample(rng, size) if size else np.empty((0, len(self.columns)))

    def _each_column(self, name: str, of: Callable[[Univariate], ArrayLike]) -> PerColumnValue:
        self._refuse_categories(name)
        answers = np.stack([np.asarray(of(column), float) for column in self._columns], axis=-1)
        return answers[..., 0][()] if self._is_one_number else answers

    def _refuse_categories(self, name: str) -> None:
        kinds = dict(zip(self.columns, self.kinds, strict=True))
        if found := [column for column, kind in kinds.items() if kind == "categorical"]:
            raise OptionError(
                f"{name} has no meaning for the categorical column {listing(found)}. Use pdf, or "
                "take the marginal or conditional estimate of the other columns."
            )
