"""Squared error of the survival curve from censored lifetimes, beside the usual estimates.

python benchmarks/censoring.py [--replicates 20] [--size 200] [--schemes right entry limit interval]
"""

import argparse
import warnings

import densities
import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import brentq
from tqdm import tqdm

import bayes_orthant as bo
from bayes_orthant.auto.one_column import FAMILIES
from bayes_orthant.data.cells import turnbull
from bayes_orthant.laws.families.fitting import fit_margins_to_cells
from bayes_orthant.starts import MARGINS


class Design:
    """Ways to record a law's lifetimes. Each gives the data and the range in which they speak."""

    def __init__(self, law):
        self.law, draws = law, law.rvs(100_000, random_state=np.random.default_rng(0))
        self.quantile = lambda level: np.quantile(draws, level)
        # Follow-up is uniform, and long enough to censor a third.
        self.longest = brentq(lambda c: np.minimum(draws / c, 1).mean() - 1 / 3, 1e-3, 1e3)
        follow_up = np.random.default_rng(1).uniform(0, self.longest, len(draws))
        self.horizon = np.quantile(np.minimum(draws, follow_up), 0.95)

    def right(self, rng, n):
        x, end = self.law.rvs(n, random_state=rng), rng.uniform(0, self.longest, n)
        return bo.Censored.right(np.minimum(x, end), x <= end), (0, self.horizon)

    def entry(self, rng, n):
        """A third are watched from the start, and the rest join before the median."""
        x = self.law.rvs(4 * n, random_state=rng)
        entry = rng.uniform(-0.5, 1, 4 * n).clip(0) * self.quantile(0.5)
        x, entry = x[x > entry][:n], entry[x > entry][:n]
        end = entry + rng.uniform(0, self.longest, n)
        return bo.Censored.right(np.minimum(x, end), x <= end, entry), (0, self.horizon)

    def limit(self, rng, n):
        """Three laboratories, whose detection limits hide 20%, 33% and 47%."""
        x, limits = self.law.rvs(n, random_state=rng), self.quantile([0.2, 0.33, 0.47])
        limit = rng.choice(limits, n)
        return bo.Censored.left(np.maximum(x, limit), x > limit), (limits[0], self.quantile(0.95))

    def interval(self, rng, n):
        """Eight inspections at irregular times."""
        x, last = self.law.rvs(n, random_state=rng), self.quantile(0.9)
        visits = np.cumsum(rng.gamma(3, last / 24, (n, 8)), axis=1)
        visits = np.column_stack([np.zeros(n), visits, np.full(n, np.inf)])
        after, rows = (visits < x[:, None]).sum(axis=1), np.arange(n)
        return bo.Censored(visits[rows, after - 1], visits[rows, after]), (0, last)


def steps(data, x):
    """Kaplan–Meier's estimate, or Turnbull's with each mass spread evenly over its interval."""
    found = turnbull(data.cells())
    lengths = np.maximum(found.upper - found.lower, 1e-300)
    return 1 - ((x[:, None] - found.lower).clip(0, lengths) / lengths) @ found.masses


def best_family(data, x):
    cells = data.cells()
    fits = fit_margins_to_cells([MARGINS[name] for name in FAMILIES["continuous"]], cells)
    return max(fits, key=lambda fit: cells.log_likelihoods(fit).sum() - fit.n_parameters).sf(x)


ESTIMATORS = {"steps": steps, "family": best_family, "bo.fit": lambda data, x: bo.fit(data).sf(x)}


def errors(schemes, n, replicates):
    rows, laws = [], densities.LIFETIMES | densities.LIFETIMES_HELD_OUT
    for seed, (name, law) in enumerate(tqdm(laws.items(), disable=None)):
        design = Design(law)
        for scheme in schemes:
            rng = np.random.default_rng([2025, seed])
            for _ in range(replicates):
                data, ends = getattr(design, scheme)(rng, n)
                x = np.linspace(*ends, 401)[1::2]
                row = {k: np.mean((f(data, x) - law.sf(x)) ** 2) for k, f in ESTIMATORS.items()}
                rows.append({"scheme": scheme, "law": name} | row)
    return pd.DataFrame(rows).groupby(["scheme", "law"], sort=False).mean()


def report(table):
    ratios = table["bo.fit"] / table["steps"]
    print(
        "| scheme | laws | over the steps | worst | over the best family |\n|---|---|--:|---|--:|"
    )
    for scheme in table.index.unique("scheme"):
        for title, laws in (
            ("all", ratios[scheme].index),
            ("held out", densities.LIFETIMES_HELD_OUT),
        ):
            own, rows = ratios[scheme][list(laws)], table.loc[scheme].loc[list(laws)]
            print(
                f"| {scheme} | {title} ({len(own)}) | {stats.gmean(own):.2f} | {own.max():.2f}, "
                f"{own.idxmax()} | {stats.gmean(rows['bo.fit'] / rows['family']):.2f} |"
            )
    print(f"\n{ratios.unstack('scheme').round(2).to_string()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--size", type=int, default=200)
    parser.add_argument("--schemes", nargs="+", default=["right", "entry", "limit", "interval"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    report(errors(arguments.schemes, arguments.size, arguments.replicates))
