"""The supports of a default fit: what the data show, and what a first fit of them reveals."""

from dataclasses import replace

import numpy as np

from bayes_orthant.auto.check import KOLMOGOROV, Check
from bayes_orthant.data.recording.heaps import PILE_RATIO, heap_sizes, missing_codes
from bayes_orthant.data.recording.steps import Levels
from bayes_orthant.data.recording.supports import continuous_support, count_support
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.support import Support
from bayes_orthant.errors import DataWarning, warn
from bayes_orthant.laws.base import Law

# A tail that should hold this many rows is empty by chance three times in 10,000.
_EMPTY_TAIL = 8
_FEWEST_LEVELS, _FEW_MODES = 5, 3  # for a test; in a fit that counts as smooth


def with_features(sample: Sample) -> Sample:
    """The sample, with what each column shows added to its support."""
    schema, supports = sample.schema, []
    for j, (name, kind) in enumerate(zip(schema.names, schema.kinds, strict=True)):
        levels, counts = sample.recording[j].tally
        alone = len(schema.names) == 1
        if not sample.recording[j].stated.is_plain:  # A limit's ties are no pile.
            supports.append(schema.supports[j])
            continue
        if kind != "categorical" and (codes := levels[missing_codes(levels)]).size:
            rows, shown = counts[-len(codes) :].sum(), ", ".join(f"{code:.10g}" for code in codes)
            warn(
                f"Column {name!r} has {rows:,.0f} row(s) of {shown}, far above the rest (at most "
                f"{levels[-len(codes) - 1]:g}): that looks like a code for missing. If it is, make "
                "those cells NaN (na_values= in read_table) and pass missing='keep'.",
                DataWarning,
            )
        support = schema.supports[j]
        if len(levels) == 1 and (kind != "continuous" or levels[0] > 0):
            unseen = kind == "categorical" and len(schema.categories[j] or ()) > 1
            support = support if unseen else replace(support, piles=(float(levels[0]),))
        elif kind == "continuous":
            support = continuous_support(levels, counts, support, alone)
        elif kind == "count" and alone:
            support = count_support(levels, counts, support)
        supports.append(support)
    return sample.with_supports(supports)


def revised_support(check: Check) -> Support | None:
    """If the data of one column reject their fit, the support on which to try again."""
    sample = check.average.data
    if sample.schema.kinds not in (("continuous",), ("count",)):
        return None
    (support,), test, survival = sample.schema.supports, check.tests[0], check.survivals[0]
    (levels, counts), is_count = test.limits, sample.schema.kinds[0] == "count"
    if not test.recording.stated.is_plain:
        return None
    n = _independent_rows(sample, counts)
    if len(levels) < _FEWEST_LEVELS or n < 4 * _EMPTY_TAIL:
        return None

    first, last = test.ends
    from_first, past_last = np.interp([first, last], test.x, survival)
    empty_below = first > 0 and n * (1 - from_first) > _EMPTY_TAIL
    empty_above = n * past_last > _EMPTY_TAIL
    limit = KOLMOGOROV / np.sqrt(n)
    rejected = test.distance(survival, test.recording.stated) > limit
    if is_count and empty_above:
        return replace(support, edges=(support.edges[0], float(np.floor(last))))
    if is_count:
        return support if rejected else None
    if not (rejected or empty_below or empty_above):
        return None

    # The steps in the cdf are to blame, but for round heaps whose spreading gave a smooth fit.
    counts = counts * n / counts.sum()
    heavy = test.heavy & rejected & (counts >= np.sqrt(n))
    spread = test.recording.with_heaps_spread
    spread_well = heavy.any() and test.distance(survival, spread, evenly=True) <= limit
    if spread_well and _modes(check.average.law, levels[heavy]) <= _FEW_MODES:
        heavy &= counts >= PILE_RATIO * heap_sizes(levels, counts, heavy)
    piles = tuple(np.union1d(support.piles, levels[heavy]).tolist())
    given = Support(support.bounds, piles, support.bounds)
    return continuous_support(levels, counts, given, alone=True, sharp=(empty_below, empty_above))


def _independent_rows(sample: Sample, counts: Levels) -> float:
    """How many observations the test may count on; 0 if the weights are not frequencies."""
    weights = sample.weights[sample.weights > 0]
    # Survey weights would make every row look like a pile.
    if weights.min() != 1 or (weights != np.rint(weights)).any() or weights.sum() >= 2**53:
        return 0.0
    if sample.schema.kinds[0] == "count" or counts.min() == 1:
        return float(counts.sum())
    return float(counts.sum() / np.gcd.reduce(counts.astype(int)))  # Copies say nothing new.


def _modes(law: Law, values: Levels) -> int:
    """The density's peaks between the first and the last of the values."""
    rises = np.diff(law.log_density(np.linspace(values[0], values[-1], 200)[1:-1, None])) > 0
    return int(np.sum(rises[:-1] & ~rises[1:]))
