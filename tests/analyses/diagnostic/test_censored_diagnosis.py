"""The diagnostic on censored, grouped and truncated columns."""

import pickle

import numpy as np
import pytest
from scipy import stats

import bayes_orthant as bo
from bayes_orthant.analyses.diagnostic.column_null import ColumnNull
from bayes_orthant.starts import Exponential, Independent

pytestmark = pytest.mark.filterwarnings("ignore::bayes_orthant.BayesOrthantWarning")


def followed(x, rng):
    end = rng.exponential(2, len(x))
    return bo.Censored.right(np.minimum(x, end), x <= end)


def entered_late(x, rng):
    entry = rng.uniform(0, 1, len(x))
    x, entry = x[x > entry], entry[x > entry]
    return bo.Censored.right(np.minimum(x, entry + 1), x <= entry + 1, entry)


def limited(x, rng):
    return bo.Censored.left(np.maximum(x, 0.5), x > 0.5)


def visited(x, rng):
    first = rng.uniform(0, 0.6, len(x))
    before = first + 0.6 * np.floor((x - first) / 0.6)
    return bo.Censored(before.clip(0), before + 0.6)


SCHEMES = [followed, entered_late, limited, visited]


def diagnosed(data, start="exponential", replicates=39, **options):
    estimate = bo.fit(data, start=start, bandwidth=0.3, normalize=False, **options)
    return bo.diagnose(estimate, replicates=replicates, seed=0)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_replicates_are_recorded_as_fresh_samples_would_be(scheme):
    def summary(cells):
        wide = np.exp(-cells.lower) - np.exp(-cells.upper) > 0.02
        parts = [wide, cells.upper == np.inf, cells.lower == 0, cells.lower, cells.entry]
        return np.array(parts) @ cells.weights / cells.weights.sum()

    rng = np.random.default_rng(0)
    data, fresh = (scheme(rng.exponential(size=n), rng) for n in (4000, 40_000))
    sample = bo.fit(data, start="exponential", bandwidth=0.3, normalize=False).data
    null, fresh = ColumnNull.of(Independent((Exponential(1.0),)), sample, rng), fresh.cells()
    reports = null._reports._replace(weights=rng.multinomial(20_000, null._reports.weights))
    found = summary(null.grid.cells(null._with_entries(reports, rng)))
    np.testing.assert_allclose(found, summary(fresh), atol=0.03)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_right_start_is_kept_and_a_wrong_one_is_not(scheme):
    rng, q = np.random.default_rng(0), (np.arange(200) + 0.5) / 200
    right = diagnosed(scheme(stats.expon.ppf(q), rng))
    assert right.verdict == "parametric"
    assert not right.outside.any()
    wrong = diagnosed(scheme(stats.weibull_min(3).ppf(q), rng))
    assert wrong.p_value == 0.025
    assert wrong.outside.any()
    assert "too many observations" in wrong.finding()
    assert repr(pickle.loads(pickle.dumps(wrong))) == repr(wrong)


def test_brackets_are_tested_on_all_their_counts():
    edges = np.array([0, 0.5, 1, 2, 3, np.inf])
    for shape, verdict in [(1, True), (1.02, False)]:
        counts = np.rint(1e6 * np.diff(stats.gamma(shape).cdf(edges)))
        result = diagnosed(bo.Censored(edges[:-1], edges[1:]), weights=counts)
        assert (result.verdict == "parametric") == verdict


@pytest.mark.parametrize(
    ("start", "law"), [("exponential", stats.expon(0, 4)), ("poisson", stats.poisson(4))]
)
def test_whole_numbers(start, law):
    x = np.rint(law.ppf((np.arange(400) + 0.5) / 400))
    data = bo.Censored.right(np.minimum(x, 6), x <= 6)
    kinds = "count" if start == "poisson" else "continuous"
    assert diagnosed(data, start, kinds=kinds).verdict == "parametric"


@pytest.mark.slow
def test_p_values_of_a_true_start_are_about_uniform():
    rng = np.random.default_rng(0)
    samples = (scheme(rng.exponential(size=80), rng) for scheme in SCHEMES * 10)
    found = np.array([diagnosed(data, replicates=19).p_value for data in samples])
    assert 0.38 < found.mean() < 0.68
    assert np.mean(found <= 0.05) < 0.16


def under_three_limits(n, seed):
    rng = np.random.default_rng(seed)
    x, limits = rng.lognormal(-4.7, 1.25, n).round(3), rng.choice([0.006, 0.008, 0.01], n)
    return np.maximum(x, limits), x >= limits


def test_rounded_values_under_several_limits_have_one_fitted_start():
    data = bo.Censored.left(*under_three_limits(2000, 0))
    estimate = bo.fit(data, start="lognormal", bandwidth=0.001, normalize=False)
    result = bo.diagnose(estimate, replicates=39, seed=0)
    assert result.verdict == "parametric"
    assert result.start.describe() == estimate.start.describe()
    assert result.start.margins[0].sigma == pytest.approx(1.25, abs=0.08)


def test_unit_last_digits_and_order_do_not_matter():
    x, detected = under_three_limits(100, 1)
    noisy = 2.54e3 * x * (1 + 1e-9 * np.random.default_rng(0).normal(size=100))
    columns = bo.Censored.left(x, detected), bo.Censored.left(noisy[::-1], detected[::-1])
    first, second = (diagnosed(column, "lognormal").p_value for column in columns)
    assert first == second
