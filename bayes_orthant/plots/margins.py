"""One column: its histogram or step curve, under the estimate and the curves to compare with."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

from bayes_orthant.analyses.uncertainty.draws import has_holes, needs_refits
from bayes_orthant.analyses.uncertainty.intervals import Intervals, intervals
from bayes_orthant.auto.average import Average
from bayes_orthant.bandwidth.limits import reference_bandwidths
from bayes_orthant.data.cells import Cells, Steps
from bayes_orthant.errors import BayesOrthantWarning
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import Bandwidth, fit_named, kernel_part, pose
from bayes_orthant.numerics.arrays import FAILURES, quiet
from bayes_orthant.plots.scales import Scale, Vector
from bayes_orthant.plots.style import BLUE, GREY, INK, PALE, Style, line_style, plain
from bayes_orthant.plots.view import View

Limits: TypeAlias = Float[np.ndarray, "2 m"] | None
Curve = tuple[int, str, Vector]  # The number of its style, its label and its heights.

_RESELECTED_ROWS, _MOST_LABELS = 2000, 6
_INTERVAL = "95% interval, pointwise"
_BAND: Style = {"color": BLUE, "alpha": 0.16, "linewidth": 0, "label": _INTERVAL}
_BLUR = 2.5  # in points of a curve
_MOST_STEPS, _MOST_MARKS = 3000, 300


def draw_margin(axes: Axes, view: View, j: int, full: bool = False) -> None:
    """Column j's data, estimate and start; if `full`, intervals and the kernel alone too."""
    scale = view.scales[j]
    x = scale.grid()
    curves = [(0, _title(view.estimate), view.density(j, x))]
    limits = None
    with suppress(*FAILURES):
        curves += _parametric(view, j, x)
    constant = sum(view.point_masses[j].values()) > 1 - 1e-9
    if full and view.has_data and not (view.slow or constant or has_holes(view.estimate)):
        points = view.estimate.schema.decode(x)
        with suppress(*FAILURES):
            curves += _nonparametric(view.estimate, points)
        with suppress(*FAILURES):
            found = intervals(view.estimate, points, seed=0)
            limits = band(found, scale) * scale.stretch(x)
    curves = [(style, label, y * scale.stretch(x)) for style, label, y in curves]

    tallest = draw_data(axes, view, j) if view.has_data else 0.0
    (_draw_curves if scale.levels is None else _draw_stems)(axes, scale.place(x), curves, limits)
    for place, point in enumerate(scale.points):
        _draw_point_mass(axes, view, j, point, place)
    for bound in scale.bounds:
        axes.axvline(bound, color=INK, linestyle=":", linewidth=1, label="Bound")
    # A pole, or a start that is far off, may leave the frame.
    own = curves[0][2]
    bulk = max(tallest, own.max() if scale.levels is not None else np.quantile(own, 0.97))
    highest = max(tallest, *(y.max() for *_, y in curves), 0 if limits is None else limits.max())
    axes.set_ylim(0, 1.06 * min(highest, 1.5 * bulk) or 1)


@quiet
def band(found: Intervals, scale: Scale) -> Float[np.ndarray, "2 m"]:
    """Limits along a curve, with the steps and the noise of the draws smoothed out of them."""
    limits = np.array([found.lower, found.upper])
    if scale.kind != "continuous" or not found.value.size:
        return limits
    ratios = np.nan_to_num(np.log(limits / found.value)).clip(-7, 7)
    return found.value * np.exp(gaussian_filter1d(ratios, _BLUR, mode="nearest"))


