"""Tied event times as the steps to which they were rounded.

The rules change little when one row is added or a tie is broken: near ties count as ties, and a
few ties count for only a part of a step.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from bayes_orthant.data.cells import Cells
from bayes_orthant.data.rows import Lattice, tally

_NEAR = 0.01  # of the gap to the next time
_CONVINCING_TIES = 8


def unrounded(cells: Cells) -> tuple[Cells, Lattice]:
    """The cells with each exact time as its step, and the lattice of the steps' ends.

    Times count as rounded up, or to the nearest step as far as events at 0 show that.
    """
    times, counts = tally(cells.lower[cells.exact], cells.weights[cells.exact])
    if not (step := _step(times, counts)):
        return cells, Lattice()
    at_zero, up_to_one = (counts[times < limit * step].sum() for limit in (0.25, 1.25))
    above = step / 2 * min(at_zero / (up_to_one / 6 + np.sqrt(counts.sum()) / 2), 1)
    lower = np.where(cells.exact, np.maximum(cells.lower + above - step, cells.entry), cells.lower)
    upper = np.where(cells.exact, cells.upper + above, cells.upper)
    return replace(cells, lower=lower, upper=upper), Lattice(step, above)


def _step(times: Float[np.ndarray, " k"], counts: Float[np.ndarray, " k"]) -> float:
    """The lower quartile of the gaps that have ties at both ends."""
    gaps, after = np.diff(times), np.arange(1, len(times))
    first = np.searchsorted(times, times[:-1] - _NEAR * gaps)
    past = np.searchsorted(times, times[1:] + _NEAR * gaps, side="right")
    total, moment = (np.append(0, np.cumsum(terms)) for terms in (counts, counts * times))
    below, above = total[after] - total[first], total[past] - total[after]
    ties = np.minimum(below, above) - 1
    # A gap far longer than the time before it parts two groups: it is no step from 0.
    used = (ties > 1e-9) & ((gaps < 2.1 * times[:-1]) | (times[:-1] == 0))
    if not used.any():
        return 0.0
    upper_ends = (moment[past] - moment[after])[used] / above[used]
    lower_ends = (moment[after] - moment[first])[used] / below[used]
    step = np.quantile(upper_ends - lower_ends, 0.2501, weights=ties[used], method="inverted_cdf")
    return float(step * np.clip((ties[used].sum() - 1) / _CONVINCING_TIES, 0, 1))
