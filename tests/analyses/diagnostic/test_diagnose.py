import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, special, stats

import bayes_orthant as bo
from bayes_orthant.analyses.diagnostic.smooth_test import _legendre, _legendre_sums
from bayes_orthant.data.validation import read_sample
from bayes_orthant.starts import Exponential

pytestmark = pytest.mark.filterwarnings("ignore::bayes_orthant.BayesOrthantWarning")

CASES = json.loads((Path(__file__).parents[2] / "reference/water_pumps.json").read_text())["cases"]
QUANTILES = (np.arange(60) + 0.5) / 60
EXPONENTIAL = stats.expon.ppf(QUANTILES)


def diagnosed(x, start="exponential", bandwidth=0.2, replicates=199, **options):
    estimate = bo.fit(x, start=start, bandwidth=bandwidth, normalize=False, **options)
    return bo.diagnose(estimate, replicates=replicates, seed=0)


@pytest.mark.parametrize("case", CASES, ids=lambda case: str(case["columns"]))
def test_log_weight_matches_the_reference(case):
    pumps = bo.datasets.water_pumps().iloc[:, case["columns"]]
    result = diagnosed(pumps, bandwidth=bo.AdaptiveBayes(beta=1), replicates=19, zeros="kernel")
    np.testing.assert_allclose(result.log_weight[:3], case["log_weight"], atol=1e-9)
    assert result.percent_inside == pytest.approx(100 * case["inside_band"] / 42)


def test_ties_on_a_sharp_edge_can_be_tested():
    x = np.append(np.ones(11), 1 + np.random.default_rng(0).pareto(1.5, 2000)).round(2)
    est = bo.fit(x)
    assert "sharp lower edge" in str(est)
    assert 0 < bo.diagnose(est, replicates=19, seed=0).p_value <= 1


def test_a_right_start_is_kept():
    result = diagnosed(EXPONENTIAL)
    assert result.verdict == "parametric"
    assert result.band.shape == (60, 2)
    assert not result.outside.any()
    assert "would do" in result.finding()


def test_a_wrong_start_is_rejected_where_the_paper_accepts_it():
    result = diagnosed({"<b>": stats.gamma(4).ppf(QUANTILES)})
    assert (result.p_value, result.paper_verdict) == (0.005, "parametric")
    assert result.outside.any()
    assert "too few observations with <b> up to" in result.finding()
    assert "&lt;b&gt;" in result._repr_html_()
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_the_gain_separates_the_other_two_verdicts():
    q = (np.arange(240) + 0.5) / 240
    heavy = np.append(stats.lognorm(2).ppf(q), stats.lognorm(0.5, scale=0.1).ppf(QUANTILES))
    assert diagnosed(heavy, "lognormal").verdict == "semiparametric"
    assert diagnosed(stats.gamma(50).ppf(QUANTILES)).verdict == "nonparametric"


def test_unit_order_and_weights_do_not_matter():
    rng = np.random.default_rng(1)
    x, weights = rng.gamma(1.3, 1, 30).round(1) + 0.1, rng.integers(0, 3, 30)
    plain = diagnosed(np.repeat(x, weights))
    other = diagnosed(1e4 * x[::-1], bandwidth=2e3, weights=weights[::-1])
    assert other.p_value == plain.p_value
    assert other.gain == pytest.approx(plain.gain, abs=1e-4)
    for name in ("log_weight", "band"):
        repeated = np.repeat(getattr(other, name)[::-1], weights, axis=0)
        np.testing.assert_allclose(repeated, getattr(plain, name), atol=1e-6)


def test_another_start_is_tested_as_if_it_had_been_fitted():
    given = bo.diagnose(bo.fit(EXPONENTIAL, kernel="gamma"), start="gamma", seed=0)
    own = diagnosed(EXPONENTIAL, "gamma", "adaptive")
    np.testing.assert_allclose(given.log_weight, own.log_weight, atol=1e-12)
    assert given.p_value == own.p_value


def test_a_known_start_is_not_refitted():
    assert diagnosed(3 * EXPONENTIAL, Exponential(1.0)).p_value == 0.005


