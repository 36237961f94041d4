"""Two columns in one panel: the observations, under the estimate of their joint law."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from bayes_orthant.plots.scales import Scale, Vector
from bayes_orthant.plots.style import BLUE, GREY, PALE
from bayes_orthant.plots.view import View

_SHARES = {0.95: ":", 0.8: "--", 0.5: "-"}
_FEW_LEVELS, _LEAST_DRAWS = 12, 20


def draw_pair(axes: Axes, view: View, i: int, j: int) -> None:
    """Column i across and j up: contours, or what stands for them where values are few."""
    few = _is_few(view.scales[i]), _is_few(view.scales[j])
    if all(few):
        _draw_bubbles(axes, view, i, j)
        return
    if view.has_data:
        rng, rows = np.random.default_rng(0), view.scattered
        x, y = (view.scales[k].place(rows[:, k], rng) for k in (i, j))
        size = np.clip(90 / np.sqrt(len(rows) * len(view.scales)), 1.5, 4)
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
    seen = shares(view.sample.values, view.sample.weights)
    x, y = np.meshgrid(across.edges[:-1] + 0.5, up.edges[:-1] + 0.5, indexing="ij")
    side = axes.get_position().width * axes.figure.bbox.width * 72 / axes.figure.dpi
    area = (0.8 * side / max(*fitted.shape, 3)) ** 2 / max(fitted.max(), seen.max(), 1e-9)
    if view.has_data:
        axes.scatter(x, y, area * seen, color=PALE, linewidths=0)
        axes.plot([], [], "o", color=PALE, markersize=9, label="Data")
    widths = np.where(area * fitted > 0.5, 1.0, 0.0).ravel().tolist()
    axes.scatter(x, y, area * fitted, facecolors="none", edgecolors=BLUE, linewidths=widths)
    axes.plot([], [], "o", color=BLUE, mfc="none", markersize=9, label="Probability, as area")
