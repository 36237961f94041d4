"""What the starts with dependent columns share."""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import combinations
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.data.kinds import Kind
from bayes_orthant.errors import FitError, OptionError
from bayes_orthant.laws.families.base import Absent, Atoms, Start, cell_weights, label
from bayes_orthant.laws.families.fitting import best_margins
from bayes_orthant.laws.families.independent import Independent
from bayes_orthant.laws.families.margin import Margin
from bayes_orthant.laws.families.observations import Observations, as_floats
from bayes_orthant.numerics.arrays import (
    Arr,
    aligned,
    full_precision,
    in_blocks,
    is_traced,
    namespace,
    quiet,
)


class Dependent(Start):
    """A family of joint laws for columns of one kind. With one column it is its margin."""

    known: bool = eqx.field(static=True, default=True, kw_only=True)
    name: ClassVar[str]
    kind: ClassVar[Kind] = "continuous"
    # Each column alone gets the best of these. Data that suit the last suit them all.
    _families: ClassVar[tuple[type[Margin], ...]]

    @classmethod
    @quiet
    @full_precision
    def fit(
        cls,
        values: ArrayLike,
        weights: ArrayLike | None = None,
        atoms: Atoms = None,
        names: Sequence[str] | None = None,
    ) -> Start:
        """Weighted maximum likelihood on rows (n, d); zeros in `atoms` columns count as unseen."""
        if is_traced((values, weights)):
            return cls._fit_traced(as_floats(values, weights), weights, atoms)
        values, cells = checked_rows(cls.name, cls._families[-1], values, weights, atoms, names)
        if values.shape[1] == 1:
            return Independent(tuple(best_margins(cls._families, values, cells)), (0,))
        labels = [label(names, j) for j in range(values.shape[1])]
        return cls._estimate(values, cells, labels)

    def refit(
        self, values: ArrayLike, weights: ArrayLike | None = None, atoms: Atoms = None
    ) -> Start:
        return self if self.known else self.fit(values, weights, atoms)

    @property
    def n_parameters(self) -> int:
        return 0 if self.known else sum(np.size(value) for value in self.parameters.values())

    @quiet
    @full_precision
    def logpdf(self, x: Float[Arr, "*m d"], atoms: Atoms = None) -> Float[Arr, "*m"]:
        law, x = aligned(self, x)
        self._check_points(x, self.dimension)
        xp, _ = namespace(x)
        flags = np.asarray([False] * self.dimension if atoms is None else atoms, dtype=bool)

        def block(rows: Arr) -> Arr:
            inside = (rows >= 0) & (rows < np.inf)
            if self.kind == "count":
                inside &= rows == xp.floor(rows)
            absent = (rows == 0) & flags[None] if flags.any() else None
            value = law._logpdf(xp.where(inside, rows, 0.0), absent)
            return xp.where(inside.all(-1) & ~xp.isnan(value), value, -np.inf)

        return xp.reshape(in_blocks(block, x.reshape(-1, self.dimension)), x.shape[:-1])

    def marginal(self, columns: Sequence[int]) -> Start:
        if len(columns) == 1:
            return self.independent().marginal(columns)
        return self._select(np.asarray(columns))

    def _product(self, margins: Sequence[Margin]) -> Independent:
        """These margins as a start that is known if this one is."""
        return Independent(tuple(margins), () if self.known else tuple(range(len(margins))))

    @classmethod
    def _fit_traced(cls, values: np.ndarray, weights: ArrayLike | None, atoms: Atoms) -> Start:
        raise OptionError(
            f"The {cls.name} start cannot be fitted inside a JAX trace. Fit it beforehand with "
            "starts.fit_start and pass the result, or use multivariate_lognormal or a family for "
            "each column, without point masses at zero."
        )

    @classmethod
    @abstractmethod
    def _estimate(cls, values: np.ndarray, cells: np.ndarray, labels: list[str]) -> Self:
        """The fit to valid rows (n, d), given each cell's weight."""

    @abstractmethod
    def _logpdf(self, x: Float[Arr, "m d"], absent: Absent) -> Float[Arr, " m"]:
        """log p at finite nonnegative rows (m, d), with the absent cells integrated out."""

    @abstractmethod
    def _select(self, columns: np.ndarray) -> Start:
        """The law of several columns."""


@quiet
def checked_rows(
    name: str,
    margin: type[Margin],
    values: ArrayLike,
    weights: ArrayLike | None,
    atoms: Atoms = None,
    names: Sequence[str] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that count and their cells' weights, if `margin` could be fitted to each column."""
    values = np.asarray(values, dtype=float)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or (weights is not None and np.shape(weights) != values.shape[:1]):
        raise FitError(f"The {name} start needs values of shape (n, d), and n weights if any.")
    cells = cell_weights(values, weights, atoms)
    for j in range(values.shape[1]):
        margin._check(Observations.of(values[:, j], cells[:, j]), name, label(names, j))
    used = cells.any(1)
    return (values, cells) if used.all() else (values[used], cells[used])


def refuse_equal_columns(name: str, values: np.ndarray, labels: Sequence[str]) -> None:
    """Equal columns are all common shock, which has no density."""
    for i, j in combinations(range(len(labels)), 2):
        if np.array_equal(values[:, i], values[:, j]):
            raise FitError(
                f"The {name} start cannot be fitted: {labels[i]} and {labels[j]} are equal. "
                "Leave one out, or use independent margins."
            )
