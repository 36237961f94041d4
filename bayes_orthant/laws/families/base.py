"""What a start is."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from bayes_orthant.data.kinds import Kind
from bayes_orthant.errors import FitError, OptionError
from bayes_orthant.laws.base import Columns, Law, Points
from bayes_orthant.laws.families.family import Family
from bayes_orthant.laws.families.margin import Margin
from bayes_orthant.laws.numeric import Integrand
from bayes_orthant.laws.particles import numeric_law
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.numerics.arrays import AnyArray, Arr, namespace

Atoms: TypeAlias = Sequence[bool] | Bool[np.ndarray, " d"] | None
Absent: TypeAlias = Bool[AnyArray, "m d"] | None


class Start(Family, Law):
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

    @cached_property  # Unlike a property, it gives way to a subclass's field of this name.
    def dimension(self) -> int:
        return len(self.kinds)

    @property
    def n_parameters(self) -> int:
        """How many numbers were fitted to the data; 0 for a known start."""
        return 0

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

    def refit(
        self, values: ArrayLike, weights: ArrayLike | None = None, atoms: Atoms = None
    ) -> "Start":
        """The same families fitted to other values (n, d); a known start returns itself."""
        return self

    def refit_each(
        self, values: Float[np.ndarray, "b n d"], weights: Float[np.ndarray, "b n"], atoms: Atoms
    ) -> "list[Start | None]":
        """`refit` to each of b samples; None for one that has no fit."""
        return [or_none(self.refit, *sample, atoms) for sample in zip(values, weights, strict=True)]

    @abstractmethod
    def independent(self) -> "Start":
        """Independent margins that roughly match this law; itself if it is independent."""

    def as_known(self) -> Self:
        """The same law, with its parameters held as given."""
        given = {"known": True}
        return self if self.known else dataclasses.replace(self, **given)

    def log_density(self, x: Float[Arr, "m d"]) -> Float[Arr, " m"]:
        return self.logpdf(x)

    def probability(self, x: Points, above: bool) -> Float[np.ndarray, " m"]:
        return self._integrated().probability(x, above)

    def conditional(self, fixed: Columns, values: np.ndarray) -> Law:
        return self._integrated().conditional(fixed, values)

    def _integrated(self) -> Law:
        """The product of the margins if they are independent; else a rule that they guide."""
        margins = self.independent()._every_margin()
        product = ProductMixture.of(*margins)
        if self.margins is not None:
            return product
        axes = tuple(m.outline(0).axis(m.kind.replace("categorical", "count")) for m in margins)
        return numeric_law(
            Integrand(self.logpdf, axes, lambda: product, jumps=self.jumps_on_diagonal)
        )

    def _every_margin(self) -> list[Margin]:
        margins = [margin for margin in self.margins or () if margin is not None]
        if len(margins) < self.dimension:
            raise OptionError("This start leaves a column out, so it is no law. Name one for each.")
        return margins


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
