"""No default fit is far from its own data."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont

import bayes_orthant as bo
from bayes_orthant.auto.candidates import Candidate, Contest, tempered_weights

# SciPy takes seconds to draw from these.
SLOW_TO_DRAW = {"studentized_range", "kstwo", "ksone", "gausshyper", "rel_breitwigner", "irwinhall"}
NONNEGATIVE = {
    name: getattr(stats, name)(*shapes)
    for name, shapes in distcont
    if name not in SLOW_TO_DRAW and getattr(stats, name).support(*shapes)[0] >= 0
}
EXTREME = {
    "gamma(0.03)": stats.gamma(0.03),
    "gamma(1e8)": stats.gamma(1e8),
    "Weibull(0.1)": stats.weibull_min(0.1),
    "Weibull(80)": stats.weibull_min(80),
    "lognormal(20)": stats.lognorm(20),
    "Lomax(0.1)": stats.lomax(0.1),
    "Pareto(0.2)": stats.pareto(0.2),
    "beta(0.1, 0.1)": stats.beta(0.1, 0.1),
    "beta(0.05, 3)": stats.beta(0.05, 3),
    "log-uniform over 6 decades": stats.loguniform(1, 1e6),
    "log-uniform over 40 decades": stats.loguniform(1e-20, 1e20),
    "Fréchet(0.3)": stats.invweibull(0.3),
}


def levels(n):
    return (np.arange(n) + 0.5) / n


def distance(est, x):
    """How far the cdf lies outside [F_n(u−), F_n(u)]."""
    values, counts = np.unique(x, return_counts=True)
    through, cdf = np.cumsum(counts) / len(x), est.cdf(values)
    return np.maximum(through - counts / len(x) - cdf, cdf - through).max()


@pytest.mark.parametrize(
    ("x", "median"),
    [
        (10 ** (5 * levels(250)), 316),
        (np.exp(5 * stats.norm.ppf(levels(50))), 1),
        (stats.gamma(0.2).ppf(levels(250)), 0.021),
    ],
)
def test_the_median_of_a_column_that_spans_many_decades(x, median):
    assert bo.fit(x).ppf(0.5)[0] == pytest.approx(median, rel=0.2)


def test_log_uniform_samples():
    rng = np.random.default_rng(0)
    for x in 10 ** (6 * rng.random((5, 250))):
        assert distance(bo.fit(x), x) < 0.1


def test_the_mean_far_from_the_origin():
    x = 1e9 + np.random.default_rng(0).normal(size=200)
    assert bo.fit(x).mean()[0] == pytest.approx(x.mean(), abs=0.05, rel=0)


def sweep(law, seed, sizes):
    rng = np.random.default_rng(seed)
    for n in sizes:
        draws = law.rvs(n, random_state=rng)
        offset = rng.choice([0, 0, 1, 1e4]) * np.median(draws)
        x = 10 ** rng.uniform(-30, 30) * (offset + draws)
        assert distance(bo.fit(x, kinds="continuous"), x) < 0.05 + 1.63 / np.sqrt(n)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(EXTREME)))
def test_extreme_shapes_scales_and_offsets(seed, name):
    sweep(EXTREME[name], seed, [30, 250, 3000])


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "name"), list(enumerate(NONNEGATIVE)))
def test_scipys_nonnegative_distributions(seed, name):
    sweep(NONNEGATIVE[name], seed, [20, 100, 600])


@pytest.mark.parametrize("shape", [(200,), (200, 2), (5000, 2)])
def test_a_winner_that_the_data_reject_gives_way(shape, monkeypatch):
    x = np.random.default_rng(0).gamma(3, size=shape)
    right, wrong = (bo.fit(y, kernel="gamma", bandwidth=0.02) for y in (x, 2 * x))

    def fit_from(*members):
        def contest(sample, method):
            source = SimpleNamespace(
                completed=None,
                counts=np.ones(1),
                binned=False,
                understudies=list,
                last_resort=lambda _: None,
            )
            source.tails = [None] * len(sample.schema.names)
            source.weigh = partial(tempered_weights, counts=source.counts)
            source.best_start = source.best_kernel = list
            found = [
                Candidate(np.zeros(1), partial(replace, member, data=sample), 50 * k)
                for k, member in enumerate(members)
            ]
            return Contest(source, found)

        monkeypatch.setattr("bayes_orthant.auto.fit._contest", contest)
        ((_, member),) = bo.fit(x, bounds=None).components
        return member.problem

    assert fit_from(wrong, right) is right.problem
    with pytest.warns(bo.DataWarning, match="No candidate fits column 'x"):
        assert fit_from(wrong) is wrong.problem


def test_a_fit_that_nothing_mends_warns(monkeypatch):
    monkeypatch.setattr("bayes_orthant.auto.check._SLACK", -1.0)
    with pytest.warns(bo.DataWarning, match="No candidate fits column 'x0'") as caught:
        bo.fit(np.random.default_rng(0).gamma(3, size=50))
    assert len(caught) == 1
