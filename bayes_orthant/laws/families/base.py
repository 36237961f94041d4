"""What a start is."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bayes_orthant.data.kinds import Kind
from bayes_orthant.errors import FitError
from bayes_orthant.laws.families.family import Family
from bayes_orthant.laws.families.margin import Margin
from bayes_orthant.numerics.arrays import AnyArray, Arr, namespace

Atoms: TypeAlias = Sequence[bool] | Bool[np.ndarray, " d"] | None
Absent: TypeAlias = Bool[AnyArray, "m d"] | None
Moments: TypeAlias = tuple[Float[np.ndarray, " d"], Float[np.ndarray, "d d"]]


class Start(Family):
    """A parametric law p of d columns, which the kernel estimate corrects.

    Attributes:
        margins: a `Margin`, or None where p = 1, for each column if the columns are independent;
            None if they are not.
        known: whether the parameters were given rather than fitted.
    """

    if TYPE_CHECKING:  # Fields in some subclasses, which a real property here would shadow.

        @property
        def margins(self) -> tuple[Margin | None, ...] | None: ...

        @property
        def known(self) -> bool: ...

    else:
        margins = None

    @property
    @abstractmethod
    def kinds(self) -> tuple[Kind | None, ...]:
        """The kind of each column; None where p = 1."""

    @property
    @abstractmethod
    def n_parameters(self) -> int:
        """How many numbers were fitted to the data; 0 for a known start."""

    @property
    def jumps_on_diagonal(self) -> bool:
        """Whether the density jumps where the largest coordinates are equal."""
        return False

    @abstractmethod
    def logpdf(self, x: Float[Arr, "*m d"], atoms: Atoms = None) -> Float[Arr, "*m"]:
        """log p; NumPy for NumPy, differentiable JAX for JAX.

        Cells that are 0 in a column flagged in `atoms` are left out: the marginal law of the
        others is used, and a row of such cells only gives 0.
        """

    @abstractmethod
    def marginal(self, columns: Sequence[int]) -> "Start":
        """The law of the columns at these positions, in the order given."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "size d"]:
        """Independent draws."""

    @abstractmethod
    def refit(
        self, values: ArrayLike, weights: ArrayLike | None = None, atoms: Atoms = None
    ) -> "Start":
        """The same families fitted to other values (n, d); a known start returns itself."""

    def refit_each(
        self, values: Float[np.ndarray, "b n d"], weights: Float[np.ndarray, "b n"], atoms: Atoms
    ) -> "list[Start | None]":
        """`refit` to each of b samples; None for one that has no fit."""
        return [or_none(self.refit, *sample, atoms) for sample in zip(values, weights, strict=True)]

    @abstractmethod
    def independent(self) -> "Start":
        """Independent margins that roughly match this law; itself if it is independent."""

    @abstractmethod
    def moments(self) -> Moments:
        """The mean and the covariance."""

    def as_known(self) -> Self:
        """The same law, with its parameters held as given."""
        return dataclasses.replace(self, known=True)  # type: ignore[call-arg]


def or_none(fit: Callable[..., Start], *arguments: object) -> Start | None:
    """The fit, if the data admit one."""
    try:
        return fit(*arguments)
    except FitError:
        return None


def label(names: Sequence[str] | None, position: int) -> str:
    """How a message refers to a column."""
    return f"column {position}" if names is None else f"column {names[position]!r}"


def cell_weights(values: np.ndarray, weights: ArrayLike | None, atoms: Atoms) -> np.ndarray:
    """Each cell's weight in a fit, shape (..., n, d): its row's, or 0 if it lies on an atom."""
    xp, _ = namespace(values)
    rows = xp.asarray(1.0 if weights is None else weights, values.dtype)[..., None]
    flags = np.asarray(False if atoms is None else atoms, bool)
    on_atom = (values == 0) & np.broadcast_to(flags, values.shape)
    return xp.where(on_atom, 0.0, rows if xp is np else xp.broadcast_to(rows, values.shape))
