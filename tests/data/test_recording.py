"""What a record means: last digits, closed limits, entries, tables of shares, and rounding."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_orthant as bo
from bayes_orthant.data.cells import turnbull
from bayes_orthant.data.recording.digits import settled
from bayes_orthant.data.validation import read_sample


def rng(seed=0):
    return np.random.default_rng(seed)


@pytest.mark.parametrize("n", [30, 1000, 100_000])
@pytest.mark.parametrize("noise", [2e-16, 1e-12, 1e-9, 3e-8])
def test_noise_in_the_last_digits_leaves_the_rounded_values(noise, n):
    x = rng().gamma(4, 0.25, n).round(1)
    assert_allclose(found := settled(x * (1 + noise * rng(1).normal(size=n))), x, rtol=1e-6)
    assert_array_equal(np.unique(found, return_counts=True)[1], np.unique(x, return_counts=True)[1])


@pytest.mark.parametrize("n", [5, 100, 50_000])
def test_smooth_values_stay_as_they_are(n):
    for seed in range(20):
        z = rng(seed).normal(size=n)
        tight_mode = np.where(np.arange(n) % 2, 1000 + 0.01 * z, np.exp(z))
        for x in (np.exp(z), 1e9 + z, np.exp(20 * z), tight_mode):
            assert_array_equal(settled(x), x)


def test_a_cap_survives_a_conversion_there_and_back():
    x, rate = np.minimum(rng().lognormal(8, 1.2, 1000), 5000), rng(1).uniform(0.5, 2, 1000)
    converted = x * rate / rate
    assert len(np.unique(converted[x == 5000])) > 1
    est = bo.fit(converted)
    assert est.ppf(0.99)[0] == 5000
    assert_allclose(est.pdf(converted[x == 5000]), np.mean(x == 5000))
    assert_allclose(bo.hazard(converted).survival([4900, 5000]), est.sf([4900, 5000]), atol=0.01)


@pytest.mark.filterwarnings("ignore:.*past the last follow-up")
@pytest.mark.parametrize("spelling", [">=4", "≥ 4", ">3"])
def test_four_or_more_takes_in_four(spelling):
    est = bo.fit([spelling if k >= 4 else str(k) for k in rng().poisson(3, 500)])
    assert_allclose([est.pdf(4)[0], est.mean()[0]], [0.17, 3.04], atol=0.01)


def test_at_most_one_takes_in_one():
    counts = rng().poisson(3, 500)
    est = bo.fit(["<=1" if k <= 1 else str(k) for k in counts])
    assert est.cdf(1.5)[0] == pytest.approx(np.mean(counts <= 1), abs=0.02)


def test_a_value_at_its_entry_does_not_end_the_curve():
    x = 500 + rng().exponential(1000, 300)
    x[0] = 500
    data = bo.Censored.right(x, True, entry=500)
    est = bo.fit(data, kernel="gamma", bandwidth=20)
    assert est.sf(1000) / est.sf(500) == pytest.approx(np.mean(x > 1000), abs=0.03)
    assert turnbull(est.data.cells()).sf(1000) == pytest.approx(np.mean(x > 1000))
    with pytest.raises(bo.DataError, match="every value at its entry"):
        bo.fit(bo.Censored.right(x, True, entry=x))


def test_a_lone_early_failure_leaves_mass_for_those_who_enter_later():
    x = np.append(2, 3 + rng().exponential(size=200))
    steps = turnbull(bo.Censored(x, x, np.append(1, np.full(200, 3))).cells())
    assert steps.sf(3) == pytest.approx(0.5)
    assert steps.sf(4) / steps.sf(3) == pytest.approx(np.mean(x[1:] > 4))


@pytest.mark.parametrize("entry", [0, 1], ids=["above 0", "at least 1"])
def test_counts_whose_zeros_could_not_be_seen(entry):
    k, weights = np.arange(1, 7), [215, 162, 81, 30, 9, 3]
    est = bo.fit(bo.Censored(k, k, entry), weights=weights)
    assert est.start.describe() == "poisson(mean=1.499)"
    assert bo.fit(bo.Censored(k, k), weights=weights).mean()[0] == pytest.approx(1.93, abs=0.03)


def test_a_table_of_shares_says_how_few_it_counts_as():
    brackets = bo.Censored([0, 20, 35, 50, 75, 100], [20, 35, 50, 75, 100, np.inf])
    shares = np.array([2.1, 3.2, 40.5, 45.2, 6, 3])
    for data in (brackets, np.arange(6), 10 * np.arange(6) + 0.5):
        with pytest.warns(bo.DataWarning, match=r"only n = 2.21 .* multiply"):
            bo.fit(data, weights=shares)
    assert bo.fit(brackets, weights=10 * shares).cdf(35)[0] == pytest.approx(0.053, abs=0.01)


@pytest.mark.parametrize("rounding", [np.round, np.ceil])
@pytest.mark.parametrize("law", [stats.expon(scale=2), stats.weibull_min(1.5, scale=3)])
def test_a_fit_and_a_hazard_read_half_days_alike(law, rounding):
    life, end = law.rvs(2000, random_state=rng(1)), rng(2).uniform(0, 12, 2000)
    data = bo.Censored.right(rounding(2 * np.minimum(life, end)) / 2, life <= end)
    t = np.arange(0.5, 5, 0.125)
    assert_allclose(bo.fit(data).sf(t), bo.hazard(data).survival(t), atol=0.022)
    if rounding is np.round:
        assert_allclose(bo.fit(data).sf(t), law.sf(t), atol=0.025)


def test_zeros_that_rounding_made_do_not_change_the_best_family():
    x = np.round(2 * rng().exponential(2, 2000)) / 2
    (margin,) = bo.fit(x).start.margins
    assert margin.name == "exponential"
    assert margin.rate == pytest.approx(0.5, rel=0.05)


def test_rounded_values_between_zeros_and_a_cap_make_no_waves():
    law, x = stats.weibull_min(1.5, scale=3), np.linspace(0.8, 4.2, 100)
    values = np.minimum(np.round(2 * law.rvs(4000, random_state=rng())) / 2, 5)
    assert_allclose(bo.fit(values).pdf(x), law.pdf(x), atol=0.025)


def test_a_stray_value_takes_nothing_from_its_neighbours_cell():
    x = np.append(np.repeat([3.0, 4, 5, 6], 100), 4.001)
    cells = read_sample(x).recording[0].cells
    assert_array_equal(cells.upper[cells.weights == 100], [3.5, 4.5, 5.5, 6.5])


def test_two_open_cells_put_no_absurd_bump_on_the_list():
    est = bo.fit(bo.Censored([0, 20], [10, np.inf]), weights=[500, 500])
    assert_allclose(est.cdf([10, 20]), 0.5, atol=0.01)
    assert est.bandwidths[0] < 1000


def test_values_under_a_limit_may_be_zeros_so_the_rest_are_not_rounded_up():
    x = np.round(2 * rng().exponential(2, 2000)) / 2
    data = bo.Censored.left(np.maximum(x, 0.5), x >= 0.5)
    assert bo.families(data).laws["exponential"].rate == pytest.approx(0.5, rel=0.05)


def test_zeros_beside_rows_that_say_nothing():
    est = bo.fit(bo.Censored.right([0, 0, 0, 0, 0], [1, 1, 1, 0, 0]))
    assert "constant at 0" in str(est)
    with pytest.raises(bo.DataError, match="nothing to test"):
        bo.diagnose(est)
