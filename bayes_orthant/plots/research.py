"""Figures of a regression, a hazard and a study."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from bayes_orthant.errors import OptionError
from bayes_orthant.plots.style import BLUE, GREY, line_style, new_figure, plain, tidy

if TYPE_CHECKING:
    from bayes_orthant.regression import Regression
    from bayes_orthant.simulation import Study
    from bayes_orthant.survival import Hazard

_MOST_DOTS = 3000
_MOST_PANELS = 12
_MOST_LABELS = 12


def plot_regression(result: "Regression") -> Figure:
    """The data and the fitted curve along each covariate, with the others at typical values."""
    schema, used = result.data.schema, result.data.weights > 0
    x, y, weights = result.data.values[used], result.response[used], result.data.weights[used]
    typical = np.quantile(x, 0.5, axis=0, weights=weights, method="inverted_cdf")
    for j in np.flatnonzero(np.array(schema.kinds) == "categorical").tolist():
        typical[j] = np.bincount(x[:, j].astype(int), weights).argmax()
    dots = np.random.default_rng(0).permutation(len(x))[:_MOST_DOTS]
    shown = min(len(schema.names), _MOST_PANELS)
    across, down = min(shown, 3), -(-shown // 3)
    figure = new_figure(max(7, 3.6 * across), 1 + 3.2 * down)
    for j in range(shown):
        axes = tidy(figure.add_subplot(down, across, j + 1))
        grid, continuous = np.unique(x[:, j]), schema.kinds[j] == "continuous"
        if continuous:
            grid = np.union1d(np.linspace(grid[0], grid[-1], 200), grid[:: len(grid) // 100 + 1])
        points = np.where(np.arange(len(typical)) == j, grid[:, None], typical)
        axes.plot(x[dots, j], y[dots], ".", color=GREY, alpha=0.4, markersize=4, label="data")
        fitted = result.predict(schema.decode(points))
        axes.plot(grid, fitted, "-" if continuous else "o", color=BLUE, linewidth=2, label="fit")
        axes.set(xlabel=plain(schema.names[j]), ylabel=plain(result.response_name))
        if labels := schema.categories[j]:
            ticks = grid[:: (len(grid) - 1) // _MOST_LABELS + 1].astype(int)
            axes.set_xticks(ticks, [plain(labels[i], 14) for i in ticks], rotation=30, ha="right")
        elif not continuous:
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    figure.axes[0].legend(frameon=False)
    title = f"Local {('constant', 'linear')[result.degree]} regression"
    title += ", other covariates at their medians or modes" if shown > 1 else ""
    figure.suptitle(title + (f" (the first {shown})" if shown < len(schema.names) else ""))
    return figure


def plot_hazard(result: "Hazard") -> Figure:
    """The hazard up to the last event, and the survival function beside Kaplan and Meier's."""
    times, weights = result.data.values[:, 0], result.data.weights
    marks, index = np.unique(times, return_inverse=True)
    events = np.bincount(index, weights * result.event)
    at_risk = np.cumsum(np.bincount(index, weights)[::-1])[::-1]
    marks, steps = marks[events > 0], np.cumprod(1 - events[events > 0] / at_risk[events > 0])
    some = np.linspace(0, len(marks) - 1, min(len(marks), _MOST_DOTS)).round().astype(int)
    t = np.union1d(np.linspace(0, result.last_event, 300), marks[some])

    figure = new_figure(10, 4)
    left, right = map(tidy, figure.subplots(1, 2))
    left.plot(t, rates := result.hazard(t), color=BLUE, linewidth=2)
    rug: dict[str, Any] = {"color": GREY, "alpha": 0.5, "transform": left.get_xaxis_transform()}
    left.plot(marks[some], np.full(len(some), 0.02), "|", label="events", **rug)
    right.step([0, *marks[some]], [1, *steps[some]], where="post", color=GREY, label="Kaplan–Meier")
    right.plot(t, result.survival(t), color=BLUE, linewidth=2, label="estimate")
    name = plain(result.data.schema.names[0]) if result.data.schema.named else "time"
    left.set(xlabel=name, ylabel="events per unit of time", title="Hazard")
    left.set_ylim(0, 1.15 * rates.max() or 1)
    right.set(xlabel=name, ylabel="chance of no event yet", title="Survival", ylim=(0, 1.03))
    left.legend(frameon=False)
    right.legend(frameon=False)
    return figure


def plot_study(result: "Study") -> Figure:
    """Each estimator's two mean errors ± 2 standard errors, a row of panels a distribution."""
    table = result.table
    laws, estimators = table["distribution"].unique(), list(table["estimator"].unique())
    height = 1.0 + 0.24 * len(estimators)
    if height * len(laws) > 100:
        raise OptionError("This study is too large for one figure. Plot parts of its table.")
    figure = new_figure(10, 0.9 + height * len(laws))
    panels = figure.subplots(len(laws), 2, squeeze=False, sharey=True)
    for law, pair in zip(laws, panels, strict=True):
        for axes, error, name in zip(pair, ("ise", "kl"), ("ISE", "Kullback–Leibler"), strict=True):
            _errors(tidy(axes), table[table["distribution"] == law], error)
            axes.set_title(f"{plain(law)}: {name}", fontsize=10)
    panels[0, 0].set_yticks(range(len(estimators)), [plain(name, 30) for name in estimators])
    panels[0, 0].set_ylim(len(estimators) - 0.5, -0.5)
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=6,
        frameon=False,
    )
    figure.suptitle("Mean error ± 2 standard errors; smaller is better")
    return figure


def _errors(axes: Axes, rows: Any, error: str) -> None:
    sizes = rows.groupby("n", sort=False)
    for k, (n, cells) in enumerate(sizes):
        mean, spread = cells[error].to_numpy(), 2 * cells[f"{error}_se"].to_numpy()
        height = np.arange(len(cells)) + 0.7 * ((k + 0.5) / len(sizes) - 0.5)
        style: dict[str, Any] = line_style(k, marker=True) | {"linestyle": "none"}
        finite = np.isfinite(mean)
        axes.plot(mean[finite], height[finite], label=f"n = {n:,}", **style)
        # A bar is cut short where it would leave a logarithmic axis.
        mean, spread = mean[finite], np.minimum(spread[finite], 10 * abs(mean[finite]))
        low = np.maximum(mean - spread, np.where(mean > 0, mean / 10, -np.inf))
        axes.hlines(height[finite], low, mean + spread, color=style["color"], linewidth=1)
        for y in height[~finite]:
            place: dict[str, Any] = {
                "transform": axes.get_yaxis_transform(),
                "ha": "right",
                "va": "center",
            }
            axes.text(1 - 0.03 * k, y, "∞", color=style["color"], **place)
    values = rows[error][np.isfinite(rows[error])]
    if 0 < 20 * values.min() < values.max():
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(LogFormatter(labelOnlyBase=True))
    axes.grid(axis="y", linewidth=0.4, alpha=0.5)
