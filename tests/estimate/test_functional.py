"""The pure functions under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import bayes_orthant as bo

pytestmark = pytest.mark.usefixtures("x64")

Y = [0.2, 0.5, 0.9, 1.4, 2.2, 3.1]
DATA = np.random.default_rng(0).gamma(2, size=(8, 2))
H = np.random.default_rng(1).uniform(0.1, 0.5, (8, 2))


def test_known_values():
    assert_allclose(np.exp(bo.log_density([0, 1, 2], Y, 0.3)), [0.423427, 0.31701, 0.197907], 2e-6)
    small = np.array([1, 2, 3], np.uint8)
    assert_allclose(np.exp(bo.log_density(small, small, 0.5)), [0.307875, 0.279629, 0.184566], 2e-6)


def test_gradient_with_a_zero_in_the_data():
    slope = jax.jit(jax.grad(lambda h: bo.log_density(1.0, [0, 1, 2], h)[0]))(0.3)
    assert_allclose(slope, -0.847562, rtol=1e-6)


@pytest.mark.parametrize(("owner", "h"), [("datum", H[None]), ("target", H[:, None])])
def test_leave_one_out_with_a_start(owner, h):
    log_p = stats.expon.logpdf(DATA, scale=2).sum(1)
    terms = stats.gamma.logpdf(DATA[None], 1 + DATA[:, None] / h, scale=h).sum(-1) - log_p
    expected = log_p + logsumexp(terms, b=(1 - np.eye(8)) / 7, axis=1)
    got = bo.loo_log_likelihood(DATA, H, start=dist.Exponential(0.5), owner=owner)
    assert_allclose(got, expected, atol=1e-11)


def test_gradients_reach_targets_bandwidths_and_the_start():
    data = np.append(DATA, [[0, 1]], axis=0)

    def objective(p):
        start, kernel = dist.Exponential(p[0]), ["gamma", bo.kernels.ModifiedGamma()]
        return bo.log_density(p[1:3], data, p[3:], kernel=kernel, start=start)[0]

    p, steps = np.array([0.7, 1.1, 0.3, 0.2, 0.4]), 1e-5 * np.eye(5)
    many = jax.jit(jax.vmap(objective))
    differences = (many(p + steps) - many(p - steps)) / 2e-5
    assert_allclose(jax.jit(jax.grad(objective))(p), differences, rtol=1e-6)


def test_single_precision_is_kept_and_accurate():
    rng = np.random.default_rng(2)
    data = (1000 + rng.normal(size=3000)).astype(np.float32)
    x, h = np.linspace(980, 1020, 200, dtype=np.float32), np.float32(1e-3)
    single = bo.log_density(x, data, h)
    terms = stats.gamma.logpdf(data.astype(float), 1 + x[:, None] / np.float64(h), scale=float(h))
    assert single.dtype == jnp.float32
    assert_allclose(single, logsumexp(terms, b=1 / 3000, axis=1), rtol=2e-6, atol=2e-6)


@pytest.mark.parametrize(
    ("x", "data", "h", "message"),
    [
        (DATA.T, DATA, 0.1, r"x must have shape \(m, 2\)"),
        (DATA, DATA[None], 0.1, "data must have shape"),
        (DATA, DATA[:0], 0.1, "data must have shape"),
        (DATA, DATA, H[:, 0], r"shape \(2,\) or \(8, 2\), not \(8,\)"),
    ],
)
def test_shape_errors_are_raised_while_tracing(x, data, h, message):
    with pytest.raises(bo.BayesOrthantError, match=message):
        jax.eval_shape(bo.log_density, x, data, h)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"h": -0.1}, "needs a bandwidth in"),
        ({"data": [1, np.nan]}, "column 0, row 1"),
        ({"data": [1.0]}, "at least 2 rows"),
        ({"data": ["a", "b"]}, "array of numbers"),
        ({"kernel": ["gamma"] * 2}, "2 kernels for 1 column"),
        ({"owner": "row"}, "datum"),
        ({"start": dist.Uniform(0, 3)}, "row 5: the start is 0"),
    ],
)
def test_bad_values_are_named(arguments, message):
    with pytest.raises(bo.BayesOrthantError, match=message):
        bo.loo_log_likelihood(**({"data": Y, "h": 0.3} | arguments))
