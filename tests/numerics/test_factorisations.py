"""Plain factorisations against LAPACK's, in value and in gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import linalg, stats
from numpy.testing import assert_allclose
from numpyro import distributions as dist

from bayes_orthant.numerics.factorisations import without_lapack
from bayes_orthant.numerics.matrices import inverse_root

FORMULAS = {
    "normal": lambda v, H: stats.multivariate_normal.logpdf(v, 0 * v, H),
    "solve": lambda v, H: v @ jnp.linalg.solve(H, v) + jnp.linalg.slogdet(H)[1],
    "inverse": lambda v, H: v @ jnp.linalg.inv(H) @ v + jnp.linalg.det(H),
    "upper": lambda v, H: v @ linalg.cho_solve(linalg.cho_factor(H), v),
    "numpyro": lambda v, H: dist.MultivariateNormal(0 * v, H).log_prob(v),
}
RNG = np.random.default_rng(0)
V, A = RNG.normal(size=(3, 4)), RNG.normal(size=(3, 4, 6))


@pytest.mark.parametrize("name", FORMULAS)
def test_a_formula_keeps_its_values_and_loses_its_lapack_calls(name, x64):
    def both(formula):
        return jax.jit(jax.vmap(jax.value_and_grad(lambda v, a: formula(v, a @ a.T), (0, 1))))

    plain = both(without_lapack(FORMULAS[name]))
    jax.tree.map(assert_allclose, plain(V, A), both(FORMULAS[name])(V, A))
    assert "lapack_" not in plain.lower(V, A).as_text()


def test_the_inverse_root_in_any_units(x64):
    matrices = (A @ A.mT) * np.outer(*[[1e-3, 1, 1, 1e3]] * 2)
    roots = np.asarray(inverse_root(jnp.asarray(matrices)))
    assert_allclose(roots @ matrices @ roots, np.tile(np.eye(4), (3, 1, 1)), atol=1e-8)
    assert_allclose(roots, roots.mT, rtol=1e-8)
