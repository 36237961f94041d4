"""What a selector is given, and what it returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np

from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.starts import Start

Scope = Literal["global", "adaptive", "local"]


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything about an estimator but its bandwidths.

    Attributes:
        kernel: one kernel per column, and which columns have an atom at zero.
        data: the distinct rows, or the centres of bins; shape (n, d).
        weights: how many observations each row stands for, all positive; shape (n,).
        start: the fitted start, if any.
        log_start: log p at each row, zeros without a start; shape (n,).
        names: the columns' names, for messages.
        resolution: the step to which each column is rounded, 0 if it has no ties; shape (d,).
        binned: whether rows are bins, so that a criterion may be averaged over some of them.
        pilot: while selecting on bins, the pilot bandwidths of the rows themselves.
    """

    kernel: ProductKernel
    data: np.ndarray
    weights: np.ndarray
    start: Start | None
    log_start: np.ndarray
    names: tuple[str, ...]
    resolution: np.ndarray
    binned: bool = False
    pilot: np.ndarray | None = None

    def with_rows(self, data: np.ndarray, weights: np.ndarray) -> "Problem":
        """The same estimator on other rows."""
        return replace(self, data=data, weights=weights).with_start(self.start)

    def with_start(self, start: Start | None) -> "Problem":
        """The same rows under another start."""
        if start is None:
            return replace(self, start=None, log_start=np.zeros(len(self.data)))
        return replace(self, start=start, log_start=start.logpdf(self.data, self.kernel.atoms))


@dataclass(frozen=True, eq=False)
class Selection:
    """Chosen bandwidths.

    Attributes:
        scope: one set for all, one per datum, or one per target.
        values: shape (d,) if global; else (n, d), at the problem's rows.
        priors: one per column, from a Bayesian selector.
        notes: sentences for the summary, such as how well a sampler converged.
    """

    scope: Scope
    values: np.ndarray
    priors: tuple[Prior, ...] | None = None
    notes: tuple[str, ...] = ()


class Selector(ABC):
    """A rule that chooses bandwidths. Subclasses are frozen dataclasses of their options."""

    name: ClassVar[str]

    @abstractmethod
    def select(self, problem: Problem) -> Selection:
        """Choose the bandwidths."""
