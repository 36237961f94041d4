"""Times `bo.study`, errors included, beside a loop over Kde1d that only fits and evaluates.

    python benchmarks/study.py [--replicates 512] [--repeats 10] [--clock wall|cpu] [--table]

Each time is the best of the repeats, after one run that compiles. The jobs of a ratio take turns,
so that a slow spell of the machine meets them all.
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


def best_times(jobs, repeats, clock):
    """For each job, the shortest of `repeats` runs after a first, and its share inside JAX."""
    inner, original, times = [], batched.map_replicates, [[] for _ in jobs]

    def timed(*arguments, **options):
        start = clock()
        result = original(*arguments, **options)
        inner.append(clock() - start)
        return result

    batched.map_replicates = timed
    try:
        for _ in range(1 + repeats):
            for job, runs in zip(jobs, times, strict=True):
                inner.clear()
                start = clock()
                job()
                total = clock() - start
                runs.append((total, sum(inner) / total))
    finally:
        batched.map_replicates = original
    return [min(runs[1:]) for runs in times]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=512)
    parser.add_argument("--repeats", type=int, default=10)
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

    studies = [
        partial(bo.study, {"law": TRUTH}, {"e": estimator}, 100, count, seed=0)
        for estimator in ESTIMATORS.values()
    ]
    (peer, _), *ours = best_times([loop, *studies], repeats, clock)
    print("| Job | ms a replicate | × Kde1d | Inside JAX |\n|---|---|---|---|")
    print(f"| Kde1d, n = 100, 200 targets | {1000 * peer / count:.2f} | 1 | |")
    for name, (total, share) in zip(ESTIMATORS, ours, strict=True):
        print(f"| {name} | {1000 * total / count:.2f} | {total / peer:.2f} | {share:.0%} |")
    if options.table:
        for n in (100, 500):
            three_columns(n, count * 100 // n, repeats, clock)


def three_columns(n, count, repeats, clock):
    """The paper's estimator, with both errors, beside its fits alone."""
    paper = next(iter(ESTIMATORS.values()))
    samples = TRUTH.rvs((count, n, 3), random_state=0)
    fits = jax.jit(jax.vmap(lambda sample: bo.fit_jax(sample, **paper)))

    def fits_alone():
        with jax.enable_x64(True):
            jax.block_until_ready(fits(samples))

    work = partial(bo.study, {"law": [TRUTH] * 3}, {"e": paper}, n, count, seed=0)
    (alone, _), (total, share) = best_times([fits_alone, work], repeats, clock)
    name = f"the paper's, n = {n} in three columns"
    print(f"| {name} | {1000 * total / count:.2f} | {total / alone:.1f} × its fits | {share:.0%} |")


if __name__ == "__main__":
    main()
