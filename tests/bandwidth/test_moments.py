import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, optimize, special, stats

from bayes_orthant import kernels
from bayes_orthant.bandwidth import AdaptiveBayes, LocalBayes, moments
from bayes_orthant.bandwidth.moments import formula_for
from bayes_orthant.bandwidth.priors import BetaPrior, InverseGammaPrior
from bayes_orthant.bandwidth.quadrature import integrated_moments
from bayes_orthant.estimate.density import LocalBandwidths

CASES = json.loads((Path(__file__).parents[1] / "reference/water_pumps.json").read_text())["cases"]
COUNTS = [[0, 1], [1, 1], [1, 3], [2, 0], [2, 2], [2, 4], [3, 2], [5, 6]]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(20)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    "case", [CASES[0], CASES[-1], *(pytest.param(c, marks=slow) for c in CASES[1:-1])]
)
def test_the_pumps(make, pumps, case):
    data = pumps[:, case["columns"]]
    for key, start, exact, tolerance in [
        ("closed_form", "exponential", False, 1e-9),
        ("closed_form_without_start", None, False, 1e-9),
        ("exact", "exponential", True, 1e-8),
    ]:
        h = AdaptiveBayes(beta=1, exact=exact).select(make(data, start=start)).values
        np.testing.assert_allclose(h[:3], case[key], rtol=tolerance)


@pytest.mark.parametrize("n", [30, 300])
@pytest.mark.parametrize("zeros", ["none", "kernel", "atom"])
def test_the_closed_form_against_its_dense_formula(make, n, zeros):
    rng, alpha, beta = np.random.default_rng(n), np.array([3, 400]), np.array([1, 0.01])
    data, weights = rng.gamma(1.5, size=(n, 2)), rng.choice([0.5, 1, 3], n)
    if zeros != "none":
        data[:4, 0], data[5, 1] = 0, 1e3
    x, u = data[:, None], data[None]
    scale, shape = beta + special.kl_div(x, u), alpha + np.where(x > 0, 0.5, 1)
    terms = -(shape * np.log(scale)).sum(-1)
    terms[(zeros == "atom") & (x[..., 0] == 0) & (u[..., 0] > 0)] = -np.inf
    with np.errstate(divide="ignore"):
        shares = special.softmax(terms + np.log(weights - np.diag(weights.clip(max=1))), axis=1)
    means = np.einsum("ij,ijd->id", shares, np.nan_to_num(scale, posinf=0) / (shape - 1))
    means[(zeros == "atom") & (data == 0)] = 1 / 2
    problem = make(data, weights=weights, atoms=zeros == "atom")
    np.testing.assert_allclose(AdaptiveBayes(alpha, beta).select(problem).values, means, 1e-9)


def local_bandwidths(problem, selection, x):
    return LocalBandwidths(problem, selection, tuple(range(len(problem.names))))(
        np.asarray(x, float), hold=False
    )


def test_local_binomial_bandwidths(make):
    problem = make(COUNTS, "binomial", start="poisson")
    h = local_bandwidths(problem, LocalBayes(0.5, 15).select(problem), [[0, 0], [2, 3]])
    expected = [[0.0312965723, 0.0909090909], [0.0319228964, 0.0325843148]]
    np.testing.assert_allclose(h, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("kernel", "values"),
    [
        (kernels.Binomial(), [0, 1, 2, 5, 2990, 3000, 3001]),
        pytest.param(kernels.DiracUniform(4), [0, 1, 2, 3], marks=slow),
    ],
)
def test_closed_forms_against_quadrature(kernel, values):
    prior, u = BetaPrior(0.5, 15), np.array(values, float)
    formula = formula_for(kernel, prior, exact=True)
    assert formula is not integrated_moments
    log_mass, mean = formula(kernel, prior, u[:, None], u[None])
    plain_log_mass, plain_mean = integrated_moments(kernel, prior, u[:, None], u[None])
    seen = np.isfinite(plain_log_mass)
    np.testing.assert_allclose(mean[seen], plain_mean[seen], rtol=1e-6)
    np.testing.assert_allclose(
        log_mass - log_mass[:, :1], plain_log_mass - plain_log_mass[:, :1], atol=1e-6
    )


def by_scipy(log_kernel, alpha, beta, low=-12.0, high=30.0):
    """log M_0 and M_1/M_0 by Gauss panels about the peak of a smooth integrand."""

    def log(t):
        return log_kernel(np.exp(t)) + stats.invgamma.logpdf(np.exp(t), alpha, scale=beta) + t

    peak = optimize.minimize_scalar(lambda t: -log(t), bounds=(low, high), method="bounded").x
    steps = np.geomspace(1e-3, 60, 60)
    edges = np.unique(np.clip(peak + np.append(-steps, steps), low, high))
    t = edges[:-1, None] + np.diff(edges)[:, None] * (NODES + 1) / 2
    terms = np.exp(log(t) - log(peak)) * np.diff(edges)[:, None] * WEIGHTS / 2
    mass, moment = terms.sum(), np.sum(terms * np.exp(t - peak))
    return log(peak) + np.log(mass), np.exp(peak) * moment / mass


