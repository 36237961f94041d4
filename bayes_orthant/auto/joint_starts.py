"""Parametric candidates for several columns: independent margins, and dependent families."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from jaxtyping import Float

from bayes_orthant.auto.average import ModelEstimate
from bayes_orthant.auto.candidates import FAMILIAR, Candidate
from bayes_orthant.auto.rows import Rows, product_mixture
from bayes_orthant.distributions.base import Columns
from bayes_orthant.distributions.gaussian_block import GaussianBlock, normal_scores
from bayes_orthant.distributions.margin_block import MarginBlock
from bayes_orthant.distributions.mixture import at_zero, patterns_of
from bayes_orthant.distributions.product_mixture import Block
from bayes_orthant.errors import FitError
from bayes_orthant.estimate.named import class_counts
from bayes_orthant.starts import DEPENDENT, MARGINS, Independent, Lognormal, Margin, Start
from bayes_orthant.starts.continuous import ScoredMargin
from bayes_orthant.starts.independent import product
from bayes_orthant.starts.normal import standardised

_NORMAL_FAMILIES = ("multivariate_lognormal", "gaussian_copula")


@dataclass(frozen=True, eq=False)
class NormalScores:
    """The transform z = Φ⁻¹(F(x)) of the continuous columns, and the correlation of z."""

    columns: Columns
    margins: tuple[ScoredMargin, ...]
    correlation: Float[np.ndarray, "k k"]

    @staticmethod
    def under(start: Start, columns: Columns) -> "NormalScores":
        """The scores in which a multivariate lognormal law or a Gaussian copula is normal."""
        matrix = start.parameters.get("correlation", start.parameters.get("covariance", np.eye(1)))
        margins = cast(tuple[ScoredMargin, ...], start.independent().margins)
        return NormalScores(columns, margins, standardised(matrix)[1])

    @property
    def name(self) -> str:
        return "logs" if all(isinstance(m, Lognormal) for m in self.margins) else "normal scores"

    def of(
        self, rows: Float[np.ndarray, "n d"], steps: Float[np.ndarray, " d"]
    ) -> tuple[Float[np.ndarray, "n k"], Float[np.ndarray, "n k"]]:
        """Scores, with zeros filled in by seeded draws, and the rounding steps in scores."""
        x = rows[:, self.columns]
        z, slopes = normal_scores(self.margins, x)
        rng, r = np.random.default_rng(0), self.correlation
        for pattern, some in patterns_of(x, at_zero([True] * len(r))):
            if (gone := pattern.fixed).any():
                gain = np.linalg.solve(r[np.ix_(~gone, ~gone)], r[np.ix_(~gone, gone)])
                root = np.linalg.cholesky(r[np.ix_(gone, gone)] - r[np.ix_(gone, ~gone)] @ gain)
                noise = rng.standard_normal((len(some), len(root))) @ root.T
                z[np.ix_(some, gone)] = z[np.ix_(some, ~gone)] @ gain + noise
        return z, np.minimum(steps[list(self.columns)] * np.exp(slopes), 2)


@dataclass(frozen=True, eq=False)
class JointStarts:
    """The starts that can be fitted to the pool."""

    rows: Rows

    @cached_property
    def transforms(self) -> list[NormalScores]:
        """The distinct ways to make the continuous columns normal; none if they are collinear."""
        found = [NormalScores.under(*pair) for pair in reversed(self._normal_laws)]
        return list({scores.name: scores for scores in found}.values())[::-1]

    def best(self) -> Start | None:
        """The start with the highest log likelihood less its number of parameters."""
        if None in self._margins:
            return None
        others = self._dependent("continuous", "marshall_olkin")
        others += self._dependent("count", "multivariate_poisson")
        joint = [pair for pair in self._normal_laws + others if len(pair[1]) > 1]
        starts, pool = [self._completed(), *map(self._completed, joint)], self.rows.pool
        scores = [pool.weights @ pool.with_start(s).log_start - s.n_parameters for s in starts]
        start, whole = starts[np.argmax(np.round(scores, 6))], self.rows.problem
        if len(pool.data) < len(whole.data):
            with suppress(FitError):
                return start.refit(whole.data, whole.weights, whole.kernel.atoms)
        return start

    def candidates(self) -> Iterator[Candidate]:
        """Independent margins, and the same with a normal law for the continuous columns."""
        if None in self._margins:
            return
        yield self._candidate(self._completed(), {})
        for law, columns in self._normal_laws:
            if len(columns) > 1:
                scores, means = NormalScores.under(law, columns), np.zeros((1, len(columns)))
                block = GaussianBlock(scores.margins, means, scores.correlation[None])
                yield self._candidate(self._completed((law, columns)), {columns: block})

    def _candidate(self, start: Start, joint: dict[Columns, Block]) -> Candidate:
        rows, covered = self.rows, sum(joint, ())
        alone = {(j,): m for j, m in enumerate(self._margins) if m and j not in covered}
        blocks = joint | {column: MarginBlock.single(margin) for column, margin in alone.items()}
        terms = product_mixture(np.ones(1), blocks)

        def build() -> ModelEstimate:
            law = rows.law(lambda pattern, _: terms.marginal(pattern.free))
            return ModelEstimate(rows.sample, law, f"parametric {start.name}", start)

        logs = rows.logs(lambda pattern: terms.marginal(pattern.free), rows.x)
        return Candidate(logs, start.n_parameters * len(logs) / len(rows.pool.data), build, "start")

    def _completed(self, *joint: tuple[Start, Columns]) -> Start:
        """A start for all columns: those that no dependent law covers are independent."""
        covered = [j for _, columns in joint for j in columns]
        alone = [(Independent((margin,), (0,)), (j,)) for j, margin in enumerate(self._margins)]
        factors = [*joint, *(factor for factor in alone if factor[1][0] not in covered)]
        return product(sorted(factors, key=lambda factor: factor[1]))

    @cached_property
    def _normal_laws(self) -> list[tuple[Start, Columns]]:
        return [pair for name in _NORMAL_FAMILIES for pair in self._dependent("continuous", name)]

    def _dependent(self, kind: str, family: str) -> list[tuple[Start, Columns]]:
        """A family fitted to the columns of one kind, if it can be."""
        pool, columns = self.rows.pool, self.rows.columns(kind)
        if columns:
            atoms = [pool.kernel.atoms[j] for j in columns]
            with suppress(FitError):
                return [
                    (DEPENDENT[family].fit(pool.data[:, columns], pool.weights, atoms), columns)
                ]
        return []

    @cached_property
    def _margins(self) -> list[Margin | None]:
        """Each column's best familiar family."""
        pool, best = self.rows.pool, []
        for j, classes in enumerate(class_counts(self.rows.sample)):
            kind = self.rows.sample.schema.kinds[j]
            used = (pool.data[:, j] > 0) | (kind != "continuous")
            x, weights, fits = pool.data[used, j], pool.weights[used], []
            options = {} if classes is None else {"classes": classes}
            for name in FAMILIAR.get(kind, ("categorical",)):
                with suppress(FitError):
                    fits.append(MARGINS[name].fit(x, weights, **options))
            best.append(
                min(fits, key=lambda m: m.n_parameters - weights @ m.logpdf(x), default=None)
            )
        return best
