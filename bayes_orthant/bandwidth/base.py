"""What a selector is given, and what it returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, Literal, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from bayes_orthant.bandwidth.priors import Prior
from bayes_orthant.bandwidth.wishart import InverseWishartPrior
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.arrays import AnyArray, namespace
from bayes_orthant.numerics.matrices import correlation_of, diagonal, outer
from bayes_orthant.starts import Start

if TYPE_CHECKING:
    from bayes_orthant.bandwidth.likelihood import LogLikelihood

Scope = Literal["global", "adaptive", "local"]
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem:
    """Everything about an estimator but its bandwidths.

    Its arrays are all NumPy's or all JAX's, and a selector works in their library. In JAX, shapes
    cannot depend on values, so rows of weight 0 follow the others as padding.

    Attributes:
        kernel: one kernel per column, and which columns have an atom at zero.
        data: the distinct rows, or the centres of bins; shape (n, d).
        weights: how many observations each row stands for; shape (n,).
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
    names: tuple[str, ...] = field(metadata=_STATIC)
    resolution: np.ndarray
    binned: bool = field(default=False, metadata=_STATIC)
    pilot: np.ndarray | None = None

    @staticmethod
    def of(
        kernel: ProductKernel,
        data: AnyArray,
        weights: AnyArray,
        names: tuple[str, ...],
        steps: AnyArray,
    ) -> "Problem":
        """The estimator without a start, in the library of the data."""
        xp, _ = namespace(data)
        rows, counts, resolution = map(xp.asarray, (data, weights, steps))
        return Problem(kernel, rows, counts, None, xp.zeros_like(rows[:, 0]), names, resolution)

    def with_rows(self, data: np.ndarray, weights: np.ndarray) -> "Problem":
        """The same estimator on other rows."""
        return replace(self, data=data, weights=weights).with_start(self.start)

    def with_start(self, start: Start | None) -> "Problem":
        """The same rows under another start."""
        zeros = namespace(self.data)[0].zeros(len(self.data), self.data.dtype)
        log_start = zeros if start is None else start.logpdf(self.data, self.kernel.atoms)
        return replace(self, start=start, log_start=log_start)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Selection:
    """Chosen bandwidths.

    Attributes:
        scope: one set for all, one per datum, or one per target.
        values: shape (d,) if global; else (n, d), at the problem's rows. A joint kernel's are
            matrices, with one more axis.
        priors, matrix_prior: from a Bayesian selector, one per column or one for a matrix.
        notes: sentences for the summary, such as how well a sampler converged.
        exact: for each column of a local selection, as in `posterior_means`.
        converged: whether searches and quadratures met their tolerances; the host warns instead.
    """

    scope: Scope = field(metadata=_STATIC)
    values: np.ndarray
    priors: tuple[Prior, ...] | None = None
    notes: tuple[str, ...] = field(default=(), metadata=_STATIC)
    exact: bool | tuple[bool | None, ...] = field(default=False, metadata=_STATIC)
    converged: bool | Bool[AnyArray, ""] = True
    matrix_prior: InverseWishartPrior | None = None

    @property
    def has_prior(self) -> bool:
        return self.priors is not None or self.matrix_prior is not None

    def typical(self, weights: Float[np.ndarray, " n"]) -> Float[np.ndarray, "*matrix d"]:
        """The geometric mean of each column's bandwidths; for matrices, with mean correlations."""
        (xp, _), h, shares = namespace(self.values), self.values, weights / weights.sum()
        if self.scope == "global":
            return h
        if h.ndim == 2:
            return xp.exp(shares @ xp.log(h))
        deviations = xp.exp(shares @ xp.log(diagonal(h)) / 2)
        return xp.tensordot(shares, correlation_of(h), 1) * outer(deviations)

    def at(self, rows: Int[AnyArray, " m"], weights: Float[np.ndarray, " n"]) -> np.ndarray:
        """The bandwidths of some rows. Row −1, for an observation of weight 0, has typical ones."""
        (xp, _), h = namespace(self.values), self.values
        if self.scope == "global":
            return h.copy()
        return xp.concatenate([h, self.typical(weights)[None]])[rows]


class Selector(ABC):
    """A rule that chooses bandwidths. Subclasses are frozen dataclasses of their options.

    Each is a pytree. It needs only `select`, and declares here whatever else its callers must know.

    Attributes:
        name: by which users may ask for it, and nothing more.
        scope: that of its selections. Unless it is global, every row must meet every other.
        uses_pilot: whether it reads the pilot bandwidths, which bins cannot give.
        traced_options: the options that are its leaves.
    """

    name: ClassVar[str]
    scope: ClassVar[Scope] = "global"
    uses_pilot: ClassVar[bool] = False
    traced_options: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        def flatten(selector: "Selector") -> tuple[list, tuple]:
            others = sorted(item for item in vars(selector).items() if item[0] not in traced)
            return [getattr(selector, name) for name in traced], tuple(others)

        def unflatten(others: tuple, leaves: list) -> "Selector":
            selector = object.__new__(cls)  # JAX may put anything in a leaf, so nothing is checked
            vars(selector).update(others, **dict(zip(traced, leaves, strict=True)))
            return selector

        traced = cls.traced_options
        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    @abstractmethod
    def select(self, problem: Problem) -> Selection:
        """Choose the bandwidths."""

    def from_likelihood(self, likelihood: "LogLikelihood", peak: np.ndarray) -> Selection | None:
        """Its choice under another model's likelihood of h; None if it serves densities alone."""
        return None

    def for_jit(self, dtype: np.dtype) -> Self:
        """The same selector, with arrays for the options whose new values compile nothing."""
        return self
