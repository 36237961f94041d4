"""A rule of thumb for each column's bandwidth, its floor, and the range worth searching."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.errors import BandwidthWarning, warn
from bayes_orthant.kernels.joint import JointKernel
from bayes_orthant.numerics.arrays import AnyArray, namespace, quiet
from bayes_orthant.numerics.control import fixed, in_jax, select
from bayes_orthant.numerics.matrices import correlation_of, diagonal, identities, inverse, outer
from bayes_orthant.sums.blocks import for_each

# Bumps half a rounding step wide merge into a curve whose ripple is about 1%.
_FLOOR_IN_STEPS = 0.5


class Scale(NamedTuple):
    """A column's median, robust standard deviation and range, and the kernel widths they imply."""

    centre: float
    spread: float
    extent: float
    width: float
    least_width: float


@quiet
def column_scale(problem: Problem, column: int) -> Scale:
    """Summarise a column; zeros in a continuous one are set aside."""
    xp, _ = namespace(problem.data)
    continuous = problem.kernel.factors[column].kind == "continuous"
    order = xp.argsort(problem.data[:, column])
    values, weights = problem.data[order, column], problem.weights[order]
    if continuous:
        weights = weights * (values > 0)
    running = xp.cumsum(weights)
    empty, size = running[-1] == 0, running[-1]
    # The nudge keeps rounding in the running sum from choosing between two neighbours.
    levels = xp.array([0.25, 0.5, 0.75], size.dtype) - max(1e-9, 4 * xp.finfo(size.dtype).eps)
    lower, centre, upper = values[(running[None] >= levels[:, None] * size).argmax(axis=1)]
    extent = xp.where(weights > 0, values, 0).max() - values[xp.argmax(weights > 0)]
    constant, shares = extent == 0, weights / select(empty, 1.0, size)
    scaled = (values - shares @ values) / select(constant, 1.0, extent)
    deviation = extent * xp.sqrt(select(constant | empty, 1.0, (shares * scaled) @ scaled))
    least = _FLOOR_IN_STEPS * problem.resolution[column] * continuous
    spread = xp.maximum(xp.minimum(deviation, (upper - lower) / 1.349), least)
    spread = select(spread > 0, spread, deviation)
    width = 0.9 * spread * xp.maximum(size, 1) ** (-1 / (4 + problem.data.shape[1]))
    width = xp.maximum(xp.minimum(width, select(centre > 0, centre, 1.0)), least)
    tenth = 0.1 * (centre if continuous else 1)
    scale = Scale(centre, spread, extent, width, least)
    scale = select(constant, Scale(centre, tenth, tenth, tenth, tenth * continuous), scale)
    return select(empty, Scale(1.0, 1.0, 1.0, 0.1, 0.0), scale)


def reference_bandwidths(problem: Problem) -> np.ndarray:
    """A robust rule of thumb, shape (d,).

    The bump at the median is 0.9 min(sd, IQR/1.349) n^(-1/(4+d)) wide, and not under the floor.
    A discrete kernel with a bounded h goes 1/(1 + 2√n) of the way up its range instead.
    """
    return scaled_bandwidths(problem, np.ones(1))[0]


def scaled_bandwidths(
    problem: Problem, multiples: Float[AnyArray, " k"]
) -> Float[np.ndarray, "k d"]:
    """The reference bandwidths with their widths multiplied, down to the floor."""
    xp, columns = namespace(problem.data)[0], []
    multiples = xp.asarray(multiples, problem.data.dtype)
    if problem.kernel.joint is not None:
        whole = MatrixScale.of(problem)
        return whole.matrices(multiples[:, None, None] ** 2 * whole.covariance[None])
    for column, kernel in enumerate(problem.kernel.factors):
        low, high = kernel.useful_bandwidths
        if kernel.kind != "continuous" and high < math.inf:
            root = xp.sqrt(xp.maximum(problem.weights.sum(), 1))
            columns.append(xp.full_like(multiples, low + (high - low) / (1 + 2 * root)))
        else:
            scale = column_scale(problem, column)
            widths = xp.maximum(scale.width * multiples, scale.least_width)
            columns.append(kernel.bandwidth_for(scale.centre, widths))
    return xp.stack(columns, axis=1)


def column_centres(problem: Problem) -> Float[np.ndarray, " d"]:
    """Each column's `centre`, on the host."""
    return np.array([column_scale(problem, c).centre for c in range(len(problem.names))])


