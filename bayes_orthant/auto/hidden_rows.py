"""The training rows of a table with hidden cells, as the parts of a mixture see them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from bayes_orthant.auto.grouping import coarsened
from bayes_orthant.auto.hidden_parts import (
    HiddenCountPart,
    HiddenLabelPart,
    HiddenNormalPart,
    TabledCountPart,
)
from bayes_orthant.auto.joint_mixtures import ordered_patterns, parts_of
from bayes_orthant.auto.joint_starts import NormalScores
from bayes_orthant.auto.mixtures import CountPart, LabelPart, NormalPart, Part
from bayes_orthant.auto.rows import Rows
from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.data.boxes import Boxes
from bayes_orthant.data.options import listing
from bayes_orthant.data.rows import collapse
from bayes_orthant.data.sample import Sample
from bayes_orthant.errors import DataError
from bayes_orthant.laws.gaussian_block import box_scores
from bayes_orthant.laws.mixture import Group, patterns_of
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.numerics.hidden_normals import HiddenRows

_LARGEST_TABLED = 120  # count
_MOST_LIMITS = 64  # distinct entries, and cutoffs
_LEAST_SEEN = 0.02  # the chance of a row's window that is believed


@dataclass(frozen=True, eq=False)
class TrainingCells:
    """The training rows, followed by one of weight 0 for each region that truncation hid.

    Attributes:
        unseen: for each row, which of those regions lie under and over its window; -1 for none.
    """

    rows: Rows
    boxes: Boxes
    unseen: Int[np.ndarray, "2 n"]
    _scores: dict[tuple, tuple[Boxes, np.ndarray]] = field(default_factory=dict)

    @staticmethod
    def of(sample: Sample, problem: Problem) -> "TrainingCells":
        column, d = _truncated_column(sample), len(sample.schema.names)
        cells = sample.cells(column)
        keys = np.column_stack([sample.values, *sample.boxes, cells.entry, cells.top])
        keys, weights, _ = collapse(keys, sample.weights)
        rows = Rows.of(sample, problem.with_rows(keys[:, :d], weights))
        _, lower, upper, windows = np.hsplit(keys[rows.origins], [d, 2 * d, 3 * d])

        unseen, size = np.full((2, len(lower)), -1), len(lower)
        for side, ends in enumerate(windows.T):
            cut = (ends > 0) & (ends < np.inf)
            limits, index = np.unique(coarsened(ends[cut], _MOST_LIMITS), return_inverse=True)
            unseen[side, cut], more = len(lower) + index, np.ones((len(limits), d))
            lower, upper = np.vstack([lower, -more]), np.vstack([upper, np.inf * more])
            (lower if side else upper)[len(lower) - len(limits) :, column] = limits
        extra, training = len(lower) - size, rows.training
        values = np.pad(training.data, ((0, extra), (0, 0)), "edge")
        weights = np.pad(training.weights, (0, extra))
        rows = replace(
            rows,
            training=training.with_rows(values, weights),
            counted_once=np.pad(rows.counted_once, (0, extra), constant_values=True),
        )
        return TrainingCells(
            rows, Boxes(lower, upper), np.pad(unseen, ((0, 0), (0, extra)), constant_values=-1)
        )

    @property
    def scored_share(self) -> float:
        """What a parameter that was fitted to the training rows costs on the scored ones."""
        return len(self.rows.scored) / np.count_nonzero(self.rows.training.weights)

    @cached_property
    def patterns(self) -> list[Group]:
        return ordered_patterns(self.rows)

    @cached_property
    def pattern_index(self) -> dict[bytes, int]:
        return {pattern.values.tobytes(): k for k, (pattern, _) in enumerate(self.patterns)}

    def given_seen(self, logs: Float[np.ndarray, "mixtures n"]) -> Float[np.ndarray, "mixtures n"]:
        """Log likelihoods, given that each row lay in its window."""
        return logs - np.log(self._seen(logs))

    def with_unseen(
        self, weights: Float[np.ndarray, "mixtures n"], logs: Float[np.ndarray, "mixtures n"]
    ) -> Float[np.ndarray, "mixtures n"]:
        """EM's weights: the hidden regions get the rows that would have fallen in them."""
        if (self.unseen < 0).all():
            return weights
        places, n = self.unseen.ravel() + 1, logs.shape[1]
        trials = [
            np.bincount(places, np.tile(own, 2), n + 1)[1:] for own in weights / self._seen(logs)
        ]
        return weights + trials * np.exp(np.minimum(logs, 0))

    def _seen(self, logs: Float[np.ndarray, "mixtures n"]) -> Float[np.ndarray, "mixtures n"]:
        hidden = np.exp(np.minimum(logs, 0))[:, self.unseen] * (self.unseen >= 0)
        return np.maximum(1 - hidden.sum(axis=1), _LEAST_SEEN)

    def scores(self, transform: NormalScores) -> tuple[Boxes, Float[np.ndarray, " n"]]:
        """`box_scores`, in which a cell on a point mass is missing."""
        if (key := tuple(map(id, transform.margins))) not in self._scores:
            on_point = self.boxes.exact & (self.rows.sample.schema.masked(self.boxes.lower) == 0)
            boxes = Boxes(
                np.where(on_point, -1, self.boxes.lower),
                np.where(on_point, np.inf, self.boxes.upper),
            )
            self._scores[key] = box_scores(
                transform.margins, boxes.columns(list(transform.columns))
            )
        return self._scores[key]

    def numbers(self, transform: NormalScores | None) -> int:
        """How many an E step holds for each class."""
        return (
            len(self.boxes.lower)
            if transform is None
            else HiddenRows.of(*self.scores(transform)[0]).numbers
        )

    def parts(
        self, transform: NormalScores | None, classes: int
    ) -> tuple[list[Part], Float[np.ndarray, "n features"]]:
        """`parts_of`, where those that have hidden cells know it."""
        parts, features = parts_of(self.rows, transform, classes, self.patterns)
        return [self._hiding(part, transform) for part in parts], features

    def _hiding(self, part: Part, transform: NormalScores | None) -> Part:
        if isinstance(part, NormalPart):
            assert transform is not None
            scores, log_slopes = self.scores(transform)
            floors = part.least_variances * scores.exact
            return HiddenNormalPart(
                part.columns,
                part.margins,
                part.z,
                part.prior,
                part.prior_size,
                floors,
                HiddenRows.of(*scores),
                log_slopes,
            )
        (column,), supports = part.columns, self.rows.sample.schema.supports
        if column == len(supports):
            allowed = np.transpose(
                [pattern.suits(self._off_limits) for pattern, _ in self.patterns]
            )
        else:
            boxes = Boxes(
                *(end - supports[column].window[0] for end in self.boxes.columns([column]))
            )
            if isinstance(part, CountPart) and _suits_a_table(part.x, boxes):
                allowed = 1.0 * boxes.hold(np.arange(2 * part.x.max() + 20))
                return TabledCountPart(part.columns, part.x.astype(int), allowed.shape[1], allowed)
            if boxes.exact.all():
                return part
            if isinstance(part, CountPart):
                return HiddenCountPart(part.columns, part.x, boxes)
            assert isinstance(part, LabelPart)
            allowed = boxes.hold(np.arange(part.classes))
        assert isinstance(part, LabelPart)
        return HiddenLabelPart(part.columns, part.codes, part.classes, 1.0 * allowed)

    @cached_property
    def _off_limits(self) -> Boxes:
        """As in one column, a censored cell is taken to lie on no point mass."""
        censored, values = ~(self.boxes.exact | self.boxes.missing), self.rows.training.data
        censored &= (self.rows.training.weights > 0)[:, None]
        return Boxes(*(np.where(censored, values, end) for end in self.boxes))

    def reweighted(self, terms: ProductMixture) -> Float[np.ndarray, " rows"]:
        """Weights of the problem's rows that make each pattern as common as `terms` do."""
        problem = self.rows.problem
        weights = problem.weights / problem.weights.sum()
        if len(self.patterns) > 1:
            chances = np.exp(
                terms.log_weights
                + terms.parts[-1].log_terms(np.arange(len(self.patterns))[:, None])
            ).sum(axis=1)
            for pattern, rows in patterns_of(problem.data, self.rows.points):
                if (k := self.pattern_index.get(pattern.values.tobytes())) is not None:
                    weights[rows] *= chances[k] / weights[rows].sum()
        return weights


def _truncated_column(sample: Sample) -> int:
    """The one that has entries or cutoffs; any other if none has."""
    found = [j for j in sample.limits if sample.cells(j).is_truncated]
    if len(found) > 1:
        raise DataError(
            f"Columns {listing(sample.schema.names[j] for j in found)} have entries or cutoffs, "
            "and only one in a table may. Fit them apart."
        )
    return found[0] if found else 0


def _suits_a_table(counts: Float[np.ndarray, " n"], boxes: Boxes) -> bool:
    """Whether they are small, and have no open limit past which a table would end too soon."""
    is_open = (boxes.upper == np.inf) & ~boxes.missing
    return bool(counts.max() <= _LARGEST_TABLED and not is_open.any())
