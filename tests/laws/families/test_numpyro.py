"""NumPyro distributions as known starts."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from bayes_orthant import OptionError, starts

X = np.array([[0.3, 1.7], [2.0, 0.1], [0.0, 1.0], [-1.0, 1.0]])


@pytest.mark.parametrize(
    ("law", "oracle"),
    [
        (dist.Exponential(2.0), stats.expon(scale=0.5)),
        (dist.Gamma(np.array([1.0, 3.0]), 2.0), stats.gamma([1, 3], scale=0.5)),
        (dist.LogNormal(0.0, 2.0).expand([2]).to_event(1), stats.lognorm(2)),
        (dist.Weibull(2.0, np.array([0.5, 3.0])).to_event(1), stats.weibull_min([0.5, 3], scale=2)),
        (dist.HalfNormal(2.0), stats.halfnorm(scale=2)),
        (dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
        (dist.Poisson(2.0), stats.poisson(2)),
        (dist.NegativeBinomial2(8.0, 2.0), stats.nbinom(2, 0.2)),
        (dist.Chi2(np.array([1.0, 3.0])), stats.chi2([1, 3])),
        (dist.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
        (dist.Uniform(0.25, 1.75), stats.uniform(0.25, 1.5)),
        (dist.Binomial(6, 0.25), stats.binom(6, 0.25)),
    ],
    ids=lambda law: type(law).__name__,
)
def test_independent_laws_match_scipy_in_float64(law, oracle):
    start, continuous = starts.known(law, 2), hasattr(oracle.dist, "pdf")
    x = X if continuous else np.ceil(X)
    expected = oracle.logpdf(x) if continuous else oracle.logpmf(x)
    found = np.column_stack([margin.logpdf(x[:, j]) for j, margin in enumerate(start.margins)])
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    assert type(start.logpdf(x)) is np.ndarray and start.n_parameters == 0
    assert start.kinds == ("continuous" if continuous else "count",) * 2


@pytest.mark.parametrize(
    ("law", "oracle"),
    [
        (dist.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
        (dist.Uniform(0.25, 1.75), stats.uniform(0.25, 1.5)),
        pytest.param(dist.Binomial(6, 0.25), stats.binom(6, 0.25), marks=pytest.mark.slow),
    ],
)
def test_tails_without_a_counterpart(law, oracle):
    (margin,), x = starts.known(law, 1).margins, np.array([-1, 0, 1e-9, 0.5, 1, 4, 1e4, np.inf])
    np.testing.assert_allclose(margin.cdf(x), oracle.cdf(x), rtol=1e-9)
    np.testing.assert_allclose(margin.frozen().sf(x), oracle.sf(x), rtol=1e-9)


@pytest.mark.parametrize(
    "family",
    [
        lambda a: dist.Exponential(a),
        lambda a: dist.Gamma(a, jnp.array([1.0, 2.0])),
        lambda a: dist.Chi2(2 * a),
        lambda a: dist.HalfCauchy(a),
        lambda a: dist.TransformedDistribution(
            dist.MultivariateNormal(a * jnp.ones(2), a * jnp.eye(2)), dist.transforms.ExpTransform()
        ),
    ],
)
def test_gradients_reach_the_parameters_despite_zeros(x64, family):
    def total(a):
        return jax.nn.logsumexp(starts.known(family(a), 2).logpdf(jnp.asarray(X)))

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(2 + np.array([-1e-5, 0, 1e-5]))
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-5, rtol=1e-6)


def test_multivariate_laws():
    start = starts.known(dist.Multinomial(3, np.array([0.25, 0.75])), 2)
    expected = [stats.binom.logpmf(0, 3, 0.25), -np.inf, -np.inf]
    np.testing.assert_allclose(start.logpdf([[0, 3], [1, 1], [0.5, 2.5]]), expected, rtol=1e-12)
    assert start.margins is None and start.kinds == ("count", "count")
    with pytest.raises(OptionError, match="marginal laws"):
        start.marginal([0])
    with pytest.raises(OptionError, match="zeros='kernel'"):
        start.logpdf(X, [True, False])


@pytest.mark.slow
def test_multivariate_law_has_rough_margins():
    normal = dist.MultivariateNormal(np.array([9.0, 20.0]), np.array([[1.0, 0.5], [0.5, 2.0]]))
    start = starts.known(normal, 2)
    np.testing.assert_allclose(start.independent().moments()[0], [9, 20], rtol=0.01)
    np.testing.assert_allclose(start.moments()[1], normal.covariance_matrix, atol=0.02)


def test_one_for_each_column():
    spec = {"b": dist.Poisson(2.0), "c": dist.Categorical(np.array([0.25, 0.75]))}
    kinds = ("continuous", "count", "categorical")
    start = starts.fit_start(spec, np.ones((2, 3)), kinds=kinds, names=("a", "b", "c"))
    assert start.name == "none × poisson × categorical" and start.known
    assert starts.known([None, dist.Exponential(1.0)], 2).logpdf([5.0, 2.0]) == -2


@pytest.mark.parametrize("shape", [(3,), (2, 2)])
def test_wrong_shapes_are_refused(shape):
    with pytest.raises(OptionError, match="scalar"):
        starts.known(dist.Exponential(np.ones(shape)), 2)
