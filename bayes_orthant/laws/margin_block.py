"""The former name of a margin as a block."""

from dataclasses import dataclass

from jaxtyping import Float

from bayes_orthant.laws.families.margin import Margin
from bayes_orthant.laws.inflated import Inflated
from bayes_orthant.laws.outline import Outline
from bayes_orthant.numerics.arrays import Arr


@dataclass(frozen=True, eq=False)
class MarginBlock(Inflated):
    zero_share: float = 0.0

    @staticmethod
    def single(margin: Margin, zero_share: float = 0.0) -> "MarginBlock":
        return MarginBlock(margin, zero_share)

    def log_terms(self, x: Float[Arr, "m k"]) -> Float[Arr, "m n"]:
        return super().log_terms(x) if self.zero_share else self.margin.logpdf(x)

    def outline(self, column: int) -> Outline:
        return super().outline(column) if self.zero_share else self.margin.outline(column)
