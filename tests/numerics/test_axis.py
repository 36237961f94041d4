import numpy as np
import pytest
from scipy import stats

from bayes_orthant.numerics.axis import Axis
from bayes_orthant.numerics.masses import log_total

CASES = [
    ("continuous", stats.gamma(0.2, scale=1e-30)),
    ("continuous", stats.lognorm(2.0, scale=1e9)),
    ("continuous", stats.norm(1e8, 1.0)),
    ("continuous", stats.lomax(2.5)),
    ("count", stats.poisson(3)),
    ("count", stats.poisson(1e6)),
    ("count", stats.nbinom(0.3, 1e-5)),
]


def tabulated(kind, law):
    axis = Axis.covering(kind, [law.median()], [law.isf(0.25) - law.ppf(0.25)])
    return axis.tabulate(law.logpdf if kind == "continuous" else law.logpmf)


@pytest.mark.parametrize(("kind", "law"), CASES)
def test_mass_mean_and_partial_sums_match_scipy(kind, law):
    axis, logs = tabulated(kind, law)
    masses = np.exp(axis.log_masses(logs))
    x = law.ppf([1e-6, 0.1, 0.5, 0.9, 1 - 1e-9])
    assert masses.sum() == pytest.approx(1, abs=1e-7)
    assert np.exp(log_total(axis.log_masses(logs, 1))) == pytest.approx(law.mean(), rel=1e-7)
    np.testing.assert_allclose(axis.cumulative(masses, x, False), law.cdf(x), atol=1e-7)
    np.testing.assert_allclose(axis.cumulative(masses, x, True), law.sf(x), rtol=1e-3)
    np.testing.assert_allclose(axis.shares(x, True) @ masses, law.sf(x), atol=1e-7)


@pytest.mark.parametrize(("kind", "law"), CASES)
def test_quantiles_invert_the_partial_sums(kind, law):
    axis, logs = tabulated(kind, law)
    levels = np.linspace(0.01, 0.99, 23)
    x = axis.quantile(np.exp(axis.log_masses(logs))[None], np.zeros(23, int), levels)
    np.testing.assert_allclose(law.cdf(x), law.cdf(law.ppf(levels)), atol=2e-6)


def test_slow_tails_are_carried_to_infinity_or_found_to_diverge():
    axis, logs = tabulated("continuous", stats.lomax(0.02))
    assert np.exp(axis.log_masses(logs)).sum() == pytest.approx(1, abs=1e-7)
    assert log_total(axis.log_masses(logs, 1)) == np.inf
