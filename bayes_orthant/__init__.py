"""Distributions of nonnegative data: associated kernels, parametric starts, Bayesian bandwidths.

Names load on first use, so that importing the package, or asking the command line for help,
does not wait for JAX.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # What editors and type checkers see.
    from bayes_orthant import datasets, kernels, starts
    from bayes_orthant.analysis import theory
    from bayes_orthant.analysis.diagnose import diagnose
    from bayes_orthant.analysis.hazard import hazard
    from bayes_orthant.analysis.indexes import indexes, weighted_index
    from bayes_orthant.analysis.regression import regress
    from bayes_orthant.analysis.study import study
    from bayes_orthant.analysis.uncertainty import intervals
    from bayes_orthant.bandwidth import (
        LSCV,
        AdaptiveBayes,
        BandwidthMatrix,
        GlobalBayes,
        LikelihoodCV,
        LocalBayes,
    )
    from bayes_orthant.estimate.base import Estimate
    from bayes_orthant.estimate.fit import fit
    from bayes_orthant.estimate.functional import log_density, loo_log_likelihood
    from bayes_orthant.inputs.errors import (
        BandwidthWarning,
        BayesOrthantError,
        BayesOrthantWarning,
        ConvergenceWarning,
        CostWarning,
        DataError,
        DataWarning,
        FileError,
        FitError,
        OptionError,
        StartWarning,
    )
    from bayes_orthant.inputs.files import read_table
    from bayes_orthant.output.plot import plot
    from bayes_orthant.output.report import report
    from bayes_orthant.output.scikit import OrthantDensity
    from bayes_orthant.output.storage import load, save
    from bayes_orthant.posterior.check import check_bandwidths
    from bayes_orthant.posterior.distribution import to_numpyro
    from bayes_orthant.posterior.draws import sample_bandwidths
    from bayes_orthant.sampling import models

__version__ = "1.0.0"

_MODULES = {
    "datasets": "datasets",
    "kernels": "kernels",
    "starts": "starts",
    "models": "sampling.models",
    "theory": "analysis.theory",
}
_NAMES = {
    "analysis.diagnose": ("diagnose",),
    "analysis.hazard": ("hazard",),
    "analysis.indexes": ("indexes", "weighted_index"),
    "analysis.regression": ("regress",),
    "analysis.study": ("study",),
    "analysis.uncertainty": ("intervals",),
    "bandwidth": (
        "AdaptiveBayes",
        "BandwidthMatrix",
        "GlobalBayes",
        "LSCV",
        "LikelihoodCV",
        "LocalBayes",
    ),
    "estimate.base": ("Estimate",),
    "estimate.fit": ("fit",),
    "estimate.functional": ("log_density", "loo_log_likelihood"),
    "inputs.errors": (
        "BandwidthWarning",
        "BayesOrthantError",
        "BayesOrthantWarning",
        "ConvergenceWarning",
        "CostWarning",
        "DataError",
        "DataWarning",
        "FileError",
        "FitError",
        "OptionError",
        "StartWarning",
    ),
    "inputs.files": ("read_table",),
    "output.plot": ("plot",),
    "output.report": ("report",),
    "output.scikit": ("OrthantDensity",),
    "output.storage": ("load", "save"),
    "posterior.check": ("check_bandwidths",),
    "posterior.distribution": ("to_numpyro",),
    "posterior.draws": ("sample_bandwidths",),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

# `OrthantDensity` needs scikit-learn, which a star import must not.
__all__ = sorted({*_MODULES, *_HOMES} - {"OrthantDensity"})


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return _import_module(f"{__name__}.{_MODULES[name]}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
