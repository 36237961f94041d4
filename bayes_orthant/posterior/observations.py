"""Which observations' posteriors to sample."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_orthant.data.options import whole_number
from bayes_orthant.data.sample import Sample
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.kernel_estimate import KernelEstimate

_CANDIDATES = 20_000  # more rows than this are thinned before the spread is chosen
_PAIRS = 250_000  # of a chosen observation and a datum's cell
MOST_UNITS = 2500

Observations: TypeAlias = int | Iterable[int] | None
"""A count, row positions in the data, or None for a default."""
Indices: TypeAlias = Int[np.ndarray, " m"]


def user_positions(estimate: KernelEstimate, indices: Indices) -> Indices:
    """Where rows of the validated sample were in the user's data."""
    return indices if estimate.data.kept is None else estimate.data.kept[indices]


def on_point_masses(
    estimate: KernelEstimate, rows: Float[np.ndarray, "m d"]
) -> Bool[np.ndarray, "m d"]:
    """Which cells are exact zeros with an atom, or lie on a pile."""
    return np.column_stack([np.isin(*pair) for pair in zip(rows.T, estimate.points, strict=True)])


def problem_rows(estimate: KernelEstimate, indices: Indices) -> Indices:
    """The problem's row of each observation: itself, or the nearest bin with its zeros."""
    if estimate.row_index is not None:
        return estimate.row_index[indices].astype(int)
    roots = np.sqrt(estimate.problem.data)
    scale = np.maximum(np.ptp(roots, axis=0), 1e-300)
    return np.array(
        [
            np.argmin((abs(roots - point) / scale + ((roots == 0) != (point == 0))).sum(axis=1))
            for point in np.sqrt(estimate.data.values[indices])
        ]
    )


def representative(
    estimate: KernelEstimate, observations: Observations
) -> tuple[Indices, str | None]:
    """As `spread_out`, but unasked they are all the rows, or an even sample that stands for all."""
    if observations is not None:
        return spread_out(estimate, observations)
    sample = estimate.data
    usable = np.flatnonzero(sample.weights > 0)
    most = _even_size(estimate)
    if len(usable) <= most:
        return usable, None
    chosen = np.unique(_even_sample(sample, usable, most))
    return chosen, (
        f"{len(chosen):,} of the {len(usable):,} observations were chosen, evenly in rank, so a "
        "sum over them is that share of the whole; observations= takes a count, or row positions."
    )


def repeated(
    estimate: KernelEstimate, indices: Indices, listed: bool, most: int
) -> tuple[Indices, Indices, tuple[str, ...]]:
    """Places in `indices`, each as often as its weight says; their labels; and any caveat.

    Labels are positions in the user's data or, if some row repeats, just count the entries.
    """
    sample = estimate.data
    usable = indices if listed else np.flatnonzero(sample.weights > 0)
    total = max(round(sample.weights[usable].sum()), 1)
    if len(usable) > len(indices):  # the even sample again, this time with its repeats
        chosen = _even_sample(sample, usable, _even_size(estimate))
    else:
        chosen = _even_sample(sample, usable, min(total, max(most, len(usable))))
    order = np.argsort(indices)
    places = np.sort(order[np.searchsorted(indices, chosen, sorter=order)])
    repeats = len(np.unique(places)) < len(places)
    labels = np.arange(len(places)) if repeats else user_positions(estimate, indices[places])
    note = f"The weights add up to {total:,}, for which {len(places):,} entries stand."
    return places, labels, (note,) if len(usable) == len(indices) and len(places) < total else ()


def _even_size(estimate: KernelEstimate) -> int:
    """The most observations that are taken unasked."""
    cells = int(np.count_nonzero(estimate.data.weights)) * len(estimate.columns)
    return MOST_UNITS if estimate.selection.scope == "global" else max(_PAIRS // cells, 100)


def _even_sample(sample: Sample, indices: Indices, count: int) -> Indices:
    """The rows at evenly spaced ranks, where a row takes up as many ranks as its weight."""
    order = indices[np.lexsort(sample.values[indices].T[::-1])]
    upper = np.cumsum(sample.weights[order])
    return order[np.searchsorted(upper, (np.arange(count) + 0.5) * upper[-1] / count)]


def spread_out(estimate: KernelEstimate, observations: Observations) -> tuple[Indices, str | None]:
    """Indices into the sample, and a sentence if they are a subset that the user did not list.

    Unasked, they are all rows with a posterior if those are few, and else the most diverse.
    """
    sample = estimate.data
    if np.iterable(observations) and not isinstance(observations, str):
        return _listed(estimate, observations), None
    on_atoms = on_point_masses(estimate, sample.values).all(axis=1)
    usable = np.flatnonzero((sample.weights > 0) & ~on_atoms)
    if not len(usable):
        raise OptionError("Every value is on a point mass, so no bandwidth has a posterior.")
    if observations is None:
        most, default = 100, 16 * int(np.clip(3000 // estimate.problem.data.size, 1, 3))
        if estimate.selection.scope == "global":
            most = default = 256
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
