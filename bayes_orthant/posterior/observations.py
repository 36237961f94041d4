"""Which observations' posteriors to sample."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.data.options import whole_number
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.kernel_estimate import KernelEstimate

_CANDIDATES = 20_000  # more rows than this are thinned before the spread is chosen

Observations: TypeAlias = int | Iterable[int] | None
"""A count, row positions in the data, or None for a default."""
Indices: TypeAlias = Int[np.ndarray, " m"]


def user_positions(estimate: KernelEstimate, indices: Indices) -> Indices:
    """Where rows of the validated sample were in the user's data."""
    return indices if estimate.data.kept is None else estimate.data.kept[indices]


def choose(
    estimate: KernelEstimate, observations: Observations, most: int, default: int
) -> tuple[Indices, str | None]:
    """Indices into the sample, and a sentence if they are a subset that the user did not list.

    Unasked, they are all rows with a posterior up to `most` of them, and else `default` rows.
    """
    sample = estimate.data
    if np.iterable(observations) and not isinstance(observations, str):
        return _listed(estimate, observations), None
    on_atoms = ((sample.values == 0) & np.array(estimate.atoms)).all(axis=1)
    usable = np.flatnonzero((sample.weights > 0) & ~on_atoms)
    if not len(usable):
        raise OptionError("Every value is an exact zero, so no bandwidth has a posterior.")
    if observations is None:
        count = len(usable) if len(usable) <= most else default
    else:
        count = whole_number(observations, "observations, unless a list of row positions,")
    if count >= len(usable):
        return usable, None
    chosen = np.sort(usable[_spread(sample.values[usable], count, observations is not None)])
    return chosen, (
        f"{len(chosen):,} of the {len(sample.values):,} observations were chosen, spread over the "
        "data and their extremes; observations= takes another count, or row positions."
    )


def _spread(values: Float[np.ndarray, "n d"], count: int, repeats: bool) -> Indices:
    """Each column's extremes, then always the row furthest in ranks from those chosen."""
    ends = np.column_stack([values.argmax(axis=0), values.argmin(axis=0)]).T.ravel()
    stride = max(len(values) // max(_CANDIDATES, count), 1)
    pool = np.union1d(ends, np.arange(0, len(values), stride))
    ranks = np.column_stack([np.searchsorted(np.sort(v), v) for v in values[pool].T]).astype(float)
    firsts = np.searchsorted(pool, ends)[: (count + 1) // 2].tolist()
    chosen: list[int] = []
    distance = np.full(len(pool), np.inf)
    while len(chosen) < count:
        row = firsts.pop(0) if firsts else int(distance.argmax())
        if distance[row] > 0 or (repeats and distance.max() == distance[row]):
            chosen.append(row)
            distance = np.minimum(distance, ((ranks - ranks[row]) ** 2).sum(axis=1))
            distance[row] = -1
        elif distance.max() <= 0 and not repeats:  # equal rows have the same posterior
            break
    return pool[chosen]


def _listed(estimate: KernelEstimate, observations: Iterable[int]) -> Indices:
    sample = estimate.data
    total = len(sample.values) + sample.dropped
    wanted = [whole_number(row, "a position in observations", -total) for row in observations]
    if not wanted:
        raise OptionError("observations is empty. Give row positions, a count, or None.")
    if max(wanted) >= total:
        raise OptionError(
            f"observations: there is no row {max(wanted)}. Use positions from 0 to {total - 1}."
        )
    rows = np.array(wanted) % total
    distinct, counts = np.unique(rows, return_counts=True)
    if counts.max() > 1:
        raise OptionError(f"observations: row {distinct[counts.argmax()]} is given twice.")
    positions = user_positions(estimate, np.arange(len(sample.values)))
    indices = np.searchsorted(positions, rows).clip(max=len(positions) - 1)
    absent = (positions[indices] != rows) | (sample.weights[indices] == 0)
    if absent.any():
        raise OptionError(
            f"observations: row {rows[absent][0]} is no part of the estimate, because it has a "
            "missing value or a weight of 0. Choose another."
        )
    return indices
