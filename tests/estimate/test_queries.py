import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import log_ndtr, logsumexp

import bayes_orthant as bo
from bayes_orthant import starts
from bayes_orthant.auto.average import ModelEstimate
from bayes_orthant.laws.inflated import Inflated
from bayes_orthant.laws.product_mixture import ProductMixture

pytestmark = pytest.mark.filterwarnings("ignore::bayes_orthant.errors.StartWarning")
RNG = np.random.default_rng(0)
X = np.append(RNG.gamma(2, size=36), RNG.normal(12, 1, 24))
K = RNG.poisson(4, 60)
LEVELS = np.array([1e-200, 1e-9, 0.01, 0.3, 0.5, 0.9])


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def parametric(margin, zero_share=0.0):
    """An estimate that is exactly a law of SciPy's."""
    data = bo.fit(K if margin.kind == "count" else X, bandwidth=0.3).data
    law = ProductMixture.of(Inflated(margin, zero_share) if zero_share else margin)
    return ModelEstimate(data, law, margin.name)


LAWS = {
    "gamma": (starts.Gamma(3.0, 2.0), stats.gamma(3, scale=2)),
    "pole": (starts.Weibull(0.7, 1e-12), stats.weibull_min(0.7, scale=1e-12)),
    "wide": (starts.Lognormal(20.0, 2.0), stats.lognorm(2, scale=np.exp(20))),
    "heavy": (starts.InverseGamma(2.5, 1.0), stats.invgamma(2.5)),
    "counts": (starts.Poisson(6.0), stats.poisson(6)),
    "large counts": (starts.Poisson(1e5), stats.poisson(1e5)),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_verbs_match_scipys(name):
    est, law = parametric(LAWS[name][0]), LAWS[name][1]
    levels = LEVELS[1:]
    x = np.append(law.ppf(levels), law.isf(levels))
    assert_allclose(np.append(est.ppf(levels), est.isf(levels)), x, rtol=1e-9)
    for verb in ("cdf", "sf", "logcdf", "logsf"):
        assert_allclose(getattr(est, verb)(x), getattr(law, verb)(x), rtol=1e-8, atol=1e-16)
    for verb in ("var", "std", "median", "support"):
        assert_allclose(getattr(est, verb)(), getattr(law, verb)(), rtol=1e-7)
    assert_allclose(est.interval(0.9), law.interval(0.9), rtol=1e-9)
    assert_allclose([est.moment(2), est.expect()], [law.moment(2), law.mean()], rtol=1e-7)
    entropy = 0.5 * np.log(2 * np.pi * np.e * 1e5) if name == "large counts" else law.entropy()
    assert_allclose(est.entropy(), entropy, rtol=1e-6)


def test_log_tails_beyond_underflow():
    est, z = parametric(starts.Lognormal(0.0, 0.1)), np.array([30, 38, 39.9, 41, 100, 2000])
    assert_allclose(est.logsf(np.exp(z / 10)), log_ndtr(-z), rtol=1e-9)
    assert_allclose(est.logcdf(np.exp(-z / 10)), log_ndtr(-z), rtol=1e-9)
    assert_allclose(est.isf(1e-300), np.exp(stats.norm.isf(1e-300) / 10), rtol=1e-10)
    assert_array_equal(est.logsf([-1, 0, np.inf]), [0, 0, -np.inf])
    counts, k = parametric(starts.Poisson(6.0)), np.array([100, 500, 5000])
    expected = logsumexp(stats.poisson.logpmf(k[:, None] + np.arange(1, 99), 6), axis=1)
    assert_allclose(counts.logsf(k), expected, rtol=1e-10)
    expected = logsumexp(stats.poisson.logpmf(np.arange(51), 1e5))
    assert_allclose(parametric(starts.Poisson(1e5)).logcdf(50), expected, rtol=1e-10)


def test_moments_and_expectations_that_diverge_or_jump():
    est, law = parametric(LAWS["heavy"][0]), LAWS["heavy"][1]
    assert est.moment(3) == est.expect(lambda x: x**3) == np.inf
    assert_allclose(est.expect(lambda x: x > 1.234), law.sf(1.234), rtol=1e-6)
    assert_allclose(est.expect(math.log), law.expect(np.log), rtol=1e-7)
    limits = {"lb": 0.5, "ub": 2, "conditional": True}
    assert_allclose(est.expect(**limits), law.expect(**limits), rtol=1e-7)
    counts = parametric(starts.Poisson(6.0))
    assert_allclose(counts.expect(lb=2, ub=5), stats.poisson(6).expect(lb=2, ub=5))
    with pytest.raises(bo.DataError, match="no mass"):
        counts.expect(lb=2.2, ub=2.8, conditional=True)


def test_a_point_mass_takes_part_in_every_verb():
    est, law = parametric(starts.Gamma(3.0, 2.0), zero_share=0.3), stats.gamma(3, scale=2)
    assert_allclose(est.cdf([-1, 0, 1e-99, 4]), [0, 0.3, 0.3, 0.3 + 0.7 * law.cdf(4)], rtol=1e-12)
    assert_allclose(est.ppf([0.1, 0.3, 0.65]), [0, 0, law.median()], rtol=1e-10)
    assert_allclose([est.moment(0), est.moment(2)], [1, 0.7 * law.moment(2)])
    assert_allclose(est.entropy(), stats.entropy([0.3, 0.7]) + 0.7 * law.entropy())
    assert_allclose(est.pdf(np.linspace(0, 9, 5000))[0], 0.3)


FITS = {
    "adaptive": lambda: bo.fit(np.append(X, np.zeros(9)), kernel="gamma"),
    "counts": lambda: bo.fit(K, kernel="binomial", bandwidth=0.1),
    "raw": lambda: bo.fit(X, bandwidth=0.3, normalize=False),
    "default": lambda: bo.fit(X),
    "default counts": lambda: bo.fit(K),
    "gaps": lambda: bo.fit(X, kernel="epanechnikov", bandwidth=0.4),
    "corners": lambda: bo.fit(X, start="exponential", bandwidth=0.2, max_ratio=2),
    "piles": lambda: bo.fit(np.append(np.minimum(X, 12), np.zeros(5)), bounds=(0, 12)),
    "two poles": lambda: bo.fit(stats.beta(0.4, 0.4).ppf(np.arange(0.005, 1, 0.01)), bounds=(0, 1)),
    "edges": lambda: bo.fit(RNG.uniform(50, 60, 200)),
    "local": lambda: bo.fit(X, bandwidth="local"),
    "needles": lambda: bo.fit(X, kernel="gaussian", bandwidth=1e-5),
    "conditional": lambda: bo.fit(np.column_stack([X, X + K])).conditional({0: 2.0}),
}


@pytest.mark.parametrize("name", [*list(FITS)[:3], *slow(*list(FITS)[3:])])
def test_the_table_gives_the_same_answers(name):
    est = FITS[name]()
    x = np.append(est.law.sample(RNG, 5000), np.clip([0, 1e-300, 60, 1e4], *est.support()))
    few = est.logpdf(x[-50:])
    assert est._columns[0].table is not None
    tolerance = 1e-7 if name == "corners" else 1e-9
    assert_allclose(est.logpdf(x), est.log_density(x[:, None]), rtol=1e-11, atol=tolerance)
    assert_allclose(est.logpdf(x)[-50:], few, rtol=1e-11, atol=tolerance)
    assert_array_equal(est.logpdf(x)[:9], est.logpdf(x[:9]))
    assert_allclose(est.cdf(x[-50:]), est.law.probability(x[-50:, None], False), atol=1e-7)
    assert_array_equal(est.cdf(x)[:9], pickle.loads(pickle.dumps(est)).cdf(x[:9]))
    if est.kinds == ("count",):
        assert_array_equal(est.ppf(est.cdf(np.arange(9))), np.arange(9))
    else:
        levels = RNG.uniform(0.1 + est.cdf(0)[0], 0.7, 9000)
        assert_allclose(est.cdf(est.ppf(levels)), levels, rtol=0, atol=1e-10)
    draws = est.sample(20_000, seed=0)
    assert_allclose(np.mean(draws[:, None] <= x[:20], axis=0), est.cdf(x[:20]), atol=0.015)


def test_few_points_do_not_fill_the_table():
    est = FITS["adaptive"]()
    est.pdf(X), est.sample(10)
    assert "_columns" not in vars(est)


def test_a_table_that_misses_mass_is_not_used(monkeypatch):
    est = bo.fit(X, kernel="gaussian", bandwidth=1e-5)
    outline = est.law.outline(0)
    monkeypatch.setattr(type(est.law), "outline", lambda *_: outline._replace(kinks=np.ones(1)))
    monkeypatch.setattr(type(est.law), "log_density", lambda _, x: -x[:, 0] - 0.01)
    assert_allclose(est.cdf(5.0), np.mean(X < 5))


def test_shapes():
    one, two = FITS["raw"](), bo.fit(np.column_stack([X, K]), bandwidth=0.3)
    for verb in (one.pdf, one.cdf, one.sf, one.ppf):
        assert verb(0.5).shape == (1,)
    for value in (one.logsf(1), one.logcdf(1), one.isf(0.1), one.var(), one.std(), one.median()):
        assert isinstance(value, float)
    assert all(isinstance(end, float) for end in (*one.interval(0.5), *one.support(), one.rvs()))
    assert one.rvs((2, 3), random_state=0).shape == (2, 3)
    assert_array_equal(one.rvs(4, 0), one.sample(4, 0))
    grid = X.reshape(3, 4, 5)
    for verb in (one.pdf, one.cdf, one.logsf):
        assert_array_equal(verb(grid), verb(X).reshape(grid.shape))
        assert verb(X[:, None]).shape == (60,)
        assert verb([]).shape == (0,)
    points = np.stack(np.meshgrid([1.0, 2, 3], [4, 5]), axis=-1)
    assert_array_equal(two.pdf(points), two.pdf(points.reshape(6, 2)).reshape(2, 3))
    assert_allclose(two.logcdf(points), np.log(two.cdf(points)))
    assert_allclose(two.median(), [two.marginal(j).median() for j in (0, 1)])
    assert_allclose(two.var(), two.moment(2) - two.mean() ** 2, rtol=1e-7)
    assert two.rvs((4, 3)).shape == (4, 3, 2)
    with pytest.raises(bo.DataError, match=r"np\.stack"):
        two.pdf(np.ones((2, 3, 4)))
    with pytest.raises(bo.OptionError, match=r"marginal\('x0'\)\.isf"):
        two.isf(0.5)


def test_categories():
    est = bo.fit(list("aaaaabbbcd"), bandwidth=0.1)
    masses = est.pdf(list("abcd"))
    assert_allclose(est.entropy(), stats.entropy(masses))
    assert_allclose(est.expect(lambda label: label == "b"), masses[1])
    assert_array_equal(est.hdr(0.7).contains(list("abcz")), [True, True, False, False])
    with pytest.raises(bo.OptionError, match="median has no meaning"):
        est.median()


@pytest.mark.parametrize("level", [0.001, 0.5, 0.99])
def test_the_region_of_a_smooth_law(level):
    law, region = stats.gamma(3, scale=2), parametric(starts.Gamma(3.0, 2.0)).hdr(level)
    ((low, high),) = region.intervals
    assert_allclose(law.cdf(high) - law.cdf(low), level, atol=2e-6)
    assert_allclose(law.pdf([low, high]), region.threshold, rtol=1e-8)
    x = np.linspace(-1, 30, 999)
    assert_array_equal(region.contains(x), law.pdf(x) >= region.threshold)


def test_regions_with_several_pieces_a_pole_and_counts():
    est = FITS["adaptive"]()
    spans = est.hdr(0.8).intervals
    assert (len(spans), spans[0, 0]) == (2, 0)
    assert_allclose(np.diff(est.cdf(spans)).sum() + est.pdf(0), 0.8, atol=1e-6)
    assert est.hdr(0.1).intervals.tolist() == [[0, 0]]
    assert est.hdr(0.1).threshold == np.inf
    pole = parametric(LAWS["pole"][0]).hdr(0.9).intervals
    assert_allclose(pole, [[0, LAWS["pole"][1].ppf(0.9)]], rtol=1e-6)
    # The counts 5 and 6 are equally likely, and 7 comes next.
    counts = parametric(starts.Poisson(6.0))
    assert [counts.hdr(level).intervals.tolist() for level in (0.1, 0.4)] == [[[5, 6]], [[5, 7]]]
    assert_array_equal(counts.hdr(0.4).contains([4, 5, 5.5, 7]), [False, True, False, True])
    with pytest.raises(bo.OptionError, match="between 0 and 1"):
        est.hdr(95)


def test_the_region_and_the_entropy_of_a_normal_pair():
    est = bo.fit([[50.0, 60.0], [50.0, 60.0]], kernel="gaussian", bandwidth=1.0, kinds="continuous")
    region = est.hdr(0.9)
    assert_allclose(region.threshold, 0.1 / (2 * np.pi), rtol=0.04)
    assert_array_equal(region.contains([[52, 60], [52, 61], [-1, 60]]), [True, False, False])
    assert_allclose(est.entropy(), np.log(2 * np.pi * np.e), atol=0.015)
    assert_allclose(est.expect(lambda x: x[:, 0] * x[:, 1]), 3000, atol=1.5)
    with pytest.raises(bo.OptionError, match="contains"):
        _ = region.intervals


def test_queries_warn_where_censored_data_say_nothing():
    times = bo.Censored.right(np.minimum(1 + X, 6), event=X < 5, entry=np.linspace(0.5, 1, 60))
    est = bo.fit(times, bandwidth=0.3)
    est.sf([0, 0.5, 6, np.inf]), est.ppf([0, 0.4, 1]), est.sample(5)
    for query in (lambda: est.pdf([3, 7]), lambda: est.isf(0.01), lambda: est.interval(0.5)):
        with pytest.warns(bo.DataWarning, match="past the last follow-up, 6"):
            query()
    with pytest.warns(bo.DataWarning, match="0.2 lies under the lowest entry, 0.5"):
        est.cdf(0.2)


@pytest.mark.parametrize("options", [{}, {"start": "exponential", "max_ratio": 2}])
def test_the_density_keeps_falling_out_to_the_largest_numbers(options):
    far = 10.0 ** np.arange(10, 300, 30)
    assert (bo.fit(X, bandwidth=0.2, **options).logpdf(far) < -1e10).all()
    table = bo.fit(np.column_stack([X, K]), bandwidth=0.2, **options | {"start": None})
    assert (table.logpdf(np.column_stack([far, np.ones(len(far))])) < -1e10).all()


def test_the_table_is_right_in_the_last_digits_before_a_pole():
    est, x = FITS["two poles"](), 1 - np.geomspace(2e-16, 1e-3, 5000)
    assert_allclose(est.logpdf(x), est.log_density(x[:, None]), rtol=0, atol=1e-9)
