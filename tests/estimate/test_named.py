"""Named estimators against reference values, plain NumPy and quadrature."""

import copy
import json
import pickle
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, stats

import bayes_orthant as bo

Y = [0.2, 0.5, 0.9, 1.4, 2.2, 3.1]
V = [0, 1, 1, 2, 2, 2, 3, 5]
RAW = {"start": None, "zeros": "kernel", "normalize": False}
PUMPS = bo.datasets.water_pumps()
REFERENCE = json.loads((Path(__file__).parents[1] / "reference/water_pumps.json").read_text())


def mass(est, high=np.inf):
    def density(x):
        return est.pdf(x)[0]

    return integrate.quad(density, 0, 4, limit=200)[0] + integrate.quad(density, 4, high)[0]


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: str(case["columns"]))
def test_the_papers_recipe_matches_the_reference(case):
    data = PUMPS.iloc[:, case["columns"]]
    options = RAW | {"start": "exponential", "bandwidth": bo.AdaptiveBayes(beta=1)}
    est = bo.fit(data, kernel="gamma", **options)
    np.testing.assert_allclose(est.bandwidths[:3], case["closed_form"], rtol=1e-9)
    np.testing.assert_allclose(est.pdf(data[:3]), case["pdf"], rtol=1e-9)


def test_raw_values_and_the_constant():
    est = bo.fit(Y, kernel="gamma", bandwidth=0.3, **RAW)
    np.testing.assert_allclose(
        est.pdf([0, 1e-12, 1, 2]), [0.423427, 0.423427, 0.31701, 0.197907], atol=1e-6
    )
    assert est.normalizing_constant == pytest.approx(0.941888, abs=1e-6)


def test_the_normalised_estimate_is_a_distribution():
    est = bo.fit(Y, kernel="gamma", bandwidth=0.3)
    np.testing.assert_allclose(est.cdf([0, 1]), [0, 0.441823], atol=1e-6)
    np.testing.assert_allclose([est.ppf(0.5), est.mean()], [[1.181436], [1.472249]], atol=1e-6)
    assert stats.kstest(est.sample(20_000, seed=0), est.cdf).pvalue > 0.01
    tail = integrate.quad(lambda x: est.pdf(x)[0], 12, 30, epsabs=0)[0]
    assert est.sf(12)[0] == pytest.approx(tail, rel=1e-3)


@pytest.mark.parametrize(
    ("kernel", "h", "x", "expected"),
    [
        (bo.kernels.get("binomial"), 0.1, [0, 1, 2, 3], [0.1375, 0.2625, 0.258875, 0.12993]),
        (
            bo.kernels.get("dirac_uniform", classes=6),
            0.3,
            range(6),
            [0.14, 0.22, 0.3, 0.14, 0.06, 0.14],
        ),
        (bo.kernels.get("triangular", arm=1), 0.5, [2], [0.305738]),
        (bo.kernels.get("triangular", arm=3), 0.5, [2], [0.215808]),
    ],
)
def test_discrete_values(kernel, h, x, expected):
    est = bo.fit(V, kernel=kernel, bandwidth=h, **RAW)
    np.testing.assert_allclose(est.pdf(list(x)), expected, atol=1e-6)


def test_counts_have_a_step_distribution_function():
    est = bo.fit(V, kernel="binomial", bandwidth=0.1)
    k = np.arange(40)
    assert est.normalizing_constant == pytest.approx(0.960012, abs=1e-6)
    np.testing.assert_allclose(est.cdf(k + 0.5), np.cumsum(est.pdf(k)), atol=1e-12)
    np.testing.assert_array_equal(est.ppf(est.cdf(k[:8])), k[:8])
    assert est.mean()[0] == pytest.approx(k @ est.pdf(k))
    np.testing.assert_array_equal(est.pdf([-1, 0.5, np.inf]), 0)


