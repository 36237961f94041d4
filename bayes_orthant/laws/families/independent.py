"""Starts that are products: of margins, or of blocks of columns."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from bayes_orthant.data.kinds import Kind
from bayes_orthant.laws.base import Moments
from bayes_orthant.laws.families.base import Atoms, Start, cell_weights
from bayes_orthant.laws.families.margin import Margin
from bayes_orthant.laws.families.observations import as_floats
from bayes_orthant.numerics.arrays import AnyArray, Arr, add_logs, namespace, quiet


class Independent(Start):
    """p(x) = Π p_j(x_j), with p_j = 1 where the margin is None.

    `refit` takes a batch (B, n, d) too; the result is evaluated at points (m, B, d) or (m, 1, d).

    Attributes:
        margins: one per column.
        fitted: the positions of the margins that were fitted to data; the rest are known.

    >>> from bayes_orthant.starts import Exponential, Poisson
    >>> start = Independent((Exponential(1.0), Poisson(2.0)))
    >>> start.describe(), start.logpdf([[1.0, 0.0]])
    ('exponential(rate=1) × poisson(mean=2)', array([-3.]))
    """

    margins: tuple[Margin | None, ...] = eqx.field(converter=tuple)
    fitted: tuple[int, ...] = eqx.field(static=True, default=(), converter=tuple)

    @property
    def name(self) -> str:
        names = ["none" if margin is None else margin.name for margin in self.margins]
        return names[0] if len(set(names)) == 1 else " × ".join(names)

    @property
    def known(self) -> bool:
        return not self.fitted

    @property
    def kinds(self) -> tuple[Kind | None, ...]:
        return tuple(None if margin is None else margin.kind for margin in self.margins)

    @property
    def parameters(self) -> dict[str, Float[AnyArray, "..."]]:
        """The margins' parameters; with several columns a name ends in its position: `rate[0]`."""
        return _numbered(self.margins)

    @property
    def n_parameters(self) -> int:
        return sum(m.n_parameters for j, m in enumerate(self.margins) if m and j in self.fitted)

    def describe(self) -> str:
        return " × ".join("none" if m is None else m.describe() for m in self.margins)

    @quiet
    def logpdf(self, x: Float[Arr, "*m d"], atoms: Atoms = None) -> Float[Arr, "*m"]:
        xp, _ = namespace(x)
        x = xp.asarray(x)
        self._check_points(x, len(self.kinds))
        terms = []
        for j, margin in enumerate(self.margins):
            column = x[..., j]
            term = xp.zeros_like(column * 1.0) if margin is None else margin.logpdf(column)
            if atoms is not None and atoms[j]:
                term = namespace(term)[0].where(column == 0, 0.0, term)
            terms.append(term)
        return add_logs(terms)

    def marginal(self, columns: Sequence[int]) -> "Independent":
        fitted = tuple(i for i, j in enumerate(columns) if j in self.fitted)
        return Independent(tuple(self.margins[j] for j in columns), fitted)

    def sample(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "size d"]:
        return np.stack([margin.sample(rng, size) for margin in self._every_margin()], axis=-1)

    def moments(self) -> Moments:
        means, variances = zip(*(margin.moments() for margin in self._every_margin()), strict=True)
        variance = np.stack(np.broadcast_arrays(*variances), axis=-1)
        covariance = np.where(np.eye(len(means), dtype=bool), variance[..., None], 0.0)
        return np.stack(np.broadcast_arrays(*means), axis=-1), covariance

    def refit(
        self, values: ArrayLike, weights: ArrayLike | None = None, atoms: Atoms = None
    ) -> "Independent":
        if self.known:
            return self
        values = as_floats(values, weights)
        cells = cell_weights(values, weights, atoms)
        margins = tuple(
            margin.refit(values[..., j], cells[..., j]) if margin and j in self.fitted else margin
            for j, margin in enumerate(self.margins)
        )
        return Independent(margins, self.fitted)

    def independent(self) -> Self:
        return self

    def as_known(self) -> Self:
        return type(self)(self.margins)


