"""Rows of a table as their limits in every column."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class Boxes(NamedTuple):
    """Each cell lies in (lower, upper], and is exact if the two are equal.

    A `lower` of -1 takes in 0, so a missing cell is (-1, inf).
    """

    lower: Float[np.ndarray, "m d"]
    upper: Float[np.ndarray, "m d"]

    @staticmethod
    def of(lower: Float[np.ndarray, "m d"], upper: Float[np.ndarray, "m d"]) -> "Boxes":
        """From limits as cells state them, in which 0 takes in 0 itself; NaN is missing."""
        lower, upper = np.nan_to_num(lower), np.where(np.isnan(upper), np.inf, upper)
        return Boxes(np.where((lower == 0) & (upper > 0), -1, lower), upper)

    @property
    def exact(self) -> Bool[np.ndarray, "m d"]:
        return self.lower == self.upper

    @property
    def missing(self) -> Bool[np.ndarray, "m d"]:
        return (self.lower < 0) & (self.upper == np.inf)

    def rows(self, some: Bool[np.ndarray, " m"] | Int[np.ndarray, " k"] | list | slice) -> "Boxes":
        return Boxes(self.lower[some], self.upper[some])

    def columns(self, some: Bool[np.ndarray, " d"] | list[int]) -> "Boxes":
        return Boxes(self.lower[:, some], self.upper[:, some])

    def hold(self, x: Float[np.ndarray, "#m d"]) -> Bool[np.ndarray, "m d"]:
        """Whether each cell allows the value."""
        return np.where(self.exact, x == self.lower, (self.lower < x) & (x <= self.upper))