@pytest.mark.parametrize("alpha", [1, 30, 1000])
@pytest.mark.parametrize("unit", [0.01, 1e5])
def test_quadrature_follows_the_likelihood_into_the_priors_tail(alpha, unit):
    x, u = 2 * unit, unit * np.array([0.01, 2.001, 50])
    found = integrated_moments(
        kernels.Gamma(), InverseGammaPrior(alpha, 1), np.array([[x]]), u[None]
    )
    for j in range(3):
        log_mass, mean = by_scipy(
            lambda h, j=j: stats.gamma.logpdf(u[j], 1 + x / h, scale=h), alpha, 1, -9.0, 40.0
        )
        assert found[0][0, j] == pytest.approx(log_mass, abs=1e-6)
        assert found[1][0, j] == pytest.approx(mean, rel=1e-6)


@slow
@pytest.mark.parametrize(
    ("name", "log_kernel", "low", "high"),
    [
        ("epanechnikov", lambda h: np.log(0.75 / h * (1 - 0.09 / h**2)), np.log(0.3) + 1e-12, 30),
        (
            "reciprocal_inverse_gaussian",
            lambda h: -((0.3 + h) ** 2) / (1.4 * h) - np.log(1.4 * np.pi * h) / 2,
            -9,
            np.log(0.4),
        ),
        (
            "inverse_gamma",
            lambda h: stats.invgamma.logpdf(0.7, 1 / (0.4 * h) - 1, scale=1 / h),
            -9,
            np.log(2.5) - 1e-12,
        ),
    ],
)
def test_quadrature_across_the_edge_of_a_support(name, log_kernel, low, high):
    prior = InverseGammaPrior(3, 1)
    found = integrated_moments(kernels.get(name), prior, np.array([[0.4]]), np.array([[0.7]]))
    np.testing.assert_allclose(np.ravel(found), by_scipy(log_kernel, 3, 1, low, high), rtol=1e-6)


@pytest.mark.parametrize("exact", [False, True])
def test_weights_are_repeated_rows(make, exact):
    data, counts = np.array([0.2, 0.5, 0.9, 2.2]), [3, 1, 2, 1]
    selector = AdaptiveBayes(beta=0.3, exact=exact)
    weighted = selector.select(make(data, weights=counts, start="exponential")).values
    repeated = selector.select(make(np.repeat(data, counts), start="exponential")).values
    np.testing.assert_allclose(np.repeat(weighted, counts, axis=0), repeated, rtol=1e-9)


@pytest.mark.parametrize("atoms", [False, True])
def test_stirling_inside_a_mixed_product_and_in_blocks(make, monkeypatch, atoms):
    data = np.array([0, 0, 0.2, 0.5, 0.9, 2.2, 3.1])
    alone = AdaptiveBayes(4, 1).select(make(data, atoms=atoms)).values
    monkeypatch.setattr(moments, "_TABLE_CELLS", 14)
    mixed = make(np.column_stack([data, np.ones(7)]), ["gamma", "binomial"], atoms=atoms)
    np.testing.assert_allclose(AdaptiveBayes(4, 1).select(mixed).values[:, :1], alone, rtol=1e-12)
    assert alone[0, 0] == pytest.approx(1 / 3) if atoms else alone[0, 0] < 0.3


def test_the_prior_mean_where_no_datum_has_weight(make):
    problem = make([[0.0, 1], [1.0, 1], [2.0, 1]], ["gamma", "binomial"], atoms=True)
    selection = AdaptiveBayes([3, 1], [1, 9]).select(problem)
    np.testing.assert_allclose(selection.values[0], [0.5, 0.1])
    outside = local_bandwidths(problem, selection, [[np.inf, 1], [1, 0.5], [1, -1]])
    np.testing.assert_allclose(outside, [[0.5, 0.1]] * 3)
    assert local_bandwidths(problem, selection, np.empty((0, 2))).shape == (0, 2)


@slow
def test_a_users_kernel_and_prior(make):
    class Laplace(kernels.Kernel):
        def logpdf(self, u, x, h):
            return -jnp.abs(u - x) / h - jnp.log(2 * h)

    data, h = np.array([0.2, 0.5, 0.9, 4.0]), np.linspace(0.1, 2, 20001)
    found = AdaptiveBayes(prior=dist.Uniform(0.1, 2.0)).select(make(data, Laplace())).values
    posterior = stats.laplace.pdf(data[:3, None], data[3], h).sum(axis=0)
    mean = integrate.simpson(h * posterior) / integrate.simpson(posterior)
    assert found[3, 0] == pytest.approx(mean, rel=1e-6)


@pytest.mark.parametrize(
    "name", [n if n == "gamma" else pytest.param(n, marks=slow) for n in kernels.names()]
)
def test_local_bandwidths_stay_in_range_everywhere(make, name):
    kernel = kernels.DiracUniform(7) if name == "dirac_uniform" else kernels.get(name)
    if kernel.kind == "continuous":
        data, x = [0.2, 0.5, 0.9, 1.4, 2.2, 3.1], np.append(0, np.logspace(-60, 60, 25))
    else:
        data, x = [0, 1, 1, 2, 4, 6], np.array([0, 1, 6, 1e3, 1e9])
    problem = make(data, kernel)
    h = local_bandwidths(problem, LocalBayes().select(problem), x[:, None])
    low, high = kernel.bandwidth_range
    assert np.all((h > low) & (h < high))
