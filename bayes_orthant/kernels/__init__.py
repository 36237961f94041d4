"""Associated kernels: each is its formula for one pair of points."""

from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.beta import Beta
from bayes_orthant.kernels.categorical import DiracUniform
from bayes_orthant.kernels.classical import Epanechnikov, Gaussian
from bayes_orthant.kernels.com_poisson import ComPoisson
from bayes_orthant.kernels.conditions import check
from bayes_orthant.kernels.counts import Binomial, Geometric, Poisson, Triangular
from bayes_orthant.kernels.gamma import Gamma, ModifiedGamma
from bayes_orthant.kernels.inverse import (
    InverseGamma,
    InverseGaussian,
    ReciprocalInverseGaussian,
    ReciprocalInverseGaussianMode,
)
from bayes_orthant.kernels.joint import JointKernel, MultivariateLognormal
from bayes_orthant.kernels.registry import get, names, resolve
from bayes_orthant.kernels.scale import BirnbaumSaunders, LogNormal1, LogNormal2, Weibull

__all__ = [
    "Beta",
    "Binomial",
    "BirnbaumSaunders",
    "ComPoisson",
    "DiracUniform",
    "Epanechnikov",
    "Gamma",
    "Gaussian",
    "Geometric",
    "InverseGamma",
    "InverseGaussian",
    "JointKernel",
    "Kernel",
    "LogNormal1",
    "LogNormal2",
    "ModifiedGamma",
    "MultivariateLognormal",
    "Poisson",
    "ReciprocalInverseGaussian",
    "ReciprocalInverseGaussianMode",
    "Triangular",
    "Weibull",
    "check",
    "get",
    "names",
]
