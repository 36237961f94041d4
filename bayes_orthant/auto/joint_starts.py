"""Parametric candidates for several columns: independent margins, and dependent families."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from jaxtyping import Float

from bayes_orthant.auto.average import ModelEstimate
from bayes_orthant.auto.candidates import FAMILIAR, Candidate
from bayes_orthant.auto.grouping import grouped
from bayes_orthant.auto.rows import Rows, product_mixture
from bayes_orthant.auto.smooth_part import in_window
from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.data.cells import exact_cells
from bayes_orthant.data.support import HALF_LINE
from bayes_orthant.errors import FitError
from bayes_orthant.estimate.named import class_counts
from bayes_orthant.laws.base import Columns
from bayes_orthant.laws.families.continuous import ScoredMargin
from bayes_orthant.laws.families.fitting import fit_margins_to_cells
from bayes_orthant.laws.families.independent import product
from bayes_orthant.laws.families.interval import BoundedMargin
from bayes_orthant.laws.gaussian_block import GaussianBlock, normal_scores
from bayes_orthant.laws.product_mixture import Block
from bayes_orthant.numerics.matrices import correlation_of
from bayes_orthant.starts import (
    DEPENDENT,
    MARGINS,
    Categorical,
    Independent,
    Lognormal,
    Margin,
    Start,
)

_NORMAL_FAMILIES = ("multivariate_lognormal", "gaussian_copula")


@dataclass(frozen=True, eq=False)
class NormalScores:
    """The transform z = Φ⁻¹(F(x)) of the continuous columns, and the correlation of z."""

    columns: Columns
    margins: tuple[ScoredMargin, ...]
    correlation: Float[np.ndarray, "k k"]

    @property
    def name(self) -> str:
        return "logs" if all(isinstance(m, Lognormal) for m in self.margins) else "normal scores"

    def of(
        self, data: Float[np.ndarray, "n d"], rows: Rows
    ) -> tuple[Float[np.ndarray, "n k"], Float[np.ndarray, "n k"]]:
        """Scores, which are 0 on point masses, and the rounding steps in scores."""
        z, slopes = normal_scores(self.margins, rows.sample.schema.masked(data)[:, self.columns])
        return z, np.minimum(rows.problem.resolution[list(self.columns)] * np.exp(slopes), 2)


@dataclass(frozen=True, eq=False)
class JointStarts:
    """The starts that can be fitted to the pool."""

    rows: Rows

    @cached_property
    def transforms(self) -> list[NormalScores]:
        """The distinct ways to make the continuous columns normal; none if they are collinear."""
        found = [self._scores(*pair) for pair in self._normal_laws]
        return list({tuple(m.name for m in scores.margins): scores for scores in found}.values())

    def of_cells(self) -> list[NormalScores]:
        """`transforms` where cells are hidden. Their correlations are still to be found."""
        if not (columns := self.rows.columns("continuous")):
            return []
        found = {}
        for families in (("lognormal",), FAMILIAR["continuous"]):
            margins = [self._best_margin(j, families) or self._margins[j] for j in columns]
            for j in [j for j, margin in zip(columns, margins, strict=True) if margin is None][:1]:
                raise FitError(
                    f"No law can be fitted to the cells of column {self.rows.problem.names[j]!r}: "
                    "too few of its values are known. Leave it out."
                )
            scored = cast(tuple[ScoredMargin, ...], tuple(margins))
            found[tuple(m.name for m in scored)] = NormalScores(
                columns, scored, np.eye(len(columns))
            )
        return list(found.values())

    def independent(self) -> Start | None:
        """Each column's best family."""
        return None if not self._margins or None in self._margins.values() else self._completed()

    def best(self) -> Start | None:
        """The start with the highest log likelihood less its number of parameters."""
        if not self._margins or None in self._margins.values():
            return None
        others = self._dependent("continuous", "marshall_olkin")
        others += self._dependent("count", "multivariate_poisson")
        joint = [pair for pair in self._normal_laws + others if len(pair[1]) > 1]
        starts, pool = [self._completed(), *map(self._completed, joint)], self._pool
        scores = [pool.weights @ pool.with_start(s).log_start - s.n_parameters for s in starts]
        start, whole = starts[np.argmax(np.round(scores, 6))], self.rows.masked(self.rows.problem)
        if len(pool.data) < len(whole.data):
            with suppress(FitError):
                return start.refit(whole.data, whole.weights, whole.kernel.atoms)
        return start

    def candidates(self) -> Iterator[Candidate]:
        """Independent margins, and the same with a normal law for the continuous columns."""
        if None in self._margins.values():
            return
        yield self._candidate(self._completed(), {})
        for law, columns in self._normal_laws:
            if len(columns) > 1:
                scores, means = self._scores(law, columns), np.zeros((1, len(columns)))
                block = GaussianBlock(scores.margins, means, scores.correlation[None])
                yield self._candidate(self._completed((law, columns)), {columns: block})

    def _candidate(self, start: Start, joint: dict[Columns, Block]) -> Candidate:
        rows, covered = self.rows, sum(joint, ())
        alone = {(j,): m for j, m in self._margins.items() if m and j not in covered}
        blocks = joint | alone
        terms = product_mixture(np.ones(1), blocks)

        def build() -> ModelEstimate:
            law = rows.law(lambda pattern, _: terms.marginal(pattern.free))
            label = f"parametric {start.name}" if blocks else "point masses"
            return ModelEstimate(rows.sample, law, label, start if blocks else None)

        logs = rows.logs(lambda pattern: terms.marginal(pattern.free), rows.x)
        return Candidate(logs, build, start.n_parameters * len(logs) / len(rows.pool.data))

    def _scores(self, law: Start, columns: Columns) -> NormalScores:
        """The scores in which a law is normal; a column with an edge keeps its own best margin."""
        matrix = law.parameters.get("correlation", law.parameters.get("covariance", np.eye(1)))
        supports, margins = self.rows.sample.schema.supports, law.independent().margins or ()
        confined = tuple(
            margin if supports[j].window == HALF_LINE else self._margins[j]
            for j, margin in zip(columns, margins, strict=True)
        )
        scored = cast(tuple[ScoredMargin, ...], confined)
        return NormalScores(columns, scored, correlation_of(np.asarray(matrix)))

    def _completed(self, *joint: tuple[Start, Columns]) -> Start:
        """A start for all columns: those that no dependent law covers are independent."""
        covered, factors = [j for _, columns in joint for j in columns], list(joint)
        for j in range(len(self.rows.points)):
            if j not in covered:
                margin = self._margins.get(j)
                factors.append((Independent((margin,), () if margin is None else (0,)), (j,)))
        return product(sorted(factors, key=lambda factor: factor[1]))

    @cached_property
    def _pool(self) -> Problem:
        return self.rows.masked(self.rows.pool)

    @cached_property
    def _normal_laws(self) -> list[tuple[Start, Columns]]:
        return [pair for name in _NORMAL_FAMILIES for pair in self._dependent("continuous", name)]

    def _dependent(self, kind: str, family: str) -> list[tuple[Start, Columns]]:
        """A family fitted to the columns of one kind, if it can be."""
        pool, columns = self._pool, self.rows.columns(kind)
        if columns:
            values, atoms = pool.data[:, columns], [pool.kernel.atoms[j] for j in columns]
            with suppress(FitError):
                return [(DEPENDENT[family].fit(values, pool.weights, atoms), columns)]
        return []

    @cached_property
    def _margins(self) -> dict[int, Margin | None]:
        """The best familiar family of each column that is not all point masses."""
        return {column: self._best_margin(column) for column in self.rows.columns()}

    def _best_margin(self, column: int, names: Sequence[str] = ()) -> Margin | None:
        schema, pool = self.rows.sample.schema, self._pool
        kind, support = schema.kinds[column], schema.supports[column]
        used = (pool.data[:, column] > 0) | (kind != "continuous")
        x, weights = pool.data[used, column], pool.weights[used]
        recording, low = self.rows.sample.recording[column], support.window[0]
        cells = exact_cells(x - low, weights)
        if column in self.rows.sample.limits:  # The pool's values only stand in.
            x, weights = recording.tally
            cells = in_window(self.rows.sample, recording.stated, column)
            cells = grouped(cells, kind == "count")
        if kind == "categorical":
            return Categorical.fit(x, weights, classes=class_counts(self.rows.sample)[column])
        fits = fit_margins_to_cells([MARGINS[name] for name in names or FAMILIAR[kind]], cells)
        if column in self.rows.sample.limits:
            best = min(
                fits,
                key=lambda fit: fit.n_parameters - cells.weights @ cells.log_likelihoods(fit),
                default=None,
            )
            return best if best is None or support.plain else BoundedMargin.on(support, best)
        if not support.plain:
            fits = [BoundedMargin.on(support, fit).refit(x, weights) for fit in fits]
        return min(fits, key=lambda fit: fit.n_parameters - weights @ fit.logpdf(x), default=None)
