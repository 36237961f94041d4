"""Mixtures whose terms are products over blocks of columns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from bayes_orthant.data.boxes import Boxes
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.laws.base import (
    Along,
    Columns,
    Law,
    Moments,
    Outline,
    Points,
    joined,
    mixed_moments,
)
from bayes_orthant.numerics.arrays import AnyArray, Arr, add_logs, namespace
from bayes_orthant.numerics.axis import Vector
from bayes_orthant.numerics.control import log_sum_exp
from bayes_orthant.numerics.masses import (
    blocks,
    choose,
    flushed_exp,
    log_total,
    safe_log,
    scaled_rows,
)
from bayes_orthant.sums.eager import kernel_sum
from bayes_orthant.sums.leave_one_out import LeftOut

LEAST_LOG_WEIGHT = -40.0
"""A term whose weight given a row is under this adds nothing to that row's conditional law."""

_STRETCH = 512  # of neighbouring points, which are summed over the same terms
_MANY_PAIRS = 1 << 22
_ROUNDS = 30  # of drawing all rows again, before each that is left is drawn by itself


class KernelForm(NamedTuple):
    """A block's log terms as at_x[i] + Σ_l log K_l(data[j, l]; x[i, l], h) + at_data[j]."""

    kernels: tuple[Kernel, ...]
    x: Float[AnyArray, "m k"]
    data: Float[np.ndarray, "n k"]
    h: Float[np.ndarray, "*n k"]
    at_x: Float[AnyArray, " m"] | float
    at_data: Float[np.ndarray, " n"] | float


class Block(ABC):
    """For each of n terms, a distribution over the same k columns."""

    @abstractmethod
    def log_terms(self, x: Float[Arr, "m k"]) -> Float[Arr, "m n"]:
        """Each term's log density."""

    @abstractmethod
    def term_probabilities(self, x: Points, above: bool, terms: slice) -> Float[np.ndarray, "m t"]:
        """Some terms' probabilities of the orthant below or above each x."""

    @abstractmethod
    def term_moments(self) -> Moments:
        """Means (n, k) and covariances (n, k, k)."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, terms: np.ndarray) -> Points:
        """One draw from each of the given terms, shape (s, k)."""

    @abstractmethod
    def outline(self, column: int) -> Outline:
        """Where the terms have their bumps and corners in one of the block's columns."""

    @abstractmethod
    def select(self, terms: np.ndarray) -> "Block":
        """The block of some terms."""

    def log_box_terms(self, boxes: Boxes) -> Float[np.ndarray, "rows terms"]:
        """Each term's `Law.log_boxes`; one column if all are 0.

        Blocks of several columns override this and `draw_within`.
        """
        exact, limited = boxes.exact[:, 0], ~(boxes.exact | boxes.missing)[:, 0]
        parts = []
        if exact.any():
            values, index = np.unique(boxes.lower[exact], return_inverse=True)
            parts.append((exact, self.log_terms(values[:, None])[index.ravel()]))
        if limited.any():
            ends, index = np.unique(np.clip(boxes.rows(limited), -1, 1e300), return_inverse=True)
            lower, upper = self.term_probabilities(ends[:, None], True, slice(None))[
                index.reshape(2, -1)
            ]
            parts.append((limited, safe_log(np.maximum(lower - upper, 0))))
        logs = np.zeros((len(exact), max((part.shape[1] for _, part in parts), default=1)))
        for rows, part in parts:
            logs[rows] = part
        return logs

    def draw_within(self, rng: np.random.Generator, terms: np.ndarray, boxes: Boxes) -> Points:
        """Each row completed under its own term."""
        x, left = boxes.lower.copy(), np.flatnonzero(~boxes.exact[:, 0])
        for _ in range(_ROUNDS):
            if len(left):
                x[left] = self.draw(rng, terms[left])
                left = left[~boxes.rows(left).hold(x[left])[:, 0]]
        for row in left:
            x[row] = Law.complete(
                ProductMixture.of(self.select(terms[[row]])), rng, boxes.rows([row])
            )
        return x

    def kernel_form(self, x: Float[AnyArray, "m k"]) -> KernelForm | None:
        """The form that the tiled sums take, if the block has one."""
        return None

    def along(self, column: int, given: Points, log_weights: Float[np.ndarray, "m n"]) -> Along:
        """`Law.along` for the sum of the terms, with each row's own weights."""
        weights = flushed_exp(log_weights)

        def densities(values: Vector) -> Float[np.ndarray, "m g"]:
            found = np.empty((len(weights), len(values)))
            for some in blocks(len(values), weights.shape[1]):
                terms, peaks = scaled_rows(self.log_terms(values[some, None]))
                found[:, some] = weights @ terms.T * np.exp(peaks)
            return found

        return Along(densities, self.outline(column))

    def marginal(self, keep: Columns) -> "Block":
        """Blocks of several columns override this, `along` and `conditional`."""
        return self

    def conditional(self, fixed: Columns, values: np.ndarray) -> "Block":
        return self


