"""Figures of a diagnosis, a bandwidth check and an index table."""

import numpy as np
from jaxtyping import Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_orthant.analyses.diagnostic.diagnosis import PAPER_LIMIT, Diagnosis
from bayes_orthant.analyses.variability.table import Indexes
from bayes_orthant.plots.scales import dots, log_axis, scale_of
from bayes_orthant.plots.style import BLUE, GREY, INK, PALE, RED, Sheet, plain
from bayes_orthant.posterior.check import BandwidthCheck

_MOST_TICKS = 12
_FARTHEST = 1e4  # where an infinite log weight is drawn, at most


def plot_diagnosis(diagnosis: Diagnosis) -> Figure:
    """The log weight against each column, with the simultaneous band and the paper's limits."""
    data, rng = diagnosis.data, np.random.default_rng(0)
    d, rows = len(data.schema.names), _thinned(diagnosis, rng)
    y, band, outside = diagnosis.log_weight[rows], diagnosis.band[rows], diagnosis.outside[rows]
    finite = np.append(y[np.isfinite(y)], [-PAPER_LIMIT, PAPER_LIMIT]).clip(-_FARTHEST, _FARTHEST)
    low, high = 1.25 * finite.min(), 1.25 * finite.max()
    y, band = y.clip(0.95 * low, 0.95 * high), band.clip(low, high)
    size = float(np.clip(45 / np.sqrt(len(rows)), 2, 4.5))

    sheet = Sheet.of(d)
    for j, axes in enumerate(sheet.panels):
        scale = scale_of(data, j, cut=False)
        x = scale.place(data.values[rows, j], rng if d > 1 else None)
        label = "95% band, simultaneous"
        # In several columns neighbours along one axis have limits of their own.
        width = 1.5 * size if d == 1 else size
        axes.vlines(x, *band.T, color=PALE, linewidth=width, label=label, zorder=0)
        if d == 1 and scale.levels is None:
            order = np.argsort(x)[np.sort(data.values[rows, 0]) > 0]
            axes.fill_between(x[order], *band[order].T, color=PALE, linewidth=0, zorder=0)
        axes.axhline(0, color=GREY, linewidth=0.7)
        for limit in (-PAPER_LIMIT, PAPER_LIMIT):
            axes.axhline(limit, color=INK, linestyle="--", linewidth=1, label="The paper's ±1.96")
        axes.plot(
            x[~outside], y[~outside], "o", color=BLUE, ms=size, mew=0, label="Inside the band"
        )
        axes.plot(x[outside], y[outside], "x", color=RED, ms=size + 1.5, label="Outside the band")
        if high - low > 20:
            axes.set_yscale("symlog", linthresh=2, linscale=1.5)
            axes.yaxis.set_major_formatter("{x:g}")
        scale.apply(axes, ticks=7 if d == 1 else 4)
        axes.set_ylim(low, high)
    sheet.figure.supylabel("log weight", fontsize=10)
    notes = [
        f"Verdict: {diagnosis.verdict} (p = {diagnosis.p_value:.2g}); by the paper: "
        f"{diagnosis.paper_verdict}, {diagnosis.percent_inside:.1f}% within ±1.96",
        f"Above 0: more data than the start expects ({plain(diagnosis.start.name, 56)})",
    ]
    if len(rows) < np.count_nonzero(data.weights):
        notes.append(f"{len(rows):,} of {np.count_nonzero(data.weights):,} rows, with the extremes")
    return sheet.finish(notes, d)


def _thinned(diagnosis: Diagnosis, rng: np.random.Generator) -> Int[np.ndarray, " dots"]:
    """The usual dots, the extremes of each column, and some rows that are outside the band."""
    rows = np.flatnonzero(diagnosis.data.weights)
    order = np.argsort([diagnosis.log_weight[rows], *diagnosis.data.values[rows].T], axis=1)
    ends = rows[np.append(order[:, :10], order[:, -10:])]
    outside = rng.permutation(np.flatnonzero(diagnosis.outside))[:20]
    return np.unique(np.concatenate([dots(diagnosis.data), ends, outside]))


