"""The time of queries on a fitted estimate, beside pyvinecopulib's Kde1d and VineRegressor.

Run `python benchmarks/queries.py [rounds]`. Each pair is timed turn about, after a first call,
and the least time of each is kept. "First" is our first call, which fills the table.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from pyvinecopulib.core import Kde1d
from pyvinecopulib.sklearn import VineRegressor

import bayes_orthant as bo

POINTS, ROWS, LEVELS = 100_000, 1_000, [0.1, 0.5, 0.9]
RNG = np.random.default_rng(0)


def seconds(call: Callable) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def compare(work: str, ours: Callable, peer: Callable, rounds: int) -> dict:
    first, _ = seconds(ours), seconds(peer)
    own, other = np.min([(seconds(ours), seconds(peer)) for _ in range(rounds)], axis=0)
    times = {"first, ms": 1e3 * first, "ours, ms": 1e3 * own, "peer, ms": 1e3 * other}
    return {"work": work, **times, "ratio": own / other}


def one_column(rounds: int) -> list[dict]:
    gamma = RNG.gamma(2, size=2000)
    bumps = np.append(RNG.lognormal(0, 0.7, 1400), RNG.normal(9, 0.6, 600))
    rows = []
    for name, data, options in [
        ("gamma, default", gamma, {}),
        ("two bumps, default", bumps, {}),
        ("two bumps, adaptive", bumps, {"bandwidth": "adaptive"}),
    ]:
        est, peer = bo.fit(data, **options), Kde1d(xmin=0)
        peer.fit(data)
        x, q = RNG.choice(data, POINTS) * RNG.lognormal(0, 0.05, POINTS), RNG.random(POINTS)
        calls = {"pdf": (est.pdf, peer.pdf, x), "cdf": (est.cdf, peer.cdf, x)}
        calls |= {"ppf": (est.ppf, peer.icdf, q), "sample": (est.sample, peer.sample, POINTS)}
        for verb, (ours, theirs, argument) in calls.items():
            pair = partial(ours, argument), partial(theirs, argument)
            rows.append(compare(f"{verb}: {name}", *pair, 5 * rounds))
    return rows


def three_columns(rounds: int) -> list[dict]:
    a, b = RNG.gamma(3, size=2 * ROWS), RNG.lognormal(0, 0.5, 2 * ROWS)
    mean = 1 + a * b + 2 * np.sin(a) ** 2
    smooth = mean * RNG.gamma(8, 1 / 8, 2 * ROWS)
    with_zeros = smooth * (RNG.random(2 * ROWS) < a / (1 + a))
    rows = []
    for name, y, options in [
        ("continuous, default", smooth, {}),
        ("counts, default", RNG.poisson(mean), {}),
        ("zeros, default", with_zeros, {}),
        ("continuous, adaptive", smooth, {"bandwidth": "adaptive"}),
    ]:
        table = pd.DataFrame({"a": a, "b": b, "y": y})
        train, given = table[:ROWS], table[ROWS:].drop(columns="y")
        peer = VineRegressor(mean=False, quantiles=LEVELS).fit(train[["a", "b"]], train["y"])
        ours = partial(bo.fit(train, **options).predict, given, quantiles=LEVELS)
        rows.append(compare(f"predict: {name}", ours, partial(peer.predict, given), rounds))
    return rows


if __name__ == "__main__":
    repeats = int(sys.argv[1]) if sys.argv[1:] else 3
    results = pd.DataFrame(one_column(repeats) + three_columns(repeats))
    print(results.round(2).to_string(index=False))