def test_zeros_with_a_point_mass_are_no_departure():
    result = diagnosed(np.append(EXPONENTIAL[::2], np.zeros(30)))
    assert result.verdict == "parametric"
    assert not result.outside.any()
    np.testing.assert_allclose(result.log_weight[30:], 0, atol=1e-12)


def test_counts():
    assert diagnosed(stats.poisson(3).ppf(QUANTILES), "poisson").verdict == "parametric"
    assert diagnosed(stats.nbinom(1, 0.25).ppf(QUANTILES), "poisson").p_value == 0.005


def test_replicates_without_a_fit_are_left_out():
    result = diagnosed([0] * 20 + [1], "poisson")
    assert 100 < result.replicates < 160  # A share of 1/e are all zeros.
    assert "could not be refitted" in repr(result)


@pytest.mark.parametrize("start", ["exponential", ["exponential", None]])
def test_dependence_is_found_and_named(start):
    neighbours = EXPONENTIAL.reshape(-1, 4)[:, ::-1].ravel()
    result = diagnosed({"a": EXPONENTIAL, "b": neighbours}, start)
    assert result.p_value == 0.005
    assert "too many observations with a above" in result.finding()


@pytest.mark.slow
def test_a_dependent_start_and_categories():
    rng = np.random.default_rng(0)
    a, b = np.exp(rng.normal(size=60) + rng.normal(0, 0.4, (2, 60)))
    table = {"a": a, "b": b, "c": rng.choice(list("xyz"), 60)}
    assert diagnosed(table, "multivariate_lognormal", replicates=99).verdict == "parametric"
    table["c"] = np.where(a > 1, "x", "y")
    result = diagnosed(table, "multivariate_lognormal", replicates=99)
    assert result.p_value == 0.01
    assert np.isfinite(result.gain)


@pytest.mark.slow
def test_a_long_column_is_tested_on_all_its_rows():
    rng = np.random.default_rng(0)
    estimate = bo.fit(rng.gamma(1.03, 1, 200_000))
    assert bo.diagnose(estimate, "exponential", seed=0).p_value == 0.005
    result = bo.diagnose(estimate, "gamma", seed=0)
    assert result.verdict == "parametric"
    assert not result.outside.any()
    assert np.median(np.diff(result.band)) < 0.1


@pytest.mark.parametrize(
    ("draw", "start"),
    [
        (lambda rng: rng.exponential(50, (60, 3)), "exponential"),
        (lambda rng: rng.exponential(2, (60, 1)).round(), "exponential"),
        (lambda rng: np.ceil(rng.exponential(9, (60, 1))), "exponential"),
        (lambda rng: rng.gamma(9, 0.4, (60, 1)).round(), "gamma"),
    ],
)
def test_p_values_of_a_true_start_are_about_uniform(draw, start):
    rng, found = np.random.default_rng(0), []
    for x in (draw(rng) for _ in range(60)):
        found.append(diagnosed(x, start, replicates=39, kinds="continuous").p_value)
    assert 0.38 < np.mean(found) < 0.68
    assert np.mean(np.array(found) <= 0.05) < 0.14


@pytest.mark.parametrize(
    ("x", "written", "cut"),
    [
        ([3, 10, 10, 14, 27, 31, 58], 2, 0.5),
        (np.float32([0.3, 1, 1, 1.4, 2.7, 3.1, 5.8]), 2.2, 0.05),
        ([1.5, 1.5, 2.5, 4.5], 2.5, 0),
        (np.repeat([1, 2, 3], [90, 60, 30]), 3, 0),
        (EXPONENTIAL, 2.22, 0),
    ],
)
def test_replicates_are_rounded_as_the_recording_says(x, written, cut):
    how = read_sample(x, kinds="continuous").recording[0].rounding
    assert (how.record(np.array(2.22)), how.cut) == pytest.approx((written, cut), rel=1e-5)


