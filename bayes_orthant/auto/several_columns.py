"""Candidates for a table, or for one column of categories, scored on rows that were left out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np
from jaxtyping import Float

from bayes_orthant.auto.candidates import Candidate, Source, best, scores
from bayes_orthant.auto.joint_kernels import JointKernels
from bayes_orthant.auto.joint_mixtures import mixture_candidates
from bayes_orthant.auto.joint_starts import JointStarts
from bayes_orthant.auto.rows import Rows
from bayes_orthant.auto.tails import Tail, tails_of
from bayes_orthant.auto.tuning import TUNING
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import rule_of_thumb
from bayes_orthant.numerics.search import scan
from bayes_orthant.starts import Start

# Past this many rows a kernel component is slow to evaluate, so only one of each form is kept.
_MANY_ROWS = 10_000
_MOST_WIDTHS = 6  # that are tried for each form


@dataclass(frozen=True, eq=False)
class SeveralColumns(Source):
    """Parametric laws, latent classes, and product and full-matrix kernels."""

    rows: Rows
    binned: bool

    @property
    def counts(self) -> Float[np.ndarray, " rows"]:
        return self.rows.counts

    @cached_property
    def tails(self) -> list[Tail | None]:
        return tails_of(self.rows.sample, self.rows.columns("continuous"))

    def candidates(self) -> list[Candidate]:
        found = list(self._starts.candidates())
        if not self.rows.columns():
            return found
        transforms = self._starts.transforms
        found += [*mixture_candidates(self.rows, transforms), *self._products]
        for transform in transforms[-1:] if self._has_many_rows else transforms:
            found += self._at_widths(partial(self._smoothers.matrix, transform))
        return found

    def best_start(self) -> Start | None:
        return self._starts.best()

    def best_kernel(self) -> KernelEstimate:
        if not self.rows.columns():  # Every cell is on a point mass.
            return rule_of_thumb(self.rows.sample, self.rows.problem)
        return cast(KernelEstimate, best(self._products, self.counts).member)

    @cached_property
    def _starts(self) -> JointStarts:
        return JointStarts(self.rows)

    @cached_property
    def _smoothers(self) -> JointKernels:
        return JointKernels(self.rows, self.binned)

    @cached_property
    def _products(self) -> list[Candidate]:
        return self._at_widths(self._smoothers.product)

    @property
    def _has_many_rows(self) -> bool:
        return len(self.rows.pool.data) > _MANY_ROWS

    def _at_widths(self, make: Callable[[float], Candidate]) -> list[Candidate]:
        """Candidates at multiples of a width, until the best has a worse one on each side."""
        multiples = TUNING.table_width_step ** np.arange(_MOST_WIDTHS, -_MOST_WIDTHS, -1)
        score, most = partial(scores, counts=self.counts), _MOST_WIDTHS
        found = scan(
            lambda m: make(float(m)), multiples, score, start=most, drop=1e-6, most=most
        ).results
        return [best(found, self.counts)] if self._has_many_rows else list(found)
