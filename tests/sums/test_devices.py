"""Several devices and several processes against one device, and lowering for CUDA."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_orthant as bo
from bayes_orthant.sums import devices

HERE = Path(__file__).parent


def run(*argument_lists):
    """The results of `on_devices.py`, run at the same time with each list of arguments."""
    environment = os.environ | {"PYTHONPATH": str(HERE.parents[1]), "JAX_PLATFORMS": "cpu"}

    def one(arguments):
        command = [sys.executable, HERE / "on_devices.py", *map(str, arguments)]
        output = subprocess.check_output(command, text=True, env=environment, timeout=240)
        return json.loads(output.split("results ")[1].splitlines()[0])

    with ThreadPoolExecutor(len(argument_lists)) as pool:
        return list(pool.map(one, argument_lists))


@pytest.fixture(scope="module")
def one_device():
    return run([1])[0]["numbers"]


def test_four_devices_match_one(one_device):
    (result,) = run([4])
    assert result["devices"] == 4
    assert_allclose(result["numbers"], one_device, rtol=1e-10, atol=1e-10)


@pytest.mark.slow
def test_two_processes_match_one_device(one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for result in run([1, port, 0], [1, port, 1]):
        assert result["devices"] == 2
        assert_allclose(result["numbers"], one_device, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_main_computations_lower_for_cuda(dtype, x64, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def computations(data, h):
        return (
            jax.value_and_grad(lambda h: bo.loo_log_likelihood(data, h).sum())(h),
            bo.log_density(data[:100], data, h[0]),
            bo.fit_jax(data).log_prob(data[:100]),
        )

    argument = jax.ShapeDtypeStruct((5003, 2), dtype)
    exported = jax.export.export(jax.jit(computations), platforms=["cuda"])(argument, argument)
    assert {result.dtype for result in exported.out_avals} == {np.dtype(dtype)}
    assert "custom_call" not in exported.mlir_module()


def test_tiles_suit_the_device_and_waste_little(monkeypatch):
    for m, n in [(1, 10**6), (10**6, 1), (513, 513), (30_000, 30_000)]:
        rows, width = devices.tile_shape(m, n)
        assert 2**13 <= rows * width <= 2**16
        assert -m % rows <= m / 20
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert np.prod(devices.tile_shape(30_000, 30_000)) > 2**20
