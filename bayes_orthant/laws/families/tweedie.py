"""Tweedie-type models: Poisson or exponential margins with a shock for each pair of columns."""

from abc import abstractmethod
from typing import Annotated, ClassVar

import numpy as np
from jaxtyping import Float

from bayes_orthant.errors import OptionError
from bayes_orthant.laws.base import Moments
from bayes_orthant.laws.families.family import Family


class _PairwiseShocks(Family):
    """X_i ∝ Σ_l G_il, for independent G_il = G_li of size λ_il, and G_ii of the size left over.

    The sizes of a row total λ_ii, and the correlations are λ_ij/√(λ_ii λ_jj).
    """

    means: Annotated[Float[np.ndarray, " d"], "positive"]
    correlation: Annotated[Float[np.ndarray, "d d"], "nonnegative"]
    name: ClassVar[str]

    def __check_init__(self) -> None:
        d, matrix = self.means.size, self.correlation
        self._require_shapes(means=(d,), correlation=(d, d))
        if not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
            raise OptionError(f"{self.name}: correlation must be symmetric, with a diagonal of 1.")
        bounds = self.correlation_bounds()
        if np.any(excessive := (matrix > bounds + 1e-12) & (matrix > 0)):
            i, j = np.argwhere(excessive)[0]
            raise OptionError(
                f"{self.name}: beside the other correlations, that of columns {i} and {j} can be "
                f"at most {max(bounds[i, j], 0):.4g}; got {matrix[i, j]:.4g}."
            )

    def correlation_bounds(self) -> np.ndarray:
        """The largest value that each correlation can take while the others stay; shape (d, d)."""
        shocks, totals = self._shocks(), self._totals()
        room = (shocks + np.diag(shocks)[:, None]) / np.sqrt(np.outer(totals, totals))
        return np.where(np.eye(len(room), dtype=bool), 1.0, np.minimum(room, room.T))

    def moments(self) -> Moments:
        """The mean (d,) and the covariance (d, d)."""
        spread = self.means / np.sqrt(self._totals())
        return self.means, self.correlation * np.outer(spread, spread)

    def sample(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "size d"]:
        """Draws, shape (size, d), in time proportional to size·d²."""
        shocks, x = np.maximum(self._shocks(), 0), np.zeros((size, len(self.means)))
        for i, j in np.argwhere(np.triu(shocks)):
            x[:, np.unique([i, j])] += self._draw(rng, shocks[i, j], size)[:, None]
        return x * (self.means / self._totals())

    def _shocks(self) -> np.ndarray:
        """The size of each G_il."""
        totals = self._totals()
        shared = (self.correlation - np.eye(len(totals))) * np.sqrt(np.outer(totals, totals))
        return shared + np.diag(totals - shared.sum(1))

    @abstractmethod
    def _totals(self) -> np.ndarray:
        """The λ_ii."""

    @abstractmethod
    def _draw(
        self, rng: np.random.Generator, shock: float, size: int
    ) -> Float[np.ndarray, " size"]:
        """Draws of a G whose mean and variance are `shock`."""


class TweediePoisson(_PairwiseShocks):
    """Poisson margins with given `means` (d,) and a nonnegative `correlation` (d, d).

    It exists if Σ_{l≠i} ρ_il √(m_l/m_i) ≤ 1 for every i.

    >>> float(TweediePoisson([4.0, 1.0], np.eye(2)).correlation_bounds()[0, 1])
    0.5
    """

    name = "tweedie_poisson"

    def _totals(self) -> np.ndarray:
        return self.means

    def _draw(
        self, rng: np.random.Generator, shock: float, size: int
    ) -> Float[np.ndarray, " size"]:
        return rng.poisson(shock, size)


class TweedieExponential(_PairwiseShocks):
    """Exponential margins with given `means` (d,) and a nonnegative `correlation` (d, d).

    The shocks are gamma variables. It exists if Σ_{l≠i} ρ_il ≤ 1 for every i.

    >>> TweedieExponential([1.0, 10.0], [[1, 0.3], [0.3, 1]]).moments()[1]
    array([[  1.,   3.],
           [  3., 100.]])
    """

    name = "tweedie_exponential"

    def _totals(self) -> np.ndarray:
        return np.ones(len(self.means))

    def _draw(
        self, rng: np.random.Generator, shock: float, size: int
    ) -> Float[np.ndarray, " size"]:
        return rng.gamma(shock, size=size)
