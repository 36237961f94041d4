"""The laws behind estimates, as format 1 names them."""

from math import inf

import numpy as np

from bayes_orthant.io.saved.part import Part
from bayes_orthant.laws.gaussian_block import GaussianBlock
from bayes_orthant.laws.kernel_block import KernelBlock
from bayes_orthant.laws.line import Truncated
from bayes_orthant.laws.log_spline import LogSpline, ShiftedLog
from bayes_orthant.laws.margin_block import MarginBlock
from bayes_orthant.laws.mixture import Mixture, Pattern, WithPointMasses, at_zero
from bayes_orthant.laws.permuted import Permuted
from bayes_orthant.laws.product_mixture import ProductMixture

PARTS = {
    "law.blend": Part(Mixture, lambda weights, laws: Mixture(weights, laws)),
    "law.pattern": Part(
        None, lambda atoms, zeros: Pattern(at_zero(atoms), np.where(zeros, 0.0, np.nan))
    ),
    "law.point_pattern": Part(Pattern, lambda points, values: Pattern(points, values)),
    "law.pinned": Part(WithPointMasses, lambda pattern, law: WithPointMasses(pattern, law)),
    "law.permuted": Part(Permuted, lambda law, order: Permuted(law, order)),
    "law.terms": Part(
        ProductMixture,
        lambda log_weights, columns, parts: ProductMixture(log_weights, columns, parts),
    ),
    "law.margin_block": Part(
        MarginBlock,
        lambda margin, zero_share, points=(0.0,): MarginBlock(margin, zero_share, points),
    ),
    "law.kernel_block": Part(
        KernelBlock, lambda kernel, data, h, margin: KernelBlock(kernel, data, h, margin)
    ),
    "law.gaussian_block": Part(
        GaussianBlock,
        lambda margins, means, covariances: GaussianBlock(margins, means, covariances),
    ),
    "law.shifted_log": Part(
        ShiftedLog, lambda shift, low, high, ceiling=inf: ShiftedLog(shift, low, high, ceiling)
    ),
    "law.log_spline": Part(
        LogSpline, lambda scale, knots, powers, bound=inf: LogSpline(scale, knots, powers, bound)
    ),
    "law.truncated": Part(Truncated, lambda law, high: Truncated(law, high)),
}
