"""The data of a censored column: Kaplan and Meier's or Turnbull's curve, and its histogram."""

import numpy as np
from matplotlib.axes import Axes

from bayes_orthant.data.cells import Cells
from bayes_orthant.data.turnbull import Steps
from bayes_orthant.plots.scales import Vector
from bayes_orthant.plots.style import GREY

_MOST_STEPS, _MOST_MARKS = 3000, 300


def corners(steps: Steps, end: float) -> tuple[Vector, Vector]:
    """The survival curve from 0 to `end`. It crosses an interval of unknown place in a line."""
    known = steps.upper < np.inf
    after = 1 - np.cumsum(steps.masses[known])
    x = np.column_stack([steps.lower[known], steps.upper[known]]).ravel()
    y = np.column_stack([after + steps.masses[known], after]).ravel()
    x, y = np.append(0, x), np.append(1, y)
    return np.append(x, max(end, x[-1])), np.append(y, y[-1]).clip(0)


def draw_steps(axes: Axes, cells: Cells, steps: Steps, reached: float = 1.0) -> None:
    """The step curve, with a tick where a row was last seen.

    The steps are conditional on the lowest entry, whose own chance of survival is `reached`.
    """
    counted, open_ended = cells.weights > 0, cells.upper == np.inf
    x, y = corners(steps, cells.lower[counted].max())
    x = x.clip(cells.entry[counted].min())
    some = np.unique(np.linspace(0, len(x) - 1, 2 * _MOST_STEPS).round().astype(int))
    name = "Kaplan–Meier" if (cells.exact | open_ended).all() else "Turnbull"
    axes.plot(x[some], reached * y[some], color=GREY, linewidth=1.3, label=name)
    if 0 < len(marks := np.unique(cells.lower[open_ended & counted])) <= _MOST_MARKS:
        axes.plot(marks, reached * steps.sf(marks), "|", color=GREY, ms=7, label="Censored")
