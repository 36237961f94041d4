"""Measures the peak memory of exact jobs, each in its own process, and prints a Markdown table.

    python benchmarks/memory.py [--rows 30000]

It needs the `resource` module, so Linux or macOS.
"""

import argparse
import resource
import subprocess
import sys
import time

import jax
import numpy as np

import bayes_orthant as bo

COLUMNS = 3


def small_fit(data):
    """A fit of 100 rows: the libraries alone"""
    return adaptive(data[:100])


def adaptive(data):
    """Adaptive Bayesian bandwidths, then the density at every row"""
    return bo.fit(data, bandwidth="adaptive", method="exact").logpdf(data)


def cross_validation(data):
    """Likelihood cross-validation, then the density at every row"""
    return bo.fit(data, bandwidth="likelihood_cv", method="exact").logpdf(data)


def gradient(data):
    """The gradient of `bo.loo_log_likelihood` in one bandwidth a cell"""
    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(lambda h, data: bo.loo_log_likelihood(data, h).sum()))
        return np.asarray(slope(np.full(data.shape, 0.1), data))


JOBS = {job.__name__: job for job in (small_fit, adaptive, cross_validation, gradient)}


def measure(job, rows):
    """Run one job here, and print its line of the table."""
    data = np.random.default_rng(0).gamma(2, size=(rows, COLUMNS))
    start = time.perf_counter()
    if not np.isfinite(job(data)).all():
        sys.exit(f"{job.__name__} gave a value that is not finite")
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(f"| {job.__doc__} | {peak / 2**30:.2f} | {time.perf_counter() - start:.0f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=30_000)
    parser.add_argument("--job", choices=JOBS, help="run only this job, in this process")
    options = parser.parse_args()
    if options.job:
        measure(JOBS[options.job], options.rows)
        return
    print(f"| {options.rows:,} rows × {COLUMNS} columns | peak GiB | seconds |")
    print("|---|--:|--:|", flush=True)
    for name in JOBS:
        command = [sys.executable, __file__, "--rows", str(options.rows), "--job", name]
        subprocess.run(command, check=True)
    dense = 8 * options.rows**2 / 2**30
    print(f"| One n-by-n array of a dense implementation (calculated) | {dense:.2f} | |")


if __name__ == "__main__":
    main()
