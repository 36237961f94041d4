"""Dispersion and variation indexes of a sample, with intervals and a reading."""

from dataclasses import dataclass
from html import escape
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_orthant.analyses.variability.bootstrap import Population, bootstrap_indexes, interval
from bayes_orthant.analyses.variability.reference import compare, numeric_rows
from bayes_orthant.data.options import PerColumn, Seed, generator, listing, whole_number
from bayes_orthant.data.table import TableLike
from bayes_orthant.data.weights import Weights
from bayes_orthant.errors import DataError, OptionError
from bayes_orthant.numerics.arrays import quiet

_LABELS = ("GDI", "MDI", "GVI", "MVI", "RDI", "RVI")


@dataclass(frozen=True, eq=False, repr=False)
class Indexes:
    """How much a sample varies, beside a reference.

    Attributes:
        gdi, mdi: the generalised and marginal dispersion indexes; variance/mean in one column.
        gvi, mvi: the generalised and marginal variation indexes; variance/mean² in one column.
        rdi, rvi: GDI and GVI divided by their values at the reference.
        table: one row an index (GDI, MDI, GVI, MVI, RDI, RVI), with its `estimate`, the `lower`
            and `upper` ends of its interval, its value at the `reference`, and the `reading`:
            "over" or "under" if the interval of the ratio of the two excludes 1, else "equi".
        reference: the reference, in words.
        level: the intervals' nominal coverage.
        columns: the names of the columns used.
        size: the number of observations.
        notes: sentences on what was left out, and on how to read the result.
    """

    gdi: float
    mdi: float
    gvi: float
    mvi: float
    rdi: float
    rvi: float
    table: pd.DataFrame
    reference: str
    level: float
    columns: tuple[str, ...]
    size: float
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        table = self.table.rename_axis(None).to_string(float_format="{:.4g}".format)
        return "\n".join([self._heading(), table, *self._footnotes()])

    def _repr_html_(self) -> str:
        table = self.table.rename_axis(None).to_html(float_format="{:.4g}".format, border=0)
        notes = "<br>".join(map(escape, self._footnotes()))
        return f"<div><p><b>{escape(self._heading())}</b></p>{table}<p>{notes}</p></div>"

    def _heading(self) -> str:
        return f"Indexes of {self.size:,.0f} observations of {listing(self.columns, most=6)}"

    def _footnotes(self) -> list[str]:
        intervals = f"Intervals: {100 * self.level:g}% bootstrap."
        return [f"Reference: {self.reference}. {intervals}", *self.notes]


@quiet
def indexes(
    data: TableLike,
    reference: object = None,
    seed: Seed = None,
    *,
    weights: Weights = None,
    missing: str = "raise",
    kinds: PerColumn[str | None] = "auto",
    replicates: int = 1999,
    level: float = 0.95,
) -> Indexes:
    """The dispersion and variation indexes of the numeric columns, with bootstrap intervals.

    With means m, covariance Σ (divisor n − 1), its diagonal D and r = √m:
    GDI = rᵀΣr/mᵀm, MDI = rᵀDr/mᵀm, GVI = mᵀΣm/(mᵀm)² and MVI = mᵀDm/(mᵀm)². In several columns
    GVI is below 1 at independent exponentials, so it is read through RVI, its ratio to that value.
    Time and memory are linear in the number of rows.

    Args:
        data: rows of observations, in any container that `fit` takes.
        reference: None for independent Poisson (GDI, MDI, RDI) and exponential (GVI, MVI, RVI)
            columns with the data's means; a family's name, or one for each column, to be fitted;
            a NumPyro distribution or a law from `starts`; or a second sample.
        seed: of the bootstrap; the indexes themselves do not depend on it.
        weights: the frequency of each row, or `SurveyWeights`.
        missing: "raise", or "drop" to leave out rows with missing values.
        kinds: as in `fit`; a categorical column is left out, with a note.
        replicates: how many resamples to draw.
        level: the intervals' nominal coverage.

    >>> result = indexes([0, 0, 0, 1, 1, 2, 3, 9] * 10, seed=0)
    >>> round(result.gdi, 3), result.table.loc["GDI", "reading"]
    (4.051, 'over')
    """
    replicates = whole_number(replicates, "replicates", least=20)
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise OptionError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    rng, sample = generator(seed), numeric_rows(data, kinds, weights, missing)
    if not 1e-150 < sample.values.max() < 1e150:
        raise DataError("The squares of these values are beyond floats. Change the data's unit.")
    names, size = sample.schema.names, sample.size
    means, own = bootstrap_indexes(Population.of(sample, level), replicates, rng)
    comparison = compare(reference, sample, means, own, missing, level, rng)

    def summary(values: np.ndarray, below: float = np.inf) -> list[tuple[float, float, float]]:
        each = values.transpose(2, 0, 1)
        return [(drawn[0], *interval(drawn, near, level, (below, size))) for drawn, near in each]

    ratios = summary(comparison.ratios, comparison.size)
    table = pd.DataFrame(
        [*summary(own), ratios[0], ratios[2]],
        index=pd.Index(_LABELS, name="index"),
        columns=["estimate", "lower", "upper"],
    )
    table["reference"] = [*comparison.indexes, 1.0, 1.0]
    table["reading"] = [_reading(*ratios[j][1:]) for j in (0, 1, 2, 3, 0, 2)]
    notes = sample.notes + comparison.notes
    if reference is None and "continuous" in sample.schema.kinds:
        notes += ("GDI, MDI and RDI depend on the unit of continuous data: read RVI there.",)
    gdi, mdi, gvi, mvi, rdi, rvi = table["estimate"].tolist()
    return Indexes(gdi, mdi, gvi, mvi, rdi, rvi, table, comparison.name, level, names, size, notes)


