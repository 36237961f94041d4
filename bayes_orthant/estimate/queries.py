"""Densities, probabilities, quantiles and draws of named columns, in SciPy's words."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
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
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.arguments import probabilities, query_points
from bayes_orthant.laws.base import Law, Points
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

    @cached_property
    def _columns(self) -> list[Univariate]:
        d = len(self.columns)
        laws = [self.law.marginal((j,)) for j in range(d)] if d > 1 else [self.law]
        return list(map(Univariate, laws, self.kinds, self.bounds))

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
