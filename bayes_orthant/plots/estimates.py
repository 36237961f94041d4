"""The figure of an estimate: one column, two with their margins, or all pairs."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from jaxtyping import Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.plots import groups
from bayes_orthant.plots.margins import draw_margin, draw_survival, height_label
from bayes_orthant.plots.scales import Scale, Vector
from bayes_orthant.plots.style import BLUE, GREY, PALE, Sheet, plain
from bayes_orthant.plots.view import View

_SHARES = {0.95: ":", 0.8: "--", 0.5: "-"}
_FEW_LEVELS, _LEAST_DRAWS = 12, 20
_DRAWN = "_bayes_orthant_drawn"  # the attribute in which a user's axes keep what was put in them


def plot_estimate(estimate: Estimate, given: Sequence[Axes] = ()) -> Figure:
    """The estimate over its data."""
    if len(estimate.columns) == 1:
        return _into(estimate, given) if given else column_figure(View(estimate), 0)
    if given:
        raise OptionError(f"ax takes one column. Plot est.marginal({estimate.columns[0]!r}).")
    return pairs_figure(View(estimate))


def _into(estimate: Estimate, given: Sequence[Axes]) -> Figure:
    """Axes that hold estimates already are drawn again, with all of them on one scale."""
    shown, artists = vars(given[0]).get(_DRAWN, ([], []))
    is_alike = all(other.kinds == estimate.kinds != ("categorical",) for other in shown)
    if not (is_alike and set(artists) <= _children(given)):
        shown, artists = [], []
    for artist in artists:
        artist.remove()
    for axes in given if shown else ():
        axes.containers[:] = [bars for bars in axes.containers if not set(bars) & set(artists)]
    before, shown = _children(given), [*shown, estimate]
    if len(shown) == 1:
        figure = column_figure(View(estimate), 0, given)
    else:
        names = [f"Estimate {k}: {est.columns[0]}" for k, est in enumerate(shown, start=1)]
        figure = groups.column_figure(dict(zip(names, shown, strict=True)), 0, given)
    vars(given[0])[_DRAWN] = (
        shown,
        [new for new in _children(given) - before if not isinstance(new, Legend)],
    )
    return figure


def _children(panels: Sequence[Axes]) -> set[Artist]:
    return {child for axes in panels for child in axes.get_children()}


def column_figure(view: View, j: int, given: Sequence[Axes] = ()) -> Figure:
    """One column. If it is the only one, it gets intervals and the nonparametric curve.

    A censored column leads with its survival function, where its data can be seen as they are.
    """
    scale, alone, censored = view.scales[j], len(view.scales) == 1, not view.cells(j).is_plain
    size = (10, 4.3) if censored else (7, 4.3) if alone else (4.6, 3.3)
    sheet = Sheet.of(2 if censored else 1, given, size)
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
            _draw_pair(axes, view, i, j)
            view.scales[j].apply(axes, "y", ticks)
        view.scales[i].apply(axes, "x", ticks)
        axes.xaxis.label.set(text=plain(view.scales[i].name, 6 * ticks), visible=j == d - 1)
        axes.yaxis.label.set_visible(i == 0)
        axes.tick_params(labelbottom=j == d - 1, labelleft=i == 0, labelsize=9 if d < 5 else 8)
    notes = _conditions(view) + [f"{plain(s.name)}: {s.note}" for s in view.scales if s.note]
    if view.has_data and len(view.scattered) < view.sample.size - 1:
        notes.append(f"Dots: {len(view.scattered):,} of {view.sample.size:,.0f} observations")
    if view.sample.limits:
        notes.append("Bars leave out missing cells, and dots censored ones too")
    return sheet.finish(notes, len(view.estimate.columns))


def _conditions(view: View) -> list[str]:
    if (entry := view.cells(0).entry.min()) > 0:
        least = np.ceil(entry) if view.estimate.kinds[0] == "count" else entry
        return [
            f"No value under {least:.4g} could be seen, so the steps start from the estimate there"
        ]
    if (top := view.cells(0).top.max()) < np.inf:
        return [f"No value over {top:.4g} could be seen, so the steps end at the estimate there"]
    if view.has_data:
        return []
    titles = (line.strip().removesuffix(", from:") for line in view.estimate.describe())
    return [plain(title, 90) for title in titles if title.startswith("Conditional estimate")]


def _draw_pair(axes: Axes, view: View, i: int, j: int) -> None:
    """Column i across and j up: contours, or what stands for them where values are few."""
    few = _is_few(view.scales[i]), _is_few(view.scales[j])
    if all(few):
        _draw_bubbles(axes, view, i, j)
        return
    if view.has_data:
        rng, some = np.random.default_rng(0), view.scattered
        rows = view.sample.values[some[view.known(i, j)[some]]]
        x, y = (view.scales[k].place(rows[:, k], rng) for k in (i, j))
        size = np.clip(90 / np.sqrt(len(some) * len(view.scales)), 1.5, 4)
        axes.plot(x, y, "o", color=GREY, alpha=0.4, markersize=size, mew=0, label="Data", zorder=1)
    if any(few):
        _draw_ranges(axes, view, *((i, j) if few[0] else (j, i)), upright=few[0])
    else:
        _draw_contours(axes, view, i, j)


def _is_few(scale: Scale) -> bool:
    return scale.levels is not None and (len(scale.levels) <= _FEW_LEVELS or bool(scale.labels))


def _draw_contours(axes: Axes, view: View, i: int, j: int) -> None:
    """The highest-density regions: the smallest that hold given shares of the mass."""
    x, y, density, levels = view.contours(i, j, list(_SHARES))
    for (share, dashes), level in zip(_SHARES.items(), levels, strict=True):
        if density.min() < level <= density.max():
            axes.contour(x, y, density.T, [level], colors=BLUE, linestyles=dashes, linewidths=1.2)
            axes.plot([], [], dashes, color=BLUE, linewidth=1.2, label=f"Densest {share:.0%}")


def _draw_ranges(axes: Axes, view: View, group: int, value: int, upright: bool) -> None:
    """The estimate's median and central ranges of one column, at each level of the other."""
    groups, values = view.scales[group], view.scales[value]
    assert groups.levels is not None
    drawn = {level: view.draws[view.draws[:, group] == level, value] for level in groups.levels}
    drawn = {level: draws for level, draws in drawn.items() if len(draws) >= _LEAST_DRAWS}
    if not drawn:
        return
    at = groups.place(np.array(list(drawn)))
    cuts = [np.quantile(d, [0.05, 0.95, 0.25, 0.75, 0.5], method="lower") for d in drawn.values()]
    ends = values.place(np.transpose(cuts))
    lines = axes.vlines if upright else axes.hlines
    lines(at, ends[0], ends[1], color=BLUE, linewidth=1)
    lines(at, ends[2], ends[3], color=BLUE, linewidth=3.5)
    medians = (at, ends[4]) if upright else (ends[4], at)
    label = "Median, middle 50% and 90%"
    axes.plot(*medians, "o", color=BLUE, markerfacecolor="white", markersize=4.5, label=label)


