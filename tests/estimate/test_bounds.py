"""`bounds=`: no mass outside, point masses on the bounds, and every verb in agreement."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_orthant as bo
from bayes_orthant.data.censored import Censored

RNG = np.random.default_rng(0)
PERCENTAGES = [0.4, 91.5, 93, 94.2, 95.1, 96.3, 97, 97.7, 98.4, 99.3, 100]
SHARES = np.append(10 + 10 * RNG.beta(2, 1.2, 34), [10, 10, 20, 20, 20, 20])
FRAME = pd.DataFrame({"share": SHARES, "age": 50 + RNG.gamma(2, SHARES / 4)})
BOUNDS = {"share": (10, 20), "age": (50, None)}
slow = pytest.mark.slow


def rule(low, high, panels=24):
    nodes, weights = np.polynomial.legendre.leggauss(16)
    edges = low + (high - low) * np.sin(np.linspace(0, np.pi / 2, panels + 1)) ** 2
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def test_percentages_stop_at_100():
    est = bo.fit(PERCENTAGES, bounds=(0, 100))
    assert est.ppf(0.95)[0] == 100
    assert est.point_masses == {"x0": {100: pytest.approx(1 / 11)}}
    assert (est.sf(100)[0], est.pdf(100.001)[0]) == (0, 0)
    assert "bounded by 0 and 100" in str(est)


def test_the_beta_kernel_is_chens_estimator_on_the_interval():
    inner = SHARES[:34]
    est = bo.fit(inner, bounds=(10, 20), bandwidth=0.1, normalize=False)
    y = np.array([0, 0.3, 1])[:, None]
    expected = stats.beta(1 + y / 0.1, 1 + (1 - y) / 0.1).pdf((inner - 10) / 10).mean(axis=1) / 10
    np.testing.assert_allclose(est.pdf([10, 13, 20]), expected, rtol=1e-9)


def test_a_lower_bound_moves_the_kernels_origin():
    options = {"start": "gamma", "bandwidth": 0.5}
    bounded, moved = (
        bo.fit(FRAME.age, bounds=(50, None), **options),
        bo.fit(FRAME.age - 50, **options),
    )
    x = np.array([0.5, 4, 30])
    np.testing.assert_allclose(bounded.pdf(x + 50), moved.pdf(x), rtol=1e-6)
    np.testing.assert_allclose(bounded.mean(), moved.mean() + 50, rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, id="automatic"),
        pytest.param({"start": "beta", "bandwidth": 0.1}, id="beta start"),
        pytest.param({"kernel": "gamma", "start": "gamma", "bandwidth": 0.3}, id="cut off"),
        *(
            pytest.param({"bandwidth": name}, id=name, marks=slow)
            for name in ("adaptive", "local", "global", "lscv", "likelihood_cv")
        ),
    ],
)
def test_one_column_is_a_distribution_within_its_bounds(options, tmp_path):
    est, (x, weights) = bo.fit(SHARES, bounds=(10, 20), **options), rule(10, 20)
    assert est.point_masses["x0"] == pytest.approx({10: 0.05, 20: 0.1})
    masses = est.pdf(x) * weights
    assert masses.sum() == pytest.approx(0.85, abs=2e-4)
    assert est.cdf(15)[0] == pytest.approx(0.05 + masses[x < 15].sum(), abs=2e-4)
    assert est.mean()[0] == pytest.approx(0.5 + 2 + masses @ x, rel=3e-4)
    assert not est.pdf([0, 9.99, 20.01]).any()
    np.testing.assert_array_equal(est.ppf([0, 0.04, 0.95, 1]), [10, 10, 20, 20])
    draws = est.sample(5000, seed=0)
    assert (draws.min(), draws.max()) == (10, 20)
    assert draws.mean() == pytest.approx(est.mean()[0], abs=0.15)
    bo.save(est, tmp_path / "fit.bo")
    for copy in (bo.load(tmp_path / "fit.bo"), pickle.loads(pickle.dumps(est))):
        assert str(copy) == str(est)
        np.testing.assert_allclose(copy.pdf(x), est.pdf(x), rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({}, id="automatic"),
        pytest.param({"bandwidth": [0.1, 0.5]}, id="product"),
        pytest.param({"start": "gaussian_copula", "bandwidth": 0.3}, id="dependent", marks=slow),
    ],
)
def test_marginals_conditionals_and_draws_keep_to_the_bounds(options):
    est, (x, weights) = bo.fit(FRAME, bounds=BOUNDS, **options), rule(10, 20)
    assert est.marginal("age").bounds == ((50, np.inf),)
    assert est.marginal("share").point_masses["share"] == pytest.approx({10: 0.05, 20: 0.1})
    given = est.conditional({"age": 58})
    assert given.pdf(x) @ weights + given.pdf([10, 20]).sum() == pytest.approx(1, abs=1e-3)
    joint = est.pdf({"share": [13, 20], "age": [58, 58]})
    np.testing.assert_allclose(given.pdf([13, 20]), joint / est.marginal("age").pdf(58), rtol=1e-5)
    assert est.conditional({"share": 20}).cdf(50)[0] < 1e-15
    draws = est.sample(10_000, seed=0)
    assert draws.share.between(10, 20).all()
    assert draws.age.min() >= 50
    np.testing.assert_allclose(draws.mean(), est.mean(), rtol=0.01)
    below = np.mean((draws.share <= 16) & (draws.age <= 57))
    assert below == pytest.approx(est.cdf([16, 57])[0], abs=0.015)


@pytest.mark.parametrize("options", [{}, {"kernel": "geometric", "bandwidth": 0.2}])
def test_counts_keep_to_their_bounds(options):
    est = bo.fit(1 + RNG.binomial(6, 0.7, 80), bounds=(1, 7), **options)
    masses = est.pdf(np.arange(12))
    assert masses[1:8].sum() == pytest.approx(1)
    assert not masses[[0, 8, 11]].any()
    assert est.mean()[0] == pytest.approx(masses @ np.arange(12))
    assert set(est.sample(2000, seed=0)) <= set(range(1, 8))


def test_binning_leaves_the_point_masses_alone():
    x = np.append(RNG.beta(3, 1, 3000) * 0.7, [0.7] * 150)
    binned, exact = (
        bo.fit(x, bounds=(0, 0.7), bandwidth=0.02, method=m) for m in ("binned", "exact")
    )
    assert len(binned.problem.data) < 500
    np.testing.assert_allclose(binned.pdf([0.3, 0.69, 0.7]), exact.pdf([0.3, 0.69, 0.7]), rtol=2e-3)


@slow
def test_a_bounded_table_can_be_traced():
    est, points = bo.fit(FRAME, bounds=BOUNDS), np.array([[13, 55], [20, 60], [21, 60], [15, 49.0]])
    with jax.enable_x64(True):
        log_prob = bo.to_numpyro(est).log_prob
        np.testing.assert_allclose(jax.jit(log_prob)(points), est.logpdf(points), rtol=1e-6)
        assert np.isfinite(jax.grad(log_prob)(points[0])).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"bounds": (10, 19)},
            bo.DataError,
            r"'share' has 19\.\d+ at row \d+, .*bounds \(10, 19\)",
        ),
        ({"bounds": {"age": (80, 20)}}, bo.OptionError, "low < high"),
        ({"bounds": {"age": 50}}, bo.OptionError, "a pair"),
        ({"bounds": {"height": (0, 1)}}, bo.OptionError, "height"),
        ({"bounds": BOUNDS, "kernel": "beta"}, bo.OptionError, "'age' has no upper"),
        ({"kernel": "beta"}, bo.DataError, "bounds="),
    ],
)
def test_bad_bounds_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        bo.fit(FRAME, **options)


def test_a_named_estimator_refuses_censored_values_in_a_table():
    days = Censored.right([3.5, 4.5, 9.0], [1, 0, 1])
    with pytest.raises(bo.DataError, match=r"'days'.*censored"):
        bo.fit({"days": days, "age": [50.5, 61, 72]}, bandwidth=1.0)
