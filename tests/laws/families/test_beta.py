"""The beta family on two bounds, against SciPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from bayes_orthant import FitError, OptionError, starts
from bayes_orthant.data.censored import Censored

BOUNDS = (10.0, 50.0)


@pytest.mark.parametrize(("a", "b"), [(2.5, 4.0), (0.4, 0.7), (1.0, 1.0), (300.0, 2.0)])
def test_matches_scipy_inside_on_and_outside_the_bounds(a, b):
    law, oracle = starts.Beta(a, b, *BOUNDS), stats.beta(a, b, 10, 40)
    x = np.array([0, 5, 10, 10.01, 30, 49.9, 50, 60])
    assert_allclose(law.logpdf(x), oracle.logpdf(x), rtol=1e-11)
    assert_allclose([law.cdf(x), law.sf(x)], [oracle.cdf(x), oracle.sf(x)], rtol=1e-10, atol=1e-300)
    assert_allclose(law.moments(), oracle.stats("mv"))
    assert stats.kstest(law.sample(np.random.default_rng(0), 2000), law.frozen().cdf).pvalue > 1e-3


def test_the_limit_at_zero():
    assert_array_equal(starts.Beta([0.5, 1, 2], 4.0, 0, 2).logpdf(0), [np.inf, np.log(2), -np.inf])


@pytest.mark.parametrize(("a", "b"), [(2.5, 4.0), (0.2, 0.3), (0.3, 500.0), (3e4, 2e4)])
def test_fit_is_scipys(a, b):
    x = starts.Beta(a, b, *BOUNDS).sample(np.random.default_rng(0), 200)
    fitted = starts.Beta.fit(x, bounds=BOUNDS)
    assert_allclose([fitted.a, fitted.b], stats.beta.fit(x, floc=10, fscale=40)[:2], rtol=1e-5)
    assert fitted.refit(x) == fitted == starts.fit_start("beta", x, bounds=[BOUNDS]).margins[0]


def test_fit_to_cells_that_reach_past_the_bounds():
    x = starts.Beta(2.0, 3.0, *BOUNDS).sample(np.random.default_rng(0), 100)
    exact, left, right = (
        x[(x > 18) & (x < 35)],
        np.full(sum(x <= 18), 18),
        np.full(sum(x >= 35), 35),
    )
    cells = Censored(np.r_[exact, 0 * left, right], np.r_[exact, left, right + np.inf]).cells()
    fitted = starts.Beta.fit_cells(cells, bounds=BOUNDS)
    data = stats.CensoredData(exact, left=left, right=right)
    assert_allclose([fitted.a, fitted.b], stats.beta.fit(data, floc=10, fscale=40)[:2], rtol=1e-3)


def test_refusals():
    with pytest.raises(FitError, match="on or outside its bounds"):
        starts.Beta.fit([20, 30, 50], bounds=BOUNDS)
    with pytest.raises(FitError, match="on or outside its bounds"):
        starts.Beta.fit_cells(Censored([20, 30, 60], [20, 35, 70]).cells(), bounds=BOUNDS)
    with pytest.raises(OptionError, match="two finite bounds"):
        starts.Beta(1.0, 1.0, 0, np.inf)


@pytest.mark.slow
def test_gradients_are_finite_everywhere(x64):
    def total(law, x):
        return jax.numpy.nan_to_num(law.logpdf(x), neginf=0, posinf=0).sum()

    gradient = jax.jit(jax.grad(total, (0, 1)))(starts.Beta(2.0, 3.0), np.array([-1, 0, 0.3, 1, 2]))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
