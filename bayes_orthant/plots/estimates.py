"""The figure of an estimate: one column, two with their margins, or all pairs."""

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_orthant.errors import DataWarning, OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.plots.margins import draw_margin, draw_survival, height_label
from bayes_orthant.plots.pairs import draw_pair
from bayes_orthant.plots.style import Sheet, plain
from bayes_orthant.plots.view import View


def plot_estimate(estimate: Estimate, given: Sequence[Axes] = ()) -> Figure:
    """The estimate over its data."""
    if len(estimate.columns) == 1:
        return column_figure(View(estimate), 0, given)
    if given:
        raise OptionError(f"ax takes one column. Plot est.marginal({estimate.columns[0]!r}).")
    return pairs_figure(View(estimate))


def column_figure(view: View, j: int, given: Sequence[Axes] = ()) -> Figure:
    """One column. If it is the only one, it gets intervals and the nonparametric curve.

    A censored column leads with its survival function, where its data can be seen as they are.
    """
    scale, alone, censored = view.scales[j], len(view.scales) == 1, not view.cells(j).is_plain
    size = (10, 4.3) if censored else (7, 4.3) if alone else (4.6, 3.3)
    sheet = Sheet.of(2 if censored else 1, given, size)
    # The axis's margins may reach where a query would warn that the data say nothing.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        if censored:
            draw_survival(sheet.panels[0], view, j)
        for axes in sheet.panels[1:] if censored else sheet.panels:
            draw_margin(axes, view, j, full=alone and not censored)
            axes.set_ylabel(height_label(scale))
            if scale.points:
                _add_chances(axes, "0" if scale.points == (0,) else "a point mass")
    for axes in sheet.panels:
        scale.apply(axes, ticks=7 if alone and not censored else 5)
    return sheet.finish([*_conditions(view), scale.note])


def _add_chances(axes: Axes, of: str) -> None:
    """A second axis, from 0 to 1 over the frame's height."""
    top = axes.get_ylim()[1]
    both_ways = partial(np.multiply, 1 / top), partial(np.multiply, top)
    chance = axes.secondary_yaxis("right", functions=both_ways)
    chance.set_ylabel(f"probability of {of}")
    chance.tick_params(labelsize=9)


def pairs_figure(view: View) -> Figure:
    """Each pair of columns below the diagonal, and each column on it."""
    d = len(view.scales)
    side = max(6.6, 1.35 * d + 1)
    pairs = [(j, i) for j in range(d) for i in range(j + 1)]
    sheet = Sheet.grid((side, side + 0.4), d, d, [d * j + i for j, i in pairs])
    ticks = 5 if d == 2 else 4 if d == 3 else 3
    for axes, (j, i) in zip(sheet.panels, pairs, strict=True):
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
    return sheet.finish(notes, len(view.estimate.columns))


def _conditions(view: View) -> list[str]:
    if (entry := view.cells(0).entry.min()) > 0:
        return [
            f"No value under {entry:.4g} could be seen, so the steps start from the estimate there"
        ]
    if view.has_data:
        return []
    titles = (line.strip().removesuffix(", from:") for line in view.estimate.describe())
    return [plain(title, 90) for title in titles if title.startswith("Conditional estimate")]
