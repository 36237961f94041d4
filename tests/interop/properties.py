"""The properties that NumPyro's own tests ask of every distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import distributions as dist, handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density


def check_contract(law, has_numbers=True):
    key, event = jax.random.key(0), law.event_shape
    assert isinstance(law, dist.Distribution)
    assert (law.batch_shape, law.support.event_dim) == ((), len(event))
    assert law.sample(key).shape == event
    x = law.sample(key, (2, 3))
    assert isinstance(x, jax.Array)
    assert x.shape == law.shape((2, 3))
    assert_array_equal(law.support(x), np.ones((2, 3), bool))
    assert jnp.issubdtype(x.dtype, jnp.integer) == law.is_discrete
    logs = law.log_prob(x)
    assert logs.shape == (2, 3)
    assert np.isfinite(logs).all()
    assert law.log_prob(x[:0]).shape == (0, 3)
    assert np.all(law.log_prob(x - x - 1) == -np.inf)

    _check_wrappers(law, key, x, logs)
    _check_pytree(law, x, logs)
    if has_numbers:
        _check_moments(law, key)
    if not law.is_discrete:
        _check_gradient(law, x)
    if has_numbers and not event:
        _check_cdf(law, x)


def _check_wrappers(law, key, x, logs):
    expanded = law.expand((3,))
    assert expanded.sample(key, (2,)).shape == x.shape
    assert_allclose(expanded.log_prob(x), logs, rtol=1e-5)
    assert expanded.log_prob(x[0, 0]).shape == (3,)
    assert_allclose(expanded.to_event(1).log_prob(x), logs.sum(axis=1), rtol=1e-5)
    assert_array_equal(law.mask(False).log_prob(x), np.zeros((2, 3)))
    with handlers.seed(rng_seed=0), numpyro.plate("rows", 6):
        assert numpyro.sample("x", law).shape == (6, *law.event_shape)

    def in_a_scan(values):
        scan(lambda _, value: (None, numpyro.sample("x", law, obs=value)), None, values)

    assert_allclose(log_density(in_a_scan, (x[0],), {}, {})[0], logs[0].sum(), atol=1e-3)
    if not (law.event_shape or law.is_discrete):
        censored = dist.RightCensoredDistribution(law, jnp.array([True, False, True]))
        expected = jnp.where(censored.censored, jnp.log1p(-law.cdf(x)), logs)
        assert_allclose(censored.log_prob(x), expected, atol=1e-3)


def _check_moments(law, key):
    draws = np.asarray(law.sample(key, (4000,)), float)
    assert law.mean.shape == law.variance.shape == law.event_shape
    assert_allclose(law.mean, draws.mean(axis=0), rtol=0.06)
    assert_allclose(law.variance, draws.var(axis=0), rtol=0.2)


def _check_pytree(law, x, logs):
    leaves, structure = jax.tree.flatten(law)
    for copy in (jax.tree.unflatten(structure, leaves), jax.jit(lambda law: law)(law)):
        assert type(copy) is type(law)
        assert jax.tree.structure(copy) == structure
        assert_allclose(copy.log_prob(x), logs, atol=1e-4)
    traced = jax.jit(jax.vmap(lambda law, x: law.log_prob(x), (None, 0)))(law, x)
    assert_allclose(traced, logs, atol=1e-3)


def _check_gradient(law, x):
    slopes = jax.jit(jax.grad(lambda x: law.log_prob(x).sum()))(x)
    assert np.isfinite(slopes).all()
    # Stretch only the values that are free to move.
    step = jnp.where(x == x.round(), 0, 0.01 * x)
    expected = (law.log_prob(x + step) - law.log_prob(x - step)) / 2
    assert_allclose((slopes * step).reshape(2, 3, -1).sum(axis=2), expected, rtol=0.05, atol=2e-4)


def _check_cdf(law, x):
    levels = law.cdf(x)
    assert levels.shape == x.shape
    assert_allclose(law.icdf(levels), x, rtol=1e-3)
