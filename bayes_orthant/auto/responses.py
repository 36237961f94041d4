"""A table's censored columns as responses: one regression on the rest, shared by all classes.

A censored column says too little for each class to have slopes of its own, and labels that act on
it side by side would need a class for each combination. So in normal scores it is linear in the
other continuous columns, and shifted by each of the labels and counts that matter.
"""

from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_orthant.auto.hidden_parts import HiddenNormalPart
from bayes_orthant.auto.hidden_rows import TrainingCells
from bayes_orthant.auto.joint_starts import NormalScores
from bayes_orthant.auto.mixtures import Mixtures, fit_mixtures
from bayes_orthant.auto.tuning import TUNING
from bayes_orthant.data.boxes import Boxes
from bayes_orthant.data.rows import quantiles, tally
from bayes_orthant.laws.gaussian_block import GaussianBlock
from bayes_orthant.laws.product_mixture import ProductMixture
from bayes_orthant.numerics.hidden_normals import HiddenRows
from bayes_orthant.starts import Categorical

_MOST_COMBINATIONS, _MOST_FEATURES = 128, 40
_MOST_LABELS, _LARGEST_COUNT = 8, 500


class _Factor(NamedTuple):
    """A column of labels or counts in a few levels.

    Attributes:
        levels: that of each code or count.
        design: each level's features, which have mean 0 and variance 1 over the rows.
        features: the rows', NaN where the cell is hidden.
    """

    column: int
    levels: Int[np.ndarray, " values"]
    design: Float[np.ndarray, "levels p"]
    features: Float[np.ndarray, "n p"]

    @staticmethod
    def of(cells: TrainingCells, column: int) -> "_Factor | None":
        """Labels have an effect each, and counts a slope over their quartiles."""
        schema, seen = cells.rows.sample.schema, cells.boxes.exact[:, column]
        x = cells.rows.training.data[:, column].astype(int)
        values, counts = tally(x[seen], cells.rows.training.weights[seen])
        if len(values) < 2 or values[-1] > _LARGEST_COUNT or not schema.supports[column].plain:
            return None
        if (labels := schema.categories[column]) is not None:
            levels = np.zeros(len(labels), int)  # Rare labels go with the commonest.
            common = values[np.argsort(-counts, kind="stable")[:_MOST_LABELS]].astype(int)
            levels[common] = np.arange(len(common))
            design = np.eye(len(common))[:, -1:] if len(common) == 2 else np.eye(len(common))
        else:
            cuts = np.unique(np.minimum(quantiles(values, counts, [0.25, 0.5, 0.75]), values[-2]))
            levels = np.searchsorted(cuts, np.arange(3 * x.max() + 30))
            design = np.arange(len(cuts) + 1.0)[:, None]
        rows, shares = design[levels[values.astype(int)]], counts / counts.sum()
        design = (design - shares @ rows) / np.sqrt(shares @ (rows - shares @ rows) ** 2)
        return _Factor(column, levels, design, np.where(seen[:, None], design[levels[x]], np.nan))


