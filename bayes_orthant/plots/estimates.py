"""The figure of an estimate: one column, two with their margins, or all pairs."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from bayes_orthant.estimate.base import Estimate
from bayes_orthant.plots.margins import draw_margin, height_label
from bayes_orthant.plots.pairs import draw_pair
from bayes_orthant.plots.style import caption, new_figure, plain, tidy
from bayes_orthant.plots.view import View


def plot_estimate(estimate: Estimate) -> Figure:
    """The estimate over its data."""
    view = View(estimate)
    return column_figure(view, 0) if len(estimate.columns) == 1 else pairs_figure(view)


def column_figure(view: View, j: int) -> Figure:
    """One column. If it is the only one, it gets intervals and the nonparametric curve."""
    width = 7.0 if len(view.scales) == 1 else 4.6
    scale, figure = view.scales[j], new_figure(width, 1.4 + 0.42 * width)
    axes = tidy(figure.add_subplot())
    draw_margin(axes, view, j, full=len(view.scales) == 1)
    scale.apply(axes, ticks=round(width))
    axes.set_ylabel(height_label(scale))
    if scale.zero is not None:
        top = axes.get_ylim()[1]
        both_ways = partial(np.multiply, 1 / top), partial(np.multiply, top)
        chance = axes.secondary_yaxis("right", functions=both_ways)
        chance.set_ylabel("probability of 0")
        chance.tick_params(labelsize=9)
    return caption(figure, [*_conditions(view), scale.note])


def pairs_figure(view: View) -> Figure:
    """Each pair of columns below the diagonal, and each column on it."""
    d = len(view.scales)
    side = max(6.6, 1.35 * d + 1)
    figure = new_figure(side, side + 0.4)
    grid = figure.add_gridspec(d, d)
    ticks = 5 if d == 2 else 4 if d == 3 else 3
    for j, i in np.transpose(np.tril_indices(d)).tolist():
        axes = tidy(figure.add_subplot(grid[j, i]))
        if i == j:
            draw_margin(axes, view, j)
            axes.set_yticks([])
            axes.spines["left"].set_visible(False)
            axes.set_title(plain(view.scales[j].name, 6 * ticks), fontsize=10)
        else:
            draw_pair(axes, view, i, j)
            view.scales[j].apply(axes, "y", ticks)
        view.scales[i].apply(axes, "x", ticks)
        axes.xaxis.label.set(text=plain(view.scales[i].name, 6 * ticks), visible=j == d - 1)
        axes.yaxis.label.set_visible(i == 0)
        axes.tick_params(labelbottom=j == d - 1, labelleft=i == 0, labelsize=9 if d < 5 else 8)
    notes = _conditions(view) + [f"{plain(s.name)}: {s.note}" for s in view.scales if s.note]
    if view.has_data and len(view.scattered) < view.sample.size - 1:
        notes.append(f"Dots: {len(view.scattered):,} of {view.sample.size:,.0f} observations")
    return caption(figure, notes, len(view.estimate.columns))


def _conditions(view: View) -> list[str]:
    if view.has_data:
        return []
    titles = (line.strip().removesuffix(", from:") for line in view.estimate.describe())
    return [plain(title, 90) for title in titles if title.startswith("Conditional estimate")]
