"""Parametric families: the starts that a kernel estimate corrects, and related joint laws.

A `Margin` is a law of one column and a `Start` a law of all of them. Both are frozen pytrees
whose `logpdf` takes NumPy without compiling anything, or JAX with gradients.
"""

from bayes_orthant.laws.families.base import Start
from bayes_orthant.laws.families.bounded import Beta
from bayes_orthant.laws.families.continuous import Exponential, Gamma, Lognormal, Weibull
from bayes_orthant.laws.families.copula import GaussianCopula, MultivariateLognormal
from bayes_orthant.laws.families.discrete import Categorical, NegativeBinomial, Poisson
from bayes_orthant.laws.families.given import known
from bayes_orthant.laws.families.heavy import Burr, HalfStudent, InverseGamma, LogLogistic, Lomax
from bayes_orthant.laws.families.independent import Blocks, Independent
from bayes_orthant.laws.families.margin import Margin
from bayes_orthant.laws.families.marshall_olkin import BlockBasu, MarshallOlkin
from bayes_orthant.laws.families.normal_type import (
    GeneralizedGamma,
    HalfNormal,
    InverseGaussian,
    TruncatedNormal,
)
from bayes_orthant.laws.families.poisson import MultivariatePoisson
from bayes_orthant.laws.families.spec import DEPENDENT, MARGINS, fit_start, implied_kinds
from bayes_orthant.laws.families.tweedie import TweedieExponential, TweediePoisson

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
