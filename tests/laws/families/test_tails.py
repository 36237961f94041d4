"""Both tails of every margin in logs, against arbitrary precision."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_orthant import starts


def gamma(a, y):
    return mp.gammainc(a, 0, y, regularized=True), mp.gammainc(a, y, mp.inf, regularized=True)


def beta(a, b, odds):
    return (
        mp.betainc(a, b, 0, odds / (1 + odds), regularized=True),
        mp.betainc(b, a, 0, 1 / (1 + odds), regularized=True),
    )


def hazard(h):
    return -mp.expm1(-h), mp.exp(-h)


def normal(z):
    return mp.ncdf(z), mp.ncdf(-z)


def truncated(loc):
    kept = mp.ncdf(loc)
    return lambda x: ((mp.ncdf(x - loc) - mp.ncdf(-loc)) / kept, mp.ncdf(loc - x) / kept)


def inverse_gaussian(x):
    a, mirrored = mp.sqrt(3 / x) * (x / 2 - 1), mp.exp(3) * mp.ncdf(-mp.sqrt(3 / x) * (x / 2 + 1))
    return mp.ncdf(a) + mirrored, mp.ncdf(-a) - mirrored


WIDE = [1e-200, 1e-9, 0.01, 1, 7, 300, 1e4, 1e9]
COUNTS = [0, 3, 40, 900, 5000, 30_000]
CASES = [
    (starts.Exponential(0.5), lambda x: hazard(x / 2), WIDE),
    (starts.Weibull(4.0, 1.0), lambda x: hazard(x**4), WIDE),
    (starts.Burr(4.0, 3.0, 1.0), lambda x: hazard(3 * mp.log1p(x**4)), [*WIDE, 1e200]),
    (starts.Gamma(5.0, 1.0), lambda x: gamma(5, x), WIDE),
    (starts.Gamma(0.125, 1.0), lambda x: gamma(0.125, x), WIDE),
    (starts.InverseGamma(5.0, 1.0), lambda x: gamma(5, 1 / x)[::-1], [*WIDE[1:], 1e200]),
    (starts.GeneralizedGamma(0.0, 0.5, -0.5), lambda x: gamma(4, 4 / x)[::-1], WIDE[1:]),
    (starts.Lognormal(0.0, 0.25), lambda x: normal(4 * mp.log(x)), WIDE),
    (starts.HalfNormal(1.0), lambda x: gamma(0.5, x * x / 2), WIDE),
    (starts.HalfStudent(6.0, 1.0), lambda x: beta(0.5, 3, x * x / 6), [*WIDE, 1e200]),
    (starts.TruncatedNormal(60.0, 1.0), truncated(60), [1e-30, *WIDE[1:], 59, 61]),
    (starts.TruncatedNormal(-20.0, 1.0), truncated(-20), [1e-30, *WIDE[1:]]),
    (starts.InverseGaussian(2.0, 3.0), inverse_gaussian, WIDE[1:]),
    (starts.Poisson(1000.0), lambda k: gamma(k + 1, 1000)[::-1], COUNTS),
    (
        starts.NegativeBinomial(1024.0, 2.0**-10),
        lambda k: beta(1024, k + 1, mp.mpf(1)),
        COUNTS[:-1],
    ),
    (starts.Beta(40.0, 90.0), lambda x: beta(40, 90, x / (1 - x)), [1e-200, 1e-9, 0.3, 1 - 1e-9]),
]


@pytest.mark.parametrize(("law", "exact", "points"), CASES, ids=[c[0].describe() for c in CASES])
def test_log_tails(law, exact, points):
    with mp.workdps(130):
        pairs = [exact(mp.mpf(x)) for x in points]
        logs = [[mp.log(p) if p < 0.5 else mp.log1p(-q) for p, q in (t, t[::-1])] for t in pairs]
    expected, found = np.array(logs, float).T, np.array([law.logcdf(points), law.logsf(points)])
    assert_allclose(found, expected, rtol=1e-9, atol=1e-250)


@pytest.mark.parametrize("law", [case[0] for case in CASES], ids=lambda law: law.describe())
def test_ppf_is_the_least_value_that_reaches_the_level(law):
    levels = np.array([1e-12, 0.3, 0.9, 1 - 1e-12])
    x = law.ppf(levels)
    if law.kind == "count":
        assert np.all((law.cdf(x - 1) < levels) & (levels <= law.cdf(x)) & (x % 1 == 0))
    else:
        assert_allclose([law.cdf(x), law.sf(x)], [levels, 1 - levels], rtol=1e-9)
