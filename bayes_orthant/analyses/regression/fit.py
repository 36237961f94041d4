"""Kernel regression on nonnegative, count and categorical covariates."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bayes_orthant import kernels
from bayes_orthant.analyses.regression.bandwidths import select
from bayes_orthant.analyses.regression.smoother import (
    MOST_TERMS,
    Curve,
    Design,
    Smoother,
    fit_curve,
)
from bayes_orthant.bandwidth.base import Selector
from bayes_orthant.data.checks import outcome_cells
from bayes_orthant.data.display import ShownAsText
from bayes_orthant.data.options import PerColumn, choice, listing, per_column
from bayes_orthant.data.outcomes import read_with_outcome
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.table import TableLike, as_table
from bayes_orthant.data.weights import Weights
from bayes_orthant.errors import DataError, OptionError
from bayes_orthant.estimate.named import atoms_of, given_bandwidths, product_kernel
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.answers import answer
from bayes_orthant.numerics.arrays import quiet

# Their widths are constant, grow as √x, and grow as x.
_CANDIDATES = ("gaussian", "gamma", "lognormal2")
_DEGREES: tuple[str | int, ...] = ("auto", 0, 1)


@dataclass(frozen=True, eq=False, repr=False)
class Regression(ShownAsText):
    """A fitted mean response, made by `regress`.

    Attributes:
        data: the covariates.
        response, response_name: the response in the same rows, and what it is called.
    """

    data: Sample
    response: Float[np.ndarray, " n"]
    response_name: str
    bandwidths: Float[np.ndarray, " d"]
    _smoother: Smoother
    _scale: tuple[float, float]
    _start: Curve | None
    _notes: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        """The covariates' names."""
        return self.data.schema.names

    @property
    def kernels(self) -> tuple[kernels.Kernel, ...]:
        """The kernel of each covariate."""
        return self._smoother.kernel.factors

    @property
    def degree(self) -> int:
        """0 for a local constant, 1 for a local line."""
        return int(self._smoother.design is not None)

    @answer
    def predict(self, x: TableLike) -> Float[np.ndarray, " m"]:
        """The mean response at m points, given as the covariates were; shape (m,), in O(mn)."""
        points = self.data.schema.encode(x)
        for row, column in np.argwhere((points < 0) | np.isinf(points))[:1]:
            labels = self.data.schema.categories[column]
            allowed = f"one of {listing(labels)}" if labels else "finite and nonnegative"
            raise DataError(
                f"Column {self.columns[column]!r} cannot be predicted from at row {row}: the "
                f"value must be {allowed}."
            )
        if not len(points):
            return np.empty(0)
        return self._unscaled(points, self._smoother.predict(points, self.bandwidths))

    def _unscaled(
        self, points: Float[np.ndarray, "m d"], smooth: Float[np.ndarray, "*k m"]
    ) -> Float[np.ndarray, "*k m"]:
        """The smoother's values as responses."""
        low, extent = self._scale
        return low + extent * smooth + (0 if self._start is None else self._start(points))

    def __repr__(self) -> str:
        how, size = ("constant", "linear")[self.degree], self.data.size
        lines = [f"Local {how} regression of {self.response_name} from {size:,.0f} observations"]
        for j, (name, kind) in enumerate(zip(self.columns, self.data.schema.kinds, strict=True)):
            kernel, h = self.kernels[j], self.bandwidths[j]
            lines.append(f"  {name} ({kind}): {kernel.name} kernel, h = {h:.3g}")
        return "\n".join([*lines, *self._notes, *self.data.notes])


