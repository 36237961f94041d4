"""The former name of `sums.gaussian`."""

from bayes_orthant.sums.gaussian import separate_sum, shared_sum

__all__ = ["separate_sum", "shared_sum"]
