"""The estimate as users see it: a distribution over named columns."""

import html
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bayes_orthant.data.kinds import Kind
from bayes_orthant.data.options import ColumnKey, Seed, generator, listing, whole_number
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.schema import Schema
from bayes_orthant.data.table import TableLike
from bayes_orthant.distributions.base import ArrayT, Law, Moments, Points, quantiles
from bayes_orthant.distributions.permuted import marginal_in_order
from bayes_orthant.errors import DataError, FitError, OptionError
from bayes_orthant.numerics.axis import Vector
from bayes_orthant.numerics.interpolation import interpolated
from bayes_orthant.starts import Start

if TYPE_CHECKING:
    from pandas import DataFrame

_MAX_DRAWS = 200_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(ABC):
    """An immutable distribution, made by `fit`. Methods compute in float64 and return NumPy.

    Points are given as the data were: shape (m,) for one column, else (m, d) or a frame, which is
    matched by column name. Evaluating m points costs O(mn), in memory O(m + n).

    >>> import bayes_orthant as bo
    >>> est = bo.fit([0.2, 0.5, 0.9, 1.4, 2.2, 3.1], kernel="gamma", bandwidth=0.3)
    >>> est.cdf([0, 1]).round(4), est.ppf(0.5).round(4), est.mean().round(4)
    (array([0.    , 0.4418]), array([1.1814]), array([1.4722]))
    """

    data: Sample

    @property
    @abstractmethod
    def law(self) -> Law:
        """The normalised distribution over numbered columns. Internal."""

    @abstractmethod
    def describe(self) -> list[str]:
        """The lines that say how the estimate was made."""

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
    @abstractmethod
    def atoms(self) -> tuple[bool, ...]:
        """For each column, whether it is continuous with a point mass at 0."""

    @property
    @abstractmethod
    def start(self) -> Start | None:
        """The parametric start; for an automatic fit, the best-scoring one."""

    @property
    def components(self) -> list[tuple[float, "Estimate"]]:
        """The (weight, estimate) pairs of which this is the average, heaviest first."""
        return [(1.0, self)]

    @property
    @abstractmethod
    def bandwidths(self) -> np.ndarray:
        """Shape (d,) if global; else (n, d), at the observations in their given order."""

    def bandwidths_at(self, x: TableLike) -> Points:
        """The local or global bandwidths at targets x, shape (m, d)."""
        if self.bandwidths.ndim == 2:
            raise OptionError(
                "These bandwidths belong to the observations, not to targets: read `bandwidths`, "
                "or fit with bandwidth='local'."
            )
        return np.tile(self.bandwidths, (len(self.schema.encode(x)), 1))

    @property
    def normalizing_constant(self) -> float:
        """C_n, the mass of the raw estimate over the whole support."""
        return 1.0

    @property
    def normalizing_error(self) -> float:
        """An estimate of the relative error of C_n."""
        return 0.0

    @property
    def binned(self) -> bool:
        """Whether the estimate takes the binned path."""
        return False

    def logpdf(self, x: TableLike) -> Vector:
        """The log density, or log probability for counts, categories and atoms; shape (m,)."""
        points = self.schema.encode(x)
        inside = self._in_support(points)
        logs = np.full(len(points), -np.inf)
        if inside.any():
            logs[inside] = self._checked_log_density(points[inside])
        return logs

    def pdf(self, x: TableLike) -> Vector:
        """The density, or probability for counts, categories and atoms; 0 outside the support."""
        return np.exp(self.logpdf(x))

    def cdf(self, x: TableLike) -> Vector:
        """P(all columns ≤ x), shape (m,)."""
        return self._probability("cdf", x, above=False)

    def sf(self, x: TableLike) -> Vector:
        """P(all columns > x), shape (m,)."""
        return self._probability("sf", x, above=True)

    def ppf(self, q: ArrayLike) -> np.ndarray:
        """The least x with cdf(x) ≥ q, for one column; at least one-dimensional, inf at q = 1."""
        self._refuse_categories("ppf")
        if len(self.columns) > 1:
            raise OptionError(f"ppf is for one column: use marginal({self.columns[0]!r}).ppf(q).")
        try:
            levels = np.atleast_1d(np.asarray(q, dtype=float))
        except (TypeError, ValueError):
            raise DataError("ppf needs probabilities: numbers from 0 to 1.") from None
        wrong = np.flatnonzero(~((levels >= 0) & (levels <= 1)))
        if len(wrong):
            raise DataError(
                f"ppf needs probabilities from 0 to 1; row {wrong[0]} has {levels.flat[wrong[0]]}."
            )
        return quantiles(self.law, levels.ravel()).reshape(levels.shape)

    def mean(self) -> np.ndarray:
        """The mean, shape (d,); inf where it diverges."""
        self._refuse_categories("mean")
        return self._moments[0].copy()

    def cov(self) -> np.ndarray:
        """The covariance matrix, shape (d, d); inf where it diverges."""
        self._refuse_categories("cov")
        return self._moments[1].copy()

    def sample(self, size: int, seed: Seed = None) -> "np.ndarray | DataFrame":
        """Independent draws: shape (size,), or (size, d); a frame for several named columns."""
        size = whole_number(size, "size", least=0)
        if size * len(self.columns) > _MAX_DRAWS:
            raise OptionError(f"At most {_MAX_DRAWS:,} numbers are drawn at once: use batches.")
        rng = generator(seed)
        return self.schema.decode(self.law.sample(rng, size) if size else np.empty(0))

    def marginal(self, columns: ColumnKey | Sequence[ColumnKey]) -> "Estimate":
        """The estimate of the given columns, by name or position, with the rest integrated out."""
        keep = self.schema.positions(columns)
        if keep == tuple(range(len(self.columns))):
            return self
        return Derived(_select(self.data, keep), self, keep)

    def conditional(self, values: Mapping[str, object] | Mapping[int, object]) -> "Estimate":
        """The estimate of the other columns given `{column: value}`: joint over marginal."""
        if not isinstance(values, Mapping):
            raise OptionError(f"conditional takes a dict, such as {{{self.columns[0]!r}: 1}}.")
        given = dict(zip(self.schema.positions(list(values)), values.values(), strict=True))
        fixed = tuple(sorted(given))
        keep = self.law.others(fixed)
        if not keep:
            raise OptionError("conditional: every column is given a value. Leave one free.")
        condition = self.marginal(fixed)
        point = {self.columns[column]: np.atleast_1d(given[column]) for column in fixed}
        if any(len(value) != 1 for value in point.values()):
            raise DataError("conditional takes one value for each column.")
        evidence = condition.logpdf(point)[0]
        if not np.isfinite(evidence):
            shown = ", ".join(f"{self.columns[column]!r} = {given[column]}" for column in fixed)
            size = "zero" if evidence < 0 else "infinite"
            raise DataError(f"The density is {size} at {shown}. Condition on another value.")
        return Derived(
            _select(self.data, keep), self, keep, fixed, condition.schema.encode(point)[0]
        )

    def __repr__(self) -> str:
        return "\n".join(self.describe())

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def __getstate__(self) -> dict[str, object]:
        # What is cached holds closures, and is made again on demand.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        self.data.values.flags.writeable = self.data.weights.flags.writeable = False

    def log_density(self, points: Float[ArrayT, "m d"]) -> Float[ArrayT, " m"]:
        """`logpdf` of coded points in the support; traceable for JAX arrays. Internal."""
        return self.law.log_density(points)

    @cached_property
    def _moments(self) -> Moments:
        return self.law.moments()

    def _checked_log_density(self, points: Points) -> Vector:
        if self.binned and set(self.kinds) == {"continuous"}:
            logs = interpolated(self.log_density, points, self.data.values)
        else:
            logs = self.log_density(points)
        if np.isnan(logs).any():
            point = points[np.isnan(logs)][0]
            raise FitError(f"The density cannot be computed at {point}. Rescale the columns.")
        return logs

    def _in_support(self, points: Points) -> Bool[np.ndarray, " m"]:
        discrete = points[:, [kind != "continuous" for kind in self.kinds]]
        whole = (discrete == np.floor(discrete)).all(axis=1)
        return ((points >= 0) & (points < 1e300)).all(axis=1) & whole

    def _probability(self, name: str, x: TableLike, above: bool) -> Vector:
        self._refuse_categories(name)
        points = self.schema.encode(x)
        if not len(points):
            return np.empty(0)
        return np.clip(self.law.probability(np.clip(points, -1, 1e300), above), 0, 1)

    def _refuse_categories(self, name: str) -> None:
        kinds = dict(zip(self.columns, self.kinds, strict=True))
        if found := [column for column, kind in kinds.items() if kind == "categorical"]:
            raise OptionError(
                f"{name} has no meaning for the categorical column {listing(found)}. Use pdf, or "
                "take the marginal or conditional estimate of the other columns."
            )

    def _describe_data(self) -> list[str]:
        reasons = self.data.reasons or ("",) * len(self.columns)
        lines = []
        for j, (name, kind) in enumerate(zip(self.columns, self.kinds, strict=True)):
            line = f"  {name}: {kind}" + (f" ({reasons[j]})" if reasons[j] else "")
            if self.atoms[j]:
                share = np.average(self.data.values[:, j] == 0, weights=self.data.weights)
                line += f", with a point mass of {share:.3g} at 0"
            lines.append(line)
        return lines + [f"  {note}" for note in self.data.notes]


