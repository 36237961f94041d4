"""Fits inside a JAX trace: the host's values, and gradients that match its differences."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_orthant import OptionError, starts

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
# Heavy enough in the tail for every family to have its maximum inside.
POSITIVE = starts.Burr(1.2, 3.0, 5.0).sample(RNG, (200, 2))
COUNTS = RNG.negative_binomial(2, 0.3, (200, 1)).astype(float)
WEIGHTS = RNG.integers(1, 4, 200) * (np.arange(200) < 190.0).astype(float)
# The tests' time is all compilation, which is several times quicker unoptimised.
unoptimised = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def sample(name):
    if name in starts.DEPENDENT:
        return POSITIVE
    return COUNTS if starts.MARGINS[name].kind == "count" else POSITIVE[:, :1]


def parameters(name, x, weights):
    return jax.tree.leaves(starts.fit_start(name, x, weights))


def flat(name, x, weights):
    return np.concatenate([np.ravel(leaf) for leaf in parameters(name, x, weights)])


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        pytest.param("weibull", np.float32, marks=slow),
        ("multivariate_lognormal", np.float64),
        pytest.param("gamma", np.float64, marks=slow),
        pytest.param("lomax", np.float64, marks=slow),
        pytest.param("negative_binomial", np.float32, marks=slow),
    ],
)
def test_values_and_gradients_are_the_hosts(x64, name, dtype):
    x, rng = sample(name), np.random.default_rng(1)
    moves = x * rng.normal(size=x.shape), WEIGHTS * rng.normal(size=len(x))
    if name in ("poisson", "negative_binomial"):
        moves = 0 * x, moves[1]

    def total(x, weights):
        values = jnp.concatenate([jnp.ravel(leaf) for leaf in parameters(name, x, weights)])
        return values.sum(), values

    differentiate = unoptimised(jax.grad(total, (0, 1), has_aux=True))
    gradients, values = differentiate(x.astype(dtype), WEIGHTS.astype(dtype))
    single = dtype == np.float32
    assert values.dtype == dtype
    assert_allclose(values, flat(name, x, WEIGHTS), rtol=1e-4 if single else 1e-8)
    up, down = (flat(name, x + s * moves[0], WEIGHTS + s * moves[1]) for s in (1e-4, -1e-4))
    slope = sum(np.vdot(gradient, move) for gradient, move in zip(gradients, moves, strict=True))
    assert_allclose(slope, (up - down).sum() / 2e-4, rtol=5e-3 if single else 1e-4)


@slow
def test_a_batch_with_limits_and_impossible_samples(x64):
    def fit(x):
        return starts.Lomax.fit(x).tail

    # Inside the family, at its exponential limit, constant and negative.
    samples = np.array([[0.1, 0.2, 1, 30], [2.0, 3, 3, 4], [1, 1, 1, 1], [-1, 0.5, 1, 11]])
    values = unoptimised(jax.vmap(fit))(samples)
    assert_allclose(values, [*fit(samples[:2]), np.nan, np.nan], rtol=1e-6)


@slow
def test_it_runs_under_shard_map_and_lowers_for_cuda():
    def shapes(samples):
        return jax.vmap(lambda x: starts.Weibull.fit(x).shape)(samples)

    samples = POSITIVE.T.astype(np.float32)
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], ("b",)), jax.sharding.PartitionSpec("b")
    sharded = unoptimised(jax.shard_map(shapes, mesh=mesh, in_specs=split, out_specs=split))
    assert_allclose(sharded(samples), starts.Weibull.fit(samples).shape, rtol=1e-4)
    exported = jax.export.export(jax.jit(shapes), platforms=["cuda"])(samples)
    assert exported.out_avals[0].shape == (2,)


@slow
def test_the_general_search_is_traced_with_the_hosts_gradient(x64):
    def fit(x):
        return starts.Beta.fit(x, bounds=(0, 2)).a

    x, move = 2 * np.random.default_rng(1).beta(2, 3, (2, 50))
    value, gradient = unoptimised(jax.value_and_grad(fit))(x)
    assert_allclose(value, fit(x), rtol=1e-7)
    assert_allclose(gradient @ move, (fit(x + 1e-5 * move) - fit(x - 1e-5 * move)) / 2e-5, 1e-4)


def test_categories_are_counted_in_a_trace():
    def fit(x):
        return starts.fit_start("categorical", x, classes=[3]).margins[0].probabilities

    assert_allclose(unoptimised(fit)(np.array([0.0, 1, 1, 1])), [0.25, 0.75, 0])


def test_other_joint_families_name_the_way_out():
    with pytest.raises(OptionError, match="Fit it beforehand"):
        jax.eval_shape(lambda x: starts.fit_start("gaussian_copula", x), POSITIVE)
