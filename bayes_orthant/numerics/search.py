"""Scanning a grid of bandwidths on the host."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.numerics.masses import log_total

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Scan(Generic[Result]):
    """The points of a grid that were visited, in its order, with their results and scores."""

    points: Float[np.ndarray, "k ..."]
    results: list[Result]
    scores: Float[np.ndarray, " k"]

    @property
    def best(self) -> np.ndarray:
        """The first point with the highest score."""
        return self.points[np.argmax(self.scores)]

    @property
    def log_total(self) -> float:
        """log Σ exp(score): the evidence, if scores are log likelihoods on an even grid."""
        return float(log_total(self.scores))

    @property
    def geometric_mean(self) -> np.ndarray:
        """The points' geometric mean under the weights exp(score), steadier than the best."""
        return np.exp(np.exp(self.scores - self.log_total) @ np.log(self.points))


def scan(
    evaluate: Callable[[np.ndarray], Result],
    grid: Float[np.ndarray, "k ..."],
    score: Callable[[Sequence[Result]], ArrayLike] = np.array,
    *,
    start: int = 0,
    drop: float = math.inf,
    least: int = 2,
    most: float = math.inf,
) -> Scan[Result]:
    """Evaluate a grid of bandwidths outwards from `grid[start]`, later points first.

    Args:
        evaluate: gives a point's score, or any result from which `score` finds it.
        score: of all the results so far, so that one's score may depend on the others.
        drop: an end is extended while its score is within this of the best.
        least, most: bounds on the number of points evaluated.

    >>> scan(lambda h: -abs(h - 4), np.array([16, 8, 4, 2, 1]), drop=0).points.tolist()
    [16, 8, 4, 2]
    """
    first, last, results = start, start, [evaluate(grid[start])]
    while len(results) < min(most, len(grid)):
        earlier = later = True
        if len(results) >= least and drop < math.inf:
            scores = np.asarray(score(results))
            earlier, later = scores[[0, -1]] >= scores.max() - drop
        if later and last + 1 < len(grid):
            last += 1
            results.append(evaluate(grid[last]))
        elif earlier and first > 0:
            first -= 1
            results.insert(0, evaluate(grid[first]))
        else:
            break
    return Scan(grid[first : last + 1], results, np.asarray(score(results)))
