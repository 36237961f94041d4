"""A kernel's log under one bandwidth, split so that a pair costs a single multiplication."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# The split form subtracts numbers of about this size, and so rounds by under 1e-10.
LARGEST_TERM = 3e5


class Separated(NamedTuple):
    """log K_{x_i,h}(u_j) = at_x[i] + left[i] · right[j] + at_u[j]; only `at_x` may be -inf."""

    at_x: Float[np.ndarray, " m"]
    left: Float[np.ndarray, " m"]
    right: Float[np.ndarray, " n"]
    at_u: Float[np.ndarray, " n"]

    def matrix(self) -> Float[np.ndarray, "m n"]:
        ones_x = np.ones(len(self.left))
        logs = np.stack([self.left, ones_x], axis=1) @ np.stack([self.right, self.at_u])
        logs += self.at_x[:, None]
        return logs


def separated_normal(x: np.ndarray, u: np.ndarray, h: float) -> Separated | None:
    """The normal law of mean x and deviation h; None if the data span too many deviations."""
    centre = (u.min() + u.max()) / 2
    left, right = (x - centre) / h, (u - centre) / h
    if not np.abs(right).max() ** 2 < LARGEST_TERM:
        return None
    near = np.abs(left) < 1e150
    left = np.where(near, left, 0)
    at_x = np.where(near, -left * left / 2 - math.log(math.sqrt(2 * math.pi) * h), -np.inf)
    return Separated(at_x, left, right, -right * right / 2)
