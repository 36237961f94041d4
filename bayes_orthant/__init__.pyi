# No subpackage may share a name with a function here: importing it would hide the function.
from . import (
    datasets as datasets,
    kernels as kernels,
    models as models,
    starts as starts,
    theory as theory,
)
from .analyses.diagnostic.diagnosis import Diagnosis as Diagnosis
from .analyses.diagnostic.goodness_of_fit import diagnose as diagnose
from .analyses.ranking.table import Families as Families, families as families
from .analyses.regression.fit import Regression as Regression, regress as regress
from .analyses.simulation.result import Study as Study
from .analyses.simulation.run import study as study
from .analyses.survival.rate import Hazard as Hazard, hazard as hazard
from .analyses.uncertainty.intervals import Intervals as Intervals, intervals as intervals
from .analyses.variability.table import (
    Indexes as Indexes,
    indexes as indexes,
    weighted_index as weighted_index,
)
from .bandwidth import (
    LSCV as LSCV,
    AdaptiveBayes as AdaptiveBayes,
    BandwidthMatrix as BandwidthMatrix,
    GlobalBayes as GlobalBayes,
    LikelihoodCV as LikelihoodCV,
    LocalBayes as LocalBayes,
)
from .data.censored import Censored as Censored
from .data.weights import SurveyWeights as SurveyWeights
from .errors import (
    BandwidthWarning as BandwidthWarning,
    BayesOrthantError as BayesOrthantError,
    BayesOrthantWarning as BayesOrthantWarning,
    ConvergenceWarning as ConvergenceWarning,
    CostWarning as CostWarning,
    DataError as DataError,
    DataWarning as DataWarning,
    FileError as FileError,
    FitError as FitError,
    OptionError as OptionError,
    StartWarning as StartWarning,
)
from .estimate.base import Estimate as Estimate
from .estimate.functional import (
    log_density as log_density,
    loo_log_likelihood as loo_log_likelihood,
)
from .estimate.regions import HighestDensityRegion as HighestDensityRegion
from .fitting import fit as fit
from .interop.distribution import to_numpyro as to_numpyro
from .interop.fitted import FittedDistribution as FittedDistribution, fit_jax as fit_jax
from .interop.scikit import OrthantDensity as OrthantDensity
from .io.saved.storage import load as load, save as save
from .io.tables.files import read_table as read_table
from .plots.dispatch import plot as plot
from .posterior.check import BandwidthCheck as BandwidthCheck, check_bandwidths as check_bandwidths
from .posterior.draws import sample_bandwidths as sample_bandwidths, to_arviz as to_arviz
from .reporting.page import report as report

__version__: str
