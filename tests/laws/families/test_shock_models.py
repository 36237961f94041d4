"""Marshall–Olkin and the Tweedie-type models against their formulas and simulation."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from bayes_orthant import FitError, OptionError, starts

PAIR, TRIPLE = starts.MarshallOlkin([1, 2], 0.5), starts.MarshallOlkin([1, 2, 3], 1.5)


@pytest.mark.parametrize(
    ("law", "expected"), [(PAIR, (0.6663, 0.6107, 0.8571)), (TRIPLE, (0.5854, 0.4098, 0.5632))]
)
def test_indexes_and_untied_mass(law, expected):
    found = law.indexes()
    np.testing.assert_allclose([found["gvi"], found["mvi"], law.untied_probability], expected, 1e-4)
    assert found["rvi"] > 1


def test_simulation_follows_survival_and_moments():
    x, points = TRIPLE.sample(np.random.default_rng(0), 200_000), [[0.1, 0.3, 0.2], [-1, 0, 0.4]]
    np.testing.assert_allclose(
        np.all(x[:, None] > points, -1).mean(0), TRIPLE.sf(points), atol=3e-3
    )
    np.testing.assert_allclose(np.cov(x.T), TRIPLE.moments()[1], rtol=0.03)
    assert TRIPLE.sf([np.inf, 0, 0]) == 0


def test_singular_part_completes_the_mass():
    diagonal, _ = integrate.quad(lambda t: np.exp(PAIR.logpdf([t, t])), 0, np.inf)
    assert diagonal + PAIR.untied_probability == pytest.approx(1, abs=1e-12)
    x = [[0.2, 0.7], [0.9, 0.1], [-1, 1]]
    expected = PAIR.block_basu().logpdf(x) + np.log(PAIR.untied_probability)
    np.testing.assert_allclose(PAIR.logpdf(x), expected)


def test_em_matches_direct_maximisation():
    x = TRIPLE.sample(np.random.default_rng(0), 500)

    def loss(t):
        return -starts.MarshallOlkin(np.exp(t[:3]), np.exp(t[3])).logpdf(x).mean()

    best, fitted = optimize.minimize(loss, np.zeros(4), jac="3-point", tol=1e-9), TRIPLE.fit(x)
    np.testing.assert_allclose([*fitted.rates, fitted.common_rate], np.exp(best.x), rtol=1e-7)


def test_em_without_ties_or_without_own_shocks():
    fitted = starts.MarshallOlkin.fit([[1, 2], [3, 6]])
    assert (*fitted.rates, fitted.common_rate) == (0.5, 0.25, 0)
    with pytest.raises(FitError, match="largest in every row"):
        starts.MarshallOlkin.fit([[1, 1], [2, 2]])


@pytest.mark.parametrize(
    ("family", "margin"),
    [(starts.TweediePoisson, stats.poisson(4)), (starts.TweedieExponential, stats.expon(scale=4))],
)
def test_tweedie_margins_and_correlations(family, margin):
    correlation = np.array([[1, 0.2, 0.4], [0.2, 1, 0.1], [0.4, 0.1, 1]])
    law = family([4, 1, 2], correlation)
    x = law.sample(np.random.default_rng(0), 200_000)
    np.testing.assert_allclose(np.cov(x.T), law.moments()[1], atol=0.01, rtol=0.03)
    np.testing.assert_allclose((x[:, :1] <= [1, 4, 8]).mean(0), margin.cdf([1, 4, 8]), atol=0.004)

    correlation[0, 1] = correlation[1, 0] = bound = law.correlation_bounds()[0, 1]
    assert family([4, 1, 2], correlation).correlation_bounds()[0, 1] == pytest.approx(bound)
    correlation[0, 1] = correlation[1, 0] = bound + 0.01
    with pytest.raises(OptionError, match="at most"):
        family([4, 1, 2], correlation)
    with pytest.raises(OptionError, match="nonnegative"):
        family([1, 1], [[1, -0.1], [-0.1, 1]])
