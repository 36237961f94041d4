"""`fit` on censored and truncated data."""

import pickle

import numpy as np
import pytest
from scipy import stats

import bayes_orthant as bo

LAW = stats.gamma(3)
TIMES = np.array([1.0, 2.0, 3.0, 4.5])


def recorded(scheme, n, seed=0, law=LAW):
    rng = np.random.default_rng(seed)
    x, end, entry = (
        law.rvs(n, random_state=rng),
        rng.uniform(0, 8, n),
        rng.uniform(-1, 3, n).clip(0),
    )
    if scheme == "right":
        return bo.Censored.right(np.minimum(x, end), x <= end)
    if scheme == "entry":
        x, end, entry = x[x > entry], (entry + end)[x > entry], entry[x > entry]
        return bo.Censored.right(np.minimum(x, end), x <= end, entry)
    if scheme == "left":
        return bo.Censored.left(np.maximum(x, entry), x > entry)
    phase = rng.random(n)
    return bo.Censored((np.floor(x - phase) + phase).clip(0), np.floor(x - phase) + phase + 1)


@pytest.mark.parametrize("scheme", ["right", "entry", "left", "intervals"])
@pytest.mark.parametrize(
    "options", [{}, {"kernel": "gamma", "start": "weibull", "bandwidth": 0.05}]
)
def test_it_estimates_the_true_values(scheme, options):
    est = bo.fit(recorded(scheme, 300), **options)
    np.testing.assert_allclose(est.sf(TIMES), LAW.sf(TIMES), atol=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["right", "entry", "left", "intervals"])
def test_many_rows_of_a_law_in_no_family(scheme):
    law = stats.trapezoid(0.1, 0.7, scale=6)
    est = bo.fit(recorded(scheme, 50_000, law=law))
    np.testing.assert_allclose(est.sf(TIMES), law.sf(TIMES), atol=0.008)


@pytest.mark.slow
@pytest.mark.parametrize("bandwidth", ["adaptive", "likelihood_cv"])
def test_selectors_see_no_ties_in_self_consistent_weights(bandwidth):
    est = bo.fit(recorded("right", 200), bandwidth=bandwidth)
    x = np.linspace(0.5, 5, 100)
    assert np.abs(est.pdf(x) - LAW.pdf(x)).max() < 0.1
    assert est.bandwidths.shape == ((200, 1) if bandwidth == "adaptive" else (1,))


def test_a_named_start_is_the_maximum_likelihood_fit():
    data = recorded("right", 100)
    rate = bo.fit(data, start="exponential", bandwidth=0.3).start.margins[0].rate
    assert rate == pytest.approx(np.sum(data.lower == data.upper) / data.lower.sum(), rel=1e-4)


def test_scipys_container_weights_and_units():
    data = recorded("right", 60)
    exact, weights = data.lower == data.upper, np.arange(60) % 2 + 1
    est = bo.fit(data, weights=weights)
    times, censored = np.repeat(1e6 * data.lower, weights), np.repeat(~exact, weights)
    other = bo.fit(stats.CensoredData.right_censored(times, censored))
    np.testing.assert_allclose(other.sf(1e6 * TIMES), est.sf(TIMES), rtol=1e-3)


def test_a_table_of_brackets():
    edges, law = (
        np.array([0, 10, 15, 25, 35, 50, 75, 100, 150, 200, np.inf]),
        stats.burr(3, 0.5, 0, 80),
    )
    households = np.rint(1e5 * np.diff(law.cdf(edges)))
    est = bo.fit(bo.Censored(edges[:-1], edges[1:]), weights=households)
    x = np.array([12, 30, 60, 90, 125, 180])
    np.testing.assert_allclose(est.cdf(x), law.cdf(x), atol=0.003)


@pytest.mark.parametrize("kinds", ["count", "continuous"])
def test_a_time_censored_at_t_outlasts_the_events_at_t(kinds):
    data = bo.Censored.right([1, 2, 3, 4, 4, 0], [1, 1, 1, 1, 0, 0])
    est = bo.fit(data, weights=[300, 210, 147, 103, 240, 1], kinds=kinds)
    np.testing.assert_allclose(est.sf([1, 2, 3]), [0.7, 0.49, 0.343], atol=0.025)


@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.02}])
def test_within_bounds(options):
    law = stats.beta(3, 1.5, 1, 4)
    est = bo.fit(recorded("right", 300, law=law), bounds=(1, 5), **options)
    np.testing.assert_allclose(est.sf(TIMES), law.sf(TIMES), atol=0.06)


def test_zeros_keep_their_point_mass():
    data = recorded("right", 90)
    est = bo.fit(bo.Censored(np.append(data.lower, [0] * 10), np.append(data.upper, [0] * 10)))
    assert est.cdf(0)[0] == pytest.approx(0.1)


def test_a_parametric_tail_carries_on_with_a_warning():
    x = stats.weibull_min(2).ppf((np.arange(300) + 0.5) / 300)
    est = bo.fit(bo.Censored.right(np.minimum(x, 1), x <= 1))
    with pytest.warns(bo.DataWarning):
        assert est.sf(1.3)[0] == pytest.approx(np.exp(-1.69), abs=0.04)


@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.2}])
def test_it_saves_and_pickles(options, tmp_path):
    est = bo.fit(recorded("entry", 80), **options)
    bo.save(est, tmp_path / "a.fit")
    for copy in (bo.load(tmp_path / "a.fit"), pickle.loads(pickle.dumps(est))):
        np.testing.assert_array_equal(copy.pdf(TIMES), est.pdf(TIMES))
        assert str(copy) == str(est) and "right-censored" in str(copy)


@pytest.mark.parametrize(
    "data",
    [
        bo.Censored.right([5, 8], [1, 0]),
        bo.Censored.right([5.5, 5.5, 5.5], [1, 1, 0]),
        bo.Censored([0, 0, 0, 0.8, 1.3], [0.5, 0.5, 0.5, 0.8, 1.3]),
        bo.Censored([1, 1, 1], [2, 2, 2]),
        bo.Censored([0, 3], [1, np.inf]),
        bo.Censored([600.5, 700, 2000], [600.5, 700, np.inf], entry=500),
    ],
    ids=repr,
)
def test_tiny_samples_give_every_row_a_chance(data):
    law = bo.fit(data).law
    ends = (0.99 * data.lower - 0.01, np.minimum(1.01 * data.upper, 1e300))
    below, through = (law.probability(end[:, None], above=False) for end in ends)
    assert (through - below > 1e-6).all()
