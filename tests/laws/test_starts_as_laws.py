"""Starts and margins in the algebra of laws, and their truncation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bayes_orthant import starts
from bayes_orthant.data.cells import Cells
from bayes_orthant.data.support import Support
from bayes_orthant.laws.families.interval import BoundedMargin, truncated
from bayes_orthant.laws.product_mixture import ProductMixture


def test_a_dependent_start_has_probabilities_and_conditionals():
    covariance = [[1.0, 0.6], [0.6, 1.0]]
    start = starts.MultivariateLognormal([0.0, 0.0], covariance)
    expected = stats.multivariate_normal(cov=covariance).cdf(np.log([1.0, 2.0]))
    assert_allclose(start.probability(np.array([[1.0, 2.0]]), above=False), expected, atol=1e-5)
    mean, _ = start.conditional((0,), np.array([np.e])).moments()
    assert_allclose(mean, np.exp(0.6 + 0.64 / 2), rtol=1e-6)


def test_a_start_scores_cells():
    cells = Cells(np.array([1.0, 2.0]), np.array([1.0, np.inf]), np.ones(2), np.array([0, 0.5]))
    start = starts.Independent((starts.Exponential(2.0),))
    assert_allclose(start.log_likelihoods(cells), [np.log(2) - 2, -3])


def test_a_truncated_mixture_reweighs_its_terms():
    shapes, weights = np.linspace(0.5, 20, 40), np.full(40, 1 / 40)
    law = truncated(ProductMixture(np.log(weights), ((0,),), (starts.Gamma(shapes, shapes**0),)), 6)
    mass = stats.gamma.cdf(6, shapes) @ weights
    below = stats.gamma.cdf(2, shapes) @ weights / mass
    assert_allclose(law.probability(np.array([[2.0]]), above=False), below)
    assert_allclose(law.moments()[0], shapes * stats.gamma.cdf(6, shapes + 1) @ weights / mass)
    draws = law.sample(np.random.default_rng(0), 4000)
    assert draws.max() <= 6 and abs(np.mean(draws <= 2) - below) < 0.025


@pytest.mark.parametrize(
    ("margin", "low", "high", "expected"),
    [
        (starts.Exponential(1e-9), 0, 1, stats.uniform(0, 1)),
        (starts.Exponential(2.0), 300, np.inf, stats.expon(300, 0.5)),
        (starts.TruncatedNormal(900.0, 1.0), 0, 880, stats.truncnorm(-900, -20, 900)),
        (starts.Beta(2.0, 0.1), 0, 1, stats.beta(2, 0.1)),
        (starts.Poisson(3.0), 0, 1, stats.bernoulli(0.75)),
        (starts.Categorical([0.5, 0.4, 0.1]), 1, 2, stats.bernoulli(0.2, loc=1)),
    ],
)
def test_the_moments_and_quantiles_of_a_truncated_margin(margin, low, high, expected):
    cut = BoundedMargin.on(Support(edges=(low, high)), margin, shifted=False)
    assert_allclose(cut.moments(), expected.stats("mv"), rtol=1e-6)
    assert_allclose(cut.ppf([0.01, 0.6, 0.9]), expected.ppf([0.01, 0.6, 0.9]))


def test_a_narrow_term_keeps_its_variance():
    law = ProductMixture.of(starts.Weibull(1e9, 1.0))
    assert_allclose(law.moments()[1], np.pi**2 / 6e18, rtol=1e-4)
