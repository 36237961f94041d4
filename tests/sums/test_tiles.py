"""The general sums, at once and in tiles, against SciPy and against plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

from bayes_orthant.numerics.elementary import quick_exp, quick_log
from bayes_orthant.sums.tiles import log_sum, weighted_means

pytestmark = pytest.mark.usefixtures("x64")

SMALL, TILED = (9, 13), (530, 601)
both_sizes = pytest.mark.parametrize("size", [SMALL, TILED], ids=["at once", "tiled"])


def bump(scale, x, u):
    return -scale * (x - u) ** 2


def bump_and_values(scale, x, u):
    return bump(scale, x, u), (u, x * u**2)


def lookup(table, i, j):
    return table[i, j]


def problem(m, n):
    rng = np.random.default_rng(m)
    x, u, log_weights = rng.normal(size=m), rng.normal(size=n), rng.normal(size=n)
    x[-2:], log_weights[1] = (40.0, -300.0), -np.inf
    return x, u, log_weights, rng.integers(-1, n, m)


def dense_terms(scale, x, u, log_weights, skip):
    terms = bump(scale, x[:, None], u[None]) + log_weights[None]
    return jnp.where(skip[:, None] == np.arange(len(u))[None], -jnp.inf, terms)


@both_sizes
def test_means_match_scipy_in_the_far_tails_too(size):
    x, u, log_weights, skip = problem(*size)
    terms = np.asarray(jax.jit(dense_terms)(2.0, x, u, log_weights, skip))
    total, means = jax.jit(weighted_means, static_argnums=0)(
        bump_and_values, 2.0, x, u, log_weights, skip
    )
    shares = softmax(terms, axis=1)
    assert_allclose(total, logsumexp(terms, axis=1), rtol=1e-13)
    assert_allclose(means, np.column_stack([shares @ u, x * (shares @ u**2)]), atol=1e-10)


@both_sizes
def test_empty_infinite_and_huge_terms(size):
    m, n = size
    table, log_weights = np.zeros(size), np.zeros(n)
    log_weights[0] = -np.inf
    table[0], table[1, 2], table[2, 0], table[3], table[4], table[5, 3] = (
        -np.inf, np.inf, np.inf, 1e4, -1e200, np.nan,
    )  # fmt: skip
    total = jax.jit(log_sum, static_argnums=0)(
        lookup, table, np.arange(m), np.arange(n), log_weights
    )
    rest = np.log(n - 1)
    assert_allclose(total[:7], [-np.inf, np.inf, rest, 1e4 + rest, -1e200, np.nan, rest])


@both_sizes
def test_columns_of_weights_survive_underflow(size):
    x, u, log_weights, skip = problem(*size)
    summed = jax.jit(log_sum, static_argnums=0)
    nothing = np.full(len(u), -np.inf)
    # In the second set, one column has no weight near the target at 40.
    for other in (u + 900, np.where(u < 0, 0, -np.inf)):
        columns = np.column_stack([log_weights, other, nothing])
        terms = bump(20.0, x[:, None, None], u[None, :, None]) + columns
        terms[np.flatnonzero(skip >= 0), skip[skip >= 0]] = -np.inf
        assert_allclose(summed(bump, 20.0, x, u, columns, skip), logsumexp(terms, 1), atol=1e-9)


def objectives(size):
    x, u, log_weights, skip = problem(*size)

    def ours(scale, x, u, log_weights):
        total, means = weighted_means(bump_and_values, scale, x, u, log_weights, skip)
        return total.sum() + jnp.sin(means[:, 0]).sum()

    def plain(scale, x, u, log_weights):
        terms = dense_terms(scale, x, u, log_weights, skip)
        return jax.nn.logsumexp(terms, 1).sum() + jnp.sin(jax.nn.softmax(terms) @ u).sum()

    return ours, plain, (0.7, x, u, log_weights)


def test_tiled_gradients_match_plain_jax():
    ours, plain, arguments = objectives(TILED)
    got, expected = (jax.jit(jax.grad(f, (0, 1, 2, 3)))(*arguments) for f in (ours, plain))
    for a, b in zip(got, expected, strict=True):
        assert_allclose(a, b, rtol=1e-8, atol=1e-9)


@pytest.mark.slow
@both_sizes
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_under_vmap(size, outer, inner):
    ours, plain, (_, *rest) = objectives(size)
    got, expected = (
        jax.jit(jax.vmap(outer(inner(f)), (0, None, None, None)))(np.array([0.3, 2.0]), *rest)
        for f in (ours, plain)
    )
    assert_allclose(got, expected, rtol=1e-5)


@both_sizes
def test_an_empty_sum_has_no_gradient(size):
    x, u, log_weights, _ = problem(*size)
    nothing = np.full_like(log_weights, -np.inf)
    value, slope = jax.jit(jax.value_and_grad(lambda s: log_sum(bump, s, x, u, nothing).sum()))(1.0)
    assert (value, slope) == (-np.inf, 0)


def test_gradient_memory_is_linear():
    n = 30_000
    gradient = jax.jit(jax.grad(lambda *a: log_sum(bump, *a).sum(), (0, 1, 2, 3)))
    needed = gradient.lower(1.0, *np.zeros((3, n))).compile().memory_analysis()
    assert needed.temp_size_in_bytes < 40 * 8 * n


def test_quick_exp_and_log():
    t = np.linspace(-708, 709, 100_001)
    assert_allclose(jax.jit(quick_exp)(t), np.exp(t), rtol=1e-13)
    y = np.concatenate([np.exp(t[2000:]), 1 + np.geomspace(1e-15, 1, 99)])
    assert_allclose(jax.jit(quick_log)(y), np.log(y), rtol=3e-15)
    ends = jax.jit(quick_exp)(np.array([-np.inf, -800, 0, 800, np.inf, np.nan]))
    assert_array_equal(ends, [0, 0, 1, np.inf, np.inf, np.nan])
