"""Parametric candidates for several columns: independent margins, and dependent families."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_orthant.auto.average import ModelEstimate
from bayes_orthant.auto.candidates import FAMILIAR, Candidate
from bayes_orthant.auto.rows import Rows
from bayes_orthant.distributions.base import Columns
from bayes_orthant.distributions.gaussian_block import GaussianBlock, normal_scores
from bayes_orthant.distributions.margin_block import MarginBlock
from bayes_orthant.distributions.mixture import patterns_of
from bayes_orthant.distributions.product_mixture import Block, ProductMixture
from bayes_orthant.errors import FitError
from bayes_orthant.estimate.named import class_counts
from bayes_orthant.starts import (
    MARGINS,
    GaussianCopula,
    Lognormal,
    MultivariateLognormal,
    Start,
    fit_start,
)
from bayes_orthant.starts.continuous import ScoredMargin

_DEPENDENT = {
    "continuous": ("multivariate_lognormal", "gaussian_copula", "marshall_olkin"),
    "count": ("multivariate_poisson",),
}


@dataclass(frozen=True, eq=False)
class Scores:
    """Normal scores of the continuous columns, with their correlation under a start."""

    name: str
    columns: Columns
    margins: tuple[ScoredMargin, ...]
    correlation: np.ndarray

    def of(self, rows: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scores (n, k), with zeros filled in by seeded draws, and the rounding steps in scores."""
        x = rows[:, self.columns]
        z, slopes = normal_scores(self.margins, x)
        rng, r = np.random.default_rng(0), self.correlation
        for pattern, some in patterns_of(x, np.ones(x.shape[1], bool)):
            if (gone := pattern.zeros).any():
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
    def fitted(self) -> list[Start]:
        """Best first, by log likelihood less the number of parameters."""
        kinds = self.rows.sample.schema.kinds
        margins = [self._best_margin(column) for column in range(len(kinds))]
        specs = [margins] + [
            [name if own == kind else margin for own, margin in zip(kinds, margins, strict=True)]
            for kind, names in _DEPENDENT.items()
            for name in names
            if kinds.count(kind) > 1
        ]
        starts = [start for spec in specs if None not in spec and (start := self._fit(spec))]
        pool = self.rows.pool
        scores = [
            pool.weights @ s.logpdf(pool.data, self.rows.atoms) - s.n_parameters for s in starts
        ]
        return [starts[k] for k in np.argsort(-np.round(scores, 6), kind="stable")]

    @cached_property
    def scores(self) -> list[Scores]:
        """The ways to make the continuous columns normal; none if they are collinear."""
        columns, found = self.rows.columns("continuous"), list[Scores]()
        for name in ("multivariate_lognormal", "gaussian_copula") if columns else ():
            if start := self._fit([name] * len(columns), columns):
                block = _block_of(start, columns)
                same = found and all(isinstance(m, Lognormal) for m in block.margins)
                found += [] if same else [block]
        return found

    def candidates(self) -> Iterator[Candidate]:
        """The starts themselves, where they are products of normal blocks and margins."""
        for start in self.fitted:
            if (terms := self._terms(start)) is not None:
                yield self._candidate(start, terms)

    def _candidate(self, start: Start, terms: ProductMixture) -> Candidate:
        rows = self.rows

        def build() -> ModelEstimate:
            law = rows.law(lambda pattern, _: terms.marginal(pattern.positive))
            return ModelEstimate(rows.sample, law, f"parametric {start.name}", start)

        logs = rows.logs(lambda pattern: terms.marginal(pattern.positive))
        return Candidate(logs, start.n_parameters * len(logs) / len(rows.pool.data), build, "start")

    def _terms(self, start: Start) -> ProductMixture | None:
        blocks: dict[Columns, Block] = {}
        singles = list(range(len(start.kinds)))
        if start.margins is None:
            columns = self.rows.columns("continuous")
            part = start.marginal(columns) if len(columns) > 1 else None
            if not isinstance(part, MultivariateLognormal | GaussianCopula):
                return None
            scores = _block_of(part, columns)
            means = np.zeros((1, len(columns)))
            blocks[columns] = GaussianBlock(scores.margins, means, scores.correlation[None])
            singles = [column for column in singles if column not in columns]
        for column in singles:
            (margin,) = start.marginal([column]).margins or ()
            assert margin is not None
            blocks[column,] = MarginBlock.single(margin)
        return ProductMixture(np.zeros(1), tuple(blocks), tuple(blocks.values()))

    def _best_margin(self, column: int) -> str | None:
        kind, pool = self.rows.sample.schema.kinds[column], self.rows.training
        if kind == "categorical":
            return kind
        used = (pool.data[:, column] > 0) | (kind == "count")
        x, weights, scores = pool.data[used, column], pool.weights[used], {}
        for name in FAMILIAR[kind]:
            with suppress(FitError):
                margin = MARGINS[name].fit(x, weights)
                scores[name] = weights @ margin.logpdf(x) - margin.n_parameters
        return max(scores, key=scores.__getitem__, default=None)

    def _fit(self, spec: list, columns: Columns | None = None) -> Start | None:
        pool, schema = self.rows.pool, self.rows.sample.schema
        keep = list(range(len(spec)) if columns is None else columns)
        with suppress(FitError):
            return fit_start(
                spec,
                pool.data[:, keep],
                pool.weights,
                kinds=[schema.kinds[j] for j in keep],
                names=[schema.names[j] for j in keep],
                atoms=tuple(self.rows.atoms[keep]),
                classes=[class_counts(self.rows.sample)[j] for j in keep],
            )
        return None


def _block_of(start: Start, columns: Columns) -> Scores:
    margins, correlation = start.independent().margins, np.eye(len(columns))
    if isinstance(start, GaussianCopula):
        correlation = start.correlation
    elif isinstance(start, MultivariateLognormal):
        spread = np.sqrt(np.diag(start.covariance))
        correlation = start.covariance / np.outer(spread, spread)
    logs = all(isinstance(margin, Lognormal) for margin in margins or ())
    return Scores("logs" if logs else "normal scores", columns, margins, correlation)  # type: ignore[arg-type]
