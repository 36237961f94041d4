import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy import integrate, stats

import bayes_orthant as bo
from bayes_orthant import models

DATA, WEIGHTS = np.array([0.3, 0.8, 1.1, 2.0, 4.5]), np.array([1.0, 2, 1, 3, 1])
LOG_PRIOR = stats.invgamma(3).logpdf


def density(x, h, rate, weights):
    kernels = stats.gamma.pdf(DATA, 1 + x / h, scale=h)
    return np.average(kernels * np.exp(rate * (DATA - x)), weights=weights)


def joint(model, sites, *arguments, **options):
    def evaluate(sites):
        return log_density(model, (*arguments, dist.InverseGamma(3.0, 1.0)), options, sites)[0]

    return float(jax.jit(evaluate)(sites))


def test_adaptive_model(x64):
    h, rest = np.linspace(0.2, 0.6, 5), WEIGHTS - np.eye(5)
    expected = sum(np.log(density(DATA[i], h[i], 0.5, rest[i])) for i in range(5))
    options = {"start": dist.Exponential(0.5), "weights": WEIGHTS}
    found = joint(models.adaptive_bandwidths, {"bandwidth_0": h}, DATA, **options)
    assert found == pytest.approx(expected + LOG_PRIOR(h).sum())


def test_local_model(x64):
    found = joint(models.local_bandwidths, {"bandwidth_0": np.array([0.4])}, [1.5], DATA)
    assert found == pytest.approx(np.log(density(1.5, 0.4, 0, None)) + LOG_PRIOR(0.4))


def test_global_model_leaves_out_a_lone_zero(x64):
    expected = sum(np.log(0.8 * density(DATA[i], 0.4, 0, 1 - np.eye(5)[i])) for i in range(5))
    found = joint(models.global_bandwidth, {"bandwidth_0": 0.4}, np.append(DATA, 0), atoms=True)
    assert found == pytest.approx(expected + LOG_PRIOR(0.4))


def exponential():
    return dist.Exponential(numpyro.sample("rate", dist.LogNormal(0, 1)))


@pytest.mark.slow
def test_start_and_bandwidth_are_normalised(x64):
    expected = LOG_PRIOR(0.4) + stats.lognorm(1).logpdf(0.7)
    for x, count, rest in zip(DATA, WEIGHTS, WEIGHTS - np.eye(5), strict=True):
        mass = integrate.quad(density, 0, 60, args=(0.4, 0.7, rest))[0]
        expected += count * np.log(density(x, 0.4, 0.7, rest) / mass)
    sites = {"bandwidth_0": 0.4, "rate": 0.7}
    found = joint(models.start_and_bandwidth, sites, DATA, start=exponential, weights=WEIGHTS)
    assert found == pytest.approx(expected)


def test_the_joint_model_has_the_right_gradient(x64):
    @jax.jit
    def evaluate(h, rate):
        arguments = DATA, dist.InverseGamma(3.0, 1.0), exponential
        sites = {"bandwidth_0": h, "rate": rate}
        return log_density(models.start_and_bandwidth, arguments, {}, sites)[0]

    slope = (evaluate(0.4, 0.7 + 1e-6) - evaluate(0.4, 0.7 - 1e-6)) / 2e-6
    assert float(jax.grad(evaluate, 1)(0.4, 0.7)) == pytest.approx(float(slope), rel=1e-6)


@pytest.mark.slow
def test_under_a_users_mcmc_in_single_precision():
    def run(model, *arguments):
        mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=1000, progress_bar=False)
        mcmc.run(jax.random.key(0), *arguments)
        return mcmc.get_samples()

    volume = bo.datasets.water_pumps()["volume_m3"]
    draws = run(models.global_bandwidth, volume, dist.InverseGamma(42**0.4, 1))
    assert draws["bandwidth"].mean() == pytest.approx(0.7956, rel=0.1)
    data = np.random.default_rng(0).exponential(2, 80)
    draws = run(models.start_and_bandwidth, data, dist.InverseGamma(5, 4), exponential)
    assert np.quantile(draws["rate"], 0.01) < 0.5 < np.quantile(draws["rate"], 0.99)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([1, -1], {}, "row 1"),
        ([], {}, "shape"),
        (DATA, {"weights": [1, 2]}, "weights"),
        (DATA, {"kernel": "gama"}, "unknown kernel"),
        (DATA, {"observations": [5]}, "positions"),
        ([1, 2.5], {"kernel": "poisson"}, "fraction 2.5 in row 1"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(bo.BayesOrthantError, match=message):
        models.adaptive_bandwidths(data, dist.InverseGamma(3, 1), **options)
