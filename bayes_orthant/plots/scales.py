"""How one column is laid along an axis: its range, its bins and its ticks."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Int
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from bayes_orthant.analyses.diagnostic.null import subsample
from bayes_orthant.data.rows import tally
from bayes_orthant.data.sample import Sample
from bayes_orthant.numerics.axis import Vector
from bayes_orthant.plots.style import Style, plain

_CURVE_POINTS, _MOST_DOTS = 240, 1500
_MOST_BARS, _MOST_CATEGORIES, _MOST_BINS = 80, 30, 60
_HEAVY = 20  # how many times further from the least value the 99% point lies than the median


@dataclass(frozen=True, eq=False)
class Scale:
    """One column's axis.

    Attributes:
        low, high: the range shown, without the place of a zero that is set apart.
        edges: the histogram's bins.
        levels: the counts or category codes that get a bar each; None where a curve is drawn.
        labels: of those categories.
        zero: where on the axis exact zeros are drawn, if they are set apart.
        points: the values whose probability is drawn as a stem, and not in the histogram.
        bounds: those limits of the values that are drawn as lines.
        note: what the range leaves out.
    """

    name: str
    kind: str
    low: float
    high: float
    edges: Vector
    log: bool = False
    levels: Vector | None = None
    labels: tuple[str, ...] | None = None
    zero: float | None = None
    note: str = ""
    points: tuple[float, ...] = ()
    bounds: tuple[float, ...] = ()

    def even(self, x: Vector) -> Vector:
        """Positions in the coordinate that is uniform on the page."""
        return np.log10(x) if self.log else x

    def spaced(self, count: int) -> Vector:
        """Positions that are evenly spaced on the page, over the range."""
        return (np.geomspace if self.log else np.linspace)(self.low, self.high, count)

    def grid(self) -> Vector:
        """The values at which a curve or bars are drawn."""
        if self.levels is not None:
            return self.levels
        x = centres(self.spaced(_CURVE_POINTS + 1))
        least = 0 if self.zero is None else 1
        return np.unique(np.rint(x).clip(least)) if self.kind == "count" else x

    def stretch(self, x: Vector) -> Vector:
        """The factor that turns a density in x into one in `even(x)`."""
        return x * np.log(10) if self.log else np.ones_like(x)

    def place(self, x: Vector, jitter: np.random.Generator | None = None) -> Vector:
        """Where values are drawn; NaN for a category that is not shown."""
        if self.labels is not None and self.levels is not None:
            places = np.full(int(max(x.max(initial=0), self.levels.max())) + 1, np.nan)
            places[self.levels.astype(int)] = np.arange(len(self.levels))
            x = places[x.astype(int)]
        if self.levels is not None and jitter is not None:
            return x + jitter.uniform(-0.3, 0.3, len(x))
        return x if self.zero is None else np.where(x == 0, self.zero, x)

    def apply(self, axes: Axes, which: Literal["x", "y"] = "x", ticks: int = 7) -> None:
        """Set one axis's scale, limits, ticks and label."""
        axis = axes.xaxis if which == "x" else axes.yaxis
        low = self.low if self.zero is None else self.zero
        if self.log:
            log_axis(axes, which, self.low, self.high, ticks, self.zero)
        if self.zero is not None:
            low = low * (low / self.low) ** 0.6 if self.log else low - 0.03 * (self.high - low)
        axes.set(**{f"{which}lim": (low, self.high)})
        axis.set_label_text(plain(self.name, 9 * ticks if which == "x" else 6 * ticks))
        if self.labels is not None:
            every = -(-len(self.labels) // (5 * ticks))
            shown = [plain(label, 3 * ticks) for label in self.labels[::every]]
            slanted = which == "x" and len(shown) * max(map(len, shown)) > ticks * (ticks + 4)
            slant: Style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
            axis.set_ticks(np.arange(len(self.labels))[::every], shown, **slant if slanted else {})
        elif not self.log:
            whole = self.kind == "count"
            axis.set_major_locator(MaxNLocator(ticks + 1, steps=[1, 2, 5, 10], integer=whole))


def log_axis(
    axes: Axes, which: str, low: float, high: float, ticks: int = 5, zero: float | None = None
) -> None:
    """Make an axis logarithmic, with about `ticks` plain numbers, and with 0 drawn at `zero`."""
    axes.set(**{f"{which}scale": "log"})
    axis, decades = axes.xaxis if which == "x" else axes.yaxis, np.log10(high / low)
    subs = (1, 2, 5) if 3 * decades <= ticks + 1 else (1, 3) if 2 * decades <= ticks else (1,)
    found = np.asarray(LogLocator(subs=subs, numticks=ticks + 2).tick_values(low, high))
    found = found[(found >= low) & (found <= high)]
    if zero is not None or 2 * decades > ticks:  # They would crowd, and are slow to draw.
        axis.set_ticks([], minor=True)
    if zero is not None:
        found = np.append(zero, found[found > low * 10 ** (decades / ticks / 3)])
    axis.set_ticks(found)
    axis.set_major_formatter(lambda x, _: "0" if x == zero else f"{x:g}")
    axis.set_minor_formatter(NullFormatter())


def centres(edges: Vector) -> Vector:
    return edges[:-1] + np.diff(edges) / 2


def dots(sample: Sample) -> Int[np.ndarray, " dots"]:
    """The rows to draw as dots: each observation's, or a seeded random part of many."""
    if max(sample.size, len(sample.values)) <= _MOST_DOTS and (sample.weights % 1).any():
        return np.flatnonzero(sample.weights)
    return subsample(sample.weights, _MOST_DOTS, np.random.default_rng(0))


def scale_of(
    sample: Sample,
    j: int,
    masses: Collection[float] = (),
    bounds: tuple[float, float] = (0, np.inf),
    cut: bool = True,
    log: bool = False,
) -> Scale:
    """The axis for a column. Heavy tails get a log axis; if `cut`, stray values are left off.

    `masses` are the places of the estimate's point masses, and `bounds` the ends of its support.
    With `log`, the tail counts as heavy.
    """
    name, kind, labels = sample.schema.names[j], sample.schema.kinds[j], sample.schema.categories[j]
    values, counts = _values(sample, j)
    if labels is not None:
        totals = np.bincount(values.astype(int), counts, len(labels))
        codes = np.sort(np.argsort(-totals, kind="stable")[:_MOST_CATEGORIES])
        shown, k = tuple(str(labels[code]) for code in codes), len(codes)
        note = f"the {k} commonest of {len(labels):,} categories" if k < len(labels) else ""
        edges = np.arange(k + 1) - 0.5
        return Scale(name, kind, -0.6, k - 0.4, edges, levels=codes * 1.0, labels=shown, note=note)

    if kind == "count":
        low, high, note = _range(values, counts, cut, log=False)
        if high - low < _MOST_BARS:
            levels = np.arange(0 if low <= 3 else low - 1, high + 2)
            edges = np.append(levels, levels[-1] + 1) - 0.5
            return Scale(name, kind, edges[0] - 0.1, edges[-1], edges, levels=levels, note=note)
    positive = values > 0
    log = bool(positive.sum() > 3 and (log or _is_heavy(values[positive], counts[positive])))
    # In a histogram of counts, zero would be lost among its neighbours.
    apart = 0 in masses or (values[0] == 0 and (log or kind == "count"))
    points = tuple(sorted({*masses, 0.0} if apart else masses))
    if (smooth := ~np.isin(values, points)).any():
        values, counts = values[smooth], counts[smooth]
    low, high, note = _range(values, counts, cut, log)
    stated, step = sample.recording[j].stated, sample.recording[j].step * (len(values) > 1)
    step = 1.0 if kind == "count" else step
    edges = _bins(values, counts, low, high, step, log)
    if not log and (stated.lower[~stated.exact] == 0).any():
        edges = np.union1d(0, edges)
    edges = np.unique(edges.clip(*bounds))
    # The axis takes in the point masses, and the bounds that are not far from the data.
    reach = (
        (edges[0] / 3, 3 * edges[-1]) if log else edges[[0, -1]] + np.ptp(edges) * np.array([-1, 1])
    )
    near = tuple(bound for bound in bounds if bound > 0 and reach[0] <= bound <= reach[1])
    covered = [*edges, *near, *(point for point in points if point > 0)]
    low, high = min(covered), max(covered)
    if log:
        margin = (high / low) ** 0.05
        low, high = low / margin, high * margin
    else:
        margin = 0.08 * (high - low)
        low, high = 0 if apart or low < 3 * margin else low - margin, high + margin
    zero = (low / (high / low) ** 0.06 if log else 0.0) if apart else None
    return Scale(
        name, kind, low, high, edges, log, zero=zero, note=note, points=points, bounds=near
    )


def _values(sample: Sample, j: int) -> tuple[Vector, Vector]:
    """The distinct values that the axis must show, and their frequencies."""
    # A cell counts half at each end; an open end is replaced by the row's stand-in.
    cells = sample.cells(j)
    ends, is_seen = np.array([cells.lower, cells.upper]), (cells.lower > 0) | (cells.upper < np.inf)
    ends = np.where((ends > 0) & (ends < np.inf), ends, sample.values[:, j])
    ends = np.floor(ends) if sample.schema.kinds[j] == "count" else ends
    return tally(ends.ravel(), np.tile(sample.weights * is_seen / 2, 2))


def quantiles(values: Vector, counts: Vector, *levels: float) -> Vector:
    return np.quantile(values, levels, weights=counts, method="inverted_cdf")


def _tail(counts: Vector) -> float:
    """The share of the data that may be strays: 1%, or one observation of a small sample."""
    return float(np.clip(1.5 / counts.sum(), 0.01, 0.25))


def _is_heavy(values: Vector, counts: Vector) -> bool:
    median, top = quantiles(values, counts, 0.5, 1 - _tail(counts))
    return bool(top - values[0] > _HEAVY * (median - values[0]) and top > _HEAVY * values[0])


def _range(values: Vector, counts: Vector, cut: bool, log: bool) -> tuple[float, float, str]:
    """The least and greatest value shown, and a phrase for those that lie far from the rest."""
    even = np.log(values) if log else values
    bottom, top = quantiles(even, counts, _tail(counts), 1 - _tail(counts))
    reach = (top - bottom) * (0.6 if counts.sum() > 150 and not log else 3)
    near = (even >= bottom - reach) & (even <= top + reach)
    few_whole = values[-1] - values[0] <= 20 and not (values % 1).any()
    if near.all() or not cut or not reach or few_whole:
        return values[0], values[-1], ""
    beyond = values[-1] if not near[-1] else values[0]
    note = f"{counts[~near].sum():,.0f} of {counts.sum():,.0f} values lie off the axis"
    return values[near][0], values[near][-1], f"{note}, out to {beyond:.4g}"


def _bins(
    values: Vector, counts: Vector, low: float, high: float, step: float, log: bool
) -> Vector:
    """Bins of Freedman and Diaconis's width, with edges halfway between the rounded values."""
    if low == high:
        return np.array([0.9, 1.1]) * low if low else np.array([0.0, 1.0])
    even = np.log if log else np.asarray
    span, spread = even(high) - even(low), np.ptp(even(quantiles(values, counts, 0.25, 0.75)))
    wanted = span / (2 * spread) * np.cbrt(counts.sum()) if spread else _MOST_BINS
    count = int(np.clip(wanted, min(np.sqrt(counts.sum()) + 2, 15), _MOST_BINS))
    if log:
        edges = np.geomspace(low, high, count + 1)
        if not step or low < step / 2:
            return edges
        inner = low + step * (np.unique(np.ceil((edges[1:] - low) / step + 1e-6)) - 0.5)
        return np.append(low - step / 2, inner)
    first = low - step / 2
    if not step and low < span / count:
        first = 0.0
    width = (high + step / 2 - first) / count
    width = step * max(round(width / step), 1) if step else width * (1 + 1e-9)
    edges = first + width * np.arange((high - first) // width + 2)
    return edges.clip(0) if low else edges
