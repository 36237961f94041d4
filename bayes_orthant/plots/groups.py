"""Estimates side by side on one scale, and the panels in which a tail or a hazard can be read."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_orthant.analyses.uncertainty.answers import Groups, Scope, as_groups, numeric_columns
from bayes_orthant.analyses.uncertainty.draws import needs_refits
from bayes_orthant.analyses.uncertainty.intervals import hazard_of, intervals
from bayes_orthant.data.censored import Censored
from bayes_orthant.data.sample import Sample
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.numerics.arrays import FAILURES
from bayes_orthant.plots.margins import band, corners, height_label
from bayes_orthant.plots.scales import Scale, Vector, log_axis, scale_of
from bayes_orthant.plots.style import GREY, MOST_COLUMNS, Sheet, Style, line_style, plain
from bayes_orthant.plots.view import View

_MOST_BANDS, _MOST_DOTS = 4, 150
_DRAWS = 399  # so that the bands' edges are smooth


def plot_groups(given: Mapping[object, object], axes: Sequence[Axes] = ()) -> Figure:
    """Their densities and tails; for lifetimes, their survival and hazard."""
    groups = as_groups(given)
    if len(columns := next(iter(groups.values())).columns) > 1:
        raise OptionError(f"Groups are plotted by column. Give each marginal({columns[0]!r}).")
    return column_figure(groups, 0, axes)


def column_figure(
    groups: Groups, j: int, given: Sequence[Axes] = (), densities: bool = True
) -> Figure:
    """One column of each group."""
    column = _Column({name: est.marginal(j) for name, est in groups.items()})
    panels = [column.densities, column.tails] if densities else [column.tails]
    if column.scope.reach < np.inf:
        panels = [column.survivals, column.hazards]
    sheet = Sheet.of(len(panels), given, (10, 4.3) if len(panels) > 1 else (7, 4.3))
    for panel, axes in zip(panels, sheet.panels, strict=False):
        panel(axes)
    scope = column.scope
    window = f"Of the values from {scope.entry:g} to {scope.cutoff:g}" * scope.is_conditional
    return sheet.finish([window, *column.notes])


def tails_figure(est: Estimate) -> Figure:
    """The tail of each of a table's columns of numbers."""
    numeric = numeric_columns(est)
    sheet = Sheet.of(len(numeric))
    for j, axes in zip(numeric[:MOST_COLUMNS], sheet.panels, strict=True):
        _Column({"": est.marginal(j)}, has_bands=False).tails(axes)
    return sheet.finish([], len(numeric))


