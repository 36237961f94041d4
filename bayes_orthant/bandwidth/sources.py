"""An estimator and the points at which it is scored, as the arrays of a compiled program."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.bandwidth.likelihood import LogLikelihood
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.arrays import AnyArray
from bayes_orthant.numerics.control import in_jax
from bayes_orthant.sums.blocks import pad
from bayes_orthant.sums.eager import kernel_sum
from bayes_orthant.sums.leave_one_out import leave_out


class Sources(NamedTuple):
    """An estimator but for its bandwidths: the data, their frequencies and log p."""

    kernel: ProductKernel
    data: Float[AnyArray, "n d"]
    weights: Float[AnyArray, " n"]
    log_start: Float[AnyArray, " n"]

    @staticmethod
    def of(problem: Problem) -> "Sources":
        """A selector's problem; on the host, with rows of weight 0 up to one of a few sizes."""
        if in_jax(problem.data):
            return Sources(problem.kernel, problem.data, problem.weights, problem.log_start)
        size = snug_size(len(problem.data))
        data, log_start = pad(problem.data, size), pad(problem.log_start, size)
        return Sources(problem.kernel, data, pad(problem.weights * 1.0, size, fill=0), log_start)

    def log_estimates(
        self, x: Float[AnyArray, "m d"], rows: Int[AnyArray, " m"], h: Float[AnyArray, "*sets d"]
    ) -> Float[Array, " m"]:
        """log f_h(x) without a unit of each of the rows, under one h or each target's own.

        A row of −1 leaves nothing out, and then the factor p(x) is missing.
        """
        weights, log_start, rows = map(jnp.asarray, (self.weights, self.log_start, rows))
        (log_weights, skip, own), log_factors = leave_out(weights, log_start, rows)
        sums = kernel_sum(
            self.kernel,
            x,
            self.data,
            h,
            log_weights,
            owner="target",
            skip=skip,
            own_log_weights=own,
        )
        return jnp.add(sums, log_factors)


class Targets(NamedTuple):
    """The likelihood Π_i f_h(x_i)^counts[i], each f without a unit of rows[i] (−1 for none)."""

    x: Float[AnyArray, "*batch m d"]
    rows: Int[AnyArray, "*batch m"]
    counts: Float[AnyArray, "*batch m"]

    @staticmethod
    def of(likelihood: LogLikelihood) -> "Targets":
        """The rows that a likelihood scores, padded like the `Sources`."""
        rows, counts = likelihood.rows, likelihood.weights
        if not in_jax(counts):
            size = snug_size(len(rows))
            rows, counts = pad(rows, size, fill=0), pad(counts * 1.0, size, fill=0)
        return Targets(likelihood.problem.data[rows], rows, counts)


def snug_size(n: int) -> int:
    """The least of 48, 64, 96, 128, 192, ... that holds n: a chain pays for padding every step."""
    power = 1 << (max(n, 48) - 1).bit_length()
    return 3 * power // 4 if n <= 3 * power // 4 else power
