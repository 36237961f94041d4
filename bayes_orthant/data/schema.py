"""The names, kinds and categories of columns, and queries and draws in their terms."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Shaped

from bayes_orthant.data import options
from bayes_orthant.data.boxes import Boxes
from bayes_orthant.data.checks import NamedColumn
from bayes_orthant.data.columns import library, recode
from bayes_orthant.data.kinds import Kind
from bayes_orthant.data.support import Support
from bayes_orthant.data.table import Table, TableLike, labels_of, tabulate, unpack
from bayes_orthant.errors import DataError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Schema:
    """What the columns of a sample are.

    Attributes:
        names: the columns' names.
        kinds: continuous, count or categorical, for each.
        categories: the labels behind the codes 0, 1, ... of a categorical column, else None.
        named: whether the names are the user's own.
        supports: the bounds, piles and edges of each column; by default it has none.
        noise: for each column, the relative noise that its values had in their last digits.
    """

    names: tuple[str, ...]
    kinds: tuple[Kind, ...]
    categories: tuple[tuple[Hashable, ...] | None, ...]
    named: bool
    supports: tuple[Support, ...] = ()
    noise: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "supports", self.supports or (Support(),) * len(self.names))
        object.__setattr__(self, "noise", self.noise or (0.0,) * len(self.names))

    @property
    def plain(self) -> bool:
        """Whether no column has a bound, a pile or an edge."""
        return all(support.plain for support in self.supports)

    def points(self, atoms: Sequence[bool]) -> tuple[tuple[float, ...], ...]:
        """The values of each column that have a point mass: its piles, and 0 if it has an atom."""
        pairs = zip(self.supports, atoms, strict=True)
        return tuple((0.0, *own.piles) if atom else own.piles for own, atom in pairs)

    def masked(self, rows: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        """The rows with 0 in each cell on a pile, for code that sets the zeros aside."""
        if not any(support.piles for support in self.supports):
            return rows
        on_pile = [np.isin(x, own.piles) for x, own in zip(rows.T, self.supports, strict=True)]
        return np.where(np.stack(on_pile, axis=1), 0, rows)

    def positions(
        self, columns: options.ColumnKey | Iterable[options.ColumnKey]
    ) -> tuple[int, ...]:
        """The positions of one or several columns, given by name or position."""
        return options.positions(columns, self.names)

    def select(self, positions: Sequence[int]) -> "Schema":
        """The schema of some columns, in the order given."""
        return Schema(
            tuple(self.names[j] for j in positions),
            tuple(self.kinds[j] for j in positions),
            tuple(self.categories[j] for j in positions),
            self.named,
            tuple(self.supports[j] for j in positions),
            tuple(self.noise[j] for j in positions),
        )

    def encode(self, x: TableLike) -> Float[np.ndarray, "m d"]:
        """Query points as a new (m, d) float64 array; an unknown category becomes -1.

        Points outside the support pass. Frames are matched by name if the data had names.
        """
        table = self._query_table(unpack(x))
        points = np.empty((len(table), len(self.names)))
        for j, (column, categories) in enumerate(zip(table.columns, self.categories, strict=True)):
            cells = NamedColumn(column, self.names[j], table)
            cells.refuse(
                column.missing,
                "a missing value",
                "Leave such points out, or in logpdf and predict pass missing='keep'.",
            )
            if categories is None:
                points[:, j] = self._settled(j, cells.numbers("Query this column with numbers."))
            else:
                points[:, j] = recode(column, categories)
        return points

    def boxes(self, x: TableLike) -> Boxes:
        """`encode`, for rows in which cells may be censored or missing."""
        table = self._query_table(unpack(x))
        lower, upper = np.full((2, len(table), len(self.names)), np.nan)
        for j, (column, categories) in enumerate(zip(table.columns, self.categories, strict=True)):
            rows = np.flatnonzero(~column.missing)
            cells = NamedColumn(column.take(rows), self.names[j], table, rows)
            if categories is not None:
                lower[rows, j] = upper[rows, j] = recode(cells.column, categories)
            elif (limits := cells.with_spelt_limits(numeric=True).column.limits) is not None:
                lower[rows, j], upper[rows, j] = limits[:, :2].T
            else:
                values = self._settled(j, cells.numbers("Query this column with numbers."))
                lower[rows, j] = upper[rows, j] = values
        return Boxes.of(lower, upper)

    def _settled(self, j: int, x: Float[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
        """A query within the data's own noise of a pile or a count is for that value."""
        if self.noise[j]:
            whole = [np.rint(x)] if self.kinds[j] == "count" else []
            for meant in (*self.supports[j].piles, *whole):
                x = np.where(np.isclose(x, meant, rtol=2 * self.noise[j], atol=0), meant, x)
        return x + 0.0

    def _query_table(self, x: Any) -> Table:
        d = len(self.names)
        labels = labels_of(x)
        if labels is None and library(x) and d > 1:
            # One row of a frame, such as frame.iloc[0].
            by_name = hasattr(x, "keys") and any(isinstance(key, str) for key in x.index)
            return self._query_table(dict(x.items()) if by_name else unpack(x.to_list()))
        if labels is not None:
            names = [str(label) for label in labels]
            absent = [name for name in self.names if name not in names]
            if not absent:
                # A name that the query has twice is kept twice, and so refused.
                keep = [j for name in self.names for j, own in enumerate(names) if own == name]
                return tabulate(x, keep)
            if self.named and labels != list(range(d)):
                raise DataError(
                    f"The query lacks {options.listing(absent)}: its columns are "
                    f"{options.listing(names) or 'none'}. Name them as in the data, or give an "
                    "array."
                )
        elif isinstance(x, np.ndarray) and x.ndim == 1 and d > 1 and len(x) in (0, d):
            x = x.reshape(-1, d)
        shape = tuple(getattr(x, "shape", ()))
        # Checked before converting, since a transposed array may have very many columns.
        table = tabulate(x) if len(shape) != 2 or shape[1] == d else None
        if table is None or len(table.names) != d:
            found = f"shape {shape}" if labels is None else f"{len(labels)} columns"
            hint = " Transpose it." if len(shape) == 2 and shape[0] == d else ""
            raise DataError(
                f"The query has {found}, but needs shape (m, {d}): one row for each point, with "
                f"{options.listing(self.names)}.{hint}"
            )
        return table

    def decode(
        self, values: Float[np.ndarray, "m d"]
    ) -> "Shaped[np.ndarray, 'm ...'] | pd.DataFrame":
        """Coded rows (size, d) in the user's terms: labels restored and counts as integers.

        One column gives shape (size,), several named ones a DataFrame, others (size, d).
        """
        values = np.asarray(values, dtype=np.float64).reshape(-1, len(self.names))
        columns = [self._decode_column(j, column) for j, column in enumerate(values.T)]
        if len(columns) == 1:
            return columns[0]
        if self.named:
            import pandas as pd

            return pd.DataFrame(dict(zip(self.names, columns, strict=True)))
        dtypes = {column.dtype.kind for column in columns}
        plain = dtypes <= {"i", "f"} or len(dtypes) == 1
        return np.stack(columns, axis=1, dtype=None if plain else object)

    def describe(self, point: Float[np.ndarray, " d"]) -> str:
        """A coded point in the user's words."""

        def shown(value: float, labels: tuple[Hashable, ...] | None) -> str:
            if labels is None:
                return f"{value:g}"
            return str(labels[int(value)]) if value >= 0 else "an unknown category"

        cells = zip(self.names, point, self.categories, strict=True)
        return ", ".join(f"{name} = {shown(value, labels)}" for name, value, labels in cells)

    def _decode_column(self, j: int, column: Float[np.ndarray, " m"]) -> Shaped[np.ndarray, " m"]:
        categories = self.categories[j]
        if categories is not None:
            numeric = not any(isinstance(label, str) for label in categories)
            return np.array(categories, dtype=None if numeric else object)[column.astype(np.intp)]
        if self.kinds[j] == "count" and (np.abs(column) < 2.0**63).all():
            return np.rint(column).astype(np.int64)
        return column.copy()
