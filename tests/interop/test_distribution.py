import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import initialize_model

import bayes_orthant as bo
from bayes_orthant.interop.distribution import to_numpyro

pytestmark = pytest.mark.filterwarnings("ignore::bayes_orthant.errors.StartWarning")
RNG = np.random.default_rng(0)
X, Y, K = RNG.gamma(3, size=60), RNG.gamma(2, size=60), RNG.poisson(3, 60)
ZEROS, LABELS = X * (RNG.random(60) > 0.3), RNG.choice(list("abc"), 60)
PAIR, MIXED = np.column_stack([X, Y]), pd.DataFrame({"x": ZEROS, "k": K, "c": LABELS})
FITS = {
    "named": lambda: bo.fit(X, start="gamma", bandwidth=0.3),
    "counts": lambda: bo.fit(K, kernel="binomial"),
    "atom": lambda: bo.fit(ZEROS, kernel="gamma"),
    "tiny": lambda: bo.fit(X * 1e-9, kernel="gamma"),
    "far": lambda: bo.fit(X + 100, start="gamma"),
    "bounded": lambda: bo.fit(X, kernel="epanechnikov", bandwidth=1.0),
    "local": lambda: bo.fit(ZEROS, bandwidth="local"),
    "local pair": lambda: bo.fit(
        MIXED[["x", "c"]], kernel=["lognormal2", "dirac_uniform"], bandwidth="local"
    ),
    "labels": lambda: bo.fit(LABELS, kernel="dirac_uniform"),
    "discrete pair": lambda: bo.fit(MIXED[["k", "c"]], bandwidth="local"),
    "mixed": lambda: bo.fit(MIXED, bandwidth="adaptive"),
    "mixed pair": lambda: bo.fit(MIXED[["x", "c"]], bandwidth=0.2),
    "bounds": lambda: bo.fit(X + 5, bounds=(5, 20), bandwidth=0.1),
    "cap": lambda: bo.fit(np.minimum(X, 4)),
    "marginal": lambda: bo.fit(PAIR, start="gamma").marginal(1),
    "conditional": lambda: bo.fit(PAIR, start="multivariate_lognormal").conditional({0: 2.0}),
    "default": lambda: bo.fit(X),
    "default counts": lambda: bo.fit(K),
    "default pair": lambda: bo.fit(PAIR),
    "default marginal": lambda: bo.fit(PAIR).marginal(0),
    "default conditional": lambda: bo.fit(PAIR).conditional({0: 2.0}),
    "default mixed": lambda: bo.fit(MIXED),
}
CASES = [
    pytest.param(name, marks=[pytest.mark.slow] * (name != "named"))
    for name in FITS
    if name != "mixed pair"
]


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_the_estimate_in_single_precision(name):
    est = FITS[name]()
    law = to_numpyro(est)
    keys = jax.random.split(jax.random.key(0), 2)
    x = jax.jit(jax.vmap(lambda law, key: law.sample(key, (5,)), (None, 0)))(law, keys)
    assert x.shape == (2, 5, *law.event_shape)
    assert np.all(law.support(x))
    np.testing.assert_array_equal(x[1], law.sample(keys[1], (5,)))
    expected = est.law.log_density(np.asarray(x, float).reshape(10, -1)).reshape(2, 5)
    np.testing.assert_allclose(law.log_prob(x), expected, rtol=1e-6)
    x = np.array(x, np.float32)
    x[0, 0], expected[0, 0] = -1, -np.inf
    logs, slopes = jax.jit(lambda x: jax.jvp(law.log_prob, [x], [x]))(x)
    np.testing.assert_allclose(logs, expected, atol=5e-4)
    assert np.isfinite(slopes).all()
    if set(est.kinds) == {"continuous"} and not any(est.atoms):
        up, down = (est.logpdf(x[1].astype(float) * (1 + step)) for step in (1e-6, -1e-6))
        smooth = ~np.isin(x[1].reshape(5, -1), sum(est.points, ())).any(axis=1)
        expected = np.where(smooth, (up - down) / 2e-6, 0)
        np.testing.assert_allclose(slopes[1], expected, rtol=0.02, atol=0.02)


@pytest.mark.parametrize(
    "name",
    [
        "atom",
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("counts", "tiny", "bounds", "cap")),
    ],
)
def test_cdf_and_icdf_agree_with_the_estimate(name):
    est = FITS[name]()
    law, levels = to_numpyro(est), np.array([0, 0.01, 0.2, 0.5, 0.95, 1])
    x = est.ppf(levels)
    np.testing.assert_allclose(jax.jit(law.icdf)(levels), x, rtol=2e-5)
    x = np.append(x, [-1, x[3] + 0.5 * x[2]])
    np.testing.assert_allclose(jax.jit(law.cdf)(x), est.cdf(x), atol=3e-6)
    assert np.isnan(law.icdf(np.array([-0.1, 1.1, np.nan, 2, 3, 4]))).all()


