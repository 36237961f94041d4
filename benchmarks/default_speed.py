"""The time of the default fit in one column: small, censored, and censored at scale.

python benchmarks/default_speed.py
"""

import time
import tracemalloc
import warnings

import densities
import numpy as np
from accuracy import kde1d
from censoring import Design

import bayes_orthant as bo


def seconds(work, samples):
    """The CPU time a sample, after a first call."""
    work(samples[0])
    start = time.process_time()
    for sample in samples:
        work(sample)
    return (time.process_time() - start) / len(samples)


def small(rng):
    samples = [law.rvs(100, random_state=rng) for law, _ in densities.TUNING.values()]
    samples = [(x, np.linspace(x.min(), x.max(), 200)) for x in samples]
    ours = seconds(lambda pair: bo.fit(pair[0]).pdf(pair[1]), samples)
    peer = seconds(lambda pair: kde1d(*pair), samples * 10)
    print(f"Fit and pdf, n = 100: {1000 * ours:.0f} ms, {ours / peer:.0f} times Kde1d's")


def censored(rng):
    designs = [Design(law) for law in densities.LIFETIMES.values()] * 2
    plain = seconds(bo.fit, [design.law.rvs(200, random_state=rng) for design in designs])
    for scheme in ("right", "entry", "limit", "interval"):
        taken = seconds(bo.fit, [getattr(design, scheme)(rng, 200)[0] for design in designs])
        print(f"{scheme}, n = 200: {taken / plain:.1f} times an uncensored fit", end="")
        for n in (10_000, 100_000):
            data = getattr(designs[-1], scheme)(rng, n)[0]
            tracemalloc.start()
            bo.fit(data)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            start = time.process_time()
            bo.fit(data)
            print(f"; {n:,} rows: {time.process_time() - start:.1f} s, {peak / 1e6:.0f} MB", end="")
        print()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    small(np.random.default_rng(0))
    censored(np.random.default_rng(1))