@dataclass(frozen=True, eq=False)
class Regression:
    """Responses = intercepts + slopes · the other scores + the factors' effects + normal noise.

    Attributes:
        is_response: for each continuous column.
        effects: each factor's, at each of its levels.
        rows: the training rows' scores, less those effects.
    """

    is_response: Bool[np.ndarray, " k"]
    intercepts: Float[np.ndarray, " r"]
    slopes: Float[np.ndarray, "r k-r"]
    noise: Float[np.ndarray, "r r"]
    factors: list[_Factor]
    effects: list[Float[np.ndarray, "levels r"]]
    rows: HiddenRows

    @staticmethod
    def of(cells: TrainingCells, transform: NormalScores) -> "Regression | None":
        """None if no continuous column is censored or truncated, or if all that could act are."""
        scores, k = cells.scores(transform)[0], len(transform.columns)
        is_response = ~(cells.boxes.exact | cells.boxes.missing).all(axis=0)[
            list(transform.columns)
        ]
        found = (_Factor.of(cells, j) for j in cells.rows.columns("count", "categorical"))
        factors = [factor for factor in found if factor is not None]
        sizes = np.cumsum([k] + [factor.design.shape[1] for factor in factors])
        factors = factors[: np.searchsorted(sizes[1:], k + _MOST_FEATURES, side="right")]
        if not is_response.any() or (is_response.all() and not factors):
            return None
        mean, covariance = _joint_normal(cells, scores, factors)
        places = [np.arange(sizes[f], sizes[f + 1]) for f in range(len(factors))]
        responses, others = np.flatnonzero(is_response), np.flatnonzero(~is_response)

        def fitted(chosen: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            given = np.concatenate([others, *(places[f] for f in chosen)])
            cross = covariance[np.ix_(given, responses)]
            slopes = np.linalg.solve(covariance[np.ix_(given, given)], cross).T
            noise = covariance[np.ix_(responses, responses)] - slopes @ cross
            return mean[responses] - slopes @ mean[given], slopes, noise

        def merit(chosen: list[int]) -> float:
            """The log likelihood, less a price for each effect."""
            price = TUNING.effect * sum(_freedom(factors[f]) for f in chosen) * len(responses)
            if prod(len(factors[f].design) for f in chosen) > _MOST_COMBINATIONS:
                return -np.inf
            return (
                -cells.rows.training.weights.sum() / 2 * np.linalg.slogdet(fitted(chosen)[2])[1]
                - price
            )

        chosen: list[int] = []
        for _ in factors:
            chosen = max(
                [chosen, *([*chosen, f] for f in range(len(factors)) if f not in chosen)], key=merit
            )
        intercepts, slopes, noise = fitted(chosen)
        slopes, *own = np.hsplit(
            slopes, np.cumsum([len(others)] + [len(places[f]) for f in chosen])[:-1]
        )
        factors, shifts = [factors[f] for f in chosen], np.zeros(scores.lower.shape)
        for factor, effect in zip(factors, own, strict=True):
            shifts[:, is_response] += np.nan_to_num(factor.features) @ effect.T
        effects = [factor.design @ effect.T for factor, effect in zip(factors, own, strict=True)]
        rows = HiddenRows.of(*(end - shifts for end in scores))
        return Regression(is_response, intercepts, slopes, noise, factors, effects, rows)

    @property
    def combinations(self) -> int:
        return prod(len(effect) for effect in self.effects)

    @property
    def n_parameters(self) -> float:
        each = 2 + self.slopes.shape[1] + sum(map(_freedom, self.factors))
        return each * len(self.intercepts)

    def tied(self, mixtures: Mixtures) -> Mixtures:
        """The mixtures of the other columns, with the responses less their effects."""
        (means, covariances), part = mixtures.parameters[0], mixtures.parts[0]
        assert isinstance(part, HiddenNormalPart)
        r, k = self.is_response, len(self.is_response)
        lift, offsets, noise = np.eye(k), np.zeros(k), np.zeros((k, k))
        lift[r], offsets[r], noise[np.ix_(r, r)] = 0, self.intercepts, self.noise
        lift[np.ix_(r, ~r)] = self.slopes
        parameters = means @ lift.T + offsets, lift @ covariances @ lift.T + noise
        parts = [replace(part, rows=self.rows, _last=[]), *mixtures.parts[1:]]
        return replace(mixtures, parts=parts, parameters=[parameters, *mixtures.parameters[1:]])

    def shifted(self, terms: ProductMixture) -> ProductMixture:
        """Each class split by the factors' levels, with their effects put back."""
        levels = np.array(list(product(*(range(len(effect)) for effect in self.effects))), int)
        own = np.arange(len(terms.log_weights)).repeat(len(levels))
        levels = np.tile(levels, (len(terms.log_weights), 1))
        log_weights, parts = terms.log_weights[own], [part.select(own) for part in terms.parts]
        block = parts[0]
        assert isinstance(block, GaussianBlock)
        means = block.means.copy()
        for factor, effect, level in zip(self.factors, self.effects, levels.T, strict=True):
            place, values = terms.columns.index((factor.column,)), np.arange(len(factor.levels))
            tables = np.exp(terms.parts[place].log_terms(1.0 * values[:, None]).T) + 1e-30
            tables = (tables / tables.sum(axis=1, keepdims=True))[own] * (
                factor.levels == level[:, None]
            )
            masses = tables.sum(axis=1)
            log_weights = log_weights + np.log(masses)
            parts[place] = Categorical(tables / masses[:, None])
            means[:, self.is_response] += effect[level]
        return ProductMixture(log_weights, terms.columns, (replace(block, means=means), *parts[1:]))


def _freedom(factor: _Factor) -> int:
    return min(factor.design.shape[1], len(factor.design) - 1)


def _joint_normal(
    cells: TrainingCells, scores: Boxes, factors: list[_Factor]
) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, "p p"]]:
    """The scores and the features as one normal law. Its prior makes the regression a ridge's."""
    lower, upper = (
        np.hstack([end, *(np.where(np.isnan(f.features), open_end, f.features) for f in factors)])
        for end, open_end in zip(scores, (-np.inf, np.inf), strict=True)
    )
    (n, p), weights = lower.shape, cells.rows.training.weights[None]
    ridge, first = TUNING.ridge, np.where(lower == upper, lower, np.clip(0, lower, upper))
    part = HiddenNormalPart(
        (),
        (),
        first,
        ridge * np.eye(p),
        ridge,
        np.zeros((n, p)),
        HiddenRows.of(lower, upper),
        np.zeros(n),
    )
    fitted = fit_mixtures(
        [part],
        [np.zeros(n, int)],
        weights,
        TUNING.table_em_steps,
        lambda logs: cells.with_unseen(weights, logs),
    )
    mean, covariance = fitted.parameters[0]
    return mean[0], covariance[0]
