"""The `bounds` option, and kernels and starts that keep to a column's support."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TypeGuard

import numpy as np
from jaxtyping import Float

from bayes_orthant.data.options import PerColumn, per_column
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.support import HALF_LINE, Interval, Support
from bayes_orthant.errors import DataError, OptionError
from bayes_orthant.kernels import Beta, Kernel
from bayes_orthant.kernels.bounded import BoundedKernel
from bayes_orthant.laws.families.interval import BoundedMargin
from bayes_orthant.starts import Independent, Start

Bounds = PerColumn[Sequence[float | None] | str | None]


def with_bounds(
    sample: Sample, bounds: Bounds, kernels: Sequence[Kernel | None], zeros: str
) -> Sample:
    """The sample with the bounds that are given, or that a beta kernel has, as its supports."""
    schema, supports = sample.schema, []
    given = bounds.tolist() if isinstance(bounds, np.ndarray) else bounds
    each = [None if kind == "categorical" else given for kind in schema.kinds]
    for j, pair in enumerate(
        each if _is_pair(given) else per_column(given, schema.names, "bounds")
    ):
        name, kind, kernel = schema.names[j], schema.kinds[j], kernels[j]
        if pair is None or (isinstance(pair, str) and pair == "auto"):
            pair = (kernel.low, kernel.high) if isinstance(kernel, Beta) else None
        elif kind == "categorical":
            raise OptionError(f"bounds: column {name!r} is categorical. Leave it out of bounds.")
        low, high = _interval(pair, name)
        if isinstance(kernel, Beta) and high == math.inf:
            raise OptionError(
                f"The beta kernel needs two bounds, but column {name!r} has no upper one. Give it "
                "one, or use kernel='gamma'."
            )
        if kind == "count":
            low, high = float(np.ceil(low)), float(np.floor(high))
        piles: tuple[float, ...] = ()
        if (low, high) != HALF_LINE:
            _check_inside(sample, j, low, high)
            if kind == "continuous" and zeros == "atom":
                seen = sample.recording[j].tally[0]
                piles = tuple(end for end in (low, high) if end > 0 and end in seen)
        supports.append(Support((low, high), piles, (low, high)))
    return sample.with_supports(supports)


def _is_pair(value: object) -> TypeGuard[Sequence[float | None]]:
    if isinstance(value, str | Mapping) or not np.iterable(value):
        return False
    ends = list(value)
    return len(ends) == 2 and all(end is None or isinstance(end, Real) for end in ends)


def _interval(pair: object, name: str) -> Interval:
    if pair is None:
        return HALF_LINE
    if not _is_pair(pair):
        raise OptionError(
            f"bounds must be 'auto', a pair (low, high) in which None is an open end, or a list or "
            f"dict of pairs; column {name!r} has {pair!r:.60}."
        )
    low, high = pair
    low = 0.0 if low is None or low == -math.inf else float(low)
    high = math.inf if high is None else float(high)
    if not 0 <= low < high:
        raise OptionError(
            f"bounds need 0 ≤ low < high, but column {name!r} has ({low:g}, {high:g})."
        )
    return low, high


def _check_inside(sample: Sample, column: int, low: float, high: float) -> None:
    cells = sample.cells(column)
    least, greatest = cells.lower, cells.upper
    beside = (least >= high) | ((greatest <= low) & (low > 0))
    outside = np.where(cells.exact, (least < low) | (greatest > high), beside)
    if outside.any():
        row, others = int(outside.argmax()), np.count_nonzero(outside) - 1
        shown = " to ".join(dict.fromkeys(f"{end[row]:.16g}" for end in (least, greatest)))
        more = f", and {others:,} more like it" if others else ""
        raise DataError(
            f"Column {sample.schema.names[column]!r} has {shown} at row "
            f"{row if sample.kept is None else sample.kept[row]}{more}, which is not within its "
            f"bounds ({low:g}, {high:g}). Correct the value, or give wider ones with bounds=."
        )


def kernel_on(support: Support, kernel: Kernel) -> Kernel:
    """The kernel on a column's window, with its origin at the lower end."""
    low, high = support.window
    if isinstance(kernel, BoundedKernel):
        kernel = kernel.kernel
    if isinstance(kernel, Beta):
        kernel = kernel.with_bounds(0.0, high - low)
    elif support.plain:
        return kernel
    return BoundedKernel(kernel, low, high, support.piles)


def start_on(
    supports: Sequence[Support],
    start: Start | None,
    rows: Float[np.ndarray, "n d"],
    weights: Float[np.ndarray, " n"],
) -> Start | None:
    """An independent start on the columns' windows; fitted margins are fitted again there.

    A dependent start stays as it is. The estimate's kernels cut it off.
    """
    if not isinstance(start, Independent):
        return start
    margins = list(start.margins)
    for j, (support, margin) in enumerate(zip(supports, start.margins, strict=True)):
        if margin is None or support.plain or isinstance(margin, BoundedMargin):
            continue
        fitted = j in start.fitted
        margins[j] = BoundedMargin.on(support, margin, shifted=fitted and margin.name != "beta")
        if fitted:
            used = (rows[:, j] > 0) | (margin.kind != "continuous")
            margins[j] = margins[j].refit(rows[used, j], weights[used])  # type: ignore[union-attr]
    return Independent(tuple(margins), start.fitted)
