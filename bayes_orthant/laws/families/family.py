"""What all parametric laws share: checked parameters, and the indexes of their moments."""

import inspect
from abc import abstractmethod
from collections.abc import Callable
from typing import Annotated, ClassVar, Self, TypeAlias, get_origin

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bayes_orthant.errors import OptionError
from bayes_orthant.numerics.arrays import AnyArray, Real, is_traced, quiet

Finite: TypeAlias = Annotated[Real, "real"]
Positive: TypeAlias = Annotated[Real, "positive"]
Nonnegative: TypeAlias = Annotated[Real, "nonnegative"]


def _positive_definite(matrix: Float[np.ndarray, "d d"]) -> bool:
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or np.any(np.diag(matrix) <= 0):
        return False
    spread = np.sqrt(np.diag(matrix))
    scaled = matrix / np.outer(spread, spread)
    return np.allclose(scaled, scaled.T, atol=1e-6) and np.linalg.eigvalsh(scaled)[0] > 0


_CONSTRAINTS: dict[str, tuple[str, Callable[[np.ndarray], bool | np.bool_]]] = {
    "real": ("finite", lambda value: True),
    "positive": ("positive and finite", lambda value: (value > 0).all()),
    "nonnegative": ("nonnegative and finite", lambda value: (value >= 0).all()),
    "simplex": (
        "nonnegative numbers that sum to 1",
        lambda value: value.ndim > 0 and np.all(value >= 0) and np.allclose(value.sum(-1), 1),
    ),
    "positive_definite": ("a symmetric positive definite matrix", _positive_definite),
    "correlation": (
        "a positive definite correlation matrix",
        lambda value: _positive_definite(value) and np.allclose(np.diag(value), 1),
    ),
}


class Family(eqx.Module):
    """A frozen pytree whose fields are a law's parameters; they may be traced.

    Attributes:
        constraints: for each parameter, "positive", "real", "nonnegative" (a fit may be 0),
            "simplex", "positive_definite" or "correlation", as its field is annotated.
    """

    constraints: ClassVar[dict[str, str]] = {}

    # Equinox would wrap each method in a new pytree whenever it is looked up, which costs more
    # than most of these methods do.
    __getattribute__ = object.__getattribute__

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        hints = inspect.get_annotations(cls).items()
        own = {field: h.__metadata__[0] for field, h in hints if get_origin(h) is Annotated}
        cls.constraints = cls.constraints | own

    @property
    @abstractmethod
    def name(self) -> str:
        """The family's name."""

    def __post_init__(self) -> None:
        for field, constraint in self.constraints.items():
            value = getattr(self, field)
            if is_traced(value):
                object.__setattr__(self, field, jnp.asarray(value))
                continue
            wanted, holds = _CONSTRAINTS[constraint]
            try:
                array = np.array(value, dtype=float)
            except (TypeError, ValueError):
                array = np.array(np.nan)
            if not (np.isfinite(array).all() and holds(array)):
                given = " ".join(str(value).split())
                raise OptionError(f"{self.name}: {field} must be {wanted}; got {given}.")
            object.__setattr__(self, field, array)

    @property
    def parameters(self) -> dict[str, Float[AnyArray, "..."]]:
        """The parameters by name."""
        return {field: getattr(self, field) for field in self.constraints}

    def describe(self) -> str:
        """The family and its parameters, on one line."""
        shown = (f"{field}={_brief(value)}" for field, value in self.parameters.items())
        return f"{self.name}({', '.join(shown)})"

    @classmethod
    def _unchecked(cls, *parameters: Real) -> Self:
        """The law with these parameters, which may be NaN or out of range."""
        law = object.__new__(cls)
        vars(law).update(zip(cls.constraints, parameters, strict=True))
        return law

    def _require_shapes(self, **shapes: tuple[int, ...]) -> None:
        """Refuse parameters that do not go together."""
        for field, shape in shapes.items():
            if (actual := np.shape(getattr(self, field))) != shape or 0 in shape:
                raise OptionError(f"{self.name}: {field} must have shape {shape}; got {actual}.")

    def _check_points(self, x: Float[AnyArray, "... d"], d: int) -> None:
        if np.shape(x)[-1:] != (d,):
            raise OptionError(
                f"The {self.name} start has {d} column(s), so points need the shape (..., {d}); "
                f"got {np.shape(x)}."
            )


class CommonShock(Family):
    """The parameters of a law in which each column has a shock of its own, and all share one."""

    rates: Annotated[Float[np.ndarray, " d"], "positive"]
    common_rate: Nonnegative

    def __check_init__(self) -> None:
        self._require_shapes(rates=(self.rates.size,), common_rate=())


def _brief(value: Float[AnyArray, "..."]) -> str:
    value = np.asarray(value)
    if value.ndim == 0:
        return f"{value:.4g}"
    if value.size > 9:
        return f"<{'×'.join(map(str, value.shape))} values>"
    return f"[{', '.join(map(_brief, value))}]"


@quiet
def moment_indexes(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """GDI, MDI, GVI and MVI along the last axis, from means (..., d) and covariances (..., d, d).

    With r = √m and D the diagonal of Σ they are rᵀΣr/mᵀm, rᵀDr/mᵀm, mᵀΣm/(mᵀm)² and mᵀDm/(mᵀm)².
    """
    # Fourth powers of the means would leave the range of floats long before the indexes do.
    unit = mean.max(-1, keepdims=True)
    m, scaled = mean / unit, covariance / unit[..., None] / unit[..., None]
    size, variances = np.vecdot(m, m), np.diagonal(scaled, axis1=-2, axis2=-1)
    indexes = []
    for v, factor in ((np.sqrt(m), unit[..., 0] / size), (m, size**-2)):
        indexes.append(np.einsum("...i,...ij,...j->...", v, scaled, v) * factor)
        indexes.append(np.vecdot(v * v, variances) * factor)
    return np.maximum(np.stack(indexes, axis=-1), 0.0)