@dataclass(frozen=True, eq=False, repr=False)
class Derived(Estimate):
    """The columns `keep` of an estimate, given that the columns `fixed` have `values`."""

    parent: Estimate
    keep: tuple[int, ...]
    fixed: tuple[int, ...] = ()
    values: np.ndarray | None = None

    @cached_property
    def law(self) -> Law:
        if self.values is None:
            return marginal_in_order(self.parent.law, self.keep)
        return self.parent.law.conditional(self.fixed, self.values)

    @property
    def is_conditional(self) -> bool:
        """Whether `data` is not a sample of this distribution."""
        return bool(self.fixed) or (isinstance(self.parent, Derived) and self.parent.is_conditional)

    @property
    def atoms(self) -> tuple[bool, ...]:
        return tuple(self.parent.atoms[column] for column in self.keep)

    @property
    def start(self) -> Start | None:
        start = None if self.is_conditional else self.parent.start
        return None if start is None else start.marginal(self.keep)

    @property
    def bandwidths(self) -> np.ndarray:
        return self.parent.bandwidths[..., self.keep]

    @property
    def normalizing_error(self) -> float:
        return self.parent.normalizing_error

    @property
    def binned(self) -> bool:
        return self.parent.binned

    def describe(self) -> list[str]:
        title = f"Marginal estimate of {', '.join(self.columns)}"
        if self.values is not None:
            schema = self.parent.schema.select(self.fixed)
            given = [
                f"{name} = {f'{value:g}' if labels is None else labels[int(value)]}"
                for name, labels, value in zip(
                    schema.names, schema.categories, self.values, strict=True
                )
            ]
            title = f"Conditional estimate of {', '.join(self.columns)} given {', '.join(given)}"
        return [f"{title}, from:", *(f"  {line}" for line in self.parent.describe())]


def _select(sample: Sample, columns: tuple[int, ...]) -> Sample:
    reasons = tuple(sample.reasons[column] for column in columns) if sample.reasons else ()
    schema = sample.schema.select(columns)
    return replace(sample, schema=schema, values=sample.values[:, columns], reasons=reasons)
