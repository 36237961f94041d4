"""Parametric families: the starts that a kernel estimate corrects, and related joint laws.

A `Margin` is a law of one column and a `Start` a law of all of them. Both are frozen pytrees
whose `logpdf` takes NumPy without compiling anything, or JAX with gradients.
"""

from bayes_orthant.starts.base import Start
from bayes_orthant.starts.block_basu import BlockBasu
from bayes_orthant.starts.bounded import Beta
from bayes_orthant.starts.continuous import Exponential, Gamma, Lognormal, Weibull
from bayes_orthant.starts.copula import GaussianCopula, MultivariateLognormal
from bayes_orthant.starts.discrete import Categorical, NegativeBinomial, Poisson
from bayes_orthant.starts.given import known
from bayes_orthant.starts.heavy import Burr, HalfStudent, InverseGamma, LogLogistic, Lomax
from bayes_orthant.starts.independent import Blocks, Independent
from bayes_orthant.starts.margin import Margin
from bayes_orthant.starts.marshall_olkin import MarshallOlkin
from bayes_orthant.starts.normal_type import (
    GeneralizedGamma,
    HalfNormal,
    InverseGaussian,
    TruncatedNormal,
)
from bayes_orthant.starts.poisson import MultivariatePoisson
from bayes_orthant.starts.spec import DEPENDENT, MARGINS, fit_start, implied_kinds
from bayes_orthant.starts.tweedie import TweedieExponential, TweediePoisson

__all__ = [
    "DEPENDENT",
    "MARGINS",
    "Beta",
    "BlockBasu",
    "Blocks",
    "Burr",
    "Categorical",
    "Exponential",
    "Gamma",
    "GaussianCopula",
    "GeneralizedGamma",
    "HalfNormal",
    "HalfStudent",
    "Independent",
    "InverseGamma",
    "InverseGaussian",
    "LogLogistic",
    "Lognormal",
    "Lomax",
    "Margin",
    "MarshallOlkin",
    "MultivariateLognormal",
    "MultivariatePoisson",
    "NegativeBinomial",
    "Poisson",
    "Start",
    "TruncatedNormal",
    "TweedieExponential",
    "TweediePoisson",
    "Weibull",
    "fit_start",
    "known",
]
