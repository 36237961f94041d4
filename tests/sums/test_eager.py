"""The kernel sums for host code against dense SciPy, and how seldom they compile."""

import io
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from bayes_orthant.errors import CostWarning
from bayes_orthant.kernels.base import Kernel
from bayes_orthant.kernels.gamma import Gamma
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.numerics.progress import progress
from bayes_orthant.sums import eager
from bayes_orthant.sums.dense import log_kernel_matrix
from bayes_orthant.sums.eager import grid_sum, kernel_sum
from bayes_orthant.sums.leave_one_out import leave_one_out

ONE, TWO = ProductKernel((Gamma(),)), ProductKernel((Gamma(), Gamma()))


def draws(*shape):
    return np.random.default_rng(shape).gamma(1.5, size=shape)


def log_kernels(x, data, h):
    """Shape (m, n), for an h that broadcasts against (m, n, d)."""
    return stats.gamma.logpdf(data[None], 1 + x[:, None] / h, scale=h).sum(-1)


@pytest.mark.parametrize(("m", "n"), [(300, 40), (4200, 300)])
def test_adaptive_sum_with_ties_and_far_tails(m, n):
    x, data, h, log_weights = draws(m, 1).round(4), draws(n, 1), draws(1, n).T / 9, draws(n)
    x[:5, 0], data[0] = [0, 1e-9, 300, 300, 1e4], 0
    expected = logsumexp(log_kernels(x, data, h) + log_weights, axis=1)
    assert_allclose(kernel_sum(ONE, x, data, h, log_weights), expected, rtol=1e-13, atol=1e-10)


def test_bandwidths_of_targets_and_a_cap():
    x, data, h = draws(30, 1), draws(50, 1), draws(1, 30).T / 9
    log_p_x, log_p_data = -x[:, 0], -data[:, 0]
    log_p_x[0] = -np.inf
    terms = log_kernels(x, data, h[:, None]) + np.minimum(log_p_x[:, None] - log_p_data, 0.5)
    got = kernel_sum(ONE, x, data, h, np.zeros(50), owner="target", cap=(log_p_x, log_p_data, 0.5))
    assert_allclose(got, logsumexp(terms, axis=1), atol=1e-11)


def test_no_targets_or_no_data():
    assert kernel_sum(ONE, np.empty((0, 1)), draws(3, 1), [0.1], np.zeros(3)).shape == (0,)
    assert kernel_sum(ONE, [[1.0]], np.empty((0, 1)), [0.1], []).tolist() == [-np.inf]


@pytest.mark.parametrize("removed", [1.0, 2.5])
def test_leaving_out_removes_units_of_weight(removed, x64):
    data, h, log_start = draws(12, 2), np.array([0.2, 0.4]), -draws(12)
    weights = np.array([1, 3, 0.5, 2] * 3)
    left = weights - np.diag(np.minimum(removed, weights))
    terms = log_kernels(data, data, h) + log_start[:, None] - log_start
    expected = logsumexp(terms, b=left / left.sum(1)[:, None], axis=1)
    assert_allclose(leave_one_out(TWO, data, h, weights, log_start, removed=removed), expected)
    rows = np.array([5, 0])
    traced = jax.jit(leave_one_out)(TWO, data, h, weights, log_start, rows=rows, removed=removed)
    assert_allclose(traced, expected[rows])


def test_matrix_spans_several_blocks():
    x, data = draws(260, 1), draws(300, 1)
    for h in (np.array([0.1]), draws(1, 300).T / 9):
        got = log_kernel_matrix(Gamma(), x[:, 0], data[:, 0], h.squeeze())
        assert_allclose(got, log_kernels(x, data, h), atol=1e-11)


@pytest.mark.parametrize("adaptive", [False, True])
def test_grid_keeps_cells_that_underflow(adaptive):
    data = np.repeat(5 * draws(60, 1), 2, axis=1)
    h = 0.002 + draws(60, 2) / 1e3 if adaptive else np.array([0.002, 0.003])
    axes, log_weights = [np.linspace(0, 30, 9), np.linspace(-1, 30, 7)], 100 * draws(60)
    log_weights[0] = -np.inf
    x = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    terms = np.where((x < 0).any(1)[:, None], -np.inf, log_kernels(abs(x), data, h))
    expected = logsumexp(terms + log_weights, axis=1).reshape(9, 7)
    assert_allclose(grid_sum(TWO, axes, data, h, log_weights), expected, rtol=1e-11)
    rough = grid_sum(TWO, axes, data, h, log_weights, tails=False)
    assert_allclose(logsumexp(rough), logsumexp(expected))


def test_a_grid_of_targets_is_recognised(monkeypatch):
    axis, data = np.linspace(0, 5, 150), draws(800, 2)
    x = np.random.default_rng(0).permutation(np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2))
    monkeypatch.delattr(eager, "in_blocks")
    got = kernel_sum(TWO, x, data, [0.2, 0.2], np.zeros(800))
    assert_allclose(got[:50], logsumexp(log_kernels(x[:50], data, 0.2), axis=1), atol=1e-11)


def test_new_sizes_rarely_trace_again():
    traces = []

    class Counted(Kernel):
        def logpdf(self, u, x, h):
            traces.append(1)
            return -abs(u - x) / h

    kernel, counts = ProductKernel((Counted(),)), []
    for n in (5, 42, 200, 256, 257, 600, 1000, 2500, 4096):
        data = draws(n, 1)
        for m in (1, 70, 1000, 5000):
            kernel_sum(kernel, draws(m, 1), data, [0.1], np.zeros(n))
        leave_one_out(kernel, data, [0.1], np.ones(n), np.zeros(n))
        counts.append(len(traces))
    assert len(set(counts[:4])) == len(set(counts[4:])) == 1


def test_a_long_job_on_nearby_data_says_so_too():
    data = np.linspace(1, 100, 2_000_000)[:, None]
    with pytest.raises(CostWarning, match="2,000,000 rows"):
        kernel_sum(ONE, data, data, [0.02], np.zeros(len(data)))


def test_a_long_job_says_so_before_it_starts():
    data = np.arange(1.0, 2e6)[:, None]
    with pytest.raises(CostWarning, match=r"1,999,999 rows.* 2 hours.*binned"):
        kernel_sum(ONE, data, data, [0.1], np.zeros(len(data)))


def test_progress_is_shown_only_on_a_terminal(monkeypatch):
    items, stream = range(3), io.StringIO()
    monkeypatch.setattr(sys, "stderr", stream)
    assert progress(items, "Counting") is items
    stream.isatty = lambda: True
    bar = progress(items, "Counting")
    assert (bar.desc, list(bar)) == ("Counting", [0, 1, 2])
