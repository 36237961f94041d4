"""A rule of thumb for each column's bandwidth, its floor, and the range worth searching."""

import math
from typing import NamedTuple

import numpy as np

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.errors import BandwidthWarning, warn

# Bumps half a rounding step wide merge into a curve whose ripple is about 1%.
_FLOOR_IN_STEPS = 0.5


class Scale(NamedTuple):
    """A column's median, robust standard deviation and range, and the kernel widths they imply."""

    centre: float
    spread: float
    extent: float
    width: float
    least_width: float


def column_scale(problem: Problem, column: int) -> Scale:
    """Summarise a column; zeros in a continuous one are set aside."""
    continuous = problem.kernel.factors[column].kind == "continuous"
    values, weights = problem.data[:, column], problem.weights
    if continuous:
        values, weights = values[values > 0], weights[values > 0]
    if not len(values):
        return Scale(1.0, 1.0, 1.0, 0.1, 0.0)
    order = np.argsort(values)
    values, shares = values[order], weights[order] / weights.sum()
    # The nudge keeps rounding in the running sum from choosing between two neighbours.
    levels = np.array([0.25, 0.5, 0.75]) - 1e-9
    lower, centre, upper = values[np.searchsorted(np.cumsum(shares), levels)]
    extent = values[-1] - values[0]
    if extent == 0:
        width = 0.1 * (centre if continuous else 1)
        return Scale(centre, width, width, width, width * continuous)
    deviation = extent * math.sqrt(shares @ ((values - shares @ values) / extent) ** 2)
    least = _FLOOR_IN_STEPS * problem.resolution[column] * continuous
    spread = max(min(deviation, (upper - lower) / 1.349), least) or deviation
    width = 0.9 * spread * max(weights.sum(), 1) ** (-1 / (4 + problem.data.shape[1]))
    return Scale(centre, spread, extent, max(min(width, centre or 1), least), least)


def reference_bandwidths(problem: Problem) -> np.ndarray:
    """A robust rule of thumb, shape (d,).

    The bump at the median is 0.9 min(sd, IQR/1.349) n^(-1/(4+d)) wide, and not under the floor.
    A discrete kernel with a bounded h goes 1/(1 + 2√n) of the way up its range instead.
    """
    return scaled_bandwidths(problem, np.ones(1))[0]


def scaled_bandwidths(problem: Problem, multiples: np.ndarray) -> np.ndarray:
    """The reference bandwidths with their widths multiplied, down to the floor; shape (k, d)."""
    bandwidths = np.empty((len(multiples), problem.data.shape[1]))
    for column, kernel in enumerate(problem.kernel.factors):
        low, high = kernel.useful_bandwidths
        if kernel.kind != "continuous" and high < math.inf:
            root = math.sqrt(max(problem.weights.sum(), 1))
            bandwidths[:, column] = low + (high - low) / (1 + 2 * root)
            continue
        scale = column_scale(problem, column)
        widths = np.maximum(scale.width * multiples, scale.least_width)
        bandwidths[:, column] = kernel.bandwidth_for(np.asarray(scale.centre), widths)
    return bandwidths


def search_range(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest bandwidths worth trying, each of shape (d,).

    The least is the floor that rounding sets, or else has a thousandth of the reference's width.
    The greatest gives bumps wider than the data's range.
    """
    ends = np.empty((2, problem.data.shape[1]))
    for column, kernel in enumerate(problem.kernel.factors):
        scale, (low, high) = column_scale(problem, column), kernel.useful_bandwidths
        if kernel.kind == "continuous":
            least = max(scale.least_width, 1e-3 * scale.width)
        elif high < math.inf:
            ends[:, column] = low + (high - low) * np.array([1e-6, 1 - 1e-6])
            continue
        else:
            least = 1e-3 * min(scale.width, 1)
        widths = np.array([least, 2 * scale.extent, scale.width])
        low, high, reference = kernel.bandwidth_for(np.asarray(scale.centre), widths)
        ends[:, column] = min(low, reference), np.clip(high, reference, 1e4 * reference)
    return ends[0], ends[1]


def bridging_bandwidths(problem: Problem) -> np.ndarray:
    """Bandwidths whose bumps bridge the gaps between distinct values; 0 where there are none.

    Values can be repeated without being coarsely rounded, and then the rounding step is no floor
    worth the name. Among m values, a width of √m/2 gaps is still well under a good one.
    """
    bandwidths = np.zeros(problem.data.shape[1])
    for column, kernel in enumerate(problem.kernel.factors):
        values = np.unique(problem.data[problem.data[:, column] > 0, column])
        if kernel.kind == "continuous" and len(values) > 1:
            gap = np.median(np.diff(values)) - problem.resolution[column]
            scale = column_scale(problem, column)
            width = min(gap * math.sqrt(len(values)) / 2, scale.width / 2)
            bandwidths[column] = kernel.bandwidth_for(scale.centre, width) if gap > 0 else 0
    return bandwidths


def warn_at_floor(problem: Problem, h: np.ndarray, resting: np.ndarray) -> None:
    """Warn of each continuous column whose bandwidth is marked as resting on its lower limit."""
    for column in np.flatnonzero(resting):
        values, step = problem.data[:, column], problem.resolution[column]
        if problem.kernel.factors[column].kind != "continuous" or not values.any():
            continue
        if np.ptp(values[values > 0]) == 0:
            cause = "its positive values are all the same"
        elif problem.weights[values == 0].sum() > 1 and not problem.kernel.atoms[column]:
            cause = "its zeros are tied, and have no atom"
        elif step > 0:
            cause = f"its values are tied, in steps of {step:g}"
        else:
            cause = "its values lie in very tight clusters"
        warn(
            f"column {problem.names[column]!r}: the bandwidth rests on its floor, {h[column]:.3g}, "
            f"because {cause}; give a bandwidth, or treat the column as counts or categories",
            BandwidthWarning,
        )
