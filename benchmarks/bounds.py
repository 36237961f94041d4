"""Accuracy on [0, 1] beside Kde1d, and how often the default fit reports a pile or an edge.

python benchmarks/bounds.py accuracy [--replicates 20] [--set tuning|held-out]
python benchmarks/bounds.py detector [--replicates 20]
"""

import argparse

import numpy as np
from pyvinecopulib.core import Kde1d
from scipy import stats

import bayes_orthant as bo
from bayes_orthant.auto.features import continuous_support
from bayes_orthant.data.rows import tally
from bayes_orthant.data.support import Support

N = 200
beta = stats.beta

# Mixtures, as (weight, law) pairs, cut off at 0 and 1.
ON_THE_UNIT_INTERVAL = {
    "tuning": {
        "uniform": [(1, beta(1, 1))],
        "beta(2, 5)": [(1, beta(2, 5))],
        "beta(3, 1)": [(1, beta(3, 1))],
        "beta(0.8, 0.8)": [(1, beta(0.8, 0.8))],
        "cut normal": [(1, stats.norm(0.7, 0.3))],
        "cut exponential, rising": [(1, stats.weibull_max(1, 1, 0.25))],
        "two betas": [(0.5, beta(3, 12)), (0.5, beta(12, 4))],
        "bathtub": [(0.5, beta(1, 6)), (0.5, beta(6, 1))],
        "bump on a plateau": [(0.6, beta(1, 1)), (0.4, stats.norm(0.4, 0.05))],
        "skewed to the top": [(1, stats.johnsonsb(-1.2, 0.9))],
    },
    "held-out": {
        "beta(5, 5)": [(1, beta(5, 5))],
        "beta(8, 1.5)": [(1, beta(8, 1.5))],
        "triangle": [(1, stats.triang(0.3))],
        "slope": [(0.5, beta(1, 1)), (0.5, beta(2, 1))],
        "cut lognormal": [(1, stats.lognorm(0.8, scale=0.35))],
        "logit-normal": [(1, stats.johnsonsb(0, 0.75))],
        "three modes": [(0.3, beta(4, 25)), (0.4, beta(20, 20)), (0.3, beta(25, 3))],
        "mode and ceiling": [(0.7, beta(4, 6)), (0.3, beta(15, 1))],
    },
}
SMOOTH = {
    "exponential": stats.expon(),
    "gamma(0.5)": stats.gamma(0.5),
    "gamma(2)": stats.gamma(2),
    "lognormal(1)": stats.lognorm(1),
    "lognormal(0.3)": stats.lognorm(0.3),
    "normal": stats.norm(50, 5),
    "Weibull(5)": stats.weibull_min(5),
    "inverse gamma": stats.invgamma(3),
    "half-Cauchy": stats.halfcauchy(),
    "beta(2, 2)": beta(2, 2),
    "10 + lognormal": stats.lognorm(0.7, 10),
}
SHARP = {
    "uniform(2, 5)": stats.uniform(2, 3),
    "50 + half-normal": stats.halfnorm(50, 12),
    "Pareto(2)": stats.pareto(2),
}


def draws(parts, rng):
    sizes = rng.multinomial(4 * N, [weight for weight, _ in parts])
    x = np.concatenate(
        [law.rvs(k, random_state=rng) for (_, law), k in zip(parts, sizes, strict=True)]
    )
    return rng.permutation(x[(x > 0) & (x < 1)])[:N]


def accuracy(densities, replicates):
    x, ratios = (np.arange(1000) + 0.5) / 1000, []
    for name, parts in densities.items():
        mass = sum(weight * (law.cdf(1) - law.cdf(0)) for weight, law in parts)
        truth, errors = sum(weight * law.pdf(x) for weight, law in parts) / mass, []
        for seed in range(replicates):
            sample, peer = draws(parts, np.random.default_rng(seed)), Kde1d(xmin=0, xmax=1)
            peer.fit(sample)
            fits = bo.fit(sample, bounds=(0, 1)), peer
            errors.append([np.mean((fit.pdf(x) - truth) ** 2) for fit in fits])
        ratios.append(np.divide(*np.mean(errors, axis=0)))
        print(f"| {name} | {ratios[-1]:.2f} |", flush=True)
    print(f"| geometric mean | {np.exp(np.mean(np.log(ratios))):.2f} |")


def detector(replicates):
    """Each law unrounded, and rounded to 0.02, 0.2 and 1 of its interquartile range."""
    rng, sizes = np.random.default_rng(1), (30, 100, 200, 500, 2000)
    print("| share of fits that report something |", " | ".join(f"n = {n}" for n in sizes), "|")
    for title, laws, steps in (("smooth", SMOOTH, (0, 0.02, 0.2, 1)), ("sharp", SHARP, (0, 0.02))):
        table = np.zeros((len(laws), len(sizes)))
        for (row, law), (column, n) in (
            (a, b) for a in enumerate(laws.values()) for b in enumerate(sizes)
        ):
            for step in np.array(steps) * (law.ppf(0.75) - law.ppf(0.25)):
                for x in law.rvs((replicates, n), random_state=rng):
                    recorded = np.round(x / step) * step if step else x
                    support = continuous_support(*tally(recorded), Support(), alone=True)
                    table[row, column] += (not support.plain) / (replicates * len(steps))
        for name, shares in (*zip(laws, table, strict=True), (f"all {title}", table.mean(axis=0))):
            print(f"| {name} |", " | ".join(f"{share:.1%}" for share in shares), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("part", choices=["accuracy", "detector"])
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--set", choices=list(ON_THE_UNIT_INTERVAL))
    options = parser.parse_args()
    if options.part == "detector":
        detector(options.replicates)
    for name, densities in ON_THE_UNIT_INTERVAL.items():
        if options.part == "accuracy" and options.set in (None, name):
            print(f"| {name} | ISE over Kde1d's |\n|---|--:|")
            accuracy(densities, options.replicates)