def test_the_slopes_of_cdf_and_icdf(x64):
    est = FITS["atom"]()
    law, levels = to_numpyro(est), np.array([0.1, 0.6, 0.99])
    x = est.ppf(levels)
    np.testing.assert_allclose(law.icdf(levels), x, rtol=1e-10)
    slopes = jax.grad(lambda x: law.cdf(x).sum())(x)
    np.testing.assert_allclose(slopes, [0, *est.pdf(x[1:])], rtol=1e-7)
    slopes = jax.grad(lambda q: law.icdf(q).sum())(levels)
    np.testing.assert_allclose(slopes, [0, *1 / est.pdf(x[1:])], rtol=1e-7)


def test_cdf_is_for_one_numeric_column():
    with pytest.raises(bo.OptionError, match="one column"):
        to_numpyro(bo.fit(PAIR, bandwidth=0.3)).icdf(0.5)
    with pytest.raises(bo.OptionError, match="categorical"):
        to_numpyro(bo.fit(LABELS, bandwidth=0.1)).cdf(1)


@pytest.mark.slow
def test_follows_the_default_device():
    code = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import bayes_orthant as bo
from bayes_orthant.interop.distribution import _untraced
other = jax.devices()[1]
with jax.default_device(other):
    law = bo.to_numpyro(bo.fit([0.2, 0.5, 0.9, 1.4], bandwidth=0.3))
    results = [law.log_prob(1.0), law.sample(jax.random.key(0)), law.cdf(1.0), law.mean]
    results.append(_untraced(jax.numpy.ones, 1))
assert all(result.devices() == {other} for result in results)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_support_and_moments():
    est = FITS["named"]()
    law = to_numpyro(est)
    assert law.support is dist.constraints.positive
    np.testing.assert_allclose([law.mean, law.variance], [est.mean()[0], est.cov()[0, 0]], 1e-6)
    with pytest.raises(bo.OptionError, match="estimate"):
        to_numpyro(X)


@pytest.mark.slow
def test_bounds_are_the_support():
    law = to_numpyro(FITS["bounds"]())
    assert (law.support.lower_bound, law.support.upper_bound) == (5, 20)
    pair = to_numpyro(bo.fit(PAIR, bounds=[(0, 30), (0, None)], bandwidth=0.1))
    x = dist.biject_to(pair.support)(jnp.array([9.0, 9.0]))
    assert x[0] < 30 < x[1]
    with pytest.raises(bo.OptionError, match="cannot be a prior"):
        dist.biject_to(to_numpyro(FITS["cap"]()).support)


def test_traced_draws_in_double_precision(x64):
    law, key = to_numpyro(FITS["named"]()), jax.random.key(0)
    draws = jax.jit(lambda key: law.sample(key, (3,)))(key)
    assert draws.dtype == np.float64
    np.testing.assert_array_equal(draws, law.sample(key, (3,)))


def test_point_masses_are_refused_as_a_prior():
    law = to_numpyro(bo.fit(ZEROS, bandwidth=0.3))
    assert np.exp(law.log_prob(0)) == pytest.approx(np.mean(ZEROS == 0))
    with pytest.raises(bo.OptionError, match="cannot be a prior"):
        initialize_model(jax.random.key(0), lambda: numpyro.sample("x", law))


@pytest.mark.slow
def test_prior_and_likelihood_under_nuts():
    est, counts = FITS["named"](), FITS["counts"]()

    def model():
        numpyro.sample("x", to_numpyro(est))
        numpyro.sample("k", to_numpyro(counts), obs=K)
        scale = numpyro.sample("scale", dist.LogNormal(0, 1))
        stretch = dist.transforms.AffineTransform(0, scale, dist.constraints.positive)
        numpyro.sample(
            "y", dist.TransformedDistribution(to_numpyro(est), stretch), obs=jnp.array(2 * X)
        )

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = mcmc.get_samples()
    assert jnp.mean(draws["x"]) == pytest.approx(est.mean()[0], rel=0.1)
    assert jnp.mean(draws["scale"]) == pytest.approx(2, rel=0.15)
    prior = Predictive(model, num_samples=200)(jax.random.key(1))["x"]
    assert jnp.mean(prior) == pytest.approx(est.mean()[0], rel=0.15)
