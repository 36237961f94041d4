"""The classes that a file may name.

Tags and field names are the format, and never change. A field may be added if it has a default,
which older files then get. If a class renames a field, map the old name to it in `objects.py`.
"""

from bayes_orthant import kernels, starts
from bayes_orthant.bandwidth import LSCV, AdaptiveBayes, LikelihoodCV, LocalBayes
from bayes_orthant.bandwidth.base import Problem, Selection
from bayes_orthant.bandwidth.global_bayes import GlobalBayes
from bayes_orthant.estimate.auto.average import Average, ModelEstimate
from bayes_orthant.estimate.base import Derived
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.estimate.laws.blend import Blend, Pattern, Pinned
from bayes_orthant.estimate.laws.gaussian_block import GaussianBlock
from bayes_orthant.estimate.laws.kernel_block import KernelBlock
from bayes_orthant.estimate.laws.log_spline import LogSpline, ShiftedLog
from bayes_orthant.estimate.laws.margin_block import MarginBlock
from bayes_orthant.estimate.laws.permuted import Permuted
from bayes_orthant.estimate.laws.terms import Terms
from bayes_orthant.inputs.sample import Sample
from bayes_orthant.inputs.schema import Schema
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.sampling.priors import BetaPrior, InverseGammaPrior, NumPyroPrior
from bayes_orthant.starts.foreign import NumPyroMargin, NumPyroStart

PARTS: dict[str, tuple[type, str]] = {
    "data.schema": (Schema, "names kinds categories named"),
    "data.sample": (Sample, "schema values weights dropped notes reasons kept"),
    "estimate.kernel": (
        KernelEstimate,
        "data problem selection selector row_index normalize max_ratio matrix log_damping",
    ),
    "estimate.model": (ModelEstimate, "data model label fitted widths"),
    "estimate.average": (
        Average,
        "data weights members best_start kernel_component candidates reserve tabulated",
    ),
    "estimate.derived": (Derived, "data parent keep fixed values"),
    "bandwidth.problem": (
        Problem,
        "kernel data weights start log_start names resolution binned pilot",
    ),
    "bandwidth.selection": (Selection, "scope values priors notes"),
    "selector.adaptive": (AdaptiveBayes, "alpha beta prior exact"),
    "selector.local": (LocalBayes, "alpha beta prior"),
    "selector.global": (GlobalBayes, "alpha beta prior seed"),
    "selector.lscv": (LSCV, ""),
    "selector.likelihood_cv": (LikelihoodCV, ""),
    "prior.inverse_gamma": (InverseGammaPrior, "alpha beta bounds"),
    "prior.beta": (BetaPrior, "alpha beta bounds"),
    "prior.numpyro": (NumPyroPrior, "law centre bounds"),
    "kernel.product": (ProductKernel, "factors atoms"),
    "kernel.gamma": (kernels.Gamma, ""),
    "kernel.modified_gamma": (kernels.ModifiedGamma, ""),
    "kernel.lognormal1": (kernels.LogNormal1, ""),
    "kernel.lognormal2": (kernels.LogNormal2, ""),
    "kernel.weibull": (kernels.Weibull, ""),
    "kernel.birnbaum_saunders": (kernels.BirnbaumSaunders, ""),
    "kernel.inverse_gamma": (kernels.InverseGamma, ""),
    "kernel.inverse_gaussian": (kernels.InverseGaussian, ""),
    "kernel.reciprocal_inverse_gaussian": (kernels.ReciprocalInverseGaussian, ""),
    "kernel.reciprocal_inverse_gaussian_mode": (kernels.ReciprocalInverseGaussianMode, ""),
    "kernel.gaussian": (kernels.Gaussian, ""),
    "kernel.epanechnikov": (kernels.Epanechnikov, ""),
    "kernel.binomial": (kernels.Binomial, ""),
    "kernel.poisson": (kernels.Poisson, ""),
    "kernel.triangular": (kernels.Triangular, "arm"),
    "kernel.com_poisson": (kernels.ComPoisson, ""),
    "kernel.geometric": (kernels.Geometric, ""),
    "kernel.dirac_uniform": (kernels.DiracUniform, "classes"),
    "margin.exponential": (starts.Exponential, "rate"),
    "margin.gamma": (starts.Gamma, "shape scale"),
    "margin.lognormal": (starts.Lognormal, "mu sigma"),
    "margin.weibull": (starts.Weibull, "shape scale"),
    "margin.lomax": (starts.Lomax, "tail scale"),
    "margin.log_logistic": (starts.LogLogistic, "shape scale"),
    "margin.burr": (starts.Burr, "shape tail scale"),
    "margin.inverse_gamma": (starts.InverseGamma, "shape scale"),
    "margin.half_normal": (starts.HalfNormal, "scale"),
    "margin.half_student": (starts.HalfStudent, "tail scale"),
    "margin.truncated_normal": (starts.TruncatedNormal, "loc scale"),
    "margin.inverse_gaussian": (starts.InverseGaussian, "mean shape"),
    "margin.generalized_gamma": (starts.GeneralizedGamma, "mu sigma q"),
    "margin.poisson": (starts.Poisson, "mean"),
    "margin.negative_binomial": (starts.NegativeBinomial, "mean dispersion"),
    "margin.categorical": (starts.Categorical, "probabilities"),
    "margin.numpyro": (NumPyroMargin, "distribution column"),
    "start.independent": (starts.Independent, "margins fitted"),
    "start.blocks": (starts.Blocks, "parts columns"),
    "start.multivariate_lognormal": (starts.MultivariateLognormal, "known mu covariance"),
    "start.gaussian_copula": (starts.GaussianCopula, "known laws correlation"),
    "start.block_basu": (starts.BlockBasu, "known rates common_rate shown"),
    "start.multivariate_poisson": (starts.MultivariatePoisson, "known rates common_rate"),
    "start.numpyro": (NumPyroStart, "distribution"),
    "law.blend": (Blend, "weights laws"),
    "law.pattern": (Pattern, "atoms zeros"),
    "law.pinned": (Pinned, "pattern law"),
    "law.permuted": (Permuted, "law order"),
    "law.terms": (Terms, "log_weights columns parts"),
    "law.margin_block": (MarginBlock, "margin zero_share"),
    "law.kernel_block": (KernelBlock, "kernel data h margin"),
    "law.gaussian_block": (GaussianBlock, "margins means covariances"),
    "law.shifted_log": (ShiftedLog, "shift low high"),
    "law.log_spline": (LogSpline, "scale knots powers"),
}
