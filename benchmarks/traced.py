"""Times batches of `fit_jax` beside a loop over Kde1d, and finds each job's share inside JAX.

    python benchmarks/traced.py [--replicates 512] [--repeats 3] [--no-shares]

Times are the best of the repeats, after one run that compiles. XLA may use every core and Kde1d
uses one, so the ratio is given in both elapsed and CPU time. Use a quiet machine.
"""

import argparse
import time
from functools import partial, wraps

import equinox as eqx
import jax
import numpy as np
from pyvinecopulib.core import Kde1d
from speed import best_time, hardware

import bayes_orthant as bo

SPANS = []


def recorded(jit):
    """`jit`, with the span of each call of what it compiles added to `SPANS`."""

    def decorate(function, **options):
        compiled = jit(function, **options)

        @wraps(function)
        def call(*arguments, **keywords):
            start = time.perf_counter()
            result = jax.block_until_ready(compiled(*arguments, **keywords))
            SPANS.append((start, time.perf_counter()))
            return result

        return call

    return decorate


def share_inside(work):
    """The share of a job's time in which some thread is in a compiled call, and its seconds."""
    work()
    SPANS.clear()
    start = reached = time.perf_counter()
    work()
    seconds, inside = time.perf_counter() - start, 0.0
    for first, last in sorted(SPANS):
        inside, reached = inside + max(last - max(first, reached), 0), max(last, reached)
    return inside / seconds, seconds


def by_kde1d(samples, x):
    for column, targets in (
        (c, t) for sample in samples for c, t in zip(sample.T, x.T, strict=True)
    ):
        estimate = Kde1d(xmin=0)
        estimate.fit(np.ascontiguousarray(column))
        estimate.pdf(np.ascontiguousarray(targets))


def batches(rng, replicates, repeats):
    paper = {"start": "exponential", "bandwidth": bo.AdaptiveBayes(beta=1)}
    print("| Estimator | n × d | Replicates | ms each | Kde1d's | Ratio | In CPU time |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for label, options, n, d, count, dtype in (
        ("The paper's", paper, 100, 1, replicates, np.float64),
        ("The paper's, in float32", paper, 100, 1, replicates, np.float32),
        ("The default prior, with its pilot", {}, 100, 1, replicates, np.float64),
        ("The paper's", paper, 500, 3, max(replicates // 16, 1), np.float64),
    ):
        samples, x = rng.gamma(2, size=(count, n, d)), rng.gamma(2, size=(200, d))
        batch = jax.jit(jax.vmap(lambda s, x=x, o=options: bo.fit_jax(s, **o).log_prob(x)))
        ours, _ = best_time(partial(batch, samples.astype(dtype)), repeats)
        peer, _ = best_time(partial(by_kde1d, samples, x), repeats)
        each = " | ".join(f"{times.elapsed / count * 1e3:.2f}" for times in (ours, peer))
        ratios = f"{ours.elapsed / peer.elapsed:.2f} | {ours.cpu / peer.cpu:.2f}"
        print(f"| {label} | {n} × {d} | {count} | {each} | {ratios} |", flush=True)


def shares(rng):
    data, x = rng.gamma(2, size=(2, 2000))
    jobs = {"The default fit": lambda: bo.fit(data).pdf(x)}
    for name in ("adaptive", "local", "global", "likelihood_cv", "lscv"):
        jobs[f"`bo.fit`, `{name}`"] = lambda name=name: bo.fit(data, bandwidth=name).pdf(x)
    jobs["`bo.fit_jax`, `adaptive`"] = lambda: bo.fit_jax(data).log_prob(x)
    print("\n| A fit of 2,000 rows, and its density at 2,000 points | ms | Inside JAX |")
    print("|---|--:|--:|")
    for label, work in jobs.items():
        share, seconds = share_inside(work)
        print(f"| {label} | {seconds * 1e3:,.0f} | {share:.0%} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=512)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-shares", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    eqx.filter_jit = recorded(eqx.filter_jit)  # before the package's modules are first used
    rng = np.random.default_rng(0)
    print(hardware(), end="\n\n")
    batches(rng, options.replicates, options.repeats)
    if not options.no_shares:
        shares(rng)


if __name__ == "__main__":
    main()