@pytest.mark.parametrize(
    "data",
    [[1, 2, 3], np.array([1, 2, 3], "int64"), np.array([1, 2, 3], "uint8"),
     pd.Series([1, 2, 3], dtype="Int64", index=[9, 7, 5])],
)  # fmt: skip
def test_integer_containers(data):
    est = bo.fit(data, kernel="gamma", bandwidth=0.5, **RAW)
    np.testing.assert_allclose(est.pdf([1, 2, 3]), [0.307875, 0.279629, 0.184566], atol=1e-6)


QUICK_KERNELS = ("gamma", "lognormal2", "epanechnikov")


@pytest.mark.parametrize(
    "kernel",
    [
        pytest.param(name, marks=() if name in QUICK_KERNELS else pytest.mark.slow)
        for name in bo.kernels.names("continuous")
    ],
)
def test_every_continuous_kernel_has_mass_one_with_a_start(kernel):
    bounds = (0, 15) if kernel == "beta" else "auto"
    est = bo.fit(Y, kernel=kernel, start="exponential", bandwidth=0.15, bounds=bounds)
    x = np.linspace(0, 12, 480_001)[1:] - 1.25e-5
    assert est.pdf(x).mean() * 12 == pytest.approx(est.cdf(12)[0], abs=2e-6)


def test_closed_form_constants():
    h = 0.97
    weibull = bo.fit(Y, kernel="weibull", bandwidth=h)
    assert weibull.normalizing_constant == pytest.approx(np.pi * h / np.sin(np.pi * h), rel=1e-7)
    assert weibull.mean()[0] == np.inf
    far = bo.fit(1e8 + 10 * np.array(Y), kernel="gamma", bandwidth=1e-8)
    assert far.normalizing_constant == pytest.approx(1, abs=1e-7)
    assert far.cov()[0, 0] == pytest.approx(100 * np.var(Y) + 1, rel=1e-6)


@pytest.mark.parametrize(("kernel", "h"), [("inverse_gaussian", 0.1), ("weibull", 1.0)])
def test_an_infinite_constant_names_its_remedy(kernel, h):
    with pytest.raises(bo.FitError, match=r"infinite.*start"):
        bo.fit(Y, kernel=kernel, bandwidth=h)
    assert bo.fit(Y, kernel=kernel, bandwidth=h, **RAW).normalizing_constant == np.inf


def test_local_bandwidths_give_a_distribution():
    est = bo.fit(Y, bandwidth="local")
    assert mass(est, 200) == pytest.approx(1, abs=1e-6)
    h = est.bandwidths_at([1.0])[0, 0]
    raw = stats.gamma.pdf(Y, 1 + 1 / h, scale=h).mean()
    assert est.pdf(1)[0] * est.normalizing_constant == pytest.approx(raw)


def test_the_ratio_cap_matches_numpy():
    est = bo.fit(Y, start="exponential", bandwidth=0.5, max_ratio=1.5, normalize=False)
    x, y = np.array([[0.1], [2.0]]), np.array(Y)
    ratio = np.minimum(np.exp((y - x) / y.mean()), 1.5)
    expected = (ratio * stats.gamma.pdf(y, 1 + x / 0.5, scale=0.5)).mean(axis=1)
    np.testing.assert_allclose(est.pdf(x), expected, rtol=1e-10)


def test_zeros_are_a_point_mass():
    est = bo.fit([0] * 6 + Y, bandwidth=0.3)
    positive = bo.fit(Y, bandwidth=0.3)
    np.testing.assert_allclose(est.pdf([0, 1]), [0.5, positive.pdf(1)[0] / 2])
    np.testing.assert_allclose(est.cdf([-1, 0, np.inf]), [0, 0.5, 1])
    np.testing.assert_allclose(est.ppf([0.5, 0.75]), [0, positive.ppf(0.5)[0]], rtol=1e-9)
    assert np.mean(est.sample(4000, seed=0) == 0) == pytest.approx(0.5, abs=0.03)


def test_a_start_that_vanishes_at_a_datum_is_refused():
    with pytest.raises(bo.FitError, match=r"row 0.*zeros='atom'"):
        bo.fit([0, *Y], start=bo.starts.Gamma(2.0, 1.0), zeros="kernel")


