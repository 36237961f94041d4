"""The matrix products for mixed tables against the sum over pairs."""

import jax
import numpy as np
from scipy.special import logsumexp

from bayes_orthant import kernels
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.sums.matrices import KernelMatrix
from bayes_orthant.sums.terms import LeftOut


def test_sums_and_slopes_with_zeros_counts_and_categories():
    rng = np.random.default_rng(0)
    amounts = rng.gamma(2, 1, 40) * (rng.random(40) < 0.7)
    data = np.column_stack([amounts, rng.poisson(3, 40), rng.integers(3, size=40)])
    factors = kernels.Gamma(), kernels.Binomial(), kernels.DiracUniform(classes=3)
    kernel, h = ProductKernel(factors, (True, False, False)), np.array([0.3, 0.2, 0.1])
    x, log_weights = data[:12].copy(), rng.normal(size=40)
    skip, own = np.arange(12) - 1, rng.normal(size=12)
    x[0, 2] = 7  # No datum reaches an unknown category.

    def plain(h):
        with jax.enable_x64(True):
            logs = np.array(jax.jit(kernel.logpdf)(data[None], x[:, None], h))
        weights = np.where(np.arange(40) == skip[:, None], own[:, None], log_weights)
        return logsumexp(logs + weights, axis=1)

    sums, slopes = KernelMatrix(kernel, x, data, h).slopes(LeftOut(log_weights, skip, own))
    assert sums[0] == -np.inf
    np.testing.assert_allclose(sums, plain(h), rtol=1e-11)
    for column, step in enumerate(np.exp(1e-6 * np.eye(3))):
        expected = (plain(h * step)[1:] - plain(h / step)[1:]) / 2e-6
        np.testing.assert_allclose(slopes[1:, column], expected, atol=1e-6)
