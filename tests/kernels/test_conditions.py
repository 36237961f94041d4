"""The check of a kernel, the warnings of a fit, and functions as selectors."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from numpy.testing import assert_allclose

import bayes_orthant as bo

X = np.random.default_rng(0).gamma(2, size=30)


def kernel_of(formula, base=bo.kernels.Kernel):
    return type("Mine", (base,), {"logpdf": lambda _, u, x, h: formula(u, x, h)})()


def gamma(u, x, h):
    return stats.gamma.logpdf(u, 1 + x / h, scale=h)


def log_normal(u, x, H):
    return stats.multivariate_normal.logpdf(jnp.log(u), jnp.log(x), H) - jnp.log(u).sum()


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name != "gamma"))
        for name in bo.kernels.names() + bo.kernels.names("joint")
    ],
)
def test_only_poissons_kernel_lacks_a_condition(name):
    assert bo.kernels.check(name).passed == (name != "poisson")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "failure"),
    [
        (kernel_of(lambda u, x, h: gamma(u, x, h) + jnp.log(h)), "its mass is not 1"),
        (kernel_of(lambda u, x, h: gamma(u, 1.05 * x, h)), "A does not go to 0"),
        (kernel_of(lambda u, x, h: gamma(u, x, h + 0.01)), "B does not go to 0"),
        (kernel_of(lambda u, x, h: gamma(u - x - h, h, h)), "outside its support"),
        (kernel_of(lambda u, x, h: stats.t.logpdf(jnp.log(u / x), 3, scale=h) - jnp.log(u)), "K1"),
        (
            kernel_of(lambda u, x, h: stats.gamma.logpdf(abs(u - x), 0.4, scale=h) - jnp.log(2)),
            "K2",
        ),
        (kernel_of(lambda u, x, h: gamma(u, x, h) + 0 * jnp.sqrt(abs(u - x))), "gradient"),
        (kernel_of(lambda u, x, h: -np.abs(u - x) / h - np.log(2 * h)), "jax.numpy"),
        (kernel_of(lambda u, x, H: log_normal(u, x, H) + 0.1, bo.kernels.JointKernel), "mass"),
        (
            kernel_of(
                lambda u, x, H: log_normal(u, x, H + 0.01 * jnp.eye(2)), bo.kernels.JointKernel
            ),
            "B does",
        ),
    ],
)
def test_each_fault_is_named(kernel, failure):
    result = bo.kernels.check(kernel)
    assert not result.passed
    assert failure in str(result)


def test_a_fit_warns_of_a_users_kernel_whose_mass_is_not_1():
    with pytest.warns(bo.BayesOrthantWarning, match="mass is not 1: it is 0.2 "):
        bo.fit(
            X,
            kernel=kernel_of(lambda u, x, h: gamma(u, x, h) + jnp.log(h)),
            bandwidth=0.2,
            normalize=False,
        )


def test_rows_out_of_reach_are_counted():
    with pytest.warns(bo.DataWarning, match=f"{np.sum(X >= 2.5)} of 30 rows are out of"):
        bo.fit(X, kernel="inverse_gamma", bandwidth=0.4)


def test_a_function_is_a_selector():
    def rule(data, weights=None):
        return data.std(axis=0) * (len(data) if weights is None else weights.sum()) ** -0.4

    assert_allclose(bo.fit(X, bandwidth=rule).bandwidths, [X.std() * 30**-0.4])
    assert_allclose(bo.fit(X, bandwidth=rule, weights=[2] * 30).bandwidths, [X.std() * 60**-0.4])
    assert_allclose(bo.fit(X, bandwidth=lambda data: data / 9).bandwidths[:, 0], X / 9)
    assert_allclose(bo.fit_jax(X, bandwidth=rule).bandwidths, [X.std() * 30**-0.4], rtol=1e-6)
    with pytest.raises(bo.OptionError, match="weights=None"):
        bo.fit(X, bandwidth=lambda data: 0.1, weights=[2] * 30)
    with pytest.raises(bo.OptionError, match="needs a bandwidth in"):
        bo.fit(X, bandwidth=lambda data: -1)
