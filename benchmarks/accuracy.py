"""Integrated squared error in one column, as a ratio to Kde1d's.

python benchmarks/accuracy.py [--replicates 20] [--sizes 50 200 2000] [--no-peers]
python benchmarks/accuracy.py --bounded [--replicates 20] [--sizes 200]
"""

import argparse
import warnings

import densities
import numpy as np
import pandas as pd
from KDEpy import FFTKDE
from pyvinecopulib.core import Kde1d
from scipy import stats
from statsmodels.nonparametric.kde import KDEUnivariate
from tqdm import tqdm

import bayes_orthant as bo


def kde1d(x, grid, high=np.inf):
    estimate = Kde1d(xmin=0) if high == np.inf else Kde1d(xmin=0, xmax=high)
    estimate.fit(x)
    return estimate.pdf(grid)


def kdepy(x, grid):
    try:
        points, values = FFTKDE(bw="ISJ").fit(x).evaluate(2**14)
    except ValueError:  # The improved Sheather-Jones rule has no root on some small samples.
        points, values = FFTKDE(bw="silverman").fit(x).evaluate(2**14)
    return np.interp(grid, points, values, left=0, right=0)


def statsmodels(x, grid):
    estimate = KDEUnivariate(x).fit(gridsize=2**14)
    return np.interp(grid, estimate.support, estimate.density, left=0, right=0)


def paper(x, grid):
    options = {"bandwidth": bo.AdaptiveBayes(beta=1), "zeros": "kernel", "normalize": False}
    return bo.fit(x, kernel="gamma", start="exponential", **options).pdf(grid)


ESTIMATORS = {
    "Kde1d": kde1d,
    "bo.fit": lambda x, grid: bo.fit(x).pdf(grid),
    "SciPy": lambda x, grid: stats.gaussian_kde(x)(grid),
    "SciPy, logs": lambda x, grid: stats.gaussian_kde(np.log(x))(np.log(grid)) / grid,
    "KDEpy": kdepy,
    "statsmodels": statsmodels,
    "paper": paper,
}


BOUNDED_ESTIMATORS = {
    "Kde1d": lambda x, grid: kde1d(x, grid, high=1),
    "bo.fit": lambda x, grid: bo.fit(x, bounds=(0, 1)).pdf(grid),
}


def ratios(groups, estimators, sizes, replicates, high=np.inf):
    """Mean ISE over the same samples, divided by Kde1d's: a row for each density and size."""
    rows = []
    cases = [(group, *case) for group, laws in groups.items() for case in laws.items()]
    for seed, (group, name, (law, in_family)) in enumerate(tqdm(cases, disable=None)):
        grid, widths = densities.ise_rule(law, high)
        truth = law.pdf(grid)
        for n in sizes:
            rng = np.random.default_rng([2024, seed, n])
            samples = [law.rvs(n, random_state=rng) for _ in range(replicates)]
            errors = {
                label: np.mean([widths @ (estimate(x, grid) - truth) ** 2 for x in samples])
                for label, estimate in estimators.items()
            }
            row = {label: error / errors["Kde1d"] for label, error in errors.items()}
            rows.append({"group": group, "family": in_family, "density": name, "n": n} | row)
    return pd.DataFrame(rows)


def report(table, labels):
    print("| densities | n | " + " | ".join(labels) + " | worst for bo.fit |")
    print("|---" * (len(labels) + 3) + "|")
    main = table[table.group != "cusps"]
    subsets = {
        "all": main,
        "outside the tuning set": main[main.group == "held out"],
        "in a fitted family": main[main.family],
        "in none": main[~main.family],
        "cusps": table[table.group == "cusps"],
    }
    for title, subset in subsets.items():
        for n, rows in subset.groupby("n"):
            means = " | ".join(f"{stats.gmean(rows[label]):.2f}" for label in labels)
            worst = rows.loc[rows["bo.fit"].idxmax()]
            worst = f"{worst['bo.fit']:.2f}, {worst.density}"
            print(f"| {title} ({len(rows)}) | {n} | {means} | {worst} |")
    each = table.pivot(index=["group", "density"], columns="n", values="bo.fit")
    print(f"\n{each.round(2).to_string()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--sizes", type=int, nargs="+", default=[50, 200, 2000])
    parser.add_argument("--no-peers", action="store_true", help="leave out all peers but Kde1d")
    parser.add_argument("--bounded", action="store_true", help="the densities on [0, 1]")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    groups = {"tuning": densities.TUNING, "held out": densities.HELD_OUT, "cusps": densities.CUSPS}
    estimators, high = dict(list(ESTIMATORS.items())[: 2 if arguments.no_peers else None]), np.inf
    if arguments.bounded:
        groups = {"tuning": densities.BOUNDED, "held out": densities.BOUNDED_HELD_OUT}
        groups = {
            group: {name: (law, "beta" in name or name == "uniform") for name, law in laws.items()}
            for group, laws in groups.items()
        }
        estimators, high = BOUNDED_ESTIMATORS, 1.0
    table = ratios(groups, estimators, arguments.sizes, arguments.replicates, high)
    report(table, list(estimators)[1:])
