"""Regression against plain weighted least squares, known curves and its invariances."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_orthant as bo

X = np.array([0.2, 0.5, 0.9, 1.4, 2.2, 3.1])
Y = np.arange(1.0, 7)


def noisy(n=120, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.exponential(1, n)
    return x, np.sin(2 * x) + 0.2 * rng.standard_normal(n)


def plain(x, y, at, h, degree):
    weights = stats.gamma.pdf(x, 1 + at / h, scale=h)
    return np.polyfit(x - at, y, degree, w=np.sqrt(weights))[-1]


def plain_error(x, y, h, degree):
    fitted = [plain(np.delete(x, i), np.delete(y, i), x[i], h, degree) for i in range(len(x))]
    return np.mean((y - fitted) ** 2)


@pytest.mark.parametrize("options", [{}, {"kernel": "gamma"}])
def test_naming_gives_nadaraya_watson(options):
    fitted = bo.regress(X, Y, bandwidth=0.3, **options)
    assert_allclose(fitted.predict([0, 1, 2]), [1.419115, 3.289597, 4.727737], atol=1e-6)
    assert (fitted.degree, fitted.bandwidths.tolist()) == (0, [0.3])


@pytest.mark.parametrize("degree", [0, 1])
def test_matches_weighted_least_squares(degree):
    (x, y), at = noisy(600), [0, 0.3, 1, 2.5]
    fitted = bo.regress(x, y, bandwidth=0.1, degree=degree).predict(at)
    assert_allclose(fitted, [plain(x, y, t, 0.1, degree) for t in at], atol=1e-9)


@pytest.mark.parametrize("degree", [0, 1])
def test_cross_validation_minimises_the_plain_error_with_ties(degree):
    rng = np.random.default_rng(1)
    x = rng.integers(1, 21, 70) / 8
    y = np.sin(3 * x) + 0.3 * rng.standard_normal(70)
    (h,) = bo.regress(x, y, kernel="gamma", degree=degree).bandwidths
    lower, best, higher = (plain_error(x, y, h * step, degree) for step in (0.95, 1, 1.05))
    assert best < min(lower, higher)


def test_posterior_mean_matches_a_plain_sum():
    x, y = noisy(30)
    h = np.geomspace(0.003, 2, 40)
    errors = np.array([plain_error(x, y, value, 0) for value in h])
    posterior = h * stats.invgamma.pdf(h, 3, scale=0.1) * errors ** (-len(x) / 2)
    fitted = bo.regress(x, y, bandwidth=bo.GlobalBayes(3, 0.1))
    assert_allclose(fitted.bandwidths, posterior @ h / posterior.sum(), rtol=1e-3)
    default, crossed = (bo.regress(x, y, bandwidth=name).bandwidths for name in ("global", "lscv"))
    assert 0.5 < default / crossed < 2


def test_default_follows_the_curve_in_any_unit():
    (x, y), at = noisy(), np.linspace(0, 2.5, 20)
    fitted = bo.regress(x, y).predict(at)
    classical = bo.regress(x, y, kernel="gaussian", degree=1).predict(at)
    errors = [np.sqrt(np.mean((curve - np.sin(2 * at)) ** 2)) for curve in (fitted, classical)]
    assert errors[0] < 1.05 * errors[1] < 0.2  # the noise of one observation
    for unit in (1e-9, 1e9):
        assert_allclose(
            bo.regress(x * unit, 5 - y / unit).predict(at * unit),
            5 - fitted / unit,
            atol=1e-3 / unit,
        )


@pytest.mark.parametrize("h", [1e-4, 0.3])
def test_a_local_line_keeps_a_line_everywhere(h):
    at = np.array([0, 0.7, 3.1, 50, 1e6])
    fitted = bo.regress(X, 1 - 2 * X, bandwidth=h, degree=1)
    assert_allclose(fitted.predict(at), 1 - 2 * at, rtol=1e-6)


@pytest.mark.parametrize("kernel", ["gamma", "gaussian", "lognormal2", "epanechnikov"])
def test_sparse_regions_stay_near_the_responses(kernel):
    x, y = noisy()
    x = np.append(x[2:], [40, 40.001])
    fitted = bo.regress(x, y, kernel=kernel, bandwidth=0.05, degree=1)
    assert np.abs(fitted.predict([0, 1e-300, *np.linspace(0.1, 100, 200)])).max() < 5
    assert np.isfinite(fitted.predict([1e15, 1e300])).all()


def test_zeros_are_not_lost():
    x, y = noisy()
    x[:30], y[:30] = 0, y[:30] / 10 - 4
    for options in ({}, {"bandwidth": 0.1}):
        fitted = bo.regress(x, y, **options).predict([0, 0.8])
        assert_allclose(fitted, [y[:30].mean(), 1], atol=0.3)


def test_counts_and_categories():
    rng = np.random.default_rng(2)
    x = pd.DataFrame({"visits": rng.poisson(2, 200), "ward": rng.choice(list("abc"), 200)})
    truth = np.sqrt(x["visits"]) - 2 * (x["ward"] == "b")
    fitted = bo.regress(x, truth + 0.2 * rng.standard_normal(200))
    assert np.std(fitted.predict(x[["ward", "visits"]]) - truth) < 0.1
    with pytest.raises(bo.DataError, match="one of 'a', 'b', 'c'"):
        fitted.predict({"visits": [1], "ward": ["z"]})


@pytest.mark.parametrize(
    ("start", "curve"),
    [("linear", lambda x: 1 - x), ("log_linear", lambda x: 3 * np.exp(-x)), (np.cos, np.cos)],
)
def test_a_true_start_leaves_no_bias(start, curve):
    at = np.array([0, 1, 5.0])
    assert_allclose(
        bo.regress(X, curve(X), start=start, bandwidth=1).predict(at), curve(at), atol=1e-9
    )


def test_weights_are_repeats_and_missing_rows_drop():
    x, y = noisy(40)
    counts = np.arange(40) % 3
    repeated = bo.regress(np.repeat(x, counts), np.repeat(y, counts), kernel="gamma")
    y[0] = np.nan
    weighted = bo.regress(x, y, kernel="gamma", weights=counts, missing="drop")
    assert_allclose(weighted.predict(X), repeated.predict(X), rtol=1e-6)
    assert "1 row with a missing value" in repr(weighted)


def test_constant_responses_and_covariates():
    assert_allclose(bo.regress(X, np.full(6, -3.0)).predict([0, 9]), -3)
    assert_allclose(bo.regress(np.full(6, 2.5), Y).predict([0, 2.5]), 3.5)


def test_pickles_and_escapes():
    fitted = bo.regress({"<b>": X}, Y, bandwidth=0.3, start="linear")
    assert_allclose(pickle.loads(pickle.dumps(fitted)).predict(X), fitted.predict(X))
    assert "<b>" not in fitted._repr_html_()
    assert fitted.predict([]).shape == (0,)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y[:5], {}, "for 6 rows"),
        ([*Y[:5], np.nan], {}, "'y' has a missing value"),
        ([*Y[:5], np.inf], {}, "infinite"),
        (list("abcdef"), {}, "not a number"),
        (Y, {"degree": 2}, "degree must be"),
        (Y, {"bandwidth": "adaptive"}, "one bandwidth a column"),
        (Y, {"bandwidth": -1}, "needs a bandwidth"),
        (-Y, {"start": "log_linear"}, "nonnegative"),
        (Y, {"kernel": "binomial", "kinds": "continuous"}, "is for count"),
    ],
)
def test_refusals(y, options, message):
    with pytest.raises(bo.BayesOrthantError, match=message):
        bo.regress(X, y, **options)


@pytest.mark.slow
def test_a_large_sample_gets_more_accurate():
    at = np.linspace(0, 3, 20)
    assert_allclose(bo.regress(*noisy(50_000)).predict(at), np.sin(2 * at), atol=0.025)
