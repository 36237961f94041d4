"""Parametric families, as format 1 names them."""

from bayes_orthant import starts
from bayes_orthant.io.saved.part import Part
from bayes_orthant.laws.families.foreign import NumPyroMargin, NumPyroStart

PARTS = {
    "margin.exponential": Part(starts.Exponential, lambda rate: starts.Exponential(rate)),
    "margin.gamma": Part(starts.Gamma, lambda shape, scale: starts.Gamma(shape, scale)),
    "margin.lognormal": Part(starts.Lognormal, lambda mu, sigma: starts.Lognormal(mu, sigma)),
    "margin.weibull": Part(starts.Weibull, lambda shape, scale: starts.Weibull(shape, scale)),
    "margin.lomax": Part(starts.Lomax, lambda tail, scale: starts.Lomax(tail, scale)),
    "margin.log_logistic": Part(
        starts.LogLogistic, lambda shape, scale: starts.LogLogistic(shape, scale)
    ),
    "margin.burr": Part(starts.Burr, lambda shape, tail, scale: starts.Burr(shape, tail, scale)),
    "margin.inverse_gamma": Part(
        starts.InverseGamma, lambda shape, scale: starts.InverseGamma(shape, scale)
    ),
    "margin.half_normal": Part(starts.HalfNormal, lambda scale: starts.HalfNormal(scale)),
    "margin.half_student": Part(
        starts.HalfStudent, lambda tail, scale: starts.HalfStudent(tail, scale)
    ),
    "margin.truncated_normal": Part(
        starts.TruncatedNormal, lambda loc, scale: starts.TruncatedNormal(loc, scale)
    ),
    "margin.inverse_gaussian": Part(
        starts.InverseGaussian, lambda mean, shape: starts.InverseGaussian(mean, shape)
    ),
    "margin.generalized_gamma": Part(
        starts.GeneralizedGamma, lambda mu, sigma, q: starts.GeneralizedGamma(mu, sigma, q)
    ),
    "margin.beta": Part(starts.Beta, lambda a, b, low, high: starts.Beta(a, b, low, high)),
    "margin.poisson": Part(starts.Poisson, lambda mean: starts.Poisson(mean)),
    "margin.negative_binomial": Part(
        starts.NegativeBinomial, lambda mean, dispersion: starts.NegativeBinomial(mean, dispersion)
    ),
    "margin.categorical": Part(
        starts.Categorical, lambda probabilities: starts.Categorical(probabilities)
    ),
    "margin.numpyro": Part(
        NumPyroMargin, lambda distribution, column: NumPyroMargin(distribution, column)
    ),
    "start.independent": Part(
        starts.Independent, lambda margins, fitted: starts.Independent(margins, fitted)
    ),
    "start.blocks": Part(starts.Blocks, lambda parts, columns: starts.Blocks(parts, columns)),
    "start.multivariate_lognormal": Part(
        starts.MultivariateLognormal,
        lambda known, mu, covariance: starts.MultivariateLognormal(mu, covariance, known=known),
    ),
    "start.gaussian_copula": Part(
        starts.GaussianCopula,
        lambda known, laws, correlation: starts.GaussianCopula(laws, correlation, known=known),
    ),
    "start.block_basu": Part(
        starts.BlockBasu,
        lambda known, rates, common_rate, shown: starts.BlockBasu(
            rates, common_rate, shown, known=known
        ),
    ),
    "start.multivariate_poisson": Part(
        starts.MultivariatePoisson,
        lambda known, rates, common_rate: starts.MultivariatePoisson(
            rates, common_rate, known=known
        ),
    ),
    "start.numpyro": Part(NumPyroStart, lambda distribution: NumPyroStart(distribution)),
}
