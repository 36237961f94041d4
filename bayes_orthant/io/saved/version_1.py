"""The parts that a file of format 1 may name.

Tags and their fields are the format, and never change. The classes behind them may.
"""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import PyTree

from bayes_orthant import kernels, starts
from bayes_orthant.auto.average import Average, ModelEstimate
from bayes_orthant.auto.smooth_part import OnSupport
from bayes_orthant.auto.tails import WithTails
from bayes_orthant.bandwidth.arguments import BandwidthMatrix, with_matrix
from bayes_orthant.bandwidth.base import Problem, Selection
from bayes_orthant.bandwidth.cross_validation import LSCV, LikelihoodCV
from bayes_orthant.bandwidth.global_bayes import GlobalBayes
from bayes_orthant.bandwidth.pointwise import AdaptiveBayes, LocalBayes
from bayes_orthant.bandwidth.priors import BetaPrior, InverseGammaPrior, NumPyroPrior
from bayes_orthant.bandwidth.wishart import InverseWishartPrior
from bayes_orthant.data.censored import Censored
from bayes_orthant.data.sample import Sample
from bayes_orthant.data.schema import Schema
from bayes_orthant.data.support import Support
from bayes_orthant.estimate.as_start import EstimateMargin, EstimateStart
from bayes_orthant.estimate.base import Derived
from bayes_orthant.estimate.kernel_estimate import KernelEstimate
from bayes_orthant.io.saved.part import Part
from bayes_orthant.kernels.bounded import BoundedKernel
from bayes_orthant.kernels.joint import Classical
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.laws.bent import Bend
from bayes_orthant.laws.families.foreign import NumPyroMargin, NumPyroStart
from bayes_orthant.laws.families.interval import BoundedMargin, truncated
from bayes_orthant.laws.gaussian_block import GaussianBlock
from bayes_orthant.laws.inflated import Inflated
from bayes_orthant.laws.kernel_block import KernelBlock
from bayes_orthant.laws.log_spline import LogSpline, ShiftedLog
from bayes_orthant.laws.mixture import Mixture, Pattern, WithPointMasses, at_zero
from bayes_orthant.laws.product_mixture import Block, ProductMixture
from bayes_orthant.laws.transformed import Permuted, Transformed


def _as_saved(block: Block) -> Block:
    """A file has a margin inside a block, with a leading axis over terms even if there is one."""
    block = Inflated(block, 0.0) if isinstance(block, starts.Margin) else block
    if not isinstance(block, Inflated):
        return block
    margin = block.margin
    if not margin.batch_shape:
        margin = jax.tree.map(lambda leaf: np.asarray(leaf)[None], margin)
    return Inflated(margin, block.zero_share, block.points)


def _kernel_estimate(matrix: np.ndarray | None, **fields: PyTree) -> KernelEstimate:
    """A file may hold a classical kernel's matrix beside the roots of its diagonal."""
    estimate = KernelEstimate(**fields)
    if matrix is None:
        return estimate
    kernel = with_matrix(estimate.problem.kernel, BandwidthMatrix(matrix))
    problem = replace(estimate.problem, kernel=kernel)
    return replace(estimate, problem=problem, selection=Selection("global", matrix))


