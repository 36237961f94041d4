"""Times the exact path beside its peers, in one run, and prints Markdown tables.

    python benchmarks/speed.py [--repeats 5] [--no-nuts]

Each time is the best of the repeats, after one run that compiles. The floor is one `exp` a
pair in plain JAX; ratios to it carry over between processors. Use a quiet machine.
"""

import argparse
import os
import platform
import time
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.nonparametric.kernel_density import KDEMultivariate
from statsmodels.nonparametric.kernels_asymmetric import pdf_kernel_asym

import bayes_orthant as bo

RAW = {"kernel": "gamma", "zeros": "kernel", "normalize": False, "method": "exact"}


class Times(NamedTuple):
    elapsed: float
    cpu: float


def best_time(work, repeats):
    """The shortest of `repeats` runs after a first one, in seconds, and the result."""
    result, times = jax.block_until_ready(work()), []
    for _ in range(repeats):
        start, used = time.perf_counter(), time.process_time()
        jax.block_until_ready(work())
        times.append((time.perf_counter() - start, time.process_time() - used))
    return Times(*np.min(times, axis=0)), result


@jax.jit
def one_exp_a_pair(x, data):
    """The least that a kernel sum does: an exp a pair, added up in tiles that stay in the cache."""

    def band(targets):
        def add(total, sources):
            return total + jnp.exp(-targets[:, None] * sources[None]), None

        return jax.lax.scan(add, jnp.zeros((512, 160), x.dtype), data.reshape(-1, 160))[0].sum(1)

    return jax.lax.map(band, x.reshape(-1, 512))


def dense_bandwidths(data, alpha, beta):
    """The closed-form adaptive bandwidths of one positive column, from n-by-n NumPy arrays."""
    x, u = data[:, None], data[None]
    scale = x * np.log(x / u) + u - x + beta
    log_weights = -(alpha + 0.5) * np.log(scale)
    np.fill_diagonal(log_weights, -np.inf)
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    return (weights * scale).sum(axis=1) / weights.sum(axis=1) / (alpha - 0.5)


def density_rows(rng, repeats):
    """Yields (work, pairs, seconds, peer, the peer's seconds, largest error in the logarithm)."""
    data, x = rng.gamma(2, size=20_000), rng.gamma(2, size=2048)
    # x/h runs from under 1 to several hundred.
    adaptive = np.exp(rng.uniform(np.log(0.02), np.log(0.5), (len(data), 1)))
    pairs, name = len(data) * len(x), "statsmodels `pdf_kernel_asym`"
    peer, _ = best_time(lambda: pdf_kernel_asym(x, data, 0.1, "gamma", batch_size=200), 1)

    seconds, _ = best_time(lambda: one_exp_a_pair(x, data), repeats)
    yield "one `exp` a pair in plain JAX (the floor)", pairs, seconds, name, peer, None

    for label, h in (("one h", 0.1), ("adaptive h", adaptive)):
        expected = np.log(pdf_kernel_asym(x[:64], data, np.squeeze(h), "gamma", batch_size=200))
        estimate = bo.fit(data, bandwidth=h, **RAW)
        single = [np.asarray(a, np.float32) for a in (x, data, h)]
        for route, work in (
            ("a fit", lambda estimate=estimate: estimate.log_density(x[:, None])),
            ("`bo.log_density`", lambda h=h: bo.log_density(x, data, h)),
            ("the same in float32", lambda single=single: bo.log_density(*single)),
        ):
            seconds, logs = best_time(work, repeats)
            error = np.abs(np.asarray(logs)[:64] - expected).max()
            yield f"20,000 × 2,048, {label}, {route}", pairs, seconds, name, peer, error


def selector_rows(rng, repeats):
    data = rng.gamma(2, size=4000)
    selector = bo.AdaptiveBayes(beta=1)
    peer, expected = best_time(lambda: dense_bandwidths(data, len(data) ** 0.4, 1), repeats)
    seconds, h = best_time(lambda: bo.fit(data, bandwidth=selector, **RAW).bandwidths, repeats)
    error = np.abs(np.log(h[:, 0] / expected)).max()
    yield "closed-form bandwidths, n = 4,000", len(data) ** 2, seconds, "dense NumPy", peer, error

    table = rng.gamma(2, size=(1000, 3))
    with warnings.catch_warnings(action="ignore"):
        peer, _ = best_time(lambda: KDEMultivariate(table, "ccc", bw="cv_ml").bw, 1)
    seconds, _ = best_time(lambda: bo.fit(table, bandwidth=bo.LikelihoodCV(), **RAW), repeats)
    name = "statsmodels `KDEMultivariate`"
    yield "likelihood cross-validation, n = 1,000, d = 3", None, seconds, name, peer, None


def nuts_summary():
    import arviz as az

    estimate = bo.fit(
        bo.datasets.water_pumps(), start="exponential", bandwidth=bo.AdaptiveBayes(beta=1), **RAW
    )
    seconds, draws = best_time(lambda: [bo.sample_bandwidths(estimate, seed=0)], 1)
    seconds = seconds.elapsed
    ess = az.ess(draws[0], var_names=["bandwidth"])["bandwidth"].to_numpy()
    return (
        f"NUTS on the pumps' {ess.size} bandwidths, 4 × 1,000 draws, warm-up included: "
        f"{seconds:.1f} s, {np.median(ess) / seconds:,.0f} effective samples a second for the "
        f"median bandwidth and {ess.min() / seconds:,.0f} for the slowest."
    )


def hardware():
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    wide = "with" if any("avx512f" in line for line in lines) else "without"
    libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "statsmodels"))
    return (
        f"{names[0] if names else platform.processor()}, {wide} AVX-512, "
        f"{os.cpu_count()} cores; "
        f"{jax.device_count()} × {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}, {libraries}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--no-nuts", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)

    print(hardware(), end="\n\n")
    print("| Work | ns a pair | × the floor | In CPU time | Peer | × as fast | Error in the log |")
    print("|---|--:|--:|--:|---|--:|--:|")
    floor = None
    for rows in (density_rows, selector_rows):
        for work, pairs, ours, name, peer, error in rows(rng, options.repeats):
            cost = "| |"
            if pairs:
                each = np.divide(ours, pairs)
                floor = each if floor is None else floor
                cost = "{:.1f} | {:.1f} | {:.1f}".format(each[0] * 1e9, *each / floor)
            print(
                f"| {work} | {cost} | {name} | {peer.elapsed / ours.elapsed:.0f} "
                f"| {'' if error is None else f'{error:.0e}'} |",
                flush=True,
            )
    if not options.no_nuts:
        print("\n" + nuts_summary())


if __name__ == "__main__":
    main()
