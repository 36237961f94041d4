"""What the indexes are read against: a family, a given law or a second sample."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from bayes_orthant.analyses.variability.bootstrap import (
    RESAMPLED_ROWS,
    UNDRAWN,
    Population,
    bootstrap_indexes,
    resampled_indexes,
)
from bayes_orthant.data.options import PerColumn, listing
from bayes_orthant.data.rows import collapse_rows
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.schema import Schema
from bayes_orthant.data.table import TableLike
from bayes_orthant.data.validation import read_sample
from bayes_orthant.data.weights import Weights
from bayes_orthant.errors import DataError, FitError, OptionError
from bayes_orthant.laws.families.family import Family, moment_indexes
from bayes_orthant.laws.families.given import is_given
from bayes_orthant.numerics.arrays import in_blocks, quiet
from bayes_orthant.starts import Independent, Margin, Start, fit_start, implied_kinds, known

_VARIANCE_POWERS = {"poisson": 1, "exponential": 2}
_MOST_REFITS = 199
_SHARES_MISSED = 2 ** -np.arange(0, 12, 0.5)


@dataclass(frozen=True, eq=False)
class Comparison:
    """A reference's name, its four indexes, replicates of the ratio to them, and its size."""

    name: str
    indexes: Float[np.ndarray, "4"]
    ratios: Float[np.ndarray, "2 b 4"]
    notes: tuple[str, ...] = ()
    size: float = np.inf


def numeric_rows(
    data: TableLike, kinds: PerColumn[str | None], weights: Weights, missing: str
) -> Sample:
    """Validate a table, and keep the distinct rows of its numeric columns."""
    sample = read_sample(data, kinds=kinds, weights=weights, missing=missing)
    names, notes = sample.schema.names, sample.notes
    numeric = tuple(j for j, kind in enumerate(sample.schema.kinds) if kind != "categorical")
    if not numeric:
        raise DataError(f"Indexes need numbers, but every column is categorical: {listing(names)}.")
    if left_out := [name for j, name in enumerate(names) if j not in numeric]:
        notes += (f"Categorical columns have no indexes and were left out: {listing(left_out)}.",)
    if sample.size < 2:
        raise DataError(
            "Indexes need a variance, and so at least two observations. Give more rows."
        )
    used = sample.weights > 0
    rows, totals = sample.values[used][:, numeric], sample.weights[used]
    if not sample.survey:  # whose rows are each resampled with their own weight
        rows, totals = collapse_rows(rows, totals)
    schema = sample.schema.select(numeric)
    if not rows.any():
        raise DataError(
            f"Indexes divide by the mean, but every value of {listing(schema.names)} is 0. "
            "Give a column with a positive value."
        )
    return Sample(schema, rows, totals, notes=notes, survey=sample.survey)


@quiet
def compare(
    reference: Any,
    data: Sample,
    means: Float[np.ndarray, "2 b d"],
    own: Float[np.ndarray, "2 b 4"],
    missing: str,
    level: float,
    rng: np.random.Generator,
) -> Comparison:
    """Set a reference beside the data's replicated means and indexes."""
    replicates, d, size = means.shape[1] - UNDRAWN, means.shape[2], np.inf
    notes: tuple[str, ...] = ()
    if reference is None:
        name = "independent Poisson (dispersion) and exponential (variation) columns"
        theirs = np.where(np.arange(4) < 2, _independent(means, 1), _independent(means, 2))
    elif isinstance(reference, str) and reference in _VARIANCE_POWERS:
        name = f"independent {reference} columns"
        theirs = _independent(means, _VARIANCE_POWERS[reference])
    elif isinstance(reference, Family) or is_given(reference):
        joint = isinstance(reference, Family) and not isinstance(reference, Margin)
        law: Any = reference if joint else known(reference, d)
        mean, covariance = law.moments()
        if len(mean) != d:
            raise OptionError(f"reference covers {len(mean)} column(s), and the data have {d}.")
        name, theirs = law.describe(), moment_indexes(mean, covariance)[None, None]
        notes = _unequal_means(means[0, 0], mean)
    elif _names_families(reference):
        start = _fitted(reference, data)
        name, theirs = f"the fitted {start.name} law", moment_indexes(*start.moments())
        _require_spread(name, theirs)
        ratios = _refitted_ratios(start, Population.of(data, level), replicates, rng)
        ratios *= own[0, 0] / theirs
        return Comparison(name, theirs, np.stack([ratios, np.zeros_like(ratios)]))
    else:
        second = numeric_rows(reference, "auto", None, missing)
        second = second.select(_matching(second.schema, data.schema))
        others, theirs = bootstrap_indexes(Population.of(second, level), replicates, rng)
        theirs[:, [1, 2]] = theirs[:, [2, 1]]  # Each sample gets its larger rows in turn.
        name, size = f"a second sample of {second.size:,.0f}", second.size
        notes = tuple(f"Reference: {note}" for note in second.notes)
        notes += _unequal_means(means[0, 0], others[0, 0])
    _require_spread(name, theirs[0, 0])
    return Comparison(name, theirs[0, 0], own / theirs, notes, size)


