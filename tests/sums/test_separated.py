import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from bayes_orthant import kernels
from bayes_orthant.kernels.product import ProductKernel
from bayes_orthant.sums import separated
from bayes_orthant.sums.blocks import in_blocks
from bayes_orthant.sums.eager import kernel_sum
from bayes_orthant.sums.terms import LeftOut

PLAIN = {
    "gamma": lambda u, x, h: stats.gamma.logpdf(u, 1 + x / h, scale=h),
    "lognormal2": lambda u, x, h: stats.lognorm.logpdf(u, h, scale=x * np.exp(h**2)),
    "gaussian": lambda u, x, h: stats.norm.logpdf(u, x, h),
}


@pytest.mark.parametrize(("m", "n"), [(40, 50), (2100, 2100)], ids=["host", "tiles"])
def test_separated_sums_match_scipy(m, n):
    rng = np.random.default_rng(0)
    x, data, h = rng.gamma(2, size=(m, 3)), rng.gamma(2, size=(n, 3)), np.array([0.002, 0.1, 0.05])
    x[:2] = [[1e-9], [500]]
    log_weights, skip, own = rng.normal(size=n), np.arange(m) % 7 - 1, rng.normal(size=m)
    kernel = ProductKernel(tuple(map(kernels.get, PLAIN)))
    assert all(k.separated(x[:, j], data[:, j], h[j]) for j, k in enumerate(kernel.factors))
    got = kernel_sum(kernel, x, data, h, log_weights, skip=skip, own_log_weights=own)
    logs = sum(f(data[:, j], x[:40, j, None], h[j]) for j, f in enumerate(PLAIN.values()))
    weights = np.where(np.arange(n) == skip[:40, None], own[:40, None], log_weights)
    np.testing.assert_allclose(got[:40], logsumexp(logs + weights, axis=1), rtol=1e-13, atol=1e-9)


def test_outliers_are_summed_apart():
    rng = np.random.default_rng(0)
    data, log_weights = rng.gamma(2, size=(10_000, 1)), rng.normal(size=10_000)
    data[:2], log_weights[3:9] = [[0], [1e7]], -np.inf
    x, skip, own = data[:20], np.arange(20), np.full(20, -1.0)
    kernel = ProductKernel((kernels.Gamma(),))
    got = kernel_sum(kernel, x, data, [0.1], log_weights, skip=skip, own_log_weights=own)
    weights = np.where(np.arange(10_000) == skip[:, None], -1, log_weights)
    expected = logsumexp(PLAIN["gamma"](data.T, x, 0.1) + weights, axis=1)
    np.testing.assert_allclose(got, expected, atol=1e-6)  # SciPy cancels at x/h = 1e8


@pytest.mark.parametrize("name", PLAIN)
def test_the_form_is_declined_where_it_would_cancel(name):
    points = np.array([1.0, 2.0])
    assert kernels.get(name).separated(points, points, 1e-8) is None


def test_a_subclass_with_its_own_formula_does_not_inherit_the_form():
    class Wider(kernels.Gamma):
        def logpdf(self, u, x, h):
            return super().logpdf(u, x, 2 * h)

    assert Wider().separated(np.ones(1), np.ones(1), 0.1) is None


@pytest.mark.parametrize("names", [("gamma", "gaussian"), ("lognormal2",)], ids="-".join)
def test_summing_only_nearby_data_changes_nothing(names, monkeypatch):
    rng, d = np.random.default_rng(0), len(names)
    data, x = rng.lognormal(size=(3000, d)), rng.lognormal(size=(2000, d))
    x[:3], x[3:1000] = [[0], [1e-9], [1e4]], data[3:1000]
    log_weights, own = 10 * rng.normal(size=3000), rng.normal(size=2000)
    skip = np.where(np.arange(2000) < 1000, np.arange(2000), -1)
    kernel, h = ProductKernel(tuple(map(kernels.get, names))), np.array([0.01, 0.1][:d])
    arguments = separated.separate(kernel, x, data, h), LeftOut(log_weights, skip, own)
    expected, pairs = separated.separated_sum(*arguments), []

    def counted(*arguments):
        pairs.append(len(arguments[3][0]) * len(arguments[5].log_weights))
        return in_blocks(*arguments)

    monkeypatch.setattr(separated, "in_blocks", counted)
    monkeypatch.setattr(separated, "_WORTH_PRUNING", 0)
    monkeypatch.setattr(separated, "_PRUNED_DATA", 0)
    monkeypatch.setattr(separated, "_MOST_SHARE", 1)
    np.testing.assert_allclose(separated.separated_sum(*arguments), expected, 1e-13, 1e-10)
    assert sum(pairs) < 0.9 * len(x) * len(data)