def draw_survival(axes: Axes, view: View, j: int) -> None:
    """A censored column's chance of exceeding each value, beside its step curve."""
    scale, estimate = view.scales[j], view.estimate.marginal(j)
    x = scale.grid()
    cells = view.cells(j)
    if scale.kind == "count":  # A limit between two counts is marked at the one that was reached.
        cells = replace(cells, lower=np.floor(cells.lower))
    draw_steps(axes, cells, view.steps[j], *view.reached(j))
    steps = "default" if scale.levels is None else "steps-post"
    axes.plot(x, estimate.sf(x), color=BLUE, linewidth=2, drawstyle=steps, label=_title(estimate))
    with suppress(*FAILURES):
        if not needs_refits(estimate):
            found = intervals(estimate, x, seed=0, of="sf")
            style: Style = {"step": None if scale.levels is None else "post", **_BAND}
            axes.fill_between(x, *band(found, scale), **style)
    axes.set(ylabel="chance of a greater value", ylim=(0, 1.03))


def height_label(scale: Scale) -> str:
    """What the height of a column's panel measures."""
    if scale.log:
        return "probability per factor of 10"
    return "density" if scale.kind == "continuous" else "probability"


def _title(estimate: Estimate) -> str:
    if not isinstance(estimate, KernelEstimate):
        return "Estimate"
    return f"Estimate ({'non' if estimate.start is None else 'semi'}parametric)"


def _parametric(view: View, j: int, x: Vector) -> list[Curve]:
    start = view.estimate.start
    if start is None or start.kinds[j] is None:
        return []
    y = np.exp(start.marginal([j]).logpdf(x[:, None]))
    y = y * (1 - sum(view.point_masses[j].values()))
    alone = len(start.kinds) == 1
    return [(1, f"Parametric ({plain(start.name)})" if alone else "Parametric", y)]


def _nonparametric(estimate: Estimate, points: ArrayLike) -> list[Curve]:
    """The estimate's kernel without a start, unless that is the estimate itself."""
    if not isinstance(estimate, Average | KernelEstimate):
        return []
    part = kernel_part(estimate)
    if part.start is not None:
        problem = pose(part.data, part.problem.kernel, None)
        bandwidth: Bandwidth = part.typical_bandwidths
        if part is not estimate:
            bandwidth = reference_bandwidths(problem)
        elif part.selector is None:
            bandwidth = part.bandwidths if part.matrix is None else part.matrix
        elif len(problem.data) <= _RESELECTED_ROWS:
            bandwidth = part.selector
        # This fit is the figure's, so its warnings would only puzzle.
        with warnings.catch_warnings(action="ignore", category=BayesOrthantWarning):
            plain_fit = fit_named(part.data, problem, bandwidth, "auto")
        part = replace(plain_fit, normalize=part.normalize)
    return [] if part is estimate else [(2, "Nonparametric", part.pdf(points))]


def draw_data(axes: Axes, view: View, j: int) -> float:
    """The histogram or bars; returns the height of the tallest."""
    scale, steps = view.scales[j], view.steps[j]
    exact, masses = steps.lower == steps.upper, view.reached(j)[0] * steps.masses
    counted = exact & ~np.isin(steps.lower, scale.points)
    heights = np.histogram(scale.place(steps.lower), scale.edges, weights=masses * counted)[0]
    # The mass of an interval is spread evenly over it.
    spread = Steps(steps.lower[~exact], steps.upper[~exact], masses[~exact])
    heights = (heights - np.diff(np.interp(scale.edges, *corners(spread, scale.high)))).clip(0)
    style: Style = {"color": PALE, "edgecolor": "white", "linewidth": 0.4, "label": "Data"}
    if scale.levels is not None:
        axes.bar(scale.edges[:-1] + 0.5, heights, 0.85, **style)
    else:
        heights = heights / np.diff(scale.even(scale.edges))
        axes.bar(scale.edges[:-1], heights, np.diff(scale.edges), align="edge", **style)
    return float(heights.max())


def _draw_curves(axes: Axes, x: Vector, curves: list[Curve], limits: Limits) -> None:
    for style, label, y in curves:
        width, layer = (2.0, 3) if style == 0 else (1.4, 2)
        axes.plot(x, y, label=label, linewidth=width, zorder=layer, **line_style(style))
    if limits is not None:
        axes.fill_between(x, *limits, **_BAND)