def _independent(means: np.ndarray, power: int) -> np.ndarray:
    """The indexes of independent columns whose variances are this power of their means."""
    d = means.shape[-1]
    indexes = in_blocks(
        lambda m: moment_indexes(m, m[..., None] ** power * np.eye(d)),
        means.reshape(-1, d),
        rows=400,
    )
    return indexes.reshape(*means.shape[:-1], 4)


def _names_families(reference: object) -> bool:
    entries = list(reference.values()) if isinstance(reference, Mapping) else reference
    if not isinstance(entries, list | tuple):
        return isinstance(reference, str)
    return bool(entries) and all(isinstance(entry, str) or is_given(entry) for entry in entries)


def _fitted(reference: object, data: Sample) -> Start:
    names = data.schema.names
    kinds = implied_kinds(reference, names)
    start = fit_start(reference, data.values, data.weights, names=names)
    if start is None or None in kinds or "categorical" in kinds:
        raise OptionError(f"reference needs a numeric family for each of {listing(names)}.")
    return start


def _refitted_ratios(
    start: Start, data: Population, replicates: int, rng: np.random.Generator
) -> np.ndarray:
    """Replicates of (own indexes / refitted family's), relative to that ratio in the sample.

    A large sample lends a subsample of m, whose replicates shrink towards 1 by √(m/n).
    """
    shrink = 1.0
    if np.count_nonzero(data.weights) > RESAMPLED_ROWS:
        observations = data.weights / data.units
        drawn = data.units * rng.multinomial(RESAMPLED_ROWS, observations / observations.sum())
        shrink, kept = np.sqrt(RESAMPLED_ROWS / observations.sum()), drawn + data.missed > 0
        missed = shrink * data.missed[kept]
        data = Population(data.rows[kept], drawn[kept], missed, data.units[kept])

    def ratios(counts: np.ndarray) -> np.ndarray:
        theirs = _refitted_indexes(start, data.rows, counts)
        return resampled_indexes(data.rows, counts[: len(theirs)])[1][0] / theirs

    replicated = ratios(data.counts(replicates, rng))
    # The family follows the missed rows, so a part of them may move the ratio further than all.
    partly = ratios(data.weights + _SHARES_MISSED[:, None] * data.missed)
    replicated[1:UNDRAWN] = np.fmax.reduce(partly), np.fmin.reduce(partly)
    return np.vstack([np.ones(4), (replicated[1:] / replicated[0]) ** shrink])


def _refitted_indexes(start: Start, rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The family's indexes in the first resamples; NaN in those to which it cannot be fitted."""

    def refitted(weights: np.ndarray) -> np.ndarray:
        try:
            indexes = moment_indexes(*start.refit(rows, weights).moments())
        except FitError:
            indexes = np.array(np.nan)
        return np.broadcast_to(indexes, (*weights.shape[:-1], 4))

    if isinstance(start, Independent):
        together = in_blocks(refitted, counts, rows=100)
        if not np.isnan(together).any():
            return together
    return np.array([refitted(weights) for weights in counts[: UNDRAWN + _MOST_REFITS]])


def _matching(second: Schema, first: Schema) -> list[int]:
    """The second sample's columns in the first one's order."""
    if first.named and second.named and set(first.names) <= set(second.names):
        return [second.names.index(name) for name in first.names]
    if len(second.names) != len(first.names):
        raise DataError(
            f"The reference sample has the numeric columns {listing(second.names)}, and the data "
            f"have {listing(first.names)}. Give both the same columns."
        )
    return list(range(len(first.names)))


def _require_spread(name: str, indexes: np.ndarray) -> None:
    if not np.all((indexes > 0) & (indexes < np.inf)):
        raise OptionError(
            f"The reference, {name}, has no positive mean with a finite, positive variance, so "
            "nothing can be read against it. Use another, such as 'poisson' or 'exponential'."
        )


def _unequal_means(own: np.ndarray, theirs: np.ndarray) -> tuple[str, ...]:
    if np.allclose(own, theirs, rtol=0.25, atol=0):
        return ()
    return ("The reference's means are far from the data's; RDI and RVI suppose equal means.",)
