"""Both distributions under NumPyro's contract and wrappers, in both precisions."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_orthant as bo
from tests.interop.properties import check_contract
from tests.interop.test_distribution import FITS, PAIR, K, X

CODES = bo.kernels.get("dirac_uniform", classes=3)
LAWS = {
    **{
        name: lambda name=name: bo.to_numpyro(FITS[name]())
        for name in ("named", "counts", "atom", "labels", "mixed pair")
    },
    "jax": lambda: bo.fit_jax(X, bandwidth=0.3),
    "jax beta": lambda: bo.fit_jax(X / 20, kernel="beta", bandwidth=0.05),
    "jax counts": lambda: bo.fit_jax(K, kernel="binomial", bandwidth=0.1),
    "jax labels": lambda: bo.fit_jax(K % 3, kernel=CODES, bandwidth=0.1),
    "jax pair": lambda: bo.fit_jax(PAIR, kernel="multivariate_lognormal", bandwidth=np.eye(2) / 20),
}


@pytest.mark.parametrize(
    ("name", "double"),
    [
        pytest.param(name, double, marks=[pytest.mark.slow] * (name != "named" or double))
        for name in LAWS
        for double in (False, True)
        if not double or name in ("named", "counts", "jax", "jax pair")
    ],
)
def test_numpyros_contract(name, double):
    with jax.enable_x64(double):
        law = LAWS[name]()
        check_contract(law, has_numbers=name not in ("labels", "mixed pair"))
        if "labels" in name:
            assert_allclose(jnp.exp(law.log_prob(law.enumerate_support())).sum(), 1, rtol=1e-5)
        assert law.has_enumerate_support == ("labels" in name)
        if name == "jax beta":
            assert law.support.upper_bound == 1


def test_a_point_mass_in_single_precision():
    law = bo.to_numpyro(bo.fit(np.maximum(X / 10, 0.3), bounds=(0.3, None), bandwidth=0.05))
    assert np.exp(law.log_prob(np.float32(0.3))) == pytest.approx(np.mean(X <= 3))
    level = law.cdf(0.4)
    assert pickle.loads(pickle.dumps(law)).cdf(0.4) == level


@pytest.mark.slow
def test_a_batch_of_fits(x64):
    samples = np.stack([X, 2 * X])
    laws = jax.vmap(lambda x: bo.fit_jax(x, bandwidth=0.3))(samples)
    each = [bo.fit_jax(x, bandwidth=0.3) for x in samples]
    assert laws.batch_shape == (2,)
    x = np.array([1.0, 2, 3])
    assert_allclose(laws.log_prob(x[:, None]).T, [law.log_prob(x) for law in each])
    assert_allclose(laws.variance, [bo.fit(x, bandwidth=0.3).var() for x in samples], rtol=1e-6)
    assert laws.sample(jax.random.key(0), (5,)).shape == (5, 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["named", "jax", "lognormal2"])
def test_second_derivatives(name, x64):
    if name == "lognormal2":

        def function(h):
            return bo.fit_jax(X, kernel="lognormal2", bandwidth=h).log_prob(1.0)
    else:
        function = LAWS[name]().icdf
    slope = jax.jit(jax.grad(function))
    expected = (slope(0.3001) - slope(0.2999)) / 2e-4
    assert_allclose(jax.jit(jax.grad(slope))(0.3), expected, rtol=1e-4)
