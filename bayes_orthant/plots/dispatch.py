"""`plot`: a figure of any result."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_orthant.analyses.diagnostic.diagnosis import Diagnosis
from bayes_orthant.analyses.ranking.table import Families
from bayes_orthant.analyses.regression.fit import Regression
from bayes_orthant.analyses.simulation.result import Study
from bayes_orthant.analyses.survival.rate import Hazard
from bayes_orthant.analyses.variability.table import Indexes
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.numerics.arrays import quiet
from bayes_orthant.plots import checks, estimates, families, groups, research
from bayes_orthant.plots.style import without_guess_warnings
from bayes_orthant.posterior.check import BandwidthCheck


@quiet
def plot(thing: object, ax: Axes | Sequence[Axes] | None = None) -> Figure:
    """A figure of an estimate, of a dict of one-column ones, or of the result of any analysis.

    It is a Matplotlib figure that shows itself in a notebook; `savefig` writes it. It is unknown
    to pyplot, so it needs no closing; `plt.figure(figure)` hands it over, for a window. The same
    result always gives the same figure.

    Args:
        ax: your own axes, for estimates of one column, a hazard or a regression; their figure is
            returned. One gets the first panel, and a list gets as many panels as it has axes.

    >>> import bayes_orthant as bo
    >>> est = bo.fit(bo.datasets.water_pumps()["failure_months"], start="exponential")
    >>> plot(est).axes[0].get_xlabel()
    'failure_months'
    """
    if ax is not None:
        given = list(np.ravel(np.array(ax, dtype=object)))
        if not (given and all(isinstance(axes, Axes) for axes in given)):
            raise OptionError(f"ax must be Matplotlib axes, not {type(ax).__name__}.")
        if not isinstance(thing, Estimate | Mapping | Hazard | Regression):
            raise OptionError(
                f"ax is for an estimate, a hazard or a regression, not {type(thing).__name__}. "
                "Leave it out to get a new figure."
            )
    painters: dict[type, Callable[..., Figure]] = {
        Estimate: estimates.plot_estimate,
        Mapping: groups.plot_groups,
        Diagnosis: checks.plot_diagnosis,
        BandwidthCheck: checks.plot_check,
        Indexes: checks.plot_indexes,
        Families: families.plot_families,
        Regression: research.plot_regression,
        Hazard: research.plot_hazard,
        Study: research.plot_study,
    }
    for kind, painter in painters.items():
        if isinstance(thing, kind):
            with without_guess_warnings():
                return painter(thing) if ax is None else painter(thing, given)
    raise OptionError(
        "plot takes the result of fit, families, diagnose, check_bandwidths, indexes, regress, "
        f"hazard or study, not {type(thing).__name__}. For data, use plot(fit(data))."
    )
