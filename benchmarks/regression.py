"""The error of the default regression beside statsmodels' KernelReg, on skewed covariates.

Run `python benchmarks/regression.py [replicates]`. The error is the mean squared distance from
the true curve at fresh draws of the covariates. The peer has its defaults: a local line, with
bandwidths by least-squares cross-validation.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.nonparametric.kernel_regression import KernelReg

import bayes_orthant as bo

SIZE, FRESH = 150, 500


class Problem(NamedTuple):
    """A law of covariates (n, d), the true curve, the noise's size, and the peer's column types."""

    draw: Callable[[np.random.Generator, int], np.ndarray]
    curve: Callable[..., np.ndarray]
    noise: float
    types: str = "c"


PROBLEMS = {
    "exponential, sine": Problem(
        lambda rng, n: rng.exponential(1, (n, 1)), lambda x: np.sin(2 * x), 0.3
    ),
    "exponential, decay": Problem(
        lambda rng, n: rng.exponential(1, (n, 1)), lambda x: 2 * np.exp(-3 * x), 0.3
    ),
    "lognormal, logarithm": Problem(lambda rng, n: rng.lognormal(0, 1, (n, 1)), np.log, 0.3),
    "lognormal, hump": Problem(
        lambda rng, n: rng.lognormal(0, 1, (n, 1)), lambda x: 4 * x * np.exp(-x), 0.3
    ),
    "gamma(0.5), root": Problem(lambda rng, n: rng.gamma(0.5, 2, (n, 1)), np.sqrt, 0.2),
    "gamma(2), line": Problem(lambda rng, n: rng.gamma(2, 1, (n, 1)), lambda x: 1 - x / 2, 0.5),
    "gamma(2), parabola": Problem(
        lambda rng, n: rng.gamma(2, 1, (n, 1)), lambda x: (x - 2) ** 2 / 4, 0.5
    ),
    "Pareto, saturation": Problem(
        lambda rng, n: rng.pareto(2, (n, 1)), lambda x: 3 * x / (0.3 + x), 0.3
    ),
    "two skewed columns": Problem(
        lambda rng, n: np.column_stack([rng.exponential(1, n), rng.lognormal(0, 0.7, n)]),
        lambda a, b: np.sqrt(a) + np.sin(b),
        0.3,
        "cc",
    ),
    "skewed and a category": Problem(
        lambda rng, n: np.column_stack([rng.lognormal(0, 0.8, n), rng.integers(3, size=n)]),
        lambda x, group: np.log1p(2 * x) + (group == 1),
        0.3,
        "cu",
    ),
}


def ours(x: np.ndarray, y: np.ndarray, fresh: np.ndarray, types: str) -> np.ndarray:
    kinds = ["continuous" if letter == "c" else "categorical" for letter in types]
    return bo.regress(x, y, kinds=kinds).predict(fresh)


def peer(x: np.ndarray, y: np.ndarray, fresh: np.ndarray, types: str) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return KernelReg(y, x, var_type=types).fit(fresh)[0]


def measure(method: Callable[..., np.ndarray], problem: Problem, seed: int) -> tuple[float, float]:
    """The error on one sample, and the CPU seconds."""
    rng = np.random.default_rng(seed)
    x, fresh = problem.draw(rng, SIZE), problem.draw(rng, FRESH)
    y = problem.curve(*x.T) + problem.noise * rng.standard_normal(SIZE)
    began = time.process_time()
    fitted = method(x, y, fresh, problem.types)
    return float(np.mean((fitted - problem.curve(*fresh.T)) ** 2)), time.process_time() - began


def main(replicates: int = 12) -> None:
    rows = {}
    for name, problem in PROBLEMS.items():
        (own, own_time), (other, other_time) = (
            np.transpose([measure(method, problem, seed) for seed in range(replicates)])
            for method in (ours, peer)
        )
        rows[name] = {
            "mean": own.mean(),
            "peer's mean": other.mean(),
            "median": np.median(own),
            "peer's median": np.median(other),
            "wins": np.mean(own < other),
            "seconds": np.median(own_time),
            "peer's seconds": np.median(other_time),
        }
    print(f"Mean squared error, n = {SIZE}, {replicates} replicates")
    print(pd.DataFrame(rows).T.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
