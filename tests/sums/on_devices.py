"""Prints sums and gradients as JSON, from DEVICES simulated devices in each process.

Usage: on_devices.py DEVICES [PORT PROCESS], the last two for one of two processes on loopback.
"""

import json
import sys

import jax
import numpy as np


def main(devices, port=None, process=None):
    jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_enable_x64", True)
    if port:
        # Only the first process writes to the cache, so with one it would run far ahead.
        jax.config.update("jax_enable_compilation_cache", False)
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=process,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    print("results", json.dumps(results()))


def results():
    import bayes_orthant as bo
    from bayes_orthant.kernels import Gamma
    from bayes_orthant.kernels.product import ProductKernel
    from bayes_orthant.sums.eager import kernel_sum

    rng = np.random.default_rng(0)
    data, h = rng.gamma(2, size=(2111, 1)), rng.uniform(0.05, 0.5, (2111, 1))
    x = np.append(data[:2000], [[500.0]], axis=0)

    def objective(x, h):
        return bo.log_density(x, data, h).sum()

    both = jax.jit(jax.value_and_grad(objective, (0, 1)))
    value, (by_x, by_h) = jax.block_until_ready(both(x, h))
    eager = kernel_sum(ProductKernel((Gamma(),)), x, data, h, np.zeros(len(data)))
    return {
        "devices": len(value.sharding.device_set),
        "numbers": np.concatenate([np.ravel(a) for a in (value, by_x, by_h, eager)]).tolist(),
    }


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