def plot_check(check: BandwidthCheck) -> Figure:
    """Each bandwidth's interval from NUTS, with its three means; then the draws' ranks."""
    names = list(dict.fromkeys(check.table["column"]))
    sheet = Sheet.of(len(names), more=1)
    for name, axes in zip(names, sheet.panels[:-1], strict=False):
        table = check.table[check.table["column"] == name].sort_values("exact")
        x = np.arange(len(table))
        ends = np.transpose([np.quantile(check.series(row), [0.025, 0.975]) for row in table.index])
        size = float(np.clip(25 / np.sqrt(len(table)), 2.5, 7))
        axes.vlines(
            x, *ends, color=BLUE, alpha=0.45, linewidth=size / 3, label="NUTS, 95% interval"
        )
        axes.plot(x, table["mcmc"], "o", color=BLUE, ms=0.7 * size, label="NUTS mean")
        axes.plot(x, table["exact"], "_", color=INK, ms=2 * size, label="Exact mean")
        if check.closed_form_error > 0:
            closed = table["closed_form"]
            axes.plot(x, closed, "s", color=RED, mfc="none", ms=1.2 * size, label="Closed form")
        if ends.max() > 10 * ends.min() > 0:
            log_axis(axes, "y", ends.min(), ends.max())
        rows = table["observation"].astype(str).tolist() if len(table) <= _MOST_TICKS else []
        upright = sum(map(len, rows)) > 20
        axes.set_xticks(x[: len(rows)], rows, rotation=90 if upright else 0)
        axes.set_xlim(-0.7, len(table) - 0.3)
        axes.set_title(plain(name, 28), fontsize=10)
        axes.set_xlabel("rows, in order of bandwidth" if rows != ["all"] else "")
        axes.set_ylabel("bandwidth")
    _draw_ranks(sheet.panels[-1], check)
    return sheet.finish(
        repr(check).splitlines()[0].replace("; the band", "\nThe band").splitlines(), len(names)
    )


def _draw_ranks(axes: Axes, check: BandwidthCheck) -> None:
    """A curve for each bandwidth: its ranks' distribution less the uniform, in standard errors."""
    levels, scores, limit = check.ranks.columns.to_numpy(), check.ranks.to_numpy(), check.rank_limit
    outside = abs(scores).max(axis=1) >= limit
    axes.axhspan(-limit, limit, color=PALE, alpha=0.6, linewidth=0, label="Simultaneous band")
    axes.axhline(0, color=GREY, linewidth=0.7)
    for rows, color, dashes, label in (
        (~outside, BLUE, "-", "Ranks inside the band"),
        (outside, RED, "--", "Ranks that leave it"),
    ):
        if rows.any():
            alpha = float(np.clip(3 / np.sqrt(rows.sum()), 0.15, 1))
            lines = axes.plot(levels, scores[rows].T, dashes, color=color, lw=0.9, alpha=alpha)
            lines[0].set(label=label, alpha=1)
    reach = 1.15 * max(limit, abs(scores).max())
    axes.set(xlim=(0, 1), ylim=(-reach, reach), xlabel="level of the exact posterior")
    axes.set_title("Excess of draws below, in s.e.", fontsize=10)


def plot_indexes(indexes: Indexes) -> Figure:
    """Each index and its interval on its own axis, with its value at the reference."""
    sheet = Sheet.grid((7.0, 3.8), 3, 2)
    places = ("GDI", "GVI", "MDI", "MVI", "RDI", "RVI")
    for name, axes in zip(places, sheet.panels, strict=True):
        row = indexes.table.loc[name]
        interval = f"{100 * indexes.level:g}% interval"
        axes.plot([row["lower"], row["upper"]], [0, 0], color=BLUE, lw=2.5, label=interval)
        axes.plot(row["estimate"], 0, "o", color=BLUE, markersize=8, label="Estimate")
        axes.plot([row["reference"]] * 2, [-1, 1], "--", color=INK, lw=1.2, label="Reference")
        axes.set_title(f"{name} = {row['estimate']:.4g}: {row['reading']}", fontsize=10, loc="left")
        axes.set_yticks([])
        axes.locator_params("x", nbins=5)
        axes.spines["left"].set_visible(False)
    columns = plain(", ".join(indexes.columns), 80)
    return sheet.finish([f"Indexes of {columns}", f"Reference: {plain(indexes.reference, 100)}"])