def test_a_dominating_observation_is_named():
    data = np.append(stats.gamma(4).ppf(np.linspace(0.01, 0.99, 60)), 60)
    with pytest.warns(bo.StartWarning, match="x0 = 60"):
        bo.fit(data, start="gamma", bandwidth=0.5)


@pytest.mark.parametrize("seed", range(3))
def test_weights_order_and_units(seed):
    rng = np.random.default_rng(seed)
    x, weights, unit = rng.gamma(3, size=20), rng.integers(0, 4, 20), 10 ** rng.uniform(-9, 9)
    points = rng.gamma(3, size=5)
    expected = bo.fit(x, weights=weights, start="gamma").pdf(points)
    repeated = rng.permutation(np.repeat(x, weights))
    scaled = bo.fit(unit * repeated, start="gamma")
    np.testing.assert_allclose(unit * scaled.pdf(unit * points), expected, rtol=1e-6)


def test_bandwidths_follow_the_given_order_of_rows():
    data, h = [2.0, 1.0, 2.0, 0.5], [0.1, 0.2, 0.3, 0.4]
    est = bo.fit(data, bandwidth=np.array(h)[:, None], **RAW)
    np.testing.assert_array_equal(est.bandwidths[:, 0], h)
    expected = stats.gamma.pdf(data, 1 + 1 / np.array(h), scale=h).mean()
    assert est.pdf(1)[0] == pytest.approx(expected)


def test_queries_at_the_edges():
    est = bo.fit(Y, bandwidth=0.3)
    assert est.pdf([]).shape == est.cdf([]).shape == est.sample(0).shape == (0,)
    np.testing.assert_array_equal(est.logpdf([-1, np.inf]), -np.inf)
    np.testing.assert_array_equal(est.pdf([1e200, 1e308]), 0)
    np.testing.assert_array_equal(est.ppf([0, 1]), [0, np.inf])
    with pytest.raises(bo.DataError, match="row 1"):
        est.ppf([0.5, 1.5])


def test_estimates_are_immutable_and_can_be_copied():
    est = bo.fit(Y, start="gamma")
    with pytest.raises(AttributeError):
        est.normalize = False
    est.bandwidths[:] = 0
    for twin in (copy.deepcopy(est), pickle.loads(pickle.dumps(est))):
        np.testing.assert_array_equal(twin.pdf(Y), est.pdf(Y))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "gama"}, "did you mean 'gamma'"),
        ({"kernel": "binomial"}, "x0.*row 0|[Rr]ow 0.*x0"),
        ({"kernel": "binomial", "kinds": "continuous"}, "Choose from gamma"),
        ({"start": "poisson"}, "exponential"),
        ({"bandwidth": -1}, r"\(0, inf\)"),
        ({"bandwidth": [1, 2]}, "shape"),
        ({"bandwidth": "silverman"}, "lscv"),
        ({"kernel": "gamma", "bandwidth": bo.BandwidthMatrix([[1.0]])}, "gaussian"),
        ({"start": "gamma", "max_ratio": 0}, "at least 1"),
        ({"zeros": "drop"}, "atom"),
    ],
)
def test_senseless_options_list_what_would_work(options, message):
    with pytest.raises(bo.BayesOrthantError, match=message):
        bo.fit(Y, **options)


def test_messages_name_a_category_by_its_label():
    x = np.append(np.random.default_rng(0).gamma(20, 0.05, 200), 3.0)
    table = {"x": x, "arm": ["b"] * 200 + ["a"]}
    with pytest.warns(bo.StartWarning, match="x = 3, arm = a"):
        bo.fit(table, start=["gamma", None], bandwidth=0.1)
    with pytest.raises(bo.FitError, match=r"\(x = 3, arm = a\).* Use a start"):
        bo.fit(table, start=[dist.Uniform(0, 2.5), None], bandwidth=0.1)
