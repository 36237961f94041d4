"""What all parametric laws share: named parameters, checked against their constraints."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from bayes_orthant.errors import OptionError
from bayes_orthant.numerics.arrays import Numbers, is_traced


def _positive_definite(matrix: np.ndarray) -> bool:
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or np.any(np.diag(matrix) <= 0):
        return False
    spread = np.sqrt(np.diag(matrix))
    scaled = matrix / np.outer(spread, spread)
    return np.allclose(scaled, scaled.T, atol=1e-6) and np.linalg.eigvalsh(scaled)[0] > 0


_CONSTRAINTS: dict[str, tuple[str, Callable[[np.ndarray], bool | np.bool_]]] = {
    "real": ("finite", lambda value: True),
    "positive": ("positive and finite", lambda value: np.all(value > 0)),
    "nonnegative": ("nonnegative and finite", lambda value: np.all(value >= 0)),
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
            "simplex", "positive_definite" or "correlation".
    """

    constraints: ClassVar[dict[str, str]] = {}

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
            if not (np.all(np.isfinite(array)) and holds(array)):
                given = " ".join(str(value).split())
                raise OptionError(f"{self.name}: {field} must be {wanted}; got {given}.")
            object.__setattr__(self, field, array)

    @property
    def parameters(self) -> dict[str, Numbers]:
        """The parameters by name."""
        return {field: getattr(self, field) for field in self.constraints}

    def describe(self) -> str:
        """The family and its parameters, on one line."""
        shown = (f"{field}={_brief(value)}" for field, value in self.parameters.items())
        return f"{self.name}({', '.join(shown)})"


def _brief(value: Numbers) -> str:
    value = np.asarray(value)
    if value.ndim == 0:
        return f"{value:.4g}"
    if value.size > 9:
        return f"<{'×'.join(map(str, value.shape))} values>"
    return f"[{', '.join(map(_brief, value))}]"
