"""What a GPU needs, as far as a CPU can show it: precision, even shares, memory and meshes."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import ClosedJaxpr, Jaxpr
from numpyro import distributions as dist, handlers

import bayes_orthant as bo
from bayes_orthant.sums import replicates
from tests.estimate.test_matrices import LOGNORMAL, PAIRS, InLogs


def precisions(jaxpr):
    """That of each matrix product, in the programs within it too."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            yield equation.params["precision"]
        for inner in jax.tree.leaves(list(equation.params.values())):
            if isinstance(inner, Jaxpr | ClosedJaxpr):
                yield from precisions(getattr(inner, "jaxpr", inner))


def fitted(columns=2, **options):
    def program(data):
        law, x = bo.fit_jax(data[:, :columns], **options), data[:3, :columns]
        quantile = law.icdf(0.4) if columns == 1 else law.variance.sum()
        return law.log_prob(x).sum() + quantile + law.sample(jax.random.key(0)).sum()

    return program


def model(data):
    start = bo.starts.MultivariateLognormal([0.0, 0.0], np.eye(2))
    seeded = handlers.seed(bo.models.global_bandwidth, 0)
    sites = handlers.trace(seeded).get_trace(data, dist.InverseGamma(3, 1), start=start)
    return sites["likelihood"]["fn"].log_factor.sum()


ESTIMATE = bo.fit(PAIRS, kernel=LOGNORMAL, bandwidth=np.eye(2) / 9, normalize=False)
PROGRAMS = {
    "pilot": fitted(start=LOGNORMAL),
    "matrices": fitted(kernel=LOGNORMAL),
    "own kernel": fitted(kernel=InLogs(), start="gamma"),
    "global": fitted(1, bandwidth="global", start="weibull"),
    "global matrix": fitted(kernel=LOGNORMAL, bandwidth="global"),
    "lscv": fitted(bandwidth="lscv"),
    "local": fitted(1, kernel="lognormal2", bandwidth="local"),
    "raw": lambda data: bo.loo_log_likelihood(
        jnp.tile(data, (20, 1)), np.eye(2), kernel=InLogs()
    ).sum(),
    "model": model,
    "estimate": lambda data: bo.to_numpyro(ESTIMATE).log_prob(data).sum(),
    "start": lambda data: (
        bo.starts.fit_start(LOGNORMAL, data, jnp.ones(40), kinds=["continuous"] * 2)
        .logpdf(data)
        .sum()
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "pilot")) for name in PROGRAMS]
)
def test_every_product_asks_for_full_precision(name):
    found = set(precisions(jax.make_jaxpr(jax.grad(PROGRAMS[name]))(PAIRS).jaxpr))
    assert found == {(jax.lax.Precision.HIGHEST,) * 2}


def test_a_batch_is_as_wide_as_its_memory_allows(monkeypatch):
    def program(row, _):
        return jnp.linalg.cholesky(jnp.outer(row, row) + jnp.eye(200)).sum()

    rows = np.ones((64, 200))
    assert replicates.width_that_fits(program, rows, (), 64) == 64
    monkeypatch.setattr(replicates, "_UNKNOWN_MEMORY", 10 * 8 * 200**2)
    assert 2 <= replicates.width_that_fits(program, rows, (), 64) <= 10


ON_FOUR_DEVICES = """
import jax, numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from scipy import stats
import bayes_orthant as bo
from bayes_orthant.sums import replicates

def study():
    return bo.study({"a": stats.gamma(2)}, {"b": {"bandwidth": 0.2}}, 30, 40, seed=0).replicates

def score(x):
    return bo.fit_jax(x, bandwidth=0.2).log_prob(x).sum()

mesh, data = jax.make_mesh((4,), ("b",)), np.random.default_rng(0).gamma(2, size=(8, 32))
split, expected = NamedSharding(mesh, PartitionSpec("b")), jax.vmap(score)(data)
np.testing.assert_allclose(jax.jit(score)(jax.device_put(data[0], split)), expected[0], rtol=1e-5)
plain = study()
with jax.set_mesh(mesh):
    np.testing.assert_allclose(jax.vmap(score)(jax.device_put(data, split)), expected, rtol=1e-5)
    assert study().equals(plain)

jax.default_backend = lambda: "gpu"
width = replicates.width_for(10_000, 512)
own = lambda row, _: row + jax.lax.axis_index("rows")
devices = replicates.map_replicates(own, np.zeros(512), width=width)
assert width == 128 and np.bincount(devices.astype(int)).tolist() == [128] * 4
"""


@pytest.mark.slow
def test_meshes_and_even_shares():
    path = str(Path(__file__).parents[2])
    environment = os.environ | {"PYTHONPATH": path, "JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run(
        [sys.executable, "-c", ON_FOUR_DEVICES], env=environment, check=True, timeout=300
    )
