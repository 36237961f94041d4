"""The laws behind estimates, as format 1 names them."""

from math import inf

import jax
import numpy as np

from bayes_orthant.io.saved.part import Part
from bayes_orthant.laws.families.interval import truncated
from bayes_orthant.laws.families.margin import Margin
from bayes_orthant.laws.gaussian_block import GaussianBlock
from bayes_orthant.laws.inflated import Inflated
from bayes_orthant.laws.kernel_block import KernelBlock
from bayes_orthant.laws.log_spline import LogSpline, ShiftedLog
from bayes_orthant.laws.mixture import Mixture, Pattern, WithPointMasses, at_zero
from bayes_orthant.laws.product_mixture import Block, ProductMixture
from bayes_orthant.laws.transformed import Permuted


def _as_saved(block: Block) -> Block:
    """A file has a margin inside a block, with a leading axis over terms even if there is one."""
    block = Inflated(block, 0.0) if isinstance(block, Margin) else block
    if not isinstance(block, Inflated):
        return block
    margin = block.margin
    if not margin.batch_shape:
        margin = jax.tree.map(lambda leaf: np.asarray(leaf)[None], margin)
    return Inflated(margin, block.zero_share, block.points)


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
        lambda law: {
            "log_weights": law.log_weights,
            "columns": law.columns,
            "parts": tuple(map(_as_saved, law.parts)),
        },
    ),
    "law.margin_block": Part(
        Inflated,
        lambda margin, zero_share, points=(0.0,): (
            Inflated(margin, zero_share, points) if zero_share else margin
        ),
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
        LogSpline,
        lambda scale, knots, powers, bound=inf: LogSpline(scale, knots, powers, bound),
        lambda law: {name: getattr(law, name) for name in ("scale", "knots", "powers", "bound")},
    ),
    "law.truncated": Part(None, lambda law, high: truncated(law, high)),
}
