"""The paper's two comparisons of kernels, and the two figures of its section 5."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import bayes_orthant as bo
from paper_repro.kernel_table import KERNELS, density
from paper_repro.tables import JOINT, PUMPS, SINGLE, diagnosis, estimate

LABELS = {"X1": "X1: failure time (months)", "X2": "X2: distance (km)", "X3": "X3: volume (m³)"}
# Okabe and Ito's colours, with dashes that tell the curves apart in grey too.
COLOURS = ("#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
DASHES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (3, 1)), (0, (1, 2)))


def kernels(x: float, end: float) -> Figure:
    """The eight kernels at the target x, for h = 0.1 and 0.4."""
    figure, u = Figure((10, 4.2), layout="constrained"), np.linspace(1e-4, end, 600)
    for axes, h in zip(figure.subplots(1, 2), (0.1, 0.4), strict=True):
        for label, colour, dashes in zip(KERNELS, COLOURS, DASHES, strict=True):
            values = density(label, u, x, h)
            if values.any():
                axes.plot(u, values, color=colour, linestyle=dashes, label=label)
            else:
                axes.plot([], [], " ", label=f"{label}: undefined")
        axes.axvline(x, color="0.8", linewidth=0.8, zorder=0)
        axes.set(title=f"x = {x}, h = {h}", xlabel="u", ylabel="K(u)", xlim=(0, end), ylim=0)
        axes.legend(frameon=False, handlelength=3.5)
    return figure


def univariate() -> Figure:
    """Each column's histogram and four estimates, beside its diagnostic."""
    figure = Figure((10, 10), layout="constrained")
    for name, (left, right) in zip(SINGLE, figure.subplots(3, 2), strict=True):
        data = PUMPS[name].to_numpy(float)
        x = np.linspace(0, 1.1 * data.max(), 600)[1:]
        curves = {
            "nonparametric": estimate(name, None).pdf(x),
            "semiparametric": estimate(name).pdf(x),
            "exponential": bo.starts.Exponential.fit(data).frozen().pdf(x),
            "gamma": bo.starts.Gamma.fit(data).frozen().pdf(x),
        }
        left.hist(data, bins=12, density=True, color="0.88", edgecolor="white")
        for (label, values), colour, dashes in zip(curves.items(), COLOURS, DASHES, strict=False):
            left.plot(x, values, color=colour, linestyle=dashes, label=label)
        left.set(xlabel=LABELS[name], ylabel="density", xlim=0)
        left.legend(frameon=False)
        _log_weight(right, name, name)
    return figure


def projections() -> Figure:
    """The diagnostic of each pair and of the triple, along each of its columns."""
    figure = Figure((10, 11), layout="constrained")
    for columns, row in zip(JOINT, figure.subfigures(4), strict=True):
        names = columns.split()
        for name, axes in zip(names, row.subplots(1, len(names), sharey=True), strict=True):
            _log_weight(axes, columns, name)
    return figure


def _log_weight(axes: Axes, columns: str, along: str) -> None:
    found = diagnosis(columns)
    axes.axhspan(-1.96, 1.96, color="0.9")
    axes.axhline(0, color="0.5", linewidth=0.8)
    axes.plot(PUMPS[along], found.log_weight, "o", color=COLOURS[0], markersize=4)
    axes.set(xlabel=LABELS[along], ylabel="log weight")
    title = f"{columns.replace(' ', ', ')}: {found.percent_inside:.1f}% within ±1.96"
    axes.set_title(title, fontsize=10)


def figures() -> Iterator[tuple[str, Figure]]:
    """Every figure, with the name of its file."""
    yield "kernels-at-the-edge.png", kernels(0.3, 1.2)
    yield "kernels-inside.png", kernels(2.3, 6.0)
    yield "figure-5.1-univariate.png", univariate()
    yield "figure-5.2-projections.png", projections()
