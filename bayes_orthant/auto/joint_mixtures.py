"""Finite-mixture candidates for several columns, scored by cross-validation."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from bayes_orthant.auto.average import ModelEstimate
from bayes_orthant.auto.candidates import Candidate, scores
from bayes_orthant.auto.joint_starts import NormalScores
from bayes_orthant.auto.mixtures import (
    CountPart,
    LabelPart,
    NormalPart,
    Part,
    fit_mixtures,
    matrix_power,
)
from bayes_orthant.auto.rows import Rows, column_order
from bayes_orthant.auto.tuning import TUNING
from bayes_orthant.data.recording.steps import LEAST_WIDTH_IN_STEPS
from bayes_orthant.estimate.named import class_counts
from bayes_orthant.laws.families.interval import BoundedMargin
from bayes_orthant.laws.families.margin import Margin
from bayes_orthant.laws.mixture import Group, Pattern, patterns_of
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.numerics.masses import log_total

_FOLDS = 5
_LARGEST_TABLE = 20  # the greatest count that may have a probability of its own


def mixture_candidates(rows: Rows, transforms: list[NormalScores]) -> Iterator[Candidate]:
    return ladder(rows, transforms, partial(_candidate, rows, fold_weights(rows)))


def ladder(
    rows: Rows,
    transforms: list[NormalScores],
    make: Callable[[NormalScores | None, int], Iterable[Candidate]],
    fewest: int = 0,
) -> Iterator[Candidate]:
    """Mixtures of ever more classes, in each transform, while they keep up with the best.

    Up to the `fewest` classes are fitted, however few the rows.
    """
    if rows.columns("continuous") and not transforms:
        return
    alive: list[NormalScores | None] = list(transforms) or [None]
    best, since_best = -np.inf, 0
    for classes in TUNING.table_classes:
        # A class needs three rows more than there are columns.
        needed = max(_FOLDS, classes * (3 + len(rows.points)))
        if np.count_nonzero(rows.training.weights) < needed and classes > fewest:
            return
        found = {made: transform for transform in alive for made in make(transform, classes)}
        yield from found
        top = max((candidate.logs.clip(-1e3) @ rows.counts for candidate in found), default=-np.inf)
        since_best, best = 0 if top > best else since_best + 1, max(best, top)
        if since_best == 2 or not found:
            return
        if classes >= 8:  # From here on a second transform costs more than it adds.
            alive = [list(found.values())[int(np.argmax(scores(list(found), rows.counts)))]]


def fold_weights(rows: Rows, folds: int = _FOLDS) -> Float[np.ndarray, "folds n"]:
    """The weight of each training row that each fold holds out."""
    weights = rows.training.weights
    # Observations are dealt to the folds like cards, from a shuffled pack.
    order = np.random.default_rng(0).permutation(len(weights))
    cards = np.where(rows.counted_once, 1, np.ceil(weights - 1e-9))
    last = np.empty(len(weights))
    last[order] = np.cumsum(cards[order])
    fold = np.arange(folds)[:, None]
    return ((last + fold) // folds - (last - cards + fold) // folds) * weights / cards


def _candidate(
    rows: Rows, folds: np.ndarray, transform: NormalScores | None, classes: int
) -> list[Candidate]:
    training = rows.training
    patterns = ordered_patterns(rows)
    parts, features = parts_of(rows, transform, classes, patterns)
    weights = np.maximum(training.weights - folds, 0)
    rng = np.random.default_rng(classes)
    guesses = [first_guess(features, row, classes, rng) for row in weights]
    fitted = fit_mixtures(parts, guesses, weights, TUNING.table_em_steps if classes > 1 else 0)
    index = {pattern.values.tobytes(): k for k, (pattern, _) in enumerate(patterns)}

    held, logs = folds[:, rows.scored] / training.weights[rows.scored], np.zeros(len(rows.x))
    for fold, shares in enumerate(held):
        law = partial(free_law, rows, fitted.terms(fitted.classes(fold)), index)
        logs[shares > 0] += shares[shares > 0] * rows.logs(law, rows.x[shares > 0]).clip(-1e300)

    def build() -> ModelEstimate:
        # The folds' mixtures together are steadier than one fitted to all rows.
        terms = fitted.terms(slice(None))
        law = rows.law(lambda pattern, _: free_law(rows, terms, index, pattern))
        return ModelEstimate(rows.sample, law, label_of(classes, transform))

    return [Candidate(logs, build)]


def ordered_patterns(rows: Rows) -> list[Group]:
    return sorted(patterns_of(rows.training.data, rows.points), key=lambda group: group[1][0])


def label_of(classes: int, transform: NormalScores | None) -> str:
    label = f"mixture of {classes} latent classes" if classes > 1 else "one regularised class"
    return label + (f", normal in {transform.name}" if transform else "")


def free_law(
    rows: Rows, terms: ProductMixture, index: dict[bytes, int], pattern: Pattern
) -> ProductMixture:
    """The law of a pattern's free columns, its classes weighted by how well they suit it."""
    if len(index) > 1 and (k := index.get(pattern.values.tobytes())) is not None:
        logs = terms.log_weights + terms.parts[-1].log_terms(np.array([[1.0 * k]]))[0]
        terms = replace(terms, log_weights=logs - log_total(logs))
    terms, supports = terms.marginal(pattern.free), rows.sample.schema.supports
    parts = list(terms.parts)
    for k, (columns, part) in enumerate(zip(terms.columns, parts, strict=True)):
        support = supports[pattern.free[columns[0]]]
        if isinstance(part, Margin) and not support.plain:
            parts[k] = BoundedMargin.on(support, part)
    return replace(terms, parts=tuple(parts))


