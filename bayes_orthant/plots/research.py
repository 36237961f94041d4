"""Figures of a regression, a hazard and a study."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_orthant.analyses.regression.fit import Regression
from bayes_orthant.analyses.simulation.result import Study
from bayes_orthant.analyses.survival.rate import Hazard
from bayes_orthant.data.cells import turnbull
from bayes_orthant.errors import OptionError
from bayes_orthant.plots.margins import draw_steps
from bayes_orthant.plots.scales import dots, log_axis, scale_of
from bayes_orthant.plots.style import BLUE, GREY, INK, Sheet, Style, line_style, plain

_MOST_DOTS = 3000
_ERRORS = {
    "ise": "ISE",
    "kl": "Kullback–Leibler",
    "iae": "IAE",
    "hellinger": "Hellinger",
    "cdf_ise": "ISE of the cdf",
}


def plot_regression(result: Regression, given: Sequence[Axes] = ()) -> Figure:
    """The data and the fitted curve along each covariate, with the others at typical values."""
    data, schema, rows = result.data, result.data.schema, dots(result.data)
    x, weights = data.values[data.weights > 0], data.weights[data.weights > 0]
    typical = np.quantile(x, 0.5, axis=0, weights=weights, method="inverted_cdf")
    for j in np.flatnonzero(np.array(schema.kinds) == "categorical").tolist():
        typical[j] = np.bincount(x[:, j].astype(int), weights).argmax()
    sheet = Sheet.of(len(typical), given)
    for j, axes in enumerate(sheet.panels):
        scale = scale_of(data, j, cut=False)
        grid = np.unique(scale.grid().clip(x[:, j].min(), x[:, j].max()))
        points = np.where(np.arange(len(typical)) == j, grid[:, None], typical)
        seen = scale.place(data.values[rows, j]), result.response[rows]
        axes.plot(*seen, ".", color=GREY, alpha=0.4, markersize=4, label="Data")
        fitted, mark = result.predict(schema.decode(points)), "-" if scale.levels is None else "o"
        axes.plot(scale.place(grid), fitted, mark, color=BLUE, linewidth=2, label="Fit")
        scale.apply(axes, ticks=7 if len(typical) == 1 else 4)
        axes.set_ylabel(plain(result.response_name))
    title = f"Local {('constant', 'linear')[result.degree]} regression"
    title += ", other covariates at their medians or modes" if len(typical) > 1 else ""
    return sheet.finish([title], len(typical))


def plot_hazard(result: Hazard, given: Sequence[Axes] = ()) -> Figure:
    """The hazard up to the last event, and the survival function beside its step curve."""
    cells, schema = result.cells, result.data.schema
    events = np.unique(cells.lower[cells.exact & (cells.weights > 0)])
    events = events[:: len(events) // _MOST_DOTS + 1]
    first = cells.entry[cells.weights > 0].min()
    t = np.union1d(np.linspace(first, result.last_event, 300), events)
    sheet = Sheet.of(2, given, size=(10, 4.2))
    left, name = sheet.panels[0], plain(schema.names[0]) if schema.named else "time"
    left.plot(t, rates := result.hazard(t), color=BLUE, linewidth=2, label="Estimate")
    rug: Style = {"color": INK, "alpha": 0.5, "transform": left.get_xaxis_transform()}
    left.plot(events, np.full(len(events), 0.02), "|", label="Events", **rug)
    left.set(xlabel=name, ylabel="hazard: events per unit of time")
    left.set_ylim(0, 1.15 * rates[np.isfinite(rates)].max() or 1)
    for right in sheet.panels[1:]:
        survival = result.survival(t)
        draw_steps(right, cells, turnbull(cells), survival[0] if first else 1.0)
        right.plot(t, survival, color=BLUE, linewidth=2, label="Estimate")
        right.set(xlabel=name, ylabel="survival: chance of no event yet", ylim=(0, 1.03))
    return sheet.finish([])


def plot_study(result: Study) -> Figure:
    """Each estimator's mean errors ± 2 standard errors, a row of panels a distribution."""
    table, metrics = result.table, result.metrics
    laws, estimators = table["distribution"].unique(), list(table["estimator"].unique())
    height = 1.0 + 0.24 * len(estimators)
    if height * len(laws) > 100:
        raise OptionError("This study is too large for one figure. Plot parts of its table.")
    sheet = Sheet.grid(
        (max(2 + 4 * len(metrics), 7), 0.9 + height * len(laws)), len(laws), len(metrics)
    )
    for axes, (law, error) in zip(sheet.panels, product(laws, metrics), strict=True):
        _errors(axes, table[table["distribution"] == law], error)
        axes.set_title(f"{plain(law)}: {_ERRORS.get(error, plain(error))}", fontsize=10)
        axes.set_yticks(range(len(estimators)), [plain(name, 30) for name in estimators])
        axes.set_ylim(len(estimators) - 0.5, -0.5)
        axes.tick_params(labelleft=error == metrics[0])
    return sheet.finish(["Mean error ± 2 standard errors; smaller is better"])


def _errors(axes: Axes, rows: pd.DataFrame, error: str) -> None:
    sizes = rows.groupby("n", sort=False)
    for k, (n, cells) in enumerate(sizes):
        mean, spread = cells[error].to_numpy(), 2 * cells[f"{error}_se"].to_numpy()
        height = np.arange(len(cells)) + 0.7 * ((k + 0.5) / len(sizes) - 0.5)
        style: Style = line_style(k, marker=True) | {"linestyle": "none"}
        finite = np.isfinite(mean)
        axes.plot(mean[finite], height[finite], label=f"n = {n:,}", **style)
        # A bar is cut short where it would leave a logarithmic axis.
        mean, spread = mean[finite], np.minimum(spread[finite], 10 * abs(mean[finite]))
        low = np.maximum(mean - spread, np.where(mean > 0, mean / 10, -np.inf))
        axes.hlines(height[finite], low, mean + spread, color=style["color"], linewidth=1)
        edge: Style = {"transform": axes.get_yaxis_transform(), "ha": "right", "va": "center"}
        for y in height[~finite]:
            axes.text(1 - 0.03 * k, y, "∞", color=style["color"], **edge)
    values = rows[error][np.isfinite(rows[error])]
    if 0 < 20 * values.min() < values.max():
        log_axis(axes, "x", values.min(), values.max())
    axes.grid(axis="y", linewidth=0.4, alpha=0.5)
