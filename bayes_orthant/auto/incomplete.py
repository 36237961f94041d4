"""Candidates for a table with censored or missing cells, fitted to and scored by those cells.

They are latent classes, of which one class is a Gaussian copula. Kernels need values, and drop out.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float

from bayes_orthant.auto.average import ModelEstimate
from bayes_orthant.auto.candidates import Candidate, Source, best
from bayes_orthant.auto.hidden_rows import TrainingCells
from bayes_orthant.auto.joint_mixtures import first_guess, fold_weights, free_law, label_of, ladder
from bayes_orthant.auto.joint_starts import JointStarts, NormalScores
from bayes_orthant.auto.mixtures import Mixtures, fit_mixtures
from bayes_orthant.auto.responses import Regression
from bayes_orthant.auto.tails import Tail, tails_of
from bayes_orthant.auto.tuning import TUNING
from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.data.rows import collapse_rows
from bayes_orthant.data.sample import Sample
from bayes_orthant.errors import FitError
from bayes_orthant.estimate.imputation import filled_in
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import rule_of_thumb
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.numerics.matrices import correlation_of
from bayes_orthant.starts import Start

_MOST_NUMBERS = 20_000_000  # in one E step
_MOST_TERMS = 800  # classes times the combinations of labels that shift a response


@dataclass(frozen=True, eq=False)
class IncompleteTable(Source):
    """The candidates of such a table."""

    sample: Sample
    problem: Problem
    binned: bool = False

    @cached_property
    def cells(self) -> TrainingCells:
        return TrainingCells.of(self.sample, self.problem)

    @property
    def counts(self) -> Float[np.ndarray, " rows"]:
        return self.cells.rows.counts

    @cached_property
    def tails(self) -> list[Tail | None]:
        return tails_of(self.completed, self.cells.rows.columns("continuous"))

    def candidates(self) -> list[Candidate]:
        return self._candidates

    def best_start(self) -> Start | None:
        return self._starts.independent()

    def best_kernel(self) -> KernelEstimate:
        """The rule of thumb, on the completed table."""
        rows = collapse_rows(self.completed.values, self.completed.weights)
        return rule_of_thumb(self.sample, self.problem.with_rows(*rows))

    @cached_property
    def completed(self) -> Sample:
        """The seen cells of a column are not a sample of it, but those of this table are."""
        return filled_in(self.sample, best(self._candidates, self.counts).member.law)

    @cached_property
    def _starts(self) -> JointStarts:
        return JointStarts(self.cells.rows)

    @cached_property
    def _candidates(self) -> list[Candidate]:
        transforms = [self._correlated(transform) for transform in self._starts.of_cells()]
        regressions = {transform: Regression.of(self.cells, transform) for transform in transforms}
        make = partial(self._of_classes, regressions)
        found = list(ladder(self.cells.rows, transforms, make, fewest=1))
        if not found:
            raise FitError("No law can be fitted to these cells. Give more rows, or fewer columns.")
        return found

    def _correlated(self, transform: NormalScores) -> NormalScores:
        """With the correlation that one class finds, which is the prior's for more."""
        weights = self.cells.rows.training.weights[None]
        covariance = self._fitted(transform, 1, weights).parameters[0][1][0]
        return replace(transform, correlation=correlation_of(covariance))

    def _fitted(
        self, transform: NormalScores | None, classes: int, weights: np.ndarray
    ) -> Mixtures:
        parts, features = self.cells.parts(transform, classes)
        rng = np.random.default_rng(classes)
        guesses = [first_guess(features, row, classes, rng) for row in weights]
        return fit_mixtures(
            parts, guesses, weights, TUNING.table_em_steps, partial(self.cells.with_unseen, weights)
        )

    def _of_classes(
        self,
        regressions: dict[NormalScores, Regression | None],
        transform: NormalScores | None,
        classes: int,
    ) -> Iterator[Candidate]:
        """A mixture; and the same with its censored columns in one regression for all classes."""
        rows, folds = self.cells.rows, fold_weights(self.cells.rows)
        if classes > 1 and classes * len(folds) * self.cells.numbers(transform) > _MOST_NUMBERS:
            return
        fitted = self._fitted(transform, classes, np.maximum(rows.training.weights - folds, 0))
        held = folds[:, rows.scored] / rows.training.weights[rows.scored]
        label = label_of(classes, transform)

        def logs(mixtures: Mixtures) -> Float[np.ndarray, " scored"]:
            each = self.cells.given_seen(mixtures.posterior()[1])[:, rows.scored]
            return (held * each.clip(-1e300)).sum(axis=0)

        terms = fitted.terms(slice(None))
        yield Candidate(logs(fitted), partial(self._estimate, terms, label))
        regression = transform and regressions[transform]
        if regression and classes * regression.combinations <= _MOST_TERMS:
            tied, label = regression.tied(fitted), f"{label}, with a regression"
            build = partial(self._estimate, regression.shifted(tied.terms(slice(None))), label)
            yield Candidate(logs(tied), build, regression.n_parameters * self.cells.scored_share)

    def _estimate(self, terms: ProductMixture, label: str) -> ModelEstimate:
        """The patterns of point masses have the frequencies that the classes give them."""
        rows, index = self.cells.rows, self.cells.pattern_index
        law = rows.law(
            lambda pattern, _: free_law(rows, terms, index, pattern), self.cells.reweighted(terms)
        )
        return ModelEstimate(self.sample, law, label)
