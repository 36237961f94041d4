"""In several columns, every function of an estimate agrees with its density."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_orthant as bo
from bayes_orthant.auto.average import RESERVE

RNG = np.random.default_rng(0)
DATA = RNG.gamma(3, 0.4, (30, 3)) + RNG.gamma(2, 0.3, (30, 1))
WITH_ZEROS = np.where(RNG.random((30, 2)) < 0.3, 0, DATA[:, :2])
PAIR = DATA[:, :2]
slow = pytest.mark.slow

PLANES = [
    pytest.param({"start": "gamma", "bandwidth": [0.1, 0.2]}, id="product"),
    pytest.param({"start": "multivariate_lognormal", "bandwidth": 0.05}, id="dependent"),
    pytest.param({"bandwidth": bo.BandwidthMatrix([[0.3, 0.2], [0.2, 0.25]])}, id="matrix"),
    pytest.param({}, id="automatic"),
    pytest.param({"start": "gamma", "bandwidth": 0.2, "max_ratio": 1.5}, id="capped", marks=slow),
    pytest.param({"bandwidth": "local"}, id="local", marks=slow),
]


def rule(high, panels=12):
    nodes, weights = np.polynomial.legendre.leggauss(20)
    edges = high * np.linspace(0, 1, panels + 1) ** 2
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def integral(est, highs, factor=lambda x: 1):
    (a, wa), (b, wb) = map(rule, highs)
    x = np.stack(np.meshgrid(a, b, indexing="ij"), axis=-1).reshape(-1, 2)
    return (est.pdf(x) * factor(x)) @ np.outer(wa, wb).ravel()


@pytest.mark.parametrize("options", PLANES)
def test_two_columns_agree_with_quadrature(options):
    est = bo.fit(PAIR, **options)
    assert integral(est, (30, 30)) == pytest.approx(1, abs=1e-5)
    assert est.cdf([1.5, 2])[0] == pytest.approx(integral(est, (1.5, 2)), abs=1e-5)
    first, second = est.marginal(0), est.marginal("x1")
    either = first.cdf(1.5) + second.cdf(2) - est.cdf([1.5, 2])
    np.testing.assert_allclose(est.sf([1.5, 2]), 1 - either, atol=1e-6)
    mean = est.mean()
    assert mean[1] == pytest.approx(integral(est, (30, 30), lambda x: x[:, 1]), rel=1e-4)
    cross = integral(est, (30, 30), lambda x: (x - mean).prod(axis=1))
    assert est.cov()[0, 1] == pytest.approx(cross, rel=2e-3)

    nodes, weights = rule(30)
    section = est.pdf(np.column_stack([np.full(len(nodes), 1.5), nodes]))
    assert first.pdf(1.5)[0] == pytest.approx(section @ weights, rel=1e-4)
    given = est.conditional({0: 1.5})
    np.testing.assert_allclose(given.pdf(nodes), section / first.pdf(1.5), rtol=1e-5, atol=1e-12)
    assert stats.kstest(given.sample(3000, seed=0), given.cdf).pvalue > 0.001

    draws = est.sample(20_000, seed=0)
    assert (draws <= [1.5, 2]).all(axis=1).mean() == pytest.approx(est.cdf([1.5, 2])[0], abs=0.012)
    assert np.cov(draws.T)[0, 1] == pytest.approx(cross, abs=0.02)


@slow
def test_a_jump_on_the_diagonal_is_integrated():
    start = bo.starts.BlockBasu(np.array([0.2, 0.6]), 0.4)
    est = bo.fit(PAIR, start=start, bandwidth=0.1)
    (a, wa), (share, ws) = rule(30), rule(1, 3)
    long, short = np.repeat(a, len(share)), np.outer(a, share).ravel()
    halves = est.pdf(np.column_stack([long, short])) + est.pdf(np.column_stack([short, long]))
    assert halves @ np.outer(a * wa, ws).ravel() == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(est.sample(5000, seed=0).mean(axis=0), est.mean(), rtol=0.03)
    assert est.cdf([np.inf, 1.5])[0] == pytest.approx(est.marginal(1).cdf(1.5)[0])


@pytest.mark.parametrize(
    "options", [{"start": "gamma", "bandwidth": 0.1}, pytest.param({}, marks=slow)]
)
def test_each_pattern_of_zeros_keeps_its_frequency(options):
    est = bo.fit(WITH_ZEROS, **options)
    zeros, (nodes, weights) = WITH_ZEROS == 0, rule(60)
    assert est.pdf([0, 0])[0] == pytest.approx(zeros.all(axis=1).mean(), abs=RESERVE)
    edge = est.pdf(np.column_stack([0 * nodes, nodes])) @ weights
    assert edge == pytest.approx(np.mean(zeros[:, 0] & ~zeros[:, 1]), abs=1e-5)
    assert est.marginal(1).pdf(0)[0] == pytest.approx(zeros[:, 1].mean())
    # Conditioning divides the reserve for unseen patterns by the condition's probability.
    both = pytest.approx(zeros[zeros[:, 0], 1].mean(), abs=RESERVE / zeros[:, 0].mean())
    assert est.conditional({0: 0}).pdf(0)[0] == both
    np.testing.assert_allclose(est.sample(20_000, seed=0).mean(axis=0), est.mean(), rtol=0.03)


def test_three_dependent_columns_state_their_error():
    est = bo.fit(DATA, start="multivariate_lognormal", kernel="lognormal2", bandwidth=0.3)
    # Lognormal kernel and start: each term's mass is a Gaussian integral.
    mu, sigma, logs = est.start.mu, est.start.covariance, np.log(DATA)
    smoothed = stats.multivariate_normal(mu + 0.09, sigma + 0.09 * np.eye(3)).pdf(logs)
    exact = np.mean(smoothed / stats.multivariate_normal(mu, sigma).pdf(logs))
    assert 0 < est.normalizing_error < 1e-3
    assert est.normalizing_constant == pytest.approx(exact, rel=5 * est.normalizing_error)
    np.testing.assert_allclose(est.sample(5000, seed=0).mean(axis=0), est.mean(), rtol=0.03)
    point = np.median(DATA, axis=0)
    ratio = est.pdf(point) / est.marginal([0, 1]).pdf(point[:2])
    np.testing.assert_allclose(
        est.conditional({0: point[0], 1: point[1]}).pdf(point[2]), ratio, rtol=1e-5
    )


def test_mixed_columns_by_name_and_in_any_order():
    frame = pd.DataFrame(
        {"cost": DATA[:, 0], "visits": RNG.poisson(2, 30), "ward": RNG.choice(["a", "<b>"], 30)}
    )
    est = bo.fit(frame, bandwidth=[0.1, 0.2, 0.1])
    assert est.kinds == ("continuous", "count", "categorical")
    np.testing.assert_array_equal(est.pdf(frame[["ward", "cost", "visits"]]), est.pdf(frame))
    assert set(est.sample(50, seed=0)["ward"]) == {"a", "<b>"}
    assert est.marginal("ward").pdf(["a", "<b>", "c"]).sum() == pytest.approx(1)
    turned, straight = est.marginal(["visits", "cost"]), est.marginal(["cost", "visits"])
    np.testing.assert_allclose(turned.cdf([2, 1.5]), straight.cdf([1.5, 2]))
    np.testing.assert_allclose(
        turned.conditional({"visits": 2}).mean(), straight.conditional({1: 2}).mean()
    )
    given = est.conditional({"ward": "a"})
    joint = est.pdf(frame.assign(ward="a")) / est.marginal("ward").pdf(["a"])
    np.testing.assert_allclose(given.pdf(frame), joint)
    assert "given ward = a" in str(given)
    with pytest.raises(bo.OptionError, match="categorical column 'ward'"):
        est.mean()
    with pytest.raises(bo.DataError, match="zero at 'ward'"):
        est.conditional({"ward": "c"})


@slow
def test_local_bandwidths_on_three_counts_sum_to_one():
    est = bo.fit(RNG.poisson([1, 2, 3], (60, 3)), kernel="binomial")
    lattice = np.indices((18, 20, 24)).reshape(3, -1).T
    assert est.pdf(lattice).sum() == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("n", [12, 60, pytest.param(12_000, marks=slow)])
def test_the_default_fit_ignores_the_order_of_rows_and_columns(n):
    rng = np.random.default_rng(n)
    x = rng.gamma(2, 1, (n, 3)) * rng.gamma(3, 1, (n, 1)) * (rng.random((n, 3)) > 0.25)
    x, columns = np.column_stack([x, rng.poisson(x[:, 0] + 1)]), [2, 3, 0, 1]
    moved = bo.fit(rng.permutation(x)[:, columns], bounds=None).logpdf(x[:12, columns])
    np.testing.assert_allclose(moved, bo.fit(x, bounds=None).logpdf(x[:12]), atol=1e-6)


@pytest.mark.parametrize("n", [12, 40])
def test_the_default_fit_of_a_table_ignores_units(n):
    rng = np.random.default_rng(34)
    x = rng.gamma(2, 1, (n, 3)) * rng.gamma(3, 1, (n, 1)) * (rng.random((n, 3)) > 0.25)
    moved = bo.fit(x * [1e6, 1, 1]).logpdf(x * [1e6, 1, 1]) + np.log(1e6) * (x[:, 0] > 0)
    np.testing.assert_allclose(moved, bo.fit(x).logpdf(x), atol=1e-6)