def _draw_bubbles(axes: Axes, view: View, i: int, j: int) -> None:
    """Discs for the data and rings for the estimate, with areas in proportion to probability."""
    across, up = view.scales[i], view.scales[j]

    def shares(rows: Float[np.ndarray, "m d"], weights: Vector) -> Float[np.ndarray, "x y"]:
        x, y = across.place(rows[:, i]), up.place(rows[:, j])
        return np.histogram2d(x, y, [across.edges, up.edges], weights=weights / weights.sum())[0]

    fitted = shares(view.draws, np.ones(len(view.draws)))
    seen = shares(view.sample.values, view.sample.weights * view.known(i, j) + 1e-300)
    x, y = np.meshgrid(across.edges[:-1] + 0.5, up.edges[:-1] + 0.5, indexing="ij")
    side = axes.get_position().width * axes.figure.bbox.width * 72 / axes.figure.dpi
    area = (0.8 * side / max(*fitted.shape, 3)) ** 2 / max(fitted.max(), seen.max(), 1e-9)
    if view.has_data:
        axes.scatter(x, y, area * seen, color=PALE, linewidths=0)
        axes.plot([], [], "o", color=PALE, markersize=9, label="Data")
    widths = np.where(area * fitted > 0.5, 1.0, 0.0).ravel().tolist()
    axes.scatter(x, y, area * fitted, facecolors="none", edgecolors=BLUE, linewidths=widths)
    axes.plot([], [], "o", color=BLUE, mfc="none", markersize=9, label="Probability, as area")
