"""Kernels, as format 1 names them."""

from bayes_orthant import kernels
from bayes_orthant.io.saved.part import Part
from bayes_orthant.kernels.product import ProductKernel

PARTS = {
    "kernel.product": Part(ProductKernel, lambda factors, atoms: ProductKernel(factors, atoms)),
    "kernel.gamma": Part(kernels.Gamma, lambda: kernels.Gamma()),
    "kernel.modified_gamma": Part(kernels.ModifiedGamma, lambda: kernels.ModifiedGamma()),
    "kernel.lognormal1": Part(kernels.LogNormal1, lambda: kernels.LogNormal1()),
    "kernel.lognormal2": Part(kernels.LogNormal2, lambda: kernels.LogNormal2()),
    "kernel.weibull": Part(kernels.Weibull, lambda: kernels.Weibull()),
    "kernel.birnbaum_saunders": Part(kernels.BirnbaumSaunders, lambda: kernels.BirnbaumSaunders()),
    "kernel.inverse_gamma": Part(kernels.InverseGamma, lambda: kernels.InverseGamma()),
    "kernel.inverse_gaussian": Part(kernels.InverseGaussian, lambda: kernels.InverseGaussian()),
    "kernel.reciprocal_inverse_gaussian": Part(
        kernels.ReciprocalInverseGaussian, lambda: kernels.ReciprocalInverseGaussian()
    ),
    "kernel.reciprocal_inverse_gaussian_mode": Part(
        kernels.ReciprocalInverseGaussianMode, lambda: kernels.ReciprocalInverseGaussianMode()
    ),
    "kernel.beta": Part(kernels.Beta, lambda low, high: kernels.Beta(low, high)),
    "kernel.gaussian": Part(kernels.Gaussian, lambda: kernels.Gaussian()),
    "kernel.epanechnikov": Part(kernels.Epanechnikov, lambda: kernels.Epanechnikov()),
    "kernel.binomial": Part(kernels.Binomial, lambda: kernels.Binomial()),
    "kernel.poisson": Part(kernels.Poisson, lambda: kernels.Poisson()),
    "kernel.triangular": Part(kernels.Triangular, lambda arm: kernels.Triangular(arm)),
    "kernel.com_poisson": Part(kernels.ComPoisson, lambda: kernels.ComPoisson()),
    "kernel.geometric": Part(kernels.Geometric, lambda: kernels.Geometric()),
    "kernel.dirac_uniform": Part(
        kernels.DiracUniform, lambda classes: kernels.DiracUniform(classes)
    ),
}