PARTS = {
    "data.schema": Part(Schema, "names kinds categories named", {"supports": (), "noise": ()}),
    "data.support": Part(Support, "bounds piles edges tails", {"doubts": (0.0, 0.0)}),
    "data.sample": Part(
        Sample,
        "schema values weights dropped notes reasons kept",
        {"censored": None, "limits": {}, "survey": False},
        decode=lambda censored, limits, **same: Sample(
            **same, limits=dict(limits) if censored is None else {0: censored}
        ),
        encode=lambda sample: {"censored": None},
    ),
    "data.censored": Part(Censored, "lower upper entry", {"cutoff": None}),
    "kernel.product": Part(ProductKernel, "factors atoms", {"joint": None}),
    "kernel.classical": Part(Classical, "kernel"),
    "kernel.multivariate_lognormal": Part(kernels.MultivariateLognormal),
    "kernel.bounded": Part(BoundedKernel, "kernel low high piles"),
    "kernel.gamma": Part(kernels.Gamma),
    "kernel.modified_gamma": Part(kernels.ModifiedGamma),
    "kernel.lognormal1": Part(kernels.LogNormal1),
    "kernel.lognormal2": Part(kernels.LogNormal2),
    "kernel.weibull": Part(kernels.Weibull),
    "kernel.birnbaum_saunders": Part(kernels.BirnbaumSaunders),
    "kernel.inverse_gamma": Part(kernels.InverseGamma),
    "kernel.inverse_gaussian": Part(kernels.InverseGaussian),
    "kernel.reciprocal_inverse_gaussian": Part(kernels.ReciprocalInverseGaussian),
    "kernel.reciprocal_inverse_gaussian_mode": Part(kernels.ReciprocalInverseGaussianMode),
    "kernel.beta": Part(kernels.Beta, "low high"),
    "kernel.gaussian": Part(kernels.Gaussian),
    "kernel.epanechnikov": Part(kernels.Epanechnikov),
    "kernel.binomial": Part(kernels.Binomial),
    "kernel.poisson": Part(kernels.Poisson),
    "kernel.triangular": Part(kernels.Triangular, "arm"),
    "kernel.com_poisson": Part(kernels.ComPoisson),
    "kernel.geometric": Part(kernels.Geometric),
    "kernel.dirac_uniform": Part(kernels.DiracUniform, "classes"),
    "margin.exponential": Part(starts.Exponential, "rate"),
    "margin.gamma": Part(starts.Gamma, "shape scale"),
    "margin.lognormal": Part(starts.Lognormal, "mu sigma"),
    "margin.weibull": Part(starts.Weibull, "shape scale"),
    "margin.lomax": Part(starts.Lomax, "tail scale"),
    "margin.log_logistic": Part(starts.LogLogistic, "shape scale"),
    "margin.burr": Part(starts.Burr, "shape tail scale"),
    "margin.inverse_gamma": Part(starts.InverseGamma, "shape scale"),
    "margin.half_normal": Part(starts.HalfNormal, "scale"),
    "margin.half_student": Part(starts.HalfStudent, "tail scale"),
    "margin.truncated_normal": Part(starts.TruncatedNormal, "loc scale"),
    "margin.inverse_gaussian": Part(starts.InverseGaussian, "mean shape"),
    "margin.generalized_gamma": Part(starts.GeneralizedGamma, "mu sigma q"),
    "margin.beta": Part(starts.Beta, "a b low high"),
    "margin.poisson": Part(starts.Poisson, "mean"),
    "margin.negative_binomial": Part(starts.NegativeBinomial, "mean dispersion"),
    "margin.categorical": Part(starts.Categorical, "probabilities"),
    "margin.numpyro": Part(NumPyroMargin, "distribution column"),
    "margin.bounded": Part(BoundedMargin, "margin log_mass low high origin piles"),
    "start.independent": Part(starts.Independent, "margins fitted"),
    "start.blocks": Part(starts.Blocks, "parts columns"),
    "start.multivariate_lognormal": Part(starts.MultivariateLognormal, "known mu covariance"),
    "start.gaussian_copula": Part(starts.GaussianCopula, "known laws correlation"),
    "start.block_basu": Part(starts.BlockBasu, "known rates common_rate shown"),
    "start.multivariate_poisson": Part(starts.MultivariatePoisson, "known rates common_rate"),
    "start.numpyro": Part(NumPyroStart, "distribution"),
    "bandwidth.problem": Part(
        Problem, "kernel data weights start log_start names resolution binned pilot"
    ),
    # Its `converged` is for traces; a fit on the host warns instead.
    "bandwidth.selection": Part(
        Selection, "scope values priors notes", {"exact": False, "matrix_prior": None}
    ),
    "selector.adaptive": Part(AdaptiveBayes, "alpha beta prior exact"),
    "selector.local": Part(LocalBayes, "alpha beta prior", {"exact": False}),
    "selector.global": Part(GlobalBayes, "alpha beta prior seed"),
    "selector.lscv": Part(LSCV),
    "selector.likelihood_cv": Part(LikelihoodCV),
    "prior.inverse_gamma": Part(InverseGammaPrior, "alpha beta bounds"),
    "prior.beta": Part(BetaPrior, "alpha beta bounds"),
    "prior.inverse_wishart": Part(InverseWishartPrior, "freedom scale"),
    "prior.numpyro": Part(NumPyroPrior, "law centre bounds"),
    "law.blend": Part(Mixture, "weights laws"),
    "law.pattern": Part(
        None,
        "atoms zeros",
        decode=lambda atoms, zeros: Pattern(at_zero(atoms), np.where(zeros, 0.0, np.nan)),
    ),
    "law.point_pattern": Part(Pattern, "points values"),
    "law.pinned": Part(WithPointMasses, "pattern law"),
    "law.permuted": Part(Permuted, "law order"),
    "law.transformed": Part(Transformed, "law supports origins"),
    "law.bend": Part(Bend, "start scale power"),
    "law.truncated": Part(None, "law high", decode=truncated),
    "law.terms": Part(
        ProductMixture,
        "log_weights columns parts",
        encode=lambda law: {"parts": tuple(map(_as_saved, law.parts))},
    ),
    "law.margin_block": Part(
        Inflated,
        "margin zero_share",
        {"points": (0.0,)},
        decode=lambda margin, zero_share, points: (
            Inflated(margin, zero_share, points) if zero_share else margin
        ),
    ),
    "law.kernel_block": Part(KernelBlock, "kernel data h margin"),
    "law.gaussian_block": Part(GaussianBlock, "margins means covariances"),
    "law.shifted_log": Part(ShiftedLog, "shift low high", {"ceiling": np.inf}),
    "law.log_spline": Part(LogSpline, "scale knots powers", {"bound": np.inf}),
    "estimate.kernel": Part(
        KernelEstimate,
        "data problem selection selector row_index normalize max_ratio matrix log_damping",
        decode=_kernel_estimate,
        encode=lambda est: {"matrix": None},
    ),
    "estimate.model": Part(
        ModelEstimate,
        "data model label widths fitted",
        decode=lambda fitted, **same: ModelEstimate(start=fitted, **same),
        encode=lambda est: {"fitted": est.start},
    ),
    "estimate.average": Part(
        Average,
        "data weights members kernel_component candidates reserve best_start tabulated",
        decode=lambda kernel_component, tabulated, **same: Average(
            kernel=kernel_component, binned=tabulated, **same
        ),
        encode=lambda est: {"best_start": est.start, "tabulated": est.binned},
    ),
    "estimate.on_support": Part(
        OnSupport,
        "data smooth",
        decode=lambda data, smooth: OnSupport(data, smooth),
        encode=lambda est: {"smooth": est.member},
    ),
    "estimate.with_tails": Part(WithTails, "data member bends"),
    "estimate.derived": Part(Derived, "data parent keep fixed values"),
    "estimate.as_margin": Part(EstimateMargin, "estimate"),
    "estimate.as_start": Part(EstimateStart, "estimate"),
}
