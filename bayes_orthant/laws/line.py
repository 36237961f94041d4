"""The former name of `truncated`."""

from dataclasses import replace

from bayes_orthant.laws.base import Law
from bayes_orthant.laws.families.interval import truncated
from bayes_orthant.laws.margin_block import MarginBlock
from bayes_orthant.laws.product_mixture import ProductMixture


def Truncated(law: Law, high: float) -> Law:
    assert isinstance(law, ProductMixture) and isinstance(law.parts[0], MarginBlock)
    return truncated(replace(law, parts=(law.parts[0].margin,)), high)
