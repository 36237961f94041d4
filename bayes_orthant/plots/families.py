"""The figure of ranked families: densities, Q–Q and P–P."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_orthant.analyses.ranking.distances import Empirical
from bayes_orthant.analyses.ranking.table import Families
from bayes_orthant.estimate.as_start import EstimateMargin
from bayes_orthant.plots.margins import draw_data, height_label
from bayes_orthant.plots.scales import Scale, Vector, log_axis
from bayes_orthant.plots.style import GREY, INK, Sheet, Style, line_style, plain
from bayes_orthant.plots.view import View

_SHOWN, _MOST_DOTS = 4, 120


def plot_families(result: Families) -> Figure:
    """The best laws and the default fit over the data, and the laws' Q–Q and P–P plots."""
    assert result.estimate is not None
    view, empirical = View(result.estimate), result._empirical
    sheet = Sheet.grid((10.5, 4.2), 1, 3, widths=[1.4, 1, 1])
    density, qq, pp = sheet.panels
    scale = view.scales[0]
    x, (values, reached, middles) = scale.grid(), _dots(empirical)
    tallest = draw_data(density, view, 0)
    own = np.exp(EstimateMargin(result.estimate).logpdf(x)) * scale.stretch(x)
    bars: Style = {} if scale.levels is None else {"linestyle": "none", "markersize": 4}
    look: Style = {"marker": "_", "linestyle": "none", "markersize": 9} if bars else {}
    density.plot(x, own, color=INK, linewidth=1, label="Default fit", **look)

    excess = result.table["aic"] - result.table["aic"].min()
    for k, (name, law) in enumerate(list(result.laws.items())[:_SHOWN]):
        label = f"{name} (ΔAIC {excess[k]:,.1f})"
        y = (1 - result.zero_share) * np.exp(law.logpdf(x)) * scale.stretch(x)
        style: Style = {**line_style(k, marker=bool(bars)), **bars, "zorder": 9 - k}
        density.plot(x, y, linewidth=1.5 if k else 2.2, label=label, **style)
        dots = line_style(k, marker=True)
        dots.update(linestyle="none", markersize=3.5, mew=0.8, markerfacecolor="none", zorder=9 - k)
        qq.plot(law.ppf(1 - (1 - middles) * law.sf(empirical.floor)), values, **dots)
        pp.plot(np.exp(empirical.log_tails(law, values)[0]), reached, **dots)
        if k == 0:
            tallest = max(tallest, y.max() if bars else np.quantile(y, 0.97))

    scale.apply(density, ticks=5)
    density.set(ylim=(0, 1.15 * tallest or 1), ylabel=height_label(scale))
    _square(qq, scale, values)
    if qq.get_xscale() == "linear":
        qq.locator_params(nbins=4)
    qq.set(xlabel="the law's quantile", ylabel=plain(scale.name, 30))
    pp.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    pp.set(xlim=(0, 1), ylim=(0, 1), xlabel="the law's cdf", ylabel="the data's cdf")
    for axes, title in ((density, "Densities"), (qq, "Q–Q"), (pp, "P–P")):
        axes.set_title(title, fontsize=10)
    notes = [f"The best {min(_SHOWN, len(result.laws))} of {len(result.laws)} families, by AIC"]
    if result.zero_share:
        notes[0] += f"; zeros ({result.zero_share:.1%}) are set apart"
    return sheet.finish([*notes, scale.note])


def _dots(empirical: Empirical) -> tuple[Vector, Vector, Vector]:
    """Values at which the data's cdf is known, and its levels for the P–P and the Q–Q plot."""
    steps = empirical.steps
    reached = np.cumsum(steps.masses)
    middles = reached - np.where(steps.lower == steps.upper, steps.masses / 2, 0)
    rows = np.flatnonzero((steps.upper < np.inf) & (steps.masses > 1e-9) & (middles < 1 - 1e-12))
    if len(rows) > _MOST_DOTS:  # Evenly in the middle, and ever more of them towards the ends.
        places = (1 - np.cos(np.linspace(0, np.pi, _MOST_DOTS))) / 2 * (len(rows) - 1)
        rows = rows[np.unique(np.r_[places.round().astype(int), :5, len(rows) - 5 : len(rows)])]
    levels = reached if empirical.counts else middles
    return steps.upper[rows], levels[rows], middles[rows]


def _square(axes: Axes, scale: Scale, values: Vector) -> None:
    """The same range on both axes, with the diagonal."""
    positive = values[values > 0]
    if scale.log and len(positive):
        low, high = positive.min() / 2, positive.max() * 2
        for which in "xy":
            log_axis(axes, which, low, high, 4)
    else:
        low, high = values.min(initial=scale.high), values.max(initial=scale.low)
        margin = 0.15 * (high - low) or 0.5
        low, high = low - margin / 3, high + margin
    axes.plot([low, high], [low, high], color=GREY, linewidth=0.8)
    axes.set(xlim=(low, high), ylim=(low, high))
