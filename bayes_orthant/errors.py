"""The package's errors and warnings."""

import sys
import warnings


class BayesOrthantError(Exception):
    """Base of every error that the package raises on purpose."""


class DataError(BayesOrthantError, ValueError):
    """The data or a query cannot be used as given."""


class OptionError(BayesOrthantError, ValueError):
    """An option is unknown, out of range, or makes no sense beside another."""


class FitError(BayesOrthantError, ValueError):
    """The chosen model cannot be fitted to these data, or cannot be normalised."""


class FileError(BayesOrthantError, ValueError):
    """A file cannot be read or written."""


class BayesOrthantWarning(UserWarning):
    """Base of every warning that the package gives."""


class DataWarning(BayesOrthantWarning):
    """Part of the data was left out, or an answer lies beyond what the data can tell."""


class BandwidthWarning(BayesOrthantWarning):
    """A bandwidth rests on a limit of its search."""


class StartWarning(BayesOrthantWarning):
    """A few observations dominate the correction of the start."""


class ConvergenceWarning(BayesOrthantWarning):
    """A sampler, an optimiser or an integral fell short of its tolerance."""


class CostWarning(BayesOrthantWarning):
    """The job will take long."""


def warn(message: str, category: type[BayesOrthantWarning]) -> None:
    """Warn, pointing at the first caller outside the package."""
    # The last three lend the package its decorators, whose frames stand between its own.
    inside = (__package__, "numpy", "contextlib", "functools")
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
