"""How often the default fit reports a pile or an edge.

python benchmarks/features.py [--replicates 20]
"""

import argparse
import warnings

import densities
import numpy as np
from scipy import stats

import bayes_orthant as bo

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
    "beta(2, 2)": stats.beta(2, 2),
    "10 + lognormal": stats.lognorm(0.7, 10),
    **{name: densities.TUNING[name][0] for name in ("two gammas", "three normals", "three gammas")},
}
SHARP = {
    "uniform(2, 5)": stats.uniform(2, 3),
    "50 + half-normal": stats.halfnorm(50, 12),
    "Pareto(2)": stats.pareto(2),
}


def detector(replicates):
    """Each law unrounded, and rounded to 0.02, 0.2 and 1 of its interquartile range."""
    rng, sizes = np.random.default_rng(1), (30, 100, 200, 500, 2000)
    print("| share of fits that report something |", " | ".join(f"n = {n}" for n in sizes), "|")
    for title, laws, steps in (("smooth", SMOOTH, (0, 0.02, 0.2, 1)), ("sharp", SHARP, (0, 0.02))):
        table = np.zeros((len(laws), len(sizes)))
        for (row, law), (column, n) in (
            (a, b) for a in enumerate(laws.values()) for b in enumerate(sizes)
        ):
            for step in np.array(steps) * stats.iqr(law.rvs(10_000, random_state=rng)):
                for x in (law.rvs(n, random_state=rng) for _ in range(replicates)):
                    recorded = np.round(x / step) * step if step else x
                    found = not bo.fit(recorded, kinds="continuous").schema.plain
                    table[row, column] += found / (replicates * len(steps))
        for name, shares in (*zip(laws, table, strict=True), (f"all {title}", table.mean(axis=0))):
            print(f"| {name} |", " | ".join(f"{share:.1%}" for share in shares), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20)
    warnings.simplefilter("ignore")
    detector(parser.parse_args().replicates)