def test_the_start_of_rounded_values_allows_for_the_lost_zeros():
    x = np.arange(1.0, 20)
    counts = np.rint(1e6 * (stats.gamma(4).sf(x - 0.5) - stats.gamma(4).sf(x + 0.5)))
    result = bo.diagnose(bo.fit(x, weights=counts, kinds="continuous"), "gamma", 39, seed=0)
    assert list(result.start.parameters.values()) == pytest.approx([4, 1], rel=0.002)
    assert result.verdict == "parametric"


def test_sums_over_adjoining_intervals():
    levels, weights = np.array([[0, 0, 0.2, 0.7, 0.7, 1]]), np.array([[1.0, -2, 3, 4, 5]])
    expected = weights[0] @ _legendre(levels[0, :-1], levels[0, 1:], 16)
    np.testing.assert_allclose(_legendre_sums(levels, weights)[0], expected, atol=1e-3)


def test_interval_means_of_the_polynomials():
    expected = [
        np.sqrt(2 * k + 1) * integrate.quad(special.legendre(k), -0.6, 0.4)[0] for k in (1, 2, 3)
    ]
    np.testing.assert_allclose(_legendre(np.array([0.2]), np.array([0.7]), 3)[0], expected)


def test_refusals():
    estimate = bo.fit(EXPONENTIAL, bandwidth=0.2)
    for options, words in [
        ({}, "no start to test.*start="),
        ({"start": None}, "no start to test"),
        ({"start": "poisson"}, "for count data"),
        ({"replicates": 0}, "replicates"),
        ({"replicates": 10**9}, "at most"),
    ]:
        with pytest.raises(bo.OptionError, match=words):
            bo.diagnose(estimate, **options)
    with pytest.raises(bo.OptionError, match="Expected an estimate"):
        bo.diagnose(EXPONENTIAL)


def test_inches_written_in_millimetres_are_no_misfit():
    inches = np.random.default_rng(0).exponential(0.25, 5000).round(2)
    result = bo.diagnose(bo.fit((25.4 * inches).round(1), start="exponential"), seed=0)
    assert result.verdict == "parametric"
    assert "steps of 0.254" in repr(result)


@pytest.mark.parametrize("n", [60, 2000])
def test_a_cap_and_a_shift_are_no_misfit(n):
    q = (np.arange(n) + 0.5) / n
    x = np.minimum(50 + stats.expon(scale=10).ppf(q), 70)
    result = diagnosed(x, bandwidth=1.0, replicates=39, bounds=(50, 70))
    assert result.verdict == "parametric"
    assert not result.outside.any()
    np.testing.assert_allclose(result.log_weight[x == 70], 0, atol=1e-9)
    humped = np.minimum(50 + stats.gamma(12).ppf(q), 70)
    assert diagnosed(humped, bandwidth=1.0, replicates=39, bounds=(50, 70)).p_value == 0.025


def test_a_named_start_must_explain_the_edges_that_the_default_fit_found():
    estimate = bo.fit(50 + stats.expon(scale=10).ppf((np.arange(300) + 0.5) / 300))
    assert bo.diagnose(estimate, replicates=39, seed=0).verdict == "parametric"
    assert bo.diagnose(estimate, "exponential", replicates=39, seed=0).p_value == 0.025


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize(
    "written", [np.ceil, np.rint, lambda x: np.rint(x).clip(1)], ids=["up", "nearest", "raised"]
)
def test_what_becomes_of_the_least_values_is_no_misfit(written, columns):
    x = written(stats.expon(scale=3).ppf((np.arange(900) + 0.5) / 900))
    table = np.column_stack([x, np.random.default_rng(0).permutation(x)])[:, :columns]
    assert diagnosed(table, replicates=39, kinds="continuous").p_value > 0.1


def test_heaps_and_a_cap_are_no_misfit():
    rng, x = np.random.default_rng(0), stats.gamma(6).ppf((np.arange(2000) + 0.5) / 2000)
    for written in (np.where(rng.random(2000) < 0.7, 2 * np.rint(x / 2), x.round(1)), x.clip(0, 8)):
        result = diagnosed(written[written > 0], "gamma", replicates=39)
        assert result.p_value > 0.1
        assert not result.outside.any()
        assert diagnosed(written[written > 0], "weibull", replicates=39).p_value == 0.025
