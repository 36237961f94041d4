"""The default fit's time, from a fresh process to ten million rows, and the error of binning.

python benchmarks/scale.py [FILE.csv ...]
"""

import subprocess
import sys
import tempfile
import time
from importlib import resources
from pathlib import Path

import numpy as np
from pyvinecopulib.core import Kde1d

import bayes_orthant as bo

RNG = np.random.default_rng(0)
SHAPES = {
    "gamma": lambda n: RNG.gamma(2, size=n),
    "two bumps": lambda n: np.where(RNG.random(n) < 0.6, RNG.weibull(2, n), RNG.normal(5, 0.5, n)),
    "half-Cauchy": lambda n: np.abs(RNG.standard_cauchy(n)),
    "uniform": lambda n: RNG.uniform(1, 2, n),
}


def seconds(job, *arguments, repeats=3):
    times = []
    for _ in range(repeats):
        begun = time.perf_counter()
        job(*arguments)
        times.append(time.perf_counter() - begun)
    return min(times)


def ours(data):
    return bo.fit(data).pdf(data)


def kde1d(data):
    estimate = Kde1d(xmin=0)
    estimate.fit(data)
    return estimate.pdf(data)


def fresh(code, repeats=3):
    def run():
        subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)

    return seconds(run, repeats=repeats)


def start_up():
    ratio = fresh("import bayes_orthant as bo; bo.fit") / fresh("import jax")
    print(f"| loading `bo.fit` | {ratio:.1f} × importing JAX |")
    code = "import numpy as np, bayes_orthant as bo; bo.fit(np.random.gamma(2, size=200)).pdf(1)"
    print(f"| n = 200, fresh process | {fresh(code):.1f} s |")
    warm = [seconds(bo.fit, draw(200)) for draw in SHAPES.values()]
    print(f"| n = 200, compiled | {min(warm):.2f} to {max(warm):.2f} s |")
    pumps = resources.files("bayes_orthant.datasets") / "water_pumps.csv"
    with tempfile.TemporaryDirectory() as cache:
        code = (
            f"import os; os.environ['XDG_CACHE_HOME'] = {cache!r}\n"
            f"from bayes_orthant.cli import main; main(['fit', {str(pumps)!r}])"
        )
        first, later = fresh(code, repeats=1), fresh(code)
    print(f"| `bayes-orthant fit` of the pumps | {first:.1f} s, then {later:.1f} s |")


def large_samples():
    for name, draw in SHAPES.items():
        data = draw(10**6)
        own, peer = seconds(ours, data), seconds(kde1d, data)
        line = f"| 10⁶ rows, {name} | {own:.2f} s, {own / peer:.2f} × Kde1d's"
        if name == "gamma":
            line += f"; 10⁷ rows take {seconds(ours, draw(10**7), repeats=2) / own:.1f} × as long"
        print(line, "|", flush=True)
    first = SHAPES["two bumps"](10**6)
    pair = np.column_stack([first, RNG.gamma(2 + first)])
    print(f"| 10⁶ × 2, with compilation | {seconds(ours, pair, repeats=1):.0f} s |")


def binning_errors():
    for d, n in ((1, 200_000), (2, 200_000), (3, 100_000)):
        errors = []
        for draw in SHAPES.values():
            data = np.column_stack([draw(n) for _ in range(d)])
            binned = bo.fit(data, kernel="lognormal2", bandwidth=n ** (-1 / (4 + d)) / 2)
            exact = bo.fit(data, kernel="lognormal2", bandwidth=binned.bandwidths, method="exact")
            truth = exact.pdf(data[:2000])
            errors.append(np.abs(binned.pdf(data)[:2000] - truth).max() / truth.max())
        print(f"| binned against exact, {n:,} × {d} | at most {max(errors):.1e} of the peak |")


if __name__ == "__main__":
    print("| job | measured |\n|---|---|")
    for path in sys.argv[1:]:
        table = bo.read_table(path)
        took = seconds(ours, table, repeats=1)
        print(f"| {Path(path).name}, {len(table):,} × {table.shape[1]} | {took:.0f} s |")
    if not sys.argv[1:]:
        start_up()
        large_samples()
        binning_errors()
