"""Times `bo.study`, errors included, beside a loop over Kde1d that only fits and evaluates.

    python benchmarks/study.py [--replicates 512] [--repeats 3] [--clock wall|cpu] [--table]

Each time is the best of the repeats, after one run that compiles. Use a quiet machine.
"""

import argparse
import time
from functools import partial

import jax
import numpy as np
from pyvinecopulib.core import Kde1d
from scipy import stats

import bayes_orthant as bo
from bayes_orthant.analyses.simulation import batched

TRUTH = stats.gamma(2)
ESTIMATORS = {
    "the paper's: exponential start, β = 1": {
        "start": "exponential",
        "bandwidth": bo.AdaptiveBayes(beta=1),
    },
    "adaptive Bayes, β from the data": {"bandwidth": "adaptive"},
}


def best_time(work, repeats, clock):
    """The shortest of `repeats` runs after a first one, and the share of it spent inside JAX."""
    inner, original, times = [], batched.map_replicates, []

    def timed(*arguments, **options):
        start = clock()
        result = original(*arguments, **options)
        inner.append(clock() - start)
        return result

    batched.map_replicates = timed
    try:
        for _ in range(1 + repeats):
            inner.clear()
            start = clock()
            work()
            times.append((clock() - start, sum(inner)))
    finally:
        batched.map_replicates = original
    total, inside = min(times[1:])
    return total, inside / total


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=512)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--clock", choices=("wall", "cpu"), default="wall")
    parser.add_argument("--table", action="store_true", help="also three columns")
    options = parser.parse_args()
    count, repeats = options.replicates, options.repeats
    clock = time.perf_counter if options.clock == "wall" else time.process_time
    samples, targets = TRUTH.rvs((count, 100), random_state=0), np.linspace(0.01, 12, 200)

    def loop():
        for sample in samples:
            estimate = Kde1d(xmin=0)
            estimate.fit(sample)
            estimate.pdf(targets)

    peer, _ = best_time(loop, repeats, clock)
    print("| Job | ms a replicate | × Kde1d | Inside JAX |\n|---|---|---|---|")
    print(f"| Kde1d, n = 100, 200 targets | {1000 * peer / count:.2f} | 1 | |")
    for name, estimator in ESTIMATORS.items():
        total, share = best_time(
            lambda e=estimator: bo.study({"law": TRUTH}, {"e": e}, 100, count, seed=0),
            repeats,
            clock,
        )
        print(f"| {name} | {1000 * total / count:.2f} | {total / peer:.2f} | {share:.0%} |")
    if options.table:
        for n in (100, 500):
            three_columns(n, count * 100 // n, repeats, clock)


def three_columns(n, count, repeats, clock):
    """The paper's estimator, with both errors, beside its fits alone."""
    paper = next(iter(ESTIMATORS.values()))
    samples = TRUTH.rvs((count, n, 3), random_state=0)
    fits = jax.jit(jax.vmap(lambda sample: bo.fit_jax(sample, **paper)))
    with jax.enable_x64(True):
        alone, _ = best_time(lambda: jax.block_until_ready(fits(samples)), repeats, clock)
    work = partial(bo.study, {"law": [TRUTH] * 3}, {"e": paper}, n, count, seed=0)
    total, share = best_time(work, repeats, clock)
    name = f"the paper's, n = {n} in three columns"
    print(f"| {name} | {1000 * total / count:.2f} | {total / alone:.1f} × its fits | {share:.0%} |")


if __name__ == "__main__":
    main()
