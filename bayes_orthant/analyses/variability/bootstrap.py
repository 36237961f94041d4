"""Bootstrap replicates of a sample's indexes, and intervals from them.

No resample holds a value beyond the sample's largest, although the law may well do so. So arrays of
replicates begin with three that are not drawn: the sample itself, the sample with as many larger
rows as it could have missed, and the sample again, to be set against a second one's larger rows.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri, stdtrit

from bayes_orthant.data.sample import Sample
from bayes_orthant.laws.families.family import moment_indexes
from bayes_orthant.numerics.arrays import in_blocks, quiet

RESAMPLED_ROWS = 1000
_SKETCH_GROUPS = 1000
_SMALL_STEP = 1e-4
_ROWS_A_DEGREE = 5  # The error of a variance rests on a fourth moment, and so on a few large rows.
_LARGEST_ROWS = 20  # of a survey, which show how heavy a missed one would have been
UNDRAWN = 3


class Population(NamedTuple):
    """Rows to resample, their weights, and the weights of those that the sample may have missed.

    `units` are the weights of one observation in each row.
    """

    rows: Float[np.ndarray, "n d"]
    weights: Float[np.ndarray, " n"]
    missed: Float[np.ndarray, " n"]
    units: Float[np.ndarray, " n"]

    @staticmethod
    def of(data: Sample, level: float) -> "Population":
        """The rows, and for each column one more that lies a step beyond its largest value.

        Where k rows are expected, none comes with probability exp(−k). That gives their weight,
        which the columns share as they share in the indexes.
        """
        rows, weights, whole = data.values, data.weights, np.array(data.schema.kinds) == "count"
        mean = weights @ rows / data.size
        excess = weights @ (rows - mean).clip(0) / (weights @ (rows >= mean)).clip(1e-300)
        larger = rows[rows.argmax(axis=0)] + np.diag(np.where(whole, 1, excess))
        shares = (mean / mean.max()) ** 2
        missed = -np.log((1 - level) / 2) * shares / shares.sum()
        top = np.argsort(rows, axis=0)[-_LARGEST_ROWS:]
        units = np.average(data.units[top], axis=0, weights=weights[top])
        return Population(
            np.vstack([rows, larger]),
            np.append(weights, 0 * missed),
            np.append(0 * weights, missed * units),
            np.append(data.units, units),
        )

    def counts(self, replicates: int, rng: np.random.Generator) -> Float[np.ndarray, "b n"]:
        """The weight of each row in each replicate."""
        observations = self.weights / self.units
        n, seen = observations.sum(), observations > 0
        drawn = np.zeros((replicates, len(seen)))
        drawn[:, seen] = rng.multinomial(round(n), observations[seen] / n, replicates)
        drawn *= self.units * n / round(n)
        return np.vstack([self.weights, self.weights + self.missed, self.weights, drawn])


def resampled_indexes(rows: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`bootstrap_indexes` of a few rows, under given sets of counts."""
    centre, z = _centred(rows, counts[0])
    return _indexes(counts, z[:, :, None] * z[:, None], centre)


