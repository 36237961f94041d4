"""Distributions of nonnegative data: associated kernels, parametric starts, Bayesian bandwidths.

Names load on first use, so that importing the package, or asking the command line for help,
does not wait for JAX.
"""

from importlib import import_module
from typing import Any

__version__ = "1.0.0"

_MODULES = {
    "datasets": "datasets",
    "kernels": "kernels",
    "starts": "starts",
    "models": "sampling.models",
    "theory": "analysis.theory",
}
_HOMES = {
    "weighted_index": "analysis.indexes",
    "to_numpyro": "posterior.distribution",
    "fit": "estimate.fit",
    "Estimate": "estimate.base",
    "log_density": "estimate.functional",
    "loo_log_likelihood": "estimate.functional",
    "AdaptiveBayes": "bandwidth",
    "LocalBayes": "bandwidth",
    "LSCV": "bandwidth",
    "LikelihoodCV": "bandwidth",
    "BandwidthMatrix": "bandwidth",
    "GlobalBayes": "bandwidth.global_bayes",
    "sample_bandwidths": "posterior.draws",
    "check_bandwidths": "posterior.check",
    "diagnose": "analysis.diagnose",
    "indexes": "analysis.indexes",
    "regress": "analysis.regression",
    "hazard": "analysis.hazard",
    "study": "analysis.study",
    "plot": "output.plot",
    "report": "output.report",
    "save": "output.storage",
    "load": "output.storage",
    "read_table": "inputs.files",
    "BayesOrthantError": "inputs.errors",
    "DataError": "inputs.errors",
    "OptionError": "inputs.errors",
    "FitError": "inputs.errors",
    "FileError": "inputs.errors",
    "BayesOrthantWarning": "inputs.errors",
    "DataWarning": "inputs.errors",
    "BandwidthWarning": "inputs.errors",
    "StartWarning": "inputs.errors",
    "ConvergenceWarning": "inputs.errors",
    "CostWarning": "inputs.errors",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{_MODULES[name]}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
