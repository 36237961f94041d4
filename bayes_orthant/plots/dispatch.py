"""`plot`: a figure of any result."""

from collections.abc import Callable

from matplotlib.figure import Figure

from bayes_orthant.diagnostic.diagnosis import Diagnosis
from bayes_orthant.errors import OptionError
from bayes_orthant.estimate.base import Estimate
from bayes_orthant.plots import checks, estimates, research
from bayes_orthant.posterior.check import BandwidthCheck
from bayes_orthant.regression import Regression
from bayes_orthant.simulation import Study
from bayes_orthant.survival import Hazard
from bayes_orthant.variability import Indexes

__all__ = ["plot"]


def plot(thing: object) -> Figure:
    """A figure of an estimate, diagnosis, check, index table, regression, hazard or study.

    It is a Matplotlib figure that shows itself in a notebook; `savefig` writes it. It is unknown
    to pyplot, so it needs no closing; `plt.figure(figure)` hands it over, for a window. The same
    result always gives the same figure.

    >>> import bayes_orthant as bo
    >>> est = bo.fit(bo.datasets.water_pumps()["failure_months"], start="exponential")
    >>> plot(est).axes[0].get_xlabel()
    'failure_months'
    """
    painters: dict[type, Callable[..., Figure]] = {
        Estimate: estimates.plot_estimate,
        Diagnosis: checks.plot_diagnosis,
        BandwidthCheck: checks.plot_check,
        Indexes: checks.plot_indexes,
        Regression: research.plot_regression,
        Hazard: research.plot_hazard,
        Study: research.plot_study,
    }
    for kind, painter in painters.items():
        if isinstance(thing, kind):
            return painter(thing)
    raise OptionError(
        "plot takes the result of fit, diagnose, check_bandwidths, indexes, regress, hazard or "
        f"study, not {type(thing).__name__}. For data, use plot(fit(data))."
    )
