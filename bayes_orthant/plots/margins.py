"""One column: its histogram or bars, under the estimate and the curves to compare it with."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from bayes_orthant.auto.average import Average
from bayes_orthant.bandwidth.limits import reference_bandwidths
from bayes_orthant.errors import BayesOrthantWarning
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.named import fit_named, pose
from bayes_orthant.estimate.parts import kernel_part
from bayes_orthant.numerics.arrays import FAILURES
from bayes_orthant.plots.scales import Scale, Vector
from bayes_orthant.plots.style import BLUE, GREY, PALE, Style, line_style, plain
from bayes_orthant.plots.view import View
from bayes_orthant.uncertainty.density import intervals

Limits: TypeAlias = Float[np.ndarray, "2 m"] | None
Curve = tuple[int, str, Vector]  # The number of its style, its label and its heights.

_RESELECTED_ROWS = 2000
_INTERVAL = "95% interval, pointwise"


def draw_margin(axes: Axes, view: View, j: int, full: bool = False) -> None:
    """Column j's data, estimate and start; if `full`, intervals and the kernel alone too."""
    scale = view.scales[j]
    x = scale.grid()
    curves = [(0, _title(view.estimate), view.density(j, x))]
    limits = None
    with suppress(*FAILURES):
        curves += _parametric(view, j, x)
    if full and view.has_data and not view.slow:
        points = view.estimate.schema.decode(x)
        with suppress(*FAILURES):
            curves += _nonparametric(view.estimate, points)
        with suppress(*FAILURES):
            found = intervals(view.estimate, points, seed=0)
            limits = np.array([found.lower, found.upper]) * scale.stretch(x)
    curves = [(style, label, y * scale.stretch(x)) for style, label, y in curves]

    tallest = _draw_data(axes, view, j) if view.has_data else 0.0
    (_draw_curves if scale.levels is None else _draw_stems)(axes, scale.place(x), curves, limits)
    if scale.zero is not None:
        _draw_zero(axes, view, j)
    # A pole, or a start that is far off, may leave the frame.
    own = curves[0][2]
    bulk = max(tallest, own.max() if scale.levels is not None else np.quantile(own, 0.97))
    highest = max(tallest, *(y.max() for *_, y in curves), 0 if limits is None else limits.max())
    axes.set_ylim(0, 1.06 * min(highest, 1.5 * bulk) or 1)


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
    start, data = view.estimate.start, view.estimate.data
    if start is None or start.kinds[j] is None:
        return []
    y = np.exp(start.marginal([j]).logpdf(x[:, None]))
    if view.estimate.atoms[j]:
        y = y * np.average(data.values[:, j] > 0, weights=data.weights)
    alone = len(start.kinds) == 1
    return [(1, f"Parametric ({plain(start.name)})" if alone else "Parametric", y)]


def _nonparametric(estimate: Estimate, points: ArrayLike) -> list[Curve]:
    """The estimate's kernel without a start, unless that is the estimate itself."""
    if not isinstance(estimate, Average | KernelEstimate):
        return []
    part = kernel_part(estimate)
    if part.start is not None:
        problem = pose(part.data, part.problem.kernel, None)
        bandwidth: object = part.typical_bandwidths
        if part is not estimate:
            bandwidth = reference_bandwidths(problem)
        elif part.selector is None:
            bandwidth = part.bandwidths
        elif len(problem.data) <= _RESELECTED_ROWS:
            bandwidth = part.selector
        # This fit is the figure's, so its warnings would only puzzle.
        with warnings.catch_warnings(action="ignore", category=BayesOrthantWarning):
            plain_fit = fit_named(part.data, problem, bandwidth, "auto")
        part = replace(plain_fit, normalize=part.normalize)
    return [] if part is estimate else [(2, "Nonparametric", part.pdf(points))]


def _draw_data(axes: Axes, view: View, j: int) -> float:
    """The histogram or bars; returns the height of the tallest."""
    scale, data = view.scales[j], view.sample
    values, weights = data.values[:, j], data.weights / data.size
    if scale.zero is not None:
        weights = weights * (values > 0)
    heights = np.histogram(scale.place(values), scale.edges, weights=weights)[0].clip(0)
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
        axes.fill_between(x, *limits, color=BLUE, alpha=0.16, linewidth=0, label=_INTERVAL)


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


def _draw_zero(axes: Axes, view: View, j: int) -> None:
    """Zeros as a stem, whose share of the frame's height is their probability."""
    at, frame = view.scales[j].zero or 0.0, axes.get_xaxis_transform()
    if view.estimate.atoms[j] or view.scales[j].kind == "count":
        mass, colour, label = view.density(j, np.zeros(1))[0], BLUE, "Point mass at 0"
    else:
        mass = np.average(view.sample.values[:, j] == 0, weights=view.sample.weights)
        colour, label = GREY, "Share of zeros in the data"
    axes.plot([at, at], [0, mass], color=colour, linewidth=2.5, transform=frame, zorder=4)
    axes.plot(at, mass, "D", color=colour, transform=frame, label=label, zorder=4, clip_on=False)
    axes.annotate(
        f"P(0) = {mass:.2g}" if mass < 0.99 else f"P(0) = {mass:.4g}",
        (at, 1),
        (7, -9),
        xycoords=frame,
        textcoords="offset points",
        fontsize=8,
        bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1},
        zorder=5,
    )