@dataclass(frozen=True, eq=False)
class ProductMixture(Law):
    """Σ_j exp(log_weights[j]) Π_b parts[b]_j, where parts[b] covers columns[b]."""

    log_weights: Float[np.ndarray, " n"]
    columns: tuple[Columns, ...] = ()
    parts: tuple[Block, ...] = ()

    @staticmethod
    def of(*parts: Block) -> "ProductMixture":
        """The law of one term, with a block for each column."""
        return ProductMixture(np.zeros(1), tuple((j,) for j in range(len(parts))), parts)

    @property
    def dimension(self) -> int:
        return sum(map(len, self.columns))

    def log_terms(self, x: Float[Arr, "m k"]) -> Float[Arr, "m n"]:
        """Each weighted term's log density."""
        xp = namespace(x)[0]
        logs = [part.log_terms(xp.asarray(x[:, at])) for at, part in self._covered()]
        return add_logs([xp.zeros((len(x), 1)) + self.log_weights, *logs])

    def log_density(
        self, x: Float[Arr, "m d"], left_out: LeftOut | None = None
    ) -> Float[Arr, " m"]:
        """Where the terms are kernels, `left_out` gives each point's own term another weight."""
        many = x.shape[1] == 1 and len(x) * len(self.log_weights) > _MANY_PAIRS
        if many and left_out is None and isinstance(x, np.ndarray):
            return namespace(x)[0].asarray(self._by_stretches(x))
        return self._over_all_terms(x, left_out)

    def _by_stretches(self, x: Float[np.ndarray, "m 1"]) -> Float[np.ndarray, " m"]:
        """The sum over the terms that reach each stretch of points; narrow bumps reach few.

        A bump whose peak is not in a stretch is highest at one of its ends, which bounds it.
        """
        order, logs = np.argsort(x[:, 0]), np.full(len(x), np.nan)
        for some in blocks(len(x), len(self.log_weights) // _STRETCH + 1):
            places = order[some]
            ends = self.log_terms(x[np.append(places[::_STRETCH], places[-1])])
            floors, peaks = log_total(ends) + 2 * LEAST_LOG_WEIGHT, ends.argmax(axis=0)
            unseen = ends.max(axis=0) == -np.inf
            for k in range(len(ends) - 1):
                rows, floor = places[k * _STRETCH :][:_STRETCH], floors[k : k + 2].min()
                near = unseen | (peaks == k) | (peaks == k + 1) | (ends[k : k + 2] > floor).any(0)
                if 0 < near.mean() < 0.25:
                    found = log_total(self._select(near).log_terms(x[rows]))
                    logs[rows] = np.where(found + LEAST_LOG_WEIGHT > floor, found, np.nan)
        if (left := np.isnan(logs)).any():
            logs[left] = self._over_all_terms(x[left])
        return logs

    def _over_all_terms(
        self, x: Float[Arr, "m d"], left_out: LeftOut | None = None
    ) -> Float[Arr, " m"]:
        xp, eager = namespace(x)[0], isinstance(x, np.ndarray)
        parts = self._covered() if len(self.log_weights) > 1 else ()
        forms = [form for at, part in parts if (form := part.kernel_form(x[:, at]))]
        if not forms or len(forms) < len(self.parts):
            rows = blocks(len(x), len(self.log_weights)) if eager else [slice(None)]
            return xp.concatenate([log_sum_exp(self.log_terms(x[some])) for some in rows])
        per_datum = any(form.h.ndim == 2 for form in forms)
        h = [np.broadcast_to(form.h, form.data.shape) if per_datum else form.h for form in forms]
        at_data = np.zeros(len(self.log_weights)) + sum(form.at_data for form in forms)
        sums = kernel_sum(
            ProductKernel(sum((form.kernels for form in forms), ())),
            xp.concatenate([form.x for form in forms], axis=1),
            np.concatenate([form.data for form in forms], axis=1),
            np.concatenate(h, axis=-1),
            self.log_weights + at_data,
            skip=left_out and left_out.skip,
            own_log_weights=left_out and left_out.own_log_weights + at_data[left_out.skip],
        )
        return add_logs([xp.asarray(sums), *(xp.asarray(form.at_x) for form in forms)])

    def probability(self, x: Points, above: bool) -> Float[np.ndarray, " m"]:
        weights, total = np.exp(self.log_weights), np.zeros(len(x))
        for terms in blocks(len(weights), 1024):
            for rows in blocks(len(x), 1024):
                product = np.ones((len(x[rows]), len(weights[terms])))
                for columns, part in self._covered():
                    product *= part.term_probabilities(x[rows][:, columns], above, terms)
                total[rows] += product @ weights[terms]
        return total

    def moments(self) -> Moments:
        law, d = self._select(np.exp(self.log_weights) > 0), self.dimension
        weights = np.exp(law.log_weights)
        means, within = np.empty((len(weights), d)), np.zeros((d, d))
        for columns, part in law._covered():
            means[:, columns], covariances = part.term_moments()
            within[np.ix_(columns, columns)] = np.tensordot(weights, covariances, 1)
        return mixed_moments(weights, means, within)

    def sample(self, rng: np.random.Generator, size: int) -> Points:
        terms, draws = self.terms_at(rng.random(size)), np.empty((size, self.dimension))
        for columns, part in self._covered():
            draws[:, columns] = part.draw(rng, terms)
        return draws

    def log_box_terms(self, boxes: Boxes) -> Float[np.ndarray, "m n"]:
        """Each weighted term's `log_boxes`."""
        logs = [part.log_box_terms(boxes.columns(at)) for at, part in self._covered()]
        return add_logs([np.zeros((len(boxes.lower), 1)) + self.log_weights, *logs])

    def log_boxes(self, boxes: Boxes) -> Float[np.ndarray, " m"]:
        return np.concatenate([log_total(logs) for logs in self._box_terms_by_rows(boxes)])

    def complete(self, rng: np.random.Generator, boxes: Boxes) -> Points:
        picked = []
        for logs in self._box_terms_by_rows(boxes):
            picked.append(
                choose(scaled_rows(logs)[0], np.arange(len(logs)), rng.random(len(logs)))[0]
            )
        x, terms = boxes.lower.copy(), np.concatenate(picked)
        for at, part in self._covered():
            x[:, at] = part.draw_within(rng, terms, boxes.columns(at))
        return x

    def _box_terms_by_rows(self, boxes: Boxes) -> Iterator[Float[np.ndarray, "rows n"]]:
        for some in blocks(len(boxes.lower), len(self.log_weights) * max(self.dimension, 1)):
            yield self.log_box_terms(boxes.rows(some))

    def terms_at(self, levels: np.ndarray) -> np.ndarray:
        """The terms that uniform numbers pick."""
        return choose(np.exp(self.log_weights)[None], np.zeros(len(levels), int), levels)[0]

    def marginal(self, keep: Columns) -> "ProductMixture":
        kept = [
            (tuple(keep.index(columns[k]) for k in inner), part.marginal(inner))
            for columns, part in self._covered()
            if (inner := _within(columns, keep))
        ]
        return ProductMixture(self.log_weights, *map(tuple, zip(*kept, strict=True)))

    def conditional(self, fixed: Columns, values: np.ndarray) -> "ProductMixture":
        logs = self.marginal(fixed).log_terms(values[None])[0]
        rest, kept = self.others(fixed), []
        for columns, part in self._covered():
            if inner := _within(columns, fixed):
                part = part.conditional(inner, values[[fixed.index(columns[k]) for k in inner]])
            if len(inner) < len(columns):
                kept.append((tuple(rest.index(c) for c in columns if c in rest), part))
        law = ProductMixture(logs - log_total(logs), *map(tuple, zip(*kept, strict=True)))
        return law._select(logs > -np.inf)

    def outline(self, column: int) -> Outline:
        at, part = self._part_of(column)
        return part.outline(at.index(column))

    def along(self, column: int, given: Points, log_factors: Vector) -> Along:
        x, logs = joined((column,), np.ones(1), given), self.log_weights + log_factors[:, None]
        for at, part in self._covered():
            if column not in at:
                logs += part.log_terms(x[:, at])
        at, part = self._part_of(column)
        return part.along(at.index(column), x[:, [c for c in at if c != column]], logs)

    def _select(self, kept: Bool[np.ndarray, " n"]) -> "ProductMixture":
        if kept.all() or not kept.any():
            return self
        parts = tuple(part.select(np.flatnonzero(kept)) for part in self.parts)
        return ProductMixture(self.log_weights[kept], self.columns, parts)

    def _part_of(self, column: int) -> tuple[list[int], Block]:
        return next((at, part) for at, part in self._covered() if column in at)

    def _covered(self) -> Iterator[tuple[list[int], Block]]:
        return zip(map(list, self.columns), self.parts, strict=True)


def _within(columns: list[int], chosen: Columns) -> Columns:
    return tuple(k for k, column in enumerate(columns) if column in chosen)