@quiet
def bootstrap_indexes(
    population: Population, replicates: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Replicated means (2, b, d) and indexes (2, b, 4).

    The first axis has them as drawn, and barely moved from the sample's moments towards the
    draw's: there any index is linear, and the BCa interval needs the skewness of that linear part.

    The 1,000 most influential rows are resampled. The sum over any others is close to normal, and
    is drawn as such, with the covariance of a random-sign sketch of them.
    """
    rows, weights, missed, units = population
    if np.count_nonzero(weights) <= RESAMPLED_ROWS:
        return resampled_indexes(rows, population.counts(replicates, rng))
    centre, z = _centred(rows, weights)
    variances = weights @ (z * z)
    leverage = (z * z) @ np.where(variances > 0, 1 / variances, 0.0)
    influence = np.where(missed > 0, np.inf, np.sqrt(weights * units) * leverage)
    kept = np.argpartition(influence, -RESAMPLED_ROWS)[-RESAMPLED_ROWS:]
    rest = weights.copy()
    rest[kept] = 0
    typical = z.T * rest @ z / rest.sum()
    pooled = Population(
        rows[kept],
        np.append(weights[kept], rest.sum()),
        np.append(missed[kept], 0),
        np.append(units[kept], np.average(units, weights=rest)),
    )
    counts = pooled.counts(replicates, rng)

    signed = np.sqrt(rest * units / rest.sum()) * rng.choice([-1.0, 1.0], len(rest))
    groups = zip(*(np.array_split(a, _SKETCH_GROUPS) for a in (z, signed)), strict=True)
    sketch = (part.T * s @ part - s.sum() * typical for part, s in groups)
    squares = np.array([*(np.outer(row, row) for row in z[kept]), typical, *sketch])
    noise = rng.standard_normal((len(counts), _SKETCH_GROUPS)) * np.sqrt(counts[:, -1:])
    noise[:UNDRAWN] = 0
    return _indexes(np.hstack([counts, noise]), squares, centre)


def _centred(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the rows less it with a leading 1: their squares hold every sum needed."""
    centre = np.average(rows, 0, weights)
    centre += np.average(rows - centre, 0, weights)  # A second pass makes a constant column exact.
    return centre, np.column_stack([np.ones(len(rows)), rows - centre])


@quiet
def _indexes(
    multiples: np.ndarray, squares: np.ndarray, centre: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Means and indexes from sums of multiples of squares, a block of replicates at a time."""

    def moments(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = np.tensordot(block, squares, 1)
        n = sums[:, :1, :1]
        shift = sums[:, :1, 1:] / n
        mean = centre + shift[:, 0]
        # A resample may hold only a column's zeros, which rounding must not leave beside 0.
        mean = np.where(mean > 1e-14 * centre, mean, 0.0)
        return mean, (sums[:, 1:, 1:] - n * shift * shift.mT) / (n - 1)

    def summary(block: np.ndarray) -> np.ndarray:
        pairs = zip(moments(block), own, strict=True)
        mean, covariance = (np.stack([m, o + _SMALL_STEP * (m - o)], axis=1) for m, o in pairs)
        return np.concatenate([mean, moment_indexes(mean, covariance)], axis=-1)

    own = moments(multiples[:1])
    both = in_blocks(summary, multiples, rows=200).swapaxes(0, 1)
    return both[..., :-4], both[..., -4:]


@quiet
def interval(
    replicates: np.ndarray, linear: np.ndarray, level: float, sizes: tuple[float, float]
) -> tuple[float, float]:
    """Efron's bias-corrected and accelerated interval, stretched to hold the undrawn replicates.

    A small sample that varies too little also understates its own error. So each end moves out, in
    the log, by Student's quantile over the normal one. `sizes` are those of the samples below and
    above the fraction bar, which set the lower and the upper end. NaN replicates are left out.
    """
    estimate, (undrawn, draws) = replicates[0], np.split(replicates, [UNDRAWN])
    least, most, draws = np.nanmin(undrawn), np.nanmax(undrawn), draws[~np.isnan(draws)]
    if len(draws) == 0:
        return 0.0, np.inf
    if np.allclose(draws, estimate, rtol=1e-12, atol=0):
        return least, most
    moves = (linear[UNDRAWN:] - linear[0]) / np.nanmax(np.abs(linear - linear[0]))
    moves = moves - np.nanmean(moves) if np.isfinite(moves).any() else np.zeros(1)
    acceleration = np.nan_to_num(np.nansum(moves**3) / np.nansum(moves**2) ** 1.5)
    acceleration = np.clip(acceleration * np.sqrt(len(moves)) / 6, -0.17, 0.17)
    below = (np.sum(draws < estimate) + np.sum(draws <= estimate) + 1) / (2 * len(draws) + 2)
    z = ndtri(below) + ndtri([(1 - level) / 2, (1 + level) / 2])
    shares = ndtr(ndtri(below) + z / np.maximum(1 - acceleration * z, 1e-3))
    low, high = np.quantile(draws, shares, method="inverted_cdf")
    degrees, tail = np.maximum(np.divide(sizes, _ROWS_A_DEGREE), 2), (1 + level) / 2
    if 0 < estimate < np.inf:
        low, high = estimate * (np.array([low, high]) / estimate) ** (
            stdtrit(degrees, tail) / ndtri(tail)
        )
    return min(low, least), max(high, most)
