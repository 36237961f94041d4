"""A study's tables: means, paired comparisons, and LaTeX."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from bayes_orthant.analyses.simulation.checkpoint import Cell
from bayes_orthant.analyses.simulation.latex import latex_table
from bayes_orthant.analyses.simulation.scores import FACTS
from bayes_orthant.data.options import choice, listing
from bayes_orthant.errors import OptionError
from bayes_orthant.numerics.arrays import quiet

CELL = ["distribution", "estimator", "n"]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The errors of some estimators.

    Attributes:
        table: one row for each `distribution`, `estimator` and `n`, with each metric's mean, such
            as `ise`, its standard error `ise_se`, and the `failures` left out of the means. Where
            an integral has an error of its own, `ise_error` gives it, and `ise_se` includes it.
        replicates: one row for each fit, with its `replicate`, the metrics, whether it `failed`,
            and as a `note` the error or the first warning that it gave. Then come its median
            `bandwidth` and its `normalizing_constant`, which are NaN where it has none.
    """

    table: pd.DataFrame
    replicates: pd.DataFrame

    @property
    def metrics(self) -> list[str]:
        """The metrics' names. Internal."""
        return [name for name in self.table if f"{name}_se" in self.table]

    def against(self, name: Hashable) -> pd.DataFrame:
        """Each other estimator beside this one, on the samples that both could fit.

        A row for each `distribution`, `estimator` and `n` has the number of `pairs` and, for a
        metric such as ise, the mean `ise_difference`, the ratio of the means `ise_ratio`, and their
        standard errors `ise_difference_se` and `ise_ratio_se`. Pairing makes those smaller than the
        table's. A comparison of two infinite means is NaN.

        >>> import bayes_orthant as bo
        >>> from scipy import stats
        >>> estimators = {"narrow": {"bandwidth": 0.01}, "wide": {"bandwidth": 0.2}}
        >>> result = bo.study({"exponential": stats.expon()}, estimators, 50, 10, seed=0)
        >>> bool(result.against("wide")["ise_ratio"].item() > 1)
        True
        """
        names = list(dict.fromkeys(self.table["estimator"]))
        count = len(self.replicates) // len(self.table)
        if name not in names:
            raise OptionError(f"There is no estimator {name!r}. Choose from {listing(names)}.")
        values = self.replicates[self.metrics].to_numpy().reshape(len(self.table), count, -1)
        by_cell = dict(
            zip(self.table[CELL].itertuples(index=False, name=None), values, strict=True)
        )
        rows = [
            dict(zip(CELL, (law, other, n), strict=True))
            | _paired(own, by_cell[law, name, n], self.metrics)
            for (law, other, n), own in by_cell.items()
            if other != name
        ]
        return pd.DataFrame(rows, columns=[*CELL, *_paired(values[0], values[0], self.metrics)])

    def to_latex(self, metric: str = "ise") -> str:
        r"""A `tabular` of the means, with standard errors in brackets and each row's least in bold.

        It has a row for each distribution and size, and a column for each estimator. It needs no
        package.

        >>> import bayes_orthant as bo
        >>> from scipy import stats
        >>> result = bo.study({"Exp(1)": stats.expon()}, {"h_1": {"bandwidth": 0.2}}, 50, 10)
        >>> print(result.to_latex().splitlines()[2])
        Distribution & $n$ & h\_1 \\
        """
        return latex_table(self.table, choice(metric, self.metrics, "metric"))

    def __repr__(self) -> str:
        table = self.table.to_string(index=False, float_format="{:.4g}".format, max_rows=80)
        return f"{self._heading()}\n{table}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(index=False, float_format="{:.4g}".format, border=0)
        return f"<div><p><b>{escape(self._heading())}</b></p>{table}</div>"

    def _heading(self) -> str:
        return f"Mean errors over {len(self.replicates) // len(self.table):,} replicates"


@quiet
def _paired(own: np.ndarray, other: np.ndarray, metrics: list[str]) -> dict[str, float]:
    both = ~np.isnan(own).any(axis=1) & ~np.isnan(other).any(axis=1)
    row: dict[str, float] = {"pairs": int(both.sum())}
    for name, ours, theirs in zip(metrics, own[both].T, other[both].T, strict=True):
        difference, ratio = (ours - theirs).sum() / len(ours), ours.sum() / theirs.sum()
        # The delta method: a ratio of means errs as the mean of these residuals does.
        residuals = (ours - ratio * theirs) / (theirs.sum() / len(ours))
        row |= {f"{name}_difference": difference, f"{name}_difference_se": _error(ours - theirs)}
        row |= {f"{name}_ratio": ratio, f"{name}_ratio_se": _error(residuals)}
    return row


@quiet
def _error(values: np.ndarray) -> float:
    """The standard error of their mean; inf if there is none."""
    return (
        float(np.fmin(values.std(ddof=1) / len(values) ** 0.5, np.inf))
        if len(values) > 1
        else np.inf
    )


@quiet
def summarised(cells: Mapping[tuple, Cell], metrics: list[str]) -> Study:
    """The tables of finished cells. A mean of no fits is inf."""
    rows, frames = [], []
    for key, cell in cells.items():
        values, count = cell.scores.values, len(cell.done)
        failed, row, errors = np.isnan(values[:, 0, 0]), dict(zip(CELL, key, strict=True)), {}
        each = {name: [value] * count for name, value in row.items()} | {"replicate": range(count)}
        for name, found in zip(metrics, values.swapaxes(0, 1), strict=True):
            each[name], means = found[:, 0], found[~failed].sum(axis=0) / np.count_nonzero(~failed)
            # The groups' own errors are common to all the replicates, so no mean removes them.
            rough = np.isfinite(means).all() and np.ptp(means) > 1e-9 * abs(means[0])
            errors[f"{name}_error"] = _error(means[1:]) if rough else 0.0
            row[name] = np.fmin(means[0], np.inf)
            row[f"{name}_se"] = np.hypot(_error(found[~failed, 0]), errors[f"{name}_error"])
        rows.append(row | {"failures": int(failed.sum())} | errors)
        each |= {"failed": failed, "note": [cell.notes.get(index, "") for index in range(count)]}
        frames.append(each | dict(zip(FACTS, cell.scores.facts.T, strict=True)))
    table = pd.DataFrame(rows)
    exact = [f"{name}_error" for name in metrics if not table[f"{name}_error"].any()]
    columns = {name: _joined([frame[name] for frame in frames]) for name in frames[0]}
    return Study(table.drop(columns=exact), pd.DataFrame(columns))


def _joined(parts: list) -> np.ndarray | list:
    """Arrays stay arrays; names, which may be tuples, stay a list."""
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    return [item for part in parts for item in part]