@quiet
def regress(
    x: TableLike,
    y: ArrayLike,
    *,
    kernel: PerColumn[str | kernels.Kernel] = "auto",
    degree: str | int = "auto",
    start: str | Callable[..., ArrayLike] | None = None,
    bandwidth: PerColumn[float] | str | Selector = "auto",
    kinds: PerColumn[str] = "auto",
    weights: Weights = None,
    missing: str = "raise",
) -> Regression:
    """Estimate the mean of y given x, by a constant or a line fitted under weights K_{x,h}(X_i).

    By default cross-validation chooses the kernel, the degree and the bandwidths. Naming `kernel`
    or `bandwidth` gives the paper's kernels and degree 0 for the rest, that is

        m(x) = Σ_i K_{x,h}(X_i) Y_i / Σ_i K_{x,h}(X_i).

    Each trial of bandwidths costs O(n min(n, 2000)) in time and O(n) in memory.

    Args:
        x: covariates, (n,) or (n, d), in any form that `fit` takes.
        y: the response, (n,), of any sign.
        kernel: a name or a `kernels.Kernel`, or one per column.
        degree: 0 for a local constant, 1 for a local line.
        start: "linear", "log_linear", or a function of the covariates. Its residuals are smoothed
            and added to it.
        bandwidth: a number, one per column, "lscv", or "global" or a `GlobalBayes` for the
            posterior mean.
        kinds, weights, missing: as for `fit`.

    >>> x = [0.2, 0.5, 0.9, 1.4, 2.2, 3.1]
    >>> regress(x, [1, 2, 3, 4, 5, 6], bandwidth=0.3).predict([0, 1, 2]).round(4)
    array([1.4191, 3.2896, 4.7277])
    """
    degree = choice(degree, _DEGREES, "degree")
    table = as_table(x)
    named = [
        None if isinstance(spec, str) and spec == "auto" else kernels.resolve(spec)
        for spec in per_column(kernel, table.names, "kernel", default="auto")
    ]
    sample, cells = read_with_outcome(
        outcome_cells(y, "y", table),
        _kinds(table.names, kinds, named),
        [getattr(factor, "classes", None) for factor in named],
        weights,
        missing,
    )
    response = np.array(cells.numbers("The response must be a number in every row."))
    cells.refuse(np.isinf(response), "an infinite value", "Correct it or remove the row.")
    used = sample.weights > 0
    rows, counts = sample.values[used], sample.weights[used]

    curve = None if start is None else fit_curve(start, sample.schema, rows, response[used], counts)
    residuals = response[used] - (0 if curve is None else curve(rows))
    scale = float(residuals.min()), float(np.ptp(residuals)) or 1.0
    scaled = (residuals - scale[0]) / scale[1]

    automatic = isinstance(bandwidth, str) and bandwidth == "auto" and not any(named)
    products, designs = _kernels(sample, named, automatic), _designs(sample, degree, automatic)
    units = sample.units[used]
    pooled = Smoother(products[0], None, rows, counts, scaled, 0 * counts, units).pooled(rows)
    options = [replace(pooled, kernel=k, design=design) for design in designs for k in products]
    if isinstance(bandwidth, str | Selector | type):
        if counts.sum() < 2 and len(counts) < 2:
            raise DataError(
                "One observation is too few to choose bandwidths from. Give a bandwidth."
            )
        smoother, h, how = select(options, bandwidth, sample.schema.names)
    else:
        smoother, h, how = options[0], given_bandwidths(sample, products[0], bandwidth), "given"
        if h.ndim > 1:
            raise OptionError(
                "bandwidth must be a number, one for each column, 'lscv' or 'global'."
            )
    notes = [f"Bandwidths: {how}"]
    if start is not None:
        notes.append(f"Start: {start if isinstance(start, str) else 'a given function'}")
    response.flags.writeable = h.flags.writeable = False
    return Regression(sample, response, cells.name, h, smoother, scale, curve, tuple(notes))


def _kinds(
    names: tuple[str, ...], kinds: PerColumn[str], named: list[kernels.Kernel | None]
) -> list[str]:
    """As given, or as the kernel implies. A continuous kernel may smooth counts too."""
    found = per_column(kinds, names, "kinds", default="auto")
    for j, kernel in enumerate(named):
        if kernel is None or (kernel.kind, found[j]) == ("continuous", "count"):
            continue
        if found[j] in (None, "auto"):
            found[j] = kernel.kind
        elif kernel.kind != found[j]:
            raise OptionError(
                f"Column {names[j]!r} is {found[j]}, but the {kernel.name} kernel is for "
                f"{kernel.kind} columns. Change one of the two."
            )
    return found


def _kernels(
    sample: Sample, named: list[kernels.Kernel | None], automatic: bool
) -> list[ProductKernel]:
    """The kernels to choose among, the simplest first."""
    kinds, choices = sample.schema.kinds, [] if automatic else [named]
    if automatic:
        for name in _CANDIDATES if "continuous" in kinds else _CANDIDATES[:1]:
            by_kind = {"continuous": kernels.get(name), "count": kernels.get("gaussian")}
            choices.append([by_kind.get(kind) for kind in kinds])
    return [_with_needed_atoms(product_kernel(sample, each, atoms_of(sample))) for each in choices]


def _designs(sample: Sample, degree: str | int, automatic: bool) -> list[Design | None]:
    """The local line's terms, None for a local constant, or both to choose between."""
    design = Design.of(sample.schema, sample.values[sample.weights > 0])
    if degree == 1 and design.size > MOST_TERMS:
        raise OptionError(f"A local line takes {MOST_TERMS} terms at most. Use degree=0.")
    if degree == "auto" and automatic and 0 < design.size <= MOST_TERMS:
        return [design, None]
    return [design if degree == 1 else None]


def _with_needed_atoms(kernel: ProductKernel) -> ProductKernel:
    """Zeros are a class of their own, except under the symmetric kernels, which can weigh them."""
    symmetric = [isinstance(k, kernels.Gaussian | kernels.Epanechnikov) for k in kernel.factors]
    return ProductKernel(kernel.factors, tuple(np.array(kernel.atoms) & ~np.array(symmetric)))