class MatrixScale(NamedTuple):
    """The rule of thumb for a joint kernel, on the kernel's own scale.

    Attributes:
        centre: the columns' medians, as they were recorded.
        covariance: has the rule's widths, and the correlations of the data's logs.
        floors: the least width of each column given the others.
    """

    joint: JointKernel
    centre: Float[np.ndarray, " d"]
    covariance: Float[np.ndarray, "d d"]
    floors: Float[np.ndarray, " d"]

    @staticmethod
    def of(problem: Problem) -> "MatrixScale":
        (xp, _), data, joint = namespace(problem.data), problem.data, problem.kernel.joint
        assert joint is not None
        d, positive = data.shape[1], xp.where(data > 0, data, 1)
        scales = xp.array([column_scale(problem, c) for c in range(d)], data.dtype)
        centre, spread, _, width, least_width = scales.T
        cells = problem.weights[:, None] * (data > 0)
        shares = fixed(cells / xp.maximum(cells.sum(axis=0), 1e-30)[None])

        def covariance(values: np.ndarray) -> np.ndarray:
            centred = (values - (shares * values).sum(axis=0)[None]) * xp.sqrt(shares)
            return centred.T @ centred + 1e-12 * xp.eye(d, dtype=data.dtype)

        slopes = xp.exp(joint._log_slope(centre))
        units = slopes * spread
        spreads = xp.sqrt(diagonal(covariance(joint._scale(positive) / units[None])))
        widths = slopes * width * xp.clip(spreads, 1e-3, 1)
        # Few rows, or columns in proportion, would leave the correlations singular.
        doubt = xp.clip((d / xp.maximum(problem.weights.sum(), 1)) ** 2, 1e-4, 1)
        shape = (1 - doubt) * correlation_of(covariance(xp.log(positive)))
        shape += doubt * identities(shape)
        return MatrixScale(joint, centre, shape * outer(widths), slopes * least_width)

    def matrices(self, covariances: Float[np.ndarray, "k d d"]) -> Float[np.ndarray, "k d d"]:
        """The H whose bumps have these covariances, raised to the floors."""
        xp, _ = namespace(covariances)
        given_others = 1 / diagonal(inverse(covariances))
        lacking = xp.maximum(self.floors[None] ** 2 - given_others, 0)
        raised = covariances + lacking[..., None] * identities(covariances)
        return for_each(type(self.joint)._matrix_for, self[:2], (raised,), numbers=2**14)


def search_range(problem: Problem) -> tuple[Float[np.ndarray, " d"], Float[np.ndarray, " d"]]:
    """The least and the greatest bandwidths worth trying.

    The least is the floor that rounding sets, or else has a thousandth of the reference's width.
    The greatest gives bumps wider than the data's range.
    """
    xp, ends = namespace(problem.data)[0], []
    if problem.kernel.joint is not None:
        least, greatest = scaled_bandwidths(problem, np.array([1e-3, 30]))
        return least, greatest
    for column, kernel in enumerate(problem.kernel.factors):
        low, high = kernel.useful_bandwidths
        if kernel.kind != "continuous" and high < math.inf:
            ends.append([low + (high - low) * 1e-6, high - (high - low) * 1e-6])
            continue
        scale = column_scale(problem, column)
        if kernel.kind == "continuous":
            least = xp.maximum(scale.least_width, 1e-3 * scale.width)
        else:
            least = 1e-3 * xp.minimum(scale.width, 1)
        widths = xp.array([least, 2 * scale.extent, scale.width])
        low, high, reference = kernel.bandwidth_for(scale.centre, widths)
        ends.append([xp.minimum(low, reference), xp.clip(high, reference, 1e4 * reference)])
    least, greatest = xp.array(ends, problem.data.dtype).T
    return least, greatest


@quiet
def bridging_bandwidths(problem: Problem) -> Float[np.ndarray, " d"]:
    """Bandwidths whose bumps bridge the gaps between distinct values; 0 where there are none.

    Values can be repeated without being coarsely rounded, and then the rounding step is no floor
    worth the name. Among m values, a width of √m/2 gaps is still well under a good one.
    """
    xp, bandwidths = namespace(problem.data)[0], []
    for column, kernel in enumerate(problem.kernel.factors):
        values = xp.sort(problem.data[:, column])
        gaps = xp.diff(values, append=values[-1:])
        real = (gaps > 0) & (values > 0) & (kernel.kind == "continuous")
        gaps, count = xp.sort(xp.where(real, gaps, np.inf)), real.sum()
        median = (gaps[(count - 1) // 2] + gaps[count // 2]) / 2
        gap = select(count > 0, median, 0.0) - problem.resolution[column]
        scale = column_scale(problem, column)
        width = xp.minimum(gap * xp.sqrt(xp.asarray(count + 1, gaps.dtype)) / 2, scale.width / 2)
        h = kernel.bandwidth_for(scale.centre, select(gap > 0, width, scale.width))
        bandwidths.append(select(gap > 0, h, 0.0))
    return xp.array(bandwidths)


def warn_at_floor(problem: Problem, h: np.ndarray, resting: np.ndarray) -> None:
    """Warn of each continuous column whose bandwidth is marked as resting on its lower limit.

    Nothing can be said in a trace.
    """
    for column in [] if in_jax(resting) else np.flatnonzero(resting):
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
