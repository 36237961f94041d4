"""The package's errors and warnings."""

import sys
import warnings
from pathlib import Path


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
    package = str(Path(__file__).parent)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
