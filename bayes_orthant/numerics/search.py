"""Scanning a grid of bandwidths, and finding the largest at which a criterion has a peak."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant.numerics.masses import log_total

_RUNG = math.log(1.5)  # the coarse search's step in log h, for one column; twice this for several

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


class Criterion(Protocol):
    """A function of the bandwidths h, shape (d,), that is -inf where h will not do."""

    def value(self, h: np.ndarray) -> float: ...

    def value_and_gradient(self, h: np.ndarray) -> tuple[float, np.ndarray]: ...


def maximise(
    criterion: Criterion,
    low: np.ndarray,
    high: np.ndarray,
    first: np.ndarray | None = None,
    tolerance: float = 1e-5,
) -> np.ndarray | None:
    """The largest local maximiser between `low` and `high`; None if no h tried will do.

    A coarse search steps all of log h down from `first` (by default `high`) until it has passed
    a peak. The peak is then refined: between its two neighbours in one column, and by L-BFGS, to
    about `tolerance` in log h, in several.
    """
    from scipy import optimize

    bottom, top = np.log(low), np.log(high)

    def loss(t: np.ndarray) -> float:
        value = criterion.value(np.exp(t))
        return -value if math.isfinite(value) else math.inf

    begin = top if first is None else np.clip(np.log(first), bottom, top)
    step = _RUNG * min(len(low), 2)
    rungs = np.arange(math.ceil(np.max(begin - bottom) / step) + 1)
    ladder = np.maximum(begin - step * rungs[:, None], bottom)
    peak, losses = _first_dip(loss, ladder, at_limit=bool(np.all(begin == top)))
    if losses[peak] == math.inf:
        return None if np.all(begin == top) else maximise(criterion, low, high, None, tolerance)
    if len(low) == 1:
        ends = ladder[min(peak + 1, len(ladder) - 1), 0], (ladder[peak - 1] if peak else top)[0]
        wall = losses[peak] + abs(losses[peak]) + 1
        # Measured from the peak, because the method's tolerance is relative to its argument.
        found = optimize.minimize_scalar(
            lambda move: min(loss(ladder[peak] + move), wall),
            bounds=np.subtract(ends, ladder[peak]),
            method="bounded",
            options={"xatol": tolerance / 100},
        )
        best = ladder[peak] + (found.x if found.fun < losses[peak] else 0)
    else:
        near = losses[max(min(peak - 1, len(losses) - 3), 0) :][:3]
        bend = np.diff(near, 2)[0] if len(near) == 3 and np.isfinite(near).all() else 0
        curvature = bend / step**2 / len(low) if bend > 0 else abs(losses[peak]) / 100 or 1.0
        best, blocked = _climb(criterion, ladder[peak], bottom, top, curvature, tolerance)
        if blocked:  # by the edge of a kernel's support, of which gradients give no notice
            simplex = (
                best
                + np.vstack([np.zeros(len(low)), np.diag(np.sign(top + bottom - 2 * best))]) / 5
            )
            best = optimize.minimize(
                loss,
                best,
                method="Nelder-Mead",
                bounds=optimize.Bounds(bottom, top),
                options={"xatol": 1e-3, "fatol": math.inf, "initial_simplex": simplex},
            ).x
    return np.clip(np.exp(best), low, high)


def _first_dip(
    loss: Callable[[np.ndarray], float], ladder: np.ndarray, at_limit: bool
) -> tuple[int, list[float]]:
    """The best rung once the loss has fallen and risen again, and the losses that were computed."""
    losses = [loss(ladder[0])]
    fallen = not at_limit  # a loss that rises from the upper limit may yet have a dip inside
    for t in ladder[1:]:
        losses.append(loss(t))
        if fallen and losses[-1] > losses[-2]:
            return int(np.argmin(losses)), losses
        fallen |= losses[-1] < losses[-2]
    # No dip inside. A fall towards the lower limit that follows a rise is the pull of ties.
    return 0 if len(losses) > 1 and losses[1] > losses[0] else int(np.argmin(losses)), losses


def _climb(
    criterion: Criterion,
    start: np.ndarray,
    bottom: np.ndarray,
    top: np.ndarray,
    curvature: float,
    tolerance: float,
) -> tuple[np.ndarray, bool]:
    """The best log h that L-BFGS meets, and whether it ran into an infinite loss on its way."""
    from scipy import optimize

    tried: list[tuple[float, np.ndarray]] = []

    def loss(t: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = criterion.value_and_gradient(np.exp(t))
        finite = math.isfinite(value) and np.isfinite(gradient).all()
        tried.append((-value / curvature if finite else math.inf, t.copy()))
        if not finite:
            return tried[0][0] + 1, np.zeros(len(t))
        # With about unit curvature the first step is Newton's, and the tolerance is one of log h.
        return tried[-1][0], -gradient * np.exp(t) / curvature

    optimize.minimize(
        loss,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(bottom, top),
        options={"gtol": tolerance, "ftol": 1e-14, "maxfun": 200, "maxls": 8},
    )
    return min(tried, key=lambda trial: trial[0])[1], any(v == math.inf for v, _ in tried)