class Blocks(Start):
    """A product of starts, each on its own columns.

    Attributes:
        parts: the factors.
        columns: the positions that each factor covers; together, every column once.
    """

    parts: tuple[Start, ...]
    columns: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @property
    def name(self) -> str:
        return " × ".join(part.name for part in self.parts)

    @property
    def known(self) -> bool:
        return all(part.known for part in self.parts)

    @property
    def kinds(self) -> tuple[Kind | None, ...]:
        kinds = [kind for part in self.parts for kind in part.kinds]
        return tuple(kinds[i] for i in self._order)

    @property
    def parameters(self) -> dict[str, Float[AnyArray, "..."]]:
        """The parts' parameters; a name ends in the position of its part."""
        return _numbered(self.parts)

    @property
    def n_parameters(self) -> int:
        return sum(part.n_parameters for part in self.parts)

    @property
    def jumps_on_diagonal(self) -> bool:
        return any(part.jumps_on_diagonal for part in self.parts)

    def describe(self) -> str:
        return " × ".join(f"{part.describe()} on columns {held}" for part, held in self._factors)

    @quiet
    def logpdf(self, x: Float[Arr, "*m d"], atoms: Atoms = None) -> Float[Arr, "*m"]:
        x = namespace(x)[0].asarray(x)
        self._check_points(x, len(self.kinds))
        return add_logs([p.logpdf(x[..., held], _among(atoms, held)) for p, held in self._factors])

    def marginal(self, columns: Sequence[int]) -> Start:
        factors = []
        for part, held in self._factors:
            if kept := [i for i, j in enumerate(columns) if j in held]:
                factors.append((part.marginal([held.index(columns[i]) for i in kept]), kept))
        return product(factors)

    def sample(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "size d"]:
        return np.hstack([part.sample(rng, size) for part in self.parts])[:, self._order]

    def refit(
        self, values: ArrayLike, weights: ArrayLike | None = None, atoms: Atoms = None
    ) -> Start:
        if self.known:
            return self
        values = as_floats(values, weights)
        parts = (
            p.refit(values[:, held], weights, _among(atoms, held)) for p, held in self._factors
        )
        return Blocks(tuple(parts), self.columns)

    def moments(self) -> Moments:
        means, covariances = zip(*(part.moments() for part in self.parts), strict=True)
        order = self._order
        return np.concatenate(means)[order], block_diag(*covariances)[np.ix_(order, order)]

    def independent(self) -> Start:
        return product([(part.independent(), held) for part, held in self._factors])

    def as_known(self) -> Self:
        return type(self)(tuple(part.as_known() for part in self.parts), self.columns)

    @property
    def _factors(self) -> list[tuple[Start, list[int]]]:
        return [(part, list(held)) for part, held in zip(self.parts, self.columns, strict=True)]

    @property
    def _order(self) -> np.ndarray:
        """Where each column stands when the parts' columns are laid side by side."""
        return np.argsort(np.concatenate(self.columns))


def product(factors: Sequence[tuple[Start, Sequence[int]]]) -> Start:
    """The plainest form of a product of (start, its columns) that covers each column once."""
    blocks = [(part, tuple(held)) for part, held in factors if part.margins is None]
    singles = {
        j: (margin, i in part.fitted)
        for part, held in factors
        if isinstance(part, Independent)
        for i, (j, margin) in enumerate(zip(held, part.margins, strict=True))
    }
    if singles:
        held = tuple(sorted(singles))
        fitted = tuple(i for i, j in enumerate(held) if singles[j][1])
        blocks.append((Independent(tuple(singles[j][0] for j in held), fitted), held))
    if len(blocks) == 1 and list(blocks[0][1]) == sorted(blocks[0][1]):
        return blocks[0][0]
    return Blocks(tuple(part for part, _ in blocks), tuple(held for _, held in blocks))


def _among(atoms: Atoms, columns: list[int]) -> Atoms:
    return None if atoms is None else [atoms[j] for j in columns]


def _numbered(laws: Sequence[Margin | Start | None]) -> dict[str, Float[AnyArray, "..."]]:
    return {
        f"{name}[{j}]" if len(laws) > 1 else name: value
        for j, law in enumerate(laws)
        if law is not None
        for name, value in law.parameters.items()
    }
