"""The estimate as users see it: a distribution over named columns."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.data.display import ShownAsText
from bayes_orthant.data.options import ColumnKey, Seed, generator
from bayes_orthant.data.table import TableLike
from bayes_orthant.errors import DataError, FitError, OptionError
from bayes_orthant.estimate.expectations import Expectations
from bayes_orthant.estimate.guesswork import Observed
from bayes_orthant.estimate.imputation import impute
from bayes_orthant.estimate.prediction import predict
from bayes_orthant.estimate.queries import MANY_POINTS
from bayes_orthant.laws.base import Law, Points
from bayes_orthant.laws.transformed import marginal_in_order
from bayes_orthant.laws.univariate import completed, tabulate
from bayes_orthant.numerics.answers import answer
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.numerics.axis import LogFunction, Vector
from bayes_orthant.numerics.interpolation import interpolated
from bayes_orthant.starts import Start


class _PointMasses(dict[str, dict[Hashable, float]]):
    """It lists only the columns that have point masses, but any column may be looked up."""

    def __missing__(self, column: str) -> dict[Hashable, float]:
        return {}


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Expectations, ShownAsText):
    """An immutable distribution, made by `fit`. Methods compute in float64 and return NumPy.

    Points are given as the data were: shape (m,) for one column, else (m, d) or a frame, which is
    matched by column name. A grid, of any shape in one column or (..., d), gives its own shape.
    Evaluating m points costs O(mn), in memory O(m + n); in one column O(m + n), from a table.

    >>> import bayes_orthant as bo
    >>> est = bo.fit([0.2, 0.5, 0.9, 1.4, 2.2, 3.1], kernel="gamma", bandwidth=0.3)
    >>> est.cdf([0, 1]).round(4), est.ppf(0.5).round(4), est.mean().round(4)
    (array([0.    , 0.4418]), array([1.1814]), array([1.4722]))
    """

    @abstractmethod
    def describe(self) -> list[str]:
        """The lines that say how the estimate was made."""

    @property
    def points(self) -> tuple[tuple[float, ...], ...]:
        """For each column, the values or codes that have a point mass. Internal."""
        return self.schema.points(self.atoms)

    @property
    def point_masses(self) -> dict[str, dict[Hashable, float]]:
        """For each column that has zeros, piles or one value, the probability of each, by value."""
        found = _PointMasses()
        for j, (name, points) in enumerate(zip(self.columns, self.points, strict=True)):
            if points:
                masses = np.exp(self.law.marginal((j,)).log_density(np.array(points)[:, None]))
                values = self.schema.select([j]).decode(np.array(points)).tolist()
                found[name] = dict(zip(values, masses.tolist(), strict=True))
        return found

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
        """Shape (d,) if global; else (n, d), at the observations in their given order.

        A joint kernel's are matrices: (d, d), or (n, d, d).
        """

    @property
    def has_matrices(self) -> bool:
        """Whether `bandwidths` are matrices. Internal."""
        return False

    def bandwidths_at(self, x: TableLike) -> Points:
        """The local or global bandwidths at targets x, shape (m, d)."""
        if self.bandwidths.ndim > 1 + self.has_matrices:
            raise OptionError(
                "These bandwidths belong to the observations, not to targets: read `bandwidths`, "
                "or fit with bandwidth='local'."
            )
        return self.bandwidths[None].repeat(len(self.schema.encode(x)), axis=0)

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

    @property
    def is_conditional(self) -> bool:
        """Whether `data` is not a sample of this distribution. Internal."""
        return False

    @property
    def whole(self) -> "Estimate":
        """The fit of which this is a marginal or a conditional; else itself. Internal."""
        return self

    @answer
    def predict(
        self,
        given: TableLike,
        column: ColumnKey | None = None,
        quantiles: ArrayLike | None = None,
        missing: str = "raise",
    ) -> Float[np.ndarray, "m ..."]:
        """For each row of `given`, the conditional mean of `column` (m,), or its quantiles (m, k).

        It is `conditional` for many rows at once, in time O(mn). Columns that are neither given
        nor predicted are integrated out.

        Args:
            given: a frame or a dict with some of the columns; or an array of all but `column`.
            column: a continuous or count column. It defaults to the one that `given` lacks.
            quantiles: k probabilities.
            missing: "raise", or "keep" to integrate out the cells that a row lacks.

        >>> import bayes_orthant as bo
        >>> table = {"dose": [1.0, 1.5, 2.5, 3.5], "effect": [2.1, 2.9, 5.2, 6.8]}
        >>> est = bo.fit(table, kernel="gamma", bandwidth=0.1)
        >>> est.predict({"dose": [1.0, 3.0]}, quantiles=[0.1, 0.9]).round(1)
        array([[1.6, 3.2],
               [4.6, 7.5]])
        """
        return predict(self, given, column, quantiles, missing)

    @quiet
    def impute(self, data: TableLike, seed: Seed = None) -> TableLike:
        """A copy of the data, with each missing or censored cell drawn given the rest of its row.

        Other columns are left as they are. Time is linear in the rows. Draws under several seeds
        are multiple imputations, but for the estimate's own error.

        >>> import bayes_orthant as bo
        >>> table = {"dose": [1.0, 1.5, 2.5, 3.5, 3.0], "effect": [2.1, 2.9, 5.2, 6.8, None]}
        >>> filled = bo.fit(table, missing="keep").impute(table, seed=0)
        >>> filled["effect"][:4], filled["effect"][4] > 0
        ([2.1, 2.9, 5.2, 6.8], True)
        """
        return impute(self, data, generator(seed))

    def marginal(self, columns: ColumnKey | Sequence[ColumnKey]) -> "Estimate":
        """The estimate of the given columns, by name or position, with the rest integrated out."""
        keep = self.schema.positions(columns)
        if keep == tuple(range(len(self.columns))):
            return self
        return Derived(self.data.select(keep), self, keep)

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
        point = {self.columns[column]: np.atleast_1d(np.asarray(given[column])) for column in fixed}
        if any(len(value) != 1 for value in point.values()):
            raise DataError("conditional takes one value for each column.")
        evidence = condition.logpdf(point)[0]
        if not np.isfinite(evidence):
            shown = ", ".join(f"{self.columns[column]!r} = {given[column]}" for column in fixed)
            size = "zero" if evidence < 0 else "infinite"
            raise DataError(f"The density is {size} at {shown}. Condition on another value.")
        return Derived(self.data.select(keep), self, keep, fixed, condition.schema.encode(point)[0])

    def __repr__(self) -> str:
        return "\n".join(self.describe())

    def __getstate__(self) -> dict[str, object]:
        # What is cached holds closures, and is made again on demand.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        self.data.values.flags.writeable = self.data.weights.flags.writeable = False

    @cached_property
    def _tabulated(self) -> LogFunction:
        """The log density of one numeric column, read from its table."""
        if getattr(self, "normalize", True):
            return self._columns[0].log_density

        def raw(x: Vector) -> Vector:
            return self.log_density(x[:, None])

        with suppress(FitError):  # A raw estimate of infinite mass has no law to outline.
            if table := tabulate(raw, self.kinds[0], self._columns[0].outline):
                return lambda x: completed(table.log_density(x), x, raw)
        return raw

    def _log_density_inside(self, points: Points) -> Vector:
        # The table and the sum agree to rounding, so a few points need not wait for the table.
        if self._is_one_number and (len(points) >= MANY_POINTS or "_tabulated" in vars(self)):
            logs = self._tabulated(points[:, 0])
        elif self.binned and set(self.kinds) == {"continuous"} and self.schema.plain:
            logs = interpolated(self.log_density, points, self.data.values)
        else:
            logs = self.log_density(points)
        if np.isnan(logs).any():
            point = points[np.isnan(logs)][0]
            raise FitError(f"The density cannot be computed at {point}. Rescale the columns.")
        return logs

    @cached_property
    def _observed(self) -> Observed | None:
        """None if the data can tell of all values."""
        if len(self.columns) > 1 or (cells := self.data.recording[0].stated).is_plain:
            return None
        return Observed.of(self.columns[0], cells, self._columns[0])

    def _warn_if_unobserved(self, values: np.ndarray) -> None:
        if self._observed is not None:
            self._observed.warn_of_values(values)

    def _warn_if_guessed(
        self,
        name: str,
        function: Callable[[Vector], Vector],
        low: float = 0,
        high: float = np.inf,
        conditional: bool = False,
    ) -> None:
        if self._observed is not None:
            self._observed.warn_of_expectation(name, function, low, high, conditional)
        for margin in self._censored_margins:
            margin._warn_if_guessed(name, np.positive)

    @cached_property
    def _censored_margins(self) -> list["Estimate"]:
        columns = self.data.limits if self.data.is_incomplete else ()
        return [self.marginal(j) for j in columns if not self.data.recording[j].stated.is_plain]

    def _describe_data(self) -> list[str]:
        reasons = self.data.reasons or ("",) * len(self.columns)
        lines = []
        for j, (name, kind) in enumerate(zip(self.columns, self.kinds, strict=True)):
            line = f"  {name}: {kind}" + (f" ({reasons[j]})" if reasons[j] else "")
            phrases, held = self.schema.supports[j].describe(), self.points[j]
            shares = {p: self.data.recording[j].point_shares.get(p, 0.0) for p in held}
            if j in self.data.limits and self.data.is_incomplete:
                shares = dict(zip(held, self.point_masses[name].values(), strict=True))
            if np.allclose(list(shares.values()) or 0, 1, rtol=1e-8):
                phrases.append(f"constant at {self.schema.select([j]).decode(np.array(held))[0]}")
            elif shares:
                masses = ", ".join(f"{share:.3g} at {at:.10g}" for at, share in shares.items())
                some = "a point mass" if len(shares) == 1 else "point masses"
                phrases.append(f"with {some} of {masses}")
            lines.append(", ".join([line, *phrases]))
            lines += [f"  {self.data.cells(j).describe()}"] if j in self.data.limits else []
        observed = [own._observed for own in (self, *self._censored_margins)]
        guesses = [guess for own in observed if own is not None for guess in own.describe()]
        return lines + [f"  {note}" for note in (*guesses, *self.data.notes)]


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
        return bool(self.fixed) or self.parent.is_conditional

    @property
    def whole(self) -> Estimate:
        return self.parent.whole

    @property
    def atoms(self) -> tuple[bool, ...]:
        return tuple(self.parent.atoms[column] for column in self.keep)

    @property
    def start(self) -> Start | None:
        start = None if self.is_conditional else self.parent.start
        return None if start is None else start.marginal(self.keep)

    @property
    def bandwidths(self) -> np.ndarray:
        h = self.parent.bandwidths[..., self.keep]
        return h[..., self.keep, :] if self.has_matrices else h

    @property
    def has_matrices(self) -> bool:
        return self.parent.has_matrices

    @property
    def normalizing_error(self) -> float:
        return self.parent.normalizing_error

    @property
    def binned(self) -> bool:
        return self.parent.binned

    def describe(self) -> list[str]:
        title = f"Marginal estimate of {', '.join(self.columns)}"
        if self.values is not None:
            given = self.parent.schema.select(self.fixed).describe(self.values)
            title = f"Conditional estimate of {', '.join(self.columns)} given {given}"
        return [f"{title}, from:", *(f"  {line}" for line in self.parent.describe())]
