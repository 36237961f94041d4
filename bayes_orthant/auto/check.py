"""The last line of defence: an average that its own data plainly reject is not returned."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bayes_orthant.auto.candidates import Candidate, heaviest
from bayes_orthant.data.rows import tally
from bayes_orthant.data.sample import Sample
from bayes_orthant.distributions.base import Law
from bayes_orthant.errors import DataWarning
from bayes_orthant.estimate.base import Estimate

# The 1% point of √n times Kolmogorov's distance, and the slack for what smoothing rightly moves.
_KOLMOGOROV, _SLACK = 1.63, 0.02
_PROBES = 40
_ROUNDS = 6
# Past this many rows, draws from a table's estimate are quicker than its distribution functions.
_DRAWS = 4_000

Weigh = Callable[[Sequence[Candidate]], Float[np.ndarray, " candidates"]]


class Band(NamedTuple):
    """Where the data say that one column's distribution function lies, at some of their values."""

    column: int
    x: Float[np.ndarray, " probes"]
    low: Float[np.ndarray, " probes"]
    high: Float[np.ndarray, " probes"]

    def distance(self, cdf: Float[np.ndarray, " probes"]) -> float:
        outside = np.maximum(self.low - cdf, cdf - self.high)
        return float(np.nan_to_num(outside, nan=1.0).max(initial=0))


def empirical_bands(sample: Sample) -> list[Band]:
    """[F_n(x−), F_n(x)] at even steps of rank, for each numeric column."""
    bands = []
    for column, kind in enumerate(sample.schema.kinds):
        if kind == "categorical":
            continue
        values, counts = tally(sample.values[:, column], sample.weights)
        through = np.cumsum(counts) / counts.sum()
        probes = np.unique(np.searchsorted(through, (np.arange(_PROBES) + 0.5) / _PROBES))
        before = through[probes] - counts[probes] / counts.sum()
        low = through[probes] if kind == "count" else before
        bands.append(Band(column, values[probes], low, through[probes]))
    return bands


def checked_average(
    candidates: Sequence[Candidate], weigh: Weigh, sample: Sample
) -> tuple[Float[np.ndarray, " members"], tuple[Estimate, ...]]:
    """The weights and members, heaviest first, of the best average that the data do not reject.

    While some margin's cdf is plainly rejected, the members at fault give way to the next
    candidates. If that does not help, the closest average is returned with a warning.
    """
    bands = empirical_bands(sample)
    by_draws = len(sample.schema.kinds) > 1 and len(sample.values) > _DRAWS
    limit = _SLACK + _KOLMOGOROV * np.sqrt(1 / sample.size + by_draws / _DRAWS)

    @cache
    def built(candidate: Candidate) -> tuple[Estimate, list[np.ndarray]]:
        member = candidate.build()
        return member, _marginal_cdfs(member.law, bands, by_draws)

    def distances(cdfs: Sequence[np.ndarray]) -> list[float]:
        return [band.distance(cdf) for band, cdf in zip(bands, cdfs, strict=True)]

    remaining, attempts = list(candidates), []
    while remaining and len(attempts) < _ROUNDS:
        order, weights = heaviest(weigh(remaining))
        chosen = [remaining[k] for k in order]
        members, cdfs = zip(*map(built, chosen), strict=True)
        apart = distances([weights @ np.array(column) for column in zip(*cdfs, strict=True)])
        if max(apart, default=0) <= limit:
            return weights, members
        attempts.append((max(apart), bands[np.argmax(apart)].column, weights, members))
        rejected = [c for c, own in zip(chosen, cdfs, strict=True) if max(distances(own)) > limit]
        remaining = [candidate for candidate in remaining if candidate not in rejected]

    distance, column, weights, members = min(attempts, key=lambda attempt: attempt[0])
    warnings.warn(
        f"No candidate fits column {sample.schema.names[column]!r}: the best cdf is "
        f"{distance:.2f} from the data's, where chance explains {limit:.2f}. Look at bo.plot(est) "
        "for codes, piles or mixed units.",
        DataWarning,
        stacklevel=4,
    )
    return weights, members


def _marginal_cdfs(law: Law, bands: list[Band], by_draws: bool) -> list[np.ndarray]:
    if by_draws:
        draws = law.sample(np.random.default_rng(0), _DRAWS)
        return [np.mean(draws[:, band.column, None] <= band.x, axis=0) for band in bands]
    margins = [law if law.dimension == 1 else law.marginal((band.column,)) for band in bands]
    return [
        margin.probability(band.x[:, None], above=False)
        for margin, band in zip(margins, bands, strict=True)
    ]