def parts_of(
    rows: Rows, transform: NormalScores | None, classes: int, patterns: list[Group]
) -> tuple[list[Part], Float[np.ndarray, "n features"]]:
    """The parts of a class, and coordinates in which to make a first guess at the classes."""
    training, data, parts, features = rows.training, rows.training.data, list[Part](), []
    supports = rows.sample.schema.supports
    if transform is not None:
        z, steps = transform.of(data, rows)
        z, k = _imputed(z, transform, rows, patterns), z.shape[1]
        # Each class also sees a few rows shaped like the whole, at the size of one class.
        size = 1 + k / 2
        prior = size * TUNING.class_prior_spread * classes ** (-2 / k) * transform.correlation
        floors = (LEAST_WIDTH_IN_STEPS * steps) ** 2
        parts.append(NormalPart(transform.columns, transform.margins, z, prior, size, floors))
        features.append(z.clip(-4, 4))  # Outliers must not be first guesses.
    for column in rows.columns("count"):
        parts.append(
            _count_part(column, data[:, column] - supports[column].window[0], training.weights)
        )
        logs = np.log1p(data[:, [column]])
        features.append(logs / (logs.std() or 1))
    # The pattern is one more label, in a column past the last.
    codes = np.column_stack([data, np.zeros(len(data))])
    for code, (_, members) in enumerate(patterns):
        codes[members, -1] = code
    counts = [*class_counts(rows.sample), len(patterns) if len(patterns) > 1 else None]
    labels = [LabelPart((j,), codes[:, j].astype(int), k) for j, k in enumerate(counts) if k]
    # Past 32 labels, some share a coordinate.
    features += [np.eye(min(part.classes, 32))[part.codes % 32] for part in labels]
    return [*parts, *labels], np.hstack(features)


def _imputed(
    z: Float[np.ndarray, "n k"], transform: NormalScores, rows: Rows, patterns: list[Group]
) -> Float[np.ndarray, "n k"]:
    """The training rows' scores, with seeded draws given the rest for cells on point masses."""
    noise, r = np.empty(rows.training.data.shape), transform.correlation
    noise[:, column_order(rows.training)] = np.random.default_rng(0).standard_normal(noise.shape)
    noise = noise[:, transform.columns] @ matrix_power(r, 0.5)
    for pattern, some in patterns:
        if not (seen := ~pattern.fixed[list(transform.columns)]).all():
            # A draw of the whole row, moved to agree with the cells that are seen.
            gain = np.linalg.solve(r[seen][:, seen], r[seen])
            z[some] = noise[some] + (z[some] - noise[some])[:, seen] @ gain
    return z


def _count_part(column: int, counts: np.ndarray, weights: np.ndarray) -> Part:
    """Negative binomials, or free tables for small counts that vary less than any of those."""
    mean = np.average(counts, weights=weights)
    # Clearly under Poisson's variance; the table has two counts to spare for new rows.
    narrow = np.average((counts - mean) ** 2, weights=weights) < 0.8 * mean
    if counts.max() <= 1 or (narrow and counts.max() <= _LARGEST_TABLE):
        return LabelPart((column,), counts.astype(int), int(counts.max()) + 3)
    return CountPart((column,), counts)


def first_guess(
    features: np.ndarray, weights: np.ndarray, classes: int, rng: np.random.Generator
) -> np.ndarray:
    """A few steps of k-means from rows drawn at random."""
    count = min(classes, int(np.count_nonzero(weights)))
    # The jitter settles exact ties of distance the same way in any units.
    centres = features[rng.choice(len(weights), count, replace=False, p=weights / weights.sum())]
    jitter = 1e-6 * rng.random(count)
    for _ in range(4):
        nearest = np.argmax(features @ centres.T - (centres**2).sum(axis=1) / 2 + jitter, axis=1)
        members = (nearest == np.arange(count)[:, None]) * weights
        centres = members @ features / np.maximum(members.sum(axis=1, keepdims=True), 1e-12)
    return np.unique(nearest, return_inverse=True)[1]
