"""Bias, variance and ISE against closed forms, SciPy's quadrature and simulation."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bayes_orthant as bo
from bayes_orthant import theory

Y = [0.2, 0.5, 0.9, 1.4, 2.2, 3.1]


def exponential(u):
    return -jnp.sum(u)


def gamma_and_poisson(u):
    return jnp.log(u[0]) - u[0] + dist.Poisson(1 + u[0], validate_args=False).log_prob(u[1])


def gamma_norm(x, h):
    a = x / h
    log_ratio = special.gammaln(1 + 2 * a) - 2 * special.gammaln(1 + a)
    return np.exp(log_ratio - (1 + 2 * a) * np.log(2)) / h


def exponential_moments(x, h, start_rate=0.0):
    """The mean and mean square of one term, for the gamma kernel on Exp(1) data."""
    mean = np.exp(-start_rate * x) * (1 + h * (1 - start_rate)) ** -(1 + x / h)
    tilt = np.exp(-2 * start_rate * x) * (1 + h * (0.5 - start_rate)) ** -(1 + 2 * x / h)
    return mean, gamma_norm(x, h) * tilt


@pytest.mark.parametrize("rate", [0.0, 0.5, 1.0])
def test_exact_against_the_closed_form(rate):
    x, h = np.array([0, 0.01, 1, 8, 2]), np.array([0.3, 0.3, 1.5, 0.1, 1e-5])
    result = theory.exact(exponential, x, h, 50, start=dist.Exponential(rate) if rate else None)
    mean, square = exponential_moments(x, h, rate)
    assert_allclose(result.bias, mean - np.exp(-x), atol=1e-9)
    assert_allclose(result.variance, (square - mean**2) / 50, rtol=1e-7)
    assert_allclose(result.mse, result.bias**2 + result.variance)


@pytest.mark.parametrize(("columns", "tolerance"), [(2, 1e-7), (3, 1e-4), (5, 1e-3)])
def test_exact_in_several_columns(columns, tolerance):
    x, h = np.linspace(0.2, 2, columns), np.linspace(0.1, 0.3, columns)
    result = theory.exact(exponential, x[None], h, 1)
    mean, square = np.prod(exponential_moments(x, h), axis=1)
    assert_allclose(result.bias + np.exp(-x.sum()), mean, rtol=tolerance)
    assert_allclose(result.variance, square - mean**2, rtol=tolerance)


@pytest.mark.parametrize(
    ("kernel", "h"),
    [
        ("gamma", 2.0),
        ("gamma", 2.1),
        ("lognormal1", 0.01),
        ("lognormal2", 0.05),
        ("inverse_gamma", 0.1),
    ],
)
def test_a_start_can_make_the_variance_infinite(kernel, h):
    result = theory.exact(exponential, 1.0, h, 100, kernel=kernel, start=exponential)
    assert_allclose(result.bias, 0, atol=1e-9)
    assert result.variance == np.inf


def test_a_truth_with_jumps():
    x = np.array([0.9, 1.5, 1.7, 2.5])
    law = stats.gamma(1 + x / 0.1, scale=0.1)
    expected = law.cdf(2) - law.cdf(1) - ((x > 1) & (x < 2))
    assert_allclose(theory.exact(dist.Uniform(1.0, 2.0), x, 0.1, 9).bias, expected, atol=1e-7)


def test_the_gaussian_kernel_on_the_whole_line():
    x = np.array([-1.0, 0.0, 0.4])
    result = theory.exact(dist.Normal(0.0, 1.0), x, 0.3, 100, kernel="gaussian")
    assert_allclose(result.bias, stats.norm.pdf(x, 0, np.hypot(1, 0.3)) - stats.norm.pdf(x))


def test_discrete_kernels_are_summed():
    truth, mass = dist.Poisson(2.0), stats.poisson.pmf(np.arange(4), 2)
    for method in (theory.exact, theory.asymptotic):
        bias = method(truth, 2, 0.01, 1, kernel="binomial").bias
        assert_allclose(bias, stats.binom.pmf(np.arange(4), 3, 0.67) @ mass - mass[2])
        assert_allclose(bias, -0.032, atol=5e-4)
    dirac = theory.exact(truth, 2, 1e-10, 1, kernel="triangular")
    assert_allclose(dirac.variance, mass[2] * (1 - mass[2]))
    truth = dist.Categorical(np.array([0.5, 0.25, 0.25]))
    result = theory.exact(truth, [0, 1], 0.4, 1, kernel=bo.kernels.DiracUniform(3))
    assert_allclose(result.bias, [-0.1, 0.05])


@pytest.mark.parametrize("start", [None, dist.Exponential(0.5)])
def test_exact_against_simulation(start):
    x, h, n, replicates = np.array([0.3, 1.5, 4.0]), 0.3, 20, 20_000
    data = np.random.default_rng(0).gamma(2.0, size=(replicates, n, 1))
    ratio = 1 if start is None else np.exp(0.5 * (data - x))
    estimates = (ratio * stats.gamma.pdf(data, 1 + x / h, scale=h)).mean(axis=1)
    result = theory.exact(dist.Gamma(2.0), x, h, n, start=start)
    error = estimates.mean(axis=0) - stats.gamma.pdf(x, 2) - result.bias
    assert np.all(np.abs(error) < 4 * np.sqrt(result.variance / replicates))
    assert_allclose(estimates.var(axis=0), result.variance, rtol=0.04)


def test_mixed_dependent_columns_against_simulation():
    rng, x, h = np.random.default_rng(1), [1.5, 2], [0.2, 0.3]
    first = rng.gamma(2.0, size=400_000)
    terms = stats.gamma.pdf(first, 8.5, scale=0.2) * stats.poisson.pmf(rng.poisson(1 + first), 2.3)
    result = theory.exact(gamma_and_poisson, x, h, 1, kernel=["gamma", "poisson"])
    truth = stats.gamma.pdf(1.5, 2) * stats.poisson.pmf(2, 2.5)
    assert abs(terms.mean() - truth - result.bias) < 4 * terms.std() / np.sqrt(len(terms))
    assert_allclose(result.variance, terms.var(), rtol=0.01)


def dependent(u):
    return jnp.log((1 + u[0] * u[1]) / 2) - u[0] - u[1]


@pytest.mark.parametrize(
    ("truth", "x", "h", "options"),
    [
        (exponential, [0.0, 0.7], 1e-6, {}),
        (exponential, [0.7], 1e-5, {"start": dist.Exponential(0.5)}),
        (dependent, [[0.5, 2.0]], [1e-4, 1e-5], {}),
        (gamma_and_poisson, [[1.5, 2]], [1e-5, 1e-5], {"kernel": ["gamma", "triangular"]}),
    ],
)
@pytest.mark.slow
def test_asymptotic_is_the_limit_of_exact(truth, x, h, options):
    exact, leading = (f(truth, x, h, 100, **options) for f in (theory.exact, theory.asymptotic))
    assert_allclose(leading.bias, exact.bias, rtol=5e-3)
    assert_allclose(leading.variance, exact.variance, rtol=5e-3)


def test_the_expansion_has_the_outer_product_of_the_shifts():
    # For f = exp(−x₁ − x₂) at the origin, A = h and B = diag(h²).
    h = np.array([0.1, 0.2])
    expected = -h.sum() + (h @ h + h.sum() ** 2) / 2
    assert_allclose(theory.asymptotic(exponential, [[0, 0]], h, 1).bias, expected)


@pytest.mark.slow
def test_the_expansion_at_zero_is_a_limit():
    assert_allclose(theory.asymptotic(dist.Gamma(1.0), 0, 0.1, 1).bias, -0.1 + 0.1**2, rtol=1e-6)
    assert_allclose(theory.asymptotic(dist.Gamma(2.0), 0, 0.1, 1).bias, 0.1 - 2 * 0.1**2, rtol=1e-6)
    with pytest.raises(bo.DataError, match="not finite there"):
        theory.asymptotic(dist.Gamma(1.5), 0, 0.1, 1)


def test_squared_norm():
    x = np.array([0, 0.3, 50])
    assert_allclose(theory.squared_norm(x, 0.1), gamma_norm(x, 0.1))
    assert theory.squared_norm([], 0.1).shape == (0,)


@pytest.mark.slow
def test_squared_norm_of_a_product_and_of_a_spike():
    both = theory.squared_norm([2, 0], [0.1, 0.5], kernel=["gamma", "binomial"])
    assert_allclose(both, gamma_norm(2, 0.1) / 2)
    assert theory.squared_norm(0.1, 0.1, kernel="reciprocal_inverse_gaussian") == np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.exact(stats.expon(), 1, 0.1, 5), "NumPyro distribution or a JAX"),
        (lambda: theory.exact(exponential, np.nan, 0.1, 5), "finite"),
        (lambda: theory.exact(exponential, [1, 2, 3], [0.1, 0.2], 5), "one per column"),
        (lambda: theory.exact(exponential, 1, -0.1, 5), "needs a bandwidth in"),
        (lambda: theory.exact(exponential, 1, 0.1, 0), "n must be"),
        (lambda: theory.asymptotic(exponential, [1, 9], 0.1, 5, kernel="inverse_gamma"), "row 1"),
    ],
)
def test_errors(call, message):
    with pytest.raises(bo.BayesOrthantError, match=message):
        call()


@pytest.mark.parametrize(
    ("truth", "law"),
    [
        (dist.Exponential(1.0), stats.expon()),
        (stats.uniform(1, 2), stats.uniform(1, 2)),
        (stats.lognorm(0.02, scale=40).pdf, stats.lognorm(0.02, scale=40)),
    ],
)
def test_ise_against_quadrature(truth, law):
    estimate = bo.fit(Y, kernel="gamma", bandwidth=0.3)
    x, weights = np.polynomial.legendre.leggauss(20)
    x = (np.arange(0, 60, 0.25)[:, None] + (x + 1) / 8).ravel()
    expected = np.resize(weights / 8, x.shape) @ (estimate.pdf(x) - law.pdf(x)) ** 2
    assert_allclose(theory.ise(estimate, truth), expected, rtol=1e-6)


@pytest.mark.slow
def test_ise_finds_narrow_bumps():
    data, h = np.random.default_rng(0).uniform(1, 2, 60), 1e-7
    estimate = bo.fit(data, kernel="gaussian", bandwidth=h)
    square = stats.norm.pdf(data[:, None], data, h * np.sqrt(2)).mean()
    assert_allclose(theory.ise(estimate, stats.uniform(1, 1)), square - 1, rtol=1e-6)


def test_ise_of_a_raw_estimate_whose_mass_is_infinite():
    estimate = bo.fit(Y, kernel="inverse_gaussian", bandwidth=0.3, normalize=False)
    assert theory.ise(estimate, stats.gamma(2)) == np.inf


def test_ise_of_an_unbounded_truth():
    estimate, law = bo.fit(Y, kernel="gamma", bandwidth=0.3), stats.gamma(0.6)
    expected = integrate.quad(
        lambda t: 5 * t**4 * (estimate.pdf(t**5)[0] - law.pdf(t**5)) ** 2, 0, 2.5
    )
    assert_allclose(theory.ise(estimate, law), expected[0], rtol=1e-6)
    assert theory.ise(estimate, stats.gamma(0.4)) == np.inf


@pytest.mark.slow
def test_ise_of_counts_and_categories():
    estimate, x = bo.fit([0, 1, 1, 2, 2, 2, 3, 5], kernel="binomial", bandwidth=0.1), np.arange(80)
    expected = np.sum((estimate.pdf(x) - stats.poisson.pmf(x, 2)) ** 2)
    assert_allclose(theory.ise(estimate, stats.poisson(2)), expected)
    estimate = bo.fit(pd.Series(list("aaab")), kernel="dirac_uniform", bandwidth=0.1)
    assert_allclose(theory.ise(estimate, lambda labels: np.where(labels == "a", 0.4, 0.6)), 0.18)


@pytest.mark.parametrize(("columns", "tolerance"), [(2, 1e-6), (3, 1e-3)])
@pytest.mark.slow
def test_ise_in_several_columns(columns, tolerance):
    data, h = np.random.default_rng(0).exponential(size=(8, columns)), 0.3
    estimate = bo.fit(data, kernel="gamma", bandwidth=h, normalize=False)
    x, weights = np.polynomial.legendre.leggauss(200)
    x, weights = 15 * (x + 1), 15 * weights
    # The error is a signed sum of nine products of functions of one column.
    factors = stats.gamma.pdf(data.T[..., None], 1 + x / h, scale=h)
    factors = np.concatenate([factors, np.tile(np.exp(-x), (columns, 1, 1))], axis=1)
    signs = np.append(np.full(8, 1 / 8), -1)
    expected = signs @ np.einsum("dix,djx,x->dij", factors, factors, weights).prod(axis=0) @ signs
    ise = theory.ise(estimate, dist.Exponential(np.ones(columns)))
    assert_allclose(ise, expected, rtol=tolerance)


def test_ise_notices_what_is_not_a_density():
    estimate = bo.fit(Y, kernel="gamma", bandwidth=0.3)
    with pytest.raises(bo.OptionError, match="not its log"):
        theory.ise(estimate, stats.expon().logpdf)
    with pytest.warns(bo.ConvergenceWarning, match="mass 0.5"):
        theory.ise(estimate, stats.norm())
