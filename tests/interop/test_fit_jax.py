"""`fit_jax` against a dense NumPy estimator, against `fit`, and against finite differences."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bayes_orthant as bo

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow
# These programs run once, on a few rows, so optimising them would be most of the cost.
jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})

RNG = np.random.default_rng(0)
X = RNG.gamma(2, size=30)
TWO = np.column_stack([X, X / 2 + RNG.gamma(2, size=30)])
THREE = np.column_stack([TWO, RNG.gamma(3, size=30)])
COUNTS = RNG.poisson(3, size=30).astype(float)
ROUNDED = np.repeat([1.5, 2.5, 3.5, 4.5, 5.5], [12, 9, 5, 3, 1])
WEIGHTS = RNG.choice([0, 0.4, 1, 3], 30)


class Laplace(bo.kernels.Kernel):
    def logpdf(self, u, x, h):
        return -jnp.abs(u - x) / h - jnp.log(2 * h)


def on_host(data, **options):
    options = {"kernel": "gamma", "bandwidth": "adaptive"} | options
    with warnings.catch_warnings(action="ignore", category=bo.StartWarning):
        return bo.fit(data, zeros="kernel", method="exact", **options)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_the_papers_estimator_against_a_dense_one(dtype, tolerance):
    rate, shape = 1 / X.mean(), len(X) ** 0.4 + 0.5
    scale = 1 + special.kl_div(X[:, None], X)
    shares = scale**-shape * np.exp(rate * X) * (1 - np.eye(len(X)))
    h = (shares * scale).sum(axis=1) / shares.sum(axis=1) / (shape - 1)

    def raw(x):
        return np.mean(stats.gamma.pdf(X, 1 + x / h, scale=h) * np.exp(rate * (X - x)))

    mass = integrate.quad(raw, 0, 60, epsabs=1e-11, limit=200)[0]
    fit = partial(bo.fit_jax, start="exponential", bandwidth=bo.AdaptiveBayes(beta=1))
    law = jit(fit)(X.astype(dtype))
    logs = jit(lambda law: law.log_prob(np.array([0, 1.5, -1])))(law)
    assert isinstance(law, dist.Distribution)
    assert (law.event_shape, law.batch_shape, bool(law.converged)) == ((), (), True)
    assert {logs.dtype, law.bandwidths.dtype, law.log_normalizer.dtype} == {np.dtype(dtype)}
    assert_allclose(law.bandwidths, h[:, None], rtol=tolerance)
    assert_allclose(np.exp(law.log_normalizer), mass, rtol=tolerance)
    assert_allclose(np.exp(logs), [raw(0) / mass, raw(1.5) / mass, 0], rtol=tolerance)


CASES = {
    "pilot, ties and weights": (X.round(1) + 0.1, {"weights": WEIGHTS}, ()),
    "likelihood": (X, {"bandwidth": "likelihood_cv", "start": "gamma"}, ()),
    "zeros": (np.append(X[2:], [0, 0]), {"bandwidth": bo.AdaptiveBayes(beta=1)}, slow),
    "many rows": (RNG.gamma(2, size=600).round(2) + 0.01, {}, slow),
    "floor": (ROUNDED, {"bandwidth": "global"}, slow),
    "bridge": (ROUNDED, {"bandwidth": "likelihood_cv"}, slow),
    "least squares": (TWO, {"bandwidth": "lscv", "start": "exponential"}, slow),
    "global in two": (TWO, {"bandwidth": bo.GlobalBayes(3, 1)}, slow),
    "local": (X, {"bandwidth": "local"}, slow),
    "counts": (COUNTS, {"kernel": "binomial", "bandwidth": "local", "start": "poisson"}, slow),
    "own kernel": (X, {"kernel": Laplace(), "bandwidth": bo.AdaptiveBayes(3, 1)}, slow),
    "dependent": (TWO, {"start": "multivariate_lognormal", "bandwidth": 0.2}, slow),
}


@pytest.mark.filterwarnings("ignore::bayes_orthant.BandwidthWarning")
@pytest.mark.parametrize(
    ("data", "options"), [pytest.param(*c[:2], marks=c[2], id=name) for name, c in CASES.items()]
)
def test_it_agrees_with_fit(data, options):
    est = on_host(data, **options)

    @jit
    def results(data):
        law = bo.fit_jax(data, **options)
        return law.converged, law.bandwidths, law.log_normalizer, law.log_prob(data[:5])

    converged, h, log_normalizer, logs = results(data)
    assert converged
    assert h.shape == est.bandwidths.shape
    assert_allclose(h, est.bandwidths, rtol=1e-4)
    assert_allclose(np.exp(log_normalizer), est.normalizing_constant, rtol=1e-5)
    assert_allclose(logs, est.logpdf(data[:5]), atol=1e-4)


@slow
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (X, {"kernel": "modified_gamma", "start": "lognormal"}),
        (COUNTS, {"kernel": "geometric"}),
    ],
)
def test_the_distribution_of_one_column(data, options):
    est, levels = on_host(data, bandwidth=0.3, **options), np.array([0.001, 0.4, 0.999])

    @jit
    def results(data):
        law = bo.fit_jax(data, bandwidth=0.3, **options)
        return law.mean, law.cdf(data), law.icdf(levels), law.sample(jax.random.key(0), (4000,))

    mean, probabilities, quantiles, draws = results(data)
    assert_allclose(mean, est.mean()[0], rtol=1e-7)
    assert_allclose(probabilities, est.cdf(data), atol=1e-7)
    assert_allclose(quantiles, est.ppf(levels), rtol=1e-5)
    assert_allclose((np.asarray(draws)[:, None] <= data).mean(axis=0), probabilities, atol=0.026)


@slow
def test_three_dependent_columns():
    options = {"start": "multivariate_lognormal", "bandwidth": 0.2}
    est = on_host(THREE, **options)

    @jit
    def results(data):
        law = bo.fit_jax(data, **options)
        return law.log_normalizer, law.mean, law.sample(jax.random.key(0), (1500,))

    log_normalizer, mean, draws = results(THREE)
    assert_allclose(np.exp(log_normalizer), est.normalizing_constant, rtol=5e-3)
    assert_allclose(mean, est.mean(), rtol=0.01)
    assert_allclose(np.corrcoef(draws.T)[0, 1], np.corrcoef(est.sample(4000, 0).T)[0, 1], atol=0.08)


SELECTORS = {
    "closed form": (lambda a, b: bo.AdaptiveBayes(beta=b), "gamma", ()),
    "optimum": (lambda a, b: bo.LikelihoodCV(), "gamma", slow),
    "least squares": (lambda a, b: bo.LSCV(), "gamma", slow),
    "pilot": (lambda a, b: bo.AdaptiveBayes(), "gamma", slow),
    "quadrature": (bo.AdaptiveBayes, "lognormal2", slow),
    "global": (bo.GlobalBayes, "gamma", slow),
}


@pytest.mark.parametrize(
    ("selector", "kernel"),
    [pytest.param(*c[:2], marks=c[2], id=name) for name, c in SELECTORS.items()],
)
def test_gradients_in_the_data_the_prior_and_the_start(selector, kernel):
    def held_out(data, alpha, beta, rate):
        options = {"bandwidth": selector(alpha, beta), "start": dist.Exponential(rate)}
        return bo.fit_jax(data, kernel=kernel, **options).log_prob(TWO[:, 1]).mean()

    both = jit(jax.value_and_grad(lambda p: held_out(p[3:], *p[:3])))
    point = np.append([3, 0.7, 0.4], X)
    gradient = both(point)[1]
    for move in np.vstack([np.eye(3, 33), np.append([0, 0, 0], X * np.cos(np.arange(30)) / 5)]):
        # A shorter step would measure the tolerance of the search for h.
        difference = (both(point + 1e-3 * move)[0] - both(point - 1e-3 * move)[0]) / 2e-3
        assert float(gradient @ move) == pytest.approx(float(difference), rel=2e-3, abs=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=slow)])
def test_replicates_under_vmap_scan_and_shard_map(dtype):
    def score(log_beta, data):
        selector = bo.AdaptiveBayes(beta=jnp.exp(log_beta))
        return bo.fit_jax(data, bandwidth=selector).log_prob(1.0)

    def scanned(batches):
        slopes = jax.vmap(jax.grad(score), (None, 0))
        zero = 0 * batches[0, 0, 0]
        return jax.lax.scan(lambda _, batch: (None, slopes(zero, batch)), None, batches)[1]

    data, spec = RNG.gamma(2, size=(2, 3, 20)), jax.sharding.PartitionSpec("a")
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("a",))
    slopes = jit(jax.shard_map(scanned, mesh=mesh, in_specs=spec, out_specs=spec))(
        data.astype(dtype)
    )
    ahead, behind = (
        on_host(data[1, 2], bandwidth=bo.AdaptiveBayes(beta=np.exp(step))).logpdf(1.0)[0]
        for step in (1e-4, -1e-4)
    )
    assert slopes[1, 2] == pytest.approx((ahead - behind) / 2e-4, rel=1e-3)


@pytest.mark.parametrize(
    ("n", "kernel", "bandwidth"),
    [
        (700, "gamma", "adaptive"),
        *(
            pytest.param(*case, marks=slow)
            for case in [(700, "gamma", "likelihood_cv"), (20, "weibull", "local")]
        ),
        *(pytest.param(20, "gamma", name, marks=slow) for name in ("lscv", "global")),
    ],
)
def test_gradients_lower_for_cuda_inside_a_shard_map(n, kernel, bandwidth):
    def score(data):
        return bo.fit_jax(data[0], kernel=kernel, bandwidth=bandwidth).log_prob(data[0]).sum()

    mesh, spec = jax.sharding.AbstractMesh((2,), ("a",)), jax.sharding.PartitionSpec("a")
    sharded = jax.shard_map(jax.grad(score), mesh=mesh, in_specs=spec, out_specs=spec)
    placed = jax.sharding.NamedSharding(mesh, spec)
    data = jax.ShapeDtypeStruct((2, n), np.float32, sharding=placed)
    exported = jax.export.export(jax.jit(sharded), platforms=["cuda"])(data)
    assert exported.out_avals[0].dtype == np.float32
    assert "callback" not in exported.mlir_module()


@slow
def test_the_gradients_memory_is_linear():
    def score(data):
        return bo.fit_jax(data, bandwidth=bo.AdaptiveBayes(beta=1)).log_prob(data).sum()

    n = 30_000
    needed = jit(jax.grad(score)).lower(np.zeros(n)).compile().memory_analysis()
    assert needed.temp_size_in_bytes < 400 * 8 * n


def test_unusable_traced_values_are_flagged():
    def results(data, h):
        law = bo.fit_jax(data, bandwidth=h)
        return law.converged, law.log_prob(1.0)

    data = np.array([[1, 2], [1, -2], [1, np.nan], [1, 2], [0, 0]])
    converged, logs = jit(jax.vmap(results))(data, np.array([0.1, 0.1, 0.1, -0.1, 0.1]))
    assert converged.tolist() == np.isfinite(logs).tolist() == [True] + [False] * 4


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (THREE, {"bandwidth": "global"}, "cannot be traced.*likelihood_cv"),
        (TWO, {"bandwidth": bo.BandwidthMatrix(np.eye(2))}, "full bandwidth matrix"),
        (X, {"weights": WEIGHTS[1:]}, "each of 30 rows"),
        (X, {"weights": -WEIGHTS}, "nonnegative"),
        (-X, {}, "column 0, row 0"),
        (X, {"kernel": "poisson"}, "whole numbers"),
        (X, {"bandwidth": "silverman"}, "unknown bandwidth"),
    ],
)
def test_what_cannot_be_done_is_named(data, options, message):
    with pytest.raises(bo.BayesOrthantError, match=message):
        bo.fit_jax(data, **options)
