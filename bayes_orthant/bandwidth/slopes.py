"""Sums over the data with one unit of a row left out, and their derivatives in log h."""

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import digamma, gammaln

from bayes_orthant.bandwidth.base import Problem
from bayes_orthant.kernels.gamma import Gamma
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.sums.blocks import in_blocks
from bayes_orthant.sums.leave_one_out import LeftOut
from bayes_orthant.sums.matrices import KernelMatrix
from bayes_orthant.sums.separated import separate, separated_means
from bayes_orthant.sums.tiles import weighted_means


def sums_and_slopes(
    problem: Problem, x: Float[np.ndarray, "m d"], h: Float[np.ndarray, " d"], weights: LeftOut
) -> tuple[Float[np.ndarray, " m"], Float[np.ndarray, "m d"]]:
    """The log kernel sum over the problem's rows under these weights, and its slopes in log h."""
    h, (log_weights, skip, own) = np.asarray(h, float), map(np.asarray, weights)
    gamma = all(type(kernel) is Gamma for kernel in problem.kernel.factors)
    columns = separate(problem.kernel, x, problem.data, h) if gamma else None
    if columns is None:
        if found := KernelMatrix(problem.kernel, x, problem.data, h).slopes(log_weights, skip, own):
            return found
        pairs = _log_kernel, (problem.kernel, h), x, problem.data
        return in_blocks(weighted_means, *pairs, *weights, columns=len(h))
    log_sums, mean_logs = separated_means(columns, log_weights, skip, own)
    # Apart from its constant −log Γ(1 + a) − log h, the gamma kernel's log is a log z − z, with
    # a = x/h and z = u/h. Its slope in log h is that negated, less a.
    a = x / h
    return log_sums, a * (digamma(1 + a) - 1) - gammaln(1 + a) - np.log(h) - 1 - mean_logs


def _log_kernel(
    shared: tuple[ProductKernel, Array], x: Array, u: Array
) -> tuple[Array, tuple[Array, ...]]:
    kernel, h = shared

    def column(c: int) -> tuple[Array, Array]:
        return jax.jvp(lambda h: kernel.column_logpdf(c, u[..., c], x[..., c], h), [h[c]], [h[c]])

    logs, slopes = zip(*map(column, range(len(h))), strict=True)
    return sum(logs[1:], logs[0]), slopes
