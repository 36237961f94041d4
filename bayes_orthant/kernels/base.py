"""What every associated kernel is."""

import math
from abc import abstractmethod
from typing import ClassVar

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike

from bayes_orthant.inputs.kinds import Kind


class Kernel(eqx.Module):
    """A density K_{x,h}(u) in the datum u, indexed by the target x and the bandwidth h."""

    name: ClassVar[str]
    kind: ClassVar[Kind] = "continuous"
    bandwidth_range: ClassVar[tuple[float, float]] = (0.0, math.inf)

    @abstractmethod
    def logpdf(self, u: ArrayLike, x: ArrayLike, h: ArrayLike) -> Array:
        """log K_{x,h}(u), elementwise with broadcasting."""
