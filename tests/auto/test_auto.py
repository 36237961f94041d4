"""The automatic fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import BSpline

import bayes_orthant as bo
from bayes_orthant.auto import splines

Y = [0.2, 0.5, 0.9, 1.4, 2.2, 3.1]
E = stats.expon.ppf((np.arange(500) + 0.5) / 500)
slow = pytest.mark.slow


def two_bumps(rng, n):
    return np.where(rng.random(n) < 0.6, rng.gamma(2, size=n), rng.gamma(40, 0.25, n))


def mass(est):
    x = np.geomspace(*est.ppf([est.pdf(0)[0] * est.atoms[0] + 1e-9, 1 - 1e-9]), 40_001)
    return np.trapezoid(est.pdf(x) * x, np.log(x)) + sum(est.point_masses["x0"].values())


def modes(est, low, high):
    slopes = np.sign(np.diff(est.pdf(np.linspace(low, high, 500))))
    return int(np.sum(np.diff(slopes) < 0))


def test_it_is_the_average_of_its_components():
    est = bo.fit(two_bumps(np.random.default_rng(0), 200))
    weights = [weight for weight, _ in est.components]
    assert sum(weights) == pytest.approx(1)
    assert weights == sorted(weights, reverse=True)
    average = sum(weight * part.pdf(Y) for weight, part in est.components)
    np.testing.assert_allclose(est.pdf(Y), average)
    assert est.bandwidths.shape == (1,)
    assert "continuous" in str(est) and len(str(est).splitlines()) <= 11
    assert modes(est, 0.3, 15) == 2


@pytest.mark.parametrize("seed", range(4))
def test_mass_units_order_and_weights(seed):
    rng = np.random.default_rng(seed)
    x = [
        two_bumps(rng, 80),
        rng.uniform(2, 5, 80),
        rng.pareto(1, 80),
        rng.gamma(3, size=80).round(1),
    ][seed]
    weights, unit = rng.integers(1, 3, 80), 10 ** rng.uniform(-30, 30)
    est = bo.fit(x, weights=weights)
    other = bo.fit(unit * rng.permutation(np.repeat(x, weights)), kinds="continuous")
    np.testing.assert_allclose(unit * other.pdf(unit * x), est.pdf(x), rtol=1e-5)
    assert mass(est) == pytest.approx(1, abs=1e-5)
    assert stats.kstest(est.sample(4000, seed=0), est.cdf).pvalue > 0.001


def test_exponential_quantiles():
    est = bo.fit(E)
    np.testing.assert_allclose(est.pdf([0.1, 1, 3]), stats.expon.pdf([0.1, 1, 3]), rtol=0.02)
    assert np.isfinite(est.pdf(0)[0])
    for unit in (1000, 0.001):
        np.testing.assert_allclose(unit * bo.fit(unit * E).pdf(unit * E), est.pdf(E), rtol=1e-6)
    moved = E * np.where(np.arange(500) == 200, 1.001, 1)
    np.testing.assert_allclose(bo.fit(moved).bandwidths, est.bandwidths, rtol=0.01)


def test_zeros():
    est = bo.fit([0] * 6 + Y)
    assert [est.pdf(0)[0], est.cdf(0)[0]] == pytest.approx([0.5, 0.5])
    assert mass(est) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    "data", [[1, 1, 1, 1, 2], [2.5] * 5, [0.5, 1.5], [0, 0, 0, 2.5], [1e-9, 1, 1e9]]
)
def test_degenerate_columns_give_a_finite_fit(data):
    est = bo.fit(data, kinds="continuous")
    assert (est.bandwidths > 0).all() and np.isfinite(est.logpdf(data)).all()
    assert mass(est) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    "spoil",
    [
        np.round,
        lambda x: np.repeat(x[:200], 3),
        lambda x: np.where(np.arange(600) % 8, x, x.round()),
    ],
    ids=["rounded", "copied", "heaped"],
)
def test_ties_make_no_spikes(spoil):
    data = spoil(np.random.default_rng(1).gamma(8, size=600))
    est, x = bo.fit(data, kinds="continuous"), np.linspace(3, 15, 500)
    assert np.abs(est.pdf(x) - stats.gamma.pdf(x, 8)).max() < 0.04


@pytest.mark.parametrize(
    ("shift", "far"), [(0, 1e6), (0, 1e100), (0, 1e200), (0, 1e-300), (50, 1e-12)]
)
def test_a_far_point_does_not_explode_it(shift, far):
    est = bo.fit(np.append(shift + np.random.default_rng(2).gamma(5, size=200), far))
    x = np.linspace(1, 12, 50)
    assert np.abs(est.pdf(shift + x) - stats.gamma.pdf(x, 5)).max() < 0.04


def test_many_counts_are_fitted_consistently():
    rng = np.random.default_rng(3)
    counts = np.where(rng.random(50_000) < 0.86, 0, rng.choice([1, 2, 7, 8, 20], 50_000))
    est = bo.fit(counts)
    assert est.kinds == ("count",)
    assert np.abs(est.pdf(np.arange(21)) - np.bincount(counts) / 50_000).sum() / 2 < 0.002
    assert bo.fit([0] * 9).pdf(0)[0] > 0.95


def test_several_columns_in_any_units():
    rng = np.random.default_rng(4)
    data = np.exp(rng.multivariate_normal([0, 1], [[0.5, 0.4], [0.4, 0.4]], 60))
    units = np.array([1e-6, 3e7])
    est, other = bo.fit(data), bo.fit(rng.permutation(data) * units)
    np.testing.assert_allclose(other.pdf(data * units) * units.prod(), est.pdf(data), rtol=1e-5)
    assert est.start.margins is None


def test_collinear_columns_and_tiny_tables_still_fit():
    x = np.random.default_rng(5).gamma(3, size=40)
    for data in (np.column_stack([x, 2 * x]), [[1.5, 2.5], [2.5, 1.0]]):
        assert np.isfinite(bo.fit(data).logpdf(data)).all()


def test_an_unseen_pattern_of_zeros_keeps_a_finite_log():
    data = np.random.default_rng(6).gamma(3, size=(40, 2))
    data[:8, 0] = data[8:14, 1] = 0
    assert bo.fit(data).pdf([0, 0])[0] == pytest.approx(1e-10 / 4)
    assert bo.fit(data, bandwidth=0.1).pdf([0, 0])[0] == 0


@slow
def test_a_real_mixed_table_beats_independence():
    from sklearn.datasets import load_iris

    frame = load_iris(as_frame=True).frame.astype({"target": "category"})
    train, test = frame.iloc[::2], frame.iloc[1::2]
    alone = sum(bo.fit(train[name]).logpdf(test[name]).mean() for name in frame)
    est = bo.fit(train)
    assert est.logpdf(test).mean() > alone + 2
    assert isinstance(est.sample(5, seed=0), pd.DataFrame)


def test_coarse_rounding_gives_no_cliff_or_spike():
    data = np.repeat([1.5, 2.5, 3.5, 4.5, 5.5], [20, 15, 8, 5, 2])
    est = bo.fit(data)
    assert est.pdf(np.linspace(0.5, 6, 200)).max() < 0.55
    assert est.cov()[0, 0] == pytest.approx(data.var(), rel=0.5)


def test_the_variance_survives_far_from_the_origin():
    noise = np.random.default_rng(7).gamma(2, size=150)
    assert bo.fit(1e9 + noise).cov()[0, 0] == pytest.approx(noise.var(), rel=0.5)


def test_a_minor_component_leaves_the_variance_finite():
    levels = (np.arange(200) + 0.5) / 200
    assert bo.fit(stats.lognorm(1).ppf(levels)).cov()[0, 0] == pytest.approx(4.67, rel=0.3)


def test_the_splines_basis_is_scipys():
    knots, t = np.array([0, 0.001, 0.3, 0.35, 0.9, 1]), np.linspace(0, 1, 101)
    expected = BSpline.design_matrix(t, np.pad(knots, 3, "edge"), 3).toarray()[:, 1:]
    found = splines._evaluate(splines._basis(knots)[0], knots, t)
    np.testing.assert_allclose(found, expected, atol=1e-12)
