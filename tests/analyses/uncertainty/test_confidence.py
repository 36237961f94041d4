"""Intervals for quantiles, probabilities, means and curves, against intervals that are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_orthant as bo

LAW = stats.gamma(3)


def q(n):
    return (np.arange(n) + 0.5) / n


def ends(*arguments, replicates=999, **options):
    result = bo.intervals(*arguments, seed=0, replicates=replicates, **options)
    assert (result.lower <= result.value).all()
    assert (result.value <= result.upper).all()
    return np.array([result.lower, result.upper])


@pytest.fixture(scope="module")
def fitted():
    return bo.fit(LAW.ppf(q(1000)))


def test_a_large_sample_gives_the_classical_intervals_or_a_little_less(fitted):
    levels = np.array([0.1, 0.5, 0.9])
    x, errors = LAW.ppf(levels), np.sqrt(levels * (1 - levels) / 1000)
    for found, truth, error in [
        (ends(fitted, x, of="cdf"), levels, errors),
        (ends(fitted, levels, of="ppf"), x, errors / LAW.pdf(x)),
        (ends(fitted, of="mean"), 3, np.sqrt(3 / 1000)),
    ]:
        assert_allclose(np.abs(found - truth) / (1.96 * error), 0.97, atol=0.15)


def test_probabilities_and_quantiles_have_the_same_limits(fitted):
    lower, upper = ends(fitted, [0.3, 0.99], of="ppf")
    assert_allclose(ends(fitted, lower, of="cdf")[1], [0.3, 0.99], atol=1e-6)
    assert_allclose(ends(fitted, upper, of="sf")[1], [0.7, 0.01], atol=1e-6)
    assert ends(fitted, [-1, 0, np.inf], of="cdf").tolist() == [[0, 0, 1]] * 2
    assert ends(fitted, [1], of="ppf")[1] == np.inf
    assert 0 < ends(fitted, [40], of="sf")[1] < 1e-4


def test_a_small_sample_leaves_room_for_a_tail_that_it_lacks():
    x = LAW.ppf(0.96 * q(50))
    assert ends(bo.fit(x), [0.95], of="ppf")[1] > LAW.ppf(0.95) > x[-2]


def test_an_oversmoothed_estimate_is_no_reason_to_miss_the_truth():
    result = bo.intervals(bo.fit(LAW.ppf(q(200)), bandwidth=3.0), [0.95], of="ppf", seed=0)
    assert result.lower < LAW.ppf(0.95) < 8 < result.value == result.upper


def test_zeros_and_counts_get_about_the_binomial_interval():
    exact = stats.binomtest(60, 200).proportion_ci(method="wilson")
    zeros = bo.fit(np.append(np.zeros(60), LAW.ppf(q(140))))
    counts = bo.fit(stats.poisson(-np.log(0.3)).ppf(q(200)))
    for estimate in (zeros, counts):
        assert_allclose(ends(estimate, [0], of="cdf")[:, 0], exact, atol=0.012)
    assert ends(counts, [0.5], of="ppf").tolist() == [[1], [1]]


def test_censored_data_get_about_greenwoods_interval():
    rng, t = np.random.default_rng(0), np.array([1.5, 3.0])
    x, end = LAW.rvs(600, random_state=rng), rng.exponential(5, 600)
    data = stats.CensoredData.right_censored(np.minimum(x, end), x > end)
    low, high = (curve.evaluate(t) for curve in stats.ecdf(data).sf.confidence_interval())
    estimate, rate = bo.fit(data), bo.hazard(data)
    for found in (ends(estimate, t, of="sf"), ends(rate, t)):
        assert_allclose(found, [low, high], atol=0.02)
        assert_allclose(np.diff(found, axis=0)[0] / (high - low), 0.95, atol=0.13)
    for found, truth in [
        (ends(estimate, t), LAW.pdf(t)),
        (ends(rate, t, of="hazard"), LAW.pdf(t) / LAW.sf(t)),
    ]:
        lower, upper = found / truth
        assert ((lower < 1) & (upper > 1) & (upper - lower < 0.6)).all()


def test_late_entry_is_allowed_for():
    rng = np.random.default_rng(0)
    x, entry = LAW.rvs(1000, random_state=rng), rng.uniform(0, 4, 1000)
    seen = bo.Censored(x[x > entry], x[x > entry], entry[x > entry])
    lower, upper = ends(bo.fit(seen), [0.5], of="ppf", level=0.99)
    assert lower < LAW.median() < upper < np.median(seen.lower)


def test_a_regression_covers_its_curve_and_follows_the_noise():
    rng, at = np.random.default_rng(0), np.linspace(0.2, 2.8, 14)
    x, found = rng.uniform(0, 3, 300), []
    for noise in rng.standard_normal((20, 300)):
        y = 100 * (np.sin(3 * x) + 0.2 * (0.5 + x) * noise)
        found.append(ends(bo.regress(x, y, bandwidth=0.1), at))
    lower, upper = np.swapaxes(found, 0, 1)
    assert np.mean((lower < 100 * np.sin(3 * at)) & (100 * np.sin(3 * at) < upper)) > 0.88
    assert np.mean(upper - lower, axis=0)[-1] > 1.5 * np.mean(upper - lower, axis=0)[0]


def test_a_group_mean_gets_about_students_interval():
    y = np.append(special.ndtri(q(60)), 5 + 3 * special.ndtri(q(60)))
    found = ends(bo.regress({"g": ["a"] * 60 + ["b"] * 60}, y), {"g": ["a", "b"]})
    expected = [stats.ttest_1samp(part, 0).confidence_interval() for part in (y[:60], y[60:])]
    assert_allclose(found.T, expected, atol=0.03)


def test_refusals_and_the_result(fitted):
    table = bo.fit({"a": LAW.ppf(q(9)), "b": q(9)}, bandwidth=0.3, normalize=False)
    for arguments, of, words in [
        ((fitted, [1]), "median", "of must be one of"),
        ((fitted,), "ppf", "give the levels"),
        ((fitted, [1]), "mean", "needs no x"),
        ((table, [[1, 1]]), "cdf", "marginal"),
        (([1, 2], [1]), None, "Expected an estimate"),
    ]:
        with pytest.raises(bo.OptionError, match=words):
            bo.intervals(*arguments, of=of)
    assert not hasattr(bo.intervals(fitted, of="mean"), "pdf")
    assert repr(bo.intervals(fitted, q(9), of="ppf")).startswith("Quantiles with pointwise 95%")


@pytest.mark.slow
@pytest.mark.parametrize(
    "law", [stats.lognorm(0.8), stats.triang(0.3)], ids=["lognormal", "triangle"]
)
def test_coverage_of_quantiles_and_the_mean(law):
    levels, rng, covered = [0.5, 0.95, 0.99], np.random.default_rng(0), []
    truth = np.append(law.ppf(levels), law.mean())
    for _ in range(40):
        estimate = bo.fit(law.rvs(80, random_state=rng))
        lower, upper = ends(estimate, of=lambda law: [*law.ppf(levels), law.mean()], replicates=199)
        covered.append((lower < truth) & (truth < upper))
    assert np.mean(covered, axis=0).min() >= 0.85
    assert np.mean(covered) > 0.9
