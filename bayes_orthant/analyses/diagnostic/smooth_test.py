"""The test that the weight f/p is 1 everywhere.

On the scale u = F(x) of the start's own distribution function, the data's density is the weight.
Its Legendre coefficients, in each column and in each pair of columns, are zero if the start is
right. Sums of their squares up to several degrees look at the weight through coarser and finer
lenses, as in Neyman's smooth test, and one more statistic looks at the furthest observation.
"""

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import legvander
from scipy.special import ndtri

from bayes_orthant.analyses.diagnostic.column_null import ColumnNull, Counted
from bayes_orthant.analyses.diagnostic.null import Batch, TableNull
from bayes_orthant.data.recording.steps import Rounding
from bayes_orthant.data.rows import collapse
from bayes_orthant.starts import Independent, Margin

# Each degree has a handicap, in standard deviations, since most misfits are smooth.
_DEGREES = {1: 0.0, 2: 0.0, 4: 0.1, 8: 0.3, 16: 0.5}
_MOST_DEGREE = max(_DEGREES)
_PAIR_DEGREES = {1: 0.0, 2: 0.1, 4: 0.3}
_TAIL_HANDICAP = 0.4
_REFERENCE_ROWS = 4000

# √n times the coefficients in each column and in each pair, and the furthest observation's score.
Scores = tuple[
    Float[np.ndarray, "b d degree"],
    Float[np.ndarray, "b pairs degree degree"],
    Float[np.ndarray, " b"],
]


def p_value(batches: list[Scores]) -> float:
    """The share of samples that are as far from their fit as the first, which is the user's."""
    singles, pairs, tails = map(np.concatenate, zip(*batches, strict=True))
    # The user's sample is standardised together with the replicates, so all are exchangeable.
    singles = _standardised(singles, 0.02) ** 2
    sums = [(singles[..., :k].sum(axis=2), less) for k, less in _DEGREES.items()]
    if pairs.size:
        pairs = _standardised(pairs, 0.02) ** 2
        sums += [(pairs[..., :k, :k].sum(axis=(2, 3)), less) for k, less in _PAIR_DEGREES.items()]
    # A misfit may be spread over the columns or lie in one. Cube roots make the sums nearly normal.
    scores = [
        _standardised(np.cbrt(over_columns(squares, axis=1)), 0.05) - handicap
        for squares, handicap in sums
        for over_columns in (np.sum, np.max)
    ]
    scores.append(_standardised(tails, 1) - _TAIL_HANDICAP)
    furthest = np.max(scores, axis=0)
    return float(np.mean(furthest >= furthest[0] - 1e-6))


def _standardised(
    values: Float[np.ndarray, "b ..."], least_spread: float
) -> Float[np.ndarray, "b ..."]:
    return (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), least_spread)


def column_scores(null: ColumnNull, counted: Counted) -> Scores:
    """What the cells hold of each polynomial, less what they should hold."""
    (levels, held, expected), rows = counted, null.rows
    size = held.sum(axis=1, keepdims=True)
    if not null.recording.stated.is_plain:
        # The polynomials are spent on the stretch of which the rows say something. The cells at
        # either end of it keep a share, so that they differ from their neighbours.
        first, last = np.sort(levels[:, [rows.past.min(), rows.first.max()]]).T[..., None]
        room = (last - first) / 20 + 1e-9
        low = np.maximum(first - room, levels[:, [rows.entered.min()]])
        levels = ((levels - low) / (np.minimum(last + room, 1) - low)).clip(0, 1)
    singles = _legendre_sums(levels, held - expected) / np.sqrt(size)
    # The share that is expected as far out as the outermost whole observation, on either side.
    beyond = [
        np.sum(expected[:, side] * (np.cumsum(held[:, side], axis=1) - held[:, side] < 0.5), axis=1)
        for side in (slice(None), slice(None, None, -1))
    ]
    tails = _tail_scores(np.minimum(*beyond) / size[:, 0], size[:, 0])
    return singles[:, None], np.zeros((len(held), 0, 0, 0)), tails


def _legendre_sums(
    levels: Float[np.ndarray, "b k+1"], weights: Float[np.ndarray, "b k"]
) -> Float[np.ndarray, "b degree"]:
    """The weighted sums of `_legendre` over adjoining intervals, which share their ends."""
    widths = np.diff(levels)
    thin = widths < 1e-7
    heights = np.where(thin, 0, weights / (2 * widths.clip(1e-7)))
    # By parts, each end carries the fall in height there. A thin interval is a point.
    falls = -np.diff(heights, prepend=0, append=0)
    points = np.pad(np.where(thin, weights, 0), ((0, 0), (0, 1)))
    both = np.stack([falls, points], axis=1) @ legvander(2 * levels - 1, _MOST_DEGREE + 1)
    norms = np.sqrt(2 * np.arange(1, _MOST_DEGREE + 1) + 1)
    return (both[:, 0, 2:] - both[:, 0, :-2]) / norms + both[:, 1, 1:-1] * norms