def _draw_stems(axes: Axes, x: Vector, curves: list[Curve], limits: Limits) -> None:
    size = float(np.clip(axes.get_position().width * axes.figure.bbox.width / len(x) / 3, 2, 6))
    for style, label, y in curves:
        look: Style = line_style(style, marker=True)
        look.update(linestyle="none", markersize=size)
        look.update({"markerfacecolor": "none"} if style else {"zorder": 3})
        axes.plot(x + (0, 0.25, -0.25)[style], y, label=label, **look)
    axes.vlines(x, 0, curves[0][2], color=BLUE, linewidth=0.8)
    if limits is not None:
        axes.vlines(x, *limits, color=BLUE, alpha=0.3, linewidth=size, label=_INTERVAL)


def _draw_point_mass(axes: Axes, view: View, j: int, point: float, place: int) -> None:
    """A stem, whose share of the frame's height is the value's probability."""
    scale, frame = view.scales[j], axes.get_xaxis_transform()
    at, mass = float(scale.place(np.array([point]))[0]), view.point_masses[j].get(point)
    colour, label = BLUE, "Point mass at 0" if scale.points == (0,) else "Point mass"
    if mass is None and scale.kind == "count":
        mass = view.density(j, np.zeros(1))[0]
    elif mass is None:
        mass = np.average(view.sample.values[:, j] == 0, weights=view.sample.weights)
        colour, label = GREY, "Share of zeros in the data"
    axes.plot([at, at], [0, mass], color=colour, linewidth=2.5, transform=frame, zorder=4)
    axes.plot(at, mass, "D", color=colour, transform=frame, label=label, zorder=4, clip_on=False)
    if len(scale.points) <= _MOST_LABELS:
        on_right = at > scale.spaced(3)[1]
        axes.annotate(
            f"P({point:,.10g}) = {mass:.{2 if mass < 0.99 else 4}g}",
            (at, 1),
            (-7 if on_right else 7, -9 - 11 * place),
            xycoords=frame,
            textcoords="offset points",
            horizontalalignment="right" if on_right else "left",
            fontsize=8,
            bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
            zorder=5,
        )


def corners(steps: Steps, end: float) -> tuple[Vector, Vector]:
    """The survival curve from 0 to `end`. It crosses an interval of unknown place in a line."""
    known = steps.upper < np.inf
    after = 1 - np.cumsum(steps.masses[known])
    x = np.column_stack([steps.lower[known], steps.upper[known]]).ravel()
    y = np.column_stack([after + steps.masses[known], after]).ravel()
    x, y = np.append(0, x), np.append(1, y)
    return np.append(x, max(end, x[-1])), np.append(y, y[-1]).clip(0)


def draw_steps(
    axes: Axes, cells: Cells, steps: Steps, reached: float = 1.0, beyond: float = 0.0
) -> None:
    """The step curve, with a tick where a row was last seen.

    The steps are conditional on a window, which has the chance `reached`, with `beyond` above it.
    """
    counted, open_ended = cells.weights > 0, cells.upper == np.inf
    x, y = corners(steps, cells.lower[counted].max())
    x = x.clip(cells.entry[counted].min())
    some = np.unique(np.linspace(0, len(x) - 1, 2 * _MOST_STEPS).round().astype(int))
    name = (
        "Kaplan–Meier" if (cells.exact | open_ended).all() and cells.cutoff is None else "Turnbull"
    )
    axes.plot(x[some], beyond + reached * y[some], color=GREY, linewidth=1.3, label=name)
    if 0 < len(marks := np.unique(cells.lower[open_ended & counted])) <= _MOST_MARKS:
        axes.plot(
            marks, beyond + reached * steps.sf(marks), "|", color=GREY, ms=7, label="Censored"
        )
