"""`families` against SciPy, lifelines and the definitions of its statistics."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayes_orthant as bo
from bayes_orthant.analyses.ranking.scipy_terms import scipy_terms
from bayes_orthant.analyses.ranking.table import rank
from bayes_orthant.data.censored import Censored
from bayes_orthant.data.table import as_table
from bayes_orthant.data.validation import read_sample

X = np.random.default_rng(0).gamma(2.5, 3.0, 150)


def ranked(data, weights=None):
    """The table by family, without the cost of a default fit."""
    sample = read_sample(as_table(data), weights=weights, censoring=True)
    return rank(sample).table.set_index("family")


def frozen(row):
    return getattr(stats, row["scipy"])(**row["parameters"])


def anderson_darling(x, law):
    x, n = np.sort(x), len(x)
    return -n - np.mean((2 * np.arange(n) + 1) * (law.logcdf(x) + law.logsf(x[::-1])))


@pytest.fixture(scope="module")
def result():
    return bo.families(pd.Series(X, name="<loss>"))


def test_every_row_is_scipys_law_with_scipys_statistics(result):
    table = result.table
    assert list(table)[:7] == ["family", "parameters", "log_likelihood", "aic", "bic", "ks", "ad"]
    assert table["aic"].is_monotonic_increasing and len(table) == 13
    assert list(result.laws) == list(table["family"]) and result.best == table["family"][0]
    for _, row in table.iterrows():
        law, k = frozen(row), result.laws[row["family"]].n_parameters
        total = law.logpdf(X).sum()
        expected = total, 2 * k - 2 * total, k * np.log(150) - 2 * total
        assert_allclose([row["log_likelihood"], row["aic"], row["bic"]], expected, rtol=1e-9)
        if row["family"] == "half_student":  # SciPy integrates for each value of this one.
            law = result.laws["half_student"].frozen()
        assert row["ks"] == pytest.approx(stats.kstest(X, law.cdf).statistic)
        assert row["ad"] == pytest.approx(anderson_darling(X, law))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_scipy_finds_no_likelier_law(result):
    for _, row in result.table[
        ~result.table["scipy"].isin(["studentized_range", "truncnorm"])
    ].iterrows():
        family = getattr(stats, row["scipy"])
        theirs = family(*family.fit(X, floc=0)).logpdf(X).sum()
        assert row["log_likelihood"] > theirs - 1e-3, row["family"]


def test_the_default_fit_stands_beside_them(result):
    est = result.estimate
    expected = est.logpdf(X).sum(), stats.kstest(X, est.cdf).statistic, anderson_darling(X, est)
    assert_allclose(result.default[["log_likelihood", "ks", "ad"]], expected, rtol=1e-5)


def test_it_prints_and_pickles(result):
    assert "gamma(a=" in repr(result) and "(default fit)" in repr(result)
    assert "&lt;loss&gt;" in result._repr_html_() and "<loss>" not in result._repr_html_()
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_weights_are_repeated_rows():
    weights = np.arange(40) % 3
    one, other = ranked(X[:40], weights), ranked(np.repeat(X[:40], weights))
    assert_allclose(one.select_dtypes(float), other.select_dtypes(float), rtol=1e-9)


def test_zeros_are_a_point_mass_beside_each_law():
    plain, mixed = ranked(X).loc["gamma"], bo.families(np.append(X, np.zeros(50)))
    row = mixed.table.set_index("family").loc["gamma"]
    total = plain["log_likelihood"] + 50 * np.log(0.25) + 150 * np.log(0.75)
    assert mixed.zero_share == 0.25 and row["parameters"] == plain["parameters"]
    assert_allclose([row["aic"], row["ks"], row["ad"]], [6 - 2 * total, plain["ks"], plain["ad"]])
    assert abs(mixed.default["log_likelihood"] - total) < 5 and mixed.default["ks"] < 0.08


def test_counts():
    counts = np.random.default_rng(0).negative_binomial(3, 0.4, 300)
    table, k = ranked(counts), np.arange(counts.max() + 1)
    assert list(table.index) == ["negative_binomial", "poisson"]
    for _, row in table.iterrows():
        law = frozen(row)
        gaps = np.mean(counts[:, None] <= k, axis=0) - law.cdf(k)
        masses = np.append((law.pmf(k) + law.pmf(k + 1))[:-1], law.sf(k[-1] - 1)) / 2
        expected = 300 * np.sum(gaps**2 * masses / (law.cdf(k) * law.sf(k)))
        assert row["log_likelihood"] == pytest.approx(law.logpmf(counts).sum())
        assert (row["ks"], row["ad"]) == pytest.approx((np.abs(gaps).max(), expected))


def test_censored_statistics_stop_at_the_last_follow_up():
    times, event = np.minimum(X[:30], 9.0), X[:30] <= 9
    row = ranked(Censored.right(times, event)).loc["weibull"]
    law, steps = frozen(row), np.sort(times[event])

    def integrand(x):
        return (np.mean(X[:30] <= x) - law.cdf(x)) ** 2 * law.pdf(x) / (law.cdf(x) * law.sf(x))

    edges = np.concatenate([[0], steps, [9]])
    parts = [
        integrate.fixed_quad(np.vectorize(integrand), *ends, n=8)[0] for ends in pairwise(edges)
    ]
    total = law.logpdf(steps).sum() + np.sum(~event) * law.logsf(9)
    assert row["log_likelihood"] == pytest.approx(total)
    assert row["ad"] == pytest.approx(30 * sum(parts), rel=1e-3)


def test_brackets_above_a_deductible():
    law, edges = stats.weibull_min(1.5, scale=7), np.array([2, 4, 6, 9, 15, np.inf])
    table = ranked(Censored(edges[:-1], edges[1:], entry=2), np.rint(1e7 * np.diff(law.cdf(edges))))
    assert table.index[0] == "weibull"
    assert table["parameters"]["weibull"] == pytest.approx({"c": 1.5, "scale": 7}, rel=1e-4)
    assert table["ks"]["weibull"] < 1e-5 < 0.02 < table["ks"]["exponential"]
    assert table["ad"]["weibull"] < 0.1 < 1 < table["ad"]["exponential"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_lifelines_gives_the_same_criteria():
    lifelines = pytest.importorskip("lifelines")
    ends = np.random.default_rng(1).exponential(15, len(X))
    times, event = np.minimum(X, ends), ends >= X
    table = ranked(Censored.right(times, event))
    for family, fitter in (("weibull", "WeibullFitter"), ("log_logistic", "LogLogisticFitter")):
        theirs = getattr(lifelines, fitter)().fit(times, event)
        assert_allclose(
            list(table.loc[family, ["aic", "bic"]]), [theirs.AIC_, theirs.BIC_], atol=1e-3
        )


def test_it_says_when_no_law_will_do():
    def notes(x):
        return " ".join(rank(read_sample(as_table(x))).notes)

    assert "reject all" in notes(np.append(X, 100 + X)) and "reject all" not in notes(X)


def test_a_generalized_gamma_beside_its_lognormal_limit():
    law = bo.starts.GeneralizedGamma(1.0, 2.0, 1e-3)
    name, parameters = scipy_terms(law)
    assert_allclose(getattr(stats, name)(**parameters).cdf(X), law.cdf(X), atol=1e-3)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ({"a": X, "b": X}, bo.DataError, "one column"),
        (["x", "y", "x"], bo.DataError, "holds categories"),
        ([2.5, 2.5, 0], bo.FitError, "two distinct positive"),
        ([1.5, np.nan], bo.DataError, "missing"),
    ],
)
def test_refusals(data, error, message):
    with pytest.raises(error, match=message):
        bo.families(data)