def _reading(lower: float, upper: float) -> str:
    return "over" if lower > 1 + 1e-9 else "under" if upper < 1 - 1e-9 else "equi"


def weighted_index(
    data: TableLike,
    matrix: ArrayLike,
    *,
    weights: Weights = None,
    missing: str = "raise",
    kinds: PerColumn[str | None] = "auto",
) -> float:
    """tr(ΣW⁺): the sample covariance Σ of the numeric columns, weighted by a given matrix W.

    W is symmetric, positive semidefinite and of shape (d, d), and W⁺ is its Moore–Penrose
    inverse. W = mmᵀ gives GVI; in one column W = m gives GDI, and W = m(1 − m/N) the binomial
    index. The other arguments are those of `indexes`.

    >>> weighted_index([1.0, 2.0, 3.0], 4.0)
    0.25
    """
    sample = numeric_rows(data, kinds, weights, missing)
    covariance = np.atleast_2d(np.cov(sample.values.T, aweights=sample.weights, ddof=0))
    weighting = _weight_matrix(matrix, sample.schema.names)
    # At full rank the index is the same in any units, so none is mistaken for a null direction.
    spread = np.sqrt(np.where(np.diag(weighting) > 0, np.diag(weighting), 1.0))
    units = np.outer(spread, spread)
    eigenvalues, vectors = np.linalg.eigh(weighting / units)
    if eigenvalues[0] < -1e-9 or eigenvalues[-1] <= 0:
        raise OptionError("matrix must be positive semidefinite and not zero, like a covariance.")
    kept = eigenvalues > 1e-12 * eigenvalues[-1]
    root = vectors[:, kept] * np.sqrt(eigenvalues[kept])
    inverse = np.linalg.inv(root) / spread if kept.all() else np.linalg.pinv((spread * root.T).T)
    return float(np.trace(inverse @ covariance @ inverse.T) * sample.size / (sample.size - 1))


def _weight_matrix(matrix: ArrayLike, names: tuple[str, ...]) -> np.ndarray:
    d = len(names)
    if isinstance(matrix, pd.DataFrame) and set(matrix.index) == set(matrix.columns) == set(names):
        matrix = matrix.loc[list(names), list(names)]
    try:
        array = np.atleast_2d(np.asarray(matrix, dtype=float))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape != (d, d) or not np.isfinite(array).all():
        raise OptionError(f"matrix must be {d} by {d} finite numbers, for {listing(names)}.")
    spread = np.sqrt(np.abs(np.diag(array)))
    if np.any(np.abs(array - array.T) > 1e-8 * np.outer(spread, spread)):
        raise OptionError("matrix must be symmetric, like a covariance.")
    return array
