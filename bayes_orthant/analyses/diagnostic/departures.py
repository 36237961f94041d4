"""Where a rejected start fails, as ranges with too many or too few observations."""

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np
from jaxtyping import Float
from scipy.special import rel_entr

from bayes_orthant.analyses.diagnostic.column_null import ColumnNull
from bayes_orthant.analyses.diagnostic.diagnosis import Departure
from bayes_orthant.analyses.diagnostic.null import Batch, TableNull
from bayes_orthant.data.rows import tally
from bayes_orthant.data.sample import Sample

_LEVELS = np.array([0.003, 0.01, 0.03, *np.linspace(0.1, 0.9, 9), 0.97, 0.99, 0.997]) - 1e-9
_MOST_DRAWS = 200_000

Values = Float[np.ndarray, " k"]
Scored = tuple[float, Departure]


def column_departures(data: Sample, null: ColumnNull) -> tuple[Departure, ...]:
    """The worst excess and the worst lack in a sample of values; worst first."""
    (values, (expected,)), edges = null.with_points(null.observed.expected), null.grid.edges[1:-1]

    def cell_ends(x: Values) -> Values:
        return edges[np.searchsorted(edges, x).clip(max=len(edges) - 1)]

    found = _in_column(data, 0, cell_ends, values[:, 0], expected / expected.sum())
    return _worst(list(found), data.size, least=4)


def table_departures(data: Sample, null: TableNull, batches: list[Batch]) -> tuple[Departure, ...]:
    """Those of each column, and the worst pair; worst first."""
    draws = np.concatenate([np.concatenate(batch.values.swapaxes(0, 1)) for batch in batches])
    draws = draws[:_MOST_DRAWS]
    shares = np.full(len(draws), 1 / len(draws))
    found: list[Scored] = []
    for j in null.modelled:
        found += _in_column(data, j, null.roundings[j].end_of, draws[:, j], shares)
    found += sorted(_in_pairs(data, null, draws), key=lambda scored: -scored[0])[:1]
    # Among the many ranges of several columns, chance alone gives some a large deviance.
    return _worst(found, min(data.size, len(null.rows)), least=10)


def _worst(found: list[Scored], size: float, least: float) -> tuple[Departure, ...]:
    """Those whose deviance is over `least`."""
    found.sort(key=lambda scored: -round(scored[0], 9))
    return tuple(place for divergence, place in found if 2 * size * divergence > least)


def _divergence(
    seen: Float[np.ndarray, "*m"], due: Float[np.ndarray, "*m"]
) -> Float[np.ndarray, "*m"]:
    """The binomial deviance of one observation, halved."""
    seen, due = np.clip(seen, 0, 1), np.clip(due, 1e-7, 1 - 1e-7)
    return rel_entr(seen, due) + rel_entr(1 - seen, 1 - due)


def _in_column(
    data: Sample, j: int, cell_ends: Callable[[Values], Values], draws: Values, shares: Values
) -> Iterator[Scored]:
    name, labels = data.schema.names[j], data.schema.categories[j]
    laws = [tally(data.values[:, j], data.weights / data.size), tally(draws, shares)]
    laws = [(levels, np.append(0, np.cumsum(masses))) for levels, masses in laws]
    cuts = np.unique([x[np.searchsorted(below, _LEVELS) - 1] for x, below in laws])
    cuts = np.arange(len(labels)) if labels is not None else cuts
    edges = np.concatenate([[-np.inf], np.unique(cell_ends(cuts)), [np.inf]])
    seen, due = (below[np.searchsorted(x, edges, side="right")] for x, below in laws)
    first, last = np.triu_indices(len(edges), 1)
    if labels is not None:
        first, last = np.arange(len(labels)), np.arange(1, len(labels) + 1)
    seen, due = seen[last] - seen[first], due[last] - due[first]
    divergences = _divergence(seen, due).round(12)
    for side in (seen > due, seen < due):
        if side.any():
            best = np.argmax(np.where(side, divergences, -1))
            whole = data.schema.kinds[j] == "count"
            where = _span(edges[first[best]], edges[last[best]], whole)
            where = where if labels is None else f"equal to {labels[best]}"
            counts = data.size * float(seen[best]), data.size * float(due[best])
            yield float(divergences[best]), Departure(name, where, *counts)


def _span(low: float, high: float, whole: bool) -> str:
    if whole:
        low, high = max(np.ceil(low), 0), np.floor(high)
        if low == high or high == np.inf:
            return f"equal to {low:,.0f}" if low == high else f"of {low:,.0f} or more"
        return f"from {low:,.0f} to {high:,.0f}"
    if low <= 0 or high == np.inf:
        return f"up to {_number(high)}" if low <= 0 else f"above {_number(low)}"
    digits = 3 + max(int(np.log10(high / (high - low))), 0)
    return f"from {_number(low, digits)} to {_number(high, digits)}"


def _number(x: float, digits: int = 4) -> str:
    return f"{x:,.0f}" if 10 ** (digits - 1) <= x < 1e15 else f"{x:.{digits}g}"


def _in_pairs(data: Sample, null: TableNull, draws: Float[np.ndarray, "k d"]) -> Iterator[Scored]:
    """For each pair of numeric columns, the observations that are high in both."""
    names, medians = data.schema.names, np.quantile(null.rows, 0.5, axis=0, method="lower")
    numeric = [j for j, labels in enumerate(data.schema.categories) if labels is None]
    if len(numeric) < 2:
        return
    medians *= 1 + 1e-9
    high, drawn = (data.values > medians) * 1.0, (draws > medians) * 1.0
    seen, due = (high.T * data.weights) @ high / data.size, drawn.T @ drawn / len(drawn)
    for i, j in combinations(numeric, 2):
        where = f"above {_number(medians[i])} and {names[j]} above {_number(medians[j])}"
        place = Departure(names[i], where, data.size * seen[i, j], data.size * due[i, j])
        yield float(_divergence(seen[i, j], due[i, j])), place
