import jax
import numpy as np
from numpy.testing import assert_allclose

from bayes_orthant.numerics import quadrature
from bayes_orthant.numerics.axis import Axis
from bayes_orthant.numerics.masses import log_total

LOW, HIGH = np.array([0.5, 2.0]), np.array([3.0, 2.5])


def test_gauss_rules_are_exact_for_polynomials_in_their_own_coordinate():
    x, weights = quadrature.gauss(LOW, HIGH, 3)
    assert_allclose((weights * x**5).sum(axis=1), (HIGH**6 - LOW**6) / 6)
    x, weights = quadrature.gauss_in_log(LOW, HIGH, 2)
    assert_allclose(
        (weights * np.log(x) / x).sum(axis=1), (np.log(HIGH) ** 2 - np.log(LOW) ** 2) / 2
    )
    x, weights = quadrature.gauss_in_root(0.0, HIGH, 2)
    assert_allclose((weights * np.sqrt(x)).sum(axis=1), HIGH**1.5 / 1.5)


def test_gauss_can_be_traced():
    def integral(high):
        x, weights = quadrature.gauss(0.0, high, 3)
        return weights @ x**2

    assert_allclose(jax.grad(integral)(2.0), 4, rtol=1e-6)


def test_the_trapezoid_rule_in_logs():
    x, weights = quadrature.log_trapezoid(-30, 5, 0.25)
    assert_allclose(weights @ (x * np.exp(-x)), 1, rtol=1e-12)


def test_mehlers_formula_gives_the_lognormal_moments():
    means, deviations = np.array([0.0, 1.0]), np.array([0.5, 1.0])
    correlation = np.array([[1, -0.6], [-0.6, 1]])
    series = quadrature.hermite_series(np.exp, means, deviations)
    mean, covariance = quadrature.normal_moments(series, correlation)
    assert_allclose(mean, np.exp(means + deviations**2 / 2))
    expected = np.outer(mean, mean) * np.expm1(correlation * np.outer(deviations, deviations))
    assert_allclose(covariance, expected)


def test_an_axis_finds_a_jump_beside_an_edge():
    def log_step(x):
        return np.where(x < 1.001, 0.0, -np.inf)

    axis = Axis("continuous", np.array([0.5, 1.0, 2.0, 4.0]))
    for jumps, mass in ((False, 0.5), (True, 0.501)):
        found, logs = axis.tabulate(log_step, jumps=jumps)
        assert_allclose(np.exp(log_total(logs + found.log_weights)), mass, atol=1e-7)
