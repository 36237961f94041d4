"""What one column's first fit reveals: edges and piles that the search of the data missed."""

from dataclasses import replace

import numpy as np

from bayes_orthant.auto.check import KOLMOGOROV
from bayes_orthant.auto.features import PILE_RATIO, Levels, continuous_support, heap_sizes
from bayes_orthant.auto.recording import with_heaps_spread
from bayes_orthant.data.cells import Cells, exact_cells
from bayes_orthant.data.rows import tally
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.support import Support
from bayes_orthant.laws.base import Law

# A tail that should hold this many rows is empty by chance three times in 10,000.
_EMPTY_TAIL = 8
_LEAST_PILE, _PROBES, _FEW_MODES = 10, 64, 3


def revised_support(sample: Sample, law: Law) -> Support | None:
    """If the data of one column plainly reject the law, the support on which to try again."""
    support, weights = sample.schema.supports[0], sample.weights[sample.weights > 0]
    # Survey weights would make every row look like a pile.
    is_frequency = weights.min() == 1 and not (weights % 1).any() and weights.sum() < 2**53
    if sample.schema.kinds not in (("continuous",), ("count",)) or not is_frequency:
        return None
    levels, counts = tally(sample.values[:, 0], sample.weights)
    is_count = sample.schema.kinds[0] == "count"
    if not is_count:  # Copies of a whole table say nothing new.
        counts = counts / np.gcd.reduce(counts.astype(int))
    total = counts.sum()
    if len(levels) < 5 or total < 4 * _EMPTY_TAIL:
        return None

    heavy = (counts >= max(np.sqrt(total), _LEAST_PILE)) & (levels > 0)
    probed = np.convolve(heavy, np.ones(3), "same") > 0
    probed[np.searchsorted(np.cumsum(counts), np.linspace(0, total, _PROBES))] = True
    first, last = 1.5 * levels[[0, -1]] - levels[[1, -2]] / 2
    x, cells = levels[probed], exact_cells(levels, counts)
    cdf = law.probability(np.append(x, [max(first, 0), last])[:, None], above=False)
    sharp = first > 0 and total * cdf[-2] > _EMPTY_TAIL, total * (1 - cdf[-1]) > _EMPTY_TAIL
    rejected = _rejects(cells, x, cdf[:-2])
    if is_count:
        ended = replace(support, edges=(support.edges[0], float(np.floor(last))))
        return ended if sharp[1] else support if rejected else None
    if not (rejected or any(sharp)):
        return None

    # The steps in the cdf are to blame, but for round heaps whose spreading gave a smooth fit.
    heavy &= rejected
    spread_well = heavy.any() and not _rejects(with_heaps_spread(cells), x, cdf[:-2])
    if spread_well and _modes(law, levels[heavy]) <= _FEW_MODES:
        heavy &= counts >= PILE_RATIO * heap_sizes(levels, counts, heavy)
    piles = tuple(np.union1d(support.piles, levels[heavy]).tolist())
    given = Support(support.bounds, piles, support.bounds)
    return continuous_support(levels, counts, given, alone=True, sharp=sharp)


def _rejects(cells: Cells, x: Levels, cdf: Levels) -> bool:
    """Kolmogorov's test at x, with each cell's rows spread evenly over it."""
    exact, total = cells.exact, cells.weights.sum()
    shares = (x[:, None] - cells.lower[~exact]) / (cells.upper - cells.lower)[~exact]
    spread = shares.clip(0, 1) @ cells.weights[~exact]
    through = np.append(0, np.cumsum(cells.weights[exact]))
    least, most = (through[np.searchsorted(cells.lower[exact], x, s)] for s in ("left", "right"))
    rest = total * cdf - spread
    return bool(np.maximum(rest - most, least - rest).max() > KOLMOGOROV * np.sqrt(total))


def _modes(law: Law, values: Levels) -> int:
    """The density's peaks between the first and the last of the values."""
    rises = np.diff(law.log_density(np.linspace(values[0], values[-1], 200)[1:-1, None])) > 0
    return int(np.sum(rises[:-1] & ~rises[1:]))