@dataclass(frozen=True, eq=False)
class _Column:
    """Estimates of one column. A lone one has the name ""."""

    groups: Groups
    has_bands: bool = True

    @cached_property
    def scope(self) -> Scope:
        return Scope.of(list(self.groups.values()))

    @cached_property
    def views(self) -> list[View]:
        return list(map(View, self.groups.values()))

    @cached_property
    def pooled(self) -> Sample:
        """All groups' rows, for one scale. Each group weighs the same."""
        cells = [view.cells(0) for view in self.views]
        size = np.mean([own.weights.sum() for own in cells])
        weights = np.concatenate([own.weights * size / own.weights.sum() for own in cells])
        ends = (np.concatenate([getattr(own, end) for own in cells]) for end in ("lower", "upper"))
        schema = self.views[0].sample.schema
        if len({est.columns for est in self.groups.values()}) > 1:
            schema = replace(schema, names=("value",))
        return Sample(schema, Censored(*ends).column().values[:, None], weights)

    @cached_property
    def scale(self) -> Scale:
        masses = {point for view in self.views for point in view.point_masses[0]}
        is_heavy = any(view.scales[0].log for view in self.views)
        return scale_of(self.pooled, 0, masses, cut=False, log=is_heavy)

    @cached_property
    def notes(self) -> list[str]:
        if len(self.groups) > _MOST_BANDS:
            return [f"Intervals are left out for over {_MOST_BANDS} groups"]
        return []

    def densities(self, axes: Axes) -> None:
        scale = scale_of(self.pooled, 0, self.scale.points, log=self.scale.log)
        x, highest = scale.grid(), 0.0
        for k, (name, view) in enumerate(zip(self.groups, self.views, strict=True)):
            y = view.density(0, x) * scale.stretch(x)
            look = line_style(k, marker=scale.levels is not None)
            axes.plot(x, y, linewidth=2 if scale.levels is None else 1, label=plain(name), **look)
            highest = max(highest, min(y.max(), 3 * np.quantile(y, 0.97)))  # A pole may leave.
            for point, mass in view.point_masses[0].items():
                label = f"{plain(name, 20)}: P({point:,.10g}) = {mass:.2g}"
                at, frame = scale.place(np.array([point])), axes.get_xaxis_transform()
                style: Style = {"color": look["color"], "transform": frame, "clip_on": False}
                axes.plot(at, [mass], "D", label=label, **style)
        axes.set(ylabel=height_label(scale), ylim=(0, 1.06 * highest or 1))
        scale.apply(axes, ticks=5)
        self.notes.append(scale.note)

    def tails(self, axes: Axes) -> None:
        """Survival on a log scale, down to a tenth of one row."""
        scale = replace(self.scale, zero=None)
        for k, view in enumerate(self.views):
            if view.has_data:
                steps = self.scope.steps(view.estimate)
                # Each step is drawn halfway down, so that the largest value has a place.
                y = np.cumsum(steps.masses[::-1])[::-1] - steps.masses / 2
                y = y - steps.masses / 2 if scale.kind == "count" else y
                ranks = np.geomspace(1, len(y), _MOST_DOTS).round().astype(int)
                some = len(y) - np.unique(ranks)
                some = some[(steps.lower == steps.upper)[some] & (y[some] > 1e-12)]
                axes.plot(steps.upper[some], y[some], "o", ms=3, mew=0, **self._data_style(k))
        self._curves(axes, scale, self.scope.survival)
        axes.plot([], [], "o", color=GREY, ms=3, mew=0, label="Data")
        least = 0.1 / max(view.sample.size for view in self.views)
        log_axis(axes, "y", least, 1)
        axes.set(ylabel="chance of a greater value", ylim=(least, 1.2))
        scale.apply(axes, ticks=5)

    def survivals(self, axes: Axes) -> None:
        scale = replace(self.scale, zero=None)
        for k, view in enumerate(self.views):
            x, y = corners(self.scope.steps(view.estimate), view.cells(0).lower.max())
            axes.plot(x.clip(max(self.scope.entry, scale.low)), y, lw=1, **self._data_style(k))
        self._curves(axes, scale, self.scope.survival)
        axes.plot([], [], color=GREY, linewidth=1, label="The data's own curve")
        axes.set(ylabel="survival: chance of a greater value", ylim=(0, 1.03))
        scale.apply(axes, ticks=5)

    def hazards(self, axes: Axes) -> None:
        scale = replace(self.scale, zero=None)
        rates = self._curves(axes, scale, lambda law, t: hazard_of(t, law))
        top = max(np.quantile(rate[rate < np.inf], 0.95) for rate in rates)
        axes.set(ylabel="hazard: events per unit, among those at risk", ylim=(0, 2 * top or 1))
        scale.apply(axes, ticks=5)

    def _data_style(self, k: int) -> Style:
        return {"color": GREY if len(self.groups) == 1 else line_style(k)["color"], "alpha": 0.7}

    def _curves(
        self, axes: Axes, scale: Scale, function: Callable[[Estimate, Vector], Vector]
    ) -> list[Vector]:
        """Each group's curve in its band, as far as its follow-up goes."""
        curves, steps = [], None if scale.levels is None else "post"
        for k, (name, est) in enumerate(self.groups.items()):
            x, look = scale.grid(), line_style(k)
            x = x[(x >= self.scope.entry) & (x <= Scope.of([est]).reach)]
            curves.append(function(est, x))
            look |= {"drawstyle": "steps-post" if steps else "default", "linewidth": 2}
            axes.plot(x, curves[-1], label=plain(name) or "Estimate", **look)
            if self.has_bands and len(self.groups) <= _MOST_BANDS and not needs_refits(est):
                with suppress(*FAILURES):
                    of = partial(lambda x, law: function(law, x), x)
                    found = intervals(est, of=of, replicates=_DRAWS, seed=0)
                    shade: Style = {"color": look["color"], "alpha": 0.14, "lw": 0, "step": steps}
                    axes.fill_between(x, *band(found, scale), **shade)
        # The legend names the groups first, and then in grey what they all have.
        if axes.collections:
            axes.fill_between([], [], color=GREY, alpha=0.2, lw=0, label="95% interval, pointwise")
        return curves