def _tail_scores(
    beyond: Float[np.ndarray, " b"], size: Float[np.ndarray, " b"] | int
) -> np.ndarray:
    """The normal score of the chance that one of `size` values leaves so little beyond it."""
    tail = np.clip(2 * beyond, 1e-15, 0.9)
    return -ndtri(np.clip(-np.expm1(size * np.log1p(-tail)), 1e-15, 0.99))


def table_scores(null: TableNull, batch: Batch, rng: np.random.Generator) -> Scores:
    """Those of each sample in the batch, less what the fitted start would give."""
    if batch.start.known or isinstance(batch.start, Independent):
        return _coefficients(null, batch)
    # Dependent columns have coefficients of their own, which draws from the fit reveal.
    copies = int(np.clip(_REFERENCE_ROWS // len(null.rows), 2, 8))
    values = np.hstack([batch.values, null.draw(batch.start, copies, rng)])
    singles, pairs, tails = _coefficients(null, Batch(values, batch.start))
    return singles[:1] - singles[1:].mean(axis=0), pairs[:1] - pairs[1:].mean(axis=0), tails[:1]


def _coefficients(null: TableNull, batch: Batch) -> Scores:
    (k, b, _), degree = batch.values.shape, max(_PAIR_DEGREES)
    singles, factors, tails = [], [], []
    for j, margin in enumerate(batch.start.independent().margins or ()):
        if margin is None:
            continue
        present = ~np.isin(batch.values[..., j], null.points[j])
        terms, beyond = _column_terms(batch.values[..., j], null.roundings[j], margin)
        terms = terms * present[..., None]
        singles.append(terms.sum(axis=0))
        factors.append(terms[..., :degree])
        tails.append(np.where(present, beyond, 1).min(axis=0))
    factors += [np.broadcast_to(terms[:, None], (k, b, degree)) for terms in _held_terms(null)]
    flat = np.concatenate(factors, axis=2).swapaxes(0, 1)
    products = (flat.swapaxes(1, 2) @ flat).reshape(b, len(factors), degree, -1, degree)
    first, second = np.triu_indices(len(factors), 1)
    pairs = products.swapaxes(2, 3)[:, first, second]
    scores = _tail_scores(np.min(tails, axis=0), k * len(tails))
    return np.stack(singles, axis=1) / np.sqrt(k), pairs / np.sqrt(k), scores


def _column_terms(
    x: Float[np.ndarray, "k b"], how: Rounding, margin: Margin
) -> tuple[Float[np.ndarray, "k b degree"], Float[np.ndarray, "k b"]]:
    """Each value's polynomials, and the lesser of the probabilities at or beyond it."""
    (low, high), index = how.bounds(x), None
    if low is not high:
        # Counts and rounded values repeat, so theirs are looked up.
        levels, found = np.unique(x, return_inverse=True)
        if len(levels) <= len(low):
            (low, high), index = how.bounds(levels[:, None]), found.reshape(low.shape)
    lost = np.minimum(margin.cdf(np.array([[how.cut]])), 1 - 1e-12) if how.cut > 0 else 0
    above = ((margin.cdf(high) - lost) / (1 - lost)).clip(0, 1)
    below = above if low is high else ((margin.cdf(low) - lost) / (1 - lost)).clip(0, 1)
    terms, beyond = _legendre(below, above, _MOST_DEGREE), np.minimum(above, 1 - below)
    if index is None:
        return terms, beyond
    samples = np.arange(above.shape[1])
    return terms[index, samples], beyond[index, samples]


def _held_terms(null: TableNull) -> list[Float[np.ndarray, "k degree"]]:
    """Terms in the ranks of what the start leaves free, of which the rest must be independent."""
    held = [x for j, x in enumerate(null.rows.T) if j not in null.modelled]
    held += [
        1.0 - np.isin(null.rows[:, j], null.points[j]) for j in null.modelled if null.points[j]
    ]
    terms = []
    for x in held:
        _, shares, index = collapse(x[:, None], np.full(len(x), 1 / len(x)))
        above = np.cumsum(shares)
        terms.append(_legendre(above - shares, above, max(_PAIR_DEGREES))[index])
    return terms


def _legendre(
    below: Float[np.ndarray, "*k"], above: Float[np.ndarray, "*k"], degree: int
) -> Float[np.ndarray, "*k degree"]:
    """The means of the orthonormal polynomials of degrees 1, 2, ... over intervals of [0, 1].

    Averaging keeps their expectation at 0 for counts and rounded values.
    """
    norms = np.sqrt(2 * np.arange(1, degree + 1) + 1)
    if below is above:
        return legvander(2 * above - 1, degree)[..., 1:] * norms
    widths = 2 * np.maximum(above - below, 1e-7)
    rises = legvander(2 * below - 1 + widths, degree + 1) - legvander(2 * below - 1, degree + 1)
    return (rises[..., 2:] - rises[..., :-2]) / (norms * widths[..., None])
