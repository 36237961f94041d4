"""The gamma kernels against high-precision values, SciPy and their exact derivatives."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import digamma, kl_div, polygamma

from bayes_orthant.kernels.gamma import Gamma, ModifiedGamma
from bayes_orthant.numerics.special import deviance, gamma_logpdf

pytestmark = pytest.mark.usefixtures("x64")

REFERENCE = json.loads((Path(__file__).parents[1] / "reference/kernel_values.json").read_text())
KERNELS = {"gamma": Gamma(), "gamma_modified": ModifiedGamma()}


def columns(rows, *keys):
    return (np.array([float(row[key]) for row in rows]) for key in keys)


def pairs():
    rng = np.random.default_rng(0)
    h, a = np.exp(rng.uniform(-5, 5, 5000)), np.exp(rng.uniform(-8, 6, 5000))
    return h * rng.gamma(1 + a) * rng.choice([0.3, 1, 1, 3], 5000), a * h, h


@pytest.mark.parametrize("name", KERNELS)
def test_reference_values(name):
    kernel, reference = KERNELS[name], REFERENCE["kernels"][name]
    u, x, h, expected = columns(reference["points"], "u", "x", "h", "logpdf")
    assert_allclose(jax.jit(kernel.logpdf)(u, x, h), expected, rtol=1e-12)
    x, h, shift, variance = columns(reference["moments"], "x", "h", "A", "B")
    assert_allclose(jax.jit(kernel.mean_shift)(x, h), shift, rtol=1e-12)
    assert_allclose(jax.jit(kernel.variance)(x, h), variance, rtol=1e-12)
    assert_allclose(kernel.width(x, h), np.sqrt(variance), rtol=1e-12)
    assert_allclose(kernel.bandwidth_for(x, np.sqrt(variance)), h, rtol=1e-12)


def test_values_match_scipy():
    u, x, h = pairs()
    assert_allclose(gamma_logpdf(u, x, h), stats.gamma.logpdf(u, 1 + x / h, scale=h), atol=5e-12)
    assert_allclose(jax.jit(deviance)(x, u), kl_div(x, u), rtol=1e-7)


def test_derivatives_match_their_formulas_at_zero_too():
    u, x, h = pairs()
    x[:50] = 0
    by_u, by_x, by_h = jax.jit(jax.vmap(jax.grad(gamma_logpdf, (0, 1, 2))))(u, x, h)
    a = x / h
    score = np.log(u / h) - digamma(1 + a)
    assert_allclose(by_u * u, (x - u) / h, atol=1e-9)
    assert_allclose(by_x * h, score, atol=1e-9)
    assert_allclose(by_h * h, u / h - a - 1 - a * score, atol=1e-9)
    curvature = jax.jit(jax.vmap(jax.grad(jax.grad(gamma_logpdf, 1), 1)))(u, x, h)
    assert_allclose(curvature * h**2, -polygamma(1, 1 + a), atol=1e-8)


@pytest.mark.parametrize("kernel", KERNELS.values())
def test_nothing_is_nan_at_any_scale(kernel):
    sizes = np.array([0, 1e-60, 1e-9, 1, 8, 1e9, 1e60])
    u, x, h = (a.ravel() for a in np.meshgrid(sizes, sizes, sizes[1:]))
    value, slopes = jax.jit(jax.vmap(jax.value_and_grad(kernel.logpdf, (0, 1, 2))))(u, x, h)
    assert np.array_equal(np.isfinite(value), (u > 0) | (x == 0))
    assert not np.isnan(value).any()
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize("kernel", KERNELS.values())
def test_no_mass_outside_the_half_line(kernel):
    u, x = np.array([-1, np.inf, 1, 1]), np.array([1, 1, -0.1, np.inf])
    assert (np.asarray(jax.jit(kernel.logpdf)(u, x, 0.5)) == -np.inf).all()


def test_single_precision_does_not_cancel():
    u, x, h = (
        np.append(a, b).astype(np.float32) for a, b in zip(pairs(), (1e3, 1e3, 1e-3), strict=True)
    )
    single = np.asarray(gamma_logpdf(u, x, h))
    assert single.dtype == np.float32
    assert_allclose(single[-1], -0.9189386, rtol=1e-6)
    assert_allclose(single, gamma_logpdf(*np.array([u, x, h], float)), rtol=1e-5, atol=2e-5)


def test_the_modified_kernel_has_a_kink_at_twice_each_bandwidth():
    assert ModifiedGamma().kinks([1.0, 2.0, 3.0], [0.3, 0.1, 0.3]).tolist() == [0.2, 0.6]
