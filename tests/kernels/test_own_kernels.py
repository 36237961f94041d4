"""A kernel that gives only its formula gets everything else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import special

from bayes_orthant import kernels

pytestmark = pytest.mark.usefixtures("x64")


class PlainGamma(kernels.Kernel):
    def logpdf(self, u, x, h):
        return stats.gamma.logpdf(u, 1 + x / h, scale=h)


class ScaledInverseChiSquared(kernels.Kernel):
    def logpdf(self, u, x, h):
        shape, scale = 1 / (2 * h), x / (2 * h)
        return shape * jnp.log(scale / u) - scale / u - jnp.log(u) - gammaln(shape)


class NegativeBinomial(kernels.Kernel):
    kind = "count"
    bandwidth_range = (0.0, 1.0)

    def logpdf(self, u, x, h):
        return stats.nbinom.logpmf(u, x * (1 - h) / h, 1 - h)


def test_defaults():
    kernel = PlainGamma()
    assert (kernel.name, kernel.kind, kernel.bandwidth_power) == ("PlainGamma", "continuous", None)
    assert kernel.useful_bandwidths == (0, np.inf)
    assert NegativeBinomial().useful_bandwidths == (0, 1)
    assert kernels.resolve(kernel) is kernel


@pytest.mark.parametrize("unit", [1e-40, 1.0, 1e40])
def test_moments_at_any_scale(unit):
    x, h = unit * np.array([0, 1e-12, 2.3, 1]), unit * np.array([0.5, 1, 0.1, 1e-5])
    kernel, a = PlainGamma(), x / h
    assert_allclose(kernel.mean_shift(x, h), h, rtol=1e-6)
    assert_allclose(kernel.variance(x, h), h * (x + h), rtol=1e-8)
    norm = (
        np.exp(special.gammaln(1 + 2 * a) - (1 + 2 * a) * np.log(2) - 2 * special.gammaln(1 + a))
        / h
    )
    assert_allclose(kernel.squared_norm(x, h), norm, rtol=1e-8)


@pytest.mark.slow
def test_moments_are_differentiable():
    slopes = jax.jit(jax.grad(PlainGamma().variance, argnums=(0, 1)))(2.3, 0.1)
    assert_allclose(slopes, [0.1, 2.5], rtol=1e-8)


@pytest.mark.slow
def test_divergent_moments_are_infinite_but_the_width_is_not():
    kernel, x, h = ScaledInverseChiSquared(), np.full(3, 2.0), np.array([0.1, 0.3, 0.6])
    assert_allclose(kernel.mean_shift(x, h), [0.5, 3, np.inf], rtol=1e-8)
    assert_allclose(kernel.variance(x, h), [2.5**2 / 3, np.inf, np.inf], rtol=1e-8)
    assert (kernel.width(x, h) < 20).all()
    assert (np.diff(kernel.width(x, h)) > 0).all()


@pytest.mark.parametrize(
    "kernel",
    [ScaledInverseChiSquared(), pytest.param(PlainGamma(), marks=pytest.mark.slow)],
    ids=repr,
)
def test_width_and_its_inverse_at_any_scale(kernel):
    x = np.array([1e-9, 2.0, 1e9])
    h = kernel.bandwidth_for(x, 0.02 * x)
    assert_allclose(kernel.width(x, h), 0.02 * x, rtol=1e-6)
    assert_allclose(
        np.sqrt(kernel.variance(np.resize(x, 64), np.resize(h, 64)))[:3], 0.02 * x, rtol=1e-2
    )
    assert kernel.width(0.0, 0.1) > 0


@pytest.mark.slow
def test_a_count_kernel():
    kernel, x = NegativeBinomial(), np.array([1.0, 40.0, 1e6])
    variance = np.asarray(kernel.variance(x, 0.5))
    assert_allclose(variance[:2], 2 * x[:2], rtol=1e-10)
    assert_allclose(variance[2], 2 * x[2], rtol=1e-4)
    assert_allclose(kernel.bandwidth_for(8, 4.0), 0.5, rtol=1e-6)
    unreachable = kernel.bandwidth_for(8, [1e-3, 1e6])
    assert 0 < unreachable[0] < unreachable[1] < 1
